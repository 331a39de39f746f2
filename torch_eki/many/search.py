"""Finds each problem's best optimum, and whether another one rivals it.

Every problem gets one descent. Further starts cost ten times as much, so they go where there is cause: to problems
whose own fit is implausible, then down each ranking of suspects for as long as that finds anything, and to all if an
even sample shows that those two have missed something.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import invert, pick, spread_out, where
from .descent import Drawn, Known, Optimum, Slopes, descend, descend_with_gradients
from .objective import Objective

_STARTS = 8  # in a round
_PROBES, _PROBED = 32, 8  # the best draws of so many sets of this size are kept, to look for a plateau
# Prior draws that are screened, for four parameters. Without inputs one solve serves every problem.
_FIRST_DRAWS = {True: 128, False: 4}
_FURTHER_DRAWS = {True: 1024, False: 256}
_SCOUTS = 128  # the even sample; a fault that it does not show is likely to be in under 1 % of the problems
_SUSPECTS, _GROWTH = 32, 3  # of each ranking at first, and the factor by which it is followed further
_MOST_SHARED = 8  # times as many in later rounds, if enough problems share their solves
_ROUNDS = 16  # the most that a problem gets
_FRUITLESS = 8  # rounds that must find nothing, among all problems whose best optimum has close rivals
_NEGLIGIBLE, _ALARMING = 1e-3, 0.02  # shares of the problems that a round improves: no cause to go on, and to trust
_NEARLY_ALL = 0.8
_DOUBT = 3.5  # a misfit, or a distance from the prior, that is as rare as this standard normal value
BETTER = 0.5  # the fall of the objective from which another point is a better fit
_APART = 3.0  # standard deviations between two optima that are not the same one
_RIVAL_MASS = 0.02
_CLOSE_MASS = 1e-3  # where one problem has such a rival, the next may have a heavy one
_FLATTER, _PLATEAU_MASS = 3.0, 1e-5  # a plateau rises so many times less than the Gaussian, and has this share
_LONGEST = 40  # iterations of a further descent; one that leads by then is continued


class Found(NamedTuple):
    """Each problem's best optimum, and the heaviest one elsewhere, whose value is infinite if there is none."""

    best: Optimum
    rival: Optimum

    @classmethod
    def of(cls, best: Optimum) -> "Found":
        return cls(best, best._replace(value=torch.full_like(best.value, math.inf)))

    @property
    def ambiguous(self) -> Tensor:
        """(n,) true where the rival holds a share of the posterior that error bars would have to cover."""
        return self.rivalled(_RIVAL_MASS)

    def rivalled(self, share: float) -> Tensor:
        """Return (n,) true where the rival has more than this `share` of the best one's mass."""
        return _log_mass(self.rival) - _log_mass(self.best) > math.log(share)

    def pick(self, columns: Tensor) -> "Found":
        return Found(*(part.pick(columns) for part in self))

    def put(self, columns: Tensor, other: "Found") -> "Found":
        return Found(*(own.put(columns, new) for own, new in zip(self, other, strict=True)))

    def including(self, more: Optimum) -> "Found":
        """Rank these optima and `more`, which holds one or more for each problem."""
        n = len(self.best.value)
        every = Optimum(*(torch.cat(fields, -1) for fields in zip(*self, more, strict=True)))
        columns = torch.arange(n, device=every.value.device)
        # The earlier of two descents into one optimum is kept, so that rounding does not choose.
        order = torch.arange(len(every.value) // n, device=columns.device)[:, None]
        rank = (every.value + ~every.settled).view(-1, n) + 0.01 * order.double()
        best = every.pick(rank.min(0).indices * n + columns)
        mass, number = _log_mass(every).view(-1, n).masked_fill(~_apart(every.point, best), -math.inf).max(0)
        rival = every.pick(number * n + columns)
        return Found(best, rival._replace(value=rival.value.masked_fill(mass == -math.inf, math.inf)))


def first_descent(objective: Objective, which: Tensor, slopes: Slopes, seed: int) -> Optimum:
    """Descend by least squares from the best of some prior draws."""
    objective = objective.using(objective.likelihood.squares)
    draws = objective.scores.draws(_draw_count(objective, _FIRST_DRAWS), seed)
    start = Drawn(draws, objective.screen(draws, which, 1)[1][0])
    return (descend_with_gradients if objective.model.differentiable else descend)(objective, which, start, slopes)


class Search(NamedTuple):
    """Attributes:
    unfinished: (n,) true where the search ended while it still found better optima for many problems.
    plateau: (n,) true where prior draws show mass that the Gaussian at the optimum misses.
    """

    found: Found
    unfinished: Tensor
    plateau: Tensor


def search(objective: Objective, which: Tensor, best: Optimum, slopes: Slopes, seed: int) -> Search:
    """Look for better optima of (n,) problems `which` than `best`."""
    found, doubted = Found.of(best), _doubtful(objective, which, best)
    suspects = _Suspects(objective, which, best, doubted)
    fresh, again = suspects.admitted.clone(), torch.zeros_like(doubted)
    unfinished, plateau, strays = again.clone(), again.clone(), again.clone()
    number, fruitless = 1, 0

    def widen(chosen: Tensor, draws: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the (k,) `chosen` a round. Return where it found a better basin, and the probes and their values."""
        nonlocal found
        old, (starts, probes, values) = found.pick(chosen), _screen(objective, which[chosen], draws, number == 1)
        new, strayed = _widen(objective, which[chosen], old, draws, starts, slopes)
        found = found.put(chosen, new)
        strays[chosen] |= strayed
        moved = _apart(new.best.point, old.best)[0] | ~old.best.value.isfinite()
        return moved & new.best.settled & (new.best.value < old.best.value - BETTER), probes, values

    # A problem's first round is of prior draws, and the same whenever it comes.
    draws = objective.scores.draws(_draw_count(objective, _FURTHER_DRAWS), seed + 1)
    while len(chosen := where(fresh)):
        again[chosen], probes, values = widen(chosen, draws)
        new = found.pick(chosen)
        plateau[chosen] = _plateau(objective, which[chosen], new.best, probes, values)
        fresh = suspects.more(chosen, again[chosen] | plateau[chosen] | new.rivalled(_CLOSE_MASS))
    # Where there are two basins there may be more. Later rounds tell how much the earlier ones have left hidden.
    again |= strays & (doubted | suspects.rugged | found.rivalled(_CLOSE_MASS))
    while number < _ROUNDS and len(chosen := where(again)):
        number, single = number + 1, ~found.ambiguous
        improved = widen(chosen, _candidates(objective, found.best, len(chosen), seed + number, number))[0]
        contested, ambiguous = found.pick(chosen).rivalled(_CLOSE_MASS), found.ambiguous
        tallies = [improved.sum(), (single & ambiguous).sum(), contested.sum(), strays.sum(), ambiguous.sum()]
        gains, rivals, rivalled, straying, double = torch.stack(tallies).tolist()
        share, fruitless = gains / len(chosen), 0 if gains else fruitless + rivalled
        again = torch.zeros_like(again).index_copy_(0, chosen, improved | (contested & (fruitless < _FRUITLESS)))
        again |= strays & ((gains > _NEGLIGIBLE * straying) | (~ambiguous & (rivals > _NEGLIGIBLE * straying)))
        # Where nearly all have a rival, as with terms that can trade places, the rest have more likely missed theirs.
        again |= ~ambiguous & (double > _NEARLY_ALL * len(which))
        unfinished = again & (number == _ROUNDS and share > _ALARMING)
    return Search(found, unfinished, plateau)


class _Suspects:
    """Decides which problems get further starts, beyond the (n,) `doubted`, from what those of others have found.

    Attributes:
        admitted: (n,) true for those that have been given some.
        rugged: Whether all have, because the even sample showed a fault.
    """

    def __init__(self, objective: Objective, which: Tensor, best: Optimum, doubted: Tensor) -> None:
        n, squares = len(which), objective.likelihood.squares
        # A wrong basin fits badly, and weak data allow several. With unknown noise, "badly" is beside the others.
        keys = [best.value / squares.count[which], -best.log_det]
        if squares.variance is None and objective.likelihood is squares:
            keys.append(2 * keys[0] + squares.floor[which].log())
        self._keys = [key.nan_to_num(-math.inf).masked_fill(doubted, -math.inf) for key in keys]
        self._depths = [0] * len(keys)
        self._ranked = [which[:0]] * len(keys)
        self._explained, self._alarms = doubted.clone(), torch.zeros_like(doubted)
        self.admitted, self.rugged = doubted.index_fill(0, spread_out(_SCOUTS, n, which.device), True), False
        for index in range(len(keys)):
            self._follow(index, min(n, _SUSPECTS))

    def more(self, chosen: Tensor, alarms: Tensor) -> Tensor:
        """Return (n,) true for those to admit next, after further starts raised these `alarms` in the (k,) `chosen`."""
        self._alarms[chosen] |= alarms
        before, n = self.admitted.clone(), len(self.admitted)
        tails = [self._alarms[ranked[len(ranked) // 2 :]].any() for ranked in self._ranked]
        *tails, missed, anything = torch.stack([*tails, (self._alarms & ~self._explained).any(), alarms.any()]).tolist()
        deeper = [index for index, tail in enumerate(tails) if tail and self._depths[index] < n and not self.rugged]
        for index in deeper:
            self._follow(index, min(n, _GROWTH * self._depths[index]))
        if (missed and not deeper) or (anything and max(self._depths) == n):
            self.admitted, self.rugged = torch.ones_like(before), True
        fresh = self.admitted & ~before
        return self.more(chosen[:0], alarms[:0]) if deeper and not fresh.any() else fresh

    def _follow(self, index: int, depth: int) -> None:
        self._depths[index], self._ranked[index] = depth, self._keys[index].topk(depth).indices
        self.admitted[self._ranked[index]] = self._explained[self._ranked[index]] = True


def _widen(
    objective: Objective, which: Tensor, old: Found, draws: Tensor, numbers: Tensor, slopes: Slopes
) -> tuple[Found, Tensor]:
    """Descend from the (starts, n) `numbers` of (parameters, k) `draws`. Also return (n,) true where one strayed."""
    start = Drawn(draws, numbers.flatten())
    known = Known(old.best.point.repeat(1, _STARTS), old.best.value.repeat(_STARTS), 0.1)
    more = descend(objective, which.repeat(_STARTS), start, slopes, limit=_LONGEST, known=known)
    new = old.including(more)
    if len(slow := where(~new.best.settled & (new.best.value < old.best.value - 1))):
        new = new.put(
            slow, new.pick(slow).including(descend(objective, which[slow], pick(new.best.point, slow), slopes))
        )
    return new, _apart(more.point, old.best).any(0)


def _screen(objective: Objective, which: Tensor, draws: Tensor, probing: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (starts, n) numbers of the best `draws`, then more as (parameters, k, n) and their (k, n) values."""
    values, numbers = objective.screen(draws, which, draws.shape[1] // _PROBED if probing else _STARTS)
    leaders = values.view(_STARTS, -1, len(which)).min(1, keepdim=True).indices
    probes = pick(draws, numbers[:_PROBES].flatten()).view(len(draws), -1, len(which))
    return numbers.view(_STARTS, -1, len(which)).gather(1, leaders)[:, 0], probes, values[:_PROBES]


def _plateau(objective: Objective, which: Tensor, best: Optimum, probes: Tensor, values: Tensor) -> Tensor:
    """Return (n,) true where the posterior has mass far beyond its Gaussian, such as a flat curve's has.

    The (parameters, k, n) `probes` with their (k, n) `values` are good prior draws. Those that fit
    far better than the Gaussian expects estimate the evidence out there, which is set against Laplace's.
    """
    scores, count = objective.scores, _PROBES * _PROBED
    values = values if objective.likelihood is objective.likelihood.squares else objective.value(probes, which)
    offsets, rise = probes - best.point[:, None], values - best.value
    precision = invert(best.covariance)[0]
    expected = torch.stack([(row[:, None] * offsets).sum(0) for row in precision]).mul_(offsets).sum(0) / 2
    if objective.likelihood.variance is None:  # an unknown level makes the tails Student's
        half = objective.likelihood.count[which] / 2
        expected = half * (expected / half).log1p()
    log_ratio = (probes * scores.pull(probes)).sum(0) / 2 - rise + (best.log_det + scores.log_det) / 2
    ratios = log_ratio.exp().where(expected > _FLATTER * rise + 2, 0)
    # One draw may fall into any tail by luck, and then stands for far too much.
    return ratios.sum(0) - ratios.amax(0) > count * _PLATEAU_MASS


def _candidates(objective: Objective, best: Optimum, problems: int, seed: int, number: int) -> Tensor:
    """Return (parameters, k) draws for round `number` of so many `problems`, in `_STARTS` sets that each give a start.

    A wrong basin is wrong in few parameters. So most draws take some from the optima of the batch, each parameter from
    another problem. Those know the size of the data where the prior may not.
    """
    shares = min(_MOST_SHARED, 1 + problems // 32) if objective.sharing else 1
    draws = objective.scores.draws(shares * _draw_count(objective, _FURTHER_DRAWS), seed)
    (d, k), device, generator = draws.shape, draws.device, torch.Generator().manual_seed(seed % 2**63)
    donors, chances = torch.rand(2, d, k, generator=generator, dtype=torch.float64, device="cpu").to(device)
    taken = best.point.gather(1, (donors * len(best.value)).long())
    share = torch.arange(k, dtype=torch.float64, device=device) // (k // _STARTS) / _STARTS
    draws = taken.where((chances < share) & taken.isfinite(), draws)
    # In every third round each set is one region of the prior. Their best are poorer, but far from one another.
    for level in range(_STARTS.bit_length() - 1 if number % 3 == 2 else 0):
        halves = draws.view(d, 2**level, -1)
        draws = halves.gather(2, halves[level * max(1, d // 3) % d].argsort(1).expand_as(halves)).flatten(1)
    return draws


def _draw_count(objective: Objective, counts: dict[bool, int]) -> int:
    return counts[objective.sharing] * math.ceil(objective.scores.dimension / 4)


def _apart(points: Tensor, best: Optimum) -> Tensor:
    """Return (k, n) true where one of (parameters, k * n) `points` is not within the error bars of `best`."""
    offsets = points.view(len(points), -1, len(best.value)) - best.point[:, None]
    return offsets.abs_().div_(best.std[:, None]).amax(0) > _APART


def _doubtful(objective: Objective, which: Tensor, best: Optimum) -> Tensor:
    """Return (n,) true where a problem's own fit gives cause for further starts."""
    count, strain = objective.likelihood.count[which], (best.point * objective.scores.pull(best.point)).sum(0)
    doubted = ~best.settled | (_surprise(strain, torch.full_like(count, len(best.point))) > _DOUBT)
    return doubted if objective.likelihood.variance is None else doubted | (_surprise(2 * best.value, count) > _DOUBT)


def _surprise(squares: Tensor, count: Tensor) -> Tensor:
    """Return (n,) standard normal values as rare as these sums of `count` `squares`, by Wilson and Hilferty's rule."""
    variance = 2 / (9 * count)
    return (((squares / count).log() / 3).exp() - 1 + variance) / variance.sqrt()


def _log_mass(optimum: Optimum) -> Tensor:
    return (-optimum.value - optimum.log_det / 2).nan_to_num(-math.inf, -math.inf, -math.inf)
