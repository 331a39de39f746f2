"""Tells the modes of a set of draws apart, by the valleys between them."""

import torch
from torch import Tensor

_WINDOW = 0.015  # the share of the draws over which a density is measured, and so about the smallest mode seen
_LEAST_WINDOW = 15  # fewer draws would show valleys by chance
_DEPTH = 0.15  # a valley's density, as a share of the lower peak beside it


def valley(points: Tensor) -> Tensor | None:
    """Return (n,) booleans for one side of the deepest valley in (n, d) `points`, or None if there is none.

    It is sought along each coordinate and each principal axis.
    """
    window = max(_LEAST_WINDOW, int(_WINDOW * len(points)))
    if len(points) < 4 * window:
        return None
    offsets = points - points[0]  # which are exactly 0 where resampling has left only copies
    scaled = (offsets - offsets.mean(0)) / offsets.std(0).clamp_min(1e-300)
    views = torch.cat([scaled, scaled @ torch.linalg.eigh(scaled.T @ scaled).eigenvectors], 1)
    ordered = views.sort(0).values
    widths = ordered[window:] - ordered[:-window]  # the inverse of the density
    # Resampling repeats points, so a peak is measured over two windows.
    doubled = (ordered[2 * window :] - ordered[: -2 * window]) / 2
    edge = widths[: window // 2].clone().fill_(torch.inf)
    peaks = torch.cat([edge, doubled, widths[: window - len(edge)].clone().fill_(torch.inf)])
    left, right = peaks.cummin(0).values, peaks.flip(0).cummin(0).values.flip(0)
    depths = (left.maximum(right) / widths).nan_to_num(1, 1)
    start, view = divmod(int(depths.argmin()), views.shape[1])
    if not depths[start, view] < _DEPTH:
        return None
    inside = ordered[start : start + window + 1, view]
    return views[:, view] > inside[inside.diff().argmax()]


def label_modes(points: Tensor) -> Tensor:
    """Return the (n,) mode of each of (n, d) `points`, from 0 for the heaviest."""
    found, waiting = [], [torch.arange(len(points), device=points.device)]
    while waiting:
        rows = waiting.pop()
        side = valley(points[rows])
        if side is None or min(int(side.sum()), int((~side).sum())) < _WINDOW * len(points):
            found.append(rows)
        else:
            waiting += [rows[side], rows[~side]]
    labels = points.new_zeros(len(points), dtype=torch.long)
    for label, rows in enumerate(sorted(found, key=len, reverse=True)):
        labels[rows] = label
    return labels
