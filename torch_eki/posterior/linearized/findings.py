"""What a linearised posterior can be faulted for. Each function returns a finding, or None if its check passed."""

import math

from torch import Tensor

from ...checks.finding import Finding, define
from ...results.stop_reason import StopReason
from .errors import Errors

LIMIT = 0.24  # of the estimated error: between 0.2, which counts as right, and 0.4, which must not go unsaid
_LEANING = 0.7  # standard deviations by which a scalar is moved; the first-order shift is then no longer enough
_FAILING = 0.02  # a share of the draws that can move a 5 % quantile


def unconfirmed(errors: Errors | None, stop: StopReason) -> Finding | None:
    """Report an estimated error that is too large, by its largest part. None stands for an answer without a test."""
    if errors is None:
        return Finding("linearization_off", limit=LIMIT, subject="untested", details={"stop": str(stop)})
    if errors.total <= LIMIT and not errors.swamped:
        return None
    parts = {"stale": errors.stale, "truncated": math.hypot(errors.truncated, errors.loose), "bent": errors.bent}
    cause = "bent" if errors.swamped else max(parts, key=parts.__getitem__)
    return Finding("linearization_off", errors.total, LIMIT, cause, {"stop": str(stop)})


def leaning(names: list[str], shifts: Tensor) -> Finding | None:
    """Report the scalar with the largest of the (scalars,) volume `shifts`, if that is too large to correct."""
    if not len(shifts) or not (size := float(shifts.abs().max())) > _LEANING:
        return None
    return Finding("skewed_parameter", size, _LEANING, names[int(shifts.abs().argmax())])


def failing(failed: int, tested: int, cause: str | None) -> Finding | None:
    if failed <= _FAILING * tested:
        return None
    return Finding("failing_draws", failed / tested, _FAILING, details={"cause": cause or "outlying values"})


_REMEDY = "Wrap the model in Differentiable if it has gradients, or else narrow the prior."
_CAUSES = {
    "untested": "no draws could be solved to test them.",
    "stale": "the answer was still moving.",
    "truncated": "the data inform more of the prior's modes than were measured.",
    "bent": "the model bends too much across the posterior for a Gaussian.",
}


def _sentence(found: Finding) -> str:
    size = "" if found.value is None else f" by about {found.value:.1f} standard deviations a cell, or more"
    remedy = "Raise budget." if found.details["stop"] == StopReason.BUDGET else _REMEDY
    return f"The draws are not confirmed by the true model, and may be off{size}: {_CAUSES[found.subject]} {remedy}"


define("linearization_off", _sentence)
define(
    "skewed_parameter",
    "The posterior of {subject} is far from Gaussian, as that of a population's spread often is. A first-order "
    "correction moved it by {value:.1f} standard deviations, and its interval may still be wrong. " + _REMEDY,
)
define(
    "failing_draws",
    "The model fails, or gives outlying values, at about {value:.0%} of the draws, also when they are solved again "
    "close by. The draws do not keep out of that region. Mend the model, or narrow the prior. First cause: {cause}",
)
