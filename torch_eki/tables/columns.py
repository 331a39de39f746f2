"""Read measurement tables as people save them, and write tables that spreadsheets open safely."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from .decoding import (
    decimal_mark,
    is_missing,
    is_number,
    name_key,
    read_lines,
    refusal,
    shown,
    starts_as_number,
    to_numbers,
)

_SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)
_HEADER_SEARCH_LINES = 1000
_SAMPLE_LINES = 50
_QUOTED_LINES = 100
_LONGEST_LINE = 100_000

_COMMENT = re.compile(r"\s*(?:[#%!]+|//)")
_END_COMMENT = re.compile(r"\s(?:[#%!]|//)")
_SEP_LINE = re.compile(r'"?sep=([^"\w])', re.IGNORECASE)
_PLAIN_START = re.compile(r" *-?\d(?!/)")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count):?")
_UNIT = r"(?:\(.*?\)|\[.*?\]|\{.*?\})"
_WORD = re.compile(r'"[^"]*"|\'[^\']*\'|\S+')
_HEADING = re.compile(rf"(?:{_WORD.pattern})(?:\s+{_UNIT}(?!\S))?")
_LEAVE_OUT = "put '# ' before the line to leave it out"


@dataclass(frozen=True)
class Columns:
    """Float64 columns under the names as requested, and the 1-based file line of each row."""

    values: dict[str, np.ndarray]
    lines: list[int]


@dataclass(frozen=True)
class _Layout:
    headings: list[str]
    delimiter: str
    header_lines: range = range(0)  # 0-based, and empty when the headings come from the options
    commented: bool = False

    @property
    def width(self) -> int:
        return max((i + 1 for i, heading in enumerate(self.headings) if heading.strip()), default=0)


def read_columns(
    path: Path,
    names: Sequence[str],
    *,
    may_be_empty: Collection[str] = (),
    header: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Columns:
    """Read the numeric columns `names` of a CSV, TSV or whitespace table.

    Missing values are NaN in the `may_be_empty` columns and an error elsewhere. `header` names the
    columns of a file without a header row. `decimal` and `encoding` replace detection.

    Raises:
        ValueError: for any bad or ambiguous input, with the line, the cause and the remedy.
    """
    if decimal not in (None, ".", ","):
        raise refusal(path, None, "'.' or ','", repr(decimal), "Correct problem.data.decimal")
    table = _Table(path, read_lines(path, encoding), names, len(set(names) - set(may_be_empty)))
    layout = table.find_layout() if header is None else table.given_layout(header)
    columns, lines = table.read(layout)
    if decimal is None:
        mark, reason = decimal_mark(path, columns, lines, layout.delimiter)
    else:
        mark, reason = decimal, "from problem.data.decimal"
    values = {
        name: to_numbers(path, name, cells, lines, mark, reason, name in may_be_empty)
        for name, cells in zip(names, columns, strict=True)
    }
    return Columns(values, lines)


def _split(line: str, delimiter: str) -> list[str]:
    quoted = '"' in line
    if delimiter == _SPACES:
        return _WORD.findall(line) if quoted or "'" in line else line.split()
    if quoted and len(line) <= _LONGEST_LINE:
        return next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def _matches(headings: Sequence[str], name: str) -> list[int]:
    key, keys = name_key(name), [name_key(heading) for heading in headings]
    with_unit = re.compile(rf"{re.escape(key)} ?{_UNIT}")
    exact = [i for i, other in enumerate(keys) if other == key]
    return exact or [i for i, other in enumerate(keys) if with_unit.fullmatch(other)]


def _count_numbers(line: str) -> tuple[int, int]:
    """How many of a line's pieces are numbers and how many are words, whatever its delimiter."""
    pieces = [piece for piece in re.split(r"[\s,;|]+", line[:_LONGEST_LINE]) if not is_missing(piece)]
    numbers = sum(map(is_number, pieces))
    return numbers, len(pieces) - numbers


