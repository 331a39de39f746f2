"""Compares a model's gradient with differences of its outputs, before anything relies on it.

It refuses only what is certain: differences at two step sizes agree with each other and not with the gradient. A kink,
rounding or a stochastic model leaves the question open. The sampler's Metropolis test keeps the draws right even then.
"""

import math

import torch
from torch import Tensor

from ...randomness import RandomStream
from ...solving.model import Solving
from .target import Target

POINTS = 3  # a kink or a flat spot at one of them decides nothing
_STEPS = (1e-3, 1e-2, 1e-4)  # in prior standard deviations; the others are tried only where the first disagrees
_MOST_DIRECTIONS = 24
_TOLERANCE = 0.05  # an adjoint of the continuous equations may be this far from that of their discrete form
_SETTLED = 0.02  # between two differences
_FAINT = 1e-3  # of the gradient's norm; below it, rounding may hide a parameter's effect on some outputs


def check_gradient(target: Target, latent: Tensor, outputs: Tensor, random: RandomStream) -> Solving[None]:
    """Check at the first of (n, parameters) `latent` points, whose (n, observations) `outputs` are good, or raise."""
    problem, observed = target.problem, target.problem.observed(outputs)
    # A random sum of the outputs, in which each counts by how much it varies, whatever its units.
    spread = (observed - observed.median(0).values).abs().median(0).values
    spread = spread.maximum(1e-3 * observed.abs().median(0).values)
    weights = random.normal(len(spread)) / spread.masked_fill(spread == 0, math.inf)

    def total(outputs: Tensor, *_: object) -> Tensor:
        return problem.observed(outputs) @ weights

    found = yield from target.model.solve_with_gradient(target.filled(latent := latent[:POINTS]), total)
    values, gradients, again = (part[: len(latent)] for part in found)
    if values.isnan().all() and total(again).isfinite().any():
        raise ValueError(
            "Expected a finite gradient from the Differentiable model, got NaN or infinity although its outputs are "
            "finite. Look for a square root, a power or a logarithm at 0, also in the unused side of a torch.where."
        )
    latent, gradients = latent[~values.isnan()], gradients[~values.isnan()]
    most = int(min(_MOST_DIRECTIONS, max(1, 0.1 * target.room / (2 * POINTS * len(_STEPS)))))
    names, directions = _directions(target, most, random)
    claimed, faint = gradients @ directions.T, _FAINT * gradients.norm(dim=1, keepdim=True)
    differences = claimed.new_full((len(_STEPS), *claimed.shape), math.nan)
    doubted = torch.ones_like(claimed, dtype=torch.bool)
    for difference, step in zip(differences, _STEPS, strict=True):
        point, direction = doubted.nonzero().T
        if not len(point):
            return
        moves = step * directions[direction]
        both = yield from target.outputs(torch.cat([latent[point] + moves, latent[point] - moves]))
        ahead, behind = total(both).chunk(2)
        difference[point, direction] = (ahead - behind) / (2 * step)
        doubted &= ~((difference - claimed).abs() <= _TOLERANCE * difference.abs() + faint)
    settled = ((differences[1:] - differences[0]).abs() < _SETTLED * differences[0].abs()).any(0)
    wrong = doubted & settled
    if (refused := 2 * wrong.sum(0) > len(latent)).any():
        raise ValueError(_refusal(names, refused, wrong, claimed / differences[0]))


def _directions(target: Target, most: int, random: RandomStream) -> tuple[list[str], Tensor]:
    """Return the names of up to `most` sets of parameters, and (sets, parameters) random unit directions in them."""
    prior = target.problem.prior
    sizes = dict.fromkeys(prior.names, 1)
    if len(sizes) > most:
        sizes = {name: math.prod(shape) for name, shape in prior.shapes.items()}
    names, each = list(sizes), math.ceil(len(sizes) / most)
    owner = torch.tensor(
        [i // each for i, size in enumerate(sizes.values()) for _ in range(size)], device=random.device
    )
    names = [", ".join(names[start : start + each]) for start in range(0, len(names), each)]
    directions = random.normal(1, prior.dimension) * (owner == torch.arange(len(names), device=random.device)[:, None])
    return names, directions / directions.norm(dim=1, keepdim=True)


def _refusal(names: list[str], refused: Tensor, wrong: Tensor, ratios: Tensor) -> str:
    """Explain the (sets,) `refused`, from the (points, sets) `ratios` of gradient to difference that are `wrong`."""
    columns = refused.nonzero()[:, 0].tolist()
    ratio = float(ratios[wrong[:, columns[0]], columns[0]][0])
    listed = ", ".join(names[column] for column in columns[:8]) + ", ..." * (len(columns) > 8)
    got, advice = f"{ratio:.3g} times as much", "Check the backward of your autograd.Function, with torch's gradcheck"
    advice += ", and look for a part of the model that is detached or that mixes the members of a batch"
    if ratio == 0:
        got, advice = "0", "Look for detach, no_grad, item, round, NumPy or torch.tensor(...) in the model"
    return (
        f"The Differentiable model's gradient is wrong in {listed}. Expected the slope that differences of its outputs "
        f"show, got {got} for {names[columns[0]]}. {advice}. To do without gradients, leave Differentiable out."
    )
