"""Read the columns of a table as people save them."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .account import Account, ranges
from .blocks import rows_by_block
from .censored import censored
from .decoding import is_code_page, read_bytes, to_lines
from .header import NoHeader, Search
from .labels import respelt_labels, to_labels
from .layout import SPACES, UNCOMPUTED, Layout, Name, Table, name_key
from .lines import Lines, Wanted
from .messages import refusal, shown
from .midnight import past_midnight
from .numbers import decimal_mark, is_missing, is_number, starts_as_number, to_numbers
from .summaries import named_statistic, without_summaries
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
        account: The rows that were taken and the lines that were left out, as lines for a log.
    """

    values: dict[str, np.ndarray]
    lines: list[int]
    place: Path | str
    doubts: list[str]
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    account: list[str] = field(default_factory=list)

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
    where = {name: position(table, layout, name) for name in names if name in required or layout.find(name)}

    kinds = _kinds(table, layout, where, text) | dict.fromkeys(labels, "label")
    numeric = [name for name in where if name not in kinds]
    table = replace(table, fewest_numbers=max(1, len(set(numeric) - set(may_be_empty))))
    measured = [where[name] for name in numeric if name in may_be_empty]
    wanted = Wanted(list(where.values()), measured, _of_kind(where, kinds, "label"), _of_kind(where, kinds, "time"))
    layout = replace(layout, ends_in_text=layout.delimiter != SPACES and layout.width - 1 in wanted.labels)
    account, found = Account(table), Lines(table, layout, wanted)
    rows = without_summaries(found, rows_by_block(found, account), account)
    cells = dict(zip(where, found.columns(rows), strict=True))
    place, lines, doubts = table.place, [row + 1 for row in rows], account.doubts
    _check_sheet(table, cells, lines, doubts)

    sides: dict[str, np.ndarray] = {}
    for name in (name for name in numeric if name in may_be_empty):
        cells[name], side = _limits(place, name, cells[name], lines, name in may_be_censored)
        sides |= {name: side} if name in may_be_censored else {}
    if decimal is None:
        mark, reason = decimal_mark(place, [cells[name] for name in numeric], lines, layout.delimiter)
    else:
        mark, reason = decimal, "from problem.data.decimal"
    values = {}
    for name, column in cells.items():
        if name in numeric:
            values[name] = to_numbers(place, name, column, lines, mark, reason, name in may_be_empty, name in text)
            if dates is None and name in text:
                doubts += _unread_dates(table, name, values[name], column[0])
            elif name in (dates or ()):
                values[name] = _to_dates(table, name, values[name], column, lines)
        elif kinds[name] == "time":
            values[name] = to_times(place, name, column, lines, date_order, layout.headings[where[name]])
        else:
            values[name] = to_labels(place, name, column, lines, name in labels)
            doubts += [] if name in labels else respelt_labels(place, name, values[name])
            if encoding is None and not table.grid and not "".join(column).isascii() and is_code_page(data):
                example = shown(next(cell for cell in column if not cell.isascii()))
                message = f"{place} is not UTF-8, so its labels are read as cp1252, such as {example}."
                doubts.append(f"{message} Set problem.data.encoding to confirm or change that.")
    values |= _running_clocks(values, rows, account)
    return Columns(values, lines, place, doubts, sides, account.sentences(lines))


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
    below = list(table.uncommented(layout.header_lines.stop, _SAMPLE_LINES if text else 0))
    below = [i for i in below if layout.fits(table.lines[i], wanted, loose)] or below
    # What follows a blank line may be notes or another table.
    ends = (n for n in range(2, len(below)) if any(map(table.is_blank, range(below[n - 1], below[n]))))
    rows = [layout.cells(table.lines[i]) for i in below[: next(ends, None)]]
    rows = [cells for cells in rows if layout.has_shape(cells, wanted)]
    kinds = {}
    for name in text:
        cells = [row[where[name]] for row in rows if not is_missing(row[where[name]])]
        if any(is_number(cell) or is_time(cell) for cell in cells[:1]):
            cells = [cell for cell in cells if not named_statistic(cell)]
        if 2 * sum(map(is_time, cells)) > len(cells):
            kinds[name] = "time"
        elif 2 * sum(map(is_number, cells)) < len(cells) and not all(map(starts_as_number, cells)):
            kinds[name] = "label"
    return kinds


