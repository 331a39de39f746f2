"""Names what a poor fit points to: the observations that fit worst, and the priors that the answer strains."""

import math

from torch import Tensor

from ..problem import labels
from ..problem.priors.prior import Prior
from ..problem.problem import InverseProblem

_NAMED = 3
_STANDS_OUT = 0.3  # of the worst residual; smaller ones are mostly its doing


def worst_rows(problem: InverseProblem, scores: Tensor) -> str:
    """Return a sentence on the largest of (observed_count,) `scores`: data minus model, in noise deviations."""
    rows = scores.abs().topk(min(_NAMED, len(scores))).indices
    worst, found = scores[rows].tolist(), []
    for index, score in zip(problem.present[rows].tolist(), worst, strict=True):
        if abs(score) >= _STANDS_OUT * abs(worst[0]):
            place = labels.place(problem.axes, index)
            found.append(f"observation {index}{f' [{place}]' if place else ''} ({score:+.3g})")
    return f"The worst fit, in noise deviations and counting from 0, is at {', '.join(found)}."


def strained_priors(prior: Prior, latent: Tensor, least: float) -> str | None:
    """Return a sentence on the entries of a (parameters,) `latent` point beyond `least`, if there are any."""
    sizes, columns = latent.abs().topk(min(_NAMED, len(latent)))
    values, found = prior.to_physical(latent[None])[0], []
    for size, column in zip(sizes.tolist(), columns.tolist(), strict=True):
        if size > least:
            share, side = math.erfc(size / math.sqrt(2)) / 2, "above" if latent[column] > 0 else "below"
            found.append(f"{prior.names[column]} (only {share:.1g} of it lies {side} {float(values[column]):.5g})")
    return f"The answer strains the prior of {', '.join(found)}." if found else None
