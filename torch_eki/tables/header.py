"""Find a table's header and delimiter, from the names of the columns that are wanted."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from .layout import (
    COMMENT,
    END_COMMENT,
    LONGEST_LINE,
    SPACES,
    Layout,
    Name,
    Table,
    count_numbers,
    name_key,
    spaced_headings,
    split,
)
from .messages import Refusal, refusal
from .numbers import computed_number, is_missing, is_number, starts_as_number
from .times import is_time

_SEARCH_LINES = 100_000  # a log or another table may come first
_NEAR_LINES = 1000  # further down, a header must have all the names on one line
_SAMPLE_LINES = 50
_LEAD_IN = re.compile(r"\s*\w+:\s")  # as in "Data:  y  x"


class NoHeader(Refusal):
    """No line names all the wanted columns."""


@dataclass(frozen=True)
class Search:
    """The search of a `table` for the columns `names`, of which those in `text` need not hold numbers."""

    table: Table
    names: Sequence[str]
    text: Collection[Name] = ()

    def layout(self) -> Layout:
        """The layout of a table with a header row."""
        table, found = self.table, self._headers()
        if not found or self._count_names(found[0]) < len(self.names):
            raise NoHeader(*self._no_header(found).args)
        # numpy.savetxt writes its header as typed, whatever delimiter the rows have, and so do some instruments.
        apart = [one for one in found if one.commented]
        if not any(replace(self, text=())._has_row_below(one, _SAMPLE_LINES) for one in found):
            apart = found
        others = [replace(one, delimiter=other) for one in apart for other in table.delimiters]
        found += [one for one in others if one.commented or self._has_full_row(one)]
        # R's write.table puts row names, which have no heading, before each row.
        found += [
            replace(one, headings=["row", *one.headings])
            for one in found
            if table.lines[one.header_lines.start].startswith('"')
            and any(table.lines[i].startswith('"1"') for i in table.filled(one.header_lines.stop, 1))
        ]
        return self._best(found)

    def given_layout(self, header: Sequence[str]) -> Layout:
        """The layout of a table whose columns are named by the user."""
        table, headings = self.table, [header] if isinstance(header, str) else [str(heading) for heading in header]
        layouts = [Layout(headings, delimiter, grid=table.grid, named=False) for delimiter in table.delimiters]
        if any(len(layouts[0].find(name)) != 1 for name in self.names):
            expected = f"a list with each of {', '.join(self.names)} once"
            raise refusal(table.place, None, expected, repr(header), "Correct problem.data.header")
        layout = self._best(layouts)
        layout = replace(layout, header_lines=self._preamble(layout))
        for own in self._headers():
            if own.delimiter != layout.delimiter or own.width != layout.width:
                continue
            if own.commented and self._count_names(own) < len(self.names):
                continue
            if any(own.find(name) not in ([], layout.find(name)) for name in self.names):
                expected = f"the column order of problem.data.header ({', '.join(headings)})"
                raise table.error(own.header_lines.start, expected, "Remove or correct problem.data.header")
            if not own.commented and self._count_names(own) == len(self.names):
                layout = replace(layout, header_lines=own.header_lines, named=True)
        return layout

    def _preamble(self, layout: Layout) -> range:
        """The lines down to the last one without a number that comes before the first faultless row."""
        table, stop, near = self.table, 0, list(self.table.uncommented(0, _NEAR_LINES))
        # If the inputs prove to be numbers, "14 Observations" is no row.
        numeric = self.text and 2 * self._count_fitting(layout, near, ()) > self._count_fitting(layout, near, self.text)
        for index in near:
            if self._count_fitting(layout, [index], () if numeric else self.text):
                return range(stop)
            if not count_numbers(table.lines[index], times=True)[0]:
                stop = index + 1
        return range(0)

    def _readings(self, index: int) -> Iterator[Layout]:
        """The ways in which a line could be a header."""
        line = self.table.lines[index][:LONGEST_LINE]
        key = name_key(line)
        present = [name_key(name) in key for name in self.names]
        if not (all(present) or (index < _NEAR_LINES and (any(present) or '"' in line))):
            return
        # A heading such as "% conversion" starts no comment.
        marked = any(COMMENT.match(name) and key.startswith(name_key(name)) for name in self.names)
        comment = None if marked else COMMENT.match(line)
        if self.table.grid:
            texts = [line if marked else re.sub(r"^(\t*)[#%!]+ *(?=\w)", r"\1", line)]
        else:
            line = line[comment.end() :] if comment else line
            texts = [
                line,
                END_COMMENT.split(line)[0],
                *(line.split(":", 1)[1:] if comment or _LEAD_IN.match(line) else []),
            ]
            texts += [quoted[1]] if (quoted := re.fullmatch(r'\s*"([^"]*)"\s*', line)) else []
        for text in dict.fromkeys(texts):
            for delimiter in self.table.delimiters:
                if record := self.table.record(index, text, delimiter):
                    for headings in spaced_headings(text) if delimiter == SPACES else [record[0]]:
                        yield Layout(headings, delimiter, range(index, record[1]), comment is not None, self.table.grid)

    def _count_names(self, layout: Layout) -> int:
        return sum(bool(layout.find(name)) for name in self.names)

    def _headers(self) -> list[Layout]:
        """The readings that hold the most names, from the lines above the data."""
        found: list[Layout] = []
        table, most = self.table, 1
        depth = 3 if table.from_program else 1  # programs often rule a line, or write units, under their header
        for index in table.filled(0, _SEARCH_LINES):
            if most == len(self.names) and found and not table.from_program:
                numbers, words = count_numbers(table.lines[index])
                if numbers > words and not COMMENT.match(table.lines[index]):
                    break
                # A row of labels is mostly words. Were it passed over, a repeated header would cut it off.
                if self.text and any(
                    self._count_fitting(one, [index], self.text) for one in found if not one.commented
                ):
                    break
            for layout in self._readings(index):
                if (count := self._count_names(layout)) > most:
                    found, most = [], count
                if count == most:
                    found.append(layout)
            # A title or a comment may list the names too, but a real header has rows that fit it.
            latest = (one for one in found if one.header_lines.start == index)
            if most == len(self.names) and any(self._has_row_below(one, depth) for one in latest):
                break
        return found

    def _has_row_below(self, layout: Layout, depth: int) -> bool:
        if layout.commented and not self.table.from_program:
            return False
        return self._count_fitting(layout, list(self.table.filled(layout.header_lines.stop, depth)), self.text) > 0

    def _has_full_row(self, layout: Layout) -> bool:
        """Whether the first line with a number has a cell for each heading, and is not one number such as 0,5."""
        below = self.table.uncommented(layout.header_lines.stop, _SAMPLE_LINES)
        line = next((self.table.lines[i] for i in below if count_numbers(self.table.lines[i])[0]), "")
        if is_number(line) or (layout.delimiter == SPACES and not _may_be_aligned(line)):
            return False
        return replace(layout, headings=layout.cells(line)).width == layout.width

    def _count_fitting(self, layout: Layout, rows: Sequence[int], text: Collection[Name]) -> int:
        wanted, loose = ([i for name in names for i in layout.find(name)] for names in (self.names, text))
        lines = [self.table.lines[row] for row in rows]
        if layout.delimiter == SPACES and layout.named and "\t" in self.table.lines[layout.header_lines.start]:
            lines = [line for line in lines if _may_be_aligned(line)]
        return sum(layout.fits(line, wanted, loose) for line in lines)

    def _best(self, layouts: list[Layout]) -> Layout:
        start = max(layout.header_lines.stop for layout in layouts)
        below = self.table.uncommented(start, _NEAR_LINES)
        rows = (i for i in below if any(self._count_fitting(one, [i], self.text) for one in layouts))
        sample = list(islice(rows, _SAMPLE_LINES))

        def rank(layout: Layout) -> tuple[int, ...]:
            strictly = self._count_fitting(layout, sample, ())
            loosely = self._count_fitting(layout, sample, self.text) if self.text else strictly
            return strictly > 0, loosely > 0, not layout.commented, strictly, loosely, layout.header_lines.start

        return max(layouts, key=rank)

    def _no_header(self, partial: list[Layout]) -> Refusal:
        table, expected = self.table, f"a header row with the columns {', '.join(self.names)}"
        option = f"list the columns in file order in problem.data.header, such as [{', '.join(self.names)}]"
        got, index = "", next(table.uncommented(0, _NEAR_LINES), 0)
        if partial:
            layout = min(reversed(partial), key=lambda one: one.commented)
            absent = ", ".join(repr(name) for name in self.names if not layout.find(name))
            got, index = f"no {absent} in ", layout.header_lines.start
        elif count_numbers(table.lines[index])[0] >= table.fewest_numbers:
            return table.error(index, expected, f"If the file has no header row, add one or {option}")
        fix = f"Name the columns in the file or {option}"
        if not table.lines[index].isascii():
            fix += "; if the names look garbled here, set problem.data.encoding"
        return table.error(index, expected, fix, got)


def numbered_layout(table: Table, columns: Sequence[int]) -> Layout:
    """The layout of a table whose `columns` are known only by their numbers from 1: that of most of its rows.

    Lines that are mostly numbers come first, since a log's messages may hold numbers too. Others count only if
    several are alike.
    """
    texts = ((i, END_COMMENT.split(table.lines[i])[0]) for i in table.uncommented(0, _SEARCH_LINES))
    numeric: dict[int, str] = {}
    worded: dict[int, str] = {}
    for index, text in texts:
        if _is_numeric(text):
            numeric[index] = text
        elif len(worded) < _NEAR_LINES and count_numbers(text)[0]:
            worded[index] = text
        if len(numeric) == _SAMPLE_LINES:
            break
    found = [_commonest(table, sample, columns) for sample in (numeric, worded) if sample]
    for layout, count in found:
        if count > 1:
            return layout
    if not numeric:
        raise refusal(table.place, None, "rows of numbers", "none", "Check that the table was written")
    return found[0][0]


def _commonest(table: Table, sample: dict[int, str], columns: Sequence[int]) -> tuple[Layout, int]:
    """The layout of most of the lines in a `sample`, and how many of those have numbers in the `columns`."""

    def clean_cells(delimiter: str) -> int:
        cells = [cell for line in sample.values() for cell in split(line, delimiter)]
        return sum(1 if is_number(cell) or is_time(cell) else -starts_as_number(cell) for cell in cells)

    delimiter = max(table.delimiters, key=clean_cells)
    rows = {i: split(line.rstrip(delimiter + SPACES), delimiter) for i, line in sample.items()}
    fitting = {i for i, row in rows.items() if all(n <= len(row) and is_number(row[n - 1]) for n in columns)}
    width = Counter(len(rows[i]) for i in sorted(fitting or rows, reverse=True)).most_common(1)[0][0]
    first = next(i for i in rows if len(rows[i]) == width)
    # Rows just above may be missing from the sample, because they hold NaN or more words.
    while first and _may_be_row(split(END_COMMENT.split(table.lines[first - 1])[0], delimiter), width, columns):
        first -= 1
    layout = Layout([f"column {i + 1}" for i in range(width)], delimiter, range(first), named=False)
    return layout, sum(len(rows[i]) == width for i in fitting)


def _may_be_row(cells: list[str], width: int, columns: Sequence[int]) -> bool:
    if not len(cells) == width >= max(columns):
        return False
    wanted = [cells[n - 1] for n in columns]
    return any(computed_number(cell) is not None for cell in cells) and all(
        computed_number(cell) is not None or is_missing(cell) for cell in wanted
    )


def _is_numeric(line: str) -> bool:
    """Whether a line is mostly numbers, unlike "Points: 112"."""
    numbers, words = count_numbers(line, times=True)
    return numbers > 0 and (numbers > words or (numbers == words and ":" not in line and "=" not in line))


def _may_be_aligned(line: str) -> bool:
    """Whether a line may be cut at any white space though its header is not, as "Plate 7 of 12" may not."""
    numbers, words = count_numbers(line, times=True)
    return numbers > words or "\t" in line.strip()
