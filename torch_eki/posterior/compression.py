"""Replaces many residuals by a few columns from which the likelihood follows, so that sampling stays cheap."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..problem.noise.likelihood import Likelihood, Weights
from .ledger import Ledger, Solve

_UNSEEN = 1e-3  # a component that varies less, in units of the noise, is dropped


@dataclass(frozen=True)
class Columns:
    """Attributes:
    values: (solves, k) linear in the residuals, so that they can be emulated in their place.
    level: (k,) each column's `Noise.level`.
    weights: Bring the columns to unit noise, at the best solve.
    """

    likelihood: Likelihood
    values: Tensor
    level: Tensor
    weights: Weights

    @property
    def width(self) -> int:
        """How many numbers `log_density` works on, a row."""
        return len(self.level)

    def log_density(self, values: Tensor, noise: Tensor) -> Tensor:
        """Return the (n,) log likelihood of (n, k) `values` at the (n, unknowns) latent `noise`."""
        return self.likelihood.log_density(values, noise, self.level)


def compress(ledger: Ledger, solves: list[Solve]) -> Columns:
    """Return the columns of `solves`."""
    likelihood, best = ledger.likelihood, min(solves, key=lambda solve: solve.cost)
    residuals, weights, levels = ledger.residuals(solves), ledger.weights(best), ledger.problem.noise.level
    if not likelihood.quadratic:
        return Columns(likelihood, residuals, levels, weights)
    center, parts = residuals[solves.index(best)].clone(), []
    for level in levels.unique().tolist():
        rows = levels == level
        factor = weights.factors[rows][0]
        part = _components(residuals if rows.all() else residuals[:, rows], center[rows], 1 / factor)
        parts.append((part, torch.full_like(part[0], level, dtype=torch.long), factor.expand(part.shape[1])))
    values, level, factors = (torch.cat(found, -1) for found in zip(*parts, strict=True))
    return Columns(likelihood, values, level, Weights(factors))


def _components(residuals: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """Rotate (solves, m) `residuals`, which are overwritten, so that the first column lies along the (m,) `center`.

    The others are the principal components of the rest, as far as they show against noise of this `scale`.
    """
    size = center.norm()
    direction = center / size.clamp_min(1e-300)
    along = residuals.sub_(center) @ direction
    rest = residuals.addr_(along, direction, alpha=-1)
    if rest.shape[1] > len(rest):
        # In blocks, since a factorisation copies its input.
        factors = [torch.linalg.qr(block.T, mode="r").R for block in rest.split(8 * len(rest) + 4096, 1)]
        rest = torch.linalg.qr(torch.cat(factors), mode="r").R.T
    vectors, values, _ = torch.linalg.svd(rest, full_matrices=False)
    return torch.cat([(size + along)[:, None], (vectors * values)[:, values > _UNSEEN * scale]], 1)
