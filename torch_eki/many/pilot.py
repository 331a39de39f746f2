"""Tries the model on data of its own making, to learn whether it is smooth and has one basin.

A fit in a mirror image of the right basin looks perfect, so no misfit would call for a wider search. The trial uses
the prior and the model alone, and no problem's answer comes to depend on another's data.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .data import Data
from .descent import FINE, Known, Optimum, descend
from .model import Model
from .objective import Objective, pick, where
from .scores import Scores

_TRIALS = 64
_NOISE = 0.02  # of the outputs' variation under the prior
_ITERATIONS = 25
_SLOW = 4
_APART = 5.0  # standard deviations, which allows for the prior's pull


class Trial(NamedTuple):
    """What is known of the model before any problem is fitted. The defaults claim nothing.

    Attributes:
        one_basin: Whether descents from afar lead back to truths from the prior.
        jitter: The largest norm of its outputs' rounding error.
    """

    one_basin: bool | None = None
    jitter: float = math.inf


def trial(model: Model, scores: Scores, data: Data, seed: int, chunk_values: int) -> Trial:
    """Try a model that is the same for every problem. One with inputs is not."""
    if data.inputs is not None:
        return Trial()
    truths = scores.draws(_TRIALS + 1, seed)[:, 1:]
    outputs = model(scores.physical(truths, model.dtype).T, None).clone()
    spread = (outputs - outputs.nanmedian(0).values).square().nanmean(1).sqrt()
    noise = _NOISE * spread.maximum(spread.nanmedian())
    made = dataclasses.replace(data, observations=outputs, noise_std=noise[:, None])
    objective = Objective(model, scores, made, slice(0, None), chunk_values)
    if len(which := where(objective.usable)) < _TRIALS // 2:
        return Trial(False)
    jitter = objective.jitter(pick(truths, which), which, 3 * FINE[model.dtype].first).nan_to_num(0).max()
    return Trial(_has_one_basin(objective, which, truths), float(jitter))


def _has_one_basin(objective: Objective, which: Tensor, truths: Tensor) -> bool:
    """Descend on the (n,) problems `which`, whose (parameters, _TRIALS) `truths` are known."""
    scores, slopes = objective.scores, FINE[objective.model.dtype]
    # Half start at the far side of the prior, and half at another draw.
    starts = pick(torch.cat([-truths[:, : _TRIALS // 2], truths[:, : _TRIALS // 2].flip(1)], 1), which)
    truths = pick(truths, which)
    known = Known(truths, (truths * scores.pull(truths)).sum(0) / 2, 0.3)
    ends = descend(objective, which, starts, slopes, limit=_ITERATIONS, known=known)
    astray = where(~_arrived(ends, truths))
    if not 0 < len(astray) <= _SLOW:
        return not len(astray)
    # A few may only have been crossing a plateau.
    ends = descend(objective, which[astray], pick(ends.point, astray), slopes)
    return bool(_arrived(ends, pick(truths, astray)).all())


def _arrived(ends: Optimum, truths: Tensor) -> Tensor:
    """Return (n,) true where a descent ended at its one of (parameters, n) `truths`."""
    return ((ends.point - truths).abs() <= _APART * ends.std).all(0)
