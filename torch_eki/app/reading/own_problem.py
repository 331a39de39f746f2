"""Builds a user's problem from the `problem` section: it joins the experiments' data, noise and models."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import InverseProblem
from ...arguments import check_integer
from ...problem.noise.parser import MODELS
from ...problem.priors.prior import Prior
from ...simulators.combined import with_fixed
from ...simulators.workers import open_workers
from . import own_data, own_fractional, own_model, own_noise
from .case import Case, Forecast
from .experiments import Experiment, constants_of, experiments_of
from .own_data import Data, Inputs
from .own_forecast import new_inputs
from .own_model import Builder, Part
from .own_noise import ColumnNoise
from .own_priors import read_parameters
from .settings import check_choice, check_keys


@dataclass(frozen=True)
class _Measured:
    """An experiment with its table read. `headings` are those of its inputs."""

    experiment: Experiment
    headings: dict[str, Any]
    data: Data
    noise: dict[str, ColumnNoise]

    @property
    def rows(self) -> int:
        return len(self.data.table.lines)

    def part(self, inputs: Inputs, constants: dict[str, Any] | None = None, rows: int | None = None) -> Part:
        """Its model at `inputs`, perhaps with other `constants`."""
        model = self.experiment.model | {"constants": self.experiment.model["constants"] | (constants or {})}
        rows = len(next(iter(inputs.values()))) if inputs else rows or self.rows
        return Part(self.experiment.name, model, self.data.for_model(inputs), tuple(self.data.values), rows)


def own_case(
    section: dict[str, Any],
    device: torch.device,
    dtype: torch.dtype,
    folder: Path,
    stack: ExitStack,
    algebra_device: torch.device | None = None,
) -> Case:
    """Build the problem. Work files go into `folder`, and `stack` shuts the workers down."""
    base, model, experiments = Path(section["base"]).absolute(), section["model"], experiments_of(section)
    check_choice("problem.noise_model", section["noise_model"], MODELS)
    kinds = {own_model.kind_of(one.model) for one in experiments}
    columns = tuple(dict.fromkeys(name for one in experiments for name in own_data.measured_columns(one.data)))
    if "fractional" in kinds and (experiments[0].name or len(columns) > 1 or experiments[0].forecast):
        raise ValueError("The fractional model takes one measured column of one file, and no forecast, got more.")
    measured = [_read(one, section, base, columns, "fractional" in kinds) for one in experiments]
    rows = [one.rows for one in measured]
    values = np.stack(list(_stacked([one.data.values for one in measured], rows).values()), 1)
    std, cov = _noise(section, measured, columns, base)

    def problem(forward: Any, prior: Prior, batch_size: int | None) -> InverseProblem:
        return InverseProblem(
            forward,
            prior,
            torch.from_numpy(values if len(columns) > 1 else values[:, 0]).to(device, dtype),
            std,
            cov,
            batch_size=batch_size,
            noise_model=section["noise_model"],
            noise_dof=section["noise_dof"],
            algebra_device=algebra_device,
        )

    if "fractional" in kinds:
        inputs = measured[0].data.inputs
        own_fractional.check_places(measured[0].data, measured[0].headings)
        # One order of the rows gives one result, however the file is sorted.
        each = isinstance(std, np.ndarray)
        order = np.lexsort([*([std] if each else []), values[:, 0], inputs["y"], inputs["x"], inputs["t"]])
        values, inputs = values[order], {name: column[order] for name, column in inputs.items()}
        std, cov = std[order] if each else std, None if cov is None else cov[np.ix_(order, order)]
        return _fractional_case(section, inputs, columns, device, dtype, problem)

    parameters = read_parameters(section["priors"], constants_of("problem.model", model), experiments)
    for one in experiments:
        _refuse_refixing(one, constants_of("problem.model", model), section["priors"])
    executor = stack.enter_context(open_workers(model["workers"], "function" in kinds, model["slurm"], folder))
    names = tuple(one.name for one in experiments if one.name is not None)
    build = Builder(parameters.row, columns, names, base, folder, executor)
    forward = build([one.part(one.data.inputs) for one in measured])
    first, split = measured[0], section["data"]["split_by"]
    if split is not None and (names or first.experiment.forecast):
        raise ValueError("problem.data.split_by takes one data file and no forecast, got more. Remove one of them.")
    return Case(
        problem(forward, parameters.prior, model["batch_size"]),
        columns,
        _inputs(measured, [one.data.inputs for one in measured], rows),
        forecast=_forecast(measured, build, cov),
        doubts=tuple(dict.fromkeys(doubt for one in measured for doubt in one.data.table.doubts)),
        place=partial(_place, measured, columns),
        groups=None if split is None else first.data.table.values[str(split)],
        model_inputs=first.data.for_model(first.data.inputs) if split is not None else {},
        model_of_rows=lambda at: build([first.part({k: c[at] for k, c in first.data.inputs.items()}, rows=len(at))]),
    )


def _read(
    experiment: Experiment, section: dict[str, Any], base: Path, columns: Sequence[str], fractional: bool
) -> _Measured:
    inputs = own_data.headings("problem.data.inputs", experiment.data["inputs"])
    if fractional:
        check_keys("problem.data.inputs", inputs, ["x", "y", "t"])
        inputs = {"x": "x", "y": "y", "t": "t"} | inputs
    if along := own_model.interpolation(experiment.model):
        inputs.setdefault(along[0], along[0])
    heads = own_data.measured_columns(experiment.data)
    if (experiment.noise_std is None) == (section["noise_cov"] is None):
        got = "neither. If you do not know it, write noise_std: estimate" if experiment.noise_std is None else "both"
        raise ValueError(f"Give exactly one of noise_std and noise_cov, got {got}.")
    given = {} if experiment.noise_std is None else own_noise.by_column(experiment.noise_std, list(heads), columns)
    named = [text for text in given.values() if isinstance(text, str)]
    optional = [text for text in named if text not in heads.values() and text not in inputs.values()]
    data = own_data.read_data(experiment.data, base, inputs, named, optional, fractional)
    logarithmic = section["noise_model"] == "lognormal"
    noise = {name: own_noise.column_noise(text, name, heads[name], data, logarithmic) for name, text in given.items()}
    return _Measured(experiment, inputs, data, noise)


def _place(measured: list[_Measured], columns: Sequence[str], index: int) -> str:
    """Say where the observation with a flat `index` stands in the data files."""
    row, column = divmod(index, len(columns))
    for one in measured:
        if row < one.rows:
            break
        row -= one.rows
    table = one.data.table
    return f"{columns[column]} in {getattr(table.place, 'name', table.place)}, line {table.lines[row]}"


def _noise(section: dict[str, Any], measured: list[_Measured], columns: Sequence[str], base: Path) -> tuple[Any, Any]:
    """Return `InverseProblem`'s noise_std and noise_cov."""
    rows = [one.rows for one in measured]
    if section["noise_cov"] is not None:
        path = base / str(section["noise_cov"])
        return None, own_noise.read_covariance(path, sum(rows) * len(columns), section["data"]["decimal"])
    std = {name: own_noise.joined(name, [one.noise.get(name) for one in measured], rows) for name in columns}
    return (std if len(columns) > 1 else std[columns[0]]), None


