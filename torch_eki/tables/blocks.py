"""Cut the lines into blocks at their headers, and take the rows of those that have the wanted one.

Text may stand above and below a block's rows, but not among them, where it may be a spoilt row or start another
experiment. Only a program's log may interrupt its table.
"""

import re
from collections.abc import Iterator
from itertools import islice

from .account import Account, Reason
from .layout import COMMENT, SPACES, Layout, count_numbers, name_key, spaced_headings, split
from .lines import Kind, Lines
from .messages import LEAVE_OUT, refusal
from .numbers import is_number, starts_as_number
from .times import is_time

_LINES_UNDER_A_HEADER = 3  # a rule and a line of units may come before the first row
_NUMERIC = (Kind.ROW, Kind.ODD)
_REASONS = {Kind.COMMENT: Reason.COMMENT, Kind.EMPTY: Reason.EMPTY}


def rows_by_block(lines: Lines, account: Account) -> list[list[int]]:
    """Return the indices of the rows under each repeat of the header. Some may be odd, and summaries."""
    table, header = lines.table, lines.layout.header_lines
    _refuse_rows_above(lines)
    account.leave_out(range(header.start if lines.layout.named else header.stop), Reason.PREAMBLE)
    found = [rows for block in _blocks(lines, account) if (rows := _rows(lines, block, account))]
    if not found:
        got = f"none from line {header.stop + 1} on"
        raise refusal(table.place, None, "rows of numbers", got, "Check that the measurements were saved")
    units = [i for i, reason in account.left_out.items() if reason is Reason.UNITS]
    for index in units if len(found) > 1 else ():
        if index > found[0][-1] and lines.picked[index] not in [lines.picked[i] for i in units if i < found[0][0]]:
            raise table.error(index, "the units of the first block", "Convert the rows, or give each block a file")
    return found


def _blocks(lines: Lines, account: Account) -> Iterator[range]:
    """The lines from each repeat of the header to the next header of any table."""
    start, ours, last_row = lines.layout.header_lines.stop, True, None
    for index in range(start, len(lines.kinds) + 1):
        kind = lines.kinds[index] if index < len(lines.kinds) else Kind.HEADER
        if kind is Kind.ROW:
            last_row = index
        elif kind is Kind.HEADER or (last_row is not None and _heads_another(lines, index, last_row, ours, account)):
            if ours:
                yield range(start, index)
            else:
                account.leave_out(range(start, index), Reason.OTHER_TABLE)
            ours = kind is Kind.HEADER
            if ours and index < len(lines.kinds):
                account.leave_out([index], Reason.HEADER)
            start, last_row = index + ours, None if ours else last_row


def _heads_another(lines: Lines, index: int, last_row: int, ours: bool, account: Account) -> bool:
    """Whether a line below the rows is the header of another table. `ours` says that none has begun since."""
    table, layout = lines.table, lines.layout
    if (found := _as_header(lines, index)) is None:
        return False
    other, row = found
    headings = [layout.headings[i] for i in lines.wanted.columns]
    names = [re.sub(r"\s*[(\[].*", "", heading) or heading for heading in headings]
    rival = layout.named and all(map(other.find, headings if table.from_program else names))
    widths = (layout.width, _width(lines.cells(last_row)))
    alike = (
        Kind.ROW in lines.kinds[row : row + _LINES_UNDER_A_HEADER]
        and other.delimiter == layout.delimiter
        and other.width in widths
    )
    if rival and (alike or not table.from_program):
        expected = f"one table with the columns {', '.join(map(str.strip, headings))}"
        fix = f"If its rows belong to the first, give it the header of line {layout.header_lines.start + 1}. If not, "
        raise table.error(index, expected, fix + "rename one of its columns", "a second one under ")
    if not (ours and alike):
        return True
    # The rows below could go on from those above, with a remark between.
    between = lines.kinds[last_row + 1 : index]
    titled, related = Kind.TEXT in between, any(other.find(name) for name in layout.headings if name.strip())
    if not (titled or Kind.BLANK in between) or lines.is_units(index) or (table.from_program and not related):
        if other.commented:
            raise table.error(index, "a row of numbers", "Put a blank line above it if it starts another table")
        return False
    if not related and (not titled or layout.delimiter == SPACES):
        fix = f"If the rows below it are measurements, {LEAVE_OUT}. If not, put a title above it or delete them"
        account.doubt(index, f"is taken for the header of another table, which is left out. {fix}")
    return True