def _of_kind(where: dict[str, int], kinds: dict[str, str], kind: str) -> list[int]:
    return [where[name] for name, found in kinds.items() if found == kind]


def _check_sheet(table: Table, cells: dict[str, list[str]], lines: list[int], doubts: list[str]) -> None:
    """Refuse formulas without a value, and doubt rows that the sheet does not show."""
    for name, column in cells.items() if table.grid else ():
        if (row := next((row for row, cell in enumerate(column) if cell.endswith(UNCOMPUTED)), None)) is not None:
            got = f"the formula {shown(column[row].removesuffix(UNCOMPUTED))}, which was never computed"
            fix = "Recalculate the workbook in a spreadsheet program and save it, or write values in place of formulas"
            raise refusal(table.place, lines[row], f"a value in column {name!r}", got, fix)
    if table.hidden and (hidden := [line for line in lines if line - 1 in table.hidden]):
        doubts.append(
            f"{table.place}: rows that are hidden or filtered out are read like the others, on {ranges(hidden)}. "
            "Show them to confirm that, or delete them."
        )


def _limits(
    place: Path | str, name: str, cells: list[str], lines: list[int], allowed: bool
) -> tuple[list[str], np.ndarray]:
    """Return a measured column with the limit in place of each censored reading, and its (rows,) sides."""
    found = [None if cell[:1] in "-0123456789" else censored(cell) for cell in cells]
    if not any(found):
        return cells, np.zeros(len(cells), np.int8)
    if not allowed:
        row = next(row for row, one in enumerate(found) if one)
        fix = "Set problem.noise.censored to fit it as that, or empty the cell if nothing was measured"
        got = f"{shown(cells[row])}, a reading beyond a limit"
        raise refusal(place, lines[row], f"a number in column {name!r}", got, fix)
    limits = [one.limit if one else cell for one, cell in zip(found, cells, strict=True)]
    return limits, np.array([one.side if one else 0 for one in found], np.int8)


def _running_clocks(values: dict[str, np.ndarray], rows: list[int], account: Account) -> dict[str, np.ndarray]:
    """The columns of clock times, counted on past midnight unless a column of dates says the day."""
    found: dict[str, np.ndarray] = {}
    if any(column.dtype.kind == "M" for column in values.values()):
        return found
    labels = [column for column in values.values() if column.dtype.kind == "U"]
    for name, clocks in ((name, column) for name, column in values.items() if column.dtype.kind == "m"):
        found[name], row = past_midnight(clocks, labels)
        if row is not None:
            read = "are read as written" if (found[name] == clocks).all() else "are counted on from 24:00"
            fix = "To settle it, add the dates or each series' label as an input, or write 24:00, 25:00 and so on"
            account.doubt(rows[row], f"seems to come after midnight. The times in column {name!r} {read}. {fix}")
    return found


def _to_dates(table: Table, name: str, numbers: np.ndarray, cells: list[str], lines: list[int]) -> np.ndarray:
    dates = numbers_as_dates(numbers, table.from_1904)
    if (bad := np.isnat(dates)).any():
        expected = f"a date such as 20240301, or a spreadsheet's count of days, in column {name!r}"
        fix = "Correct the cell, or take the column out of problem.data.dates"
        raise refusal(table.place, lines[bad.argmax()], expected, shown(cells[bad.argmax()]), fix)
    return dates


def _unread_dates(table: Table, name: str, numbers: np.ndarray, first: str) -> list[str]:
    """Doubt a column that is named like dates, and whose numbers could all be dates."""
    if not _DATE_HEADING.search(name_key(name).replace("_", " ")):
        return []
    dates = numbers_as_dates(numbers, table.from_1904)
    if not ((dates >= _USUAL_DATES[0]) & (dates < _USUAL_DATES[1])).all():
        return []
    return [
        f"{table.place}: column {name!r} is read as plain numbers, though {shown(first)} may stand for "
        f"{dates[0].astype('datetime64[D]')}. List it in problem.data.dates if so, or set that to [] if not."
    ]
