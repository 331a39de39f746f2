"""Finds each problem's best optimum, and whether another one rivals it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .descent import Drawn, Known, Optimum, Slopes, descend
from .objective import Objective, pick, where

_STARTS = 8
# Prior draws that are screened for each start. Without inputs one solve serves every problem, so more are affordable.
_FIRST_DRAWS = {True: 16, False: 4}
_FURTHER_DRAWS = {True: 128, False: 32}
_ROUNDS = 3
# Search again if the misfit, or the distance from the prior, is this surprising: with one basin, and otherwise.
_DOUBT = {True: 3.75, False: 2.75}
_APART = 3.0  # standard deviations between two optima that are not the same one
_RIVAL_MASS = 0.02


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


def search(objective: Objective, which: Tensor, slopes: Slopes, seed: int, one_basin: bool | None) -> Found:
    """Descend from the best of some prior draws, and from many more where in doubt.

    Args:
        one_basin: What a trial has shown of the model with every reading; None if each problem has its own inputs.
    """
    draws, values, numbers = _starts(objective, which, _FIRST_DRAWS, seed)
    best = descend(objective, which, Drawn(draws, numbers.gather(0, values.min(0, keepdim=True).indices)[0]), slopes)
    found = Found(best, best._replace(value=torch.full_like(best.value, math.inf)))

    def widen(chosen: Tensor, draws: Tensor, numbers: Tensor, closing: float) -> tuple[Found, Found, Tensor]:
        """Descend from (starts, k) `numbers` too. Return all, the (k,) `chosen`, and where a descent went elsewhere."""
        old, rival = (part.pick(chosen) for part in found)
        known = Known(old.point.repeat(1, _STARTS), old.value.repeat(_STARTS), closing)
        more = descend(objective, which[chosen].repeat(_STARTS), Drawn(draws, numbers.flatten()), slopes, known=known)
        new = _compare([old, rival, more], len(chosen))
        whole = Found(found.best.put(chosen, new.best), found.rival.put(chosen, new.rival))
        return whole, new, _apart(more.point, old).any(0)

    # Where there are two basins there may be more. A problem for which the model's trial does not speak makes its own.
    rugged = torch.full_like(best.settled, one_basin is False)
    if one_basin is not False and len(untried := where(objective.uneven[which] | (one_basin is None))):
        found, _, rugged[untried] = widen(untried, draws, pick(numbers, untried), 0.5)

    doubt = _DOUBT[bool(one_basin)]
    doubted = where(_doubtful(objective, which, found.best, doubt) | rugged)
    for number in range(_ROUNDS):
        if not len(doubted):
            break
        before = found.best.value[doubted]
        draws, _, numbers = _starts(objective, which[doubted], _FURTHER_DRAWS, seed + 1 + number, number == 1)
        found, new, strayed = widen(doubted, draws, numbers, 0.1)
        # Where further starts found nothing better, the misfit is the model's.
        again = _doubtful(objective, which[doubted], new.best, doubt) & (new.best.value < before - 1)
        if not number:
            again |= (rugged[doubted] | strayed) & ~new.ambiguous
        doubted = doubted[where(again)]
    return found


def _starts(
    objective: Objective, which: Tensor, counts: dict[bool, int], seed: int, by_region: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Return (parameters, k) prior draws, and the (starts, n) values and numbers of the best in several sets.

    Each set covers the prior, unless they are `by_region`: then their best are poorer, but far from one another.
    """
    d = objective.scores.dimension
    draws = objective.scores.draws(_STARTS * counts[objective.model.inputs is None] * math.ceil(d / 4), seed)
    for level in range(_STARTS.bit_length() - 1 if by_region else 0):
        halves = draws.view(d, 2**level, -1)
        draws = halves.gather(2, halves[level * max(1, d // 3) % d].argsort(1).expand_as(halves)).flatten(1)
    return draws, *objective.screen(draws, which, _STARTS)


def _apart(points: Tensor, best: Optimum) -> Tensor:
    """Return (k, n) true where one of (parameters, k * n) `points` is not within the error bars of `best`."""
    offsets = points.view(len(points), -1, len(best.value)) - best.point[:, None]
    return offsets.abs_().div_(best.std[:, None]).amax(0) > _APART


def _doubtful(objective: Objective, which: Tensor, best: Optimum, doubt: float) -> Tensor:
    if objective.variance is None:
        return torch.ones_like(best.settled)  # with unknown noise, any basin looks plausible
    count, strain = objective.count[which], (best.point * objective.scores.pull(best.point)).sum(0)
    rarity = surprise(2 * best.value, count).maximum(surprise(strain, torch.full_like(count, len(best.point))))
    return ~best.settled | (rarity > doubt)


def _compare(optima: list[Optimum], n: int) -> Found:
    """Rank the candidates in `optima`, each of which holds one or more for each of `n` problems."""
    every = Optimum(*(torch.cat(fields, -1) for fields in zip(*optima, strict=True)))
    columns = torch.arange(n, device=every.value.device)
    # The earlier of two descents into one optimum is kept, so that rounding does not choose.
    order = torch.arange(len(every.value) // n, device=columns.device)[:, None]
    rank = (every.value + ~every.settled).view(-1, n) + 0.01 * order.double()
    best = every.pick(rank.min(0).indices * n + columns)
    mass, number = _log_mass(every).view(-1, n).masked_fill(~_apart(every.point, best), -math.inf).max(0)
    rival = every.pick(number * n + columns)
    return Found(best, rival._replace(value=rival.value.masked_fill(mass == -math.inf, math.inf)))


def _log_mass(optimum: Optimum) -> Tensor:
    return (-optimum.value - optimum.log_det / 2).nan_to_num(-math.inf, -math.inf, -math.inf)
