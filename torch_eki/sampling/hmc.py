"""Hamiltonian Monte Carlo with the chains as one batch.

The target is never called: a move yields (n, d) points and is sent their (n,) log densities, NaN where there is none,
and (n, d) gradients. The integrator is leapfrog in the variables that the metric whitens. For a step h it drifts by
sin(h) and kicks by tan(h / 2), which is exact for the metric's own Gaussian, wherever that is centred, and for a flat
density. So a target that is nearly Gaussian needs a single step, and a long tail does not trap a chain.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from ..randomness import RandomStream
from .metric import Metric

T = TypeVar("T")
Moving: TypeAlias = Generator[Tensor, tuple[Tensor, Tensor], T]

QUARTER_TURN = math.pi / 2  # the time in which a draw of the metric itself becomes independent of its start
_DIVERGENT = 1000.0  # an error in energy that only an unstable integrator makes
_FASTEST = 400.0  # a squared speed this far beyond twice the usual one is a blow-up, and the model is spared the point
_RECORDED = 16  # the most draws that are taken from one trajectory
_WIDEST_WINDOW, _STEPS_A_STATE = 4, 5  # a direction near the limit of stability swings once in about four steps
# One step size would stick where the target is stiff. Most lie around the tuned one, and a share reach far below it.
_USUAL, _SHORT_SHARE, _SHORTEST = (0.7, 1.15), 0.1, 0.1


class Chains(NamedTuple):
    """(..., d) `points`, with the (...) log `density` and its (..., d) `gradient` there."""

    points: Tensor
    density: Tensor
    gradient: Tensor

    def where(self, chosen: Tensor, other: "Chains") -> "Chains":
        """Keep the chains that are `chosen`, (n,) booleans, and take the rest from `other`."""
        rows = chosen[:, None]
        density = self.density.where(chosen, other.density)
        return Chains(self.points.where(rows, other.points), density, self.gradient.where(rows, other.gradient))


class Trajectories(NamedTuple):
    """What a transition found. Each tensor is (n,).

    Attributes:
        draws: Valid draws from along the way. The last are where the chains now stand.
        acceptance: The chance that the end was accepted.
        divergent: Whether the integrator blew up; `failed`, whether it met a point with no density.
        short: Whether the step was far below the tuned size.
    """

    draws: list[Chains]
    acceptance: Tensor
    divergent: Tensor
    failed: Tensor
    short: Tensor


def transition(
    chains: Chains, metrics: Sequence[Metric], size: float, steps: int, random: RandomStream
) -> Moving[Trajectories]:
    """Follow each chain for `steps` steps of about this `size`, in the metric of the mode that it is near.

    A stiff direction makes the energy flutter from step to step. So, as Neal proposed, the Metropolis test weighs a
    window of states at the end against one around the start. A window on the way that passes is a valid draw too.
    """
    count, dimension = chains.points.shape
    kind, place, chance = 0.5 + 0.5 * random.uniform(3, count)
    low, high = _USUAL
    short, threshold = kind < _SHORT_SHARE, chance.log()
    sizes = size * torch.where(short, low * (_SHORTEST / low) ** place, low + (high - low) * place)[:, None]
    modes, momentum = _Modes.drawn(metrics, chains.points, random), random.normal(count, dimension)
    width = min(_WIDEST_WINDOW, max(1, steps // _STEPS_A_STATE))
    behind = int(torch.randint(width, (), generator=random.generator, device="cpu"))

    backward, forward = (_Orbit(chains, modes, momentum, sign * sizes) for sign in (-1, 1))
    window = [forward.state()]
    for step in range(1, width):
        window.append((yield from (backward if step <= behind else forward).step()).state())
    stay, weight = _picked(window, random)
    gap, draws, window = max(min(width, 2), math.ceil(steps / _RECORDED)), [], []
    for left in range(steps - width, -1, -1):
        yield from forward.step()
        if left % gap < width:
            window = [*window, forward.state()][-width:]
        if left % gap == 0 and len(window) == width:
            offered, odds = _picked(window, random)
            draws.append(offered.where(threshold < odds - weight, stay))
    failed = forward.failed | backward.failed
    return Trajectories(
        draws, (odds - weight).exp().clamp_max(1), ~(forward.alive & backward.alive) & ~failed, failed, short
    )


class _Orbit:
    """The chains' motion from their start, with an (n, d) `momentum` and steps of (n, 1) `sizes`.

    Attributes:
        alive: (n,) whether all has gone well. A chain that has died asks for its start again, and has no weight.
        failed: (n,) whether it died at a point with no density.
    """

    def __init__(self, start: Chains, modes: "_Modes", momentum: Tensor, sizes: Tensor) -> None:
        self.start = self.here = start
        self.modes, self.momentum, self.force = modes, momentum, modes.each(Metric.pull, start.gradient)
        self.drift, self.kick = sizes.sin(), (sizes / 2).tan()
        self.fastest = 2 * momentum.shape[1] * (1 + self.kick[:, 0] ** 2) + _FASTEST
        self.energy, self.error = 0.5 * momentum.square().sum(1) - start.density, torch.zeros_like(start.density)
        self.alive, self.failed = self.error == 0, self.error != 0

    def step(self) -> Moving["_Orbit"]:
        """Kick, drift, and kick."""
        momentum = torch.addcmul(self.momentum, self.kick, self.force)
        alive = self.alive & (momentum.square().sum(1) < self.fastest)
        points = torch.addcmul(self.here.points, self.drift, self.modes.each(Metric.push, momentum))
        points = points.where(alive[:, None], self.start.points)
        self.here = Chains(points, *(yield points))
        self.force = self.modes.each(Metric.pull, self.here.gradient)
        self.momentum = torch.addcmul(momentum, self.kick, self.force)
        self.error = 0.5 * self.momentum.square().sum(1) - self.here.density - self.energy
        self.failed = self.failed | (alive & self.here.density.isnan())
        self.alive = alive & (self.error < _DIVERGENT)
        return self

    def state(self) -> tuple[Chains, Tensor]:
        """Return where the chains are, and the (n,) logarithm of that state's weight."""
        return self.here, (self.modes.log_share(self.here.points) - self.error).masked_fill(~self.alive, -math.inf)


