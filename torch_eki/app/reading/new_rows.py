"""Reads `problem.forecast` and `problem.candidates`: the model at inputs where nothing has been measured."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ... import InverseProblem
from ...arguments import check_integer
from ...decisions.ranking import DRAWS_A_PICK
from ...decisions.survey import FEWEST_DRAWS
from ...problem.noise.scaled import ScaledNoise
from ...results import bands
from ...tables.numbers import parse_number
from . import own_data
from .case import Candidates, Forecast, as_words
from .measurements import Measured, Measurements, with_experiments
from .own_data import Inputs
from .own_forecast import new_inputs
from .own_model import Builder
from .settings import check_choice


class Noise(Protocol):
    """The noise of a problem file, read at its `table`."""

    @property
    def table(self) -> Measurements: ...

    @property
    def labels(self) -> Inputs:
        """The (rows,) columns that make its groups, and that the model does not take."""

    def arguments(self, order: Any, typical: bool) -> dict[str, Any]:
        """Return `InverseProblem`'s for the rows in this `order`; with `typical`, as a new measurement has them."""

    def at(self, measured: Measured, inputs: Inputs, rows: int) -> dict[str, np.ndarray]:
        """Return the (rows, columns) attributes of a `Forecast` that give the noise of an experiment's new rows."""


def forecast(noise: Noise, build: Builder, problem: Callable[[], InverseProblem]) -> Forecast | None:
    """Return the forecast, if the problem has one. `problem` builds the one whose noise its rows take."""
    if (found := _rows("forecast", noise, build, problem)) is None:
        return None
    rows, section = found
    for one in noise.table.parts:  # the ranking needs the forecast at each of its own draws
        if one.experiment.candidates and isinstance(solves := one.experiment.candidates["solves"], int):
            rows = replace(rows, solves=max(rows.solves, solves))
    if (given := section["threshold"]) is None:
        return rows
    return replace(rows, threshold=_by_label("problem.forecast.threshold", given, rows, build.columns))


def candidates(noise: Noise, build: Builder, problem: Callable[[], InverseProblem]) -> Candidates | None:
    """Return the measurements that could be made next, if the problem lists any."""
    if (found := _rows("candidates", noise, build, problem)) is None:
        return None
    rows, section = found
    best, count = section["best"], math.prod(rows.shape)
    check_integer("problem.candidates.best", best, 1)
    if best > count:
        raise ValueError(f"problem.candidates.best must be at most the {count} candidates, got {best}.")
    check_integer("problem.candidates.solves", rows.solves, 1 + max(FEWEST_DRAWS, DRAWS_A_PICK * best))
    if (given := section["noise_std"]) is not None:
        std = _by_label("problem.candidates.noise_std", given, rows, build.columns)
        if rows.problem and not isinstance(kind := rows.problem.noise.kind.measurement, ScaledNoise):
            raise ValueError(f"problem.candidates.noise_std cannot set the size of {kind!r}, got {given}. Remove it.")
        if (std <= 0).any():
            raise ValueError(f"problem.candidates.noise_std must be positive, got {given}.")
        rows = replace(rows, noise_std=np.where(np.isnan(std), _or(rows.noise_std, std, math.nan), std))
        rows = replace(rows, relative_noise=np.where(np.isnan(std), _or(rows.relative_noise, std, 0), 0))
    places = list(own_data.headings("problem.candidates.places", section["places"]))
    for name in places:
        check_choice("problem.candidates.places", name, [k for k, c in rows.inputs.items() if c.dtype.kind == "f"])
    if len(places) not in (0, 2):
        raise ValueError(f"problem.candidates.places must name the two coordinates of a map, got {places}.")
    _require_noise(rows, build.columns)
    return Candidates(rows, section["best"], tuple(places))


def _require_noise(rows: Forecast, columns: tuple[str, ...]) -> None:
    """Refuse, before the fit, a candidate of no group of the data's where the groups' noise differs."""
    if (problem := rows.problem) is None:
        return
    count = len(problem.noise.unknowns or ())
    distinct = problem.observations.new_tensor(range(1, count + 1)) if count else None
    settings = bands.settings_at(problem, distinct, rows.shape, False, rows.groups).values()
    lacking = np.any([setting[0].isnan().cpu().numpy() for setting in settings], 0)
    if (lacking := lacking & (True if rows.noise_std is None else np.isnan(rows.noise_std))).any():
        raise ValueError(
            f"Expected the noise of every candidate, got no group of the data's for "
            f"{rows.names(columns, [lacking.argmax()])[0]}. Give the column of problem.noise.groups in "
            "problem.candidates.inputs, or set problem.candidates.noise_std."
        )


