"""Reads `problem.priors`: a distribution for each parameter, or the value at which it is held."""

import inspect
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import distributions

from ... import TruncatedNormal
from ...arguments import check_integer, check_number
from ...problem.priors.gaussian_field import GaussianField
from ...problem.priors.prior import Prior, element_names
from ...simulators.combined import fixed_numbers
from .experiments import Experiment
from .limits import MAX_PARAMETERS
from .own_fields import numbers, read_field
from .settings import check_choice, check_keys

log = logging.getLogger("torch_eki")


def _log_uniform(low: torch.Tensor, high: torch.Tensor) -> distributions.Distribution:
    if not (low > 0).all():
        raise ValueError("low must be above 0.")
    return distributions.TransformedDistribution(
        distributions.Uniform(low.log(), high.log()), distributions.ExpTransform()
    )


_DISTRIBUTIONS: dict[str, Any] = {
    "normal": distributions.Normal,
    "lognormal": distributions.LogNormal,
    "uniform": distributions.Uniform,
    "loguniform": _log_uniform,
    "truncated_normal": TruncatedNormal,
    "multivariate_normal": distributions.MultivariateNormal,
    "field": GaussianField,
    "exponential": distributions.Exponential,
    "half_normal": distributions.HalfNormal,
    "half_cauchy": distributions.HalfCauchy,
    "cauchy": distributions.Cauchy,
    "laplace": distributions.Laplace,
    "gumbel": distributions.Gumbel,
    "pareto": distributions.Pareto,
    "weibull": distributions.Weibull,
    "gamma": distributions.Gamma,
    "inverse_gamma": distributions.InverseGamma,
    "beta": distributions.Beta,
    "student_t": distributions.StudentT,
    "chi2": distributions.Chi2,
    "fisher_snedecor": distributions.FisherSnedecor,
    "kumaraswamy": distributions.Kumaraswamy,
    "von_mises": distributions.VonMises,
    "continuous_bernoulli": distributions.ContinuousBernoulli,
    "relaxed_bernoulli": distributions.RelaxedBernoulli,
}
if hasattr(distributions, "GeneralizedPareto"):  # from torch 2.8
    _DISTRIBUTIONS["generalized_pareto"] = distributions.GeneralizedPareto


@dataclass(frozen=True)
class Parameters:
    """The `prior` of those that are estimated, and a `row` with every one's value in order: NaN unless it is fixed."""

    prior: Prior
    row: dict[str, float]


def read_parameters(
    section: Any, constants: dict[str, Any], experiments: Sequence[Experiment], base: Path = Path()
) -> Parameters:
    """Read the shared priors and each experiment's own. One of the shared `constants` fixes its namesake.

    Files are found from `base`.
    """
    entries = _entries("problem.priors", section, "", not any(one.priors for one in experiments))
    for one in experiments:
        entries |= _entries(f"problem.experiments.{one.name}.priors", one.priors, f"{one.name}.", False)
    free: dict[str, Any] = {}
    row: dict[str, float] = {}
    for name, (where, given) in entries.items():
        if isinstance(given, dict):
            prior = free[name] = distribution(where, given, base)
            shape = tuple(prior.event_shape) if isinstance(prior, GaussianField) else Prior({name: prior}).shapes[name]
            values = [math.nan] * math.prod(shape)
        elif isinstance(given, int | float | list) and not isinstance(given, bool):
            values = fixed_numbers(where, given)
            shape = (len(values),)
        else:
            raise TypeError(
                f"{where} must look like {{distribution: uniform, low: 0, high: 1}}, or be a number that fixes it, "
                f"got {given!r}."
            )
        if name in constants:
            held = fixed_numbers(f"problem.model.constants.{name}", constants[name], len(values))
            if name not in free and held != values:
                raise ValueError(
                    f"Expected one value for {name}, got {given} in {where} and {constants[name]} in "
                    "problem.model.constants. Set it in one place."
                )
            values = held
            if free.pop(name, None) is not None:
                log.info(
                    "%s is held at %s by problem.model.constants, and its prior is not used.", name, constants[name]
                )
        if len(row) + len(values) > MAX_PARAMETERS:
            raise ValueError(f"problem.priors must have at most {MAX_PARAMETERS:,} parameters, got more with {name}.")
        row |= zip(element_names(name, shape), values, strict=True)
    if not free:
        raise ValueError("problem.priors must leave a parameter to estimate, got all of them fixed.")
    return Parameters(Prior(free), row)


