"""Maps of a field."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arguments import as_float64, check_integer
from ..problem.problem import InverseProblem
from ..results import bands, estimates, fields
from ..results.result import Result
from . import canvas
from .views import AXES, View, shown_aspect, varying_axes, views

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACROSS = 3  # panels in a row, for a plane
_PLACE = {"color": "C3", "marker": ".", "ms": 4, "ls": ""}
_Z90 = 1.6449


@dataclass(frozen=True)
class _Panel:
    """(cells,) `values` on a colour scale. If it is `logarithmic`, they and its ends are logarithms."""

    title: str
    values: np.ndarray
    low: float
    high: float
    colors: str
    logarithmic: bool = False


def maps(
    problem: InverseProblem,
    result: Result,
    name: str | None = None,
    truth: Any = None,
    *,
    draws: int = 3,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw a field's mean, its SD, how much the data narrowed each cell, and a few draws.

    A log-normal field is on a log scale. The first coordinate runs to the right. In three dimensions there is a row
    for each of three slices.

    Args:
        name: The field, if the prior has several.
        truth: If the data are synthetic: the field's values, all (parameters,) values, or a mapping with its name.
        draws: How many to show.
    """
    bands.check_pair(problem, result)
    check_integer("draws", draws, 0)
    name, field = _chosen(problem.prior.fields, name)
    rows = np.sort(np.random.default_rng(0).permutation(len(result.ensemble))[:draws]).tolist()
    samples = {} if truth is None else {"Truth": _truth(truth, name, field, len(result.names))}
    for number, row in enumerate(rows, 1):
        values = result.ensemble[row, fields.columns(field)].double().cpu().numpy()
        samples[f"{'Draw' if result.has_error_bars else 'Member'} {number}"] = values
    samples = {title: np.log(values) if field["log"] else values for title, values in samples.items()}
    panels = _panels(field, result, samples)

    title = f"{name}: " + ("posterior" if result.has_error_bars else "final ensemble, whose spread is not an error bar")
    title += "" if result.modes is None else ", with all modes together"
    title += ". See the result's warnings" if result.warnings else ""
    if len(varying_axes(field)) < 2:
        return _profiles(figure, title, field, result, panels)
    places = None if problem.places is None else problem.observed(problem.places.T).T.cpu().numpy()
    places = places if places is not None and places.shape[1] == field["points"].shape[1] else None
    return _planes(figure, title, views(field), panels, places)


def _chosen(known: Mapping[str, fields.Field], name: str | None) -> tuple[str, fields.Field]:
    if not known:
        raise ValueError("Expected a GaussianField in the prior, got none. Use plots.marginals for other parameters.")
    name = next(iter(known)) if name is None and len(known) == 1 else name
    if not isinstance(name, str) or name not in known:
        raise ValueError(f"name must be one of the fields {', '.join(known)}, got {name!r}.")
    return name, known[name]


def _truth(given: Any, name: str, field: fields.Field, count: int) -> np.ndarray:
    values = as_float64("truth", given.get(name, given) if isinstance(given, Mapping) else given, "cpu").numpy()
    values = values[fields.columns(field)] if values.shape == (count,) else values
    if values.shape not in (tuple(field["shape"]), (len(field["points"]),)):
        raise ValueError(f"truth must have the shape {tuple(field['shape'])} of {name}, got {values.shape}.")
    if not np.isfinite(values).all() or (field["log"] and values.min() <= 0):
        wanted = "positive, like the field and unlike its logarithm" if field["log"] else "finite"
        raise ValueError(f"truth must be {wanted}, got {values.min():g} to {values.max():g}.")
    return values.ravel()


