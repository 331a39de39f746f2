"""The Gaussian that Hamiltonian Monte Carlo moves by, and its fit to points and their gradients.

The fit minimises the Fisher divergence: its covariance is the geometric mean of the points' covariance and of the
inverse of the gradients'. For a Gaussian target that is exact however the points are spread, so it needs few of them.
It differs from the standard normal only where the likelihood has a gradient, so no (d, d) matrix is formed.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .gaussian import Gaussian

MOST_RANK = 256  # the cost of a step grows with it, and so do the draws that a fit needs
DENSE = 64  # up to this many dimensions, every direction is fitted
_INFORMED = 0.01  # the variance of the likelihood's gradient, where the data narrow a direction by a twentieth
_WIDEST = 3.0  # in prior standard deviations; a posterior is seldom wider than its prior at all
_MEMORY = 8.0  # the points that the previous fit counts for, which decide wherever the new ones say nothing


@dataclass(frozen=True)
class Metric:
    """The law of mean + scales * x, where x has the `shape`, a Gaussian of mean 0.

    Attributes:
        mean: (d,).
        scales: (d,), or None for ones. They serve where the data inform more directions than a `shape` can hold.
        slowest: The widest standard deviation of the fitted points, once whitened. It is 1 if the target is Gaussian.
    """

    mean: Tensor
    shape: Gaussian
    scales: Tensor | None = None
    slowest: float = 1.0

    @property
    def rank(self) -> int:
        return len(self.shape.spreads)

    @property
    def log_volume(self) -> float:
        """Half the logarithm of the covariance's determinant."""
        return self.shape.log_volume + (0.0 if self.scales is None else float(self.scales.log().sum()))

    def whiten(self, points: Tensor) -> Tensor:
        """Map (n, d) `points` of this Gaussian to standard normals."""
        return self.shape.whiten(_times(points - self.mean, self.scales, -1))

    def unwhiten(self, standard: Tensor) -> Tensor:
        """Map (n, d) `standard` normals to points of this Gaussian."""
        return self.mean + self.push(standard)

    def push(self, moves: Tensor) -> Tensor:
        """Map (n, d) `moves` of the standard normals to moves of the points."""
        return _times(self.shape.unwhiten(moves), self.scales)

    def pull(self, gradients: Tensor) -> Tensor:
        """Map (n, d) `gradients` in the points to gradients in the standard normals."""
        return self.shape.unwhiten(_times(gradients, self.scales))

    def state_dict(self) -> dict[str, Any]:
        shape = {"directions": self.shape.directions, "spreads": self.shape.spreads}
        return shape | {"mean": self.mean, "scales": self.scales, "slowest": self.slowest}

    @classmethod
    def of(
        cls, mean: Tensor, directions: Tensor, spreads: Tensor, scales: Tensor | None = None, slowest: float = 1.0
    ) -> "Metric":
        """Build one from a (d,) `mean`, (d, k) `directions`, their (k,) `spreads` and (d,) `scales`."""
        return cls(mean, Gaussian(torch.zeros_like(mean), directions, spreads), scales, slowest)


