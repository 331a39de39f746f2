"""A linear model of the residuals, with what it misses at draws of its own posterior joined to the noise."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...problem.noise.likelihood import Likelihood
from .linear import Linear

# The shares of the misses' covariance that are tried as independent between observations.
_SHRINKAGES = (0.0, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0)
_FOLDS = 5


@dataclass(frozen=True)
class Approximation:
    """All that the solves have shown. Each tensor over the observations is in the units of `InverseProblem.residuals`.

    Pairs of draws at `center` plus and minus an offset show what the slopes miss. Their even part is the model's
    curvature, and their odd part is mostly the effect of the modes without slopes.

    Attributes:
        center: (k,) a solved point, along the first k modes, and its (present,) `residuals`.
        slopes: (k, present).
        offsets: (pairs, modes) the pairs' offsets, as far along the modes as slopes may ever go.
        evens: (pairs, present) each pair's mean less the residuals between them; `odds` is half its difference.
    """

    center: Tensor
    residuals: Tensor
    slopes: Tensor
    offsets: Tensor
    evens: Tensor
    odds: Tensor

    @property
    def bias(self) -> Tensor:
        """(present,) the mean of what the slopes miss."""
        return self.evens.sum(0) / max(1, len(self.evens))

    @property
    def unexplained(self) -> Tensor:
        """(pairs, present) the odd parts less what the slopes foretold."""
        return self.odds - self.offsets[:, : len(self.center)] @ self.slopes

    def with_slopes(self, slopes: Tensor, again: int) -> "Approximation":
        """Take (k, present) `slopes`, along at least as many modes as before.

        The first were measured `again` because the centre has moved, so the pairs keep what the old ones missed.
        """
        center = torch.nn.functional.pad(self.center, (0, len(slopes) - len(self.center)))
        odds = self.odds + self.offsets[:, :again] @ (slopes[:again] - self.slopes[:again])
        return replace(self, slopes=slopes, center=center, odds=odds)

    def with_pairs(self, rows: Tensor | slice) -> "Approximation":
        """Keep some of the pairs."""
        return replace(self, offsets=self.offsets[rows], evens=self.evens[rows], odds=self.odds[rows])

    def scatter(self, factors: Tensor) -> Tensor:
        """Return (rows, present) whose Gram matrix is the covariance of the misses.

        A few pairs cannot span many observations, so it is shrunk towards its diagonal by as much as best predicts
        the pairs left out.

        Args:
            factors: (present,) bring the residuals to about unit noise.
        """
        if (count := len(self.evens)) < 2:
            return self.evens[:0]
        factors = factors.clamp_min(1e-3 * factors.max())
        parts = [(self.evens - self.bias) * math.sqrt(count / (count - 1)), self.unexplained]
        misses = torch.stack(parts, 1) * factors
        shrinkage = max(_SHRINKAGES, key=lambda share: _predictive(misses, share))
        rows = misses.flatten(0, 1) / math.sqrt(count)
        sizes = (shrinkage * rows.square().sum(0)).sqrt()
        if len(sizes) <= len(rows) + len(self.slopes):
            independent = torch.diag(sizes)
        else:  # only its part along the slopes and the misses bears on the answer
            basis = torch.linalg.qr(torch.cat([self.slopes * factors, rows]).T).Q
            independent = torch.linalg.qr(basis * sizes[:, None], mode="r").R @ basis.T
        return torch.cat([math.sqrt(1 - shrinkage) * rows, independent]) / factors

    def linear(self, likelihood: Likelihood, scatter: Tensor) -> Linear:
        """Return the model in the k modes and in one more variable for each of the (rows, present) `scatter`."""
        anchor = torch.nn.functional.pad(self.center, (0, len(scatter)))
        return Linear(likelihood, anchor, self.residuals + self.bias, torch.cat([self.slopes, scatter]))


def _predictive(misses: Tensor, shrinkage: float) -> float:
    """Return the log density of each fold of (pairs, 2, m) whitened `misses`, given the others and the noise."""
    total, places = 0.0, torch.arange(len(misses), device=misses.device) % _FOLDS
    for fold in range(min(_FOLDS, len(misses))):
        seen, new = misses[places != fold], misses[places == fold]
        rows = seen.flatten(0, 1) / math.sqrt(len(seen))
        sizes = (1 + shrinkage * rows.square().sum(0)).sqrt()
        _, values, directions = torch.linalg.svd(math.sqrt(1 - shrinkage) * rows / sizes, full_matrices=False)
        along = (scaled := new.flatten(0, 1) / sizes) @ directions.T
        squares = (scaled - along @ directions).square().sum() + (along.square() / (1 + values**2)).sum()
        total -= float(squares / 2 + len(new) * (sizes.log().sum() + 0.5 * (values**2).log1p().sum()))
    return total
