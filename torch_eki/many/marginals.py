"""Each score's posterior: the Gaussian at the optimum, tested on the model and corrected where it is off.

The test solves the model at both ends of each score's 90 % interval, with the other scores where the Gaussian expects
them. If the objective has risen there as it should, the Gaussian stands. Otherwise the score is profiled: the others
are optimised again, which follows a bent valley. With r the signed root of twice the rise and q the scaled slope,
r + log(q / r) / r is close to a standard normal (Barndorff-Nielsen), and the ends move until it has the right value.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import pick, where
from .descent import Optimum, Slopes, descend
from .objective import Objective

REACH = 1.6448536269514722  # the standard normal's 95 % quantile
_CLOSE = 0.3  # a score's Gaussian stands if both its roots are within this of REACH
_BENT = 0.45  # unless another score's root is off by this much
_PLACED = 0.5  # a profiled end this close to its aim is moved there along its tangent
_ROUNDS = 4
_PROFILE_ITERATIONS = 15
_LARGEST_SHIFT = 1.0  # of the root by the correction, beyond which the expansion means nothing
# A profile that changes the Gaussian no more than this stands. Beyond, it is right for some models and not for others.
_WIDEST, _NARROWEST = 1.8, 1.5  # factors on the standard deviation
_FURTHEST = 0.4  # standard deviations, that the median moves
_HOPELESS = 2.0  # times those


class Marginals(NamedTuple):
    """Each score's quantile function, and whether to believe it.

    Attributes:
        shape: (5, parameters, n) the median, then the slopes against a standard normal's quantiles: below and above
            the median within the 90 % interval, and below and above that interval.
        strain: (n,) the change to the Gaussian, which is mild up to 1; infinite where the profile has broken down.
    """

    shape: Tensor
    strain: Tensor


def scores_at(shape: Tensor, standard: Tensor | float) -> Tensor:
    """Return the scores that match a `standard` normal value, for a (5, ...) `shape` as in `Marginals`."""
    median, below, above, far_below, far_above = shape
    if not isinstance(standard, Tensor):
        near, far = (below, far_below) if standard < 0 else (above, far_above)
        inside = max(-REACH, min(REACH, standard))
        return median.add(near, alpha=inside).add_(far, alpha=standard - inside)
    near, far = torch.where(standard < 0, below, above), torch.where(standard < 0, far_below, far_above)
    within = standard.clamp(-REACH, REACH)
    return median + near * within + far * (standard - within)


def marginals(objective: Objective, which: Tensor, best: Optimum, slopes: Slopes) -> tuple[Marginals, Tensor]:
    """Describe the posteriors of (n,) problems `which` around `best`.

    Also return (n,) true where the end of an interval lies in a region in which the model fails.
    """
    std = best.std
    steps = REACH * best.covariance / std
    ends = best.point[:, None] + torch.cat([-steps, steps], 1)
    ends, deviance = objective.persistent_deviance(ends, which, slopes.spacing(std))
    roots, blocked = (2 * (objective.value(ends, which, deviance) - best.value)).sqrt(), deviance.sum(0).isnan()
    d, n = std.shape
    errors = (roots - REACH).abs_().view(2, d, n).amax(0)
    trusted = (errors < _CLOSE) & (errors.amax(0) < _BENT)
    # Unequal roots show a score of r + bend r^2 deviations, whose quantile at u is u + bend (2 + u^2) to first order.
    bend = ((roots[:d] - roots[d:]) / (2 * REACH**2)).masked_fill_(~trusted, 0) * std
    # A profile rises no faster than a straight line through the optimum, so low roots show a wider law for certain.
    width = std * (2 * REACH / (roots[:d] + roots[d:])).clamp_min_(1).masked_fill_(~trusted, 1)
    shape = torch.stack([best.point + 2 * bend, *(width + side * REACH * bend for side in (-1, 1, -2, 2))]).flatten(1)
    strain = torch.zeros_like(std).masked_fill_(~trusted, math.inf)
    if len(off := where((~trusted & best.settled & ~blocked).flatten())):
        scores, problems = off // n, off % n
        near = best.pick(problems)
        starts = pick(ends.flatten(1), torch.cat([off, off + d * n]))
        found = _profiled(objective, which[problems], scores, near, starts, slopes)
        shape[:, off] = torch.where(found.shape.isfinite().all(0), found.shape, pick(shape, off))
        strain = strain.flatten().index_copy(0, off, found.strain).view(d, n)
    return Marginals(shape.view(5, d, n), strain.amax(0)), blocked


def _profiled(
    objective: Objective, which: Tensor, scores: Tensor, best: Optimum, ends: Tensor, slopes: Slopes
) -> Marginals:
    """Find the (5, n) shape of one of (n,) `scores` each, from (parameters, 2 * n) `ends`, the lower first."""
    d, n = best.point.shape
    every = torch.arange(2 * n, device=ends.device)
    held = scores.repeat(2) == torch.arange(d, device=ends.device)[:, None]
    mode, std, problems = best.point.repeat(1, 2), best.std.repeat(1, 2), which.repeat(2)
    sides = 2 * torch.arange(2, dtype=ends.dtype, device=ends.device).view(2, 1) - 1
    center, width = (values.gather(0, scores[None])[0] for values in (best.point, best.std))

    def profile(columns: Tensor, start: Tensor) -> Optimum:
        expected, fixed = pick(std, columns), pick(held, columns)
        return descend(objective, problems[columns], start, slopes, 0.5, _PROFILE_ITERATIONS, expected, fixed)

    def own(values: Tensor) -> Tensor:
        return (values * held).sum(0).view(2, n) * sides

    found = profile(every, ends)
    for remaining in reversed(range(_ROUNDS)):
        root = (2 * (found.value.view(2, n) - best.value)).sqrt()
        distance, slope = own(found.point - mode), root / own(found.gradient)
        shift = ((found.log_det.view(2, n) - best.log_det) / 2 - slope.log()) / root
        # What the two sides' shifts share is of higher order, and Gauss-Newton's curvature gets it only partly right.
        shift = shift - (shift.mean(0) / 2).nan_to_num(0, 0, 0)
        miss = REACH - shift.nan_to_num(0, 0, 0).clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT) - root
        # Where the model fails or the descent is lost, step back towards the mode.
        usable = found.settled.view(2, n) & (slope > 0) & slope.isfinite()
        factor = torch.where(usable, 1 + miss * slope / distance, 0.6).clamp(1 / 3, 3)
        placed = usable & (miss.abs() < _PLACED)
        if not remaining or not len(moving := where(~placed.flatten())):
            break
        start = pick(mode, moving).lerp(pick(found.point, moving), factor.flatten()[moving])
        found = found.put(moving, profile(moving, start))

    # The median's root undoes the mean shift. On its side, the distance is taken as a parabola in the root.
    chord, share = distance / root, ((shift.flip(0) - shift) / (2 * root)).clamp(0, 0.8)
    opening = chord * (chord / slope).clamp(0.3, 1.7)
    reach = distance * factor
    offset = (sides * (share * root * opening.lerp(chord, share)).minimum(0.8 * reach)).sum(0)
    shape = torch.cat([(center + offset)[None], (reach - sides * offset) / REACH, slope])
    changes = shape[1:].amax(0) / _WIDEST, width.square() / shape[1:3].amin(0) / _NARROWEST, offset.abs() / _FURTHEST
    strain, sound = torch.stack(changes).amax(0) / width, (placed & (shift.abs() < _LARGEST_SHIFT)).all(0)
    return Marginals(shape.masked_fill(~usable.all(0), torch.nan), strain.where(sound & (strain < _HOPELESS), math.inf))
