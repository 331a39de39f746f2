"""Reads the short ways to state the noise: `problem.noise_std`, `noise_cov`, `noise_model` and `noise_dof`."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...arguments import as_float64
from ...problem.noise.parser import MODELS
from ...problem.noise.settings import percentage
from ...tables.columns import read_columns
from ...tables.messages import refusal
from ...tables.numbers import parse_number
from . import own_data
from .experiments import Experiment
from .measurements import Measured, Measurements, Needs
from .own_data import Data, Inputs
from .own_priors import distribution
from .settings import check_choice, check_keys

log = logging.getLogger("torch_eki")

_ESTIMATE = "estimate"


@dataclass(frozen=True)
class ColumnNoise:
    """The noise on one measured column of one experiment.

    Attributes:
        std: (rows,) standard deviations; NaN if the level is `unknown`.
        absolute, relative: At a new row it is absolute + relative * |value|.
        by_row: Whether `std` was read from the table, so that `absolute` is only its median.
        unknown: "estimate", or the keys of the level's prior.
    """

    std: np.ndarray
    absolute: float = math.nan
    relative: float = 0.0
    unknown: Any = None
    by_row: bool = False


@dataclass(frozen=True)
class ShortNoise:
    """The keys of `problem`, and what `noise_std` says for each measured column of each experiment."""

    DOF: ClassVar[float] = 4

    section: dict[str, Any]
    given: list[dict[str, Any]]
    base: Path

    @classmethod
    def checked(
        cls, section: dict[str, Any], experiments: Sequence[Experiment], columns: Sequence[str], base: Path
    ) -> "ShortNoise":
        if str(section["noise_model"]).lower() in ("count", "poisson"):
            raise ValueError("problem.noise_model takes no counts, got them. Write noise: {kind: count} in its place.")
        check_choice("problem.noise_model", section["noise_model"], MODELS)
        given = []
        for one in experiments:
            if (one.noise_std is None) == (section["noise_cov"] is None):
                got = "neither. If you do not know it, write noise_std: estimate" if one.noise_std is None else "both"
                raise ValueError(f"Give exactly one of noise_std and noise_cov, or problem.noise, got {got}.")
            own = list(own_data.measured_columns(one.data))
            given.append({} if one.noise_std is None else by_column(one.noise_std, own, columns))
        return cls(section, given, base)

    @property
    def needs(self) -> Needs:
        """What has to be read from the tables."""
        return Needs(list(dict.fromkeys(text for one in self.given for text in one.values() if isinstance(text, str))))

    def read(self, table: Measurements) -> "_ShortNoiseAtRows":
        logarithmic = self.section["noise_model"] == "lognormal"
        noise = [
            {
                name: column_noise(text, name, one.data.headings[name], one.data, logarithmic)
                for name, text in given.items()
            }
            for one, given in zip(table.parts, self.given, strict=True)
        ]
        return _ShortNoiseAtRows(self, table, noise)


@dataclass(frozen=True)
class _ShortNoiseAtRows:
    keys: ShortNoise
    table: Measurements
    noise: list[dict[str, ColumnNoise]]

    @property
    def labels(self) -> Inputs:
        return {}

    @cached_property
    def _covariance(self) -> np.ndarray:
        section = self.keys.section
        path = self.keys.base / str(section["noise_cov"])
        return read_covariance(path, self.table.values.size, section["data"]["decimal"])

    def arguments(self, order: Any, typical: bool) -> dict[str, Any]:
        section, table = self.keys.section, self.table
        arguments = {"noise_model": section["noise_model"], "noise_dof": section["noise_dof"]}
        if section["noise_cov"] is not None:
            return arguments | {"noise_cov": self._covariance[order][:, order]}
        std = {name: joined(name, [one.get(name) for one in self.noise], table.rows) for name in table.columns}
        std = {name: entry[order] if isinstance(entry, np.ndarray) else entry for name, entry in std.items()}
        return arguments | {"noise_std": std if len(std) > 1 else std[table.columns[0]]}

    def at(self, measured: Measured, inputs: Inputs, rows: int) -> dict[str, np.ndarray]:
        table, number = self.table, [one is measured for one in self.table.parts].index(True)
        fixed, share = np.full((rows, len(table.columns)), math.nan), np.zeros((rows, len(table.columns)))
        for column, name in enumerate(table.columns):
            if self.keys.section["noise_cov"] is not None:
                own = np.sqrt(np.abs(self._covariance.diagonal())).reshape(-1, len(table.columns))[:, column]
                own = own[sum(table.rows[:number]) :][: measured.rows]
                fixed[:, column] = _typical(own, measured.data.inputs, inputs, rows)
            elif noise := self.noise[number].get(name):
                fixed[:, column], share[:, column] = noise.absolute, noise.relative
                if noise.by_row:
                    own = np.where(np.isnan(measured.data.values[name]), math.nan, noise.std)
                    fixed[:, column] = _typical(own, measured.data.inputs, inputs, rows)
        return {"noise_std": fixed, "relative_noise": share}


def _typical(std: np.ndarray, old: Inputs, new: Inputs, rows: int) -> np.ndarray:
    """Give each `new` row the median of (rows,) `std` over the `old` rows that share the most of its labels."""
    known, names = ~np.isnan(std), [name for name, column in old.items() if column.dtype.kind == "U"]
    wanted = list(zip(*(new[name].tolist() for name in names), strict=True)) if names else [()] * rows
    medians = {}
    for labels in set(wanted):
        shared = sum((old[name][known] == label for name, label in zip(names, labels, strict=True)), 0 * std[known])
        medians[labels] = np.median(std[known][shared == shared.max()])
    return np.array([medians[labels] for labels in wanted])


def by_column(given: Any, columns: Sequence[str], all_columns: Collection[str]) -> dict[str, Any]:
    """Return what `noise_std` says for each of an experiment's `columns`."""
    if isinstance(given, dict) and ("distribution" not in given or "distribution" in all_columns):
        try:
            check_keys("problem.noise_std", given, all_columns)
        except ValueError as error:
            advice = "For the labels in a column of the table, write noise: {groups: COLUMN, std: {LABEL: ...}}."
            raise ValueError(f"{error} {advice}") from None
        if absent := [name for name in columns if given.get(name) is None]:
            raise ValueError(f"problem.noise_std must have every measured column, got no {', '.join(absent)}.")
        return {name: given[name] for name in columns}
    if isinstance(given, list) and len(columns) > 1:
        if len(given) != len(columns):
            raise ValueError(f"problem.noise_std must have one entry for each of {', '.join(columns)}, got {given}.")
        return dict(zip(columns, given, strict=True))
    return dict.fromkeys(columns, given)


