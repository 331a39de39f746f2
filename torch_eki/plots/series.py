"""Chooses what to plot the rows of a table against, and splits them into curves."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

_MOST_CURVES = 10


@dataclass(frozen=True)
class Series:
    """Rows laid out along an axis.

    Attributes:
        x: (rows,) numbers or dates.
        curves: The rows of each curve in the order of `x`, by label. A lone curve has an empty label.
        names: (rows,) text for the ticks, if `x` only counts rows that have labels.
    """

    name: str
    x: np.ndarray
    curves: dict[str, np.ndarray]
    names: np.ndarray | None = None


def as_inputs(name: str, given: Any, shape: tuple[int, ...], rows: int) -> dict[str, np.ndarray]:
    """Return (rows,) columns from one array, or from a mapping or data frame of them.

    Args:
        shape: That of the values to plot. If there are more `rows` than its first size, it has been flattened.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        given = {getattr(given, "name", None) or "input": given}
    found = {}
    for key in given:
        value = given[key]
        column = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        if column.shape == shape[:1] and len(shape) > 1:
            column = column.repeat(rows // shape[0])
        if column.size != rows or column.shape not in ((rows,), (rows, 1), shape):
            raise ValueError(f"{name} must have one value a row, so {rows}, got shape {column.shape} for {key!r}.")
        found[str(key)] = _typed(column.reshape(rows))
    return found


def _typed(column: np.ndarray) -> np.ndarray:
    """Return a (rows,) column as numbers, dates, durations or text."""
    if column.dtype.kind == "O" and all(hasattr(value, "isoformat") and hasattr(value, "year") for value in column):
        naive = [value.replace(tzinfo=None) if hasattr(value, "tzinfo") else value for value in column]
        return np.array(naive, "datetime64[us]")
    if column.dtype.kind == "O" and all(value is None or isinstance(value, numbers.Number) for value in column):
        return np.array([np.nan if value is None else value for value in column], float)
    if column.dtype.kind == "O":
        return np.array([str(value) for value in column])
    return column if column.dtype.kind in "mM" else column.astype(float if column.dtype.kind in "iuf" else str)


def split(inputs: Mapping[str, np.ndarray], tables: np.ndarray) -> Series:
    """Plot against the input with most values, and make a curve of each value of the others if that gives few.

    Args:
        inputs: (rows,) columns.
        tables: (rows,) which table each row is from, such as the data or a forecast. Their inputs may overlap.
    """
    codes = {name: np.unique(column, return_inverse=True)[1].reshape(-1) for name, column in inputs.items()}
    counts = {name: int(code.max()) + 1 for name, code in codes.items()}
    rows = np.arange(len(tables))
    texts = [name for name in inputs if inputs[name].dtype.kind == "U"]
    if axes := [name for name in inputs if name not in texts and counts[name] > 1]:
        best = max(axes, key=counts.__getitem__)
        others = [name for name in inputs if name != best and counts[name] > 1]
        for keys in (others, [name for name in others if name in texts], []):
            group = _groups([codes[key] for key in keys], len(rows))
            few = group.max() < min(_MOST_CURVES, max(1, len(rows) // 2))
            single_valued = _groups([group, codes[best], tables], len(rows)).max() + 1 == len(rows)
            if few and (keys == others or single_valued) and not _missing(inputs[best]).any():
                return Series(*_axis(best, inputs[best]), _curves(inputs, keys, group, codes[best]))
    if texts and 1 < counts[key := max(texts, key=counts.__getitem__)] <= min(_MOST_CURVES, len(rows) // 2):
        return Series("row", rows, _curves(inputs, [key], codes[key], rows))
    return Series(key if texts else "observation", rows, {"": rows}, inputs[key] if texts else None)


def _missing(column: np.ndarray) -> np.ndarray:
    return np.isnat(column) if column.dtype.kind in "mM" else ~np.isfinite(column)


def _groups(codes: list[np.ndarray], rows: int) -> np.ndarray:
    """Number the distinct combinations of (rows,) `codes`."""
    group = np.zeros(rows, int)
    for code in codes:
        group = np.unique(group * (code.max() + 1) + code, return_inverse=True)[1]
    return group


def _axis(name: str, column: np.ndarray) -> tuple[str, np.ndarray]:
    if column.dtype.kind != "m":
        return name, column
    seconds = column / np.timedelta64(1, "s")
    size, unit = (3600, "hours") if seconds.max() > 7200 else (60, "minutes") if seconds.max() > 120 else (1, "seconds")
    return f"{name} ({unit})", seconds / size


def _curves(
    inputs: Mapping[str, np.ndarray], keys: list[str], group: np.ndarray, order: np.ndarray
) -> dict[str, np.ndarray]:
    curves = {}
    for number in range(group.max() + 1):
        rows = np.flatnonzero(group == number)
        values = [(key, inputs[key][rows[0]]) for key in keys]
        parts = [
            f"{key} = {value:.12g}" if isinstance(value, float) else f"{key} = {value}"
            for key, value in values
            if str(value) not in ("", "nan", "NaT")
        ]
        label = ", ".join(parts)
        curves[f"{label} ({number + 1})" if label in curves else label] = rows[np.argsort(order[rows], kind="stable")]
    return curves
