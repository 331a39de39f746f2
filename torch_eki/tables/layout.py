"""A table as lines of text, and the layout by which its lines fall into cells."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path
from typing import TypeAlias

from .censored import censored
from .messages import Refusal, refusal, shown
from .numbers import QUOTES, is_missing, is_number, starts_as_number
from .times import is_time

Name: TypeAlias = str | int  # of a column: its heading, or its number from 1

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
LONGEST_LINE = 100_000
UNCOMPUTED = " (never computed)"  # ends the cell of a formula that has no value
_QUOTED_LINES = 100

COMMENT = re.compile(r"\s*(?:[#%!]+|//)")
END_COMMENT = re.compile(r"\s(?:[#%!]|//)")
_BLANK = re.compile(r'(?:[\s,;]|"")*')
_COMMA_GAP = re.compile(r"\s*[^\s,]+(?:,\s+[^\s,]+)+,?\s*")
_SEP_LINE = re.compile(r'"?sep=([^"\w])', re.IGNORECASE)
_UNIT = r"(?:\(.*?\)|\[.*?\]|\{.*?\})"
_BRACKET = re.compile(r"[(\[{]")
_WORD = re.compile(r'"[^"]*"|\'[^\']*\'|\S+')
_HEADING = re.compile(rf"(?:{_WORD.pattern})(?:\s+{_UNIT}(?!\S))?")


def name_key(name: str) -> str:
    """The form in which column names are compared."""
    if name.isascii():
        return " ".join(name.lower().strip().strip(QUOTES).split())
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(folded.strip().strip(QUOTES).split())


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line. The last ends in a newline if its quotation mark is left open."""
    quoted = '"' in line
    if delimiter == SPACES:
        return _WORD.findall(line) if quoted or "'" in line else line.split()
    if quoted and len(line) <= LONGEST_LINE:
        return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def spaced_headings(line: str) -> list[list[str]]:
    """The ways to split a header at spaces, the likeliest first. The width of the rows decides between them."""
    found = [_HEADING.findall(line)]  # a unit in brackets belongs to the word before it
    aligned = re.split(r"\s{2,}", line.strip())  # where wide gaps part the columns, a name may hold single spaces
    return found if aligned in found or len(aligned) < 2 else [*found, aligned]


def count_numbers(line: str, times: bool = False) -> tuple[int, int]:
    """How many of a line's pieces are numbers, or perhaps `times`, and how many are words, whatever its delimiter."""
    pieces = [piece for piece in re.split(r"[\s,;|]+", line[:LONGEST_LINE]) if not is_missing(piece)]
    numbers = sum(is_number(piece) or (times and is_time(piece)) for piece in pieces)
    return numbers, len(pieces) - numbers


