"""Does one reading lie far beyond the noise of the others? A plausible total or an estimated level can hide it."""

import math

import torch
from torch import Tensor

from . import blame
from .finding import Finding, Verdicts, define
from .fit import Fit

_CHANCE = 1e-6  # of so extreme a reading; real data have longer tails than their noise model
_SET_ASIDE = 3  # the largest residuals, which are left out of the others' size
_SPARE = 6  # readings beyond those and the parameters, without which the others' size is not known
_CERTAIN = 10.0  # times the others' size is an outlier among any number of readings


def outlying(scores: Tensor, parameters: int, stated: Tensor) -> Verdicts:
    """Test (..., m) `scores` in noise deviations. Where (...) `stated` is true, the noise's size was given."""
    from scipy.special import ndtri, stdtrit

    count, sizes = scores.shape[-1], scores.abs()
    largest = sizes.topk(min(_SET_ASIDE, count)).values
    freedom = count - parameters - _SET_ASIDE
    others = ((sizes.square().sum(-1) - largest.square().sum(-1)).clamp_min(0) / max(1, count - _SET_ASIDE)).sqrt()
    rare = _CHANCE / count / 2
    estimated = min(_CERTAIN, -float(stdtrit(freedom, rare))) if freedom >= _SPARE else math.inf
    limit = torch.where(stated, -float(ndtri(rare)) * others.clamp_min(1), estimated * others)
    return Verdicts(largest[..., 0] > limit, largest[..., 0], limit)


def outlier(fit: Fit) -> Finding | None:
    worst = fit.scores.abs().argmax()
    found = outlying(fit.scores, fit.problem.prior.dimension, fit.known[worst])
    if not found.failed:
        return None
    details = blame.worst_rows(fit.problem, fit.scores)
    return found.finding("outlier", details["worst_rows"][0][0], **details)


define(
    "outlier",
    lambda found: (
        f"An observation lies far beyond its noise. {blame.worst_rows_sentence(found.details)} "
        'Check it, mark it NaN, or use noise_model="student_t".'
    ),
)
