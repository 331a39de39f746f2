"""The data beside what the model gives: the fit with its residuals, and a forecast."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..problem.problem import InverseProblem
from ..results import bands
from ..results.prediction import Prediction
from ..results.result import Result
from . import canvas
from .series import MOST_CURVES, Panel, Series, as_inputs, into_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = (0.05, 0.95)

_MOST_UNNAMED_COLUMNS = 12
_MOST_POINTS = 5000
_MOST_NAMED_TICKS = 30
_WORST_POINTS = 50
_DENSE = 300
_POINTS = {"ls": "", "marker": "o", "ms": 3.5, "mec": "black", "mew": 0.4}
_OUTER, _INNER = 0.16, 0.38  # the bands' opacity


def fit(
    problem: InverseProblem,
    result: Result,
    inputs: Any = None,
    columns: Sequence[str] | None = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw the data and the fit above the residuals, for each measured column. It makes no solve.

    Args:
        inputs: What to plot against: one value a row of the observations, or a named mapping or data frame of such.
            The one with most values is the axis, and the others split the rows into curves. Text called group or
            kind gives each group its own axes. So do the noise's groups, and sensors of very different sizes.
        columns: The names of the measured columns.

    Observations with labels, such as a data frame, supply both.
    """
    bands.check_pair(problem, result)
    names = _column_names(problem, columns)
    data = _table(problem.observations, names)
    layout = _layout(problem, inputs, data, names)
    line, residuals = _table(result.prediction, names), _table(bands.standardized_residuals(problem, result), names)
    outer, inner = (None if ends is None else _table(ends, names, 1) for ends in _linearized_bands(problem, result))

    what = (
        {"90 % with noise": _OUTER, "90 % of the fit": _INNER} if inner is not None else {"90 % of the noise": _OUTER}
    )
    # A noise that is estimated takes up any misfit, which then says nothing.
    title = f"Misfit {result.misfit:.4g}" if result.noise_std is None else "Data and fit, with the noise estimated"
    title += f"; noise alone gives {problem.noise_level:.4g}" if problem.noise.fixed else ""
    title += "" if result.modes is None else f". The fit is that of mode 0 of {len(result.modes.unique())}"
    panels = _Panels(figure, layout, title + _warned(result.warnings), "fit", what, residuals=True)
    edge, sides = NormalDist().inv_cdf(LEVELS[1]), _censored_sides(problem, names)
    for series, column, (top, bottom) in panels:
        shown = np.isfinite(data[:, column])
        for color, rows in panels.curves(series, shown, np.abs(residuals[:, column])):
            x = series.x[rows]
            for ends, alpha in ((outer, _OUTER), (inner, _INNER)):
                if ends is not None:
                    _band(top, series, x, ends[:, rows, column], color, alpha)
            _line(top, series, x, line[rows, column], color)
            _readings(top, x, data[rows, column], sides[rows, column], color)
            bottom.plot(x, residuals[rows, column], ".", color=color, ms=4)
        bottom.axhspan(-edge, edge, color="0.9", zorder=0)
        bottom.set_ylabel("residual / noise", fontsize=9)
    return panels.finish()


