"""The sheets of an Excel workbook as lines of text, so that they are read by the same rules as any table."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from datetime import timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

from .decoding import MAX_BYTES
from .layout import Table
from .messages import Refusal, refusal

MAX_CELLS = 5_000_000
_UNSET = object()  # a cell that is stored without a value: formatted only, or a formula that was never computed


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

    def cells_of(formulas: bool) -> dict[str, list[list[Any]]]:
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)) as book:
            return {one.title: _cells(path, one) for one in _chosen(path, book.worksheets, sheet)}

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no numbers
            if (size := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
                expected = f"at most {MAX_BYTES // 10**6} MB when unpacked"
                raise (refusal(path, None, expected, f"{size:,} bytes", "Export the table as CSV"))
            sheets = cells_of(formulas=False)
            if any(value is _UNSET for rows in sheets.values() for row in rows for value in row):
                sheets = {title: _with_formulas(sheets[title], rows) for title, rows in cells_of(formulas=True).items()}
    except Refusal:
        raise
    except Exception as error:  # a damaged file can raise anything, from the archive, the XML parser or openpyxl
        got = f"a damaged one ({type(error).__name__}: {error})"
        raise refusal(path, None, "an Excel workbook", got, "Save it again, or export the table as CSV") from None
    tables = [_table(f"{path}, sheet {title!r}", rows, decimal) for title, rows in sheets.items()]
    if filled := [table for table in tables if any(map(str.strip, table.lines))]:
        return filled
    raise refusal(path, None, "a table", "an empty sheet", "Check problem.data.sheet, and that the file was saved")


def _chosen(path: Path, sheets: list[Any], wanted: str | int | None) -> list[Any]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in sheets if sheet.title.strip().casefold() == str(wanted).strip().casefold()]
    if found := named or [sheet for number, sheet in enumerate(sheets, 1) if number == wanted]:
        return found
    expected = f"one of the sheets {', '.join(repr(sheet.title) for sheet in sheets)}"
    raise (refusal(path, None, expected, repr(wanted), "Correct problem.data.sheet"))


def _cells(path: Path, sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut rows off
    rows, width = [], 1
    for row in sheet.iter_rows():
        rows.append([_UNSET if _is_unset(cell) else cell.value for cell in row])
        width = max(width, len(row))
        if width * len(rows) > MAX_CELLS:
            fix = "Delete unused rows and columns, or export the table as CSV"
            raise (refusal(path, None, f"at most {MAX_CELLS:,} cells", f"more in sheet {sheet.title!r}", fix))
    return rows


def _is_unset(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _with_formulas(values: list[list[Any]], formulas: list[list[Any]]) -> list[list[Any]]:
    """Show a formula that has no stored value, so that it is refused and does not pass for a missing value."""
    return [
        [
            value if value is not _UNSET else None if formula is _UNSET else f"{formula} (never computed)"
            for value, formula in zip(*rows, strict=True)
        ]
        for rows in zip(values, formulas, strict=True)
    ]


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
    if isinstance(value, timedelta) and value >= timedelta(0):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else re.sub(r"[\t\r\n]+", " ", str(value)).replace("\u200b", "").replace("\ufeff", "")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
