"""The variables of the search: each parameter's normal score under its own marginal prior.

They are the prior's latent variables, except that a multivariate normal stays correlated. So each parameter is an
increasing function of one score, and its quantiles are those of that score.
"""

import torch
from torch import Tensor

from ..problem.priors.prior import Prior

# The table's scores are sinh of an even grid: fine where the prior has mass, and as far out as a search can go.
_TABLE_SIZE, _TABLE_REACH = 2049, 7.6
_STEP = 1e-4


class Scores:
    """A prior as a density of scores and a map to physical values.

    Attributes:
        covariance, precision: (parameters, parameters) of the scores under the prior.
        log_det: Of that covariance.
    """

    def __init__(self, prior: Prior, device: torch.device) -> None:
        self.names, self.dimension, self.device = prior.names, prior.dimension, device
        identity, on_cpu = torch.eye(self.dimension, dtype=torch.float64, device="cpu"), prior.to("cpu")
        mixing, unmixing, self._correlated = on_cpu.mix(identity).T, on_cpu.unmix(identity).T, on_cpu.correlated
        self.log_det = 2 * float(mixing.slogdet().logabsdet)
        self._prior, self._mixing = prior.to(device), mixing.to(device)
        self.covariance, self.precision = (mixing @ mixing.T).to(device), (unmixing.T @ unmixing).to(device)

    def physical(self, scores: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Map (parameters, ...) `scores` to physical values of the same shape."""
        return self._prior.from_scores(scores.flatten(1).T, dtype).T.unflatten(1, scores.shape[1:])

    def rates(self, scores: Tensor) -> Tensor:
        """Return the derivatives of the physical values at (parameters, n) `scores`."""
        return self.physical(torch.stack([scores - _STEP, scores + _STEP], 1)).diff(dim=1)[:, 0] / (2 * _STEP)

    def pull(self, scores: Tensor) -> Tensor:
        """Return the gradient of minus the log prior at (parameters, ...) `scores`."""
        return torch.tensordot(self.precision, scores, 1) if self._correlated else scores

    def normals(self, count: int, seed: int) -> Tensor:
        """Return (parameters, count) standard normals that cover their law evenly. The first is 0."""
        engine = torch.quasirandom.SobolEngine(self.dimension, scramble=True, seed=seed % 2**63)
        latent = torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(1e-6, 1 - 1e-6))
        latent[0] = 0
        return latent.T.to(self.device)

    def draws(self, count: int, seed: int) -> Tensor:
        """Return (parameters, count) scores that cover the prior evenly. The first is its median."""
        return self._mixing @ self.normals(count, seed)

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
