"""The solves of a linearisation: slopes along the modes, steps of a descent, and mirrored pairs of draws."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...checks.model_noise import scatter
from ...randomness import RandomStream
from ...solving.model import Solving, TrueModel
from ..ledger import wild_size
from .answer import Answer
from .approximation import Approximation
from .linear import Linear
from .modes import Modes

MOST_STEPS = 12  # of a descent on one set of slopes
_CHUNK = 2**23  # numbers in one request, which bounds the memory of a large field
_PLACES, _SPACINGS = (0.0, 1.0, 1.7, -1.2), (1e-3, 3e-2)  # uneven, so that rounding errors do not cancel
_FINEST, _WIDEST = 1e-5, 0.1  # a difference step, as a root mean square over the cells in prior deviations
_ARRIVED, _SMALL_GAIN = 0.1, 1.0  # a descent ends at a step of so few deviations that lowers the cost by so little
VOLUME_PROBES, _UNSURE = 4, 0.2  # random probes of a trace, and the least error of their mean
_PROBE = 0.2  # of a deviation: the steps of a mixed second difference
_NUDGE = 0.02  # of an offset: a pair that fails by chance succeeds so close by


class Probe:
    """Every point is given along the modes, and every answer as `InverseProblem.residuals`, with NaN if it failed."""

    def __init__(self, model: TrueModel, modes: Modes, batch: int) -> None:
        self.model, self.problem, self.modes, self.batch = model, model.problem, modes, batch
        self._wild = wild_size(self.problem)

    @property
    def room(self) -> float:
        """The solves that the budget still allows. One is held back for the estimate."""
        return self.model.budget - self.model.evaluations - 1

    def solve(self, points: Tensor, needed: bool = True) -> Solving[Tensor]:
        """Map (n, k) `points` to (n, present). Failures of those that are `needed` count towards giving up."""
        return self._residuals((yield from self._outputs(points, needed)))

    def _outputs(self, points: Tensor, needed: bool) -> Solving[Tensor]:
        """Map (n, k) `points` to (n, observations). The last batch is filled up, as far as the budget allows."""
        filling = int(max(0, min(-len(points) % self.batch, self.room - len(points))))
        rows, parts = max(1, _CHUNK // self.modes.dimension // self.batch) * self.batch, []
        for some in torch.cat([points, points[-1:].expand(filling, -1)]).split(rows):
            parts.append((yield from self.model.solve(self.modes.latent(some), needed))[0])
        return torch.cat(parts)[: len(points)]

    def _residuals(self, outputs: Tensor) -> Tensor:
        residuals = self.problem.residuals(outputs)
        sound = (self.problem.observed(outputs).abs() <= self._wild).all(1) & residuals.sum(1).isfinite()
        return residuals.masked_fill(~sound[:, None], math.nan)

    def difference_step(self, center: Tensor, residuals: Tensor) -> Solving[float]:
        """Return the step at which the model's own noise and its curvature harm a slope equally.

        Args:
            center: (k,) a point, with its (present,) `residuals`.
        """
        places = center.new_tensor(_PLACES)
        direction = 1 / (self.modes.importance[: len(center)].sum()).sqrt() * torch.ones_like(center)
        for spacing in _SPACINGS:
            line = torch.cat(
                [residuals[None], (yield from self.solve(center + spacing * places[1:, None] * direction))]
            )
            if (good := ~line[:, 0].isnan()).sum() < 3:
                return _SPACINGS[0]
            noise = float(scatter(places[good, None], line[good], int(good.sum()) - 2))
            slope = float(((line - residuals)[good][1] / places[good][1]).square().mean().sqrt()) / spacing
            if noise < 0.3 * slope * spacing:  # or else rounding has hidden the slope
                return min(_WIDEST, max(_FINEST, 2 * math.sqrt(noise / slope)))
        return _WIDEST

    def slopes(self, center: Tensor, residuals: Tensor, modes: Tensor, step: float) -> Solving[Tensor]:
        """Return (n, present) slopes along (n,) `modes`, at a (k,) `center` with `residuals`; 0 where they fail."""
        found, rows = [residuals[None][:0]], max(1, _CHUNK // len(center) // self.batch) * self.batch
        for start in range(0, len(modes), rows):
            chosen = modes[start : start + rows].to(center.device)
            lengths = (step / self.modes.importance[chosen].sqrt()).clamp_max(1)[:, None]
            steps = center.new_zeros(len(chosen), len(center)).scatter_(1, chosen[:, None], lengths)
            slopes = ((yield from self.solve(center + steps)) - residuals) / lengths
            for side in (-1, 0.5):
                failed = slopes[:, 0].isnan().nonzero()[:, 0]
                if len(failed) and self.room >= len(failed) + len(modes) - start - len(chosen):
                    again = yield from self.solve(center + side * steps[failed])
                    slopes[failed] = (again - residuals) / (side * lengths[failed])
            found.append(slopes.nan_to_num(0))
        return torch.cat(found)

    def descend(self, answer: Answer, most: float) -> Solving[Approximation]:
        """Move the centre towards the mean that the true model implies, in at `most` so many steps.

        This is Broyden's method in a trust region. Its slopes only steer, and the measured ones are kept.
        """
        start, likelihood, importance = (
            answer.approximation,
            answer.linear.likelihood,
            self.modes.importance[: answer.count],
        )

        def cost(center: Tensor, residuals: Tensor) -> float:
            missed = Linear(likelihood, 0 * answer.scatter[:, 0], residuals + start.bias, answer.scatter)
            return missed.mode(answer.noise).cost + 0.5 * float(center.square().sum())

        here, lowest, radius = start, cost(start.center, start.residuals), 1.0
        for _ in range(int(min(most, self.room // self.batch))):
            linear = here.linear(likelihood, answer.scatter)
            mode = linear.mode(answer.noise)
            step = (linear.basis @ mode.point)[: answer.count] - here.center
            if self.modes.sizes(answer.in_deviations(step)).max() < _ARRIVED and lowest - mode.cost < _SMALL_GAIN:
                break
            length = float(self.modes.sizes(step @ self.modes.shapes(answer.count)).max())
            # Workers that would be idle try shorter steps.
            steps = step * min(1, radius / length) * 0.6 ** torch.arange(self.batch, device=step.device)[:, None]
            tried = yield from self.solve(here.center + steps)
            costs = [
                math.inf if found[0].isnan() else cost(here.center + s, found)
                for s, found in zip(steps, tried, strict=True)
            ]
            step, residuals = steps[best := costs.index(min(costs))], tried[best]
            if math.isfinite(costs[best]):
                missed = residuals - here.residuals - step @ here.slopes
                here = replace(
                    here, slopes=here.slopes + torch.outer(step * importance / (step**2 @ importance), missed)
                )
            if costs[best] < lowest:
                here, lowest, radius = (
                    replace(here, center=here.center + step, residuals=residuals),
                    costs[best],
                    min(1, 1.5 * radius),
                )
            else:
                radius = min(radius, length) / 2.5
        return replace(start, center=here.center, residuals=here.residuals)

    def pairs(self, old: Approximation, offsets: Tensor) -> Solving[tuple[Approximation, int, Tensor]]:
        """Add the pairs at the centre plus and minus (pairs, parameters) `offsets`.

        Also returns how many fail for good, and the others' (n, observations) outputs if any observation is missing.
        """
        center, both = pad(old.center, (0, offsets.shape[1] - len(old.center))), torch.cat([offsets, -offsets])
        outputs = yield from self._outputs(center + both, needed=False)
        found = self._residuals(outputs)
        tested = outputs[~found[:, 0].isnan() & (found.shape[1] < outputs.shape[1])]
        for factor in (1 - _NUDGE, 1 + _NUDGE):
            if 0 < len(failed := found[:, 0].isnan().nonzero()[:, 0]) <= self.room:
                again = yield from self.solve(center + factor * both[failed], needed=False)
                found[failed] = old.residuals + (again - old.residuals) / factor
        plus, minus = found.chunk(2)
        good = ~(plus + minus)[:, 0].isnan()
        new = (offsets[:, : old.offsets.shape[1]], (plus + minus) / 2 - old.residuals, (plus - minus) / 2)
        offsets, evens, odds = (
            torch.cat([a, b[good]]) for a, b in zip((old.offsets, old.evens, old.odds), new, strict=True)
        )
        return replace(old, offsets=offsets, evens=evens, odds=odds), int(found[:, 0].isnan().sum()), tested

    def volume_shifts(self, answer: Answer, directions: Tensor, random: RandomStream) -> Solving[Tensor]:
        """Return how many deviations the mean lies from the answer's, (n,), along (n, k) `directions` of one each.

        Where the slopes are gentler, more fields fit the data, so the posterior leans that way. A linear model cannot
        see this. It is half the slope of the log determinant, here by Hutchinson's estimate of a trace.
        """
        gaussian, old = answer.gaussian, answer.approximation
        informed = (1 - gaussian.spreads**2).clamp_min(0).sqrt()
        signs = random.normal(VOLUME_PROBES, len(informed)).sign() * (informed > 0.2)
        probes = _PROBE * (signs * informed * gaussian.spreads) @ gaussian.directions.T
        partners = (signs / informed.clamp_min(0.2) * gaussian.spreads) @ gaussian.directions.T
        partners = answer.mode.weights(partners @ answer.linear.basis @ answer.linear.slopes)
        moves = torch.cat([0 * directions[:1], _PROBE * directions])[:, None] + pad(
            probes[:, : answer.count], (0, 0, 1, 0)
        )
        found = yield from self.solve(old.center + moves.flatten(0, 1)[1:], needed=False)
        found = torch.cat([old.residuals[None], found]).unflatten(0, moves.shape[:2])
        changes = found[:, 1:] - found[:, :1]
        mixed = answer.mode.weights(changes[1:] - changes[0]) / _PROBE**2
        estimates = -(mixed * partners).sum(2).nan_to_num(0)
        mean, variance = estimates.mean(1), estimates.var(1) / VOLUME_PROBES + _UNSURE**2
        return mean * (1 - 2 * variance / mean**2).clamp_min(0)  # what chance could explain is left out
