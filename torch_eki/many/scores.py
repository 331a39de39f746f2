"""The variables of the search: each parameter's normal score under its own marginal prior.

They are the prior's latent variables, except that a multivariate normal stays correlated. So each parameter is an
increasing function of one score, and its quantiles are those of that score.
"""

import torch
from torch import Tensor

from ..problem.priors.prior import Prior
from ..problem.priors.transforms import CorrelatedTransform

# The table's scores are sinh of an even grid: fine where the prior has mass, and as far out as a search can go.
_TABLE_SIZE, _TABLE_REACH = 2049, 7.6


class Scores:
    """A prior as a density of scores and a map to physical values.

    Attributes:
        precision: (parameters, parameters) of the scores under the prior.
    """

    def __init__(self, prior: Prior, device: torch.device) -> None:
        self.names, self.dimension, self.device = prior.names, prior.dimension, device
        self._blocks = prior.to(device)._blocks()
        factors = [
            block.factor.cpu() / block.factor.cpu().norm(dim=1, keepdim=True)
            if isinstance(block, CorrelatedTransform)
            else torch.eye(block.size, dtype=torch.float64, device="cpu")
            for block in self._blocks
        ]
        mixing = torch.block_diag(*factors)
        unmixing = torch.linalg.inv(mixing)
        self._correlated = bool(mixing.tril(-1).any())
        self._mixing, self._unmixing = mixing.to(device), unmixing.to(device)
        self.precision = (unmixing.T @ unmixing).to(device)

    def physical(self, scores: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Map (parameters, ...) `scores` to physical values of the same shape."""
        latent = self._unmixing @ scores.flatten(1) if self._correlated else scores.flatten(1)
        parts = latent.split([block.size for block in self._blocks])
        return torch.cat([block(x.T, dtype).T for block, x in zip(self._blocks, parts, strict=True)]).view(scores.shape)

    def pull(self, scores: Tensor) -> Tensor:
        """Return the gradient of minus the log prior at (parameters, ...) `scores`."""
        return torch.tensordot(self.precision, scores, 1) if self._correlated else scores

    def draws(self, count: int, seed: int) -> Tensor:
        """Return (parameters, count) scores that cover the prior evenly. The first is its median."""
        engine = torch.quasirandom.SobolEngine(self.dimension, scramble=True, seed=seed % 2**63)
        latent = torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(1e-6, 1 - 1e-6))
        latent[0] = 0
        return self._mixing @ latent.T.to(self.device)

    def table(self) -> Tensor:
        """Return the (nodes, parameters) table from which `look_up` maps scores without the prior."""
        grid = torch.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_SIZE, dtype=torch.float64, device=self.device)
        return self.physical(grid.sinh().expand(self.dimension, -1)).T


def look_up(table: Tensor, scores: Tensor) -> Tensor:
    """Map (rows, parameters) `scores` to physical values, by cubic interpolation in a (nodes, parameters) `table`."""
    last = len(table) - 1
    place = ((scores.asinh() / _TABLE_REACH + 1) * (last / 2)).clamp(1, last - 1)
    node = place.nan_to_num(1).floor().clamp_max(last - 2)
    before, left, right, after = (table.gather(0, node.long() + offset) for offset in (-1, 0, 1, 2))
    t = place - node
    bend = (2 - t) * ((before - left) + (right - left)) + (1 + t) * ((left - right) + (after - right))
    values = left + t * (right - left) + (t * (t - 1) / 6 * bend).nan_to_num(0, 0, 0)
    return values.clamp(left, right)
