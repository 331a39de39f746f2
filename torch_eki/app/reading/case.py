"""A problem together with what is needed to judge and draw its results."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...problem.problem import InverseProblem
from ...results.result import Result

GRID_SIDE = 41


def as_words(column: np.ndarray) -> np.ndarray:
    """Write a (rows,) column as labels."""
    if column.dtype.kind == "M" and (column == column.astype("datetime64[D]")).all():
        column = column.astype("datetime64[D]")
    return np.char.mod("%.15g", column) if column.dtype.kind == "f" else column.astype(str)


@dataclass(frozen=True)
class Forecast:
    """The model at new inputs.

    Attributes:
        model: Of the same kind as the problem's. Its outputs are those of `shape`, row by row.
        inputs: (rows,) columns, as in `Case`.
        shape: (rows,) for one measured column, and (rows, columns) for several.
        solves: How many draws of the parameters to solve it for.
        noise_std, relative_noise: In `shape`. The known noise is noise_std + relative_noise * |prediction|, and
            noise_std is NaN where it is left to the problem's noise.
        groups: In `shape`, the group of the problem's noise that each output belongs to; "" for none.
        problem: The problem whose noise the outputs take, if that is not the case's own.
        threshold: In `shape`, a value whose chance of being passed is wanted; NaN where none is.
    """

    model: Callable[[Tensor], Any]
    inputs: dict[str, np.ndarray]
    shape: tuple[int, ...]
    solves: int = 200
    batch_size: int | None = None
    noise_std: np.ndarray | None = None
    relative_noise: np.ndarray | None = None
    groups: np.ndarray | None = None
    problem: InverseProblem | None = None
    threshold: np.ndarray | None = None

    def names(self, columns: tuple[str, ...], indices: Any = slice(None)) -> list[str]:
        """Name the outputs with these flat `indices` by their inputs, and by their column if there are several."""
        row, column = np.divmod(np.arange(self.shape[0] * len(columns))[indices], len(columns))
        words = {name: as_words(values[row]) for name, values in self.inputs.items()}
        places = [
            ", ".join(f"{name}={texts[n]}" for name, texts in words.items()) or f"row {i + 1}"
            for n, i in enumerate(row)
        ]
        return [
            f"{columns[j]} at {place}" if len(columns) > 1 else place for j, place in zip(column, places, strict=True)
        ]


@dataclass(frozen=True)
class Candidates:
    """Measurements that could be made next. The `best` so many are chosen, and `places` name their coordinates."""

    rows: Forecast
    best: int = 1
    places: tuple[str, ...] = ()


@dataclass(frozen=True)
class Case:
    """What a job inverts.

    Attributes:
        columns: What was measured. The observations are (rows,) for one column, and (rows, columns) for several.
        inputs: (rows,) columns that say where or when: numbers, labels (str), dates (datetime64) or clock times
            (timedelta64). The rows of several experiments are stacked, and a last column, "experiment", names them.
        field: Maps (members, parameters) to the diffusivity on the grid, if the model has one.
        truth: (parameters,) in physical units, if the data are synthetic.
        groups: (rows,) the label of the problem that each row belongs to, if each is to be fitted alone.
        model_inputs: With `groups`, `inputs` as the model gets them: dates and clock times may have become numbers.
        model_of_rows: With `groups`, builds the model of the rows with these indices alone.
        doubts: What may have been misread in the data. Every result carries these among its warnings.
        export: Writes more files of a result into the job's folder.
    """

    problem: InverseProblem
    columns: tuple[str, ...] = ("value",)
    inputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    field: nn.Module | None = None
    truth: Tensor | None = None
    forecast: Forecast | None = None
    groups: np.ndarray | None = None
    model_inputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    model_of_rows: Callable[[np.ndarray], Callable[..., Any]] | None = None
    doubts: tuple[str, ...] = ()
    candidates: Candidates | None = None
    export: Callable[[Path, Result], None] | None = None

    @property
    def value_name(self) -> str:
        return self.columns[0]

    @property
    def new_rows(self) -> dict[str, Forecast]:
        """The rows of the "forecast" and of the "candidates", for those that the case has."""
        found = {"forecast": self.forecast, "candidates": self.candidates.rows if self.candidates else None}
        return {key: rows for key, rows in found.items() if rows is not None}

    def fields(self, parameters: Tensor) -> np.ndarray:
        """Map (members, parameters) to (members, x, y) diffusivities."""
        assert self.field is not None
        return self.field(parameters.to("cpu", torch.float64)).view(-1, GRID_SIDE, GRID_SIDE).numpy()

    def relative_error(self, estimate: Tensor) -> float | None:
        """Return the paper's error of the field of a (parameters,) `estimate`, if the truth is known."""
        if self.truth is None:
            return None
        truth, found = self.fields(torch.stack([self.truth, estimate.to(self.truth)]))
        return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
