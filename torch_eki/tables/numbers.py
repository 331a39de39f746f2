"""From cells of text to numbers. Data files and the output of programs share this one parser."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .messages import refusal, shown

_MISSING = re.compile(
    r"|-+|[.?–—]|[+-]?nan|n\.?a\.?|n/a|<na>|null|none|missing"
    r"|#(n/a|nv|div/0!|value!|num!|ref!|null!|name\?)",
    re.IGNORECASE,
)
_NOT_COMPUTED = re.compile(r"na|[+-]?(nan(\(\w*\))?|1\.#(ind|inf|qnan)\d*)", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*(?:[{mark}]\d*)?)"
    )
    for mark, other in (".,", ",.")
}
_START = re.compile(r"[<>~]?\s*[+-]?([.,]?\d|inf(inity)?$)", re.IGNORECASE)
_SCALED_UNIT = re.compile(r"(10*|10?[eE][+-]?\d+) ?/ ?[^\W\d]|10((\^|\*\*?)-?\d+|[⁻⁰¹²³⁴-⁹]+)[ /]*[^\W\d⁰¹²³⁴-⁹]")
# Not NFKC, which would turn 10² into 102.
_PLAIN_FORMS = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f"), ord(" "))
)
QUOTES = "\"'‘’“”"


def plain(cell: str) -> str:
    """Drop the spaces and quotation marks around a cell, and write its digits and signs in ASCII."""
    return (cell if cell.isascii() else cell.translate(_PLAIN_FORMS)).strip().strip(QUOTES).strip()


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(plain(cell)) is not None


def starts_as_number(cell: str) -> bool:
    """True also for a spoilt number such as '5 min' or '<0.1', but not for a unit such as '1/s' or '1000/uL'."""
    return _START.match(cell := plain(cell)) is not None and not _SCALED_UNIT.match(cell)


def parse_number(cell: str, mark: str = ".") -> float | None:
    """Return the number in a cell whose decimal mark is `mark`, or None if it holds anything else."""
    cell = plain(cell)
    match = _NUMBER[mark].fullmatch(cell)
    if match is None:
        return None
    if match["group"]:
        cell = cell.replace(match["group"], "")
    return float(cell.replace(mark, ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def decimal_mark(path: Path | str, columns: Sequence[list[str]], lines: list[int], delimiter: str) -> tuple[str, str]:
    """The file's decimal mark, and the reason for it in words."""
    if delimiter != ";" and not any("," in "".join(column) for column in columns):
        return ".", "the default"
    doubt = None
    for line, row in zip(lines, zip(*columns, strict=True), strict=True):
        for cell in row:
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0], f"as in {shown(cell)} on line {line}"
                if marks and doubt is None:
                    doubt = line, cell
    if doubt:
        line, cell = doubt
        got = f"{shown(cell)}, which is ambiguous: {parse_number(cell, '.'):g} or {parse_number(cell, ','):g}"
        fix = "Set problem.data.decimal to '.' or ','"
        raise refusal(path, line, "a number that tells the decimal mark from a thousands separator", got, fix)
    return ".", "the default"


def to_numbers(
    path: Path | str,
    name: str,
    cells: list[str],
    lines: list[int],
    mark: str,
    reason: str,
    may_be_empty: bool,
    may_be_text: bool,
) -> np.ndarray:
    def carefully(cell: str, line: int) -> float:
        value = parse_number(cell, mark)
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
        elif may_be_text:
            fix += f"; if the column holds labels, list {name!r} in problem.data.labels"
        raise refusal(path, line, expected, got, fix)

    values = np.array([_quickly(cell, mark) for cell in cells], dtype=np.float64)
    for row in np.flatnonzero(~np.isfinite(values)):
        values[row] = carefully(cells[row], lines[row])
    return values


def computed_number(cell: str, mark: str = ".") -> float | None:
    """Like `parse_number`, for what a program wrote: that may also be infinity, or NaN in any spelling."""
    if not math.isnan(value := _quickly(cell, mark)):
        return value
    return math.nan if _NOT_COMPUTED.fullmatch(plain(cell)) else parse_number(cell, mark)


def _quickly(cell: str, mark: str) -> float:
    """NaN for all that is not plainly a number. float() is much faster than the patterns, but it also accepts 1_0."""
    try:
        return math.nan if ("," if mark == "." else ".") in cell or "_" in cell else float(cell.replace(mark, "."))
    except ValueError:
        return math.nan
