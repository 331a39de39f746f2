"""Tempered sequential Monte Carlo, from a density that can be drawn from to one that can only be evaluated.

The target is never called: a step yields (n, d) points and is sent their (n,) log densities, so it can be anything
from an emulator to a cluster. All particles move as one batch.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from ..randomness import RandomStream
from .proposal import Crossed, Mixture

T = TypeVar("T")
Sampling: TypeAlias = Generator[Tensor, Tensor, T]
LogDensity: TypeAlias = Callable[[Tensor], Tensor]

_KEPT_SHARE = 0.5  # of the effective sample size, in a step
_LOCAL_ACCEPTANCE = 0.3  # about the best for a random walk
_MOVES_PER_FIT = 6  # a fit of the proposal costs about as much as so many moves on an emulator
# Down a funnel, particles soon forget where they began while the whole cloud is still on its way. So their median
# density must also stand still over the later half of the moves, to within this many of its absolute deviations.
_DRIFT = 0.25


@dataclass(frozen=True)
class Effort:
    """Particles move `least` to `most` times, until their correlation with where they began is under `memory`.

    The tails take longer than that. They are right if the moves go on for `longer` times as long, with `crossed`
    proposals, which cost twice as much to fit.
    """

    least: int
    most: int
    memory: float
    crossed: bool = False
    longer: int = 1


HURRIED = Effort(2, 12, 0.5)


@dataclass(frozen=True)
class Particles:
    """Equally weighted points of base ** (1 - power) * target ** power.

    Attributes:
        points: (n, d).
        density: (n,) the target's log density there.
        evidence: The logarithm of that product's integral, and `variance` its variance if the moves have mixed.
        stride: The step of local moves.
        memory: The largest rank correlation, of a coordinate or the density, across the latest step's moves;
            1 if the cloud was still drifting.
        steps: How often the power was raised.
    """

    points: Tensor
    density: Tensor
    power: float = 0.0
    evidence: float = 0.0
    stride: float = 0.5
    memory: float = 0.0
    variance: float = 0.0
    steps: int = 0


def evaluate(sampling: Sampling[T], target: LogDensity) -> T:
    """Run `sampling` to its end on a `target` that is a plain function."""
    try:
        points = next(sampling)
        while True:
            points = sampling.send(target(points))
    except StopIteration as stop:
        return stop.value


def temper(
    points: Tensor, base: LogDensity, final: Effort, random: RandomStream, on_the_way: Effort = HURRIED, most: int = 30
) -> Sampling[Particles]:
    """Carry (n, d) draws of a normalised `base` to the target in at `most` so many steps, and integrate the target."""
    particles = Particles(points, (yield points))
    for _ in range(most):
        particles = yield from step(particles, base, on_the_way, final, random)
        if particles.power == 1:
            break
    return particles


def step(
    particles: Particles, base: LogDensity, on_the_way: Effort, final: Effort, random: RandomStream
) -> Sampling[Particles]:
    """Raise the power once and move the particles, with the `final` effort if they have reached the target."""
    particles = reweight(particles, base, random)
    return (yield from move(particles, base, final if particles.power == 1 else on_the_way, random))


def standard_normal(points: Tensor) -> Tensor:
    """Return the (n,) standard-normal log density of (n, d) `points`, without its constant."""
    return -0.5 * points.square().sum(1)


def reweight(particles: Particles, base: LogDensity, random: RandomStream) -> Particles:
    """Raise the power as far as keeps half of the effective sample size, and resample."""
    gain = particles.density - base(particles.points)
    wanted = _KEPT_SHARE * gain.isfinite().sum()
    rise, span = 1 - particles.power, 80.0
    for _ in range(3):  # zoom in on the logarithm of the rise, from above
        rises = rise * torch.linspace(0, -span, 21, dtype=gain.dtype, device=gain.device).exp()
        sizes = 1 / (rises[:, None] * gain).softmax(1).square().sum(1)
        too_large = min(20, int((sizes < wanted).sum()))
        if too_large == 0:
            break
        rise, span = float(rises[too_large - 1]), span / 20
    count, weights = len(gain), rise * gain
    marks = (torch.arange(count, device=gain.device) + 0.5 + 0.5 * random.uniform(1)) / count
    rows = torch.searchsorted(weights.softmax(0).cumsum(0), marks, right=True).clamp_max(count - 1)
    return replace(
        particles,
        points=particles.points[rows],
        density=particles.density[rows],
        power=1.0 if rise >= 1 - particles.power else particles.power + rise,
        evidence=particles.evidence + float(weights.logsumexp(0)) - math.log(count),
        variance=particles.variance + float(weights.softmax(0).square().sum()) - 1 / count,
        steps=particles.steps + 1,
    )


def move(particles: Particles, base: LogDensity, effort: Effort, random: RandomStream) -> Sampling[Particles]:
    """Make Metropolis moves, with proposals from a density that is fitted to the particles themselves."""
    points, density, power, stride = particles.points, particles.density, particles.power, particles.stride
    start, fresh_share, memory, middles = _ranks(points, density), 0.7, 1.0, [density.median()]
    forgot = 0  # the number of moves that it first took

    def excess(points: Tensor, density: Tensor) -> Tensor:
        tempered = density if power == 1 else power * density + (1 - power) * base(points)
        return tempered - proposal.log_density(points)

    for made in range(effort.most):
        if made % _MOVES_PER_FIT == 0:
            proposal = (Crossed if effort.crossed else Mixture).fit(points)
            current = excess(points, density)
        kind, size, chance = random.uniform(3, len(points))
        fresh = 0.5 + 0.5 * kind < fresh_share
        steps = (stride * size.exp()).clamp_max(0.95).masked_fill(fresh, 1)
        proposed = proposal.propose(points, steps, random)
        proposed = torch.where(proposed.isfinite().all(1, keepdim=True), proposed, points)
        found = yield proposed
        offered = excess(proposed, found)
        accepted = (0.5 + 0.5 * chance).log() < offered - current
        points = torch.where(accepted[:, None], proposed, points)
        density, current = torch.where(accepted, found, density), torch.where(accepted, offered, current)
        correlations = (start * _ranks(points, density)).mean(1)
        middles.append(density.median())
        drift = (middles[-1] - middles[(made + 1) // 2]).abs() > _DRIFT * (density - middles[-1]).abs().median()
        left = correlations.max().masked_fill(drift, 1)
        far, near, memory = torch.stack([_share(accepted, fresh), _share(accepted, ~fresh), left]).tolist()
        fresh_share, stride = min(0.8, 0.1 + 3 * far), min(0.9, stride * math.exp(2 * (near - _LOCAL_ACCEPTANCE)))
        forgot = forgot or (made + 1) * (memory < effort.memory)
        if made + 1 >= max(effort.least, effort.longer * forgot) and memory < effort.memory:
            break
    return replace(particles, points=points, density=density, stride=stride, memory=memory)


def _share(accepted: Tensor, among: Tensor) -> Tensor:
    return (accepted & among).sum().double() / among.sum().clamp_min(1)


def _ranks(points: Tensor, density: Tensor) -> Tensor:
    """Return (d + 1, n) ranks with mean 0 and variance 1, of (n, d) `points` and their (n,) `density`.

    Plain values would seem to have mixed as soon as a few far particles had come home.
    """
    order = torch.cat([points.T, density[None]]).argsort(stable=True)
    scores = torch.linspace(-(3**0.5), 3**0.5, len(points), dtype=points.dtype, device=points.device)
    return torch.empty_like(order, dtype=points.dtype).scatter_(1, order, scores.expand_as(order))
