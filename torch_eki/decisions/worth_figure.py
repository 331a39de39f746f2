"""The worth of candidates as a picture: against an input, or on a map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..arguments import as_float64
from ..plots import canvas
from ..plots.data import _Panels, _points
from ..plots.maps import _coordinates
from ..plots.series import Panel, as_inputs, split
from ..plots.views import shown_aspect
from .ranking import Selection, Worth, shown_cuts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RING: dict[str, Any] = {"ls": "", "marker": "o", "ms": 12, "mfc": "none", "mec": "crimson", "mew": 1.6}
_MOST_MAP_ROWS = 4
_FILLED_GRID = 0.6  # the share of a lattice's nodes that must be places, for the map to be drawn in cells


def draw(
    worth: Worth,
    inputs: Any,
    places: Any,
    chosen: Selection | None,
    columns: Sequence[str] | None,
    figure: "Figure | None",
) -> "Figure":
    """See `Worth.plot`."""
    if chosen is not None and not isinstance(chosen, Selection):
        raise TypeError(f"chosen must be a set from best(), got {chosen!r:.80}.")
    names = [] if columns is None else [columns] if isinstance(columns, str) else [*map(str, columns)]
    if len(names) > 1 and worth.shape[-1:] != (len(names),):
        raise ValueError(f"columns must name the last axis of the candidates' shape {worth.shape}, got {names}.")
    kinds = np.resize(names if len(names) > 1 else [""], len(worth.names))
    shown = {"information, nats": (_array(worth.information), _array(worth.information_error))}
    shown |= {
        f"{title}, %": (100 * _array(cut), 100 * _array(error)) for title, (cut, error) in shown_cuts(worth).items()
    }
    marked = (worth.ranking[:1] if chosen is None else chosen.indices).tolist()
    title = f"Worth of {len(kinds)} candidates, from {worth.draws} draws. Ringed: the best"
    title += f" set of {len(marked)}" if len(marked) > 1 else ""
    title += f". See the warning{'s' * (len(worth.findings) > 1)}" if worth.findings else ""
    if places is not None:
        return _maps(figure, title, shown, _places(places, worth), kinds, marked)
    given = as_inputs("inputs", inputs, worth.shape, len(kinds))
    if not given:
        counted = worth.names[0].startswith("candidate")
        given = {"candidate": np.arange(float(len(kinds))) if counted else np.array(worth.names)}
    return _curves(figure, title, shown, given | ({"column": kinds} if len(names) > 1 else {}), marked)


def _curves(
    figure: "Figure | None",
    title: str,
    shown: Mapping[str, tuple[np.ndarray, np.ndarray]],
    inputs: Mapping[str, np.ndarray],
    marked: list[int],
) -> "Figure":
    """Draw each of the (candidates,) values that are `shown`, with its errors, against (candidates,) `inputs`."""
    rows = np.arange(len(next(iter(inputs.values()))))
    series = split(inputs, 0 * rows)
    series = replace(series, curves={label or "candidates": own for label, own in series.curves.items()})
    panels = _Panels(figure, [Panel(name, 0, rows, series) for name in shown], title, "standard error", {})
    for (_, _, (axis,)), (values, errors) in zip(panels, shown.values(), strict=True):
        for color, own in panels.curves(series, np.isfinite(values)):
            axis.vlines(series.x[own], values[own] - errors[own], values[own] + errors[own], color=color, lw=1.2)
            axis.plot(series.x[own], values[own], color=color, **_points(len(own)))
        _ring(axis, series.x[marked], values[marked])
        axis.set_ylim(0, 1.1 * np.nan_to_num(values + errors).max() or 1)
    return panels.finish()


def _maps(
    figure: "Figure | None",
    title: str,
    shown: Mapping[str, tuple[np.ndarray, np.ndarray]],
    places: Mapping[str, np.ndarray],
    kinds: np.ndarray,
    marked: list[int],
) -> "Figure":
    """Draw a row of maps for each of the (candidates,) `kinds`, at two named (candidates,) coordinates."""
    (x_name, x), (y_name, y) = places.items()
    placed, labels = np.isfinite(x + y), list(dict.fromkeys(kinds.tolist()))
    if len(labels) > _MOST_MAP_ROWS:
        kinds, labels = np.full(len(kinds), ""), [""]
    spans = [np.ptp(values[placed]) for values in (x, y)]
    spacing = (math.sqrt(spans[0] * spans[1] / placed.sum()) or max(spans) / 4) or 1.0
    ends = [(values[placed].min() - 0.7 * spacing, values[placed].max() + 0.7 * spacing) for values in (x, y)]
    width = 3.6 if len(shown) < 3 else 2.9
    height = width * shown_aspect(*(high - low for low, high in ends))
    pitch, tall = width + 1.55, height + 0.95
    sheet = canvas.Sheet(figure, len(shown) * pitch + 0.2, len(labels) * tall, title, {})
    for row, label in enumerate(labels):
        own = np.flatnonzero(placed & (kinds == label))
        for column, (name, (values, _)) in enumerate(shown.items()):
            left, top, highest = 0.9 + column * pitch, 0.3 + row * tall, float(np.nan_to_num(values).max()) or 1.0
            axis = sheet.axis(left, top, width, height, facecolor="0.93")
            _paint(axis, x[own], y[own], values[own], highest, 72 * width * spacing / (ends[0][1] - ends[0][0]))
            _ring(axis, *(np.where(kinds[marked] == label, one[marked], np.nan) for one in (x, y)))
            axis.set(xlim=ends[0], ylim=ends[1], xlabel=canvas.literal(x_name), ylabel=canvas.literal(y_name))
            canvas.title(axis, canvas.shortened(f"{label}: {name}" if label else name, 48))
            canvas.mark(axis.xaxis, *_coordinates(*ends[0], 8 * width))
            canvas.mark(axis.yaxis, *_coordinates(*ends[1]))
            bar = sheet.axis(left + width + 0.1, top, 0.12, height)
            bar.imshow(np.arange(128)[:, None], "viridis", origin="lower", extent=(0, 1, 0, highest), aspect="auto")
            bar.yaxis.tick_right()
            canvas.mark(bar.xaxis, [], [])
            canvas.mark(bar.yaxis, *canvas.ticks(0, highest, False, 5))
    return sheet.figure


def _paint(axis: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, highest: float, size: float) -> None:
    """Colour (n,) places by their best value: as cells if they form a lattice, or as dots up to `size` points wide."""
    (columns, across), (rows, up) = (np.unique(one, return_inverse=True) for one in (x, y))
    nodes = len(set(zip(across.tolist(), up.tolist(), strict=True)))
    if min(len(columns), len(rows)) > 2 and nodes >= _FILLED_GRID * len(columns) * len(rows):
        cells = np.full((len(rows), len(columns)), np.nan)
        np.fmax.at(cells, (up, across), values)
        axis.pcolormesh(columns, rows, cells, shading="nearest", vmin=0, vmax=highest)
    else:
        order = np.argsort(np.nan_to_num(values, nan=-1))
        area = np.clip(0.8 * size, 3, 10) ** 2
        axis.scatter(x[order], y[order], area, values[order], vmin=0, vmax=highest, edgecolors="0.3", linewidths=0.3)


def _ring(axis: Any, x: np.ndarray, y: np.ndarray) -> None:
    """Mark (k,) points, and number them if they are several."""
    from matplotlib.patheffects import withStroke

    axis.plot(x, y, **_RING, clip_on=False)
    style = {"color": "crimson", "weight": "bold", "path_effects": [withStroke(linewidth=2.5, foreground="white")]}
    numbers: dict[tuple[Any, Any], list[str]] = {}
    for number, place in enumerate(zip(x, y, strict=True) if len(x) > 1 else (), 1):
        numbers.setdefault(place, []).append(str(number))
    for place, own in numbers.items():
        axis.annotate(", ".join(own), place, (6, 6), textcoords="offset points", **style)


def _places(given: Any, worth: Worth) -> dict[str, np.ndarray]:
    """Return two named (candidates,) coordinates."""
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        points = as_float64("places", given, "cpu")
        if points.ndim < 2 or points.shape[-1] != 2:
            raise ValueError(f"places must have shape (candidates, 2), got {tuple(points.shape)}.")
        given = {"x": points[..., 0], "y": points[..., 1]}
    found = as_inputs("places", given, worth.shape, len(worth.names))
    if len(found) != 2 or any(column.dtype.kind != "f" for column in found.values()):
        raise ValueError(f"places must be two columns of numbers, got {list(found)}.")
    if not np.isfinite(sum(found.values())).any():
        raise ValueError("places must be finite for at least one candidate, got NaN or infinity for all.")
    return found


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().double().numpy()
