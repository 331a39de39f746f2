"""From a program's output file to one number an observation."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import as_float64
from ..storage.fingerprint import fingerprint
from ..tables.layout import Name, Table
from ..tables.program import Unreadable, listed_numbers, read_output, table_columns

_ROUNDING = 2e-5  # of its length, by which a grid printed with five digits may seem to end too soon


@dataclass(frozen=True)
class OutputReader:
    """Reads a plain list of numbers or, given `columns`, a table.

    Attributes:
        columns: The program's columns, in the order of the observations' columns.
        grid: The program's column along which to interpolate, and `points` the (rows,) places.
        size: How many numbers there must be, if that is known.
        by_position: Whether a table of nothing but as many columns of numbers stands for `columns`.
    """

    columns: tuple[Name, ...] = ()
    grid: Name | None = None
    points: np.ndarray | None = None
    size: int | None = None
    by_position: bool = False

    @classmethod
    def checked(cls, output_columns: Any, interpolate: Any) -> "OutputReader":
        """Build it from `Command`'s arguments."""
        if output_columns is None:
            if interpolate is not None:
                raise ValueError("interpolate needs output_columns, got none. Name the columns to interpolate.")
            return cls()
        if isinstance(output_columns, Mapping):
            output_columns = list(output_columns.values())
        given = output_columns if isinstance(output_columns, Sequence) else [output_columns]
        columns = tuple(_name("output_columns", name) for name in ([given] if isinstance(given, str) else given))
        if not columns:
            raise ValueError("output_columns must name at least one column, got none.")
        if interpolate is None:
            return cls(columns)
        if not isinstance(interpolate, Mapping) or len(interpolate) != 1:
            raise TypeError(
                "interpolate must map one of the program's columns to the data's points, as in {\"time\": times}, "
                f"got {interpolate!r}."
            )
        ((grid, given),) = interpolate.items()
        if np.asarray(given).dtype.kind in "mMU":
            raise TypeError(f"interpolate[{grid!r}] must be the data's points as numbers, got {given!r}.")
        points = as_float64("interpolate", given, "cpu").numpy()
        if points.ndim != 1 or not len(points) or not np.isfinite(points).all():
            raise ValueError(f"interpolate[{grid!r}] must be a vector of finite numbers, got {given!r}.")
        return cls(columns, _name("interpolate", grid), points)

    @property
    def label(self) -> str:
        """What a checkpoint compares."""
        at = "" if self.points is None else f" at {self.grid} {fingerprint(self.points.tobytes())}"
        return f" reading {', '.join(map(str, self.columns))}{at}" if self.columns else ""

    def __call__(self, path: Path) -> np.ndarray:
        """Return (observations,) numbers, or (rows, columns) from a table."""
        table = read_output(path)
        if not self.columns:
            values = np.array([number for row in listed_numbers(table) for number in row])
        elif self.grid is not None:
            try:
                found = table_columns(table, [self.grid, *self.columns])
            except Unreadable as error:
                with suppress(Unreadable):
                    table_columns(table, self.columns)
                    error.key = "interpolate"  # the other columns can be read, so the grid is at fault
                raise
            values = self._interpolated(table, found[:, 0], found[:, 1:])
        else:
            values = table_columns(table, range(1, len(self.columns) + 1) if self._is_bare(table) else self.columns)
        if self.size not in (None, values.size):
            assert self.size is not None
            message = f"expected {self.size} outputs, one an observation, got {values.size} in {table.place}"
            if self.columns:
                message += f" ({len(values)} rows of {len(self.columns)})"
                if self.grid is not None:
                    raise Unreadable(message, "output_columns")
            raise Unreadable(message, "interpolate" if self.columns else "output_columns", values.size > self.size)
        return values

    def _is_bare(self, table: Table) -> bool:
        if not self.by_position or any(line.lstrip().startswith("#") for line in table.lines):
            return False
        try:
            return {len(row) for row in listed_numbers(table)} == {len(self.columns)}
        except Unreadable:
            return False

    def _interpolated(self, table: Table, grid: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Map (steps, columns) `values` on a (steps,) `grid` to (rows, columns), by straight lines."""
        assert self.points is not None
        where = f"column {self.grid!r} of {table.place}"
        if not np.isfinite(grid).all():
            raise Unreadable(f"expected finite numbers in {where}, got NaN or infinity", "interpolate", certain=False)
        sign = math.copysign(1, grid[-1] - grid[0])
        if (turns := np.flatnonzero(sign * np.diff(grid) < 0)).size:
            got = f"{grid[turns[0] + 1]:g} after {grid[turns[0]]:g}"
            raise Unreadable(f"expected {where} to only rise or only fall, got {got}", "interpolate")
        low, high = grid.min(), grid.max()
        slack = _ROUNDING * (high - low)
        if self.points.min() < low - slack or self.points.max() > high + slack:
            raise Unreadable(
                f"the data lie outside the range of {where}: expected it to cover {self.points.min():.7g} to "
                f"{self.points.max():.7g}, got {low:.7g} to {high:.7g}",
                "range",
            )
        return np.stack([np.interp(sign * self.points, sign * grid, column) for column in values.T], 1)


def _name(where: str, name: Any) -> Name:
    if isinstance(name, str) and name.strip():
        return name
    if isinstance(name, Integral) and not isinstance(name, bool) and int(name) >= 1:
        return int(name)
    raise ValueError(f"{where} must give a column by its name or by its number from 1, got {name!r}.")