def forecast(
    problem: InverseProblem,
    prediction: Prediction,
    inputs: Any = None,
    new_inputs: Any = None,
    columns: Sequence[str] | None = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw the data and a `prediction` with its bands, for each measured column.

    Args:
        inputs, columns: As for `fit`.
        new_inputs: Like `inputs`, for the rows of `prediction`. The default is the data's own.
    """
    if not isinstance(problem, InverseProblem) or not isinstance(prediction, Prediction):
        got = f"{type(problem).__name__} and {type(prediction).__name__}"
        raise TypeError(f"Expected an InverseProblem and then a Prediction from torch_eki.predict, got {got}.")
    names, shape = _column_names(problem, columns), tuple(prediction.estimate.shape)
    if len(names) > 1 and (shape[-1:] != (len(names),) if len(shape) > 1 else math.prod(shape) % len(names)):
        raise ValueError(f"Expected a prediction with the data's {len(names)} columns, got shape {shape}.")
    data, line = _table(problem.observations, names), _table(prediction.estimate, names)
    old = _inputs(problem, inputs, len(data))
    new = as_inputs("new_inputs", new_inputs, shape, len(line))
    if new_inputs is None and len(line) == len(data):
        old = new = old or {"observation": np.arange(float(len(data)))}
    if len(old) == len(new) == 1 and "input" in (*old, *new):  # a bare array takes the other's name
        key = next((key for key in (*old, *new) if key != "input"), "input")
        old, new = {key: next(iter(old.values()))}, {key: next(iter(new.values()))}
    if not (shared := [key for key in old if key in new]):
        raise ValueError(f"inputs and new_inputs must have a column in common, got {list(old)} and {list(new)}.")
    is_new = np.arange(len(data) + len(line)) >= len(data)
    both = {key: np.concatenate([old[key], new[key]]) for key in shared}
    layout = into_panels(both, is_new.astype(int), np.concatenate([data, line]), names)
    layout = [panel for panel in layout if is_new[panel.rows].any()]

    drawn = {}
    if len(prediction.draws):
        if not prediction.noise_std.isnan().all():
            drawn["90 % with noise"] = (_table(prediction.quantiles(LEVELS, noise=True), names, 1), _OUTER)
        drawn["90 % of the model"] = (_table(prediction.quantiles(LEVELS), names, 1), _INNER)
    title = f"Prediction, with bands from {len(prediction.draws)} draws" if drawn else "Prediction, with no error bars"
    what = {label: alpha for label, (_, alpha) in drawn.items()}
    panels = _Panels(figure, layout, title + _warned(prediction.warnings), "model at the estimate", what)
    for series, column, (axis,) in panels:
        for color, rows in panels.curves(series, is_new):
            for ends, alpha in drawn.values():
                _band(axis, series, series.x[rows], ends[:, rows - len(data), column], color, alpha)
            _line(axis, series, series.x[rows], line[rows - len(data), column], color)
        for color, rows in panels.curves(series, ~is_new):
            _readings(axis, series.x[rows], data[rows, column], _censored_sides(problem, names)[rows, column], color)
    return panels.finish()


def comparison(
    problem: InverseProblem, outputs: Tensor, inputs: Any, columns: Sequence[str] | None, title: str
) -> "Figure":
    """Draw the data and one solve's (observations,) `outputs`."""
    names = _column_names(problem, columns)
    data, line = _table(problem.observations, names), _table(outputs, names)
    panels = _Panels(None, _layout(problem, inputs, data, names), title, "model", {})
    for series, column, (axis,) in panels:
        for color, rows in panels.curves(series, np.isfinite(data[:, column])):
            _line(axis, series, series.x[rows], line[rows, column], color)
            _readings(axis, series.x[rows], data[rows, column], _censored_sides(problem, names)[rows, column], color)
    return panels.finish()


def _linearized_bands(problem: InverseProblem, result: Result) -> tuple[Tensor, Tensor | None]:
    """Return the (2, observations) ends of the band with noise, and of the one without if there are error bars."""
    line, spread = (values.to(problem.observations) for values in (result.prediction, result.prediction_std))
    logarithmic, noisy = problem.noise.kind.logarithmic, bands.noise_band(problem, result, LEVELS[1])
    if not result.has_error_bars:
        return noisy, None
    own = NormalDist().inv_cdf(LEVELS[1]) * (spread / line if logarithmic else spread)
    noise = (noisy / line).log() if logarithmic else noisy - line

    def ends(halves: Tensor) -> Tensor:
        both = halves * halves.new_tensor([[-1.0], [1.0]])
        return line * both.exp() if logarithmic else line + both

    outer = ends(noise.hypot(own))
    return outer.clamp_min(0) if problem.noise.kind.discrete else outer, ends(own)


def _censored_sides(problem: InverseProblem, names: Sequence[str]) -> np.ndarray:
    """Return (rows, columns): -1 where a reading lies below its limit, 1 where above, and otherwise 0."""
    sides = torch.zeros_like(problem.observations)
    sides[problem.present] = problem.noise.known.get("side", 0.0)
    return _table(sides, names)


def _readings(axis: Any, x: np.ndarray, y: np.ndarray, sides: np.ndarray, color: str) -> None:
    """Draw (n,) data. A limit is an open triangle that points to where the reading lies."""
    axis.plot(x[sides == 0], y[sides == 0], color=color, **_points(len(x)))
    for side, marker in ((-1, "v"), (1, "^")):
        if (sides == side).any():
            axis.plot(x[sides == side], y[sides == side], marker, mec=color, mfc="white", ms=5)


def _layout(problem: InverseProblem, inputs: Any, data: np.ndarray, names: Sequence[str]) -> list[Panel]:
    """Return the panels for the (rows, columns) `data`."""
    rows, groups = problem.noise.rows, None
    if rows.labelled and len(names) == 1:
        groups = np.full(len(data), rows.names[0], object)  # a missing observation is not drawn
        groups[problem.present.cpu().numpy()] = np.array(rows.names)[rows.group.cpu().numpy()]
    return into_panels(_inputs(problem, inputs, len(data)), np.zeros(len(data), int), data, names, groups)


def _inputs(problem: InverseProblem, given: Any, rows: int) -> dict[str, np.ndarray]:
    """Return (rows,) columns. The default is the labels of the observations' rows, such as a data frame's index."""
    if given is None and problem.axes and (first := problem.axes[0]).labels is not None and not first.counted:
        given = {str(first.name or "input"): first.labels} if first.size == rows else None
    return as_inputs("inputs", given, tuple(problem.shape), rows)


def _column_names(problem: InverseProblem, given: Sequence[str] | None) -> list[str]:
    """Return a name a panel. Observations with many unnamed columns, or more axes, are flattened into one."""
    count = problem.shape[1] if len(problem.shape) == 2 else 1
    if given is None:
        if len(problem.shape) != 2 or count > _MOST_UNNAMED_COLUMNS:
            return ["value"]
        last = problem.axes[1]
        return (
            [f"column {i}" for i in range(count)] if last.labels is None or last.counted else [*map(str, last.labels)]
        )
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    if len(names) not in (1, count):
        raise ValueError(f"columns must name the {count} columns of the observations, got {names}.")
    return names


def _table(values: Tensor, names: Sequence[str], leading: int = 0) -> np.ndarray:
    """Return `values` as (rows, columns), behind their `leading` axes."""
    return values.to("cpu", torch.float64).numpy().reshape(*values.shape[:leading], -1, len(names))


def _points(count: int) -> dict[str, Any]:
    return _POINTS if count < _DENSE else {"ls": "", "marker": ".", "ms": 2, "alpha": 0.6, "zorder": 1.5}


def _warned(warnings: Sequence[str]) -> str:
    return f". See the result's warning{'s' * (len(warnings) > 1)}" if warnings else ""


def _line(axis: Any, series: Series, x: np.ndarray, y: np.ndarray, color: str) -> None:
    if _separate(series, x):
        axis.plot(x, y, "_", color=color, ms=14, mew=1.5)
    else:
        from matplotlib.patheffects import withStroke

        halo = [withStroke(linewidth=3, foreground="white")] if len(x) >= _DENSE else []  # or the data hide it
        axis.plot(x, y, color=color, lw=1.2, path_effects=halo)


def _band(axis: Any, series: Series, x: np.ndarray, ends: np.ndarray, color: str, alpha: float) -> None:
    if _separate(series, x):
        axis.vlines(x, *ends, color=color, alpha=alpha, lw=9)
    else:
        axis.fill_between(x, *ends, color=color, alpha=alpha, lw=0)


def _separate(series: Series, x: np.ndarray) -> bool:
    return series.names is not None or len(np.unique(x)) == 1


class _Panels:
    """The axes of each panel in `layout`, each with a low one beneath if there are `residuals`.

    Args:
        line: What the lines are.
        shades: The opacity of each band, by label.
    """

    def __init__(
        self,
        figure: "Figure | None",
        layout: list[Panel],
        title: str,
        line: str,
        shades: dict[str, float],
        residuals: bool = False,
    ) -> None:
        self.layout, count = layout, len(layout)
        labels = list(dict.fromkeys(label for panel in layout for label in panel.series.curves))
        self.colors = {label: f"C{number}" for number, label in enumerate(labels)}
        color = "C0" if len(labels) == 1 else "0.3"
        named = self.colors if len(labels) <= MOST_CURVES + ("" in labels) else {"": color}
        legend = {label or "data": {"color": own, **_POINTS} for label, own in named.items()}
        legend[line] = {"color": color, "lw": 1.2}
        legend |= {label: {"facecolor": color, "alpha": alpha} for label, alpha in shades.items()}
        across = count if count < 4 else 2 if count == 4 else 3
        width, main, low = (8.0, 3.3, 1.3) if across == 1 else (5.4 if across == 2 else 4.6, 2.7, 1.1)
        low = low if residuals else 0
        height = 0.15 + main + low + (0.65 if all(panel.series.names is None for panel in layout) else 1.3)
        self.sheet = canvas.Sheet(figure, across * width, math.ceil(count / across) * height, title, legend)
        self.axes: list[tuple[Any, ...]] = []
        for number in range(count):
            left, top = 0.95 + number % across * width, 0.15 + number // across * height
            axes = [self.sheet.axis(left, top, width - 1.15, main)]
            if residuals:
                axes.append(self.sheet.axis(left, top + main + 0.1, width - 1.15, low - 0.1, sharex=axes[0]))
            self.axes.append(tuple(axes))

    def __iter__(self) -> Iterator[tuple[Series, int, tuple[Any, ...]]]:
        return ((panel.series, panel.column, axes) for panel, axes in zip(self.layout, self.axes, strict=True))

    def curves(
        self, series: Series, shown: np.ndarray, badness: np.ndarray | None = None
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each curve's colour and its rows among (rows,) `shown`. Long ones are thinned, but keep their worst."""
        stride = max(1, math.ceil(shown.sum() / _MOST_POINTS))
        for label, rows in series.curves.items():
            rows = rows[shown[rows]]
            kept = np.arange(len(rows)) % stride == 0
            if badness is not None:
                kept[np.argsort(np.nan_to_num(badness[rows]))[-_WORST_POINTS:]] = True
            if len(rows):
                yield self.colors[label], rows[kept]

    def finish(self) -> "Figure":
        from matplotlib.ticker import MaxNLocator

        for panel, axes in zip(self.layout, self.axes, strict=True):
            axes[0].set_ylabel(canvas.literal(canvas.shortened(panel.title, 36)))
            axes[0].ticklabel_format(axis="y", scilimits=(-3, 5))
            for axis, most in zip(axes, (6, 4), strict=False):
                axis.yaxis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5]))
                axis.tick_params(labelsize=9, labelbottom=axis is axes[-1])
                axis.set_title("", y=1.0)  # or else matplotlib measures every tick to place it
            self._label_inputs(axes[-1], panel)
        return self.sheet.figure

    def _label_inputs(self, axis: Any, panel: Panel) -> None:
        from matplotlib.ticker import MaxNLocator

        x, names = panel.series.x[panel.rows], panel.series.names
        axis.set_xlabel(canvas.literal(canvas.shortened(panel.series.name, 60)))
        if names is not None:
            step = math.ceil(len(x) / _MOST_NAMED_TICKS)
            labels = [canvas.literal(canvas.shortened(str(name), 12)) for name in names[::step]]
            canvas.mark(axis.xaxis, x[::step].tolist(), labels, rotation=90)
            axis.set_xlim(-0.6, len(x) - 0.4)
        elif x.dtype.kind == "M":
            from matplotlib import dates

            locator = dates.AutoDateLocator(minticks=3, maxticks=8)
            axis.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        elif x.min() > 0 and x.max() > 200 * x.min() and np.median(x) < 0.2 * x.max():
            axis.set_xscale("log")
            low, high = axis.get_xlim()
            canvas.mark(axis.xaxis, *canvas.ticks(low, high, True, 8))
        else:
            axis.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=bool((x % 1 == 0).all())))
            axis.ticklabel_format(axis="x", scilimits=(-3, 5))
