"""Scalar distributions in the one form that resolves both tails, which torch's icdf and cdf do not.

A probability near 1 has no digits left, so each law has functions for the left and for the right tail, under SciPy's
names. Arrays are float64 and (members, size). SciPy's statistics take a while to import, so this module is loaded late.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, distributions
from torch.distributions.relaxed_bernoulli import LogitRelaxedBernoulli

from .truncated_normal import TruncatedNormal

Array: TypeAlias = np.ndarray

_REACH = 37.0  # in standard deviations: beyond it a probability underflows
_CHECKED_BELOW = 1e-5  # some of SciPy's quantile functions lose their digits in a tail


class Law:
    """A continuous distribution on (`low`, `high`), which are numbers or (size,) vectors."""

    low: Array
    high: Array

    def cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def sf(self, x: Array) -> Array:
        """The probability above `x`."""
        raise NotImplementedError

    def quantile(self, probability: Array, upper: Array) -> Array:
        """The point with this `probability` below it or, where `upper`, above it."""
        low, high = (_ordinal(np.broadcast_to(end, probability.shape)) for end in (self.low, self.high))
        for _ in range(64):  # bisection over the floats themselves, so that any scale gets all its digits
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            x = _ordinal(middle)
            share = self.tail(x, upper)
            above = np.where(np.isnan(share), x > 0, np.where(upper, share <= probability, share >= probability))
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return _ordinal(high)

    def tail(self, x: Array, upper: Array) -> Array:
        return np.where(upper, self.sf(x), self.cdf(x))

    def from_normal(self, latent: Array) -> Array:
        with np.errstate(all="ignore"):
            found = self.quantile(special.ndtr(-np.minimum(np.abs(np.nan_to_num(latent)), _REACH)), latent > 0)
        return np.where(np.isnan(latent), np.nan, found)

    def to_normal(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            x = np.clip(x, self.low, self.high)
            below, above = self.cdf(x), self.sf(x)
            return np.where(below < above, special.ndtri(below), -special.ndtri(above)).clip(-_REACH, _REACH)

    def __deepcopy__(self, memo: dict) -> "Law":
        return self  # it never changes, and torch breaks some distributions in copying them


def _ordinal(values: Array) -> Array:
    """Map floats to integers in the same order, and back."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits).view(np.int64 if values.dtype == float else float)


class _SciPy(Law):
    def __init__(self, given: Any) -> None:
        self.given, self.frozen = given, hasattr(given, "ppf")
        self.low, self.high = (np.asarray(end, dtype=float) for end in given.support())

    def cdf(self, x: Array) -> Array:
        return self.given.cdf(x)

    def sf(self, x: Array) -> Array:
        return self.given.sf(x) if self.frozen else self.given.ccdf(x)

    def quantile(self, probability: Array, upper: Array) -> Array:
        if self.frozen and type(self.given.dist)._ppf is stats.rv_continuous._ppf:
            return super().quantile(probability, upper)  # SciPy would search for each point on its own
        left, right = (self.given.ppf, self.given.isf) if self.frozen else (self.given.icdf, self.given.iccdf)
        found = np.where(upper, right(probability), left(probability))
        if (rows := (probability < _CHECKED_BELOW).any(1)).any():
            wanted, side, x = probability[rows], upper[rows], found[rows]
            error = np.nan_to_num(np.abs(self.tail(x, side) / wanted - 1), nan=math.inf)
            if (error > 1e-8).any():
                searched = super().quantile(wanted, side)
                better = (np.abs(self.tail(searched, side) / wanted - 1) < 0.5 * error) | ~np.isfinite(x)
                found[rows] = np.where(better & (error > 1e-8), searched, x)
        return found


class _Mapped(Law):
    """The law of f(x), for monotone torch `transforms` whose tensors are on `device`."""

    def __init__(self, base: Law, transforms: list[Any], device: torch.device, size: int) -> None:
        self.base, self.transforms, self.device = base, transforms, device
        if not all(transform.bijective for transform in transforms):
            raise NotImplementedError
        self.falls = _array(distributions.ComposeTransform(transforms).sign) < 0
        ends = self._apply(np.stack([np.broadcast_to(end, size) for end in (base.low, base.high)]))
        self.low, self.high = np.nan_to_num(ends.min(0), nan=-math.inf), np.nan_to_num(ends.max(0), nan=math.inf)

    def _apply(self, x: Array, inverse: bool = False) -> Array:
        values = torch.tensor(x, device=self.device)
        for transform in reversed(self.transforms) if inverse else self.transforms:
            values = transform.inv(values) if inverse else transform(values)
        return _array(values)

    def cdf(self, x: Array) -> Array:
        return self.base.tail(self._apply(x, inverse=True), self.falls)

    def sf(self, x: Array) -> Array:
        return self.base.tail(self._apply(x, inverse=True), ~self.falls)

    def quantile(self, probability: Array, upper: Array) -> Array:
        return self._apply(self.base.quantile(probability, upper ^ self.falls))


