"""Builds a user's problem from the `problem` section: it joins the experiments' data, noise and models."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import InverseProblem
from ...arguments import check_number
from ...problem.priors.prior import Prior
from ...simulators.combined import with_fixed
from ...simulators.names import stem
from ...simulators.workers import open_workers
from ...solving.differentiable import Differentiable
from . import new_rows, own_data, own_fractional, own_model
from .case import Case
from .experiments import Experiment, constants_of, experiments_of
from .measurements import Measured, Measurements
from .noise_section import NoiseSection
from .own_model import Builder, Part
from .own_noise import ShortNoise
from .own_priors import read_parameters
from .pest.case import pest_case
from .settings import check_keys

_LOW = "problem.low_fidelity"


def own_case(
    section: dict[str, Any],
    device: torch.device,
    dtype: torch.dtype,
    folder: Path,
    stack: ExitStack,
    algebra_device: torch.device | None = None,
) -> Case:
    """Build the problem. Work files go into `folder`, and `stack` shuts the workers down."""
    if section["pest"] is not None:
        return pest_case(section, device, dtype, folder, stack, algebra_device)
    base, model, experiments = Path(section["base"]).absolute(), section["model"], experiments_of(section)
    kinds = {own_model.kind_of(one.model) for one in experiments}
    columns = tuple(dict.fromkeys(name for one in experiments for name in own_data.measured_columns(one.data)))
    further = any(one.forecast or one.candidates for one in experiments)
    if "fractional" in kinds and (experiments[0].name or len(columns) > 1 or further):
        raise ValueError(
            "The fractional model takes one measured column of one file, and no forecast or candidates, got more."
        )
    split = section["data"]["split_by"]
    if split is not None and (experiments[0].name or further or section["low_fidelity"] is not None):
        raise ValueError(
            "problem.data.split_by takes one data file and no forecast, candidates or low fidelity, got more. "
            "Remove one of them."
        )
    stated = _noise_of(section, experiments, columns, base)
    if split is not None and isinstance(stated, NoiseSection) and "correlation_time" in stated.given:
        raise ValueError(
            "problem.data.split_by needs independent noise, got a correlation_time. For such noise, fit each problem "
            "from a file of its own."
        )
    places = list(own_data.headings("problem.data.places", section["data"]["places"]))
    needs = replace(stated.needs, coordinates=[*stated.needs.coordinates, *places])
    table = Measurements([Measured.read(one, base, needs, "fractional" in kinds) for one in experiments], columns)
    noise = stated.read(table)
    table = noise.table
    known = _Known(noise, places, device, dtype, algebra_device)
    if "fractional" in kinds:
        return _fractional_case(section, known)

    constants = constants_of("problem.model", model)
    parameters = read_parameters(section["priors"], constants, experiments, base)
    for one in experiments:
        _refuse_refixing(one, constants, section["priors"])
    parts = [one.part(one.data.inputs) for one in table.parts]
    cheap, cost = _cheap_parts(section["low_fidelity"], parts)
    in_processes = any(part.model["function"] for part in (*parts, *cheap))
    executor = stack.enter_context(open_workers(model["workers"], in_processes, model["slurm"], folder))
    names = tuple(one.name for one in experiments if one.name is not None)
    build = Builder(parameters.row, columns, names, base, folder, executor, parameters.prior)
    models = {"forward": build(parts), "batch_size": model["batch_size"]}
    if cheap:
        if held := sorted(set(section["low_fidelity"].get("constants") or ()) & set(map(stem, parameters.row))):
            raise ValueError(f"{_LOW}.constants must not set a parameter, which both models share, got {held[0]}.")
        try:
            models |= {"low_fidelity": build(cheap), **cost}
        except ValueError as error:
            raise ValueError(f"In {_LOW}: {error}") from None
    problem, first = known.problem(parameters.prior, **models), table.parts[0]
    problem.place = table.place

    def for_new_rows() -> InverseProblem:
        return known.problem(parameters.prior, typical=True, **models)

    return Case(
        problem,
        columns,
        table.inputs | noise.labels,
        forecast=new_rows.forecast(noise, build, for_new_rows),
        candidates=new_rows.candidates(noise, build, for_new_rows),
        doubts=tuple(dict.fromkeys(doubt for one in table.parts for doubt in one.data.table.doubts)),
        groups=None if split is None else first.data.table.values[str(split)],
        model_inputs=first.data.for_model(first.data.inputs) if split is not None else {},
        model_of_rows=lambda at: build([first.part({k: c[at] for k, c in first.data.inputs.items()}, rows=len(at))]),
    )


def _noise_of(
    section: dict[str, Any], experiments: list[Experiment], columns: tuple[str, ...], base: Path
) -> NoiseSection | ShortNoise:
    if section["noise"] is None:
        return ShortNoise.checked(section, experiments, columns, base)
    short = {
        "noise_std": any(one.noise_std is not None for one in experiments),
        "noise_cov": section["noise_cov"] is not None,
        "noise_model": section["noise_model"] != "normal",
        "noise_dof": section["noise_dof"] != ShortNoise.DOF,
    }
    if both := [key for key, given in short.items() if given]:
        raise ValueError(
            f"problem.noise states the whole noise, got {' and '.join(both)} too. Keep one of the two. In "
            "problem.noise, the keys are std, kind and dof."
        )
    return NoiseSection.checked(section["noise"], experiments[0].name is not None, base)


@dataclass(frozen=True)
class _Known:
    """All of a problem but its models and its prior. `places` are the columns of the observations' coordinates."""

    noise: new_rows.Noise
    places: list[str]
    device: torch.device
    dtype: torch.dtype
    algebra_device: torch.device | None

    def problem(self, prior: Prior, order: Any = slice(None), typical: bool = False, **models: Any) -> InverseProblem:
        """Return the problem with the table's rows in this `order`. `typical` gives it a new measurement's noise."""
        table, places = self.noise.table, None
        several = len(table.columns) > 1
        if self.places:
            places = np.stack([table.coordinate("problem.data.places", name) for name in self.places], 1)[order]
            places = places[:, None] if several else places
        values = torch.from_numpy(table.values[order] if several else table.values[order, 0])
        problem = InverseProblem(
            prior=prior,
            observations=values.to(self.device, self.dtype),
            places=places,
            algebra_device=self.algebra_device,
            **self.noise.arguments(order, typical),
            **models,
        )
        if several and not problem.noise.rows.labelled:  # a tensor's columns have only numbers
            problem.noise.rows.names = table.columns
        return problem