def fit(points: Tensor, gradients: Tensor, previous: Metric | None = None) -> Metric:
    """Fit (n, d) `points` and the (n, d) `gradients` of the log density at them.

    Without a `previous` fit, the points must be more than twice the informed directions, or than d if it is small.
    """
    if points.shape[1] <= MOST_RANK:
        return _fit(points, gradients, previous, False)
    if previous is None or (previous.scales is None and previous.rank < MOST_RANK):
        plain = _fit(points, gradients, previous, False)
        if plain.rank < min(MOST_RANK, len(points) // 2):
            return plain
    # The rank does not suffice. Many weakly coupled parameters, as in a hierarchy, may be better served by scales.
    last, every = 3 * len(points) // 4, 1 + 2 * (len(points) // (8 * MOST_RANK))  # an odd stride meets every chain
    trials = [_fit(points[:last:every], gradients[:last:every], previous, scaled) for scaled in (False, True)]
    errors = [(trial.pull(gradients[last:]) + trial.whiten(points[last:])).var(0).sum() for trial in trials]
    return _fit(points, gradients, previous, bool(errors[1] < errors[0]))


def _fit(points: Tensor, gradients: Tensor, previous: Metric | None, scaled: bool) -> Metric:
    centre, slope = points.mean(0), gradients.mean(0)
    offsets, slopes = points - centre, gradients - slope
    scales = (
        (offsets.norm(dim=0) / slopes.norm(dim=0)).sqrt().nan_to_num(1, 1).clamp(1e-12, _WIDEST) if scaled else None
    )
    weight = (len(points) + (_MEMORY if previous else 0)) ** -0.5
    offsets, slopes = _times(offsets.mul_(weight), scales, -1), _times(slopes.mul_(weight), scales)
    memory = _MEMORY**0.5 * weight

    if len(centre) <= DENSE:
        basis = torch.eye(len(centre), dtype=centre.dtype, device=centre.device)
    else:
        excess, rank = offsets + slopes, len(points) // 2  # what a standard normal does not explain
        if previous is not None:
            own = previous.shape.directions.T
            moved = _times(previous.push(own), scales, -1)
            felt = _times(_times(previous.shape.whiten(own), previous.scales, -1), scales)
            excess, rank = torch.cat([excess, memory * (moved - felt)]), max(rank, previous.rank)
        basis = _leading(excess, min(rank, MOST_RANK))
    offsets, slopes = offsets @ basis, slopes @ basis
    if previous is not None:
        wide = previous.pull(_times(basis.T, scales, -1))
        narrow = previous.shape.whiten(_times(_times(basis.T, scales), previous.scales, -1))
        offsets, slopes = torch.cat([offsets, memory * _root(wide.T)]), torch.cat([slopes, memory * _root(narrow.T)])
    directions, spreads, slowest = _geometric_mean(offsets, slopes)
    metric = Metric.of(centre, basis @ directions, spreads, scales)
    return Metric(metric.unwhiten(metric.pull(slope[None]))[0], metric.shape, scales, slowest)


def _leading(rows: Tensor, most: int) -> Tensor:
    """Return the (d, k) orthonormal directions in which (n, d) `rows` have a sum of squares that counts."""
    wide = rows.shape[1] > len(rows)
    values, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    floor = max(_INFORMED, 1e-14 * float(values[-1]))  # below that, an eigenvalue is rounding
    vectors = vectors[:, -max(1, min(most, int((values > floor).sum()))) :]
    return torch.linalg.qr(rows.T @ vectors).Q if wide else vectors


def _geometric_mean(offsets: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the (k, k) axes and (k,) spreads of the S with S G S = Z, the Gram matrices of two (n, k) arguments.

    The last value is `Metric.slowest`. This works on square roots, since the spreads may be vastly unlike.
    """
    _, steep, axes = torch.linalg.svd(_root(slopes))
    steep = steep.clamp_min(1e-15 * steep[0] + 1e-30)
    _, sizes, turned = torch.linalg.svd(_root(offsets) @ axes.T * steep)
    directions, spreads, _ = torch.linalg.svd((axes.T / steep) @ turned.T * sizes.sqrt())
    return directions, spreads.clamp(1e-14, _WIDEST), float(sizes[0].sqrt())


def _root(rows: Tensor) -> Tensor:
    """Return a (k, k) matrix with the Gram matrix of (n, k) `rows`, n >= k."""
    return torch.linalg.qr(rows, mode="r").R


def _times(values: Tensor, scales: Tensor | None, power: int = 1) -> Tensor:
    """Multiply (n, d) `values` by (d,) `scales`, or for a `power` of -1 divide."""
    return values if scales is None else values * scales if power == 1 else values / scales
