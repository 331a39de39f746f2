"""Climbs a log density from many starts at once, by L-BFGS. The target is asked as in hmc.py."""

import math

import torch
from torch import Tensor

from .hmc import Chains, Moving

_MEMORY = 20  # pairs of a step and its change of gradient
_PATIENCE = 10  # trials in which a climb must gain the tolerance
_SUFFICIENT = 1e-4  # Armijo's share of the gain that the slope promises


def climb(start: Chains, free: Tensor, tolerance: float, most: int) -> Moving[Chains]:
    """Move each chain uphill in the (d,) `free` coordinates, in at most `most` trials of one gradient each.

    A chain stops once it has gained less than `tolerance` in its last trials.
    """
    points, density, gradient = (part.clone() for part in start)
    count, dimension = points.shape
    longest = max(1.0, math.sqrt(dimension) / 4)  # of a step, in prior standard deviations
    scale = 0.1 * longest / (gradient * free).norm(dim=1).clamp_min(1e-300)  # the guess of the inverse curvature
    stride = torch.ones_like(scale)
    steps = points.new_zeros(_MEMORY, count, dimension)  # the latest pair is at `filled` - 1, in a ring
    changes, inverses = torch.zeros_like(steps), points.new_zeros(_MEMORY, count)
    filled = points.new_zeros(count, dtype=torch.long)
    rows, recent = torch.arange(count, device=points.device), [density.clone()]
    for _ in range(most):
        slope = gradient[rows] * free
        order = (filled[rows] + torch.arange(_MEMORY, device=points.device)[:, None]) % _MEMORY
        direction = _direction(slope, steps[order, rows], changes[order, rows], inverses[order, rows], scale[rows])
        step = direction * (stride[rows] * (longest / direction.norm(dim=1)).clamp_max(1))[:, None]
        found, new = yield points[rows] + step
        gain, promised = found - density[rows], (step * slope).sum(1)
        better = gain >= _SUFFICIENT * promised
        # After a loss, go to the top of the parabola through it. A point with no density counts as a great loss.
        shorter = (promised / (2 * (promised - gain))).nan_to_num(0).clamp(0.1, 0.5)
        stride[rows] = torch.where(better, 1.0, stride[rows] * shorter)

        change = slope - new * free
        curvature = (step * change).sum(1)
        curved = better & (curvature > 1e-12 * step.norm(dim=1) * change.norm(dim=1))
        scale[rows] = torch.where(curved, curvature / change.square().sum(1), scale[rows])
        stride[rows] = torch.where(better & ~curved, 4 * step.norm(dim=1) / direction.norm(dim=1), stride[rows])
        moved, learnt = rows[better], rows[curved]
        points[moved], density[moved], gradient[moved] = points[moved] + step[better], found[better], new[better]
        slot = filled[learnt] % _MEMORY
        steps[slot, learnt], changes[slot, learnt] = step[curved], change[curved]
        inverses[slot, learnt] = 1 / curvature[curved]
        filled[learnt] += 1

        recent = [*recent[-_PATIENCE:], density.clone()]
        stalled = (density - recent[0])[rows] < (tolerance if len(recent) > _PATIENCE else -math.inf)
        if not len(rows := rows[~stalled & (promised > 0)]):
            break
    return Chains(points, density, gradient)


def _direction(slope: Tensor, steps: Tensor, changes: Tensor, inverses: Tensor, scale: Tensor) -> Tensor:
    """Apply the two-loop recursion to (n, d) `slope`, with (memory, n, d) pairs from the oldest on."""
    weights = []
    for step, change, inverse in zip(
        steps.unbind()[::-1], changes.unbind()[::-1], inverses.unbind()[::-1], strict=True
    ):
        weights.append((inverse * torch.linalg.vecdot(step, slope))[:, None])
        slope = torch.addcmul(slope, weights[-1], change, value=-1)
    slope = slope * scale[:, None]
    for step, change, inverse, weight in zip(steps, changes, inverses, weights[::-1], strict=True):
        slope = torch.addcmul(slope, weight - (inverse * torch.linalg.vecdot(change, slope))[:, None], step)
    return slope
