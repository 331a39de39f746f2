"""A trust-region descent to a mode, in few solves: slopes are measured again only when steps go wrong."""

import math

import torch
from torch import Tensor

from ...solving.model import Solving
from ..ledger import Ledger, Solve
from .minimum import NEGLIGIBLE, Minimum, Quadratic
from .valley import Valley

_STENCIL = 3e-3  # a difference step, as a share of the posterior's widest spread
_MOST_STEPS = 150  # several times what a thin, bent valley takes
_ARRIVED = 0.1  # a promised gain, a parameter, that leaves the descent well inside the posterior
# The share of the gap to the best minimum that a full step must promise: by fresh slopes, and by old ones.
_HOPE = {True: 0.1, False: 0.05}
_POOR, _GOOD = 0.1, 0.5  # the usual ratios of the true to the promised gain, at which the trust region changes
_SHRINK = 0.6  # of a poor step. Its solve improves the next model, so the usual quarter is only the limit
_TRUE_TO_PROMISE = 0.6, 1.5  # ratios between which old slopes still hold
_BLURRED = 0.3  # of the finest step: a trust region this small sees only the model's own noise
_CRASHES = 6  # failed solves, after which a descent with ever shorter steps is taken to stand at a region that fails
_SPARE_STEPS = (0.6, 0.3, 1.5)  # multiples of the step, for workers that would be idle


class Descent:
    """Descends from any start.

    Args:
        finest: The shortest latent step over which the model's own noise lets slopes be measured.
    """

    def __init__(self, ledger: Ledger, finest: float) -> None:
        self.ledger, self.finest = ledger, finest
        self.latest: Minimum | None = None  # of the descent under way, should the budget end it

    def run(self, start: Solve, known: list[Minimum]) -> Solving[Minimum | None]:
        """Return a new minimum, the one of `known` to which the descent leads, or None if it cannot catch up."""
        ledger, dimension, first = self.ledger, len(start.latent), len(self.ledger.solves)
        if (joined := _joined(known, start, ledger.residuals([start])[0])) is not None:
            return joined
        radius = math.sqrt(max(1, dimension / 4))  # half the distance of a draw from the prior's centre
        widest, best = 2 * radius, min(known, key=lambda minimum: minimum.cost, default=None)
        model, stencil = yield from self._measure(start, _STENCIL / 3, bool(known))
        failures, crashes, fresh, ratio = 0, 0, True, 0.0
        for _ in range(_MOST_STEPS):
            here, promise = model.solve, model.promise
            self.latest = Minimum(model, stencil, False)
            newton = model.step(here.latent, model.residuals) if fresh else None
            if (joined := _joined(known, here, model.residuals, newton)) is not None:
                return joined
            arrived = promise < _ARRIVED * (dimension + 2) or radius < _BLURRED * self.finest
            arrived |= crashes >= _CRASHES and radius < float(model.gaussian.spreads[-1])
            hopeless = best is not None and promise < _HOPE[fresh] * (model.above(best.model) - NEGLIGIBLE)
            if arrived and (fresh or (_TRUE_TO_PROMISE[0] < ratio < _TRUE_TO_PROMISE[1] and self._fits(here))):
                return Minimum(model, stencil, True)
            if hopeless and fresh:
                return None
            if not fresh and (arrived or hopeless or failures >= 3 + dimension // 6):
                width = _STENCIL * float(model.gaussian.spreads[0])
                model, stencil = yield from self._measure(here, width, risky=crashes > 1 or bool(known))
                failures, fresh = 0, True
                continue

            step, gain = Valley(ledger, here, stencil, ledger.solves[first:], radius, self.finest).descend(
                model.weights
            )
            trial = yield from self._try(here, step, risky=crashes > 1 or bool(known))
            crashes += not trial.usable_beside(here)
            ratio, length = (here.cost - trial.cost) / max(gain, 1e-300), float(step.norm())
            failures = 0 if ratio > _POOR else failures + 1
            if failures:
                radius = max(_SHRINK * length, radius / 4)
            elif ratio > _GOOD:
                radius = min(widest, max(radius, 2 * length))
            if trial.cost < here.cost:
                valley = Valley(ledger, trial, stencil, ledger.solves[first:], radius, self.finest)
                model, fresh = Quadratic.at(ledger, trial, valley.at(0 * step)[1]), False
        return Minimum(model, stencil, False)

    def _fits(self, solve: Solve) -> bool:
        """Say whether given noise vouches for a fit. If not, old slopes may hide a way down, as from an amplitude 0."""
        return not self.ledger.likelihood.unknowns and not self.ledger.quality(solve).too_large

    def _try(self, here: Solve, step: Tensor, risky: bool) -> Solving[Solve]:
        """Return the best solve along a (parameters,) `step`."""
        multiples = step.new_tensor([1, *_SPARE_STEPS[: self.ledger.batch - 1]])
        trials = yield from self.ledger.solve(here.latent + multiples[:, None] * step, risky)
        return min(trials, key=lambda solve: solve.cost)

    def _measure(self, center: Solve, width: float, risky: bool = False) -> Solving[tuple[Quadratic, list[Solve]]]:
        """Take differences along each parameter. A step that fails is tried on the other side."""
        steps = torch.diag(torch.full_like(center.latent, max(width, self.finest)))
        stencil = yield from self.ledger.solve(center.latent + steps, risky)
        for factor in (-1, 2, -3):
            if rows := [row for row, solve in enumerate(stencil) if not solve.usable_beside(center)]:
                again = yield from self.ledger.solve(center.latent + factor * steps[rows], risky)
                for row, solve in zip(rows, again, strict=True):
                    stencil[row] = solve
        lengths = (torch.stack([solve.latent for solve in stencil]) - center.latent).diagonal()
        slopes = (self.ledger.residuals(stencil) - self.ledger.residuals([center])) / lengths[:, None]
        slopes[[row for row, solve in enumerate(stencil) if not solve.usable_beside(center)]] = 0
        return Quadratic.at(self.ledger, center, slopes), [center, *(s for s in stencil if s.usable_beside(center))]


def _joined(known: list[Minimum], solve: Solve, residuals: Tensor, newton: Tensor | None = None) -> Minimum | None:
    """Return the first of `known` that `attracts` the solve."""
    return next((minimum for minimum in known if minimum.attracts(solve, residuals, newton)), None)
