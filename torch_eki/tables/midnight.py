"""A clock without dates starts again at midnight. Count on from 24:00 where the rows show that it did."""

from collections.abc import Sequence

import numpy as np

_DAY = np.timedelta64(24, "h")
_HALF_A_DAY = np.timedelta64(12, "h")
_WORKING_DAY = np.timedelta64(6, "h")  # at least, from its first reading to its last
_ZERO = np.timedelta64(0, "h")
_LONGEST_STEP = 1.5  # of a logger over midnight, in units of its usual step


def past_midnight(clocks: np.ndarray, labels: Sequence[np.ndarray]) -> tuple[np.ndarray, int | None]:
    """Return (rows,) `clocks` that run on, and the first row after midnight if there seems to be one.

    Rows with the same (rows,) `labels` are one series. The clocks stay as they are if they may as well start
    again for another series.
    """
    if len(clocks) < 2 or clocks.max() >= _DAY or clocks.min() < _ZERO:
        return clocks, None
    series = np.zeros(len(clocks), np.int64)
    for column in (column for column in labels if len(set(column)) < len(column)):  # a sample's number is no series
        series = np.unique(series * len(clocks) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    order = np.argsort(series, kind="stable")
    same = np.diff(series[order]) == 0
    rows, steps = order[1:][same], np.diff(clocks[order])[same]
    short = steps[np.abs(steps) < _HALF_A_DAY]
    if (short < _ZERO).any():
        if (short > _ZERO).any():
            # The rows are in no order, unless their one step back may be a night without readings.
            (falls,) = np.nonzero(steps < _ZERO)
            night = len(falls) == 1 and steps[falls[0]] <= -_WORKING_DAY and clocks[rows[falls[0]]] != clocks[0]
            return clocks, int(rows[falls[0]]) if night else None
        reversed_clocks, row = past_midnight(clocks[::-1], [column[::-1] for column in labels])  # newest first
        return reversed_clocks[::-1], None if row is None else len(clocks) - 1 - row
    longest = _LONGEST_STEP * np.median(steps[steps > _ZERO]) if (steps > _ZERO).any() else _HALF_A_DAY
    back = steps <= -_HALF_A_DAY
    if not back.any() or ((steps[back] + _DAY > longest).any() and (clocks[rows[back]] >= clocks[0]).all()):
        return clocks, None
    first = int(rows[back].min())
    # One night: the clock never comes round to where it began.
    shifted = np.where(clocks < clocks[0] - _WORKING_DAY, clocks + _DAY, clocks)
    if clocks[0] >= _HALF_A_DAY and np.ptp(shifted) < _HALF_A_DAY:
        return shifted, first
    days = np.zeros(len(clocks), np.int64)
    for one in np.unique(series):
        own = clocks[series == one]
        turns = np.diff(own) <= -_HALF_A_DAY
        if (own[1:][turns] == own[0]).any() or abs(own[0] - clocks[0]) >= _WORKING_DAY:
            return clocks, first
        days[series == one] = np.concatenate([[0], np.cumsum(turns)])
    return clocks + days * _DAY, first
