"""Hamiltonian Monte Carlo with the chains as one batch.

The target is never called: a move yields (n, d) points and is sent their (n,) log densities, NaN where there is none,
and (n, d) gradients. The density is split into a Gaussian, the metric, whose motion is an exact rotation, and a rest,
which kicks. This is split HMC. So a target that is nearly Gaussian needs a single step.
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
_FASTEST = 400.0  # a squared speed this far beyond twice the dimension is a blow-up, and the model is spared the point
_RECORDED = 4  # draws that are taken from one trajectory
# One step size would stick where the target is stiff. Most lie around the tuned one, and a share reach far below it.
_USUAL, _SHORT_SHARE, _SHORTEST = (0.6, 1.3), 0.15, 0.05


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

    Any point of a trajectory is a valid draw once it has passed a Metropolis test of its own, so several are kept.
    """
    count, dimension = chains.points.shape
    kind, place, chance = 0.5 + 0.5 * random.uniform(3, count)
    low, high = _USUAL
    short, threshold = kind < _SHORT_SHARE, chance.log()
    sizes = size * torch.where(short, low * (_SHORTEST / low) ** place, low + (high - low) * place)[:, None]
    cos, sin, half = sizes.cos(), sizes.sin(), sizes / 2
    farthest = (2 * dimension + _FASTEST) * sizes[:, 0] ** 2

    modes = _Modes.drawn(metrics, chains.points, random)
    position, momentum = modes.each(Metric.whiten, chains.points), random.normal(count, dimension)
    force = modes.each(Metric.pull, chains.gradient) + position
    start = 0.5 * momentum.square().sum(1) - chains.density
    start_share = modes.log_share(chains.points)
    alive, failed = torch.ones_like(short), torch.zeros_like(short)
    marks = {math.ceil(steps * (i + 1) / _RECORDED) for i in range(_RECORDED)}
    draws = []
    for step in range(1, steps + 1):
        momentum = torch.addcmul(momentum, half, force)
        before, position = position, torch.addcmul(cos * position, sin, momentum)
        momentum = torch.addcmul(cos * momentum, sin, before, value=-1)
        alive = alive & ((position - before).square().sum(1) < farthest)
        points = modes.each(Metric.unwhiten, position).where(alive[:, None], chains.points)
        density, gradient = yield points
        force = modes.each(Metric.pull, gradient) + position
        momentum = torch.addcmul(momentum, half, force)
        error = 0.5 * momentum.square().sum(1) - density - start
        failed = failed | (alive & density.isnan())
        alive = alive & (error < _DIVERGENT)
        if step in marks:
            odds = (modes.log_share(points) - start_share - error).masked_fill(~alive, -math.inf)
            draws.append(Chains(points, density, gradient).where(threshold < odds, chains))
    return Trajectories(draws, odds.exp().clamp_max(1), ~alive & ~failed, failed, short)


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