class _Table:
    def __init__(self, path: Path, lines: list[str], names: Sequence[str], required: int) -> None:
        self.path, self.lines, self.names = path, lines, names
        self.fewest_numbers = max(required, 1)
        declared = _SEP_LINE.match(lines[0])
        self.delimiters = (declared[1], *_DELIMITERS) if declared else _DELIMITERS

    def error(self, index: int, expected: str, fix: str, got: str = "") -> ValueError:
        return refusal(self.path, index + 1, expected, got + shown(self.lines[index]), fix)

    def filled(self, start: int, count: int) -> Iterator[int]:
        return islice((i for i in range(start, len(self.lines)) if self.lines[i].strip()), count)

    def record(self, index: int, line: str, delimiter: str) -> tuple[list[str], int] | None:
        """The cells of a row and the index after it, or None if a quotation mark is left open."""
        for stop in range(index + 1, index + _QUOTED_LINES):
            cells = _split(line, delimiter)
            if not (cells and cells[-1].endswith("\n")):
                return cells, stop
            # A stray quotation mark must not swallow the rows below it.
            if stop == len(self.lines) or self.is_row(self.lines[stop], delimiter):
                break
            line += " " + self.lines[stop]
        return None

    def is_row(self, line: str, delimiter: str) -> bool:
        # The cells after the end of a quoted one belong to the row in which it began.
        if line.count('"') % 2 and (rest := line.partition('"')[2]).startswith(delimiter):
            line = line.removesuffix(rest)
        return sum(map(is_number, line.split(delimiter))) >= self.fewest_numbers

    def readings(self, index: int) -> Iterator[_Layout]:
        """The ways in which a line could be a header."""
        line = self.lines[index][:_LONGEST_LINE]
        if not any(name_key(name) in name_key(line) for name in self.names) and '"' not in line:
            return
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else line
        texts = [line, _END_COMMENT.split(line)[0], *(line.split(":", 1)[1:] if comment else [])]
        for text in dict.fromkeys(texts):
            for delimiter in self.delimiters:
                record = self.record(index, text, delimiter)
                if record:
                    headings = _HEADING.findall(text) if delimiter == _SPACES else record[0]
                    yield _Layout(headings, delimiter, range(index, record[1]), comment is not None)

    def count_names(self, layout: _Layout) -> int:
        return sum(bool(_matches(layout.headings, name)) for name in self.names)

    def headers(self) -> list[_Layout]:
        """The readings that hold the most names, from the lines above the data."""
        found: list[_Layout] = []
        most = 1
        for index in self.filled(0, _HEADER_SEARCH_LINES):
            numbers, words = _count_numbers(self.lines[index])
            if most == len(self.names) and found and numbers > words and not _COMMENT.match(self.lines[index]):
                break
            for layout in self.readings(index):
                if (count := self.count_names(layout)) > most:
                    found, most = [], count
                if count == most:
                    found.append(layout)
            # A title or a comment may list the names too, but a real header has rows that fit it.
            latest = (one for one in found if one.header_lines.start == index and not one.commented)
            if most == len(self.names) and any(map(self.is_row_below, latest)):
                break
        return found

    def is_row_below(self, layout: _Layout) -> bool:
        return any(self.fits(layout, i) for i in self.filled(layout.header_lines.stop, 1))

    def fits(self, layout: _Layout, index: int) -> bool:
        line = self.lines[index][:_LONGEST_LINE]
        wanted = [i for name in self.names for i in _matches(layout.headings, name)]
        cells = _without_end_comment(line, layout) or _split(line, layout.delimiter)
        return (
            _has_shape(cells, layout, wanted)
            and any(is_number(cells[i]) for i in wanted)
            and all(is_number(cells[i]) or is_missing(cells[i]) for i in wanted)
        )

    def best(self, layouts: list[_Layout]) -> _Layout:
        start = max(layout.header_lines.stop for layout in layouts)
        rows = (i for i in self.filled(start, _HEADER_SEARCH_LINES) if not _COMMENT.match(self.lines[i]))
        sample = list(islice(rows, _SAMPLE_LINES))

        def rank(layout: _Layout) -> tuple[bool, bool, int, int]:
            fitting = sum(self.fits(layout, i) for i in sample)
            return fitting > 0, not layout.commented, fitting, layout.header_lines.start

        return max(layouts, key=rank)

    def find_layout(self) -> _Layout:
        found = self.headers()
        if not found or self.count_names(found[0]) < len(self.names):
            raise self.no_header(found)
        # numpy.savetxt writes its header as typed, whatever delimiter the rows have.
        found += [replace(one, delimiter=other) for one in found if one.commented for other in self.delimiters]
        # R's write.table puts row names, which have no heading, before each row.
        found += [
            replace(one, headings=["row", *one.headings])
            for one in found
            if self.lines[one.header_lines.start].startswith('"')
            and any(self.lines[i].startswith('"1"') for i in self.filled(one.header_lines.stop, 1))
        ]
        return self.best(found)

    def no_header(self, partial: list[_Layout]) -> ValueError:
        expected = f"a header row with the columns {', '.join(self.names)}"
        option = f"list the columns in file order in problem.data.header, such as [{', '.join(self.names)}]"
        rows = [i for i in self.filled(0, _HEADER_SEARCH_LINES) if not _COMMENT.match(self.lines[i])] or [0]
        got, index = "", rows[0]
        if partial:
            layout = min(reversed(partial), key=lambda one: one.commented)
            absent = ", ".join(repr(name) for name in self.names if not _matches(layout.headings, name))
            got, index = f"no {absent} in ", layout.header_lines.start
        elif _count_numbers(self.lines[index])[0] >= self.fewest_numbers:
            return self.error(index, expected, f"If the file has no header row, add one or {option}")
        fix = f"Name the columns in the file or {option}"
        if not self.lines[index].isascii():
            fix += "; if the names look garbled here, set problem.data.encoding"
        return self.error(index, expected, fix, got)

    def given_layout(self, header: Sequence[str]) -> _Layout:
        headings = [header] if isinstance(header, str) else [str(heading) for heading in header]
        if any(len(_matches(headings, name)) != 1 for name in self.names):
            expected = f"a list with each of {', '.join(self.names)} once"
            raise refusal(self.path, None, expected, repr(header), "Correct problem.data.header")
        layout = self.best([_Layout(headings, delimiter) for delimiter in self.delimiters])
        for own in self.headers():
            if own.delimiter != layout.delimiter or own.width != layout.width:
                continue
            if own.commented and self.count_names(own) < len(self.names):
                continue
            if any(_matches(own.headings, name) not in ([], _matches(headings, name)) for name in self.names):
                expected = f"the column order of problem.data.header ({', '.join(headings)})"
                raise self.error(own.header_lines.start, expected, "Remove or correct problem.data.header")
        return layout

    def positions(self, layout: _Layout) -> list[int]:
        matches = [_matches(layout.headings, name) for name in self.names]
        for name, found in zip(self.names, matches, strict=True):
            if len(found) > 1:
                got = f"duplicates (columns {' and '.join(str(i + 1) for i in found)}) in "
                fix = "Rename or remove all but one"
                raise self.error(layout.header_lines.start, f"one column named {name!r}", fix, got)
        return [found[0] for found in matches]

    def is_comment(self, index: int, layout: _Layout, wanted: list[int]) -> bool:
        line = self.lines[index]
        cells = _split(line, layout.delimiter)
        if not _COMMENT.match(line):
            # A spreadsheet quotes a comment that holds the delimiter.
            return bool(_COMMENT.match(line.removeprefix('"'))) and not "".join(cells[1:]).strip()
        if is_missing(cells[0]):
            return False
        if 0 not in wanted and re.match(r"\s*#\w", line) and self.fits(layout, index):
            fix = f"Quote the first cell if it is a label, or {_LEAVE_OUT}"
            raise self.error(index, "a row or a comment", fix, "a line that could be either: ")
        return True

    def is_text(self, index: int, cells: list[str], layout: _Layout, wanted: list[int]) -> bool:
        """Whether a line is a title, units or a footnote, with too little in it to be a measurement."""
        numbers, words = _count_numbers(self.lines[index])
        if numbers >= self.fewest_numbers and (layout.delimiter == _SPACES or words <= layout.width):
            return False
        return not any(starts_as_number(cells[i]) for i in wanted if i < len(cells))

    def read(self, layout: _Layout) -> tuple[list[list[str]], list[int]]:
        """The cells of the wanted columns, and the line of each row."""
        wanted, delimiter, width = self.positions(layout), layout.delimiter, layout.width
        for index in range(layout.header_lines.start):
            if not _COMMENT.match(self.lines[index]) and self.fits(layout, index):
                fix = f"Move the row below the header, or {_LEAVE_OUT}"
                raise self.error(index, f"no data above the header on line {layout.header_lines.start + 1}", fix)
        flat: list[str] = []
        numbers: list[int] = []
        footnote, resume = None, layout.header_lines.stop
        for index, line in enumerate(self.lines):
            if index < resume or not line.strip():
                continue
            if line.lstrip()[0] in '#%!/"' and self.is_comment(index, layout, wanted):
                continue
            cells = _without_end_comment(line, layout) or _split(line, delimiter)
            if cells[-1].endswith("\n"):
                if (record := self.record(index, line, delimiter)) is None:
                    raise self.error(index, "a closing quotation mark", "Close or remove the quotation mark")
                cells, resume = record
            shaped = len(cells) == width or _has_shape(cells, layout, wanted)
            if not (shaped and _PLAIN_START.match(cells[wanted[0]])):
                if all(map(is_missing, [cells[i] for i in wanted] if shaped else cells)):
                    continue
                if self.is_text(index, cells, layout, wanted):
                    if numbers and footnote is None and not self.repeats_header(line, layout):
                        footnote = index
                    continue
                if not shaped:
                    raise self.misshapen(index, len(cells), layout)
            if footnote is not None:
                raise self.error(footnote, "a row of numbers", f"Correct it, or {_LEAVE_OUT}")
            flat += [cells[i] for i in wanted]
            numbers.append(index + 1)
        if not numbers:
            got = f"none from line {layout.header_lines.stop + 1} on"
            raise refusal(self.path, None, "rows of numbers", got, "Check that the measurements were saved")
        self.refuse_summary(numbers[0] - 1, numbers[-1] - 1, delimiter)
        return [flat[i :: len(wanted)] for i in range(len(wanted))], numbers

    def refuse_summary(self, first: int, last: int, delimiter: str) -> None:
        def labelled(index: int) -> bool:
            return any(_SUMMARY.fullmatch(name_key(cell)) for cell in _split(self.lines[index], delimiter))

        if labelled(last) and not labelled(first):
            fix = f"Change its label if it is a measurement, or {_LEAVE_OUT}"
            raise self.error(last, "a measurement", fix, "what looks like a summary row: ")

    def repeats_header(self, line: str, layout: _Layout) -> bool:
        return any(name_key(line) == name_key(self.lines[i]) for i in layout.header_lines)

    def misshapen(self, index: int, count: int, layout: _Layout) -> ValueError:
        if count < layout.width:
            fix = "It is ambiguous which cell is absent: write NA in its place"
        else:
            fix = "Name every column and quote any cell that holds the delimiter, such as a decimal comma"
        separator = "spaces" if layout.delimiter == _SPACES else repr(layout.delimiter)
        expected = f"{layout.width} cells separated by {separator}"
        return self.error(index, expected, f"{fix}, or {_LEAVE_OUT}", f"{count} in ")