def _cheap_parts(given: Any, parts: list[Part]) -> tuple[list[Part], dict[str, float]]:
    """Return the low fidelity's `parts`, and the argument for its cost."""
    if given is None:
        return [], {}
    own, cost = _without_cost(given, [key for key in parts[0].model if key not in ("workers", "slurm", "fractional")])
    cheap = [replace(part, model=own_model.overlaid(_LOW, part.model, own)) for part in parts]
    if all(low.model == part.model for low, part in zip(cheap, parts, strict=True)):
        raise ValueError(f"{_LOW} must differ from problem.model, got the same model. Give the keys that differ.")
    return cheap, cost


def _without_cost(given: Any, allowed: list[str]) -> tuple[dict[str, Any], dict[str, float]]:
    check_keys(_LOW, given, ["cost", *allowed])
    own = dict(given)
    if (cost := own.pop("cost", None)) is None:
        return own, {}
    check_number(f"{_LOW}.cost", cost, 0, 1, "[]")
    return own, {"low_fidelity_cost": cost}


def _refuse_refixing(experiment: Experiment, shared: dict[str, Any], priors: dict[str, Any]) -> None:
    """A shared parameter has one value everywhere, so a constant of one experiment or of a forecast cannot set it."""
    own = {name for name, value in experiment.model["constants"].items() if value != shared.get(name)}
    own |= set(constants_of("problem.forecast", experiment.forecast or {}))
    own |= set(constants_of("problem.candidates", experiment.candidates or {}))
    if both := sorted(own & {*priors, *experiment.priors}):
        raise ValueError(
            f"Expected no constant for a parameter in an experiment or a forecast, got {', '.join(both)}. "
            "Remove it from the priors, or give the model another argument for it."
        )


def _fractional_case(section: dict[str, Any], known: _Known) -> Case:
    table, model = known.noise.table, section["model"]
    (measured,) = table.parts
    own_fractional.check_places(measured.data, measured.headings)
    inputs = measured.data.inputs
    # One order of the rows gives one result, however the file is sorted.
    others = [column for column in measured.data.table.values.values() if column.dtype.kind == "f"]
    order = np.lexsort([*others, table.values[:, 0], inputs["y"], inputs["x"], inputs["t"]])
    inputs = {name: column[order] for name, column in inputs.items()}
    prior, row, field = own_fractional.unknowns(section)

    def solver(keys: dict[str, Any]) -> tuple[Callable[..., Any], int]:
        forward, batch_size = own_fractional.fractional(keys, inputs, known.device, known.dtype)
        held = with_fixed(forward, row)
        return Differentiable(held) if keys["differentiable"] else held, batch_size

    models: dict[str, Any] = dict(zip(("forward", "batch_size"), solver(model), strict=True))
    if section["low_fidelity"] is not None:
        own, cost = _without_cost(section["low_fidelity"], ["fractional", "differentiable"])
        check_keys(f"{_LOW}.fractional", own.get("fractional"), ["degree", "time_step"])
        models |= {"low_fidelity": solver(model | own | {"fractional": model["fractional"] | own["fractional"]})[0]}
        models |= cost
    problem = known.problem(prior, order, **models)
    problem.place = lambda index: table.place(int(order[index]))
    return Case(problem, table.columns, field=field)
