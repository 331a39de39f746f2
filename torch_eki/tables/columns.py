"""Read the columns of a table as people save them."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .censored import censored
from .decoding import is_code_page, read_bytes, to_lines
from .header import NoHeader, Search
from .layout import SPACES, Layout, Name, Table, name_key
from .messages import LEAVE_OUT, refusal, shown
from .numbers import decimal_mark, is_missing, is_number, starts_as_number, to_numbers
from .rows import Rows
from .times import ORDERS, is_time, numbers_as_dates, to_times
from .workbook import is_workbook, read_sheets

_SAMPLE_LINES = 200
_DATE_HEADING = re.compile(r"\b(date|datum|datetime|timestamp)\b")
_USUAL_DATES = np.array(["1950", "2100"], "datetime64[us]")


@dataclass(frozen=True)
class Columns:
    """(rows,) columns under the names as requested, and the line of each row from 1.

    Attributes:
        place: What messages call the table.
        doubts: What may have been misread, as sentences for the user.
        sides: For the columns that may be censored, (rows,) -1 where a reading is below its limit, 1 where it is
            above, and 0 elsewhere. The value there is the limit, or NaN if the cell states none.
    """

    values: dict[str, np.ndarray]
    lines: list[int]
    place: Path | str
    doubts: list[str]
    sides: dict[str, np.ndarray] = field(default_factory=dict)

    def with_limits(self, name: str, below: ArrayLike | None, above: ArrayLike | None) -> "Columns":
        """Put limits, each a number or (rows,), in the censored cells of a column that state none, such as ND."""
        values = self.values[name]
        for side, word, limit in ((-1, "below", below), (1, "above", above)):
            unstated = (self.sides.get(name, 0) == side) & np.isnan(values)
            values = np.where(unstated, np.nan if limit is None else limit, values)
            if (unstated := unstated & np.isnan(values)).any():
                expected, got = f"a limit for the reading in column {name!r}", f"only that it is {word} one"
                fix = f"Write it in the cell, as in {'<' if side < 0 else '>'}0.5, or set problem.noise.censored.{word}"
                raise refusal(self.place, self.lines[unstated.argmax()], expected, got, fix)
        return replace(self, values=self.values | {name: values})


def read_columns(
    path: Path,
    names: Sequence[str],
    *,
    may_be_empty: Collection[str] = (),
    may_be_text: Collection[str] = (),
    may_be_absent: Collection[str] = (),
    may_be_censored: Collection[str] = (),
    labels: Collection[str] = (),
    dates: Collection[str] | None = None,
    header: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
) -> Columns:
    """Read the columns `names` of a text table or a workbook. They hold float64 numbers, but for these:

    Args:
        may_be_empty: Missing values are NaN in them, and an error elsewhere.
        may_be_text: They may instead hold labels (str), dates (datetime64) or clock times (timedelta64).
        may_be_absent: They are left out if the table has no such heading.
        may_be_censored: They may hold readings such as <0.05 and ND.
        labels: They hold labels, whatever those look like.
        dates: Those of `may_be_text` in which numbers stand for dates. If None, columns that seem to raise a doubt.

    `header` names the columns of a file without a header row. The other options replace detection.

    Raises:
        ValueError: for any bad or ambiguous input, with the line, the cause and the remedy.
    """
    for key, value, choices in (("decimal", decimal, (".", ",")), ("date_order", date_order, ORDERS)):
        if value is not None and value not in choices:
            raise refusal(path, None, " or ".join(map(repr, choices)), repr(value), f"Correct problem.data.{key}")
    data, text = read_bytes(path), {*may_be_text, *labels}
    if is_workbook(data):
        tables = read_sheets(path, data, sheet, decimal)
    elif sheet is None:
        tables = [Table(path, to_lines(path, data, encoding))]
    else:
        raise refusal(path, None, "a workbook with sheets", "a text file", "Remove problem.data.sheet")
    required = [name for name in names if name not in may_be_absent]
    fewest = max(1, len(set(required) - set(may_be_empty)))
    table, layout = _locate(path, [replace(one, fewest_numbers=fewest) for one in tables], required, text, header)
    place = table.place
    where = {name: position(table, layout, name) for name in names if name in required or layout.find(name)}

    kinds = _kinds(table, layout, where, text) | dict.fromkeys(labels, "label")
    numeric = [name for name in where if name not in kinds]
    table = replace(table, fewest_numbers=max(1, len(set(numeric) - set(may_be_empty))))
    last = layout.width - 1
    layout = replace(layout, ends_in_text=layout.delimiter != SPACES and last in _of_kind(where, kinds, "label"))
    only_labels = all(kinds.get(name) == "label" or name in may_be_empty for name in where)
    rows = Rows(
        table, layout, list(where.values()), _of_kind(where, kinds), _of_kind(where, kinds, "label"), only_labels
    )
    found, lines = rows.read()
    cells = dict(zip(where, found, strict=True))

    sides = {}
    for name in (name for name in numeric if name in may_be_empty):
        read = [None if cell[:1].isdigit() else censored(cell) for cell in cells[name]]
        if name in may_be_censored:
            sides[name] = np.array([one.side if one else 0 for one in read], np.int8)
            cells[name] = [one.limit if one else cell for one, cell in zip(read, cells[name], strict=True)]
        elif any(read):
            row = next(row for row, one in enumerate(read) if one)
            fix = "Set problem.noise.censored to fit it as that, or empty the cell if nothing was measured"
            got = f"{shown(cells[name][row])}, a reading beyond a limit"
            raise refusal(place, lines[row], f"a number in column {name!r}", got, fix)
    if decimal is None:
        mark, reason = decimal_mark(place, [cells[name] for name in numeric], lines, layout.delimiter)
    else:
        mark, reason = decimal, "from problem.data.decimal"
    values, doubts = {}, []
    for name, column in cells.items():
        if name in numeric:
            values[name] = to_numbers(place, name, column, lines, mark, reason, name in may_be_empty, name in text)
            if dates is None and name in text:
                doubts += _unread_dates(place, name, values[name], column[0])
            elif name in (dates or ()):
                values[name] = _to_dates(place, name, values[name], column, lines)
        elif kinds[name] == "time":
            values[name] = to_times(place, name, column, lines, date_order)
        else:
            values[name] = _to_labels(place, name, column, lines, name in labels)
            doubts += [] if name in labels else _respelt_labels(place, name, values[name])
            if encoding is None and not table.grid and not "".join(column).isascii() and is_code_page(data):
                example = shown(next(cell for cell in column if not cell.isascii()))
                message = f"{place} is not UTF-8, so its labels are read as cp1252, such as {example}."
                doubts.append(f"{message} Set problem.data.encoding to confirm or change that.")
    return Columns(values, lines, place, doubts, sides)


def position(table: Table, layout: Layout, name: Name) -> int:
    """The position of the one column that `name` means."""
    found = layout.find(name)
    if not found:
        raise refusal(table.place, None, f"a column {name!r}", f"only {layout.width} columns", "Count them from 1")
    if len(found) > 1:
        got = f"duplicates (columns {' and '.join(str(i + 1) for i in found)}) in "
        raise table.error(layout.header_lines.start, f"one column named {name!r}", "Rename or remove all but one", got)
    return found[0]


def _locate(
    path: Path, tables: list[Table], names: Sequence[str], text: Collection[str], header: Sequence[str] | None
) -> tuple[Table, Layout]:
    """The one table that has the columns, and its layout."""
    found, errors = [], []
    for table in tables:
        search = Search(table, names, text)
        try:
            found.append((table, search.layout() if header is None else search.given_layout(header)))
        except NoHeader as error:
            errors.append(str(error))
    if len(found) > 1:
        got = " and ".join(str(table.place).removeprefix(f"{path}, ") for table, _ in found)
        raise refusal(path, None, f"one sheet with the columns {', '.join(names)}", got, "Set problem.data.sheet")
    if not found:
        raise ValueError("\n".join(errors[:5]))
    return found[0]


def _kinds(table: Table, layout: Layout, where: dict[str, int], text: Collection[str]) -> dict[str, str]:
    """Say "time" or "label" for each of the `text` columns in which most of the first rows hold no number.

    A column such as "5 min", "10 min" is neither: it is refused later, as numbers with units.
    """
    wanted, loose = list(where.values()), [where[name] for name in text]
    lines = [table.lines[i] for i in table.uncommented(layout.header_lines.stop, _SAMPLE_LINES if text else 0)]
    lines = [line for line in lines if layout.fits(line, wanted, loose)] or lines
    rows = [cells for cells in map(layout.cells, lines) if layout.has_shape(cells, wanted)]
    kinds = {}
    for name in text:
        cells = [row[where[name]] for row in rows if not is_missing(row[where[name]])]
        if 2 * sum(map(is_time, cells)) > len(cells):
            kinds[name] = "time"
        elif 2 * sum(map(is_number, cells)) < len(cells) and not all(map(starts_as_number, cells)):
            kinds[name] = "label"
    return kinds


def _of_kind(where: dict[str, int], kinds: dict[str, str], kind: str | None = None) -> list[int]:
    return [where[name] for name, found in kinds.items() if kind in (None, found)]


def _to_labels(place: Path | str, name: str, cells: list[str], lines: list[int], declared: bool) -> np.ndarray:
    labels = {}
    for cell, line in zip(cells, lines, strict=True):
        if cell not in labels:
            label = " ".join(unicodedata.normalize("NFC", cell).split())
            labels[cell] = label[1:-1].strip() if len(label) > 1 and label[0] == label[-1] in "\"'" else label
            if not labels[cell]:
                raise refusal(place, line, f"a label in column {name!r}", "an empty cell", f"Fill it, or {LEAVE_OUT}")
            if not declared and is_number(cell):
                fix = f"If the numbers are labels too, list {name!r} in problem.data.labels"
                raise refusal(place, line, f"text like the rest of column {name!r}", f"the number {shown(cell)}", fix)
    return np.array([labels[cell] for cell in cells], dtype=str)


def _respelt_labels(place: Path | str, name: str, labels: np.ndarray) -> list[str]:
    """Doubt two labels such as "control" and "Control.". Short ones, such as Aa and AA, differ on purpose."""
    seen: dict[str, str] = {}
    for label in dict.fromkeys(labels.tolist()):
        key = re.sub(r"[\s_]", "", name_key(label)).rstrip(".")
        if len(key) > 3 and seen.setdefault(key, label) != label:
            return [
                f"{place}: {shown(seen[key])} and {shown(label)} in column {name!r} are read as two labels. "
                f"Spell them alike, or list {name!r} in problem.data.labels if they do differ."
            ]
    return []


def _to_dates(place: Path | str, name: str, numbers: np.ndarray, cells: list[str], lines: list[int]) -> np.ndarray:
    dates = numbers_as_dates(numbers)
    if (bad := np.isnat(dates)).any():
        expected = f"a date such as 20240301, or a spreadsheet's count of days, in column {name!r}"
        fix = "Correct the cell, or take the column out of problem.data.dates"
        raise refusal(place, lines[bad.argmax()], expected, shown(cells[bad.argmax()]), fix)
    return dates


def _unread_dates(place: Path | str, name: str, numbers: np.ndarray, first: str) -> list[str]:
    """Doubt a column that is named like dates, and whose numbers could all be dates."""
    if not _DATE_HEADING.search(name_key(name).replace("_", " ")):
        return []
    dates = numbers_as_dates(numbers)
    if not ((dates >= _USUAL_DATES[0]) & (dates < _USUAL_DATES[1])).all():
        return []
    return [
        f"{place}: column {name!r} is read as plain numbers, though {shown(first)} may stand for "
        f"{dates[0].astype('datetime64[D]')}. List it in problem.data.dates if so, or set that to [] if not."
    ]
