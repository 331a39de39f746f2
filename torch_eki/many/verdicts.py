"""Judges every problem by the checks that all engines share, at limits that allow for the size of the batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.finding import Verdicts
from ..checks.measured_share import BIASED
from ..checks.misfit import too_large, too_small
from ..checks.prior_conflict import conflicting
from ..checks.serial_correlation import TOO_NARROW, correlated
from .faults import NUMBERS, REMARKS
from .fit import Fit
from .residuals import Residuals

# These explain a poor fit, so no check of the fit overrules them.
_CAUSES = ("no_data", "no_solve", "model_noise", "failing_region")
_MOST_PASSES = 8


class Judgement(NamedTuple):
    """Attributes:
    faults: (problems,) places in FAULTS.
    remarks: (problems,) a bit for each of REMARKS.
    measured: For each code with numbers, the value and the limit of the first problem that has it.
    """

    faults: Tensor
    remarks: Tensor
    measured: dict[str, list[float]]


def judge(fit: Fit, estimated: bool) -> Judgement:
    """Judge a whole batch, in which a setting of the noise may have been `estimated`."""
    residuals, count, d = Residuals(*fit.residuals), fit.readings, len(fit.mode)
    judged = torch.stack([fit.faults != NUMBERS[code] for code in _CAUSES]).all(0)
    noise_left = judged & ~fit.exact
    # Streaks and bias come from the noise that there really is, which may be less than was stated.
    size, lag_one = (residuals.squares / (count - d).clamp_min(1)).clamp_max(1), residuals.lag_one
    widened = noise_left & (size * (1 + lag_one) > TOO_NARROW**2 * (1 - lag_one))
    bias, total = size * fit.bias, len(count)
    checks = {  # the gravest comes last
        "measured_share": Verdicts(judged & (bias > BIASED), bias, torch.full_like(bias, BIASED)),
        "prior_conflict": _discoveries(lambda n: conflicting(fit.mode.T, n), judged, total),
        "serial_correlation": _discoveries(lambda n: correlated(lag_one, count, n), widened, total),
        "outlier": Verdicts(noise_left & (residuals.largest > residuals.allowed), residuals.largest, residuals.allowed),
        "misfit_large": _discoveries(lambda n: too_large(residuals.squares, count, n), judged, total),
    }
    faults = fit.faults.clone()
    for code, found in checks.items():
        faults.masked_fill_(found.failed, NUMBERS[code])
    small = _discoveries(lambda n: too_small(residuals.squares, count, d, n), judged & (not estimated), total)
    remarks = {"misfit_small": small.failed, "exact_fit": judged & fit.exact}

    masks = [faults == NUMBERS[code] for code in checks] + [small.failed]
    firsts = [mask.byte().argmax(0, keepdim=True) for mask in masks]
    pairs = zip(firsts, [*checks.values(), small], strict=True)
    numbers = torch.stack([torch.cat([found.value[first], found.limit[first]]) for first, found in pairs]).tolist()
    bits = sum((remarks[code].to(torch.int8) << bit for bit, code in enumerate(REMARKS)), torch.zeros_like(faults))
    return Judgement(faults, bits, dict(zip([*checks, "misfit_small"], numbers, strict=True)))


def _discoveries(check: Callable[[int], Verdicts], among: Tensor, total: int) -> Verdicts:
    """Run a `check` on (problems,) `among`, at the limit that keeps false alarms a small share of those that fail.

    This is Benjamini and Hochberg's rule. A sound batch of any size is as unlikely to raise an alarm as one problem,
    and where all share a fault, each is judged as it would be alone.
    """
    problems = 1
    for _ in range(_MOST_PASSES):
        found = check(problems)
        failed = found.failed & among
        if not (count := int(failed.sum())) or total // count <= problems:
            break
        problems = total // count
    return found._replace(failed=failed)
