"""The end of a run: draws of the last answer, with the noise's unknowns integrated over."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...randomness import RandomStream
from . import noise as marginal
from .answer import Answer

_CHUNK = 2**22  # numbers that are drawn at once
_SMALL = 1e-3  # of a change in the residuals, over which the outputs are linear in it


class Draws(NamedTuple):
    """Attributes:
    points: (draws, parameters + noise) latent.
    evidence: The log evidence, and the error of its integration.
    residuals: (present,) at one draw, by the linear model. At the mean they would be smaller than the noise.
    """

    points: Tensor
    evidence: tuple[float, float]
    residuals: Tensor


def draw(answer: Answer, shift: Tensor, count: int, random: RandomStream) -> Draws:
    """Return `count` draws, moved by a (k,) `shift` along the modes."""
    modes, linear, head = answer.modes, answer.linear, answer.count
    states = marginal.sample_noise(linear, answer.noise, random)
    evidence = marginal.log_evidence(linear, states, random)
    states = states[random.uniform(len(states)).argsort()[:count]]
    points, order = states.new_empty(count, modes.dimension + states.shape[1]), random.uniform(count).argsort()
    for noise, rows in zip(states, order.tensor_split(len(states)), strict=True):
        heads = linear.sample(linear.mode(noise, answer.mode.point), noise, len(rows), random)[:, :head] + shift
        width = max(1, _CHUNK // modes.dimension)
        for some, part in zip(rows.split(width), heads.split(width), strict=True):
            latent = modes.latent(torch.cat([part, random.normal(len(some), modes.dimension - head)], 1))
            points[some] = torch.cat([latent, noise.expand(len(some), -1)], 1)
    one = linear.sample(answer.mode, answer.noise, 1, random)[0] @ linear.basis
    return Draws(points, evidence, linear.residuals_at(one))


def anomalies(answer: Answer, present: Tensor, tested: Tensor) -> Tensor:
    """Return `Outcome.anomalies`: by the linear model at the (m,) `present` observations.

    It knows nothing of the others, which get the spread of the (n, observations) outputs at `tested` draws.
    """
    noise, residuals = answer.linear.likelihood.noise, answer.mode.residuals
    changes = _SMALL * answer.mode.root @ answer.linear.slopes
    known = (noise.outputs(residuals + changes) - noise.outputs(residuals[None])) / _SMALL
    known = known.new_zeros(len(known), tested.shape[1]).index_copy(1, present, known)
    if len(present) == tested.shape[1]:
        return known
    return torch.cat(
        [known, ((tested - tested.mean(0)) / math.sqrt(max(1, len(tested) - 1))).index_fill(1, present, 0)]
    )