@dataclass(frozen=True)
class Layout:
    """One way to read a table.

    Attributes:
        header_lines: The lines above the first row that belong to the header, from 0.
        commented: Whether the header is written as a comment.
        grid: Whether the cells come from a sheet, where they cannot shift or end in a comment.
        ends_in_text: Whether the last column holds labels, in which "#" starts no comment.
        named: Whether the headings stand in the file. If not, `header_lines` are all those above the rows.
    """

    headings: list[str]
    delimiter: str
    header_lines: range = range(0)
    commented: bool = False
    grid: bool = False
    ends_in_text: bool = False
    named: bool = True

    @cached_property
    def width(self) -> int:
        return max((i + 1 for i, heading in enumerate(self.headings) if heading.strip()), default=0)

    @cached_property
    def _positions(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        """Those of each heading, and of each start of a heading that ends in a unit."""
        exact: dict[str, list[int]] = {}
        without_unit: dict[str, list[int]] = {}
        for i, key in enumerate(map(name_key, self.headings)):
            exact.setdefault(key, []).append(i)
            for bracket in _BRACKET.finditer(key) if key.endswith((")", "]", "}")) else ():
                if re.fullmatch(_UNIT, key[bracket.start() :]):
                    without_unit.setdefault(key[: bracket.start()].rstrip(), []).append(i)
        return exact, without_unit

    def find(self, name: Name) -> list[int]:
        """The positions of the columns that could be meant."""
        if isinstance(name, int):
            return [name - 1] if name <= self.width else []
        exact, without_unit = self._positions
        found = exact.get(key := name_key(name)) or without_unit.get(key, [])
        # Case decides only between such columns as t and T.
        starts = [self.headings[i].strip().strip(QUOTES)[: len(name)] for i in found]
        return [found[starts.index(name)]] if starts.count(name) == 1 and len(name) <= 2 else found

    def is_headed_by(self, cells: Sequence[str]) -> bool:
        """Whether `cells` are these headings."""
        pairs = zip_longest(cells, self.headings, fillvalue="")
        return all(name_key(cell) == name_key(heading) for cell, heading in pairs)

    def cells(self, line: str) -> list[str]:
        """The cells of a row, without a comment at its end."""
        if ("#" in line or "%" in line or "!" in line or "//" in line) and not (self.grid or self.ends_in_text):
            for match in islice(END_COMMENT.finditer(line), 10):
                cells = split(line[: match.start()], self.delimiter)
                # Before the last cell the marker belongs to a label, as in "Well #1"; "5 %" is not 5.
                percent = match[0].endswith("%") and not line[match.end() :].lstrip()[:1].isalpha()
                if len(cells) >= self.width and not cells[-1].endswith("\n") and not percent:
                    return cells
        return split(line, self.delimiter)

    def has_shape(self, cells: list[str], wanted: Sequence[int]) -> bool:
        """Whether it is certain which cell of a row lies in each wanted column."""
        width = self.width
        if self.delimiter == SPACES:
            ends_in_remark = max(wanted) == len(wanted) - 1 < width - 1 < len(cells)
            return len(cells) == width or (ends_in_remark and not starts_as_number(cells[len(wanted)]))
        if len(cells) < width or self.grid:
            return len(cells) > max(wanted)
        # A number beyond the last heading means that the cells have shifted.
        return not any(cell and starts_as_number(cell) for cell in cells[width:])

    def fits(self, line: str, wanted: Sequence[int], text: Collection[int] = ()) -> bool:
        """Whether a line is a row with numbers in the `wanted` columns, other than those that may be `text`."""
        cells = self.cells(line[:LONGEST_LINE])
        if not self.has_shape(cells, wanted) or (self.delimiter == SPACES and _COMMA_GAP.fullmatch(line)):
            return False  # "1, 2" has a comma between its cells, and no decimal comma
        strict = [cells[i] for i in wanted if i not in text]
        if not strict:
            return any(not is_missing(cells[i]) for i in wanted)
        return any(_is_reading(cells[i]) for i in wanted) and all(_is_reading(c) or is_missing(c) for c in strict)


def _is_reading(cell: str) -> bool:
    return is_number(cell) or censored(cell) is not None or cell.endswith(UNCOMPUTED)


@dataclass(frozen=True)
class Table:
    """The lines of a file or a sheet.

    Attributes:
        place: What messages call it.
        fewest_numbers: How many numbers a row must hold.
        grid: Whether the lines are a sheet's rows, with tabs between the cells.
        from_program: Whether a program wrote it, perhaps among lines of its log.
        hidden: The lines, from 0, that a sheet does not show.
        from_1904: Whether its workbook counts days from 1904.
    """

    place: Path | str
    lines: list[str]
    fewest_numbers: int = 1
    grid: bool = False
    from_program: bool = False
    hidden: frozenset[int] = frozenset()
    from_1904: bool = False

    @property
    def delimiters(self) -> tuple[str, ...]:
        if self.grid:
            return ("\t",)
        declared = _SEP_LINE.match(self.lines[0])
        return (declared[1], *DELIMITERS) if declared else DELIMITERS

    def error(self, index: int, expected: str, fix: str, got: str = "") -> Refusal:
        return refusal(self.place, index + 1, expected, got + shown(self.lines[index]), fix)

    def is_blank(self, index: int) -> bool:
        """Whether a line holds no more than delimiters, as an empty row that a spreadsheet saved does."""
        return _BLANK.fullmatch(self.lines[index]) is not None

    def filled(self, start: int, count: int) -> Iterator[int]:
        """The indices of the next `count` lines that are not blank."""
        return islice((i for i in range(start, len(self.lines)) if not self.is_blank(i)), count)

    def uncommented(self, start: int, count: int) -> Iterator[int]:
        """Those of `filled` that are no comments."""
        return (i for i in self.filled(start, count) if not COMMENT.match(self.lines[i]))

    def record(self, index: int, line: str, delimiter: str) -> tuple[list[str], int] | None:
        """The cells of a row and the index after it, or None if a quotation mark is left open."""
        for stop in range(index + 1, index + _QUOTED_LINES):
            cells = split(line, delimiter)
            if not (cells and cells[-1].endswith("\n")):
                return cells, stop
            # A stray quotation mark must not swallow the rows below it.
            if stop == len(self.lines) or self._is_row(self.lines[stop], delimiter):
                break
            line += " " + self.lines[stop]
        return None

    def _is_row(self, line: str, delimiter: str) -> bool:
        # The cells after the end of a quoted one belong to the row in which it began.
        if line.count('"') % 2 and (rest := line.partition('"')[2]).startswith(delimiter):
            line = line.removesuffix(rest)
        return sum(map(is_number, line.split(delimiter))) >= self.fewest_numbers
