"""What mirrored pairs of true solves can tell of an answer that has too many parameters for the test of its spread."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...checks.finding import Finding, define
from ...problem.problem import InverseProblem
from ...randomness import RandomStream
from ...solving.model import Solving

_PAIRS = 3
_MOST_SCALARS = 4  # those that the data narrowed most, at a pair each
_LEANING = 2.0  # in log volume a deviation: to first order, the deviations by which that moves a marginal


def mirrored_pairs(
    problem: InverseProblem,
    solve: Callable[[Tensor], Solving[tuple[Tensor, Tensor]]],
    answer: Tensor,
    random: RandomStream,
) -> Solving[tuple[Tensor | None, Finding | None]]:
    """Return the mean (observations,) outputs across a (samples, parameters) latent `answer`, and a finding.

    With many parameters, a model's small bends add up. The outputs at the answer's mean can then fit badly although
    its draws fit well. And if the slopes depend on a single parameter, so does the room that the others have, which
    decides that parameter's marginal and which no Gaussian can follow.
    """
    prior, mean = problem.prior, answer.mean(0)
    spread = (answer - mean) / math.sqrt(len(answer))
    offsets = random.normal(_PAIRS, len(spread)) @ spread
    scores = prior.mix(spread)
    single = (prior.importance > 0.99).nonzero()[:, 0].to(scores.device)
    single = single[scores[:, single].norm(dim=0).argsort()[:_MOST_SCALARS]]
    moves = (scores[:, single] / scores[:, single].norm(dim=0)).T @ spread  # one deviation of each, the rest following
    centers = mean + torch.cat([0 * offsets, moves])
    offsets = torch.cat([offsets, offsets[:1].expand_as(moves)])
    points = torch.cat([centers + offsets, centers - offsets])
    latent, outputs = yield from solve(points)
    if not torch.equal(latent[: len(points)], points):
        return None, None
    outputs = outputs[: len(points)]
    expected = _likeliest_mean(problem, outputs.unflatten(0, (2, -1))[:, :_PAIRS].mean(0))
    forth, back = problem.residuals(outputs).chunk(2)
    volumes = 0.5 * ((forth - back) / 2).square().sum(1)
    shifts = (volumes[_PAIRS:] - volumes[0]).abs()
    if not len(shifts) or not (shift := float(shifts.max())) > _LEANING:
        return expected, None
    return expected, Finding("coupled_parameter", shift, _LEANING, prior.names[int(single[shifts.argmax()])])


def _likeliest_mean(problem: InverseProblem, means: Tensor) -> Tensor:
    """Average the (pairs, observations) `means` of the pairs, leaning to the data as far as so few leave open."""
    residuals = problem.residuals(means)
    scatter = residuals - residuals.mean(0)
    gram = scatter @ scatter.T + len(means) * torch.eye(len(means)).to(scatter)
    return means.mean(0) - torch.linalg.solve(gram, scatter @ residuals.mean(0)).to(means) @ (means - means.mean(0))


define(
    "coupled_parameter",
    "The effect of the other parameters grows or shrinks with {subject}, as it does with the spread of a population. "
    "No Gaussian can follow that, so the interval of {subject} may be far off. Use Posterior (method=posterior), "
    "with a Differentiable model if you can.",
)
