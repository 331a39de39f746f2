"""Read what a simulator wrote: a plain list of numbers, or its own table."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .account import Account
from .blocks import rows_by_block
from .columns import position
from .decoding import read_bytes, to_lines
from .header import NoHeader, Search, numbered_layout
from .layout import Name, Table
from .lines import Lines, Wanted
from .messages import Refusal, shown
from .numbers import computed_number, parse_number

# Fortran drops the E before three digits (1.5-100), lets a minus sign fill the gap between two fields
# (1.5E+00-2.5E+00), and prints stars for what overflows its field.
_FORTRAN = (
    (re.compile(r"(\d\.\d*|\.\d+)[qQ]?([+-]\d{3}|(?<=[qQ])[+-]?\d+)(?![\d.])"), r"\1E\2"),
    (re.compile(r"(\.\d+(?:[eEdD][+-]?\d+)?)(?=-\d*\.\d)"), r"\1 "),
)
_MAY_BE_FORTRAN = re.compile(r"[\d.][+\-qQ]")
_PREAMBLE = re.compile(r"^\s*(@|variables\s*=)", re.IGNORECASE)  # of Grace's and Tecplot's tables
_VECTOR = re.compile(r"(?<!\S)\(([-+.\deE]+(?: [-+.\deE]+)+)\)(?!\S)")  # OpenFOAM's (1 0 0)
_GROUPED = re.compile(r'"-?[1-9]\d{0,2}(?:,\d{3})+\.\d*"')
_STARS = re.compile(r"\*{3,}")


class Unreadable(ValueError):
    """A program's output is not in the form that was expected.

    Attributes:
        key: The setting to change.
        certain: False if it might only be this one solve that went wrong, and left a message or stopped early.
    """

    def __init__(self, message: str, key: str, certain: bool = True) -> None:
        super().__init__(message)
        self.key, self.certain = key, certain


def read_output(path: Path) -> Table:
    """Return the lines of a program's output, with some programs' numbers and comments spelt as others do."""
    try:
        lines = to_lines(Path(path.name), read_bytes(path), None)
    except Refusal as error:
        raise Unreadable(error.cause, "output_file", certain=path.stat().st_size > 2) from None
    for index, line in enumerate(lines):
        if _MAY_BE_FORTRAN.search(line):
            for pattern, replacement in _FORTRAN:
                line = pattern.sub(replacement, line)
        if "***" in line and re.search(r"\d", line) and not re.search(r"[a-z]{2}", line, re.IGNORECASE):
            line = _STARS.sub(" NaN ", line)
        lines[index] = _PREAMBLE.sub("#", _VECTOR.sub(r"\1", line) if "(" in line else line)
    return Table(path.name, lines, from_program=True)


def listed_numbers(table: Table) -> list[list[float]]:
    """Return the numbers on each line of an output that holds nothing else, but for comments after "#"."""
    rows = []
    for line_number, line in enumerate(table.lines, 1):
        row = []
        words, mark = _words(line.partition("#")[0])
        for word in words:
            if (number := computed_number(word, mark)) is None:
                message = f"expected only numbers in {table.place}, got {shown(word)} on line {line_number}"
                raise Unreadable(message, "output_columns", _has_numbers(table))
            row.append(number)
        if row:
            rows.append(row)
    return rows


def _words(line: str) -> tuple[list[str], str]:
    """The cells of a line of a plain list, and its decimal mark. Only quotes or semicolons keep groups of digits."""
    line = _GROUPED.sub(lambda cell: cell[0].replace(",", ""), line).replace('"', "")
    cells = [cell for cell in line.split(";") if cell.strip()]
    if ";" in line and "," in line and all(parse_number(cell, ",") is not None for cell in cells):
        return cells, ","
    mark = "," if ";" in line and "." not in line else "."
    return re.findall(r"[^\s;]+" if mark == "," else r"[^\s,;]+", line), mark


def table_columns(table: Table, names: Sequence[Name]) -> np.ndarray:
    """Return the (rows, names) numbers in these columns of a program's table."""
    headings = list(dict.fromkeys(name for name in names if isinstance(name, str)))
    try:
        numbers = [name for name in names if isinstance(name, int)]
        layout = Search(table, headings).layout() if headings else numbered_layout(table, numbers)
        places = [layout.find(name) or [position(table, layout, name)] for name in names]
        wanted = list(dict.fromkeys(place for found in places for place in found))
        lines = Lines(table, layout, Wanted(wanted))
        rows = [row for block in rows_by_block(lines, Account(table)) for row in block]
        read = lines.columns(rows)
        columns = [read[wanted.index(found[0])] for found in places]
        for name, found, column in zip(names, places, columns, strict=True):
            # Programs such as ngspice repeat their grid beside each result. Only copies that differ are ambiguous.
            if any(read[wanted.index(place)] != column for place in found[1:]):
                position(table, layout, name)
    except Refusal as error:
        key = "output_columns" if isinstance(error, NoHeader) or "column" in error.cause else "output_file"
        raise Unreadable(error.cause, key, _has_numbers(table)) from None
    commas = [cell for column in columns for cell in column if "," in cell]
    # Unlike a person, a program that writes 1,234 means a decimal comma, unless it writes points too.
    points = any("." in cell and "," not in cell for column in columns for cell in column) if commas else True
    mark = "." if points or any(computed_number(cell, ",") is None for cell in commas) else ","
    values = [[computed_number(cell, mark) if cell.strip() else np.nan for cell in column] for column in columns]
    for name, cells, parsed in zip(names, columns, values, strict=True):
        if None in parsed:
            row = parsed.index(None)
            expected = f"a number in column {name!r}"
            message = f"{table.place}, line {rows[row] + 1}: expected {expected}, got {shown(cells[row])}"
            raise Unreadable(message, "output_columns")
    return np.array(values, dtype=np.float64).T


def _has_numbers(table: Table) -> bool:
    return any(computed_number(word) is not None for line in table.lines for word in re.split(r"[\s,;=:|]+", line))
