"""Observations that are the difference of two rows of a program's table, as a drawdown is."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import as_float64

FIRST_ROW = -np.inf
_SIGNS = {"drawdown": -1.0, "change": 1.0}


@dataclass(frozen=True)
class Differences:
    """Attributes:
    since: (rows,) the point from which each row is counted. It may be `FIRST_ROW`, and is NaN for a plain value.
    signs: (rows,) -1 where the earlier value comes first.
    """

    since: np.ndarray
    signs: np.ndarray

    @classmethod
    def checked(cls, drawdown: Any, change: Any, rows: int | None) -> "Differences | None":
        """Build it from `Command`'s arguments, for as many `rows` as are interpolated."""
        given = {
            key: one
            for key, one in zip(_SIGNS, (drawdown, change), strict=True)
            if one is not None and one is not False
        }
        if not given:
            return None
        if rows is None:
            raise ValueError(f"{next(iter(given))} needs interpolate, got none. Name the program's column of times.")
        since, signs = np.full(rows, np.nan), np.ones(rows)
        for key, one in given.items():
            points, chosen = _rule(key, one, rows)
            if (both := chosen & ~np.isnan(since)).any():
                raise ValueError(
                    f"Expected each row to be a drawdown or a change, got both for row {both.argmax() + 1}."
                )
            since[chosen], signs[chosen] = points[chosen], _SIGNS[key]
        return cls(since, signs)


def _rule(key: str, given: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (rows,) earlier points, and the (rows,) mask of the rows that are counted from them."""
    given = {} if given is True else given
    if not isinstance(given, Mapping) or not set(given) <= {"since", "where"}:
        raise TypeError(f"{key} must be true, or give since, where or both, got {given!r}.")
    since, where = given.get("since"), np.asarray(given.get("where", True))
    points = np.array(FIRST_ROW) if since is None else as_float64(f"since in {key}", since, "cpu").numpy()
    if points.shape not in ((), (rows,)):
        raise ValueError(f"since in {key} must be one point, or one for each of {rows} rows, got shape {points.shape}.")
    if where.dtype != bool or where.shape not in ((), (rows,)):
        got = f"{where.dtype} of shape {where.shape}"
        raise ValueError(f"where in {key} must be true or false for each of {rows} rows, got {got}.")
    points = np.broadcast_to(points, rows)
    return points, where & ~np.isnan(points)
