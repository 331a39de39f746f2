"""Maps between standard-normal latent variables and physical values, one for each kind of distribution.

Every tensor argument has shape (members, size).
"""

import inspect
import math
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, distributions, nn

from ...storage.fingerprint import Fingerprint
from .modes import principal_modes
from .truncated_normal import normal_cdf

if TYPE_CHECKING:
    from .laws import Law

_SMALLEST_PROBABILITY = 2.0**-53
_TAIL = 4.0  # beyond this many standard deviations, torch's icdf and cdf start to lose their digits
_STEP = 1e-5  # in a latent variable, for the slope of a map that is computed outside torch


class Transform(nn.Module):
    """The map for `size` parameters, whose physical values lie strictly between `low` and `high`.

    It has two steps. `mix` is linear, and gives each parameter's normal score under its own marginal prior.
    `from_scores` maps each score to its parameter.

    Attributes:
        correlated: Whether `mix` is other than the identity.
        shape: As the distribution had it.
    """

    low: Tensor
    high: Tensor
    correlated = False
    shape: tuple[int, ...]

    def __init__(self, size: int, **values: Tensor | float) -> None:
        super().__init__()
        self.size = size
        for name, value in ({"low": -math.inf, "high": math.inf} | values).items():
            value = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
            self.register_buffer(name, (value if value.ndim == 2 else value.expand(size)).clone())

    def forward(self, latent: Tensor, dtype: torch.dtype) -> Tensor:
        """Return physical values in `dtype`. The bounds hold after rounding, and nothing overflows."""
        return self.from_scores(self.mix(latent), dtype)

    def mix(self, latent: Tensor) -> Tensor:
        return latent

    def unmix(self, scores: Tensor) -> Tensor:
        return scores

    def from_scores(self, scores: Tensor, dtype: torch.dtype) -> Tensor:
        return _inside(self._physical(scores), self.low, self.high, dtype)

    def _physical(self, scores: Tensor, /) -> Tensor:
        raise NotImplementedError

    def to_latent(self, physical: Tensor) -> Tensor:
        raise NotImplementedError

    def standardize(self, physical: Tensor) -> Tensor:
        """Return the variables in which polynomial chaos is a polynomial."""
        return self.to_latent(physical)

    def signature(self, latent: Tensor) -> Tensor:
        """Return numbers that tell this prior from another, at three `latent` points."""
        return self(latent, torch.float64)

    def importance(self) -> Tensor:
        """Return the (size,) share of the scores' variance that each latent variable carries."""
        return torch.full_like(self.low, 1 / self.size)

    def principal(self) -> tuple[Tensor, Tensor | None]:
        """Return the (size,) falling shares of orthonormal latent directions, and those as rows. None is the axes."""
        return self.importance(), None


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
    _principal: tuple[Tensor, ...] | None = None

    @property
    def correlated(self) -> bool:  # type: ignore[override]
        return bool(self.factor.tril(-1).any())

    @property
    def scale(self) -> Tensor:
        return self.factor.norm(dim=1)

    def forward(self, latent: Tensor, dtype: torch.dtype) -> Tensor:
        return _inside(self.loc + latent @ self.factor.T, self.low, self.high, dtype)

    def mix(self, latent: Tensor) -> Tensor:
        return latent @ self.factor.T / self.scale

    def unmix(self, scores: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, scores * self.scale, upper=True, left=False)

    def _physical(self, scores: Tensor) -> Tensor:
        return torch.addcmul(self.loc, self.scale, scores)

    def importance(self) -> Tensor:
        return (self.factor / self.scale[:, None]).square().mean(0)

    def principal(self) -> tuple[Tensor, Tensor | None]:
        if not self.correlated:
            return self.importance(), None
        if self._principal is None:
            mixing = (self.factor / self.scale[:, None]).to("cpu", torch.float64)
            self._principal = principal_modes(mixing.T @ mixing / self.size, 0)
        shares, directions = self._principal
        return shares.to(self.loc), directions.to(self.loc)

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

    @cached_property
    def law(self) -> "Law | None":
        """The same distribution with exact tails, if it is one that we know."""
        from .laws import known_law

        given = self.icdf.__self__  # type: ignore[attr-defined]
        return known_law(given, (given.batch_shape + given.event_shape).numel())

    def __deepcopy__(self, memo: dict) -> "_Shared":
        return self


