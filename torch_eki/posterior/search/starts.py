"""Where descents start, apart from the images of a mode: at what the user gave, and blindly in the prior."""

import math

import torch
from torch import Tensor

from ...randomness import RandomStream
from ...solving.model import Solving
from ..ledger import Ledger, Solve

_APART = 0.5  # prior deviations from every better solve, at which an earlier one may stand for a basin of its own
_MOST_EARLIER = 8  # such solves
_OPPOSITE, _ASKEW = 1.5, 0.1  # the least length of the second start, and its scatter, which keeps it off a symmetry
_TRIES = 10  # rounds of draws in which a solve must succeed


def isolated(solves: list[Solve], margin: float) -> list[Solve]:
    """Return those `solves` within a `margin` of the best cost that have no better one nearby, the best first."""
    ordered = sorted((solve for solve in solves if math.isfinite(solve.cost)), key=lambda solve: solve.cost)
    if not (good := [solve for solve in ordered if solve.cost < ordered[0].cost + margin]):
        return []
    latent = torch.stack([solve.latent for solve in good])
    covered = (torch.cdist(latent, latent) < _APART).tril(-1).any(1).tolist()
    return [solve for solve, near in zip(good, covered, strict=True) if not near][:_MOST_EARLIER]


class BlindStarts:
    """The prior's centre, then the side opposite the best mode, then each time the best unused draw from the prior."""

    def __init__(self, ledger: Ledger, random: RandomStream) -> None:
        self.ledger, self.random, self.dimension = ledger, random, ledger.problem.prior.dimension
        self._made = 0
        self._unused: list[Solve] = []

    def next(self, best: Solve | None, draws: int) -> Solving[Solve]:
        """Return a start, given the `best` minimum so far. So many `draws` are screened for it."""
        self._made += 1
        if best is None or self._made <= 2:
            (start,) = yield from self.ledger.solve(self._planned(best), risky=best is not None)
            self._made += best is not None
            if math.isfinite(start.cost):
                return start
        for _ in range(_TRIES):
            points = self.random.normal(draws + -draws % self.ledger.batch, self.dimension)
            solves = yield from self.ledger.solve(points, risky=best is not None)
            self._unused += [solve for solve in solves if math.isfinite(solve.cost)]
            if self._unused:
                self._unused.sort(key=lambda solve: solve.cost)
                return self._unused.pop(0)
        if best is None:
            raise self.ledger.model.give_up("No draw from the prior gave outputs that the noise model allows.")
        return best

    def _planned(self, best: Solve | None) -> Tensor:
        """Return a (1, parameters) point. A fold of the model runs near the prior's centre if both sides have mass."""
        if best is None:
            return self.ledger.problem.observations.new_zeros(1, self.dimension)
        mode = best.latent + _ASKEW * self.random.normal(1, self.dimension)
        return -mode * (_OPPOSITE / mode.norm()).clamp_min(1)
