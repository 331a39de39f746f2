"""From a program's output files to one number an observation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import as_float64
from ..storage.fingerprint import fingerprint
from ..tables.layout import Name, Table
from ..tables.program import Unreadable, listed_numbers, read_output
from .differences import FIRST_ROW, Differences
from .locating import Column, locate, read_columns

_ROUNDING = 2e-5  # of its length, by which a grid printed with five digits may seem to end too soon
_SINGLE_PRECISION = 1e-7  # of its value, by which a grid of one point may miss the data's


@dataclass(frozen=True)
class OutputReader:
    """Reads a plain list of numbers or, given `columns` or `sites`, tables.

    Attributes:
        columns: The program's columns, in the order of the observations' columns.
        grid: The program's column along which to interpolate, and `points` the (rows,) places.
        size: How many numbers there must be, if that is known.
        by_position: Whether a table of nothing but as many columns of numbers stands for `columns`.
        sites: In place of `columns`, the program's column for each row of the data.
    """

    columns: tuple[Name, ...] = ()
    grid: Name | None = None
    points: np.ndarray | None = None
    size: int | None = None
    by_position: bool = False
    sites: tuple[str, ...] = ()
    differences: Differences | None = None

    @classmethod
    def checked(
        cls,
        output_columns: Any,
        interpolate: Any,
        column_by: Any = None,
        drawdown: Any = None,
        change: Any = None,
        files: int = 1,
    ) -> "OutputReader":
        """Build it from `Command`'s arguments, for so many output `files`."""
        if output_columns is not None and column_by is not None:
            raise ValueError("Give output_columns or column_by, got both. column_by names the columns itself.")
        columns, sites = _columns(output_columns), _sites(column_by)
        if files > 1 and (numbered := [name for name in columns if isinstance(name, int)]):
            raise ValueError(
                f"With several output files, output_columns must give names, got the number {numbered[0]}."
            )
        if interpolate is not None and not (columns or sites):
            raise ValueError(
                "interpolate needs output_columns or column_by, got none. Name the columns to interpolate."
            )
        grid, points = (None, None) if interpolate is None else _grid(interpolate)
        if sites and points is not None and len(sites) != len(points):
            raise ValueError(f"column_by and interpolate must have as many rows, got {len(sites)} and {len(points)}.")
        differences = Differences.checked(drawdown, change, None if points is None else len(points))
        return cls(columns, grid, points, sites=sites, differences=differences)

    @property
    def label(self) -> str:
        """What a checkpoint compares."""
        what = f"by site {fingerprint(ascii(self.sites).encode())}" if self.sites else ", ".join(map(str, self.columns))
        at = "" if self.points is None else f" at {self.grid} {fingerprint(self.points.tobytes())}"
        if self.differences:
            at += f" as differences {fingerprint(self.differences.since.tobytes() + self.differences.signs.tobytes())}"
        return f" reading {what}{at}" if what else ""

    def __call__(self, paths: Path | Sequence[Path]) -> np.ndarray:
        """Return (observations,) numbers, or (rows, columns) from tables."""
        tables = [read_output(path) for path in ([paths] if isinstance(paths, Path) else paths)]
        if self.sites:
            return self._by_site(tables)
        if self.columns:
            values = self._by_column(tables)
        else:
            values = np.array([number for table in tables for row in listed_numbers(table) for number in row])
        if self.size not in (None, values.size):
            assert self.size is not None
            places = " and ".join(str(table.place) for table in tables)
            message = f"expected {self.size} outputs, one an observation, got {values.size} in {places}"
            if self.columns:
                message += f" ({len(values)} rows of {len(self.columns)})"
                if self.grid is not None:
                    raise Unreadable(message, "output_columns")
            raise Unreadable(message, "interpolate" if self.columns else "output_columns", values.size > self.size)
        return values

    def _by_column(self, tables: list[Table]) -> np.ndarray:
        if len(tables) > 1:
            located = locate(tables, list(map(str, dict.fromkeys(self.columns))), self.grid, "output_columns")
            found = [located[str(name)] for name in self.columns]
        else:
            bare = self.grid is None and self._is_bare(tables[0])
            found = read_columns(tables[0], range(1, len(self.columns) + 1) if bare else self.columns, self.grid)
        if self.grid is not None:
            return np.stack([self._interpolated(column, slice(None)) for column in found], 1)
        if len({len(column.values) for column in found}) > 1:
            got = ", ".join(dict.fromkeys(f"{len(column.values)} in {column.table.place}" for column in found))
            raise Unreadable(f"expected as many rows in each output file, got {got}", "interpolate")
        return np.stack([column.values for column in found], 1)

    def _by_site(self, tables: list[Table]) -> np.ndarray:
        rows: dict[str, list[int]] = {}
        for row, site in enumerate(self.sites):
            rows.setdefault(site, []).append(row)
        values = np.empty(len(self.sites))
        for site, column in locate(tables, list(rows), self.grid, "column_by").items():
            if self.grid is None and len(column.values) not in (1, len(rows[site])):
                raise Unreadable(
                    f"expected as many rows in {column.table.place} as the data have for {site!r}, so "
                    f"{len(rows[site])}, got {len(column.values)}",
                    "interpolate",
                )
            values[rows[site]] = column.values if self.grid is None else self._interpolated(column, rows[site])
        return values

    def _is_bare(self, table: Table) -> bool:
        if not self.by_position or any(line.lstrip().startswith("#") for line in table.lines):
            return False
        try:
            return {len(row) for row in listed_numbers(table)} == {len(self.columns)}
        except Unreadable:
            return False

    def _interpolated(self, column: Column, rows: slice | list[int]) -> np.ndarray:
        """Return a `column` at the data's `rows`, as a difference where that was asked for."""
        assert self.points is not None
        assert column.grid is not None
        values = self._at(column, self.points[rows])
        if self.differences and (chosen := ~np.isnan(since := self.differences.since[rows])).any():
            earlier = self._at(column, np.where(since == FIRST_ROW, column.grid[0], since)[chosen])
            values[chosen] = (values[chosen] - earlier) * self.differences.signs[rows][chosen]
        return values

    def _at(self, column: Column, points: np.ndarray) -> np.ndarray:
        """Return a `column` at (rows,) `points` of its grid, by straight lines."""
        grid, where = column.grid, f"column {self.grid!r} of {column.table.place}"
        assert grid is not None
        if not np.isfinite(grid).all():
            raise Unreadable(f"expected finite numbers in {where}, got NaN or infinity", "interpolate", certain=False)
        sign = math.copysign(1, grid[-1] - grid[0])
        if (turns := np.flatnonzero(sign * np.diff(grid) < 0)).size:
            got = f"{grid[turns[0] + 1]:g} after {grid[turns[0]]:g}"
            raise Unreadable(f"expected {where} to only rise or only fall, got {got}", "interpolate")
        low, high = grid.min(), grid.max()
        slack = _ROUNDING * (high - low) or _SINGLE_PRECISION * abs(high)
        if points.min() < low - slack or points.max() > high + slack:
            raise Unreadable(
                f"the data lie outside the range of {where}: expected it to cover {points.min():.7g} to "
                f"{points.max():.7g}, got {low:.7g} to {high:.7g}",
                "range",
            )
        return np.interp(sign * points, sign * grid, column.values)


