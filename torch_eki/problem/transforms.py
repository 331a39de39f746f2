"""Maps between standard-normal latent variables and physical values, one for each kind of distribution.

Every tensor argument has shape (members, size).
"""

import math
import warnings

import torch
from torch import Tensor, distributions, nn

from ..storage.fingerprint import Fingerprint
from .distributions import normal_cdf

_SMALLEST_PROBABILITY = 2.0**-53


class Transform(nn.Module):
    """The map for `size` parameters, whose physical values lie strictly between `low` and `high`."""

    low: Tensor
    high: Tensor

    def __init__(self, size: int, **values: Tensor | float) -> None:
        super().__init__()
        self.size = size
        for name, value in ({"low": -math.inf, "high": math.inf} | values).items():
            value = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
            self.register_buffer(name, (value if value.ndim == 2 else value.expand(size)).clone())

    def forward(self, latent: Tensor, dtype: torch.dtype) -> Tensor:
        """Return physical values in `dtype`. The bounds hold after rounding, and nothing overflows."""
        low, high = self.low.to(dtype), self.high.to(dtype)
        return self._physical(latent).to(dtype).clamp(low.nextafter(high), high.nextafter(low))

    def _physical(self, latent: Tensor) -> Tensor:
        raise NotImplementedError

    def to_latent(self, physical: Tensor) -> Tensor:
        raise NotImplementedError

    def standardize(self, physical: Tensor) -> Tensor:
        """Return the variables in which polynomial chaos is a polynomial."""
        return self.to_latent(physical)


class NormalTransform(Transform):
    loc: Tensor
    scale: Tensor

    def _physical(self, latent: Tensor) -> Tensor:
        return torch.addcmul(self.loc, self.scale, latent)

    def to_latent(self, physical: Tensor) -> Tensor:
        return (physical - self.loc) / self.scale


class LogNormalTransform(NormalTransform):
    def _physical(self, latent: Tensor) -> Tensor:
        return super()._physical(latent).exp()

    def to_latent(self, physical: Tensor) -> Tensor:
        return super().to_latent(physical.log())


class CorrelatedTransform(Transform):
    loc: Tensor
    factor: Tensor

    def _physical(self, latent: Tensor) -> Tensor:
        return self.loc + latent @ self.factor.T

    def to_latent(self, physical: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, physical - self.loc, upper=True, left=False)


class UniformTransform(Transform):
    start: Tensor
    width: Tensor

    def _physical(self, latent: Tensor) -> Tensor:
        return self.start + self.width * normal_cdf(latent)

    def to_latent(self, physical: Tensor) -> Tensor:
        return _normal_quantile((physical - self.start) / self.width)

    def standardize(self, physical: Tensor) -> Tensor:
        return 2 * (physical - self.start) / self.width - 1


class _Shared:
    """Holds a distribution that copies of its module share. torch breaks some, such as Gumbel, in copying them."""

    def __init__(self, distribution: distributions.Distribution) -> None:
        self.cdf, self.icdf = distribution.cdf, distribution.icdf

    def __deepcopy__(self, memo: dict) -> "_Shared":
        return self


