"""Builds a user's problem from the `problem` section: data, noise and priors."""

import inspect
import math
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import distributions

from ... import InverseProblem, TruncatedNormal
from ...checks import as_float64, check_integer, check_number
from ...problem.priors import Prior
from ...tables.columns import read_columns
from ...tables.messages import refusal
from . import own_model
from .case import Case
from .examples import field_on_grid
from .settings import check_choice, check_keys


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
    "exponential": distributions.Exponential,
    "half_normal": distributions.HalfNormal,
    "half_cauchy": distributions.HalfCauchy,
    "cauchy": distributions.Cauchy,
    "laplace": distributions.Laplace,
    "gumbel": distributions.Gumbel,
    "pareto": distributions.Pareto,
    "weibull": distributions.Weibull,
}


def own_case(section: dict[str, Any], device: torch.device, dtype: torch.dtype, folder: Path, stack: ExitStack) -> Case:
    """Build the problem. Work files go into `folder`, and `stack` shuts the workers down."""
    base, model = Path(section["base"]).absolute(), section["model"]
    kind = own_model.kind_of(model)
    values, inputs, std, cov = _read_data(section, base, kind == "fractional")

    forward: Callable[[torch.Tensor], Any]
    field = None
    if kind == "fractional":
        # One order of the rows gives one result, however the file is sorted.
        order = np.lexsort([*([std] if np.ndim(std) else []), values, inputs["y"], inputs["x"], inputs["t"]])
        values, inputs = values[order], {name: column[order] for name, column in inputs.items()}
        std, cov = std[order] if np.ndim(std) else std, None if cov is None else cov[np.ix_(order, order)]
        field, default = field_on_grid(own_model.field_section(model))
        prior = _priors(section["priors"]) if section["priors"] else Prior(default)
        if prior.dimension != field.dimension:
            raise ValueError(
                f"problem.priors must give the field's {field.dimension} parameters, got {prior.dimension}. "
                f"Write size: {field.dimension} in one prior, or leave the priors out."
            )
        forward, batch_size = own_model.fractional(model, inputs, device, dtype)
    else:
        prior, batch_size = _priors(section["priors"]), model["batch_size"]
        if kind == "command":
            forward = own_model.command(model, inputs, base, folder, stack)
        else:
            forward = own_model.function(model, inputs, base, prior.names, stack)
    observations = torch.from_numpy(values).to(device, dtype)
    problem = InverseProblem(forward, prior, observations, std, cov, batch_size=batch_size)
    return Case(problem, (str(section["data"]["value"]),), {} if field else inputs, field)


def _read_data(
    section: dict[str, Any], base: Path, fractional: bool
) -> tuple[np.ndarray, dict[str, np.ndarray], Any, Any]:
    """Return the values, the input columns under the model's names for them, noise_std and noise_cov."""
    data, std, cov = section["data"], section["noise_std"], section["noise_cov"]
    if data["file"] is None:
        raise ValueError("problem.data.file must name the table of measurements, got nothing.")
    path, value = base / Path(str(data["file"])).expanduser(), str(data["value"])
    given = data["inputs"] or []
    given = [given] if not isinstance(given, list | dict) else given
    inputs = {str(key): str(given[key] if isinstance(given, dict) else key) for key in given}
    if fractional:
        check_keys("problem.data.inputs", inputs, ["x", "y", "t"])
        inputs = {"x": "x", "y": "y", "t": "t"} | inputs
    measured = [value, std] if isinstance(std, str) else [value]
    options = {key: data[key] for key in ("header", "decimal", "encoding")}
    table = read_columns(path, list(dict.fromkeys([*inputs.values(), *measured])), may_be_empty=measured, **options)
    values = table.values[value]
    if np.isnan(values).all():
        raise refusal(path, None, f"a number in the column {value!r}", "only empty cells", "Check problem.data.value")

    def require(column: str, good: np.ndarray, expected: str, fix: str) -> None:
        if not good.all():
            row = int(good.argmin())
            raise refusal(path, table.lines[row], f"{expected} in {column!r}", f"{table.values[column][row]:g}", fix)

    if isinstance(std, str):
        require(std, (table.values[std] > 0) | np.isnan(values), "a positive standard deviation", "Correct the cell")
        std = table.values[std]
    for name, column in inputs.items() if fractional else ():
        numbers = table.values[column]
        if name == "t":
            require(column, numbers >= 0, "a time of at least 0", "Count time from the source's start")
        else:
            require(column, (numbers >= 0) & (numbers <= 1), "a number in [0, 1]", "Rescale to the unit square")
    if cov is not None:
        names = [f"column {i + 1}" for i in range(len(values))]
        try:
            matrix = read_columns(base / str(cov), names, header=names, decimal=data["decimal"])
        except ValueError as error:
            raise ValueError(
                f"problem.noise_cov must be a {len(names)} x {len(names)} matrix, with a row and a column for each "
                f"data row, missing values included. {error}"
            ) from None
        cov = np.stack(list(matrix.values.values()), 1)
        if len(cov) != len(values):
            raise refusal(
                base / str(section["noise_cov"]), None, f"{len(values)} rows", str(len(cov)), "Give one a measurement"
            )
    return values, {name: table.values[column] for name, column in inputs.items()}, std, cov


def _priors(section: Any) -> Prior:
    if not isinstance(section, dict) or not section or not all(isinstance(name, str) for name in section):
        raise ValueError(
            "problem.priors must map each parameter's name to its prior, as in "
            f"k: {{distribution: lognormal, median: 30, scale: 1}}, got {section!r}. Quote names such as NO or 1."
        )
    return Prior({name: _distribution(f"problem.priors.{name}", given) for name, given in section.items()})


def _distribution(where: str, given: Any) -> distributions.Distribution:
    if not isinstance(given, dict):
        raise TypeError(f"{where} must look like {{distribution: uniform, low: 0, high: 1}}, got {given!r}.")
    given = dict(given)
    spelt = str(given.pop("distribution", None)).lower()
    name = next((name for name in _DISTRIBUTIONS if name.replace("_", "") == spelt.replace("_", "")), spelt)
    check_choice(f"{where}.distribution", name, _DISTRIBUTIONS)
    kind = _DISTRIBUTIONS[name]
    allowed = [key for key in inspect.signature(kind).parameters if key != "validate_args"]
    check_keys(where, given, [*allowed, "size", *(["median"] if name == "lognormal" else [])])
    if "median" in given:
        check_number(f"{where}.median", given["median"])
        if "loc" in given:
            raise ValueError(f"{where} must give loc or median, got both. loc is the logarithm of the median.")
        given["loc"] = math.log(given.pop("median"))
    size = given.pop("size", None)
    arguments = {key: as_float64(f"{where}.{key}", value) for key, value in given.items()}
    try:
        if size is not None:
            check_integer("size", size, 1)
            arguments = {key: value.expand(size) for key, value in arguments.items()}
        return kind(**arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{where}: {name} takes {', '.join(allowed)}, got {given}. {error}") from None
