"""The tables of all experiments, read and put one under the other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from . import own_data, own_model
from .experiments import Experiment
from .own_data import Data, Inputs
from .own_model import Part
from .settings import check_keys


@dataclass(frozen=True)
class Needs:
    """What is read from a table beside the measured columns and the model's inputs.

    Attributes:
        numbers: Texts of the settings that name a column of numbers, if the table has such a column.
        labels, coordinates: Columns that the table must have. They may also be inputs.
        censored: Whether a measurement may be only a limit, such as <0.05.
    """

    numbers: Sequence[str] = ()
    labels: Sequence[str] = ()
    coordinates: Sequence[str] = ()
    censored: bool = False


@dataclass(frozen=True)
class Measured:
    """An experiment with its table read.

    Attributes:
        headings: Those of the model's inputs.
        extras: (rows,) the labels and coordinates that were needed, by the names under which they were asked for.
    """

    experiment: Experiment
    headings: dict[str, Any]
    data: Data
    extras: Inputs

    @classmethod
    def read(cls, experiment: Experiment, base: Path, needs: Needs, fractional: bool) -> "Measured":
        inputs = own_data.headings("problem.data.inputs", experiment.data["inputs"])
        if fractional:
            check_keys("problem.data.inputs", inputs, ["x", "y", "t"])
            inputs = {"x": "x", "y": "y", "t": "t"} | inputs
        for name in own_model.needed_inputs(experiment.model):
            inputs.setdefault(name, name)
        by_heading = {head: name for name, head in inputs.items() if isinstance(head, str)}
        asked = {
            name: name if name in inputs else by_heading.get(name, name) for name in (*needs.labels, *needs.coordinates)
        }
        others = {name: name for name in asked.values() if name not in inputs}
        declared = own_data.headings("problem.data.labels", experiment.data["labels"])
        section = experiment.data | {"labels": [*declared, *(name for name in needs.labels if name in others)]}
        if taken := [
            name for name in needs.labels if name in (*own_data.measured_columns(section).values(), *needs.numbers)
        ]:
            raise ValueError(
                f"problem.noise.groups must name columns of labels, got {taken[0]}, which holds measurements or "
                "their noise. Each measured column is a group already."
            )
        certain = [*own_data.measured_columns(section).values(), *inputs.values(), *others]
        optional = [text for text in needs.numbers if text not in certain]
        data = own_data.read_data(section, base, inputs | others, needs.numbers, optional, fractional, needs.censored)
        numeric = data.for_model(data.inputs)
        own = replace(
            data,
            inputs={name: data.inputs[name] for name in inputs},
            origins={name: origin for name, origin in data.origins.items() if name in inputs},
        )
        extras = {name: (data.inputs if name in needs.labels else numeric)[key] for name, key in asked.items()}
        return cls(experiment, inputs, own, extras)

    @property
    def rows(self) -> int:
        return len(self.data.table.lines)

    def takes(self, column: str) -> str | None:
        """Return the model's name for a column, if that is one of its inputs."""
        named = (name for name, heading in self.headings.items() if heading == column)
        return column if column in self.headings else next(named, None)

    def part(self, inputs: Inputs, constants: dict[str, Any] | None = None, rows: int | None = None) -> Part:
        """Its model at `inputs`, perhaps with other `constants`."""
        model = self.experiment.model | {"constants": self.experiment.model["constants"] | (constants or {})}
        rows = len(next(iter(inputs.values()))) if inputs else rows or self.rows
        return Part(self.experiment.name, model, self.data.for_model(inputs), tuple(self.data.values), rows)


@dataclass(frozen=True)
class Measurements:
    """The rows of all experiments, and the measured `columns` that any of them has."""

    parts: Sequence[Measured]
    columns: tuple[str, ...]

    @property
    def rows(self) -> list[int]:
        return [one.rows for one in self.parts]

    @cached_property
    def values(self) -> np.ndarray:
        """(rows, columns), with NaN where nothing was measured."""
        return self.by_column([one.data.values for one in self.parts])

    @property
    def inputs(self) -> Inputs:
        """(rows,) the model's inputs as they were read, and a last column that names each row's experiment."""
        return with_experiments(self.parts, [one.data.inputs for one in self.parts], self.rows)

    def by_column(self, tables: Sequence[Inputs], blank: Any = math.nan) -> np.ndarray:
        """Return (rows, columns) from each experiment's (rows,) values by measured column."""
        blocks = zip(tables, self.rows, strict=True)
        return np.vstack(
            [np.stack([one.get(name, np.full(n, blank)) for name in self.columns], 1) for one, n in blocks]
        )

    def coordinate(self, where: str, name: str) -> np.ndarray:
        """Return the (rows,) numbers of one of `Needs.coordinates`, which the setting `where` names."""
        found = stacked([{name: one.extras[name]} for one in self.parts], self.rows)[name]
        if found.dtype.kind != "f":
            advice = " For dates and clock times, set problem.data.time_unit." if found.dtype.kind in "mM" else ""
            raise ValueError(f"{where} must name a column of numbers, got {found[0]} in {name}.{advice}")
        return found

    def place(self, index: int) -> str:
        """Say where the observation with a flat `index` stands in the data files, and give its row's labels."""
        row, column = divmod(index, len(self.columns))
        for one in self.parts:
            if row < one.rows:
                break
            row -= one.rows
        table, labelled = one.data.table, (one.data.inputs | one.extras).values()
        labels = "".join(f"{text}, " for text in dict.fromkeys(c[row] for c in labelled if c.dtype.kind == "U"))
        what = f"{self.columns[column]} of {labels}" if labels else f"{self.columns[column]} "
        return f"{what}in {getattr(table.place, 'name', table.place)}, line {table.lines[row]}"


def with_experiments(parts: Sequence[Measured], inputs: Sequence[Inputs], rows: Sequence[int]) -> Inputs:
    """Stack the experiments' inputs, with one more column for their names."""
    found = stacked(inputs, rows)
    if parts[0].experiment.name is not None:
        names = np.repeat([str(one.experiment.name) for one in parts], rows)
        found["experiment name" if "experiment" in found else "experiment"] = names
    return found


def stacked(tables: Sequence[Inputs], rows: Sequence[int]) -> Inputs:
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