def _panels(field: fields.Field, result: Result, samples: dict[str, np.ndarray]) -> list[_Panel]:
    """Return the mean, the SD, the narrowing, and then the (cells,) `samples`, which share the mean's scale."""
    mean, std, narrowing = (np.nan_to_num(part.numpy()) for part in fields.cells(field, result.ensemble))
    ends = np.array([[mean.min(), mean.max()], *(np.quantile(one, [0.005, 0.995]) for one in samples.values())])
    low, high, log = float(ends.min()), float(ends.max()), field["log"]
    if high - low <= 1e-9 * abs(high):
        low, high = low - float(field["std"].max()), high + float(field["std"].max())
    spread = ("Standard deviation" if result.has_error_bars else "Spread") + (" of the log" if log else "")
    narrowed = "Narrowed by the data, %" if result.has_error_bars else "Narrower than the prior, %"
    return [
        _Panel("Geometric mean" if log else "Mean", mean, low, high, "viridis", log),
        _Panel(spread, std, 0, float(std.max()) or 1.0, "magma"),
        _Panel(narrowed, 100 * narrowing, 0, 100, "Blues"),
        *(_Panel(title, values, low, high, "viridis", log) for title, values in samples.items()),
    ]


def _planes(
    figure: "Figure | None", title: str, planes: list[View], panels: list[_Panel], places: np.ndarray | None
) -> "Figure":
    """Lay out blocks, each with a row of panels for every plane, and their colour bars below."""
    across = len(panels) if len(planes) > 1 else max(_ACROSS, min(len(panels) - _ACROSS, _ACROSS + 1))
    first = panels if len(planes) > 1 else panels[:_ACROSS]
    blocks = [first, *(panels[start : start + across] for start in range(len(first), len(panels), across))]
    left, right, bottom, top = planes[0].extent
    width = 2.6 if across == _ACROSS else 2.1
    height = width * shown_aspect(right - left, top - bottom)
    x_ticks, y_ticks = _coordinates(left, right, 8 * width), _coordinates(bottom, top)
    margin = 0.5 + 0.18 * (len(planes) > 1) + 0.08 * max(map(len, y_ticks[1]), default=0)
    pitch, tall = width + max(0.3, 0.09 * max(map(len, x_ticks[1]), default=0)), len(planes) * (height + 0.12) + 1.15
    legend = {} if places is None else {"observations": _PLACE}
    sheet = canvas.Sheet(figure, margin + across * pitch, len(blocks) * tall, title, legend)
    for number, block in enumerate(blocks):
        for column, panel in enumerate(block):
            for row, plane in enumerate(planes):
                place = margin + column * pitch, number * tall + 0.3 + row * (height + 0.12)
                axis, last = sheet.axis(*place, width, height), row == len(planes) - 1
                _draw(axis, panel, plane, places if panel is panels[2] else None)
                canvas.title(axis, "" if row else panel.title)
                canvas.mark(axis.xaxis, *(x_ticks if last else ([], [])))
                canvas.mark(axis.yaxis, *(([], []) if column else y_ticks))
                if last:
                    axis.set_xlabel(AXES[plane.axes[0]], fontsize=9, labelpad=0)
                if not column:
                    axis.set_ylabel(f"{plane.label}\n{AXES[plane.axes[1]]}".strip(), fontsize=9)
            _color_bar(sheet.axis(place[0], place[1] + height + 0.47, width, 0.1), panel)
    return sheet.figure


def _draw(axis: Any, panel: _Panel, plane: View, places: np.ndarray | None) -> None:
    pixels = np.ma.masked_where(plane.cells < 0, panel.values[plane.cells]).T
    axis.imshow(
        pixels, panel.colors, vmin=panel.low, vmax=panel.high, origin="lower", extent=plane.extent, aspect="auto"
    )
    axis.set_facecolor("0.85")
    if places is not None:
        axis.plot(*places[plane.holds(places)][:, plane.axes].T, **_PLACE, scalex=False, scaley=False)


def _color_bar(axis: Any, panel: _Panel) -> None:
    axis.imshow(np.arange(128)[None], panel.colors, extent=(panel.low, panel.high, 0, 1), aspect="auto")
    canvas.mark(axis.xaxis, *_ticks(panel.low, panel.high, panel.logarithmic))
    canvas.mark(axis.yaxis, [], [])
    canvas.title(axis, "")