def _picked(window: list[tuple[Chains, Tensor]], random: RandomStream) -> tuple[Chains, Tensor]:
    """Pick one state of a `window` for each chain, by weight, and return the (n,) logarithm of all their weight."""
    picked, total = window[0]
    for state, weight in window[1:]:
        total = total.logaddexp(weight)
        picked = state.where((0.5 + 0.5 * random.uniform(len(total))).log() < weight - total, picked)
    return picked, total


def jump(chains: Chains, metrics: Sequence[Metric], random: RandomStream) -> Moving[Chains]:
    """Offer each chain the place in another mode that matches its own, so that each mode gets its share of the time."""
    here = _Modes.drawn(metrics, chains.points, random)
    offset, chance = 0.5 + 0.5 * random.uniform(2, len(chains.points))
    there = _Modes(metrics, (here.index + 1 + (offset * (len(metrics) - 1)).long()) % len(metrics))
    points = there.each(Metric.unwhiten, here.each(Metric.whiten, chains.points))
    density, gradient = yield points
    volumes = points.new_tensor([metric.log_volume for metric in metrics])
    odds = density - chains.density + volumes[there.index] - volumes[here.index]
    odds = odds + there.log_share(points) - here.log_share(chains.points)
    return Chains(points, density, gradient).where(chance.log() < odds, chains)


def log_shares(metrics: Sequence[Metric], points: Tensor) -> Tensor:
    """Return the (n, modes) log chances that each mode's metric is used at (n, d) `points`.

    They fall as a power of the distance. Gaussian tails would wall off the part of a bent mode that points at another.
    """
    distances = torch.stack([metric.whiten(points).square().mean(1) for metric in metrics], 1)
    return (-2 * distances.log1p()).log_softmax(1)


@dataclass(frozen=True)
class _Modes:
    """The (n,) `index` of each chain's mode. It is drawn by `log_shares`, whose change enters each Metropolis test."""

    metrics: Sequence[Metric]
    index: Tensor

    @classmethod
    def drawn(cls, metrics: Sequence[Metric], points: Tensor, random: RandomStream) -> "_Modes":
        """Draw a mode for each of (n, d) `points`."""
        if len(metrics) == 1:
            return cls(metrics, points.new_zeros(len(points), dtype=torch.long))
        below = log_shares(metrics, points).exp().cumsum(1)[:, :-1]
        return cls(metrics, (below < 0.5 + 0.5 * random.uniform(len(points), 1)).sum(1))

    def each(self, function: Callable[[Metric, Tensor], Tensor], values: Tensor) -> Tensor:
        """Apply a method of each chain's own metric to (n, d) `values`."""
        found = function(self.metrics[0], values)
        for index, metric in enumerate(self.metrics[1:], 1):
            found = function(metric, values).where((self.index == index)[:, None], found)
        return found

    def log_share(self, points: Tensor) -> Tensor | float:
        """Return the (n,) log chance of each chain's mode at (n, d) `points`."""
        return log_shares(self.metrics, points).gather(1, self.index[:, None])[:, 0] if len(self.metrics) > 1 else 0.0
