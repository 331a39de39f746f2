"""Picks the set of candidates that is worth most together."""

from dataclasses import dataclass, replace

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
    aimed = replace(draws, forecasts=draws.forecasts[:, aims])
    orders = [_grown(aimed, count, seed)]
    if count > 1 and set(proposed := _Linear(aimed).improved(orders[0])) != set(orders[0]):
        orders.append([proposed[place] for place in _grown(aimed.of(proposed), count, seed)])
    return max((_totals(draws, first, order, seed) for order in orders), key=lambda totals: totals.score(aims))


def _grown(draws: Draws, count: int, seed: int) -> list[int]:
    """Take the best candidate, `count` times."""
    survey, order = Survey(draws, seed), list[int]()
    for _ in range(count):
        if order:
            survey.take(order[-1])
        scores = survey.scores()
        scores[order] = -torch.inf
        order.append(int(scores.argmax()))
    return order


def _totals(draws: Draws, first: Gains, order: list[int], seed: int) -> Totals:
    """Add up the gains of the candidates in this `order`. A cut counts only if chance does not explain it."""
    survey, steps = Survey(draws.of(order), seed), []
    information, information_deviations = 0 * first.information[0], 0 * first.information_deviations[0]
    remaining, deviations = torch.ones_like(first.cut[0]), 0 * first.cut_deviations[0]
    for step in range(len(order)):
        if step:
            survey.take(step - 1)
        gains, own = (survey.gains(len(draws.outputs)), step) if step else (first, order[0])
        information = information + gains.information[own]
        information_deviations = information_deviations + gains.information_deviations[own]
        cut = gains.cut[own] * gains.real[own]
        deviations = deviations * (1 - cut) + remaining * gains.cut_deviations[own]
        remaining = remaining * (1 - cut)
        errors = standard_error(information_deviations, 0), standard_error(deviations, 0)
        steps.append((information, errors[0], 1 - remaining, errors[1]))
    return Totals(order, *(torch.stack(column) for column in zip(*steps, strict=True)))


class _Linear:
    """The worth of sets if the draws were normal. It needs no (candidates, candidates) matrix."""

    def __init__(self, draws: Draws) -> None:
        signals = draws.outputs - draws.outputs.mean(1, keepdim=True)
        self.signals = signals / (draws.noise_variance * signals.shape[1]).sqrt()
        forecasts = draws.forecasts - draws.forecasts.mean(0)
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
