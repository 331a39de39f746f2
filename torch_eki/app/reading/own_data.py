"""Reads one experiment's table: the measured columns, and the inputs that say where or when."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ...tables.columns import Columns, read_columns
from ...tables.messages import Refusal, refusal
from ...tables.times import UNITS, elapsed, to_times
from .settings import check_choice

log = logging.getLogger("torch_eki")

Inputs: TypeAlias = dict[str, np.ndarray]
_HALF_A_DAY = np.timedelta64(12, "h")


@dataclass(frozen=True)
class Data:
    """An experiment's rows.

    Attributes:
        values, inputs: (rows,) columns under the model's names for them, as they were read. A censored reading
            holds its limit. That is NaN for a cell such as ND, until `with_limits` gives it.
        headings: The table's name for each of the `values`.
        time_unit: If given, the model gets dates and clock times as numbers of this unit since their `origins`.
    """

    table: Columns
    values: dict[str, np.ndarray]
    inputs: Inputs
    time_unit: str | None
    origins: dict[str, Any]
    headings: dict[str, str]

    @property
    def below(self) -> dict[str, np.ndarray]:
        """For each measured column, the (rows,) mask of its readings below a limit."""
        return {name: self._sides(name) < 0 for name in self.values}

    @property
    def above(self) -> dict[str, np.ndarray]:
        """For each measured column, the (rows,) mask of its readings above a limit."""
        return {name: self._sides(name) > 0 for name in self.values}

    def _sides(self, name: str) -> np.ndarray:
        return self.table.sides.get(self.headings[name], np.zeros(len(self.table.lines)))

    def with_limits(self, name: str, below: Any = None, above: Any = None) -> "Data":
        """Put limits, each a number or (rows,), in the cells of the measured column `name` that state none, as ND."""
        heading = self.headings[name]
        table = self.table.with_limits(heading, below, above)
        return replace(self, table=table, values=self.values | {name: table.values[heading]})

    def for_model(self, inputs: Inputs) -> Inputs:
        """Return columns like `inputs` as the model gets them."""
        return inputs | {name: elapsed(inputs[name], at, str(self.time_unit)) for name, at in self.origins.items()}

    def require(self, column: str, good: np.ndarray, expected: str, fix: str) -> None:
        """Refuse the first row of the table's `column` that is not (rows,) `good`."""
        if not good.all():
            row = int(good.argmin())
            got = f"{self.table.values[column][row]:g}"
            raise refusal(self.table.place, self.table.lines[row], f"{expected} in {column!r}", got, fix)


def headings(where: str, given: Any) -> dict[str, Any]:
    """Turn a name, a list of names or {name: heading} into the last form."""
    if not isinstance(given, dict):
        listed = [] if given is None else given if isinstance(given, list) else [given]
        if any(isinstance(name, list | dict) for name in listed):
            raise TypeError(f"{where} must be a column, a list of them, or {{name: column}}, got {given!r}.")
        given = {name: name for name in listed}
    return {str(name): list(map(str, head)) if isinstance(head, list) else str(head) for name, head in given.items()}


def measured_columns(data: dict[str, Any]) -> dict[str, str]:
    """Return the heading of each measured column."""
    found = headings("problem.data.value", data["value"])
    if not found or not all(isinstance(head, str) for head in found.values()) or len(set(found.values())) < len(found):
        raise ValueError(f"problem.data.value must name each measured column once, got {data['value']!r}.")
    return found


def read_data(
    data: dict[str, Any],
    base: Path,
    inputs: dict[str, Any],
    noise: Sequence[str],
    may_be_absent: Collection[str],
    numeric: bool,
    censored: bool = False,
) -> Data:
    """Read the table, with the `noise` columns too.

    `numeric` refuses inputs that are no numbers, and `censored` accepts measurements such as <0.05 and ND.
    """
    if data["file"] is None or isinstance(data["file"], list | dict):
        raise ValueError(f"problem.data.file must name the table of measurements, got {data['file'] or 'nothing'}.")
    measured = measured_columns(data)
    split = [] if data["split_by"] is None or str(data["split_by"]) in _flat(inputs) else [str(data["split_by"])]
    numbers = [*measured.values(), *noise]
    limited = list(measured.values()) if censored else []
    table = read_table(data, base, data["file"], inputs, numbers, may_be_absent, split, numeric, limited)
    for heading in measured.values():
        if np.isnan(table.values[heading]).all() and not np.any(table.sides.get(heading, 0)):
            expected = f"a number in the column {heading!r}"
            raise refusal(table.place, None, expected, "only empty cells", "Check problem.data.value")
    found = input_columns(table, inputs)
    values = {name: table.values[heading] for name, heading in measured.items()}
    return Data(table, values, found, data["time_unit"], _origins(data, table, found), measured)