def _or(given: np.ndarray | None, like: np.ndarray, blank: float) -> np.ndarray:
    return np.full(like.shape, blank) if given is None else given


def _rows(
    key: str, noise: Noise, build: Builder, problem: Callable[[], InverseProblem]
) -> tuple[Forecast, dict[str, Any]] | None:
    """Return the rows of the experiments that have the section `key`, and that section's shared settings."""
    where, chosen = f"problem.{key}", [one for one in noise.table.parts if getattr(one.experiment, key)]
    if not chosen:
        return None
    parts, inputs, noises = [], [], []
    for one in chosen:
        section, model = getattr(one.experiment, key), one.experiment.model
        check_integer(f"{where}.solves", section["solves"], 2)
        inputs.append(_inputs(where, section, one, build))
        taken = {name: inputs[-1][name] for name in one.data.inputs}
        parts.append(one.part(taken, section["constants"]))
        noises.append(noise.at(one, inputs[-1], parts[-1].rows))
        told = model["function"] or model["interpolate"] or model["column_by"] or "inputs" in str(model["command"])
        if not (told or section["constants"]):
            raise ValueError(
                f"{where} needs a way to tell the program the new inputs, got none. Pass {{inputs}} in "
                f"problem.model.command, or set the model's interpolate or column_by, or {where}.constants."
            )
    rows, width = [part.rows for part in parts], len(build.columns)
    shape = (sum(rows), width) if width > 1 else (sum(rows),)
    attributes: dict[str, Any] = {name: np.vstack([one[name] for one in noises]).reshape(shape) for name in noises[0]}
    found = Forecast(
        build(parts), with_experiments(chosen, inputs, rows), shape, section["solves"], model["batch_size"]
    )
    return replace(found, problem=problem() if "groups" in attributes else None, **attributes), section


def _inputs(where: str, section: dict[str, Any], one: Measured, build: Builder) -> Inputs:
    """Return an experiment's new rows. They may also give a column of the data's that only the noise or a map uses."""
    named = {*(section["inputs"] if isinstance(section["inputs"], dict) else ())}
    named |= set(own_data.headings(f"{where}.places", section.get("places")))
    more = {name: column for name, column in one.extras.items() if name in named and name not in one.data.inputs}
    if section["file"] is not None:  # which may hold places that the data's table lacks
        places = own_data.headings(f"{where}.places", section.get("places"))
        more = {name: np.zeros(one.rows) for name in places if name not in one.data.inputs} | more
    data = replace(one.data, inputs=one.data.inputs | more)
    return new_inputs(
        section, one.experiment.data, data, one.headings | {name: name for name in more}, build.base, where
    )


def _by_label(where: str, given: Any, rows: Forecast, columns: tuple[str, ...]) -> np.ndarray:
    """Spread a number, or numbers by measured column or by a label of the rows, to their shape; NaN where none fits."""
    cells = np.full((rows.shape[0], len(columns)), math.nan)
    labels = [as_words(column) for column in rows.inputs.values() if column.dtype.kind == "U"]
    labels += [] if rows.groups is None else list(rows.groups.reshape(len(cells), -1).T)
    for key, entry in given.items() if isinstance(given, dict) else [(None, given)]:
        number = None if isinstance(entry, bool | dict | list | None) else parse_number(str(entry))
        if number is None or not math.isfinite(number):
            raise ValueError(f"{where} must be a number, or one for each measured column or label, got {entry!r}.")
        if key is None or str(key) in columns:
            cells[:, slice(None) if key is None else columns.index(str(key))] = number
        else:
            known = dict.fromkeys([*columns, *(word for column in labels for word in column.tolist() if word)])
            check_choice(f"A key of {where}", str(key), list(known))
            cells[np.any([column == str(key) for column in labels], 0)] = number
    return cells.reshape(rows.shape)