class QuantileTransform(Transform):
    """Any distribution with an inverse CDF. It is evaluated in float64, on the device where it was built.

    `low` and `high` are as far as that function reaches. The tails of torch's own distributions go on beyond them.
    """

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

    def from_scores(self, scores: Tensor, dtype: torch.dtype) -> Tensor:
        values, far = super().from_scores(scores, dtype), scores.abs() > _TAIL
        if far.any() and (law := self.distribution.law):
            tails = _from_normal(law, scores.where(far, 0))
            return _inside(tails, *_ends(law, self.low), dtype).where(far, values)
        return values

    def _physical(self, latent: Tensor) -> Tensor:
        probability = normal_cdf(self.sign * latent.double())
        probability = probability.clamp(_SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
        return self.distribution.icdf(probability.to(self.home)).to(latent.device)

    def to_latent(self, physical: Tensor) -> Tensor:
        inside = physical.clamp(self.low, self.high).to(self.home, torch.float64)
        latent = _normal_quantile(self.distribution.cdf(inside)).to(physical)
        if (far := latent.abs() > _TAIL).any() and (law := self.distribution.law):
            return _to_normal(law, physical).where(far, latent)
        return latent

    def standardize(self, physical: Tensor) -> Tensor:
        outside = (physical < self.low - self.slack) | (physical > self.high + self.slack)
        if outside.any() and (law := self.distribution.law):
            low, high = _ends(law, self.low)
            outside = (physical < low - self.slack) | (physical > high + self.slack)
        return self.to_latent(physical).masked_fill(outside, math.nan)


class LawTransform(Transform):
    """A distribution that has no inverse CDF in torch. It is evaluated by SciPy, on the CPU."""

    def __init__(self, size: int, law: "Law") -> None:
        super().__init__(size, low=torch.tensor(law.low), high=torch.tensor(law.high))
        self.law = law
        self.fingerprint = Fingerprint("prior", self._physical(self.low.new_tensor([[-1.0], [1.0]]).expand(2, size)))

    def _physical(self, latent: Tensor) -> Tensor:
        return _from_normal(self.law, latent)

    def to_latent(self, physical: Tensor) -> Tensor:
        return _to_normal(self.law, physical)

    def standardize(self, physical: Tensor) -> Tensor:
        return self.to_latent(physical).masked_fill((physical < self.low) | (physical > self.high), math.nan)


def _inside(values: Tensor, low: Tensor, high: Tensor, dtype: torch.dtype) -> Tensor:
    low, high = low.to(dtype), high.to(dtype)
    return values.to(dtype).clamp(low.nextafter(high), high.nextafter(low))


def _ends(law: "Law", like: Tensor) -> tuple[Tensor, Tensor]:
    return like.new_tensor(law.low), like.new_tensor(law.high)


def _from_normal(law: "Law", latent: Tensor) -> Tensor:
    z = _rows(latent)
    return _with_slope(law.from_normal(z), latent, lambda: _slope(law, z))


def _to_normal(law: "Law", physical: Tensor) -> Tensor:
    z = law.to_normal(_rows(physical))
    return _with_slope(z, physical, lambda: 1 / _slope(law, z))


def _rows(values: Tensor) -> np.ndarray:
    return values.detach().to("cpu", torch.float64).reshape(-1, values.shape[-1]).numpy()


def _slope(law: "Law", z: np.ndarray) -> np.ndarray:
    return (law.from_normal(z + _STEP) - law.from_normal(z - _STEP)) / (2 * _STEP)


def _with_slope(values: np.ndarray, source: Tensor, slope: Any) -> Tensor:
    """Return `values` as a tensor like `source`, and with their gradient in it if that is being recorded."""
    found = torch.from_numpy(values).to(source).view(source.shape)
    if not source.requires_grad:
        return found
    with np.errstate(all="ignore"):
        slopes = torch.from_numpy(np.nan_to_num(slope(), posinf=0, neginf=0)).to(source).view(source.shape)
    return found + slopes * (source - source.detach())


def _normal_quantile(probability: Tensor) -> Tensor:
    edge = torch.finfo(probability.dtype).eps / 2
    return torch.special.ndtri(probability.clamp(edge, 1 - edge))


def transform_for(label: str, given: object) -> Transform:
    """Return the map for one torch or SciPy distribution, which messages call `label`."""
    while isinstance(given, distributions.Independent):
        given = given.base_dist
    try:
        flat, shape = _flattened(given)
        transform = _from_torch(flat) if isinstance(flat, distributions.Distribution) else _from_scipy(flat)
        transform.shape = shape if math.prod(shape) == transform.size else (transform.size,)
        round_trip = _round_trip(transform)
    except NotImplementedError:
        advice = (
            "To hold a parameter at a value, use torch_eki.fix."
            if isinstance(given, int | float)
            else "Use, say, torch.distributions.LogNormal(0.0, 1.0) or scipy.stats.gamma(2.0)."
        )
        raise TypeError(
            f"{label} must be a multivariate normal, or a continuous scalar torch distribution or frozen SciPy one, "
            f"or a GaussianField, got {type(getattr(given, 'dist', given)).__name__}. {advice}"
        ) from None
    except ValueError as error:
        raise ValueError(f"{label} must describe one number or an array with a proper density, but {error}.") from None
    if not (round_trip.isfinite().all() and (round_trip[0] != round_trip[1]).all()):
        raise ValueError(f"{label} must have finite arguments and a positive width, got {given}.")
    return transform


def _round_trip(transform: Transform) -> Tensor:
    probe = torch.tensor([[-1.0], [1.0]], dtype=torch.float64, device="cpu").expand(2, transform.size)
    return transform.to_latent(transform(probe, torch.float64))


def _size(shape: tuple[int, ...]) -> int:
    if len(shape) > 1 or math.prod(shape) == 0:
        raise ValueError(f"it has shape {tuple(shape)}. Flatten its arguments")
    return math.prod(shape)


def _flattened(given: Any) -> tuple[Any, tuple[int, ...]]:
    """Return a distribution of a matrix as that of a vector, where its arguments allow, and the shape that it had."""
    if isinstance(given, distributions.Distribution):
        shape = tuple(given.batch_shape + given.event_shape)
        if len(shape) > 1 and not given.event_shape:
            names = [name for name in inspect.signature(type(given)).parameters if name != "validate_args"]
            arguments: dict[str, Any] = {name: getattr(given, name, None) for name in names}
            if all(isinstance(value, Tensor) for value in arguments.values()):
                given = type(given)(**{name: value.expand(shape).flatten() for name, value in arguments.items()})
        return given, shape
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(given).__mro__):
        raise NotImplementedError
    if not (hasattr(given, "dist") and hasattr(given, "kwds")):
        return given, ()
    shape = np.broadcast_shapes(*map(np.shape, [*given.args, *given.kwds.values()]))
    if len(shape) > 1:
        keywords = {name: np.broadcast_to(value, shape).flatten() for name, value in given.kwds.items()}
        given = given.dist(*(np.broadcast_to(value, shape).flatten() for value in given.args), **keywords)
    return given, shape


