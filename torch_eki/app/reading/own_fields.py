"""Reads `distribution: field`, and the files of numbers that a prior can name."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...arguments import as_float64
from ...problem.priors.gaussian_field import GaussianField
from ...tables.columns import read_columns
from ...tables.program import listed_numbers, read_output
from .settings import check_keys

log = logging.getLogger("torch_eki")

_OF_A_GRID, _OF_POINTS = ("grid", "spacing", "origin", "raster"), ("points", "columns")
_AXES = ("x", "y", "z")


def read_field(where: str, given: dict[str, Any], base: Path) -> GaussianField:
    """Build the field from its keys other than `distribution`. Files are found from `base`."""
    check_keys(where, given, [*_OF_A_GRID, *_OF_POINTS, "length", "median", "loc", "scale", "smoothness"])
    for first, second, advice in (
        ("grid", "points", "Write grid: [24, 24] with its spacing, or points: a file with the columns x and y"),
        ("median", "loc", "median makes a positive, log-normal field, and loc a normal one"),
    ):
        if (first in given) == (second in given):
            got = "both" if first in given else "neither"
            raise ValueError(f"{where} must give one of {first} and {second}, got {got}. {advice}.")
    on_grid = "grid" in given
    if stray := [key for key in (_OF_POINTS if on_grid else _OF_A_GRID) if key in given]:
        raise ValueError(f"{where}.{stray[0]} goes with {'points' if on_grid else 'grid'}, got none. Remove it.")
    for key, meaning in (
        ("spacing" if on_grid else "points", "the size of a cell"),
        ("length", "the distance over which values stay alike"),
        ("scale", "the standard deviation, of the natural logarithm if there is a median"),
    ):
        if given.get(key) is None:
            raise ValueError(f"{where} must give {key}, {meaning}, got none.")

    key = "median" if "median" in given else "loc"
    centre, scale = (_by_cell(f"{where}.{name}", given[name], base, given.get("grid")) for name in (key, "scale"))
    for name, values in ((key, centre), ("scale", scale)):
        if name != "loc" and not (values > 0).all():
            raise ValueError(f"{where}.{name} must be above 0, got {float(values.min()):g}.")
    smoothness = given.get("smoothness", 1.5)
    settings: dict[str, Any] = {
        "length": given["length"],
        "mean": centre.log() if key == "median" else centre,
        "std": scale,
        "smoothness": math.inf if smoothness == "inf" else smoothness,
        "log": key == "median",
    }
    points = None if on_grid else _points(where, given, base)
    try:
        if on_grid:
            placement = {key: given[key] for key in ("origin", "raster") if key in given}
            return GaussianField.on_grid(given["grid"], given["spacing"], **placement, **settings)
        return GaussianField(points, **settings)
    except (TypeError, ValueError) as error:
        text = str(error)
        for ours, theirs in (("mean", key), ("std", "scale"), ("shape", "grid")):
            text = text.replace(f"{ours} must", f"{theirs} must")
        raise ValueError(f"{where}: {text}") from None


def numbers(where: str, given: Any, base: Path) -> Tensor:
    """Return a number or nested lists as they are, or else the matrix in the .npy or text file that is named."""
    if not isinstance(given, str):
        return as_float64(where, given)
    if not (path := base / given).is_file():
        raise ValueError(f"{where} must be numbers, or the name of a file of them, got {given!r}. {path} is no file.")
    try:
        if path.suffix == ".npy":
            return as_float64("It", np.load(path))
        rows = [row for row in listed_numbers(read_output(path)) if row]
    except (TypeError, ValueError, EOFError) as error:
        raise ValueError(f"{where}: expected only numbers in {path}, with no headings. {error}") from None
    if len({len(row) for row in rows}) == 1 and len(rows) > 1 and len(rows[0]) > 1:
        return as_float64(where, np.array(rows))
    return as_float64(where, np.array([number for row in rows for number in row]))


def _by_cell(where: str, given: Any, base: Path, grid: Any) -> Tensor:
    """A text file has no third axis, so the layers of a grid stand one below the other in it."""
    values = numbers(where, given, base)
    stacked = isinstance(grid, list) and len(grid) == 3 and values.ndim == 2 and values.shape[1] == grid[2]
    return values.flatten() if stacked else values


def _points(where: str, given: dict[str, Any], base: Path) -> Any:
    if not isinstance(given["points"], str):
        return given["points"]
    heads = given.get("columns", list(_AXES))
    heads = [heads] if isinstance(heads, str) else heads
    if not isinstance(heads, list) or not 1 <= len(heads) <= len(_AXES):
        raise ValueError(f"{where}.columns must name 1 to 3 columns, as in [east, north], got {heads!r}.")
    heads = list(map(str, heads))
    try:
        table = read_columns(base / given["points"], heads, may_be_absent=() if "columns" in given else _AXES[1:])
    except ValueError as error:
        raise ValueError(f"{where}.points: {error} {where}.columns names the coordinates' columns.") from None
    for doubt in table.doubts:
        log.warning("Note: %s", doubt)
    return np.stack([table.values[head] for head in heads if head in table.values], 1)
