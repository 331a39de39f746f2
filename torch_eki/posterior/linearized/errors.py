"""Estimates how far an answer's quantiles lie from the true posterior's, in its standard deviations."""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from .answer import Answer

_SCORE_SQUARE = 2 * 1.645**2 / 3  # the mean square of the normal scores at 5, 50 and 95 %
# What a Gaussian still misses once the curvature has widened it grows as the square of the response to that curvature.
# It also grows with the share of the data's information that the curvature hides. Both factors are fitted to the
# problems of scripts/studies/fields.py.
_SECOND_ORDER, _HIDDEN = 4.0, 0.7
_STRAIGHT = 1e-4  # degrees of freedom that rounding can lose
_FULLY_BENT = 0.07  # a response to the curvature from which slopes are as stale as the answer has moved


class Errors(NamedTuple):
    """The first four are root mean squares over a field's cells, for the worst field.

    Attributes:
        stale: From slopes that were measured away from the mean.
        truncated: From the modes without true slopes, of which the data know something.
        loose: From draws that fit the data less well than the slopes foretold, and so are too wide.
        bent: From a posterior that is not Gaussian.
        informed: The data's degrees of freedom that the slopes explain.
        lost_odd, lost_even: Those that go to what the pairs' odd and even parts miss.
    """

    stale: float
    truncated: float
    loose: float
    bent: float
    informed: float
    lost_odd: float
    lost_even: float

    @property
    def total(self) -> float:
        return math.hypot(self.stale, self.truncated, self.loose, self.bent)

    def of_evidence(self, pairs: int) -> float:
        """Return the error of the log evidence: from a covariance that so many `pairs` gave, and from the curvature."""
        sampled = 2 * (self.lost_odd + self.lost_even) / math.sqrt(pairs)
        return math.hypot(sampled, math.sqrt(self.lost_even), self.total * math.sqrt(self.informed))

    @property
    def straight(self) -> bool:
        """Whether the model is linear."""
        return self.lost_even < _STRAIGHT

    @property
    def outdated(self) -> float:
        """The error that measuring the slopes again may remove."""
        return math.inf if self.swamped else math.hypot(self.stale, 0 if self.straight else self.loose)

    @property
    def swamped(self) -> bool:
        """Whether the misses outweigh the slopes. Draws so wide bring large misses, which would keep them wide."""
        return self.lost_even > self.informed / 2 + 1


def estimate_errors(answer: Answer, measured_at: Tensor, exact: int) -> Errors:
    """Judge an answer whose first `exact` modes have the true model's slopes, from the (j,) `measured_at`."""
    approximation, modes = answer.approximation, answer.modes
    curved = approximation.evens - approximation.bias
    lost_odd, lost_even = (
        float(answer.surprise(part).mean()) for part in (approximation.unexplained, approximation.evens)
    )
    informed = float(answer.shares[: answer.count].sum())

    response = answer.in_deviations(answer.response(curved)).square().mean(0).sqrt()
    moved = answer.in_deviations(answer.mean - pad(measured_at, (0, answer.count - len(measured_at))))
    stale = modes.worst(modes.sizes(moved * (response / _FULLY_BENT).clamp_max(1)))

    gap = _distance(answer, answer.straightened)
    bent = math.hypot(
        gap, _SECOND_ORDER * modes.worst(modes.sizes(response)) ** 2, _HIDDEN * lost_even / (informed + 1)
    )

    foretold = replace(approximation, odds=approximation.odds - approximation.unexplained)
    loose = _distance(Answer(foretold, modes, answer.linear.likelihood, answer.noise), answer, shifts=False)
    return Errors(stale, truncation(answer, lost_odd, exact), loose, bent, informed, lost_odd, lost_even)


def _distance(answer: Answer, other: Answer, shifts: bool = True) -> float:
    """Return the root mean square difference of two answers' quantiles, or with no `shifts` of their widths alone."""
    squares = (
        _SCORE_SQUARE * (other.std / answer.std - 1) ** 2 + shifts * answer.in_deviations(other.mean - answer.mean) ** 2
    )
    return answer.modes.worst(answer.modes.sizes(squares.sqrt()))


def truncation(answer: Answer, lost: float, exact: int) -> float:
    """Return the error if the data spend `lost` degrees of freedom on the modes after the first `exact`.

    Each would have moved one of those modes by about its prior spread.
    """
    modes = answer.modes
    if exact >= modes.dimension:
        return 0.0
    return math.sqrt(lost * float(modes.importance[exact])) * float((modes.sizes(1 / answer.std) * ~modes.alone).max())
