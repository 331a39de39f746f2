"""Where the chains start: climbs from many draws of the prior, and a Gaussian at each mode that they reach."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...randomness import RandomStream
from ...sampling import lbfgs, metric
from ...sampling.hmc import Chains
from ...sampling.metric import Metric
from ...solving.model import Solving
from .gradient_check import check_gradient
from .target import Target

FEW = 40  # up to this many unknowns, every mode is looked for and the chains jump between them
MOST_MODES = 8
_SCREENED, _STARTS = 512, 32  # in a round: draws of the prior, and those of them that are climbed from
_MOST_ROUNDS = 4
_MOST_FITS = 24  # ends of climbs that are given a Gaussian
_SHARE = 0.3  # of a budget, for the climbs
_OFTEN = 3  # climbs; a mode that fewer have reached suggests others that none has
_NEGLIGIBLE = 30.0  # in log density; no difference in width makes up for that among few unknowns
_LIGHT, _HEAVY = 1e-5, 0.02  # a mode's share of the mass by Laplace's formula: to be sampled, and to matter
_SAME, _BARRIER = 1.0, 0.5  # two ends are one mode within this many deviations, or with no deeper valley between them
_FIRST_PROBE, _PROBE = 1e-3, 0.3  # the reach of the probes for a Gaussian: in the prior's deviations, then in its own


@dataclass(frozen=True)
class Start:
    """Where the chains stand, the Gaussians of the modes, and how far the search can be trusted.

    Attributes:
        left_out: The share of the mass in modes beyond `MOST_MODES`.
        rare: How many of the modes that matter were reached by one climb alone.
    """

    chains: Chains
    metrics: list[Metric]
    left_out: float = 0.0
    rare: int = 0


@dataclass
class _Mode:
    top: Chains
    metric: Metric
    reached: int = 1

    @property
    def log_mass(self) -> float:
        return float(self.top.density) + self.metric.log_volume


def find_start(target: Target, count: int, random: RandomStream) -> Solving[Start]:
    """Check the gradient, search, and place `count` chains."""
    limit = target.room * (1 - _SHARE)
    if target.unknowns > FEW:
        return (yield from _among_many(target, count, limit, random))
    modes: list[_Mode] = []
    for made in range(_MOST_ROUNDS):
        screened = int(min(_SCREENED, max(_STARTS, 0.1 * (target.room - limit))) if limit < math.inf else _SCREENED)
        points, density = yield from _draws(target, screened, 1.0, random, check=not made)
        # The best draws find a narrow basin, and blind ones a wide basin whose slopes are all poor.
        order = density.argsort(descending=True)
        starts = _STARTS if limit == math.inf else int(min(_STARTS, max(4, (target.room - limit) / 100)))
        rows = torch.cat([order[: starts // 2], order[starts // 2 :].sort().values[: starts // 2]])
        ends = yield from _climb(target, points[rows], 1e-3, 400, limit)
        yield from _sort_into(modes, ends, target, limit, random)
        modes.sort(key=lambda mode: -mode.log_mass)
        shares = points.new_tensor([mode.log_mass for mode in modes]).softmax(0).tolist()
        reached = [mode.reached for mode, share in zip(modes, shares, strict=True) if share > _HEAVY]
        if min(reached, default=0) >= _OFTEN or _spare(target, limit) < target.cost(_STARTS) * 30:
            break
    kept = [mode for mode, share in zip(modes[:MOST_MODES], shares, strict=False) if share > _LIGHT]
    homes = [max(i for i in range(len(kept)) if sum(shares[:i]) <= (chain + 0.5) / count) for chain in range(count)]
    chains = Chains(*map(torch.cat, zip(*(kept[home].top for home in homes), strict=True)))
    return Start(chains, [mode.metric for mode in kept], sum(shares[MOST_MODES:]), reached.count(1))


def _among_many(target: Target, count: int, limit: float, random: RandomStream) -> Solving[Start]:
    """Give each chain a climb of its own. If they end in different modes, R-hat will show it."""
    points, _ = yield from _draws(target, 2 * count, 0.5, random, check=True)
    ends = yield from _climb(target, points[torch.arange(count, device=points.device) % len(points)], 0.5, 200, limit)
    best = _row(ends, int(ends.density.argmax()))
    near = ends.density > best.density - _NEGLIGIBLE
    return Start(ends.where(near, best), [(yield from _laplace(target, best, random))])


def _draws(
    target: Target, count: int, spread: float, random: RandomStream, check: bool
) -> Solving[tuple[Tensor, Tensor]]:
    """Return up to `count` draws of the prior, narrowed to `spread`, at which the model works, and their densities."""
    problem, model = target.problem, target.model
    for attempt in range(3):
        latent = spread / 2**attempt * random.normal(count, target.parameters)
        outputs = yield from target.outputs(latent)
        cost, noise = target.likelihood.profile(problem.residuals(outputs))
        if (good := cost.isfinite()).sum() > 1:
            break
    else:
        if problem.observed(outputs).isfinite().all(1).any():
            model.first_cause = model.first_cause or "its outputs have no density under the noise model"
        raise model.give_up(f"Almost none of {3 * count} draws from the prior could be solved.")
    latent, outputs, cost, noise = latent[good], outputs[good], cost[good], noise[good]
    if check:
        yield from check_gradient(target, latent, outputs, random)
    return torch.cat([latent, noise], 1), -cost - 0.5 * latent.square().sum(1)


def _climb(target: Target, points: Tensor, tolerance: float, most: int, limit: float) -> Solving[Chains]:
    """Climb from (n, unknowns) `points` in at most `most` trials, and leave `limit` solves of the budget."""
    free = torch.ones_like(points[0])
    if target.parameters >= target.problem.observed_count:
        # These parameters can fit any noise, so the density has no top: it rises as the noise goes to 0. The noise
        # stays as large as the start needs it, and the chains lower it.
        free[target.parameters :] = 0
        points = points.where(free > 0, points.median(0).values)
    start = yield from target.chains(points)
    if not (good := ~start.density.isnan()).any():
        raise target.model.give_up("The model gave no finite gradient at any start.")
    start = start.where(good, _row(start, int(good.int().argmax())))
    trials = int(min(most, max(1, 0.7 * _spare(target, limit) / target.cost(len(points)))))
    return (yield from target.follow(lbfgs.climb(start, free, tolerance, trials)))


def _sort_into(modes: list[_Mode], ends: Chains, target: Target, limit: float, random: RandomStream) -> Solving[None]:
    """Count each of the `ends` towards the mode that it reached, or add it as a new one."""
    highest = max([float(ends.density.max()), *(float(mode.top.density) for mode in modes)])
    modes[:] = [mode for mode in modes if mode.top.density > highest - _NEGLIGIBLE]
    way = torch.linspace(0.1, 0.9, 5, dtype=ends.points.dtype, device=ends.points.device)[:, None]
    for row in ends.density.argsort(descending=True).tolist():
        end = _row(ends, row)
        if end.density < highest - _NEGLIGIBLE:
            return
        if modes:
            distance, index = torch.stack([mode.metric.whiten(end.points).norm() for mode in modes]).min(0)
            nearest = modes[int(index)]
            if distance < _SAME:
                nearest.reached += 1
                continue
            if len(modes) >= _MOST_FITS or _spare(target, limit) <= 0:
                continue
            between = yield from target.density(end.points.lerp(nearest.top.points, way))
            if end.density < nearest.top.density + _BARRIER and (between > end.density - _BARRIER).all():
                nearest.reached += 1
                continue
        modes.append(_Mode(end, (yield from _laplace(target, end, random))))


def _laplace(target: Target, top: Chains, random: RandomStream) -> Solving[Metric]:
    """Fit a Gaussian at the one point of `top` to the gradients around it. That needs no second derivatives.

    The probes are doubled until they are twice the directions that they show to be informed.
    """
    dimension, centre = target.unknowns, top.points[0]
    found = Metric.of(centre, centre.new_zeros(dimension, 0), centre[:0])
    dense = dimension <= metric.DENSE
    count = 2 * dimension + 8 if dense else 2 * metric.DENSE
    for reach in (_FIRST_PROBE, _PROBE, _PROBE)[: 3 if dense else 2]:
        parts: list[tuple[Tensor, Tensor]] = []
        fitted, made = found, 0
        while made < count:
            probes = yield from target.chains(found.unwhiten(reach * random.normal(count - made, dimension)))
            good, made = ~probes.density.isnan(), count
            parts.append(((probes.points[good] - centre) / reach, probes.gradient[good] / reach))
            offsets, slopes = map(torch.cat, zip(*parts, strict=True))
            if len(offsets) > (dimension if dense else 2):
                fitted = metric.fit(offsets, slopes)
            saturated = not dense and fitted.rank >= len(offsets) // 2
            if saturated and count < 2 * metric.MOST_RANK and target.room > 10 * count:
                count *= 2
        found = Metric(centre, fitted.shape, fitted.scales)
    return found


def _spare(target: Target, limit: float) -> float:
    return math.inf if limit == math.inf else target.room - limit


def _row(chains: Chains, row: int) -> Chains:
    return Chains(*(part[row : row + 1] for part in chains))
