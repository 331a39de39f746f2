"""The files that hold a job's first repeat."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...results.fields import save_cells, save_draws
from ...results.result import Result
from ...storage.files import replacing
from ...surrogates.chaos import PolynomialChaos
from ..reading.case import Case
from . import spreadsheets

CHECK_FILE = "check.png"
ERROR_FILE = "error.txt"
RESULT_FILE = "result.pt"
FIELD_DRAWS_FILE = "field_draws.npz"
FIELDS_FILE = "fields.npz"
FIELDS_FORMAT = 1
_MOST_SAMPLES = 2000
# Only some runs write these, so an earlier run into the same folder may have left them.
_OCCASIONAL = (
    *(
        "draws.csv",
        "corner.png",
        "forecast.csv",
        "forecast.png",
        "forecast_draws.*",
        "candidates.csv",
        "candidates.png",
    ),
    *(FIELD_DRAWS_FILE, "cells_*.csv", "map_*.png"),
)


def write_results(folder: Path, case: Case, result: Result) -> None:
    """Write the result, its surrogate, its tables, and the fields on the grid."""
    result.save(folder / RESULT_FILE)
    for stale in [path for pattern in _OCCASIONAL for path in folder.glob(pattern)]:
        stale.unlink()
    if isinstance(result.surrogate, PolynomialChaos):
        result.surrogate.save(folder / "surrogate.pt")
    spreadsheets.write_parameters(folder / "parameters.csv", result)
    spreadsheets.write_draws(folder / "draws.csv", result)
    spreadsheets.write_fit(folder / "fit.csv", case, result)
    if result.fields:
        save_draws(folder / FIELD_DRAWS_FILE, result.fields, result.ensemble)
    for name, part in file_names(result.fields).items():
        save_cells(folder / f"cells_{part}.csv", result.fields[name], result.ensemble)
    if case.export:
        case.export(folder, result)
    if case.field is not None:
        points = {"initial": result.history[0].estimate, "estimate": result.estimate, "truth": case.truth}
        fields = {name: case.fields(point[None])[0] for name, point in points.items() if point is not None}
        samples = result.ensemble if result.modes is None else result.ensemble[result.modes == 0]
        std = case.fields(samples[:: 1 + len(samples) // _MOST_SAMPLES]).std(0, ddof=1)
        stored: dict[str, Any] = {"format": FIELDS_FORMAT, "std": std, **fields}
        with replacing(folder / FIELDS_FILE) as file:
            np.savez(file, **stored)


def file_names(names: Iterable[str]) -> dict[str, str]:
    """Return a part of a file's name for each name. They stay distinct where a file system ignores case."""
    found: dict[str, str] = {}
    for name in names:
        part = re.sub(r"[^\w.-]+", "_", name)[:100]
        while part.casefold() in map(str.casefold, found.values()):
            part += "_"
        found[name] = part
    return found


def read_fields(folder: Path) -> dict[str, np.ndarray]:
    """Return a job's (x, y) fields by name; none if it has no readable ones."""
    try:
        with np.load(folder / FIELDS_FILE) as stored:
            return {name: stored[name] for name in stored if name != "format" and stored["format"] == FIELDS_FORMAT}
    except Exception:  # NumPy raises a different type for each kind of damage
        return {}
