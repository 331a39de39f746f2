"""Flat views of a field: which cell each pixel shows."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..results.fields import Field

AXES = "xyz"
_SLICES = 3
_PIXELS = 280  # along the longer side of a view of scattered points


@dataclass(frozen=True)
class View:
    """A plane through a field.

    Attributes:
        cells: (across, up) the cell at each pixel, or -1 where there is none.
        axes: The coordinates that run across and up. `extent` has their left, right, bottom and top ends.
        label: Where the plane lies, in a field of three dimensions.
        depth: That third coordinate, and the range of it to which this plane is the nearest.
    """

    cells: np.ndarray
    axes: tuple[int, int]
    extent: tuple[float, float, float, float]
    label: str
    depth: tuple[int, float, float]

    def holds(self, places: np.ndarray) -> np.ndarray:
        """Return (n,) booleans for the (n, dimensions) `places` that belong on this plane."""
        axis, low, high = self.depth
        return (low < places[:, axis]) & (places[:, axis] <= high)


def varying_axes(field: Field) -> list[int]:
    return np.flatnonzero(np.ptp(field["points"].numpy(), axis=0) > 0).tolist()


def views(field: Field) -> list[View]:
    """Return a field's one plane, or in three dimensions a few: across the axis with the fewest layers, or else z."""
    points, axes = field["points"].numpy(), varying_axes(field)
    low, high, on_grid = points.min(0), points.max(0), field["spacing"] is not None
    chosen, depth = [np.arange(len(points))], 0
    if len(axes) == 3:
        levels = [np.unique(column) for column in points.T]
        layered = [axis for axis in reversed(axes) if on_grid or len(levels[axis]) ** 2 <= len(points)]
        depth = min(layered, key=lambda axis: len(levels[axis]), default=2)
        axes.remove(depth)
        count = min(_SLICES, len(levels[depth]))
        if layered:
            layers = levels[depth][np.linspace(0, len(levels[depth]) - 1, count).round().astype(int)]
            chosen = [np.flatnonzero(points[:, depth] == layer) for layer in layers]
        else:
            chosen = np.array_split(points[:, depth].argsort(), count)
    margin = np.array(field["spacing"]) / 2 if on_grid else 0.04 * (high - low)
    (left, bottom), (right, top) = (low - margin)[axes], (high + margin)[axes]
    gaps = [(points[below, depth].max() + points[above, depth].min()) / 2 for below, above in pairwise(chosen)]
    found = []
    for cells, bounds in zip(chosen, pairwise([-np.inf, *gaps, np.inf]), strict=True):
        if on_grid:
            across, up = points[cells][:, axes].T  # a raster's cells are in another order than its coordinates
            pixels = cells[np.lexsort([up, across])].reshape(len(np.unique(across)), -1)
        else:
            pixels = np.append(cells, -1)[
                _nearest((points[cells][:, axes] - (left, bottom)), right - left, top - bottom)
            ]
        label = ""
        if len(chosen) > 1:
            decimals = 2 - int(np.floor(np.log10(high[depth] - low[depth])))
            ends = dict.fromkeys(f"{round(end(points[cells, depth]), decimals):.10g}" for end in (np.min, np.max))
            label = f"{AXES[depth]} = {' to '.join(ends)}"
        found.append(View(pixels, (axes[0], axes[1]), (left, right, bottom, top), label, (depth, *bounds)))
    return found


def shown_aspect(width: float, height: float) -> float:
    """Return a panel's height over its width. It is the true one, unless that would leave only a strip."""
    return float(np.clip(height / width, 0.4, 1.4))


def _nearest(points: np.ndarray, width: float, height: float) -> np.ndarray:
    """Return the (across, up) nearest of (n, 2) `points` in a box from the origin, or -1 far from them all."""
    from scipy.spatial import KDTree

    size = np.array([_PIXELS, round(_PIXELS * shown_aspect(width, height))])
    tree = KDTree(points / (width, height) * size)
    distance, nearest = tree.query(np.indices(size.tolist()).transpose(1, 2, 0) + 0.5)
    # A point fills the gaps to its neighbours, but not a hole in the domain.
    reach = tree.query(tree.data, [min(len(points), 8)])[0][:, 0].clip(2)
    return np.where(distance <= reach[nearest], nearest, -1)