def _as_header(lines: Lines, index: int) -> tuple[Layout, int] | None:
    """A line's layout and first row, if it starts with a word and has a cell for each cell of the numbers below."""
    table, layout, kind = lines.table, lines.layout, lines.kinds[index]
    text = table.lines[index]
    if commented := kind is Kind.COMMENT and layout.commented:
        text = COMMENT.sub("", text, 1)
    elif kind is not Kind.TEXT and not (kind is Kind.ODD and lines.kinds[index - 1] in (Kind.BLANK, Kind.TEXT)):
        return None
    below = (i for i in range(index + 1, len(lines.kinds)) if lines.kinds[i] is not Kind.BLANK)
    numeric = (i for i in islice(below, _LINES_UNDER_A_HEADER) if _has_numbers(lines, i))
    if (row := next(numeric, None)) is None or Kind.HEADER in lines.kinds[index:row]:
        return None
    fitting = lines.fits(row) or (layout.delimiter == "\t" and "\t" in table.lines[row])
    for delimiter in [layout.delimiter] if fitting else table.delimiters:
        cells = split(table.lines[row], delimiter)
        if not any(is_number(cell) or is_time(cell) for cell in cells):
            continue
        for headings in spaced_headings(text) if delimiter == SPACES else [split(text, delimiter)]:
            other = Layout(headings, delimiter, commented=commented)
            if other.width < 2 or other.width != _width(cells) or is_number(headings[0]):
                continue
            if commented and not any(name_key(a) == name_key(b) for a in headings for b in layout.headings):
                continue
            # Headings may be numbers, as wavelengths are, but then the table must differ from ours.
            if not any(map(is_number, headings)) or (other.width > max(2, layout.width) and is_number(cells[0])):
                return other, row
    return None


def _has_numbers(lines: Lines, index: int) -> bool:
    kind = lines.kinds[index]
    return kind in _NUMERIC or (kind in (Kind.TEXT, Kind.EMPTY) and count_numbers(lines.table.lines[index])[0] > 0)


def _width(cells: list[str]) -> int:
    return Layout(cells, "").width


def _rows(lines: Lines, block: range, account: Account) -> list[int]:
    """The rows of one block. All its other lines are accounted for, or refused."""
    table, kinds = lines.table, lines.kinds
    rows = [i for i in block if kinds[i] is Kind.ROW]
    first, last = (rows[0], rows[-1]) if rows else (block.stop, block.stop)
    for index in (i for i in block if kinds[i] not in (Kind.ROW, Kind.BLANK, Kind.CONTINUED)):
        kind, among = kinds[index], first < index < last
        if kind is Kind.ODD and (among or not _is_aside(lines, index, first, last)):
            if lines.picked[index] is None:
                raise lines.misshapen(index)
            rows.append(index)
        elif kind is Kind.EMPTY and index < last < block.stop and _has_all_inputs(lines, index):
            rows.append(index)
        elif kind is Kind.TEXT and among and not (table.from_program and _is_message(lines, index)):
            raise table.error(index, "a row of numbers", f"Correct it, or {LEAVE_OUT}")
        elif kind is Kind.TEXT and index < first < block.stop and lines.is_units(index):
            account.leave_out([index], Reason.UNITS)
        else:
            account.leave_out([index], _REASONS.get(kind, Reason.NOTE))
            if kind is Kind.TEXT and index in (first - 1, last + 1) and lines.lacks_only_numbers(index):
                fix = f"If it is a row, write a number or NA for its measurement. If not, {LEAVE_OUT}"
                account.doubt(index, f"has the cells of a row but no number, and is left out. {fix}")
    return sorted(rows)


def _is_aside(lines: Lines, index: int, first: int, last: int) -> bool:
    """Whether an odd line above the `first` row or below the `last` is a remark that stands apart from them."""
    if lines.table.from_program and index > last:
        return True  # if it was a row that was cut short, the outputs are too few
    between = range(index + 1, first) if index < first else range(index - 1, last, -1)
    apart = {lines.kinds[i] for i in between} & {Kind.BLANK, Kind.TEXT}
    if len(apart) == 2 and index > last and lines.lacks_an_input(index):
        return True  # it stands under a title of its own, and so may hold any numbers
    return bool(apart) and lines.is_remark(index)


def _is_message(lines: Lines, index: int) -> bool:
    """Whether text in a program's table is sure to be no header."""
    return lines.picked[index] is None or count_numbers(lines.table.lines[index])[0] > 0


def _has_all_inputs(lines: Lines, index: int) -> bool:
    """Whether a line without numbers is a row with nothing measured, because its inputs are labels."""
    if lines.wanted.inputs or not lines.wanted.labels or lines.picked[index] is None:
        return False
    return all(lines.cells(index)[i].strip() for i in lines.wanted.labels)


def _refuse_rows_above(lines: Lines) -> None:
    """Refuse rows just above the header, as sorting leaves them, unless they have a header of their own."""
    table, layout, wanted = lines.table, lines.layout, lines.wanted
    if table.from_program or not layout.named or not wanted.telling:
        return
    row = None
    for index in reversed(range(layout.header_lines.start)):
        if table.is_blank(index) or COMMENT.match(table.lines[index]):
            continue
        cells = layout.cells(table.lines[index])
        # Beside labels, one number makes no row: "Rate,500" is a note.
        fewest = 2 if wanted.labels or wanted.times else 1
        if lines.fits(index) and sum(starts_as_number(cells[i]) for i in wanted.telling) >= fewest:
            row = index
        elif row is not None and _width(cells) >= max(2, _width(layout.cells(table.lines[row]))):
            return
        else:
            break
    if row is not None:
        expected = f"no data above the header on line {layout.header_lines.start + 1}"
        raise table.error(row, expected, f"Move the row below the header, or {LEAVE_OUT}")
