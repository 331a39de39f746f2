"""Levenberg-Marquardt descents side by side, each with its own damping. A finished one leaves the batch."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import invert, pick, where
from .objective import Linear, Objective

MAX_ITERATIONS = 200
_LONGEST_STEP = 3.0  # in standard deviations of the prior
_MOST_REJECTIONS = 8
_SECANT_ITERATIONS = 40


@dataclass(frozen=True)
class Slopes:
    """How slopes are taken: by differences over `share` of each standard deviation, but at least `least`.

    Attributes:
        first: The spacing while no standard deviation is known.
        stall: A descent that cannot improve has arrived if the step that it wants is shorter than this many deviations.
    """

    central: bool
    share: float
    least: float
    first: float
    stall: float

    def spacing(self, std: Tensor) -> Tensor:
        """Return the steps for (parameters, n) standard deviations."""
        return (self.share * std).nan_to_num(self.first).clamp_min(self.least)


FINE = {torch.float64: Slopes(False, 3e-3, 1e-9, 1e-4, 0.3), torch.float32: Slopes(False, 0.02, 3e-4, 1e-3, 0.3)}
SIGMA_POINTS = Slopes(True, 0.7, 1e-9, 0.1, 1.0)  # for a model that is rough on a finer scale


class Optimum(NamedTuple):
    """Where descents ended. The value is infinite where one could not start, or was abandoned."""

    point: Tensor  # (parameters, n)
    value: Tensor  # (n,)
    gradient: Tensor  # (parameters, n)
    covariance: Tensor  # (parameters, parameters, n)
    log_det: Tensor  # (n,) of the curvature
    settled: Tensor  # (n,)

    @property
    def std(self) -> Tensor:
        """(parameters, n)."""
        return self.covariance.diagonal().T.sqrt()

    def pick(self, columns: Tensor) -> "Optimum":
        """Return the descents in (k,) `columns`."""
        return Optimum(*(pick(field, columns) for field in self))

    def put(self, columns: Tensor, other: "Optimum") -> "Optimum":
        """Return a copy with `other` in (k,) `columns`."""
        return Optimum(*(own.index_copy(-1, columns, new) for own, new in zip(self, other, strict=True)))


class Drawn(NamedTuple):
    """Starts that are prior draws, which many descents may share."""

    draws: Tensor  # (parameters, k)
    numbers: Tensor  # (n,)


class Known(NamedTuple):
    """The best optimum so far of each descent's problem. A descent that is bound for it ends there."""

    point: Tensor  # (parameters, n)
    value: Tensor  # (n,)
    closing: float  # bound for it: a full step would leave less than this share of the distance


