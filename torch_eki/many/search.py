"""Finds each problem's best optimum, and whether another one rivals it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .descent import Known, Optimum, Slopes, descend
from .objective import Objective, pick, where

_STARTS = 8
# Prior draws that are screened for each start. Without inputs one solve serves every problem, so more are affordable.
_FIRST_DRAWS = {True: 16, False: 4}
_FURTHER_DRAWS = {True: 128, False: 32}
_ROUNDS = 3
_DOUBT = 2.75  # search again if the misfit, or the distance from the prior, is this surprising
_APART = 3.0  # standard deviations between two optima that are not the same one
_RIVAL_MASS = 0.05


class Found(NamedTuple):
    """Each problem's best optimum, and the heaviest one elsewhere, whose value is infinite if there is none."""

    best: Optimum
    rival: Optimum

    @property
    def ambiguous(self) -> Tensor:
        """(n,) true where the rival holds a share of the posterior that error bars would have to cover."""
        return _log_mass(self.rival) - _log_mass(self.best) > math.log(_RIVAL_MASS)


def surprise(squares: Tensor, count: Tensor) -> Tensor:
    """Return (n,) standard normal values as rare as these sums of `count` `squares`, by Wilson and Hilferty's rule."""
    variance = 2 / (9 * count)
    return (((squares / count).log() / 3).exp() - 1 + variance) / variance.sqrt()


def search(objective: Objective, which: Tensor, slopes: Slopes, seed: int) -> Found:
    """Descend from the best of some prior draws, then from a distant one, and from many more where in doubt."""
    values, starts = _starts(objective, which, _FIRST_DRAWS, seed)
    first = descend(objective, which, _choose(starts, values.min(0).indices), slopes)
    distances = (starts - first.point[:, None]).square().sum(0).masked_fill(values.isinf(), 0)
    known = Known(first.point, first.value, 0.5)
    second = descend(objective, which, _choose(starts, distances.max(0).indices), slopes, known=known)
    best, rival = _compare([first, second], len(which))

    doubted = where(_doubtful(objective, which, best))
    for number in range(_ROUNDS):
        if not len(doubted):
            break
        old, problems = best.pick(doubted), which[doubted]
        starts = _starts(objective, problems, _FURTHER_DRAWS, seed + 1 + number)[1].flatten(1)
        known = Known(old.point.repeat(1, _STARTS), old.value.repeat(_STARTS), 0.1)
        more = descend(objective, problems.repeat(_STARTS), starts, slopes, known=known)
        new, other = _compare([old, rival.pick(doubted), more], len(doubted))
        best, rival = best.put(doubted, new), rival.put(doubted, other)
        # Where further starts found nothing better, the misfit is the model's.
        doubted = doubted[where(_doubtful(objective, problems, new) & (new.value < old.value - 1))]
    return Found(best, rival)


def _starts(objective: Objective, which: Tensor, draws: dict[bool, int], seed: int) -> tuple[Tensor, Tensor]:
    """Return the (starts, n) values and (parameters, starts, n) points of the best of several sets of prior draws."""
    d = objective.scores.dimension
    points = objective.scores.draws(_STARTS * draws[objective.model.inputs is None] * math.ceil(d / 4), seed)
    values, numbers = objective.screen(points, which, _STARTS)
    return values, pick(points, numbers.flatten()).view(d, _STARTS, -1)


def _choose(starts: Tensor, numbers: Tensor) -> Tensor:
    """Pick from (parameters, starts, n) `starts` by (n,) `numbers`."""
    return starts.gather(1, numbers.expand(len(starts), 1, -1))[:, 0]


def _doubtful(objective: Objective, which: Tensor, best: Optimum) -> Tensor:
    if objective.variance is None:
        return torch.ones_like(best.settled)  # with unknown noise, any basin looks plausible
    count, strain = objective.count[which], (best.point * objective.scores.pull(best.point)).sum(0)
    rarity = surprise(2 * best.value, count).maximum(surprise(strain, torch.full_like(count, len(best.point))))
    return ~best.settled | (rarity > _DOUBT)


def _compare(optima: list[Optimum], n: int) -> Found:
    """Rank the candidates in `optima`, each of which holds one or more for each of `n` problems."""
    every = Optimum(*(torch.cat(fields, -1) for fields in zip(*optima, strict=True)))
    columns = torch.arange(n, device=every.value.device)
    # The earlier of two descents into one optimum is kept, so that rounding does not choose.
    order = torch.arange(len(every.value) // n, device=columns.device)[:, None]
    rank = (every.value + ~every.settled).view(-1, n) + 0.01 * order.double()
    best = every.pick(rank.min(0).indices * n + columns)
    apart = ((every.point.view(-1, len(order), n) - best.point[:, None]).abs() > _APART * best.std[:, None]).any(0)
    mass, number = _log_mass(every).view(-1, n).masked_fill(~apart, -math.inf).max(0)
    rival = every.pick(number * n + columns)
    return Found(best, rival._replace(value=rival.value.masked_fill(mass == -math.inf, math.inf)))


def _log_mass(optimum: Optimum) -> Tensor:
    return (-optimum.value - optimum.log_det / 2).nan_to_num(-math.inf, -math.inf, -math.inf)
