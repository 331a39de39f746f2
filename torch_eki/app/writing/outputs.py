"""The files that hold a job's first repeat."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...inversion.result import Result
from ...storage.files import replacing
from ...surrogates.chaos import PolynomialChaos
from ...tables.writing import write_csv
from ..reading.case import Case
from . import figures
from .board import Board

ERROR_FILE = "error.txt"
FIELDS_FILE = "fields.npz"
FIELDS_FORMAT = 1
_MOST_SAMPLES = 2000


def write_results(folder: Path, case: Case, result: Result) -> None:
    """Write the result, its surrogate, a table of the parameters, and the fields on the grid."""
    result.save(folder / "result.pt")
    if isinstance(result.surrogate, PolynomialChaos):
        result.surrogate.save(folder / "surrogate.pt")
    table = torch.stack([result.estimate, result.std, *result.quantiles()], 1).tolist()
    rows = ([name, *row] for name, row in zip(result.names, table, strict=True))
    write_csv(folder / "parameters.csv", ["parameter", "estimate", "std", "q05", "q50", "q95"], rows)
    if case.field is not None:
        points = {"initial": result.history[0].estimate, "estimate": result.estimate, "truth": case.truth}
        fields = {name: case.fields(point[None])[0] for name, point in points.items() if point is not None}
        std = case.fields(result.ensemble[:: 1 + len(result.ensemble) // _MOST_SAMPLES]).std(0, ddof=1)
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


def write_figures(folder: Path, case: Case, result: Result, is_posterior: bool, board: Board) -> None:
    """Draw the pictures, as files and in TensorBoard."""
    drawn = {"fit": figures.fit_figure(case, result), "posterior": figures.posterior_figure(case, result, is_posterior)}
    if case.field is not None:
        drawn["field"] = figures.field_figure(read_fields(folder), case.relative_error(result.estimate))
    for name, figure in drawn.items():
        board.image(f"result/{name}", figures.save(figure, folder / f"{name}.png"))