def _without_end_comment(line: str, layout: _Layout) -> list[str] | None:
    if "#" in line or "%" in line or "!" in line or "//" in line:
        for match in islice(_END_COMMENT.finditer(line), 10):
            cells = _split(line[: match.start()], layout.delimiter)
            # Before the last cell the marker belongs to a label, as in "Well #1"; "5 %" is not 5.
            percent = match[0].endswith("%") and not line[match.end() :].lstrip()[:1].isalpha()
            if len(cells) >= layout.width and not cells[-1].endswith("\n") and not percent:
                return cells
    return None


def _has_shape(cells: list[str], layout: _Layout, wanted: list[int]) -> bool:
    """Whether it is certain which cell of a row lies in each wanted column."""
    width = layout.width
    if layout.delimiter == _SPACES:
        ends_in_remark = max(wanted) == len(wanted) - 1 < width - 1 < len(cells)
        return len(cells) == width or (ends_in_remark and not starts_as_number(cells[len(wanted)]))
    if len(cells) < width:
        return len(cells) > max(wanted)
    # A number beyond the last heading means that the cells have shifted.
    return not any(cell and starts_as_number(cell) for cell in cells[width:])


_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    "|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?"
)
_FORMULA = re.compile(r"[\t\r\n]|\s*([=+\-@＝＋－＠]|#.*[!?]$|#n/a$|(true|false)\s*$)", re.IGNORECASE)
_VALUE = re.compile(rf"(?=.*\d)([\d\s.,:/%$€£¥()+-]|(?<=[\d.])[et](?=[\d+-])|{_MONTH}|[ap]m$)+", re.IGNORECASE)


def _spreadsheet_cell(value: object) -> object:
    # Quoting does not stop a spreadsheet from evaluating a cell; a leading apostrophe does.
    if isinstance(value, str) and (_FORMULA.match(value) or _VALUE.fullmatch(value)):
        return "'" + value
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with the byte-order mark that Excel needs. None is an empty cell.

    Text that a spreadsheet would take for a formula, number or date gets a leading apostrophe.
    """
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_spreadsheet_cell, header))
        writer.writerows(map(_spreadsheet_cell, row) for row in rows)
