"""What a result says about a field: cell by cell, in one line, and in files with the cells' coordinates.

A `field` is one entry of `Prior.fields`. An `ensemble` is (draws, parameters), with all parameters, in physical units.
"""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..storage import files
from ..tables.writing import write_csv

Field: TypeAlias = Mapping[str, Any]

_FORMAT = 1
_CHUNK = 2**22  # numbers that are copied at once


class Cells(NamedTuple):
    """(cells,) statistics on the CPU, of the logarithm if the field is log-normal.

    Attributes:
        narrowing: The share of the prior's SD that the data removed.
    """

    mean: Tensor
    std: Tensor
    narrowing: Tensor


def columns(field: Field) -> slice:
    """Return where a field stands among the parameters."""
    return slice(field["start"], field["start"] + math.prod(field["shape"]))


def other_columns(fields: Mapping[str, Field], count: int) -> list[int]:
    """Return those of `count` columns that belong to no field."""
    outside = np.ones(count, bool)
    for field in fields.values():
        outside[columns(field)] = False
    return np.flatnonzero(outside).tolist()


def cells(field: Field, ensemble: Tensor) -> Cells:
    means, deviations = [], []
    for part in ensemble[:, columns(field)].split(max(1, _CHUNK // len(ensemble)), 1):
        values = part.double().log() if field["log"] else part.double()
        means.append(values.mean(0))
        deviations.append(values.std(0) if len(values) > 1 else values[0] * math.nan)
    std = torch.cat(deviations).cpu()
    return Cells(torch.cat(means).cpu(), std, 1 - std / field["std"].cpu())


def summary(name: str, field: Field, ensemble: Tensor, has_error_bars: bool = True) -> str:
    """Sum a field up in a line."""
    found = cells(field, ensemble)
    size = " x ".join(f"{side:,}" for side in field["shape"]) + (" cells" if field["spacing"] else " points")
    centre = f"geometric mean {_span(found.mean.exp(), 3)}" if field["log"] else f"mean {_span(found.mean, 3)}"
    spread = ("SD" if has_error_bars else "spread") + (" of the log" if field["log"] else "")
    line = f"{name}, a field of {size}: {centre}, {spread} {_span(found.std, 2)}"
    if not has_error_bars:
        return f"{line}."
    return f"{line}, typically {100 * max(0.0, float(found.narrowing.median())):.0f} % narrower than the prior."


def save_draws(path: Path, fields: Mapping[str, Field], ensemble: Tensor) -> None:
    """Write an .npz file with each field's (draws, *shape) "NAME", and its (*shape, dimensions) "NAME/points"."""
    arrays = {"archive/format": np.array(_FORMAT)}
    for name, field in fields.items():
        arrays[name] = ensemble[:, columns(field)].cpu().numpy().reshape(len(ensemble), *field["shape"])
        arrays[f"{name}/points"] = field["points"].cpu().numpy().reshape(*field["shape"], -1)
    # numpy.savez would take a field named "file" for its own argument.
    with files.replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array)


def save_cells(path: Path, field: Field, ensemble: Tensor) -> None:
    """Write a CSV table with a row a cell: its coordinates, and its statistics."""
    found, points = cells(field, ensemble), field["points"].cpu()
    centre = found.mean.exp() if field["log"] else found.mean
    heads = ("geometric_mean", "std_of_log") if field["log"] else ("mean", "std")
    rows = torch.column_stack([points, centre, found.std, found.narrowing]).tolist()
    write_csv(path, [*"xyz"[: points.shape[1]], *heads, "narrowing"], rows)


def _span(values: Tensor, least: int) -> str:
    """Write the range of (cells,) `values` to `least` digits, or to more if its ends differ only in later ones."""
    low, high = float(values.min()), float(values.max())
    hidden = math.log10(max(abs(low), abs(high)) / (high - low)) if 0 < high - low < math.inf else 0
    shown = max(least, min(9, 2 + math.floor(hidden)))
    return " to ".join(dict.fromkeys(f"{float(f'{value:.{shown}g}'):.{max(shown, 6)}g}" for value in (low, high)))
