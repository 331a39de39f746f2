"""The sheets of an Excel workbook as lines of text, so that they are read by the same rules as any table."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

from .decoding import MAX_BYTES
from .layout import UNCOMPUTED, Table
from .messages import Refusal, refusal
from .package import Package, Sheet
from .times import day_zero

MAX_CELLS = 5_000_000
_UNSET = object()  # a cell that is stored without a value: formatted only, or a formula that was never computed
_LONGEST_DURATION = 10_000  # days. A larger number that is shown as a clock time is a date, from 1927 on
_FIRST_SURE_DAY = 61  # spreadsheets disagree about the days before March 1900
_LAST_DAY = 2_900_000  # near the end of the year 9999


def is_workbook(data: bytes) -> bool:
    """Whether a file's content is xlsx or xlsm, whatever the file is called."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def read_sheets(path: Path, data: bytes, sheet: str | int | None, decimal: str | None) -> list[Table]:
    """Return the sheet with this name or number from 1, or else all the visible sheets that are not empty."""
    try:
        import openpyxl
    except ImportError:
        fix = "Install the excel extra (in the checkout: pip install '.[excel]'), or export the table as CSV"
        raise refusal(path, None, "a text table", "an Excel workbook", fix) from None

    def cells_of(titles: list[str], formulas: bool) -> dict[str, list[list[Any]]]:
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)) as book:
            book._date_formats = set()  # so that it leaves times as numbers, where it would round them to 1 ms
            return {title: _cells(path, book[title], package.from_1904) for title in titles}

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no numbers
            if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
                expected = f"at most {MAX_BYTES // 10**6} MB when unpacked"
                raise refusal(path, None, expected, f"{size:,} bytes", "Export the table as CSV")
            package = Package(archive)
            surveys = {one.title: package.survey(one) for one in _chosen(path, package.sheets, sheet)}
            for title, survey in surveys.items():
                _check_size(path, title, survey.cells)
            sheets = cells_of(list(surveys), formulas=False)
            for title in (title for title, survey in surveys.items() if survey.has_formulas):
                rows = sheets[title]
                if package.awaits_calculation or any(value is _UNSET for row in rows for value in row):
                    _mark_formulas(rows, cells_of([title], formulas=True)[title], package.awaits_calculation)
    except Refusal:
        raise
    except Exception as error:  # a damaged file can raise anything, from the archive, the XML parser or openpyxl
        got = f"a damaged one ({type(error).__name__}: {error})"
        raise refusal(path, None, "an Excel workbook", got, "Save it again, or export the table as CSV") from None
    tables = []
    for title, rows in sheets.items():
        values = [[None if value is _UNSET else value for value in row] for row in rows]
        table = _table(f"{path}, sheet {title!r}", values, decimal)
        tables.append(replace(table, hidden=surveys[title].hidden, from_1904=package.from_1904))
    if filled := [table for table in tables if any(map(str.strip, table.lines))]:
        return filled
    raise refusal(path, None, "a table", "an empty sheet", "Check problem.data.sheet, and that the file was saved")


def _chosen(path: Path, sheets: list[Sheet], wanted: str | int | None) -> list[Sheet]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.visible]
    named = [sheet for sheet in sheets if sheet.title.strip().casefold() == str(wanted).strip().casefold()]
    if found := named or [sheet for number, sheet in enumerate(sheets, 1) if number == wanted]:
        return found
    expected = f"one of the sheets {', '.join(repr(sheet.title) for sheet in sheets)}"
    raise refusal(path, None, expected, repr(wanted), "Correct problem.data.sheet")


def _check_size(path: Path, title: str, cells: int) -> None:
    if cells > MAX_CELLS:
        fix = "Delete unused rows and columns, or export the table as CSV"
        raise refusal(path, None, f"at most {MAX_CELLS:,} cells", f"more in sheet {title!r}", fix)


def _cells(path: Path, sheet: Any, from_1904: bool) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut rows off
    rows, width = [], 1
    for row in sheet.iter_rows():
        rows.append([_value(cell, from_1904) for cell in row])
        width = max(width, len(row))
        _check_size(path, sheet.title, width * len(rows))  # cells need not state their places, as the survey assumes
    return rows


def _value(cell: Any, from_1904: bool) -> Any:
    """A cell's value. A number that is shown as a date or a time becomes one."""
    days = cell.value
    if cell.data_type != "n" or not hasattr(cell, "row"):
        return days
    if days is None:
        return _UNSET
    if not cell.has_style or (longest := _longest_duration(cell.number_format)) is None or abs(days) > _LAST_DAY:
        return days
    if days < longest:
        return timedelta(days)
    # A date's 15 digits reach to 10 microseconds.
    since = timedelta(microseconds=10 * round(days * 8_640_000_000), days=days < 60 and not from_1904)
    return day_zero(from_1904) + since


@cache
def _longest_duration(number_format: str) -> float | None:
    """The count of days below which a number in this format is a duration, and no date. None if it is neither."""
    from openpyxl.styles.numbers import is_date_format

    if re.search(r"\[(h+|m+|s+)\]", number_format, re.IGNORECASE):
        return float("inf")
    if not is_date_format(number_format):
        return None
    letters = set(re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format).lower())
    if not letters & {"h", "s"}:
        return 0
    return _FIRST_SURE_DAY if letters & {"d", "y"} else _LONGEST_DURATION


def _mark_formulas(values: list[list[Any]], formulas: list[list[Any]], awaits_calculation: bool) -> None:
    """Show each formula that was never computed, so that it does not pass for a missing value or for 0.

    XlsxWriter stores 0 for them, and asks for a calculation on opening. It can be given the values, so a column
    in which some formula has another value is believed.
    """
    places = [
        (i, j)
        for i, row in enumerate(formulas)
        for j, formula in enumerate(row)
        if formula != values[i][j] and formula is not _UNSET
    ]
    zeros = (_UNSET, 0, "0", timedelta(0), day_zero(True), day_zero(False) + timedelta(1))
    computed = {j for i, j in places if not awaits_calculation or values[i][j] not in zeros}
    for i, j in places:
        if values[i][j] is _UNSET or j not in computed:
            values[i][j] = f"{getattr(formulas[i][j], 'text', formulas[i][j])}{UNCOMPUTED}"


def _table(place: str, rows: list[list[Any]], decimal: str | None) -> Table:
    width = max((i + 1 for row in rows for i, value in enumerate(row) if value is not None), default=1)
    if width == 1 and not any(isinstance(row[0], int | float) for row in rows if row):
        # A text table that was opened with the wrong delimiter, so that each line is one cell.
        return Table(place, [_text(row[0], False) if row else "" for row in rows] or [""])
    # Numbers that were typed as text may have decimal commas. True numbers must then not count as points.
    commas = decimal == "," or any(
        isinstance(v, str) and re.fullmatch(r"\W*[\d. ]+,\d+\s*", v) for r in rows for v in r
    )
    lines = ["\t".join(_quoted(_text(value, commas)) for value in [*row, *[None] * width][:width]) for row in rows]
    return Table(place, lines, grid=True)


def _text(value: Any, without_mark: bool) -> str:
    if isinstance(value, float) and without_mark:
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
        return "-" * (value < timedelta(0)) + clock
    return "" if value is None else re.sub(r"[\t\r\n]+", " ", str(value)).replace("\u200b", "").replace("\ufeff", "")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
