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
from .numbers import is_number, starts_as_number

_SEARCH_LINES = 1000
_SEARCH_LINES_OF_A_LOG = 100_000
_SAMPLE_LINES = 50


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
        # numpy.savetxt writes its header as typed, whatever delimiter the rows have.
        found += [replace(one, delimiter=other) for one in found if one.commented for other in table.delimiters]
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
        layouts = [Layout(headings, delimiter, grid=table.grid) for delimiter in table.delimiters]
        if any(len(layouts[0].find(name)) != 1 for name in self.names):
            expected = f"a list with each of {', '.join(self.names)} once"
            raise refusal(table.place, None, expected, repr(header), "Correct problem.data.header")
        layout = self._best(layouts)
        for own in self._headers():
            if own.delimiter != layout.delimiter or own.width != layout.width:
                continue
            if own.commented and self._count_names(own) < len(self.names):
                continue
            if any(own.find(name) not in ([], layout.find(name)) for name in self.names):
                expected = f"the column order of problem.data.header ({', '.join(headings)})"
                raise table.error(own.header_lines.start, expected, "Remove or correct problem.data.header")
            if self.text and not own.commented and self._count_names(own) == len(self.names):
                layout = replace(layout, header_lines=own.header_lines)  # or it could pass for a row of labels
        return layout

    def _readings(self, index: int) -> Iterator[Layout]:
        """The ways in which a line could be a header."""
        line = self.table.lines[index][:LONGEST_LINE]
        if not any(name_key(name) in name_key(line) for name in self.names) and '"' not in line:
            return
        comment = COMMENT.match(line)
        if self.table.grid:
            texts = [re.sub(r"^(\t*)[#%!]+ *(?=\w)", r"\1", line)]
        else:
            line = line[comment.end() :] if comment else line
            texts = [line, END_COMMENT.split(line)[0], *(line.split(":", 1)[1:] if comment else [])]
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
        for index in table.filled(0, _depth(table)):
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
            if most == len(self.names) and any(map(self._has_row_below, latest)):
                break
        return found

    def _has_row_below(self, layout: Layout) -> bool:
        if layout.commented and not self.table.from_program:
            return False
        # Programs often rule a line, or write units, under their header.
        below = self.table.filled(layout.header_lines.stop, 3 if self.table.from_program else 1)
        return self._count_fitting(layout, list(below), self.text) > 0

    def _count_fitting(self, layout: Layout, rows: Sequence[int], text: Collection[Name]) -> int:
        wanted, loose = ([i for name in names for i in layout.find(name)] for names in (self.names, text))
        return sum(layout.fits(self.table.lines[row], wanted, loose) for row in rows)

    def _best(self, layouts: list[Layout]) -> Layout:
        start = max(layout.header_lines.stop for layout in layouts)
        sample = list(islice(self.table.uncommented(start, _SEARCH_LINES), _SAMPLE_LINES))

        def rank(layout: Layout) -> tuple[int, ...]:
            strictly = self._count_fitting(layout, sample, ())
            loosely = self._count_fitting(layout, sample, self.text) if self.text else strictly
            return strictly > 0, loosely > 0, not layout.commented, strictly, loosely, layout.header_lines.start

        return max(layouts, key=rank)

    def _no_header(self, partial: list[Layout]) -> Refusal:
        table, expected = self.table, f"a header row with the columns {', '.join(self.names)}"
        option = f"list the columns in file order in problem.data.header, such as [{', '.join(self.names)}]"
        got, index = "", next(table.uncommented(0, _SEARCH_LINES), 0)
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


def numbered_layout(table: Table) -> Layout:
    """The layout of a table whose columns are known only by number: that of most of its lines of numbers."""
    rows = (i for i in table.uncommented(0, _depth(table)) if _is_numeric(table.lines[i]))
    sample = {i: END_COMMENT.split(table.lines[i])[0] for i in islice(rows, _SAMPLE_LINES)}
    if not sample:
        raise refusal(table.place, None, "rows of numbers", "none", "Check that the table was written")

    def clean_cells(delimiter: str) -> int:
        cells = [cell for line in sample.values() for cell in split(line, delimiter)]
        return sum(1 if is_number(cell) else -starts_as_number(cell) for cell in cells)

    delimiter = max(table.delimiters, key=clean_cells)
    widths = {i: len(split(line.rstrip(delimiter + SPACES), delimiter)) for i, line in sample.items()}
    width = Counter(reversed(widths.values())).most_common(1)[0][0]
    first = next(i for i in widths if widths[i] == width)
    return Layout([f"column {i + 1}" for i in range(width)], delimiter, range(first), grid=table.grid)


def _depth(table: Table) -> int:
    return _SEARCH_LINES_OF_A_LOG if table.from_program else _SEARCH_LINES


def _is_numeric(line: str) -> bool:
    """Whether a line is mostly numbers, unlike "Points: 112"."""
    numbers, words = count_numbers(line)
    return numbers > 0 and (numbers > words or (numbers == words and ":" not in line and "=" not in line))
