"""Finds named columns among the several tables that a program wrote."""

import difflib
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..tables.layout import Name, Table, name_key
from ..tables.program import Unreadable, table_columns

_WORD = re.compile(r"""[^\s,;|"'()\[\]{}#%!=]+""")
_MOST_NAMED = 10


class Column(NamedTuple):
    """The (steps,) `values` of a column, the table that holds it, and that table's (steps,) `grid` if it has one."""

    table: Table
    grid: np.ndarray | None
    values: np.ndarray


def read_columns(table: Table, names: Sequence[Name], grid: Name | None) -> list[Column]:
    """Read columns that are all in one table."""
    try:
        found = table_columns(table, [*([] if grid is None else [grid]), *names]).T
    except Unreadable as error:
        with suppress(Unreadable):
            if grid is not None and table_columns(table, names) is not None:
                error.key = "interpolate"  # the other columns can be read, so the grid is at fault
        raise
    return [Column(table, None if grid is None else found[0], values) for values in found[len(found) - len(names) :]]


def locate(tables: Sequence[Table], names: Sequence[str], grid: Name | None, key: str) -> dict[str, Column]:
    """Return the column of each of `names`, from whichever table has it. `key` is the setting that named them."""
    found: dict[str, Column] = {}
    faults: dict[str, Unreadable] = {}
    words = [set(_WORD.findall(name_key(" ".join(table.lines)))) for table in tables]
    for table, known in zip(tables, words, strict=True):
        mentioned = [name for name in names if known.issuperset(_WORD.findall(name_key(name)))]
        for name, column in _readable(table, mentioned, grid, faults).items():
            if not np.array_equal((first := found.setdefault(name, column)).values, column.values, equal_nan=True):
                message = f"expected {name!r} in one output file, got it in {first.table.place} and {table.place}"
                raise Unreadable(f"{message}, with other values. Let the program name them apart", key)
    if absent := [name for name in names if name not in found]:
        raise faults.get(absent[0]) or _unknown(absent, tables, words, key)
    return found


def _readable(table: Table, names: list[str], grid: Name | None, faults: dict[str, Unreadable]) -> dict[str, Column]:
    """Read those of `names` that are columns, and note in `faults` why the others are not. A log may mention any."""
    try:
        return dict(zip(names, read_columns(table, names, grid), strict=True)) if names else {}
    except Unreadable as error:
        if len(names) == 1:
            faults.setdefault(names[0], error)
            return {}
    half = len(names) // 2
    return _readable(table, names[:half], grid, faults) | _readable(table, names[half:], grid, faults)


def _unknown(absent: list[str], tables: Sequence[Table], words: list[set[str]], key: str) -> Unreadable:
    known = sorted(word for found in words for word in found if word[0].isalpha())
    near = difflib.get_close_matches(name_key(absent[0]), known, 3)
    shown = ", ".join(map(repr, absent[:_MOST_NAMED])) + (", ..." if len(absent) > _MOST_NAMED else "")
    message = f"expected a column for {shown} in {' or '.join(str(table.place) for table in tables)}, got none"
    # A file with next to nothing in it may be one solve's own failure.
    certain = all(sum(bool(line.strip()) for line in table.lines) > 1 for table in tables)
    return Unreadable(message + (f" (the nearest: {', '.join(near)})" if near else ""), key, certain)
