"""Densities that are fitted to a cloud of points, and from which a sampler proposes moves."""

import functools
import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..randomness import RandomStream
from .modes import valley

FREEDOM = 7  # of the Student-t law: tails heavy enough to find mass that the cloud has missed
_BENT_AXES = 4  # a ridge runs along the widest axes, so only these bend the others
_POINTS_PER_TERM = 8
_MOST_SPLITS = 4


@functools.cache
def _terms(dimension: int, bent: int) -> tuple[list[tuple[int, ...]], list[int]]:
    """Return monomials as triples of axes (0 stands for the constant), and the place of each axis among them.

    Every axis comes after all monomials of earlier axes, and before those that hold it.
    """
    terms, places = [(0, 0, 0)], []
    for axis in range(1, dimension + 1):
        places.append(len(terms))
        pairs = itertools.combinations_with_replacement(range(axis + 1), 2) if axis <= bent else [(0, 0)]
        terms += [(*pair, axis) for pair in pairs if axis <= 2 or pair[0] == 0]
    return list(zip(*terms, strict=True)), places


@dataclass(frozen=True)
class Ridge:
    """A Student-t law along a bent ridge: each principal axis is shifted by a polynomial in the wider ones.

    Attributes:
        center: (d,).
        axes: (d, d) maps offsets to principal coordinates, the widest first; `inverse` maps back.
        weights: (terms, d) maps the monomials of those coordinates to straight ones, with unit variance.
        bent: How many axes enter nonlinear terms.
        log_volume: The logarithm of the volume of a unit cube in straight coordinates.
    """

    center: Tensor
    axes: Tensor
    inverse: Tensor
    weights: Tensor
    bent: int
    log_volume: float

    @classmethod
    def gaussian(cls, center: Tensor, directions: Tensor, spreads: Tensor) -> "Ridge":
        """Return a straight one, from (d, d) orthonormal columns and their (d,) `spreads`, the widest first."""
        weights = torch.cat([torch.zeros_like(directions[:1]), torch.diag(torch.ones_like(spreads))])
        return cls(center, directions / spreads, (directions * spreads).T, weights, 0, float(spreads.log().sum()))

    @classmethod
    def fit(cls, points: Tensor) -> "Ridge":
        """Fit (n, d) `points`. Bends are kept only if they explain more than chance would."""
        (count, dimension), center = points.shape, points.mean(0)
        _, values, directions = torch.linalg.svd(torch.linalg.qr(points - center, mode="r").R)
        spreads = (values / math.sqrt(count)).clamp_min(1e-14 * (1 + float(center.abs().max())))
        straight = cls.gaussian(center, directions.T, spreads)
        bent = min(dimension - 1, _BENT_AXES)
        while bent and _POINTS_PER_TERM * len(_terms(dimension, bent)[0][0]) > count:
            bent -= 1
        if not bent:
            return straight
        terms, places = _terms(dimension, bent)
        # Gram-Schmidt over the ordered monomials regresses each axis on all that precede it.
        factor = torch.linalg.qr(_monomials((points - center) @ straight.axes, terms), mode="r").R / math.sqrt(count)
        pivots = factor.diagonal().abs()
        gain = -float(pivots[places].log().sum())
        if not (gain > 1.5 * (len(pivots) - dimension) * dimension / count and pivots.min() > 1e-9):
            return straight
        weights = torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(pivots))[:, places], upper=True)
        return cls(center, straight.axes, straight.inverse, weights, bent, straight.log_volume - gain)

    def straighten(self, points: Tensor) -> Tensor:
        """Map (n, d) `points` to straight coordinates."""
        principal = (points - self.center) @ self.axes
        return _monomials(principal, _terms(len(self.center), self.bent)[0]) @ self.weights if self.bent else principal

    def bend(self, straight: Tensor) -> Tensor:
        """Undo `straighten`, for (n, d) `straight` coordinates."""
        principal = straight
        if self.bent:
            terms, places = _terms(len(self.center), self.bent)
            principal = torch.zeros_like(straight)
            for block in [*(slice(axis, axis + 1) for axis in range(self.bent)), slice(self.bent, None)]:
                rest = straight[:, block] - _monomials(principal, terms) @ self.weights[:, block]
                own = self.weights[places[block], block]
                principal[:, block] = torch.linalg.solve_triangular(own, rest, upper=True, left=False)
        return self.center + principal @ self.inverse

    def log_density(self, points: Tensor) -> Tensor:
        """Return (n,) at (n, d) `points`."""
        d = len(self.center)
        constant = math.lgamma((FREEDOM + d) / 2) - math.lgamma(FREEDOM / 2) - d / 2 * math.log(FREEDOM * math.pi)
        radii = self.straighten(points).square().sum(1)
        return constant - self.log_volume - (FREEDOM + d) / 2 * (radii / FREEDOM).log1p()