def is_keyword(given: Any) -> bool:
    """Whether text has a meaning of its own, where the table has no column of that name."""
    return isinstance(given, str) and (given.strip().lower() == _ESTIMATE or percentage(given) is not None)


def may_be_unknown(given: Any) -> bool:
    """Whether `noise_std` asks for an estimate, unless the table says otherwise."""
    if isinstance(given, dict | list):
        return "distribution" in given or any(map(may_be_unknown, given.values() if isinstance(given, dict) else given))
    return isinstance(given, str) and given.strip().lower() == _ESTIMATE


def column_noise(given: Any, name: str, heading: str, data: Data, logarithmic: bool) -> ColumnNoise:
    """Read what `noise_std` says for the measured column `name`. If `logarithmic`, the noise is on its logarithm."""
    values = data.values[name]
    if logarithmic:
        fix = "Leave the cell empty, or use another noise_model"
        data.require(heading, ~(values <= 0), "a positive value for log-normal noise", fix)
    if isinstance(given, str) and given in data.table.values and not (given == heading and is_keyword(given)):
        if is_keyword(given):
            log.info("The noise on %s is read from the column %r of %s.", name, given, data.table.place)
        std = data.table.values[given]
        data.require(given, (std > 0) | np.isnan(values), "a positive standard deviation", "Correct the cell")
        return ColumnNoise(std, float(np.median(std[~np.isnan(values)])), by_row=True)
    if isinstance(given, str) and (parts := percentage(given)):
        share, floor = parts
        if logarithmic:
            if floor:
                raise ValueError(f"Log-normal noise must be a plain percentage, got {given!r}. Remove the number.")
            return ColumnNoise(np.full(len(values), share), share)
        std = floor + share * np.abs(values)
        fix = f'Give the noise a floor, as in noise_std: "{share * 100:g}% + 0.01"'
        data.require(heading, ~(std == 0), f"a value of which {given} is above 0", fix)
        return ColumnNoise(std, floor, share)
    if isinstance(given, str) and not is_keyword(given):
        if (number := parse_number(given)) is None:
            hint = " Did you mean estimate?" if given.strip().lower().startswith(("est", "unknown", "auto")) else ""
            raise ValueError(
                f"problem.noise_std must be a number in the units of {heading!r}, a column of {data.table.place}, "
                f'a percentage such as "5%", or estimate, got {given!r}.{hint}'
            )
        given = number
    if isinstance(given, str | dict):
        return ColumnNoise(np.full(len(values), math.nan), unknown=_ESTIMATE if isinstance(given, str) else given)
    std = as_float64("problem.noise_std", given).numpy()
    if isinstance(given, bool) or (std.size != 1 and std.shape != values.shape):
        raise ValueError(
            f'problem.noise_std must be one number, a column, a percentage such as "5%", or estimate, got {given!r}.'
        )
    return ColumnNoise(np.broadcast_to(std.ravel(), values.shape), float(np.median(std)))


def joined(name: str, parts: Sequence[ColumnNoise | None], rows: Sequence[int]) -> Any:
    """Return a column's entry in `InverseProblem`'s noise_std, from each experiment that has it and their `rows`."""
    unknown = [part.unknown for part in parts if part]
    if any(other != unknown[0] for other in unknown):
        raise ValueError(
            f"An estimated noise level is shared by all experiments, got different noise_std for {name}. For a level "
            f"of its own, give the column another name in one experiment, as in value: {{{name}_2: {name}}}."
        )
    if unknown[0] is not None:
        return distribution("problem.noise_std", unknown[0]) if isinstance(unknown[0], dict) else unknown[0]
    return np.concatenate([part.std if part else np.ones(count) for part, count in zip(parts, rows, strict=True)])


def read_covariance(path: Path, size: int, decimal: str | None) -> np.ndarray:
    """Return the (size, size) matrix in a file."""
    names = [f"column {i + 1}" for i in range(size)]
    try:
        matrix = read_columns(path, names, header=names, decimal=decimal)
    except ValueError as error:
        raise ValueError(
            f"problem.noise_cov must be a {size} x {size} matrix, with a row and a column for each measured value, "
            f"missing ones included. {error}"
        ) from None
    if len(matrix.lines) != size:
        raise refusal(path, None, f"{size} rows", str(len(matrix.lines)), "Give one a measurement")
    return np.stack(list(matrix.values.values()), 1)
