"""Reads `problem.forecast`: the new inputs at which the fitted model is to be run."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...arguments import check_number
from ...tables.labels import spelt
from ...tables.numbers import parse_number
from ...tables.times import UNITS
from . import own_data
from .own_data import Data, Inputs
from .settings import check_keys

MAX_ROWS = 100_000


def new_inputs(
    forecast: dict[str, Any],
    section: dict[str, Any],
    data: Data,
    heads: dict[str, Any],
    base: Path,
    where: str = "problem.forecast",
) -> Inputs:
    """Return the forecast's rows, for an experiment with this `data`, data `section` and headings of its inputs.

    Lists and the file give rows. Each is repeated along every range, and for each combination in the data of the
    inputs that are left out. `where` is the section's name in messages.
    """
    given = forecast["inputs"] or {}
    if not data.inputs and (given or forecast["file"]):
        raise ValueError(f"{where} needs columns in problem.data.inputs, got none. List them there.")
    check_keys(f"{where}.inputs", given, data.inputs)
    if not (given or forecast["file"] or forecast["constants"]):
        raise ValueError(
            f"{where} must give new inputs, a file of them or constants, got none. "
            "Write, say, inputs: {time: {from: 0, to: 10, step: 0.1}}."
        )
    if not (given or forecast["file"]):
        return data.inputs
    axes, rows = [], {}
    for name, value in given.items():
        key = f"{where}.inputs.{name}"
        if isinstance(value, dict):
            axes.append({name: _range(key, value, data.inputs[name], section)})
        else:
            rows[name] = _cells(key, value if isinstance(value, list) else [value], data.inputs[name], section)
    lengths = {len(column) for column in rows.values()} - {1}
    if len(lengths) > 1 or 0 in lengths:
        got = ", ".join(f"{len(column)} for {name}" for name, column in rows.items())
        raise ValueError(f"{where}.inputs must have lists of one length, one entry a row, got {got}.")
    if rows:
        axes.insert(0, {name: np.resize(column, max(lengths, default=1)) for name, column in rows.items()})
    if left := [name for name in data.inputs if name not in given]:
        if forecast["file"] is None:
            combinations = zip(*(data.inputs[name].tolist() for name in left), strict=True)
            kept = sorted({values: row for row, values in reversed(list(enumerate(combinations)))}.values())
            axes.insert(0, {name: data.inputs[name][kept] for name in left})
        else:
            axes.insert(0, _from_file(forecast["file"], section, {name: heads[name] for name in left}, data, base))
    elif forecast["file"] is not None:
        raise ValueError(f"{where}.file must give an input, got all of them in {where}.inputs.")
    sizes = [len(next(iter(axis.values()))) for axis in axes]
    _check_rows(where, math.prod(sizes))
    places = np.indices(sizes).reshape(len(sizes), -1)
    found = {name: column[index] for axis, index in zip(axes, places, strict=True) for name, column in axis.items()}
    return {name: found[name] for name in data.inputs}


def _from_file(file: Any, section: dict[str, Any], heads: dict[str, Any], data: Data, base: Path) -> Inputs:
    labels = [name for name in heads if data.inputs[name].dtype.kind == "U"]
    dates = [name for name in heads if data.inputs[name].dtype.kind == "M"]
    options = {"header": None, "sheet": None, "labels": labels, "dates": dates}
    table = own_data.read_table(section | options, base, file, heads)
    found = own_data.input_columns(table, heads)
    for name, column in found.items():
        if column.dtype.kind != data.inputs[name].dtype.kind:
            raise ValueError(f"{table.place}: expected {name} to be like {data.inputs[name][0]}, got {column[0]}.")
    return found


def _cells(where: str, given: list[Any], like: np.ndarray, section: dict[str, Any]) -> np.ndarray:
    if any(isinstance(cell, bool | list | dict | None) for cell in given):
        raise TypeError(f"{where} must hold values like the data's, such as {like[0]}, got {given!r}. Quote any text.")
    if like.dtype.kind == "U":
        return np.array([spelt(str(cell)) for cell in given], dtype=str)
    if like.dtype.kind in "mM" and given:
        return own_data.times_like(where, given, like, section["date_order"])
    given = list(map(_number, given))
    for cell in given:
        check_number(where, cell, -math.inf)
    return np.array(given, dtype=np.float64)


def _range(where: str, given: dict[str, Any], like: np.ndarray, section: dict[str, Any]) -> np.ndarray:
    check_keys(where, given, ["from", "to", "step"])
    if len(given) < 3 or like.dtype.kind == "U":
        raise ValueError(f"{where} must be a list or, for numbers and times, give from, to and step, got {given}.")
    start, stop = _cells(where, [given["from"], given["to"]], like, section)
    step = given["step"]
    if like.dtype.kind in "mM":
        step = _duration(f"{where}.step", step, section["time_unit"])
    else:
        check_number(f"{where}.step", step := _number(step))
    if stop < start:
        raise ValueError(f"{where} must have from before to, got {given}.")
    _check_rows(where, count := np.floor((stop - start) / step + 1e-9) + 1)
    points = start + step * np.arange(int(count))
    return points if like.dtype.kind in "mM" else np.array([float(f"{point:.14g}") for point in points])


def _number(given: Any) -> Any:
    """Inputs come as they were typed, since 010 or 1.10 may be a label. Here they are known to be numbers."""
    number = parse_number(given.replace("_", "")) if isinstance(given, str) and "," not in given else None
    return given if number is None else number


def _duration(where: str, given: Any, unit: str | None) -> np.timedelta64:
    """Read "6 hours", or a number of `unit`s."""
    count, _, named = str(given).strip().partition(" ")
    number, unit = parse_number(count), named.strip().removesuffix("s") + "s" if named else unit
    if number is None or unit not in UNITS or not 1e-6 <= number * UNITS[unit] < 1e12:
        raise ValueError(f"{where} must be a length such as 6 hours, in {', '.join(UNITS)}, got {given!r}.")
    return np.timedelta64(round(1e6 * number * UNITS[unit]), "us")


def _check_rows(where: str, count: float) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"{where} must have at most {MAX_ROWS:,} rows, got {count:,.0f}. Take longer steps.")
