"""What each line under a header is, taken alone. `blocks.py` then judges it by its neighbours."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

from .censored import censored
from .layout import COMMENT, SPACES, UNCOMPUTED, Layout, Table, count_numbers, name_key, split
from .messages import LEAVE_OUT, Refusal
from .numbers import computed_number, is_missing, is_number, starts_as_number
from .times import is_time

_PLAIN = re.compile(r"(?: *[-+.]*\d[-+.,:/\deET ]*\n)+")  # cells of digits, which need no closer look
_SENTENCE = re.compile(r"^\d+\)|[^\W\d]{2}\W+[^\W\d]+\W+[^\W\d]|[^\W\d]{2} +[^\W\d]{2}")  # unlike "5 mg/L"
_BRACKETED = re.compile(r"\s*\((?!1\))[\d.,]+\)\s*")  # an accountant's negative number, unlike the unit (1)
_UNIT = re.compile(
    r"[(\[{].*[)\]}]|\S*[/%°^²³]\S*( \S+)?|[pnuµμmcdhkMG]?([mgslLMVAKNJWSFHΩ]|mol|Pa|Hz|[oO]hms?|bar)"
    r"|(sec(ond)?|min(ute)?|h(ou)?r|day|week|year|met(er|re)|count|deg(ree)?|unit)s?"
    r"|[hdC]|deg ?[CF]|ft|pp[mbt]|a\.?u\.?"
)
_SAMPLE_ROWS, _SAMPLE_LINES, _TITLE_LINES = 5, 200, 20


class Kind(Enum):
    BLANK = auto()
    COMMENT = auto()
    HEADER = auto()  # the table's own, again
    ROW = auto()  # though a cell may yet be refused
    EMPTY = auto()  # a row with nothing in the wanted columns, labels aside
    TEXT = auto()  # it holds no measurement
    ODD = auto()  # it may hold a measurement, but has the wrong number of cells or lacks an input
    CONTINUED = auto()  # the rest of a quoted cell


@dataclass(frozen=True)
class Wanted:
    """The positions of the columns to read.

    Attributes:
        columns: All of them, in the order in which they are returned.
        measured: Those that may be missing or censored.
        labels, times: Those that hold labels, and dates or clock times.
    """

    columns: Sequence[int]
    measured: Collection[int] = ()
    labels: Collection[int] = ()
    times: Collection[int] = ()

    @property
    def telling(self) -> list[int]:
        """Those that tell a row from text, as labels cannot."""
        return [i for i in self.columns if i not in self.labels]

    @property
    def inputs(self) -> list[int]:
        """Those in which every row has a number or a time."""
        return [i for i in self.telling if i not in self.measured]


class Lines:
    """The lines under a header.

    Attributes:
        kinds: The kind of each of the table's lines. Those down to the header count as blank.
        picked: The wanted cells of each line that has the shape of a row.
    """

    def __init__(self, table: Table, layout: Layout, wanted: Wanted) -> None:
        self.table, self.layout, self.wanted = table, layout, wanted
        self._telling, self._inputs = wanted.telling, wanted.inputs
        below = table.uncommented(layout.header_lines.stop, _SAMPLE_LINES)
        sample = [layout.cells(table.lines[i]) for i in islice(filter(self.fits, below), _SAMPLE_ROWS)]
        self._numeric = self._numeric_columns(sample)
        self._has_times = any(is_time(cell) for row in sample[:1] for cell in row)
        self._headers = self._header_keys()
        above = table.lines[max(0, layout.header_lines.start - _TITLE_LINES) : layout.header_lines.start]
        self._titles = set(map(_first_word, above)) - {None}
        self.kinds = [Kind.BLANK] * len(table.lines)
        self.picked: list[tuple[str, ...] | None] = [None] * len(table.lines)
        self._records: dict[int, list[str]] = {}
        self._walk()

    def cells(self, index: int) -> list[str]:
        return self._records.get(index) or self.layout.cells(self.table.lines[index])

    def columns(self, rows: Sequence[int]) -> list[list[str]]:
        """The cells of each wanted column in these rows."""
        picked = [self.picked[row] or () for row in rows]
        return [[cells[place] for cells in picked] for place in range(len(self.wanted.columns))]

    def is_remark(self, index: int) -> bool:
        """Whether an odd line is more like "Temperature,25" than like a row with a slip in it."""
        cells = self.cells(index)
        numbers, words = count_numbers(self.table.lines[index])
        if self.picked[index] is not None:
            worded = any(not is_missing(cells[i]) and not re.search(r"\d", cells[i]) for i in self._inputs)
            return worded and numbers < max(2, len(self._numeric) - 1)
        return words > 0 and numbers < max(1, len(self._telling) - len(self.wanted.times))

    def lacks_an_input(self, index: int) -> bool:
        """Whether a line has the cells of a row, but not even a digit for one of its inputs."""
        cells = self.cells(index)
        return self.picked[index] is not None and any(not re.search(r"\d", cells[i]) for i in self._inputs)

    def lacks_only_numbers(self, index: int) -> bool:
        """Whether text could be a row with a word for its measurement, as in "A,trace"."""
        cells = self.cells(index)
        if self._inputs or not len(self._telling) < self.layout.width <= len(cells):
            return False
        others = [i for i in self._numeric if i not in self._telling]
        filled = all(cells[i].strip() for i in self.wanted.columns)
        return filled and all(self._is_value(cells[i], i) for i in others) and self.picked[index] is not None

    def is_units(self, index: int) -> bool:
        if self.picked[index] is None:
            return False
        cells = [cell.strip() for i, cell in enumerate(self.cells(index)) if i in self._telling]
        return any(map(_UNIT.fullmatch, cells)) and all(_UNIT.fullmatch(cell) or is_missing(cell) for cell in cells)

    def misshapen(self, index: int) -> Refusal:
        count = len(self.cells(index))
        if count < self.layout.width:
            fix = "It is ambiguous which cell is absent: write NA in its place"
        else:
            fix = "Name every column and quote any cell that holds the delimiter, such as a decimal comma"
        separator = "spaces" if self.layout.delimiter == SPACES else repr(self.layout.delimiter)
        expected = f"{self.layout.width} cells separated by {separator}"
        return self.table.error(index, expected, f"{fix}, or {LEAVE_OUT}", f"{count} in ")

    def _walk(self) -> None:
        table, layout, kinds, columns, width = (
            self.table,
            self.layout,
            self.kinds,
            self.wanted.columns,
            self.layout.width,
        )
        row, continued = Kind.ROW, Kind.CONTINUED  # looked up once, for the sake of long files
        probed = sorted({*self._telling, *self._numeric[:1]})
        for index in range(layout.header_lines.stop, len(kinds)):
            line = table.lines[index]
            if kinds[index] is continued or not (start := line.lstrip()[:1]):
                continue
            if start in '#%!/"' and self._is_comment(index):
                kinds[index] = Kind.HEADER if name_key(line) in self._headers else Kind.COMMENT
                continue
            cells = layout.cells(line)
            if cells[-1].endswith("\n"):
                if (record := table.record(index, line, layout.delimiter)) is None:
                    raise table.error(index, "a closing quotation mark", "Close or remove the quotation mark")
                cells = self._records[index] = record[0]
                kinds[index + 1 : record[1]] = [Kind.CONTINUED] * (record[1] - index - 1)
            if len(cells) == width or layout.has_shape(cells, columns):
                self.picked[index] = tuple([cells[i] for i in columns])
            in_rows = len(cells) == width and kinds[index - 1] is row
            if in_rows and _PLAIN.fullmatch("\n".join([cells[i] for i in probed]) + "\n"):
                kinds[index] = row
            else:
                kinds[index] = self._kind(index, cells)
                if kinds[index] is Kind.HEADER:
                    self._mark_titles(index)

    def _mark_titles(self, header: int) -> None:
        """Above a repeated header, "Run,2" is no row if the first one has "Run,1" above it."""
        for index in reversed(range(self.layout.header_lines.stop, header)):
            if self.kinds[index] in (Kind.ROW, Kind.ODD):
                if _first_word(self.table.lines[index]) not in self._titles:
                    return
                self.kinds[index] = Kind.TEXT
            elif self.kinds[index] is not Kind.TEXT and self.kinds[index + 1] is not Kind.HEADER:
                return

    def _kind(self, index: int, cells: list[str]) -> Kind:
        line = self.table.lines[index]
        if self.table.is_blank(index):
            return Kind.BLANK
        if name_key(line) in self._headers or self.layout.is_headed_by(cells):
            return Kind.HEADER
        if self.picked[index] is None:
            return Kind.EMPTY if all(map(self._is_missing, cells)) else self._kind_without_shape(line, cells)
        if all(self._is_missing(cells[i]) for i in self._telling or self.wanted.columns):
            return Kind.EMPTY
        if not self._telling:
            return Kind.ROW
        filled = [i for i in self._numeric if i < len(cells) and not self._is_missing(cells[i])]
        values = {i for i in filled if self._is_value(cells[i], i)}
        words = [i for i in filled if i not in values]
        if self.table.from_program:
            if self._numeric[0] in words and len(words) >= len(values) + values.issuperset(self._telling):
                return Kind.TEXT
            return Kind.ODD if set(words) & set(self._telling) else Kind.ROW
        if not values & set(self.wanted.measured or self._inputs):
            exact = any(is_number(cells[i]) or is_time(cells[i]) for i in values & set(self._inputs))
            if not exact or len(words) > len(values):
                return Kind.TEXT
        return Kind.ROW if values.issuperset(self._inputs) else Kind.ODD

    def _kind_without_shape(self, line: str, cells: list[str]) -> Kind:
        """A row with a slip in it has about as many numbers and words as the others. Text has not."""
        numbers, words = count_numbers(line, times=self._has_times)
        worded_columns, enough = self.layout.width - len(self._numeric), numbers >= max(1, len(self._telling))
        if self.layout.delimiter == SPACES and worded_columns and enough and len(cells) > self.layout.width:
            ends = ((0, cells[0]), (self.layout.width - 1, cells[-1]))
            if all(self._is_value(cell, column) for column, cell in ends if column in self._numeric):
                return Kind.ODD  # a label may have a space in it
        if self.table.from_program:
            is_text = words > numbers or (words == numbers and not starts_as_number(cells[0]))
        elif self.layout.delimiter == SPACES:
            is_text = words > numbers
        else:
            has_value = any(self._is_value(cells[i], i) for i in self._telling if i < len(cells))
            is_text = not has_value and (not enough or words > worded_columns)
        return Kind.TEXT if is_text else Kind.ODD

    def _is_missing(self, cell: str) -> bool:
        # NaN from a program is a failed solve, which must not be interpolated over.
        return is_missing(cell) and not (self.table.from_program and "n" in cell.lower())

    def _is_value(self, cell: str, column: int) -> bool:
        """Whether a cell is meant as a value, as a spoilt one such as "5 min" is too."""
        if self.table.from_program and (cell[-1:].isalpha() or is_missing(cell)) and not is_time(cell):
            return computed_number(cell) is not None or is_missing(cell)  # NaN, but not "12 iterations"
        if is_number(cell) or cell.endswith(UNCOMPUTED) or (column in self.wanted.measured and censored(cell)):
            return True
        if is_time(cell):
            return column in self.wanted.times or column not in self._telling
        return (starts_as_number(cell) and not _SENTENCE.search(cell)) or _BRACKETED.fullmatch(cell) is not None

    def _is_comment(self, index: int) -> bool:
        line, layout = self.table.lines[index], self.layout
        cells = split(line, layout.delimiter)
        if not COMMENT.match(line):
            # A spreadsheet quotes a comment that holds the delimiter.
            return bool(COMMENT.match(line.removeprefix('"'))) and not "".join(cells[1:]).strip()
        if is_missing(next((cell for cell in cells if cell), "") if layout.grid else cells[0]):
            return False
        if 0 not in self._telling and re.match(r"\s*#\w", line) and self.fits(index):
            if layout.grid:
                return False
            if name_key(line) not in self._headers:
                fix = f"Quote the first cell if it is a label, or {LEAVE_OUT}"
                raise self.table.error(index, "a row or a comment", fix, "a line that could be either: ")
        return True

    def fits(self, index: int) -> bool:
        """Whether a line is a row with nothing wrong in its numbers."""
        text = [*self.wanted.labels, *self.wanted.times]
        return self.layout.fits(self.table.lines[index], self.wanted.columns, text)

    def _numeric_columns(self, rows: list[list[str]]) -> list[int]:
        """The columns, wanted or not, in which most of these `rows` hold a number or a time."""
        others = sorted({*range(self.layout.width)} - {*self.wanted.columns})
        counts = {i: sum(is_number(c) or is_time(c) for row in rows for c in row[i : i + 1]) for i in others}
        return sorted({*self._telling, *(i for i, count in counts.items() if 2 * count > len(rows))})

    def _header_keys(self) -> set[str]:
        """The lines that repeat the header. If none names the columns, those are the words just above the rows."""
        lines = [self.table.lines[i] for i in self.layout.header_lines[-3:]]
        if not self.layout.named:
            lines = [line for line in lines if len(self.layout.cells(line.lstrip("# "))) >= self.layout.width]
        return set(map(name_key, lines))


def _first_word(line: str) -> str | None:
    return found[1] if (found := re.match(r'[\s",;]*([^\W\d]\w+)', line)) else None
