"""Follows a thin, bent posterior to its ends, which a random walk takes too long to reach.

This is randomize-then-optimize (Bardsley, Solonen, Haario and Laine). Stack the data's residuals and the prior's in
F(u), and let Q span its slopes at the best point. In the coordinates z = F(u) Q a ridge is straight and the posterior
is nearly standard normal. So z is drawn, u is solved for, and an importance weight makes up the rest.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...randomness import RandomStream

_DIFFERENCE = 1e-2  # in the answer's standard deviations: above an emulator's rounding, and far below its bends
_ITERATIONS, _SOLVED = 12, 0.03  # z is matched to this many standard deviations
_LEAST_SHARE = 0.15  # an effective share of the draws; below it the posterior folds over in z


def follow_ridges(
    stacked: Callable[[Tensor], Tensor], starts: Tensor, count: int, random: RandomStream
) -> Tensor | None:
    """Return (count, d) draws of the density exp(-|stacked|^2 / 2), or None if these coordinates do not suit it.

    Args:
        stacked: Maps (n, d) points, in units of about one standard deviation, to (n, k) residuals, k >= d.
        starts: (n, d) points of that density, which need not reach its tails.
    """
    values, dimension = stacked(starts).nan_to_num(1e150, 1e150, -1e150), starts.shape[1]
    best = values.norm(dim=1).argmin(0, keepdim=True)
    basis = torch.linalg.qr(_slopes(stacked, starts[best], values[best])[0].nan_to_num(0, 0, 0)).Q

    def straight(points: Tensor) -> Tensor:
        return stacked(points) @ basis

    wanted, known = random.cloud(count, dimension), values @ basis
    nearest = torch.cdist(wanted, known).argmin(1)
    points, reached = starts[nearest], known[nearest]
    rows = torch.arange(count, device=starts.device)
    for _ in range(_ITERATIONS):  # Newton's method. A step along a ridge leaves it, so no step is refused.
        slopes = _slopes(straight, points[rows], reached[rows]).nan_to_num(0, 0, 0)
        step = torch.linalg.solve_ex(slopes, (wanted - reached)[rows]).result.nan_to_num(0, 0, 0)
        points[rows] += step * (math.sqrt(dimension) / step.norm(dim=1, keepdim=True)).clamp_max(1)
        reached[rows] = straight(points[rows])
        if not len(rows := rows[(wanted - reached)[rows].norm(dim=1) > _SOLVED]):
            break
    values = stacked(points)
    left = (values - values @ basis @ basis.T).square().sum(1)
    weights = -left / 2 - torch.linalg.slogdet(_slopes(straight, points, reached).nan_to_num(0, 0, 0)).logabsdet
    weights = weights.nan_to_num(-math.inf, -math.inf).index_fill(0, rows, -math.inf).softmax(0)
    if not float(1 / weights.square().sum()) > _LEAST_SHARE * count:
        return None
    marks = (torch.arange(count, device=starts.device) + 0.5) / count
    return points[torch.searchsorted(weights.cumsum(0), marks).clamp_max(count - 1)]


def _slopes(function: Callable[[Tensor], Tensor], points: Tensor, values: Tensor) -> Tensor:
    """Return the (n, k, d) slopes of a `function` at (n, d) `points`, where it has the (n, k) `values`."""
    shifts = _DIFFERENCE * torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    return torch.stack([function(points + shift) - values for shift in shifts], 2) / _DIFFERENCE