def descend(
    objective: Objective,
    which: Tensor,
    start: Tensor | Drawn,
    slopes: Slopes,
    tolerance: float = 0.1,
    limit: int = MAX_ITERATIONS,
    std: Tensor | None = None,
    held: Tensor | None = None,
    known: Known | None = None,
    secant: bool = False,
) -> Optimum:
    """Minimise the objective of (n,) problems `which` from a (parameters, n) `start`.

    Args:
        tolerance: Take the last step unseen once it is shorter than this many standard deviations.
        std: (parameters, n) the standard deviations to expect, if they are known.
        held: (parameters, n) true for a parameter that stays at its start.
        secant: After the start, take gradients by autograd and update the curvature from those.
    """
    opening, likelihood = None, objective.likelihood
    if isinstance(start, Drawn):
        opening, start = objective.linearize_draws(*start, which, slopes.first, slopes.central), pick(*start)
    d, n = start.shape
    identity = torch.eye(d, dtype=start.dtype, device=start.device)[..., None]
    spacing = torch.full_like(start, slopes.first) if std is None else slopes.spacing(std)
    active, trial = torch.arange(n, device=start.device), start
    damping = rejections = bend = promised = start.new_zeros(n)
    # A descent's state is one column, so that accepting a step or dropping the finished is one operation.
    sizes = [1, d, d, d * d]
    state = start.new_empty(0)
    ended = start.new_empty(3 + 2 * d + d * d, n)

    for iteration in range(limit):
        if secant and iteration:
            opening = _secant(objective, which[active], state, trial)
        value, gradient, curvature = opening or objective.linearize(trial, which[active], spacing, slopes.central)
        opening = None
        proposed = torch.cat([value[None], trial, gradient, curvature.flatten(0, 1)])
        if iteration:
            gain = (state[0] - value) / promised
            better = gain > 0
            state = torch.where(better, proposed, state)
            rejections = (rejections + 1).masked_fill(better, 0)
            # Adding the curvature along the last step halves such a step.
            damping = torch.where(gain > 0.25, damping * torch.where(gain > 0.75, 0.1, 0.7), 4 * damping + bend)
        else:
            state = proposed
        (value,), point, gradient, curvature = state.split(sizes)
        full = curvature = curvature.view(d, d, -1)
        force = gradient
        if held is not None:
            free = ~pick(held, active)
            curvature, force = torch.where(free[:, None] & free, curvature, identity), gradient * free
        covariance, log_det = invert(curvature)
        variances = covariance.diagonal().T
        newton = -(covariance * force).sum(1)
        decrement = -(newton * force).sum(0)

        # A residual beyond the noise is no better known than its own size, and Gauss-Newton crawls there.
        allowance = 1 if likelihood.variance is None else (value / likelihood.count[which[active]]).clamp_min(1)
        arrived = decrement < tolerance**2 * allowance
        settled = arrived | ((rejections >= 3) & (decrement < slopes.stall**2 * allowance))
        lost = ~(value + decrement < math.inf)
        if known is not None:
            goal, behind = pick(known.point, active), value - known.value[active]
            offset = point - goal
            bound = (offset + newton).square_().sum(0) < known.closing**2 * offset.square().sum(0)
            bound &= behind - decrement / 2 > -2
            lost |= bound | (behind > 10 + 10 * decrement) if iteration > 1 else bound
        done = settled | lost | (rejections >= _MOST_REJECTIONS) | (iteration == limit - 1)

        going = where(~done)
        if len(going) < len(active):
            last = torch.where(arrived, newton, 0)
            outcome = [
                (value - torch.where(arrived, decrement / 2, 0)).masked_fill(lost, math.inf)[None],
                log_det[None],
                (settled & ~lost)[None],
                point + last if known is None else torch.where(bound, goal, point + last),
                gradient if held is None else gradient + (full * last).sum(1),
                covariance.flatten(0, 1),
            ]
            # Those that go on are written too, which is cheaper than leaving them out.
            if iteration:
                ended.scatter_(1, active.expand(len(ended), -1), torch.cat(outcome))
            else:
                torch.cat(outcome, out=ended)
            if not len(going):
                break
            moving = (active, state, damping, rejections, curvature, force, newton, variances)
            active, state, damping, rejections, curvature, force, newton, variances = (pick(x, going) for x in moving)

        step = newton
        if len(damped := where(damping > 0)):
            inverse, _ = invert(pick(curvature, damped) + damping[damped] * identity)
            step[:, damped] = -(inverse * pick(force, damped)).sum(1)
        length = step.square().sum(0)
        step *= (_LONGEST_STEP / length.sqrt()).clamp_max(1)
        quadratic = ((curvature * step).sum(1) * step).sum(0)
        promised, bend = -(force * step).sum(0) - quadratic / 2, quadratic / length.clamp_max(_LONGEST_STEP**2)
        trial, spacing = state[1 : d + 1] + step, slopes.spacing(variances.sqrt())

    (value, log_det, flag), point, gradient, covariance = ended.split([3, d, d, d * d])
    return Optimum(point, value, gradient, covariance.view(d, d, n), log_det, flag > 0)


def descend_with_gradients(objective: Objective, which: Tensor, start: Drawn, slopes: Slopes) -> Optimum:
    """Like `descend`, for a differentiable model. Only the first and the last curvature are taken by differences."""
    near = descend(objective, which, start, slopes, tolerance=0.02, limit=_SECANT_ITERATIONS, secant=True)
    return descend(objective, which, near.point, slopes, std=near.std)


def _secant(objective: Objective, which: Tensor, state: Tensor, trial: Tensor) -> Linear:
    """Return the value and gradient at (parameters, n) `trial`, and the BFGS update of the curvature in `state`."""
    d, (value, gradient) = len(trial), objective.differentiate(trial, which)
    (before,), point, slope, curvature = state.split([1, d, d, d * d])
    curvature, step, change = curvature.view(d, d, -1), trial - point, gradient - slope
    if objective.likelihood.variance is None:  # the data weigh more as the level falls
        growth = (2 * (before - value) / objective.likelihood.count[which]).exp().nan_to_num(1, 1).clamp_min(1)
        precision, pulls = objective.scores.precision[..., None], objective.scores.pull(point)
        curvature, change = precision.lerp(curvature, growth), gradient - pulls.lerp(slope, growth)
    expected = (curvature * step).sum(1)
    along, found = (expected * step).sum(0), (change * step).sum(0)
    # Powell's damping keeps the update positive definite.
    change = expected.lerp(change, torch.where(found < 0.2 * along, 0.8 * along / (along - found), 1))
    update = change[:, None] * change / (change * step).sum(0) - expected[:, None] * expected / along
    return value, gradient, curvature + update.nan_to_num(0, 0, 0)