class _Mixture(Law):
    def __init__(self, components: Law, weights: Array) -> None:
        """`components` and their `weights` lie along a last axis."""
        self.components, self.weights = components, weights / weights.sum(-1, keepdims=True)
        self.low = np.broadcast_to(components.low, weights.shape).min(-1)
        self.high = np.broadcast_to(components.high, weights.shape).max(-1)

    def cdf(self, x: Array) -> Array:
        return (self.weights * self.components.cdf(x[..., None])).sum(-1)

    def sf(self, x: Array) -> Array:
        return (self.weights * self.components.sf(x[..., None])).sum(-1)


class _Integrated(Law):
    """A law that is known only by its log density, which is integrated from both ends.

    The variable is t, with u = centre + width sinh(t), and u is x with its bounds moved to infinity.
    """

    _CELLS, _END = 4000, 40.0
    _NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)

    def __init__(self, log_density: Callable[[Array], Array], low: Any, high: Any, size: int) -> None:
        self.log_density = log_density
        self.low, self.high = (np.broadcast_to(np.asarray(end, dtype=float), size) for end in (low, high))
        self.centre, self.width = np.zeros(size), np.full(size, 1e-3)
        self.edges = np.linspace(-self._END, self._END, self._CELLS + 1)
        edges, columns = np.repeat(self.edges[:, None], size, 1), np.arange(size)
        with np.errstate(all="ignore"):
            for _ in range(6):  # close in on the peak, then on the quartiles
                mass = self._integral(edges[:-1], edges[1:])
                if (lost := ~(mass.sum(0) > 0)).any():
                    peak = self._log_integrand(edges).argmax(0)
                    self.centre = np.where(lost, self._free(edges[peak, columns]), self.centre)
                    continue
                quartiles = [(mass.cumsum(0) < share * mass.sum(0)).sum(0) for share in (0.25, 0.5, 0.75)]
                first, middle, last = (self._free(self.edges[cell + i // 2]) for i, cell in enumerate(quartiles))
                self.centre, self.width = middle, last - first
            mass = self._integral(edges[:-1], edges[1:])
        self.total = mass.sum(0)
        if not np.allclose(self.total, 1, atol=1e-3):
            raise ValueError(f"its density integrates to {self.total.round(4).tolist()} and not to 1")
        zero = np.zeros((1, size))
        self.before = np.concatenate([zero, mass.cumsum(0)])
        self.after = np.concatenate([mass[::-1].cumsum(0)[::-1], zero])

    def _free(self, t: Array) -> Array:
        return self.centre + self.width * np.sinh(t)

    def _log_integrand(self, t: Array) -> Array:
        u, low, high = self._free(t), self.low, self.high
        kinds = [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)]
        x = np.select(kinds, [low + (high - low) * special.expit(u), low + np.exp(u), high - np.exp(-u)], u)
        slope = np.select(kinds, [np.log(high - low) + special.log_expit(u) + special.log_expit(-u), u, -u], 0)
        inside = (x > low) & (x < high)
        somewhere = np.select(kinds, [(low + high) / 2, low + 1, high - 1], 0)
        found = self.log_density(np.where(inside, x, somewhere)) + slope + np.log(self.width * np.cosh(t))
        return np.where(inside & ~np.isnan(found), found, -math.inf)

    def _integral(self, start: Array, stop: Array) -> Array:
        half = (stop - start) / 2
        values = np.exp(self._log_integrand(start + half * (1 + self._NODES[:, None, None])))
        return half * np.tensordot(self._WEIGHTS, values, 1)

    def _place(self, x: Array) -> tuple[Array, Array]:
        """The t of each `x`, and its cell."""
        low, high = self.low, self.high
        u = np.where(np.isfinite(low), np.log(x - low), 0) - np.where(np.isfinite(high), np.log(high - x), 0)
        t = np.arcsinh((np.where(np.isfinite(low) | np.isfinite(high), u, x) - self.centre) / self.width)
        t = t.clip(-self._END, self._END)
        return t, (np.searchsorted(self.edges, t) - 1).clip(0, self._CELLS - 1)

    def cdf(self, x: Array) -> Array:
        t, cell = self._place(x)
        return (np.take_along_axis(self.before, cell, 0) + self._integral(self.edges[cell], t)) / self.total

    def sf(self, x: Array) -> Array:
        t, cell = self._place(x)
        return (np.take_along_axis(self.after, cell + 1, 0) + self._integral(t, self.edges[cell + 1])) / self.total


class _Density:
    """A torch distribution's log density for arrays, as an object that can be pickled."""

    def __init__(self, given: distributions.Distribution) -> None:
        self.given, self.device = given, _device(given)

    def __call__(self, x: Array) -> Array:
        return _array(self.given.log_prob(torch.tensor(x, device=self.device)))


# Each torch class, with the attributes that SciPy's distribution is built from.
_COUNTERPARTS: dict[str, tuple[str, Callable[..., Any]]] = {
    "Beta": ("concentration1 concentration0", stats.beta),
    "Cauchy": ("loc scale", stats.cauchy),
    "Chi2": ("df", stats.chi2),
    "Exponential": ("rate", lambda rate: stats.expon(scale=1 / rate)),
    "FisherSnedecor": ("df1 df2", lambda m, n: stats.betaprime(m / 2, n / 2, scale=n / m)),
    "Gamma": ("concentration rate", lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "GeneralizedPareto": ("concentration loc scale", stats.genpareto),
    "Gumbel": ("loc scale", stats.gumbel_r),
    "HalfCauchy": ("scale", lambda scale: stats.halfcauchy(scale=scale)),
    "HalfNormal": ("scale", lambda scale: stats.halfnorm(scale=scale)),
    "InverseGamma": ("concentration rate", lambda shape, rate: stats.invgamma(shape, scale=rate)),
    "Laplace": ("loc scale", stats.laplace),
    "LogNormal": ("loc scale", lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "Normal": ("loc scale", stats.norm),
    "Pareto": ("alpha scale", lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "StudentT": ("df loc scale", stats.t),
    "Uniform": ("low high", lambda low, high: stats.uniform(low, high - low)),
    "Weibull": ("concentration scale", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
}


def known_law(given: distributions.Distribution, size: int) -> Law | None:
    """Return the law of a distribution that torch or this package defines. A subclass may mean something else."""
    kind: Any = type(given)

    def values(names: str) -> list[Array]:
        return [_array(getattr(given, name)) for name in names.split()]

    if kind.__name__ in _COUNTERPARTS and kind.__module__.startswith("torch.distributions."):
        names, build = _COUNTERPARTS[kind.__name__]
        return _SciPy(build(*values(names)))
    if kind is TruncatedNormal:
        loc, scale, low, high = values("loc scale low high")
        law: Law | None
        law = _SciPy(stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale))
        law.low, law.high = low, high
        return law
    if kind is LogitRelaxedBernoulli:
        logits, temperature = values("logits temperature")
        return _SciPy(stats.logistic(logits / temperature, 1 / temperature))
    if kind is distributions.Kumaraswamy:
        a, b = values("concentration1 concentration0")
        root = distributions.PowerTransform(torch.from_numpy(np.asarray(1 / a)))
        return _Mapped(_SciPy(stats.beta(1, b)), [root], torch.device("cpu"), size)
    if kind is distributions.VonMises:  # one turn, cut opposite its peak
        (loc,) = values("loc")
        return _Integrated(_Density(given), loc - math.pi, loc + math.pi, size)
    if isinstance(given, distributions.MixtureSameFamily) and not given.event_shape:
        components = known_law(given.component_distribution, given.component_distribution.batch_shape[-1])
        weights = _array(given.mixture_distribution.probs.expand(given.component_distribution.batch_shape))
        return _Mixture(components, weights) if isinstance(components, _SciPy) else None
    if (
        isinstance(given, distributions.TransformedDistribution)
        and kind.icdf is distributions.TransformedDistribution.icdf
    ):
        base = given.base_dist
        while isinstance(base, distributions.Independent):
            base = base.base_dist
        if (law := known_law(base, size)) is not None:
            return _Mapped(law, given.transforms, _device(given), size)
    return None


def torch_law(given: distributions.Distribution, size: int) -> Law:
    """Return the law of any continuous scalar torch distribution, or raise NotImplementedError."""
    if (law := known_law(given, size)) is not None:
        return law
    support: Any = None
    with suppress(NotImplementedError):  # without one, it is the real line
        support = given.support
    if given.event_shape or getattr(support, "is_discrete", False):
        raise NotImplementedError
    ends = [_array(getattr(support, f"{side}_bound", end)) for side, end in (("lower", -math.inf), ("upper", math.inf))]
    return _Integrated(_Density(given), ends[0], ends[1], size)


def scipy_law(given: Any) -> Law:
    """Return the law of a frozen or new-style SciPy distribution, or raise NotImplementedError."""
    frozen = isinstance(getattr(given, "dist", None), stats.rv_continuous)
    if not (frozen or (hasattr(given, "iccdf") and "Discrete" not in str(type(given).__mro__))):
        raise NotImplementedError
    law = _SciPy(given)
    if np.isnan(law.low).any():
        raise ValueError("SciPy finds its arguments invalid")
    if frozen and given.dist.name == "vonmises":  # SciPy gives it no ends, and a cdf that runs past 1
        centre = given.median()
        return _Integrated(given.logpdf, centre - math.pi, centre + math.pi, law.low.size)
    if frozen and type(given.dist)._cdf is stats.rv_continuous._cdf:  # SciPy would integrate for each point
        return _Integrated(given.logpdf, law.low, law.high, law.low.size)
    return law


def _array(values: Any) -> Array:
    return torch.as_tensor(values, dtype=torch.float64).detach().cpu().numpy()


def _device(given: Any) -> torch.device:
    """Where a distribution keeps its arguments."""
    for value in vars(given).values():
        if isinstance(value, Tensor | distributions.Distribution):
            return value.device if isinstance(value, Tensor) else _device(value)
    return torch.device("cpu")
