"""From the bytes of a data file to lines of text, and from cells of text to numbers."""

import codecs
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

MAX_BYTES = 150_000_000  # a million rows of four columns from numpy.savetxt are just over 100 MB
MAX_LINES = 3_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SIGNATURES = {
    b"PK\x03\x04": "an xlsx or ods workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array file",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich-text document",
}
_EXPORT = "Export the table as CSV"

_MISSING = re.compile(
    r"|-+|[.?–—]|[+-]?nan|n\.?a\.?|n/a|<na>|null|none|missing"
    r"|#(n/a|nv|div/0!|value!|num!|ref!|null!|name\?)",
    re.IGNORECASE,
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*(?:[{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}
# Not NFKC, which would turn 10² into 102.
_PLAIN_FORMS = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f"), ord(" "))
)
_QUOTES = "\"'‘’“”"


def refusal(path: Path, line: int | None, expected: str, got: str, fix: str) -> ValueError:
    where = str(path) if line is None else f"{path}, line {line}"
    return ValueError(f"{where}: expected {expected}, got {got}. {fix}.")


def shown(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 120 else text[:120] + "...")


def read_lines(path: Path, encoding: str | None) -> list[str]:
    text = decode(path, _read_bytes(path), encoding).rstrip("\0\x1a")
    for invisible in "\ufeff\u200b\u200e\u200f\u2060":
        text = text.replace(invisible, "")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise refusal(path, line, "a text table", "binary data", f"{_EXPORT}, or set problem.data.encoding")
    if (count := text.count("\n")) > MAX_LINES:
        raise refusal(path, None, f"at most {MAX_LINES:,} lines", f"{count:,}", "Thin out the measurements")
    if not text or text.isspace():
        raise refusal(path, None, "a table", "an empty file", "Check that the measurements were saved")
    return text.split("\n")


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise refusal(path, None, "a data file", "a directory", "Name the file inside it")
        if (size := path.stat().st_size) <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # a pipe reports no size
            if (size := len(data)) <= MAX_BYTES:
                return data
    except OSError as error:
        got = f"the error {error.strerror!r}"
        raise refusal(path, None, "a readable data file", got, "Check the path and its permissions") from None
    fix = "Remove unused columns or thin out the measurements"
    raise refusal(path, None, f"at most {MAX_BYTES // 10**6} MB", f"{size:,} bytes", fix)


def decode(path: Path, data: bytes, encoding: str | None) -> str:
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise refusal(path, None, "a text table", kind, _EXPORT)
    encoding = next((name for bom, name in _BOMS.items() if data.startswith(bom)), encoding)
    encoding = encoding or _unmarked_utf16(data[:4096].rstrip(b"\0"))
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        fix = "Set problem.data.encoding to a name such as utf-8, cp1252 or shift_jis"
        raise refusal(path, None, "a text encoding", repr(encoding), fix) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Code pages agree on digits and delimiters, so a wrong guess cannot change a number.
            return data.decode("cp1252", "replace")
        line = len(re.findall(r"\r\n?|\n", data[: error.start].decode(encoding, "replace"))) + 1
        fix = "Save the file again as UTF-8, or correct problem.data.encoding"
        raise refusal(path, line, f"{encoding} text", f"the byte {data[error.start]:#04x}", fix) from None


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def name_key(name: str) -> str:
    """The form in which column names are compared."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(folded.strip().strip(_QUOTES).split())


def _plain(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_PLAIN_FORMS)).strip().strip(_QUOTES).strip()


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(_plain(cell)) is not None


def starts_as_number(cell: str) -> bool:
    """True also for a spoilt number such as '5 min' or '<0.1', but not for the unit '1/s'."""
    return re.match(r"[<>~]?\s*[+-]?([.,]?\d(?!/[^\W\d])|inf(inity)?$)", _plain(cell), re.I) is not None


def _number(cell: str, mark: str) -> float | None:
    cell = _plain(cell)
    match = _NUMBER[mark].fullmatch(cell)
    if match is None:
        return None
    if match["group"]:
        cell = cell.replace(match["group"], "")
    return float(cell.replace(mark, ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,")


def decimal_mark(path: Path, columns: Sequence[list[str]], lines: list[int], delimiter: str) -> tuple[str, str]:
    """The file's decimal mark, and the reason for it in words."""
    if delimiter != ";" and not any("," in "".join(column) for column in columns):
        return ".", "the default"
    doubt = None
    for line, row in zip(lines, zip(*columns, strict=True), strict=True):
        for cell in row:
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if _number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0], f"as in {shown(cell)} on line {line}"
                if marks and doubt is None:
                    doubt = line, cell
    if doubt:
        line, cell = doubt
        got = f"{shown(cell)}, which is ambiguous: {_number(cell, '.'):g} or {_number(cell, ','):g}"
        fix = "Set problem.data.decimal to '.' or ','"
        raise refusal(path, line, "a number that tells the decimal mark from a thousands separator", got, fix)
    return ".", "the default"


def to_numbers(
    path: Path, name: str, cells: list[str], lines: list[int], mark: str, reason: str, may_be_empty: bool
) -> np.ndarray:
    def carefully(cell: str, line: int) -> float:
        value = _number(cell, mark)
        if value is not None and math.isfinite(value):
            return value
        expected, got = f"a finite number in column {name!r}", shown(cell)
        fix = "Correct the cell, or put '# ' before the line to leave it out"
        if is_missing(cell):
            if may_be_empty:
                return math.nan
            got = f"the missing value {got}" if cell.strip() else "an empty cell"
        elif value is None and is_number(cell):
            expected += f" with the decimal mark {mark!r} ({reason})"
            fix = "Use one decimal mark throughout, or set problem.data.decimal"
        elif not cell.isascii():
            fix += "; if the cell looks garbled here, set problem.data.encoding"
        raise refusal(path, line, expected, got, fix)

    values = []
    other = "," if mark == "." else "."
    for cell, line in zip(cells, lines, strict=True):
        # float() is much faster than the patterns, but it also accepts 1_0, inf and the wrong mark.
        try:
            value = math.nan if other in cell or "_" in cell else float(cell.replace(mark, "."))
        except ValueError:
            value = math.nan
        values.append(value if math.isfinite(value) else carefully(cell, line))
    return np.array(values, dtype=np.float64)
