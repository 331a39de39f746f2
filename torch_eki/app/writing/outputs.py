"""The files that hold a job's first repeat."""

from pathlib import Path
from typing import Any

import numpy as np

from ...results.result import Result
from ...storage.files import replacing
from ...surrogates.chaos import PolynomialChaos
from ..reading.case import Case
from . import spreadsheets

CHECK_FILE = "check.png"
ERROR_FILE = "error.txt"
FIELDS_FILE = "fields.npz"
FIELDS_FORMAT = 1
_MOST_SAMPLES = 2000
# Only some runs write these, so an earlier run into the same folder may have left them.
_OCCASIONAL = ("draws.csv", "corner.png", "forecast.csv", "forecast.png")


def write_results(folder: Path, case: Case, result: Result) -> None:
    """Write the result, its surrogate, its tables, and the fields on the grid."""
    result.save(folder / "result.pt")
    for name in _OCCASIONAL:
        (folder / name).unlink(missing_ok=True)
    if isinstance(result.surrogate, PolynomialChaos):
        result.surrogate.save(folder / "surrogate.pt")
    spreadsheets.write_parameters(folder / "parameters.csv", result)
    spreadsheets.write_draws(folder / "draws.csv", result)
    spreadsheets.write_fit(folder / "fit.csv", case, result)
    if case.field is not None:
        points = {"initial": result.history[0].estimate, "estimate": result.estimate, "truth": case.truth}
        fields = {name: case.fields(point[None])[0] for name, point in points.items() if point is not None}
        samples = result.ensemble if result.modes is None else result.ensemble[result.modes == 0]
        std = case.fields(samples[:: 1 + len(samples) // _MOST_SAMPLES]).std(0, ddof=1)
        stored: dict[str, Any] = {"format": FIELDS_FORMAT, "std": std, **fields}
        with replacing(folder / FIELDS_FILE) as file:
            np.savez(file, **stored)


def read_fields(folder: Path) -> dict[str, np.ndarray]:
    """Return a job's (x, y) fields by name; none if it has no readable ones."""
    try:
        with np.load(folder / FIELDS_FILE) as stored:
            return {name: stored[name] for name in stored if name != "format" and stored["format"] == FIELDS_FORMAT}
    except Exception:  # NumPy raises a different type for each kind of damage
        return {}