def _refuse_refixing(experiment: Experiment, shared: dict[str, Any], priors: dict[str, Any]) -> None:
    """A shared parameter has one value everywhere, so a constant of one experiment or of a forecast cannot set it."""
    own = {name for name, value in experiment.model["constants"].items() if value != shared.get(name)}
    own |= set(constants_of("problem.forecast", experiment.forecast or {}))
    if both := sorted(own & {*priors, *experiment.priors}):
        raise ValueError(
            f"Expected no constant for a parameter in an experiment or a forecast, got {', '.join(both)}. "
            "Remove it from the priors, or give the model another argument for it."
        )


def _fractional_case(
    section: dict[str, Any], inputs: Inputs, columns: tuple[str, ...], device: Any, dtype: torch.dtype, problem: Any
) -> Case:
    prior, row, field = own_fractional.unknowns(section)
    forward, batch_size = own_fractional.fractional(section["model"], inputs, device, dtype)
    return Case(problem(with_fixed(forward, row), prior, batch_size), columns, field=field)


def _forecast(measured: list[_Measured], build: Builder, cov: np.ndarray | None) -> Forecast | None:
    chosen, parts, inputs = [one for one in measured if one.experiment.forecast], [], []
    for one in chosen:
        forecast, model = one.experiment.forecast or {}, one.experiment.model
        check_integer("problem.forecast.solves", forecast["solves"], 2)
        inputs.append(new_inputs(forecast, one.experiment.data, one.data, one.headings, build.base))
        parts.append(one.part(inputs[-1], forecast["constants"]))
        told = model["function"] or model["interpolate"] or "inputs" in str(model["command"])
        if not (told or forecast["constants"]):
            raise ValueError(
                "problem.forecast needs a way to tell the program the new inputs, got none. Pass {inputs} in "
                "problem.model.command, or set problem.model.interpolate or problem.forecast.constants."
            )
    if not chosen:
        return None
    rows, width = [part.rows for part in parts], len(build.columns)
    shape = (sum(rows), width) if width > 1 else (sum(rows),)
    noises: list[list[tuple[float, float]]] = []
    for one, end in zip(measured, np.cumsum([one.rows for one in measured]), strict=True):
        if one.experiment.forecast and cov is not None:
            variances = np.abs(cov.diagonal()).reshape(-1, width)[end - one.rows : end]
            noises.append([(std, 0) for std in np.median(np.sqrt(variances), 0)])
        elif one.experiment.forecast:
            own = [one.noise.get(name) for name in build.columns]
            noises.append([(noise.absolute, noise.relative) if noise else (math.nan, 0) for noise in own])
    absolute, relative = (np.repeat(part, rows, 0).reshape(shape) for part in np.moveaxis(np.array(noises), -1, 0))
    return Forecast(
        build(parts),
        _inputs(chosen, inputs, rows),
        shape,
        forecast["solves"],
        model["batch_size"],
        absolute,
        relative,
    )


def _inputs(measured: list[_Measured], inputs: list[Inputs], rows: list[int]) -> Inputs:
    """Stack the experiments' inputs, with one more column for their names."""
    found = _stacked(inputs, rows)
    if measured[0].experiment.name is not None:
        names = np.repeat([str(one.experiment.name) for one in measured], rows)
        found["experiment name" if "experiment" in found else "experiment"] = names
    return found


def _stacked(tables: Sequence[Inputs], rows: Sequence[int]) -> Inputs:
    """Put tables one under the other. Where one lacks a column, that holds NaN, "" or NaT."""
    found = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        given = [table[name] for table in tables if name in table]
        if len({column.dtype.kind for column in given}) > 1:
            got = " and ".join(str(column[0]) for column in given)
            raise ValueError(
                f"Expected {name} to be of one kind in all experiments, got {got}. See problem.data.labels."
            )
        blank = np.array({"f": math.nan, "U": ""}.get(given[0].dtype.kind, "NaT"), given[0].dtype)
        found[name] = np.concatenate([table.get(name, blank.repeat(n)) for table, n in zip(tables, rows, strict=True)])
    return found