class QuantileTransform(Transform):
    """Any distribution with an inverse CDF. It is evaluated in float64, on the device where it was built."""

    sign: Tensor
    slack: Tensor

    def __init__(self, size: int, distribution: distributions.Distribution) -> None:
        first, last = (
            distribution.icdf(torch.tensor(0.5, dtype=torch.float64)).new_full((1, size), p, dtype=torch.float64)
            for p in (_SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
        )
        home = first.device
        first, last = distribution.icdf(first)[0].cpu(), distribution.icdf(last)[0].cpu()
        low = torch.as_tensor(getattr(distribution.support, "lower_bound", -math.inf), dtype=torch.float64)
        high = torch.as_tensor(getattr(distribution.support, "upper_bound", math.inf), dtype=torch.float64)
        super().__init__(
            size,
            low=first.minimum(last).maximum(low.cpu()),
            high=first.maximum(last).minimum(high.cpu()),
            # Under a decreasing transform torch's icdf decreases, while its cdf still increases.
            sign=(last - first).sign(),
        )
        self.distribution, self.home = _Shared(distribution), home
        lower, upper = self._physical(self.low.new_tensor([[-1.0], [1.0]]).expand(2, size))
        self.fingerprint = Fingerprint("prior", torch.stack([lower, upper]))
        self.register_buffer("slack", 1e-6 * (lower.abs() + upper.abs()), persistent=False)

    def _physical(self, latent: Tensor) -> Tensor:
        probability = normal_cdf(self.sign * latent.double())
        probability = probability.clamp(_SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
        return self.distribution.icdf(probability.to(self.home)).to(latent.device)

    def to_latent(self, physical: Tensor) -> Tensor:
        inside = physical.clamp(self.low, self.high).to(self.home, torch.float64)
        return _normal_quantile(self.distribution.cdf(inside)).to(physical)

    def standardize(self, physical: Tensor) -> Tensor:
        outside = (physical < self.low - self.slack) | (physical > self.high + self.slack)
        return self.to_latent(physical).masked_fill(outside, math.nan)


def _normal_quantile(probability: Tensor) -> Tensor:
    edge = torch.finfo(probability.dtype).eps / 2
    return torch.special.ndtri(probability.clamp(edge, 1 - edge))


def transform_for(label: str, given: object) -> Transform:
    """Return the map for one torch distribution, which messages call `label`."""
    while isinstance(given, distributions.Independent):
        given = given.base_dist
    if not isinstance(given, distributions.Distribution):
        raise TypeError(
            f"{label} must be a torch distribution such as torch.distributions.Normal(0.0, 1.0), "
            f"got {type(given).__name__}."
        )
    shape = given.batch_shape + given.event_shape
    if len(shape) > 1 or shape.numel() == 0:
        raise ValueError(
            f"{label} must describe one number or a vector, got shape {tuple(shape)}. Flatten its arguments."
        )
    try:
        transform = _build(given, shape.numel())
        probe = transform(torch.tensor([[-1.0], [1.0]]).double().expand(2, transform.size), torch.float64)
        round_trip = transform.to_latent(probe)
    except NotImplementedError:
        raise TypeError(
            f"{label} must be a MultivariateNormal or a continuous scalar distribution with icdf and cdf, "
            f"got {type(given).__name__}. Use LogNormal for a positive parameter and Uniform or "
            "TruncatedNormal for a bounded one."
        ) from None
    if not (round_trip.isfinite().all() and (round_trip[0] != round_trip[1]).all()):
        raise ValueError(f"{label} must have finite arguments and a positive width, got {given}.")
    return transform


def _build(given: distributions.Distribution, size: int) -> Transform:
    # Exact types, because a subclass may mean something else.
    if type(given) is distributions.Normal:
        _warn_if_rounded(given.loc, given.scale)
        return NormalTransform(size, loc=given.loc, scale=given.scale)
    if type(given) is distributions.LogNormal:
        return LogNormalTransform(size, loc=given.loc, scale=given.scale, low=0.0)
    if type(given) is distributions.Uniform:
        _warn_if_rounded(given.mean, given.stddev)
        # torch rounds Python numbers to float32, perhaps outwards. Stay inside the decimals that were probably
        # typed, and one rounding step inside where that is a negligible part of the interval.
        start, stop = _as_typed(given.low).maximum(given.low), _as_typed(given.high).minimum(given.high)
        margin = 1e-4 * (stop - start)
        low = given.low.nextafter(given.high).double().clamp(start, start + margin)
        high = given.high.nextafter(given.low).double().clamp(stop - margin, stop)
        return UniformTransform(size, start=start, width=stop - start, low=low, high=high)
    if isinstance(given, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal):
        return CorrelatedTransform(size, loc=given.loc, factor=given.scale_tril)
    return QuantileTransform(size, given)


def _as_typed(values: Tensor) -> Tensor:
    """Return in float64 the shortest decimals that round to float32 `values` (any shape)."""
    if values.dtype != torch.float32:
        return values.double()
    return torch.tensor(values.detach().cpu().numpy().astype(str).astype(float), device=values.device)


def _warn_if_rounded(center: Tensor, spread: Tensor) -> None:
    """Warn if float32 is too coarse for a prior with this `center` and `spread`, both of any shape."""
    if center.dtype == torch.float32 and (torch.finfo(center.dtype).eps * center.abs() > 0.1 * spread).any():
        warnings.warn(
            "A prior is so narrow for its size that float32 may have moved it: torch keeps only 7 digits of a "
            "Python number. Give its arguments as float64 tensors.",
            stacklevel=2,
        )