def _entries(where: str, section: Any, prefix: str, required: bool) -> dict[str, tuple[str, Any]]:
    if not isinstance(section, dict) or (required and not section) or not all(isinstance(n, str) for n in section):
        raise ValueError(
            f"{where} must map each parameter's name to its prior, as in "
            f"k: {{distribution: lognormal, median: 30, scale: 1}}, got {section!r}. Quote names such as NO or 1."
        )
    return {prefix + name: (f"{where}.{name}", given) for name, given in section.items()}


def distribution(where: str, given: dict[str, Any], base: Path = Path()) -> Any:
    """Build the distribution that `{distribution: name, arguments}` describes. Files are found from `base`."""
    given = dict(given)
    name, kind, allowed = _kind(f"{where}.distribution", str(given.pop("distribution", None)).lower())
    if name == "field":
        return read_field(where, given, base)
    check_keys(where, given, [*allowed, "size", *(["median"] if name == "lognormal" else [])])
    if "median" in given:
        check_number(f"{where}.median", given["median"])
        if "loc" in given:
            raise ValueError(f"{where} must give loc or median, got both. loc is the logarithm of the median.")
        given["loc"] = math.log(given.pop("median"))
    size, scipy = given.pop("size", None), name.startswith("scipy.")
    if isinstance(size, int) and size > MAX_PARAMETERS:
        raise ValueError(f"{where}.size must be at most {MAX_PARAMETERS:,}, got {size:,}.")
    defaults = {"loc": 0} if scipy else {}  # so that `size` has an argument to act on
    arguments = {key: numbers(f"{where}.{key}", value, base) for key, value in (defaults | given).items()}
    if name == "multivariate_normal":
        return _multivariate_normal(where, arguments, size)
    try:
        if size is not None:
            check_integer("size", size, 1)
            arguments = {key: value.expand(size) for key, value in arguments.items()}
        return kind(**{key: value.numpy() if scipy else value for key, value in arguments.items()})
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{where}: {name} takes {', '.join(allowed)}, got {given}. {error}") from None


def _multivariate_normal(where: str, arguments: dict[str, torch.Tensor], size: Any) -> distributions.Distribution:
    """Its errors name the fault, where torch's would print the matrix."""
    if "loc" not in arguments or len(arguments) != 2:
        raise ValueError(f"{where} must give loc and covariance_matrix, got {', '.join(arguments) or 'neither'}.")
    loc, (key, matrix) = arguments.pop("loc"), arguments.popitem()
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or size not in (None, len(matrix)):
        wanted = "square" if size is None else f"{size} x {size}"
        raise ValueError(f"{where}.{key} must be a {wanted} matrix, got shape {tuple(matrix.shape)}.")
    if loc.shape not in ((), (1,), (len(matrix),)) or not loc.isfinite().all():
        raise ValueError(f"{where}.loc must be 1 or {len(matrix)} finite numbers, got shape {tuple(loc.shape)}.")
    try:
        return distributions.MultivariateNormal(loc.expand(len(matrix)), **{key: matrix})  # type: ignore[arg-type]
    except (ValueError, RuntimeError):
        wanted = (
            "lower triangular, with a positive diagonal" if key == "scale_tril" else "symmetric and positive definite"
        )
        raise ValueError(
            f"{where}.{key} must be {wanted}, got one that is not. If it was rounded, write it with more digits."
        ) from None


def _kind(where: str, spelt: str) -> tuple[str, Any, list[str]]:
    """Return a distribution's proper name, what builds it, and the names of its arguments."""
    if spelt.startswith("scipy."):
        from scipy import stats

        kind = getattr(stats, spelt.removeprefix("scipy.").removeprefix("stats."), None)
        if not isinstance(kind, stats.rv_continuous):
            raise ValueError(f"{where} must be a continuous one of scipy.stats, such as scipy.triang, got {spelt!r}.")
        return spelt, kind, [*(kind.shapes or "").replace(",", " ").split(), "loc", "scale"]
    bare = spelt.replace("_", "").replace("-", "")
    name = next((name for name in _DISTRIBUTIONS if name.replace("_", "") == bare), spelt)
    check_choice(where, name, _DISTRIBUTIONS)
    kind = _DISTRIBUTIONS[name]
    return name, kind, [key for key in inspect.signature(kind).parameters if key != "validate_args"]