def _from_torch(given: distributions.Distribution) -> Transform:
    size = _size(given.batch_shape + given.event_shape)
    try:
        _round_trip(transform := _build(given, size))
    except NotImplementedError:
        from .laws import torch_law

        return LawTransform(size, torch_law(given, size))
    return transform


def _from_scipy(given: Any) -> Transform:
    from scipy import stats

    from .laws import scipy_law

    if isinstance(given, stats.rv_continuous) and not given.numargs:
        given = given.freeze()  # a histogram, or a subclass that needs no arguments
    if isinstance(given, type(stats.multivariate_normal())):
        factor = np.linalg.cholesky(given.cov)
        return CorrelatedTransform(given.dim, loc=torch.tensor(given.mean), factor=torch.tensor(factor))
    law = scipy_law(given)
    size = _size(np.shape(given.support()[0]))
    # These two have maps of their own, in which polynomial chaos is exact.
    if type(getattr(given, "dist", None)) is type(stats.norm):
        return _build(distributions.Normal(torch.tensor(given.mean()), torch.tensor(given.std())), size)
    if type(getattr(given, "dist", None)) is type(stats.uniform):
        return _build(distributions.Uniform(torch.tensor(law.low), torch.tensor(law.high)), size)
    return LawTransform(size, law)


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
