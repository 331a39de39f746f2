"""Chooses what to plot the rows of a table against, and splits them into panels and curves."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

MOST_CURVES = 10  # that have a colour of their own
_MOST_PANELS = 12
_GROUP_COLUMNS = ("group", "kind", "type", "quantity", "variable", "unit", "units")  # say what a row measures
_APART = 5  # a sensor whose values are this many times smaller than another's would lie flat on a shared axis


@dataclass(frozen=True)
class Series:
    """Rows laid out along an axis.

    Attributes:
        x: (rows,) numbers or dates.
        curves: The rows of each curve in the order of `x`, by label. A lone curve has an empty label.
        names: Text for the ticks, one a row that is laid out, if `x` only counts rows that have labels.
    """

    name: str
    x: np.ndarray
    curves: dict[str, np.ndarray]
    names: np.ndarray | None = None


@dataclass(frozen=True)
class Panel:
    """The `rows` of one measured `column` that share axes. Its `series` counts all rows, and lays out these alone."""

    title: str
    column: int
    rows: np.ndarray
    series: Series


def into_panels(
    inputs: Mapping[str, np.ndarray],
    tables: np.ndarray,
    values: np.ndarray,
    names: Sequence[str],
    groups: np.ndarray | None = None,
) -> list[Panel]:
    """Give each measured column a panel, or one for each group of its rows.

    Args:
        inputs, tables: As for `split`.
        values: (rows, columns) what is drawn, and `names` the columns'.
        groups: (rows,) labels, for use unless an input says what each row measures.
    """
    texts = {name: column for name, column in inputs.items() if column.dtype.kind == "U"}
    given = [*(column for name, column in texts.items() if name.casefold() in _GROUP_COLUMNS), groups]
    counted = ((one, len(np.unique(one))) for one in given if one is not None)
    labels = next((one for one, count in counted if 1 < count <= _MOST_PANELS // len(names)), None)
    sensors = _groups([np.unique(column, return_inverse=True)[1] for column in texts.values()], len(tables))
    if labels is not None:
        parts = [(str(label), np.flatnonzero(labels == label)) for label in dict.fromkeys(labels.tolist())]
    elif texts and len(names) == 1:
        richest = max(texts.values(), key=lambda column: len(np.unique(column)))
        parts = _by_size(sensors, values[:, 0], richest)
    else:
        parts = [("", np.arange(len(tables)))]
    laid_out = [
        (
            label,
            rows,
            _among_all(split({key: one[rows] for key, one in inputs.items()}, tables[rows]), rows, len(tables)),
        )
        for label, whole in parts
        for rows in _records_apart(whole, sensors)
    ]
    return [
        Panel(label if label and names == ["value"] else ": ".join(filter(None, (name, label))), column, rows, series)
        for column, name in enumerate(names)
        for label, rows, series in laid_out
        if len(laid_out) == 1 or np.isfinite(values[rows, column]).any()
    ]


def _by_size(sensors: np.ndarray, values: np.ndarray, names: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Part the rows where the (rows,) `sensors` differ so much in their `values` that they may be in other units."""
    sizes = np.zeros(sensors.max() + 1)
    np.maximum.at(sizes, sensors, np.abs(np.nan_to_num(values, nan=0, posinf=0, neginf=0)))
    ordered = np.unique(sizes[sizes > 0])
    gaps = np.diff(np.log(ordered))
    widest = np.argsort(-gaps)[:2]  # three panels are enough for a guess
    part = np.searchsorted(np.sort(ordered[1:][widest[gaps[widest] > np.log(_APART)]]), sizes, "right")[sensors]
    parts = [np.flatnonzero(part == number) for number in dict.fromkeys(part.tolist())]
    listed = [list(dict.fromkeys(names[rows].tolist())) if len(parts) > 1 else [] for rows in parts]
    return [(", ".join(own[:3]) + ", ..." * (len(own) > 3), rows) for own, rows in zip(listed, parts, strict=True)]


def _records_apart(rows: np.ndarray, sensors: np.ndarray) -> list[np.ndarray]:
    """Part the `rows` of sensors that were read once, which need an axis of names, from those with a record."""
    once = np.bincount(sensors[rows])[sensors[rows]] == 1
    return [part for part in (rows[once], rows[~once]) if len(part)]


def _among_all(series: Series, rows: np.ndarray, count: int) -> Series:
    """Turn the series of some `rows` into one that is indexed by all `count` of them."""
    x = np.zeros(count, series.x.dtype)
    x[rows] = series.x
    return replace(series, x=x, curves={label: rows[own] for label, own in series.curves.items()})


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

    A line never joins rows with different text, such as two sensors' names.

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
        for keys in (others, [name for name in others if name in texts]):
            group = _groups([codes[key] for key in keys], len(rows))
            named = set(keys) <= set(texts)
            few = group.max() < min(len(rows) if named else MOST_CURVES, max(1, len(rows) // 2))
            single_valued = _groups([group, codes[best], tables], len(rows)).max() + 1 == len(rows)
            if few and (keys == others or single_valued) and not _missing(inputs[best]).any():
                return Series(*_axis(best, inputs[best]), _curves(inputs, keys, group, codes[best]))
    if texts and 1 < counts[key := max(texts, key=counts.__getitem__)] <= len(rows) // 2:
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
