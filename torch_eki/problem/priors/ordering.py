"""Orders points from coarse to fine, on lattices whose spacing halves at each level."""

import numpy as np

_COLOURS = {1: 8, 2: 3, 3: 3}  # along each axis, by the number of axes: points of one stage are twice this far apart
_LEVELS = 48  # a lattice any finer is below the rounding of the coordinates


def coarse_to_fine(points: np.ndarray, most: int) -> tuple[np.ndarray, list[int]]:
    """Order (cells, dimensions) `points` in stages, each of which fills the gaps that the earlier ones left.

    Returns:
        The (cells,) order, and where each stage ends. The first stage covers the points evenly with at most `most`.
        The points within any later stage are several gaps apart, so they hardly depend on each other.
    """
    points = points - points.min(0)
    extent = points.max(0)
    points, extent = points[:, extent > 0], extent[extent > 0]
    spacing = _first_spacing(points, extent, most)
    colours, taken, stages = _COLOURS[len(extent)], np.zeros(len(points), bool), []
    for level in range(_LEVELS):
        scaled = points / spacing * 2.0**level
        nodes = np.floor(scaled + 0.5).astype(np.int64)
        # Each node takes the point nearest to it, unless it has one already.
        ranked = np.lexsort((np.square(scaled - nodes).sum(1), ~taken, *nodes.T))
        chosen = ranked[_first_of_each(nodes[ranked])]
        chosen = chosen[~taken[chosen]]
        odd, colour = nodes[chosen] % 2, nodes[chosen] // 2 % colours
        digits = np.arange(len(extent))
        # The centres of the coarser lattice's boxes come first, then those of its faces and edges.
        kind = (-odd.sum(1) * 8 + odd @ 2**digits) * 32 + colour @ colours**digits
        stages += [chosen[kind == one] for one in np.unique(kind)] if level else [chosen]
        taken[chosen] = True
        if taken.all():
            break
    else:
        stages += [rest[None] for rest in np.flatnonzero(~taken)]
    ends = np.cumsum([len(stage) for stage in stages]).tolist()
    while ends[0] < most / 2 and len(ends) > 2 and ends[1] <= most:  # a far outlier leaves the first lattice too coarse
        del ends[0]
    return np.concatenate(stages), ends


def _first_spacing(points: np.ndarray, extent: np.ndarray, most: int) -> np.ndarray:
    """Return the (dimensions,) spacing of the finest lattice on which `points` take up at most `most` nodes."""

    def spacing(count: int) -> np.ndarray:
        gaps = np.round(count * extent / extent.max())  # whole ones, so that there are nodes on every edge
        return np.where(gaps > 0, extent / gaps.clip(1), extent.max() / count)

    low, high = 1, 2 * most
    while high - low > 1:
        middle = (low + high) // 2
        nodes = np.floor(points / spacing(middle) + 0.5).astype(np.int64)
        taken = len(np.unique(nodes @ (4 * most) ** np.arange(len(extent))))
        low, high = (middle, high) if taken <= most else (low, middle)
    return spacing(low)


def _first_of_each(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], (rows[1:] != rows[:-1]).any(1)])