def _monomials(coordinates: Tensor, terms: list[tuple[int, ...]]) -> Tensor:
    """Map (n, d) `coordinates` to (n, terms)."""
    rows = torch.cat([torch.ones_like(coordinates[:, :1]), coordinates], 1).T.contiguous()
    first, second, third = (rows[list(axes)] for axes in terms)
    return (first * second * third).T


@dataclass(frozen=True)
class Mixture:
    """Several ridges, with (ridges,) `shares` that sum to 1."""

    ridges: list[Ridge]
    shares: Tensor

    @classmethod
    def fit(cls, points: Tensor) -> "Mixture":
        """Fit (n, d) `points`, splitting them at valleys, and wherever two ridges fit clearly better than one."""
        parts = _split(points, Ridge.fit(points), _MOST_SPLITS)
        return cls([ridge for ridge, _ in parts], points.new_tensor([count / len(points) for _, count in parts]))

    def log_density(self, points: Tensor) -> Tensor:
        """Return (n,) at (n, d) `points`."""
        return self._joint(points).logsumexp(1)

    def sample(self, count: int, random: RandomStream) -> Tensor:
        """Return (count, d) independent draws."""
        start = self.ridges[0].center.expand(count, -1)
        return self.propose(start, torch.ones_like(start[:, 0]), random)

    def propose(self, points: Tensor, steps: Tensor, random: RandomStream) -> Tensor:
        """Move (n, d) `points` by a kernel that is reversible for this density: Crank-Nicolson within a ridge.

        The (n,) `steps` lie in (0, 1], where 1 makes an independent draw.
        """
        (count, dimension), fresh = points.shape, steps >= 1
        squares = random.normal(count, FREEDOM + dimension).square()
        noise = random.normal(count, dimension)
        chosen = None
        if len(self.ridges) > 1:
            odds = torch.where(fresh[:, None], self.shares, self._joint(points).softmax(1))
            chosen = (odds.cumsum(1)[:, :-1] < (0.5 + 0.5 * random.uniform(count, 1))).sum(1)
        moved = torch.empty_like(noise)
        for index, ridge in enumerate(self.ridges):
            rows = slice(None) if chosen is None else chosen == index
            straight, step = ridge.straighten(points[rows]), steps[rows, None]
            # A t variable is a normal one with a random variance, which is drawn given the point, or afresh.
            given = (FREEDOM + straight.square().sum(1)) / squares[rows].sum(1)
            variance = torch.where(fresh[rows], FREEDOM / squares[rows, :FREEDOM].sum(1), given)[:, None]
            moved[rows] = ridge.bend((1 - step**2).sqrt() * straight + step * variance.sqrt() * noise[rows])
        return moved

    def _joint(self, points: Tensor) -> Tensor:
        return torch.stack([ridge.log_density(points) for ridge in self.ridges], 1) + self.shares.log()


@dataclass(frozen=True)
class Crossed:
    """Two mixtures, each fitted to one half of some points and serving the other half.

    A density that was fitted to a point is too high there. Moves then leave the tails too readily, and thin them out.
    """

    mixtures: list[Mixture]

    @classmethod
    def fit(cls, points: Tensor) -> "Crossed":
        """Fit (n, d) `points`. Resampling puts the copies of a point side by side, and so in one half."""
        return cls([Mixture.fit(half) for half in reversed(points.chunk(2))])

    def log_density(self, points: Tensor) -> Tensor:
        """Return (n,) at (n, d) `points`, which are in the order of those fitted."""
        return torch.cat([one.log_density(half) for one, half in zip(self.mixtures, points.chunk(2), strict=True)])

    def propose(self, points: Tensor, steps: Tensor, random: RandomStream) -> Tensor:
        """Move (n, d) `points` by (n,) `steps`, as `Mixture.propose` does."""
        halves = zip(self.mixtures, points.chunk(2), steps.chunk(2), strict=True)
        return torch.cat([one.propose(half, step, random) for one, half, step in halves])


def _split(points: Tensor, whole: Ridge, depth: int) -> list[tuple[Ridge, int]]:
    """Return ridges for (n, d) `points`, which `whole` was fitted to, each with its count of them."""
    count, dimension = points.shape
    best, sides = None, []
    if depth:
        along = (points - whole.center) @ whole.axes[:, 0]
        sides = [side for side in (valley(points), along > along.median()) if side is not None]
    most = 0.05 + (dimension + 20) * dimension / count  # what a second ridge would gain by chance
    for side in sides:
        halves = [points[side], points[~side]]
        if min(len(half[:, 0].unique()) for half in halves) < 4 * dimension + 10:
            continue
        fits = [(half, Ridge.fit(half)) for half in halves]
        cost = sum(len(half) / count * (ridge.log_volume - math.log(len(half) / count)) for half, ridge in fits)
        if whole.log_volume - cost > most:
            best, most = fits, whole.log_volume - cost
    if best is None:
        return [(whole, count)]
    return [part for half, ridge in best for part in _split(half, ridge, depth - 1)]
