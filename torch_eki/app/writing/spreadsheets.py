"""A job's CSV files. An unknown number is an empty cell."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...results import bands, estimates, export, fields
from ...results.prediction import Prediction
from ...results.result import Result
from ...tables.writing import write_csv
from ..reading.case import Case

MOST_DRAWN_VALUES = 5 * 10**6  # about 100 MB of text


def write_records(path: Path, records: Sequence[Mapping[str, Any]], header: Sequence[str] = ()) -> None:
    """Write a row a record, under `header` and then any other keys that they have."""
    keys = list(dict.fromkeys([*header, *(key for record in records for key in record)]))
    write_csv(path, keys, ([_cell(record.get(key)) for key in keys] for record in records))


def write_parameters(path: Path, result: Result) -> None:
    write_records(path, estimates.table(result, cells=False), ["parameter", *estimates.NUMBERS, "spread"])


def write_draws(path: Path, result: Result) -> None:
    """Write a row a sample, unless that is too much for a text file. Fields have files of their own."""
    kept = fields.other_columns(result.fields, len(result.names))
    if (kept or result.noise_names) and len(result.ensemble) * len(kept) <= MOST_DRAWN_VALUES:
        cells = set(result.names) - {result.names[column] for column in kept}
        write_columns(path, {name: one for name, one in export.draw_columns(result).items() if name not in cells})


def write_fit(path: Path, case: Case, result: Result) -> None:
    """Write a row an observation, missing ones included. A censored one holds its limit, and is marked as that."""
    problem = case.problem
    values: dict[str, Tensor | None] = {
        "observed": problem.observations,
        "fit": result.prediction,
        "fit_std": result.prediction_std if result.has_error_bars else None,
        "residual": problem.observations - result.prediction.to(problem.observations),
        "noise_std": bands.typical_scales(problem, result),
        "residual_over_noise": bands.standardized_residuals(problem, result),
    }
    if (side := problem.noise.known.get("side")) is not None:
        values["censored"] = torch.zeros_like(problem.observations).masked_scatter(
            ~problem.observations.isnan(), side.to(problem.observations)
        )
    write_long(path, case.inputs, case.columns, values, len(problem.observations))


def write_forecast(path: Path, case: Case, prediction: Prediction, more: Mapping[str, Tensor] | None = None) -> None:
    """Write a row an output: the model at the estimate, its quantiles without and with noise, and `more`.

    Each of `more` has the forecast's shape.
    """
    assert case.forecast is not None
    values: dict[str, Tensor | None] = {"estimate": prediction.estimate}
    for names, levels, noise in (
        (("q05", "q50", "q95"), (0.05, 0.5, 0.95), False),
        (("q05_with_noise", "q95_with_noise"), (0.05, 0.95), True),
    ):
        known = len(prediction.draws) and not (noise and prediction.noise_std.isnan().all())
        values |= (
            dict(zip(names, prediction.quantiles(levels, noise=noise), strict=True)) if known else dict.fromkeys(names)
        )
    write_long(path, case.forecast.inputs, case.columns, {**values, **(more or {})}, prediction.estimate.numel())


def write_long(
    path: Path,
    inputs: Mapping[str, np.ndarray],
    measured: Sequence[str],
    values: Mapping[str, Tensor | None],
    size: int,
) -> None:
    """Write (rows,) `inputs` beside `values`, whose `size` entries run over the rows and in each over `measured`."""
    columns: dict[str, Any] = {name: column.repeat(len(measured)) for name, column in inputs.items()}
    ours: dict[str, Any] = {"column": list(measured) * (size // len(measured))}
    ours |= {name: [None] * size if value is None else value.flatten().cpu().numpy() for name, value in values.items()}
    write_columns(path, columns | {estimates.free_name(name, list(inputs)): cells for name, cells in ours.items()})


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """Write (rows,) arrays or lists under their names."""
    write_csv(path, list(columns), zip(*map(_cells, columns.values()), strict=True))


def _cells(column: Any) -> list[Any]:
    if not isinstance(column, np.ndarray):
        return column
    if column.dtype.kind == "m":
        return [None if math.isnan(seconds) else _Clock(seconds) for seconds in column / np.timedelta64(1, "s")]
    if column.dtype.kind == "M":
        known = column[~np.isnat(column)]
        whole_days = (known == known.astype("datetime64[D]")).all()
        return column.astype("datetime64[D]" if whole_days else "datetime64[us]").tolist()
    # A float32 is written with its own few digits, not with those of the nearest float64.
    return [_cell(value) for value in (column if column.dtype == np.float32 else column.tolist())]


def _cell(value: Any) -> Any:
    return None if value != value else value


class _Clock:
    """A duration as h:mm:ss. It is no `str`, which would be marked as a user's text."""

    def __init__(self, seconds: float) -> None:
        self.microseconds = round(seconds * 1e6)

    def __str__(self) -> str:
        seconds, fraction = divmod(abs(self.microseconds), 10**6)
        text = f"{'-' * (self.microseconds < 0)}{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
        return text + f".{fraction:06d}".rstrip("0").rstrip(".")
