"""Picks the set of candidates that is worth most together."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .survey import Draws, Gains, Survey, standard_error

_STARTS = 12  # the best single candidates, from each of which a set is grown and improved
_MOST_PASSES = 10


@dataclass(frozen=True)
class Totals:
    """What the first one, two and so on of `order` bring together: (k,) information and (k, forecasts) cuts."""

    order: list[int]
    information: Tensor
    information_error: Tensor
    cut: Tensor
    cut_error: Tensor

    def score(self, aims: Tensor) -> float:
        return float(self.cut[-1, aims].mean() if len(aims) else self.information[-1])


def best_set(draws: Draws, first: Gains, count: int, aims: Tensor, seed: int) -> Totals:
    """Return the best `count` candidates for the forecasts with the (n,) indices `aims`, or else for information.

    Taking the best one at each step can miss a pair that is good only together, such as a reading and its baseline.
    So exchanges, under the quick formula for normal draws, propose a second set. Both are judged alike.

    Args:
        first: The gains before any measurement.
    """
    greedy = _grown(draws, first, count, aims, seed, range(len(draws.outputs)))
    if count == 1:
        return greedy
    proposed = _Linear(draws, aims).improved(greedy.order)
    if set(proposed) == set(greedy.order):
        return greedy
    return max(greedy, _grown(draws, first, count, aims, seed, proposed), key=lambda totals: totals.score(aims))


def _grown(draws: Draws, gains: Gains, count: int, aims: Tensor, seed: int, allowed: Sequence[int]) -> Totals:
    """Take the best of the `allowed` candidates, `count` times."""
    survey, left, order, steps = Survey(draws, seed), list(allowed), list[int](), []
    information, information_deviations = 0 * gains.information[0], 0 * gains.information_deviations[0]
    remaining, deviations = torch.ones_like(gains.cut[0]), 0 * gains.cut_deviations[0]
    for _ in range(count):
        if order:
            survey.take(order[-1])
            gains = survey.gains()
        scores = gains.cut[:, aims].mean(1) if len(aims) else gains.information
        order.append(best := left.pop(int(scores[left].argmax())))
        information = information + gains.information[best]
        information_deviations = information_deviations + gains.information_deviations[best]
        cut = gains.cut[best] * gains.real[best]
        deviations = deviations * (1 - cut) + remaining * gains.cut_deviations[best]
        remaining = remaining * (1 - cut)
        errors = standard_error(information_deviations, 0), standard_error(deviations, 0)
        steps.append((information, errors[0], 1 - remaining, errors[1]))
    return Totals(order, *(torch.stack(column) for column in zip(*steps, strict=True)))


class _Linear:
    """The worth of sets if the draws were normal. It needs no (candidates, candidates) matrix."""

    def __init__(self, draws: Draws, aims: Tensor) -> None:
        signals = draws.outputs - draws.outputs.mean(1, keepdim=True)
        self.signals = signals / (draws.noise_variance * signals.shape[1]).sqrt()
        forecasts = (draws.forecasts - draws.forecasts.mean(0))[:, aims]
        self.shared = self.signals @ (forecasts / forecasts.norm(dim=0))
        self.variances = 1 + self.signals.square().sum(1)

    def improved(self, given: list[int]) -> list[int]:
        """Return the best set that exchanges reach from the `given` one, or from one of the best single candidates."""
        leaders = self._with_each([]).topk(min(_STARTS, len(self.signals))).indices.tolist()
        starts = [given, *([leader] for leader in leaders)]
        return max((self._exchanged(start, len(given)) for start in starts), key=lambda found: found[0])[1]

    def _exchanged(self, chosen: list[int], count: int) -> tuple[float, list[int]]:
        while len(chosen) < count:
            chosen = [*chosen, int(self._with_each(chosen).argmax())]
        for _ in range(_MOST_PASSES):
            before = set(chosen)
            for _ in range(count):
                value, best = self._with_each(chosen[1:]).max(0)
                chosen = [*chosen[1:], int(best)]
            if set(chosen) == before:
                break
        return float(value), chosen

    def _with_each(self, chosen: list[int]) -> Tensor:
        """Return the (candidates,) worth of the `chosen` ones together with each other one."""
        cross = self.signals[chosen] @ self.signals.T
        # The ridge is the noise, with a floor that keeps two exact measurements of one thing apart.
        own = cross[:, chosen] + torch.diag(1 + 1e-12 * self.variances[chosen])
        factor = torch.linalg.cholesky(own)
        cross, shared = (torch.linalg.solve_triangular(factor, x, upper=False) for x in (cross, self.shared[chosen]))
        variances = (self.variances - cross.square().sum(0)).maximum(1 + 1e-12 * self.variances)
        if self.shared.shape[1]:
            worth = shared.square().sum() + (self.shared - cross.T @ shared).square().sum(1) / variances
        else:
            worth = factor.diagonal().log().sum() + variances.log() / 2
        worth[chosen] = -torch.inf
        return worth
