"""Walk the lines under a header, and tell the rows from comments, titles, units and notes."""

import re
from collections.abc import Collection, Sequence

from .censored import censored
from .layout import COMMENT, SPACES, Layout, Table, count_numbers, name_key, split
from .messages import LEAVE_OUT, refusal
from .numbers import computed_number, is_missing, starts_as_number
from .times import is_time

_PLAIN_START = re.compile(r" *-?\d(?!/)")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|min|max|count):?")
_STATISTIC = re.compile(rf"{_SUMMARY.pattern}|(sd|std\.? ?(dev)?|stdev|sem?|minimum|maximum|n)[.:]?")


class Rows:
    """The rows of a table.

    Args:
        wanted: The positions of the columns to read.
        text: Those of them that do not hold numbers.
        labels: Those of `text` that hold no dates or times either, and so say nothing of what is a row.
        only_labels: Whether a row needs nothing but its labels, since all its numbers may be missing.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        wanted: Sequence[int],
        text: Collection[int],
        labels: Collection[int],
        only_labels: bool = False,
    ) -> None:
        self.table, self.layout, self.wanted, self.text = table, layout, wanted, text
        self.only_labels = only_labels
        self.telling = [i for i in wanted if i not in labels]

    def read(self) -> tuple[list[list[str]], list[int]]:
        """The cells of the wanted columns, and the line of each row, from 1."""
        table, layout, wanted, width = self.table, self.layout, self.wanted, self.layout.width
        self._refuse_rows_above_header()
        flat: list[str] = []
        numbers: list[int] = []
        unmeasured: list[tuple[list[str], int]] = []  # labels alone are rows if more follow, and notes if not
        spoilt: ValueError | None = None  # in a program's log this is an error only if more rows follow
        footnote, resume, first = None, layout.header_lines.stop, (self.telling or wanted)[0]
        for index, line in enumerate(table.lines):
            if index < resume or not line.strip():
                continue
            if line.lstrip()[0] in '#%!/"' and self._is_comment(index):
                continue
            cells = layout.cells(line)
            if cells[-1].endswith("\n"):
                if (record := table.record(index, line, layout.delimiter)) is None:
                    raise table.error(index, "a closing quotation mark", "Close or remove the quotation mark")
                cells, resume = record
            shaped = len(cells) == width or layout.has_shape(cells, wanted)
            if table.from_program and numbers and shaped and self._is_remark(cells):
                spoilt = spoilt or table.error(index, "a number in each column", "Correct the program")
                continue
            if not (shaped and _PLAIN_START.match(cells[first])):
                if self._is_empty(cells, shaped):
                    if shaped and self._is_labelled(cells):
                        unmeasured.append((cells, index))
                    continue
                if self._repeats_header(line):
                    continue
                if self._is_text(line, cells, shaped):
                    # A program's messages may interrupt its table, but the header of another table ends it.
                    if numbers and footnote is None and (not table.from_program or self._is_header(line, shaped)):
                        footnote = index
                    continue
                if not shaped:
                    spoilt = spoilt or self._misshapen(index, len(cells))
                    if table.from_program and numbers:
                        continue
            if spoilt is not None:
                raise spoilt
            if footnote is not None:
                raise table.error(footnote, "a row of numbers", f"Correct it, or {LEAVE_OUT}")
            while unmeasured:
                earlier, at = unmeasured.pop(0)
                flat += [earlier[i] for i in wanted]
                numbers.append(at + 1)
            flat += [cells[i] for i in wanted]
            numbers.append(index + 1)
        if not numbers:
            got = f"none from line {layout.header_lines.stop + 1} on"
            raise refusal(table.place, None, "rows of numbers", got, "Check that the measurements were saved")
        self._refuse_summary(numbers[0] - 1, numbers[-1] - 1)
        return [flat[i :: len(wanted)] for i in range(len(wanted))], numbers

    def _refuse_rows_above_header(self) -> None:
        start = self.layout.header_lines.start
        for index, line in enumerate(self.table.lines[: start if self.telling and not self.table.from_program else 0]):
            if not COMMENT.match(line) and self.layout.fits(line, self.wanted, self.text) and self._has_inputs(line):
                fix = f"Move the row below the header, or {LEAVE_OUT}"
                raise self.table.error(index, f"no data above the header on line {start + 1}", fix)

    def _has_inputs(self, line: str) -> bool:
        """Beside labels, one number makes no row: "Rate,500" above the header is a note."""
        cells = self.layout.cells(line)
        return not self.text or sum(starts_as_number(cells[i]) for i in self.telling) > 1

    def _is_comment(self, index: int) -> bool:
        line = self.table.lines[index]
        cells = split(line, self.layout.delimiter)
        if not COMMENT.match(line):
            # A spreadsheet quotes a comment that holds the delimiter.
            return bool(COMMENT.match(line.removeprefix('"'))) and not "".join(cells[1:]).strip()
        if is_missing(next((cell for cell in cells if cell), "") if self.layout.grid else cells[0]):
            return False
        if 0 not in self.telling and re.match(r"\s*#\w", line) and self.layout.fits(line, self.wanted, self.text):
            if self.layout.grid:
                return False
            fix = f"Quote the first cell if it is a label, or {LEAVE_OUT}"
            raise self.table.error(index, "a row or a comment", fix, "a line that could be either: ")
        return True

    def _is_empty(self, cells: list[str], shaped: bool) -> bool:
        telling = [cells[i] for i in self.telling or self.wanted] if shaped else cells
        if self.table.from_program and any("n" in cell.lower() for cell in telling):
            return False  # NaN from a program is a failed solve, which must not be interpolated over
        return all(map(is_missing, telling))

    def _is_labelled(self, cells: list[str]) -> bool:
        """Whether a row without numbers has all its inputs, because those are labels."""
        labels = [cells[i] for i in self.wanted if i not in self.telling]
        return self.only_labels and bool(labels) and all(map(str.strip, labels))

    def _is_text(self, line: str, cells: list[str], shaped: bool) -> bool:
        """Whether a line is a title, units or a footnote, with too little in it to be a measurement."""
        numbers, words = count_numbers(line)
        telling = [cells[i] for i in self.telling if i < len(cells)]
        if self.table.from_program:
            if shaped and all(starts_as_number(cell) or is_missing(cell) for cell in telling):
                return False
            return words > numbers or (words == numbers and not starts_as_number(cells[0]))
        if not self.telling:
            return not shaped
        if telling and _STATISTIC.fullmatch(name_key(telling[0])):
            return True  # "Mean" where a time belongs is no measurement
        enough = numbers >= self.table.fewest_numbers and not self.layout.grid
        if enough and (self.layout.delimiter == SPACES or words <= self.layout.width):
            return False
        return not any(starts_as_number(cell) or is_time(cell) or censored(cell) for cell in telling)

    def _is_remark(self, cells: list[str]) -> bool:
        """Whether a line of a log starts like a row and goes on in words, as "12 iterations" does."""
        words = (cells[i] for i in self.wanted if cells[i][-1:].isalpha() and computed_number(cells[i]) is None)
        return any(words) and starts_as_number(cells[0])

    @staticmethod
    def _is_header(line: str, shaped: bool) -> bool:
        return shaped and count_numbers(line)[0] == 0

    def _refuse_summary(self, first: int, last: int) -> None:
        def labelled(index: int) -> bool:
            cells = split(self.table.lines[index], self.layout.delimiter)[: self.layout.width]
            return any(_SUMMARY.fullmatch(name_key(cell)) for cell in cells)

        if labelled(last) and not labelled(first):
            fix = f"Change its label if it is a measurement, or {LEAVE_OUT}"
            raise self.table.error(last, "a measurement", fix, "what looks like a summary row: ")

    def _repeats_header(self, line: str) -> bool:
        return any(name_key(line) == name_key(self.table.lines[i]) for i in self.layout.header_lines[-3:])

    def _misshapen(self, index: int, count: int) -> ValueError:
        if count < self.layout.width:
            fix = "It is ambiguous which cell is absent: write NA in its place"
        else:
            fix = "Name every column and quote any cell that holds the delimiter, such as a decimal comma"
        separator = "spaces" if self.layout.delimiter == SPACES else repr(self.layout.delimiter)
        expected = f"{self.layout.width} cells separated by {separator}"
        return self.table.error(index, expected, f"{fix}, or {LEAVE_OUT}", f"{count} in ")
