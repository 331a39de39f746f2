"""A Gaussian in the latent variables, which differs from the prior only along some directions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..randomness import RandomStream

_THINNEST = 1e-15  # a spread that float64 can still tell from none


@dataclass(frozen=True)
class Gaussian:
    """Its covariance is the identity, except for the `spreads` along the `directions`. No (d, d) matrix is formed.

    Attributes:
        mean: (d,).
        directions: (d, k) orthonormal columns, k <= d.
        spreads: (k,) standard deviations along them, the widest first.
    """

    mean: Tensor
    directions: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "Gaussian":
        """Match the mean and covariance of (n, d) `points`, n > d."""
        mean = points.mean(0)
        _, values, directions = torch.linalg.svd(torch.linalg.qr(points - mean, mode="r").R)
        return cls(mean, directions.T, (values / math.sqrt(len(points))).clamp_min(_THINNEST))

    @classmethod
    def laplace(cls, mean: Tensor, slopes: Tensor) -> "Gaussian":
        """Return the Gauss-Newton posterior around a (d,) `mean`, from the (d, m) `slopes` of whitened outputs."""
        directions, values, _ = torch.linalg.svd(slopes, full_matrices=False)
        return cls(mean, directions.flip(1), (1 + values.flip(0) ** 2).rsqrt())

    @property
    def std(self) -> Tensor:
        """(d,) marginal standard deviations."""
        squares = self.directions.square()
        return (squares @ self.spreads**2 + (0 if self._full else (1 - squares.sum(1)).clamp_min(0))).sqrt()

    @property
    def log_volume(self) -> float:
        """Half the logarithm of the covariance's determinant."""
        return float(self.spreads.log().sum())

    def whiten(self, points: Tensor) -> Tensor:
        """Map (n, d) `points` of this Gaussian to standard normals."""
        return self._scaled(points - self.mean, 1 / self.spreads)

    def unwhiten(self, standard: Tensor) -> Tensor:
        """Map (n, d) `standard` normals to points of this Gaussian."""
        return self.mean + self._scaled(standard, self.spreads)

    def sample(self, count: int, random: RandomStream) -> Tensor:
        """Return (count, d) independent draws."""
        return self.unwhiten(random.normal(count, len(self.mean)))

    def log_density(self, points: Tensor) -> Tensor:
        """Return (n,) at (n, d) `points`, without the constant that every Gaussian in d dimensions has."""
        return -0.5 * self.whiten(points).square().sum(1) - self.log_volume

    @property
    def _full(self) -> bool:
        return len(self.spreads) == len(self.mean)

    def _scaled(self, offsets: Tensor, factors: Tensor) -> Tensor:
        """Stretch (n, d) `offsets` along the directions by (k,) `factors`."""
        along = offsets @ self.directions
        if self._full:  # subtracting would lose the digits of a very thin direction
            return (along * factors) @ self.directions.T
        return torch.addmm(offsets, along * (factors - 1), self.directions.T)