def _columns(given: Any) -> tuple[Name, ...]:
    if given is None:
        return ()
    given = list(given.values()) if isinstance(given, Mapping) else given
    listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not listed:
        raise ValueError("output_columns must name at least one column, got none.")
    return tuple(_name("output_columns", name) for name in listed)


def _sites(given: Any) -> tuple[str, ...]:
    """Read the (rows,) names, which may come as {"site": names}. A whole number is a name too, such as a well's."""
    if given is None:
        return ()
    names = np.asarray(next(iter(given.values())) if isinstance(given, Mapping) and len(given) == 1 else given)
    if names.ndim != 1 or not len(names):
        raise TypeError(f'column_by must be the program\'s column for each row, as in data["site"], got {given!r}.')
    sites = tuple(f"{name:.15g}" if isinstance(name, float) else str(name).strip() for name in names.tolist())
    if "" in sites:
        raise ValueError(f"column_by must have a name in each row, got none in row {sites.index('') + 1}.")
    return sites


def _grid(interpolate: Any) -> tuple[Name, np.ndarray]:
    """Return the program's column along which to interpolate, and the data's (rows,) points."""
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
    return _name("interpolate", grid), points


def _name(where: str, name: Any) -> Name:
    if isinstance(name, str) and name.strip():
        return name
    if isinstance(name, Integral) and not isinstance(name, bool) and int(name) >= 1:
        return int(name)
    raise ValueError(f"{where} must give a column by its name or by its number from 1, got {name!r}.")
