"""The draws that the chains have made since their burn-in, and how much they are worth."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...problem.priors.prior import Prior
from ...randomness import RandomStream
from ...sampling.convergence import convergence
from ...sampling.hmc import Chains

_SHORTEST = 8  # draws of a chain, below which nothing can be judged
_ALONE = 20  # a block of up to this many parameters is read one by one, and a larger one as a map or a cloud
_WATCHED = 96  # parameters of a larger block that are followed while the chains run
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread over a block without falling in line with a grid
_FITTED = (256, 4000)  # the fewest and the most draws whose gradients are kept, for the next metric
_VALUES = 2**24  # that those draws may hold


@dataclass(frozen=True)
class Worth:
    """Effective numbers of draws, each the lesser of the bulk's and the tails'.

    Attributes:
        alone: The least of any parameter that is read alone, or unknown of the noise; infinite if there is none.
        typical: The least harmonic mean over a larger block; infinite if there is none.
        least: The least of anything, the log density included.
        r_hat: The largest R-hat of anything.
        error: The largest standard error of a 5 or 95 % quantile, in posterior standard deviations.
    """

    alone: float = 0.0
    typical: float = 0.0
    least: float = 0.0
    r_hat: float = math.inf
    error: float = math.inf


class Trace:
    """Each tensor is (length, chains, ...), from the oldest draw on.

    Attributes:
        watched: The normal scores of some parameters, the noise's latent variables and the log density.
        gradient: Only that of the latest draws.
        times: The transition that made each draw.
        stride: Every so many of the draws that are offered are kept.
    """

    def __init__(self, prior: Prior, like: Tensor, draws: int) -> None:
        """Make room for at least `draws` draws of chains `like` these (chains, unknowns) points."""
        count, unknowns = like.shape
        self.prior, self.stride, self.offered = prior, 1, 0
        fitted = min(_FITTED[1], max(_FITTED[0], _VALUES // unknowns))
        self._fitted, self._longest = math.ceil(fitted / count), 2 * max(32, math.ceil(max(draws, fitted) / count))
        columns: list[int] = []
        self.blocks: list[slice] = []  # the larger ones, among the watched
        self.alone: list[int] = []
        start = 0
        for size in [*map(math.prod, prior.shapes.values()), *[1] * (unknowns - prior.dimension)]:
            picked = range(size) if size <= _WATCHED else sorted({int(i * _GOLDEN % 1 * size) for i in range(_WATCHED)})
            if size > _ALONE:
                self.blocks.append(slice(len(columns), len(columns) + len(picked)))
            else:
                self.alone += range(len(columns), len(columns) + size)
            columns, start = columns + [start + i for i in picked], start + size
        self._columns = torch.tensor(columns, device=like.device)
        self.points = self.gradient = like.new_zeros(0, count, unknowns)
        self.watched = like.new_zeros(0, count, len(columns) + 1)
        self.times: list[int] = []

    def __len__(self) -> int:
        return len(self.times)

    @property
    def density(self) -> Tensor:
        """(length, chains)."""
        return self.watched[..., -1]

    def takes(self) -> bool:
        """Say whether the next draw is one to keep."""
        self.offered += 1
        return self.offered % self.stride == 0

    def scores(self, points: Tensor) -> Tensor:
        """Map (..., unknowns) `points` to variables that each rise with one parameter or unknown of the noise."""
        latent, noise = points.flatten(0, -2).tensor_split([self.prior.dimension], 1)
        return torch.cat([self.prior.mix(latent), noise], 1).view(points.shape)

    def watch(self, points: Tensor) -> Tensor:
        """Return the (..., watched - 1) scores of (..., unknowns) `points` that are followed."""
        return self.scores(points).index_select(-1, self._columns)

    def extend(self, draws: list[Chains], times: list[int], burn_in: int) -> None:
        """Add draws, and forget those that were made before the transition `burn_in`."""
        first = sum(time < burn_in for time in self.times)
        if draws:
            points, density, gradient = map(torch.stack, zip(*draws, strict=True))
            watched = torch.cat([self.watch(points), density[..., None]], 2)
            self.points = torch.cat([self.points[first:], points])
            self.watched, self.times = torch.cat([self.watched[first:], watched]), self.times[first:] + times
            self.gradient = torch.cat([self.gradient, gradient])[-min(self._fitted, len(self)) :]
        while len(self) > self._longest:  # keep every other one, counted from the latest
            kept = slice((len(self) - 1) % 2, None, 2)
            self.gradient = self.gradient[(len(self.gradient) - 1) % 2 :: 2].clone()
            self.points, self.watched = self.points[kept].clone(), self.watched[kept].clone()
            self.times, self.stride = self.times[kept], 2 * self.stride

    def latest(self) -> tuple[Tensor, Tensor]:
        """Return the (n, unknowns) latest points and their gradients, in the order of time."""
        return self.points[-len(self.gradient) :].flatten(0, 1), self.gradient.flatten(0, 1)

    def worth(self) -> Worth:
        """Judge the watched quantities."""
        if len(self) < _SHORTEST:
            return Worth()
        r_hat, bulk, tail, error = convergence(self.watched)
        sizes = bulk.minimum(tail).cpu()
        typical = min((1 / float((1 / sizes[block]).mean()) for block in self.blocks), default=math.inf)
        alone = float(sizes[self.alone].min()) if self.alone else math.inf
        return Worth(alone, typical, float(sizes.min()), float(r_hat.max()), float(error[:-1].max()))

    def judge(self) -> tuple[Tensor, Tensor]:
        """Return the (unknowns,) R-hat and effective draws of every unknown."""
        if len(self) < _SHORTEST:
            return self.points.new_full(self.points.shape[2:], math.inf), self.points.new_zeros(self.points.shape[2:])
        # A large field has no room for another copy in float64. About one draw, float32 resolves any posterior.
        scores, origin = torch.empty_like(self.points, dtype=torch.float32), self.scores(self.points[:1, :1])
        for part, points in zip(scores.split(_SHORTEST), self.points.split(_SHORTEST), strict=True):
            part.copy_(self.scores(points) - origin)
        r_hat, bulk, tail, _ = convergence(scores)
        return r_hat, bulk.minimum(tail)

    def spread_out(self, count: int, random: RandomStream | None = None) -> tuple[Tensor, Tensor]:
        """Return up to `count` (n, unknowns) points from evenly along the chains, and their (n,) density.

        They come chain by chain, or in a `random` order.
        """
        length, chains = self.density.shape
        count = min(count, length * chains)
        along = torch.arange(count, device=self.points.device) * (length * chains) // count
        along = along if random is None else along[random.uniform(count).argsort()]
        return self.points[along % length, along // length], self.density[along % length, along // length]

    def state_dict(self) -> dict[str, Any]:
        names = ("points", "gradient", "watched", "times", "stride", "offered")
        return {name: getattr(self, name) for name in names}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
