"""The truncated normal distribution, which torch lacks."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ...arguments import as_float64


def normal_cdf(x: Tensor) -> Tensor:
    """The standard normal CDF of `x` (any shape). Unlike torch.special.ndtr it resolves the left tail."""
    return 0.5 * torch.special.erfc(-x / math.sqrt(2))


class TruncatedNormal(Distribution):
    """A normal distribution restricted to [low, high]. Arguments are numbers or (parameters,) vectors."""

    has_rsample = True

    def __init__(self, loc: Any, scale: Any, low: Any = -math.inf, high: Any = math.inf) -> None:
        given = {"loc": loc, "scale": scale, "low": low, "high": high}
        device = next((value.device for value in given.values() if isinstance(value, Tensor)), None)
        values = [as_float64(name, value, device) for name, value in given.items()]
        try:
            self.loc, self.scale, self.low, self.high = torch.broadcast_tensors(*values)
        except RuntimeError:
            raise ValueError(f"TruncatedNormal needs numbers or vectors of one length, got {given}.") from None
        if not (self.loc.isfinite() & self.scale.isfinite() & (self.scale > 0) & (self.low < self.high)).all():
            raise ValueError(f"TruncatedNormal needs a finite loc, scale > 0 and low < high, got {given}.")
        a, b = (self.low - self.loc) / self.scale, (self.high - self.loc) / self.scale
        # Probabilities near 1 have no digits left, so an interval in the right tail is mirrored.
        self._sign = 1 - 2 * (a > -b).double()
        self._start = normal_cdf(self._sign * a)
        self._mass = normal_cdf(self._sign * b) - self._start
        if not (self._mass.abs() > 1e-290).all():
            raise ValueError(
                f"TruncatedNormal needs [low, high] within 36 scales of loc, got {given}. "
                "Move loc towards the interval or raise scale."
            )
        super().__init__(self.loc.shape, validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {
            "loc": constraints.real,
            "scale": constraints.positive,
            "low": constraints.real,
            "high": constraints.real,
        }

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    @property
    def mean(self) -> Tensor:
        a, b = ((-0.5 * ((end - self.loc) / self.scale) ** 2).exp() for end in (self.low, self.high))
        return self.loc + self.scale * (a - b) / (self._mass.abs() * math.sqrt(2 * math.pi))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TruncatedNormal":
        return TruncatedNormal(*(value.expand(batch_shape) for value in (self.loc, self.scale, self.low, self.high)))

    def cdf(self, value: Tensor) -> Tensor:
        standard = self._sign * (value - self.loc) / self.scale
        return ((normal_cdf(standard) - self._start) / self._mass).clamp(0, 1)

    def icdf(self, value: Tensor) -> Tensor:
        standard = self._sign * torch.special.ndtri(self._start + value * self._mass)
        return (self.loc + self.scale * standard).clamp(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        normalizer = (self.scale * self._mass.abs() * math.sqrt(2 * math.pi)).log()
        density = -0.5 * ((value - self.loc) / self.scale) ** 2 - normalizer
        return density.masked_fill((value < self.low) | (value > self.high), -math.inf)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        return self.icdf(torch.rand(shape, dtype=self.loc.dtype, device=self.loc.device))
