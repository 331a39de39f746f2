"""Names what a poor fit points to: the observations that fit worst, and the priors that the answer strains."""

import math
from typing import Any

from torch import Tensor

from ..problem.priors.prior import Prior
from ..problem.problem import InverseProblem

_NAMED = 3
_STANDS_OUT = 0.3  # of the worst residual; smaller ones are mostly its doing


def worst_rows(problem: InverseProblem, scores: Tensor) -> dict[str, Any]:
    """Return a finding's details on the largest of (present,) `scores`: data minus model, in noise deviations."""
    rows = scores.abs().topk(min(_NAMED, len(scores))).indices
    worst = scores[rows].tolist()
    pairs = zip(problem.present[rows].tolist(), worst, strict=True)
    found = [[problem.describe(index), score] for index, score in pairs if abs(score) >= _STANDS_OUT * abs(worst[0])]
    return {"worst_rows": found, "rows_counted": problem.place is None}


def worst_rows_sentence(details: dict[str, Any]) -> str:
    listed = ", ".join(f"{name} ({score:+.3g})" for name, score in details["worst_rows"])
    return f"The worst fit, in noise deviations{' and counting from 0' * details['rows_counted']}, is at {listed}."


def strained_priors(prior: Prior, latent: Tensor, least: float) -> list[list[Any]]:
    """Return the name, the latent and the physical value of the entries of a (parameters,) point beyond `least`."""
    scores = prior.mix(latent[None])[0]
    columns = scores.abs().topk(min(_NAMED, len(scores))).indices
    entries = zip(
        columns.tolist(), scores[columns].tolist(), prior.to_physical(latent[None])[0, columns].tolist(), strict=True
    )
    return [[prior.names[column], score, value] for column, score, value in entries if abs(score) > least]


def strain_sentence(strained: list[list[Any]]) -> str | None:
    listed = [
        f"{name} (only {math.erfc(abs(score) / math.sqrt(2)) / 2:.1g} of it lies {'above' if score > 0 else 'below'} "
        f"{value:.5g})"
        for name, score, value in strained
    ]
    return f"The answer strains the prior of {', '.join(listed)}." if listed else None