def read_table(
    data: dict[str, Any],
    base: Path,
    file: Any,
    inputs: dict[str, Any],
    numbers: Sequence[str] = (),
    may_be_absent: Collection[str] = (),
    labels: Sequence[str] = (),
    numeric: bool = False,
    censored: Collection[str] = (),
) -> Columns:
    """Read the columns of `inputs`, `numbers` that may be missing, and more `labels`, with the options in `data`."""
    labels = [*labels, *_declared(data, "labels", inputs)]
    table = read_columns(
        base / Path(str(file)).expanduser(),
        list(dict.fromkeys([*_flat(inputs), *labels, *numbers])),
        may_be_empty=numbers,
        may_be_text=() if numeric else [name for name in _flat(inputs) if name not in numbers],
        may_be_absent=may_be_absent,
        may_be_censored=censored,
        labels=labels,
        dates=None if data["dates"] is None else _declared(data, "dates", inputs),
        **{key: data[key] for key in ("header", "decimal", "encoding", "sheet", "date_order")},
    )
    for line in table.account:
        log.info("%s", line)
    for doubt in table.doubts:
        log.warning("Warning: %s", doubt)
    return table


def _declared(data: dict[str, Any], key: str, inputs: dict[str, Any]) -> list[str]:
    """The headings of the inputs that are listed under `key`, by the model's name for them or by the table's."""
    declared = list(headings(f"problem.data.{key}", data[key]))
    if unknown := [name for name in declared if name not in (*inputs, *_flat(inputs), str(data["split_by"]))]:
        raise ValueError(f"problem.data.{key} must list columns of problem.data.inputs, got {', '.join(unknown)}.")
    return [head for name in inputs for head in _flat({name: inputs[name]}) if {name, head} & {*declared}]


def input_columns(table: Columns, inputs: dict[str, Any]) -> Inputs:
    """Return each input's column. One that is given as [date, clock time] is their sum."""
    found = {}
    for name, heading in inputs.items():
        parts = [table.values[part] for part in _flat({name: heading})]
        if len(parts) != 1 and sorted(part.dtype.kind for part in parts) != ["M", "m"]:
            expected = f"a column of dates and one of clock times for the input {name}"
            fix = "Correct problem.data.inputs, or list dates that look like numbers in problem.data.dates"
            raise refusal(table.place, None, expected, ", ".join(heading), fix)
        found[name] = parts[0] if len(parts) == 1 else parts[0] + parts[1]
    return found


def times_like(where: str, given: Sequence[Any], like: np.ndarray, order: str | None) -> np.ndarray:
    """Read dates or clock times from the problem file, which must be of the same kind as the column `like`."""
    example = '"2024-03-01 12:30"' if like.dtype.kind == "M" else '"12:30"'
    try:
        found = to_times(where, where, list(map(str, given)), [0] * len(given), order)
    except Refusal as error:
        if "ambiguous" in error.cause:
            raise ValueError(f"{where}: expected{str(error).partition(': expected')[2]}") from None
        found = np.array([])
    if found.dtype.kind != like.dtype.kind:
        raise ValueError(f"{where} must be written like {example}, with the quotes, got {', '.join(map(str, given))}.")
    return found


def _flat(inputs: dict[str, Any]) -> list[str]:
    return [part for heading in inputs.values() for part in ([heading] if isinstance(heading, str) else heading)]


def _origins(data: dict[str, Any], table: Columns, inputs: Inputs) -> dict[str, Any]:
    """Return the time from which each input of dates or clock times is counted, if they are to become numbers."""
    times = {name: column for name, column in inputs.items() if column.dtype.kind in "mM"}
    unit, given = data["time_unit"], data["time_origin"]
    if unit is None and given is None:
        return {}
    check_choice("problem.data.time_unit", unit, UNITS)
    if not times:
        fix = "Remove it: numbers are never converted. If they stand for dates, list them in problem.data.dates"
        raise refusal(
            table.place, None, "dates or clock times for problem.data.time_unit", "none among the inputs", fix
        )
    origins = {}
    for name, column in times.items():
        if given is None and column.dtype.kind == "M":
            raise ValueError(
                f"problem.data.time_origin must say when {name} is 0, got nothing. "
                f'Give a date such as "{column.min().astype("datetime64[D]")}", or first for that of the first row.'
            )
        if given is None or given == "first":
            origins[name] = column[0] if given else np.timedelta64(0, "us")
        else:
            origins[name] = times_like("problem.data.time_origin", [given], column, data["date_order"])[0]
        if column.dtype.kind == "m" and (early := column < origins[name] - _HALF_A_DAY).any():
            fix = "If midnight has passed, add a column of dates, or go on counting with 24:00 and 25:00"
            raise refusal(
                table.place, table.lines[early.argmax()], "a later clock time", "one long before the origin", fix
            )
        if given == "first" and (row := int(column.argmin())):
            table.doubts.append(
                f"{table.place}: time_origin is the first row's time, but line {table.lines[row]} is earlier, so "
                f"{name} is negative there. Give problem.data.time_origin as a date or time, or sort the rows."
            )
            log.warning("Warning: %s", table.doubts[-1])
    return origins
