"""Draws from the prior, over the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..plots import data as pictures
from ..problem.problem import InverseProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 50
_VIEW = 3  # a draw this many times farther out than most would leave the data flat, so it runs off the axes


def draw(
    problem: InverseProblem,
    outputs: Tensor,
    unreachable: Tensor,
    inputs: Any,
    columns: Sequence[str] | None,
    figure: "Figure | None",
) -> "Figure":
    """Draw (draws, *shape) `outputs` as thin lines, and ring the data that are (*shape) `unreachable`."""
    names = pictures._column_names(problem, columns)
    data, missed = pictures._table(problem.observations, names), pictures._table(unreachable, names) > 0
    lines, sides = pictures._table(outputs[:_MOST_LINES], names, 1), pictures._censored_sides(problem, names)
    title = f"{len(lines)} draws from the prior"
    title += f". Ringed: {missed.sum()} of the observations, which it cannot reach" if missed.any() else ""
    panels = pictures._Panels(figure, pictures._layout(problem, inputs, data, names), title, "draws", {})
    for series, column, (axis,) in panels:
        shown = np.zeros(len(data), bool)
        for color, rows in panels.curves(series, np.isfinite(data[:, column]), missed[:, column].astype(float)):
            x, y, out = series.x[rows], data[rows, column], missed[rows, column]
            style = {"ls": "", "marker": "_", "ms": 12} if pictures._separate(series, x) else {"lw": 0.7}
            axis.plot(x, lines[:, rows, column].T, color=color, alpha=0.35, zorder=1, **style)
            pictures._readings(axis, x, y, sides[rows, column], color)
            axis.plot(x[out], y[out], "o", ms=10, mfc="none", mec="crimson", mew=1.3)
            shown[rows] = True
        if shown.any():
            _limit_view(axis, lines[..., column][:, shown], data[:, column][shown])
    return panels.finish()


def _limit_view(axis: Any, lines: np.ndarray, data: np.ndarray) -> None:
    """Keep the (rows,) `data` and the middle half of the (draws, rows) `lines` in view."""
    core = np.concatenate([np.quantile(lines, [0.25, 0.75], axis=0).ravel(), data])
    margin, (bottom, top) = (_VIEW - 1) / 2 * np.ptp(core), axis.get_ylim()
    if margin > 0 and top - bottom > _VIEW * np.ptp(core):
        low, high = max(lines.min(), core.min() - margin), min(lines.max(), core.max() + margin)
        low, high = min(low, core.min()), max(high, core.max())
        axis.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