def _coordinates(low: float, high: float, letters: float = np.inf) -> tuple[list[float], list[str]]:
    """Return ticks whose labels fit into so many `letters`. A map's eastings are written out."""
    for most in (4, 2):
        values, labels = canvas.ticks(low, high, False, most)
        labels = [f"{value:.12g}" for value in values] if any("e" not in label for label in labels) else labels
        if sum(map(len, labels)) <= letters:
            break
    return values, labels


def _ticks(low: float, high: float, logarithmic: bool) -> tuple[list[float], list[str]]:
    """Return ticks between two ends. If those are logarithms, so are the ticks, but not their labels."""
    ends = np.exp(np.clip([low, high], -700, 700)) if logarithmic else (low, high)
    values, labels = canvas.ticks(ends[0], ends[1], logarithmic, 5)
    if logarithmic and len(values) == 2 and ends[1] > 8 * ends[0]:  # two powers of ten say too little
        values = [
            v for v in (0.3 * values[0], values[0], 3 * values[0], values[1], 3 * values[1]) if ends[0] <= v <= ends[1]
        ]
        labels = [f"{value:.3g}" for value in values]
    if sum(map(len, labels)) > 20:
        values, labels = values[::2], labels[::2]
    return np.log(values).tolist() if logarithmic else values, labels


def _profiles(
    figure: "Figure | None", title: str, field: fields.Field, result: Result, panels: list[_Panel]
) -> "Figure":
    """Draw a field of one dimension as curves, with the prior behind them."""
    (along,) = varying_axes(field) or [0]
    order = field["points"][:, along].argsort().numpy()
    x, centre, scale = (part.numpy()[order] for part in (field["points"][:, along], field["mean"], field["std"]))
    mean, std, narrowing, *samples = panels
    levels = estimates.as_levels([0.05, 0.95], result.ensemble.device)
    band = estimates.quantiles(result.ensemble[:, fields.columns(field)].double(), levels).cpu().numpy()[:, order]
    styles: dict[str, dict[str, Any]] = {
        "prior, 90 %": {"facecolor": "0.88"},
        "posterior, 90 %" if result.has_error_bars else "90 % of the members": {"facecolor": "#a5c8e1"},
        mean.title.lower(): {"color": "C0", "lw": 2},
    }
    prior, posterior, line = styles.values()
    kinds = ["truth" if one.title == "Truth" else f"{one.title.split()[0].lower()}s" for one in samples]
    styles |= {kind: {"color": "C3", "ls": ":"} if kind == "truth" else {"color": "0.3", "lw": 0.6} for kind in kinds}
    sheet = canvas.Sheet(figure, 8, 5.9, title, styles)
    axes = [sheet.axis(0.8, top, 7, height) for top, height in ((0.1, 2.6), (3.1, 1.0), (4.5, 0.9))]
    axes[0].fill_between(x, centre - _Z90 * scale, centre + _Z90 * scale, **prior)
    axes[0].fill_between(x, *(np.log(band) if field["log"] else band), **posterior)
    axes[1].fill_between(x, 0, scale, **prior)
    for axis, panel in zip(axes, (mean, std, narrowing), strict=True):
        axis.plot(x, panel.values[order], **line)
        canvas.title(axis, "" if panel is mean else panel.title)
        canvas.mark(axis.xaxis, *(canvas.ticks(x[0], x[-1], False, 8) if axis is axes[2] and len(x) > 1 else ([], [])))
        axis.margins(x=0)
    for kind, panel in zip(kinds, samples, strict=True):
        axes[0].plot(x, panel.values[order], **styles[kind])
    axes[1].set_ylim(0, 1.05 * max(scale.max(), std.high))
    axes[2].set_ylim(0, 100)
    axes[2].set_xlabel(AXES[along], fontsize=9)
    for axis in axes:
        low, high = axis.get_ylim()
        canvas.mark(axis.yaxis, *_ticks(low, high, field["log"] and axis is axes[0]))
    return sheet.figure
