"""The noise's unknowns under a linear model, with the parameters integrated out.

Taken at the best fit instead, a level would be too small by all that the parameters have absorbed.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...randomness import RandomStream
from ...sampling.proposal import Mixture
from .linear import Linear

_REACH = 6.0  # of a latent variable
_SWEEPS = 3
_STATES, _LEAST_SWEEPS = 300, 30  # of the slice sampler; its draws are nearly independent
_MOST_SHRINKS = 30
_IMPORTANCE_DRAWS = 100


def marginal(linear: Linear, start: Tensor) -> Callable[[Tensor], float]:
    """Return the log density of the noise's (unknowns,) latent variables. Modes are sought from that at `start`."""
    point = linear.mode(start).point

    def density(noise: Tensor) -> float:
        found = linear.mode(noise, point).log_evidence - 0.5 * float(noise.square().sum())
        return found if math.isfinite(found) else -math.inf

    return density


def likeliest_noise(linear: Linear, start: Tensor) -> Tensor:
    """Return the (unknowns,) latent variables of the greatest marginal density, one at a time from `start`."""
    from scipy.optimize import minimize_scalar

    if not len(start):
        return start
    density, noise = marginal(linear, start), start.clone()
    for index in [*range(len(noise))] * (_SWEEPS if len(noise) > 1 else 1):

        def cost(value: float, index: int = index) -> float:
            noise[index] = value
            return min(-density(noise), 1e300)

        # A level that is too small to matter is a plateau, on which a local search would stay.
        grid = np.r_[np.linspace(-3, 3, 13), float(noise[index])]
        best = min(grid, key=cost)
        ends = [max(-_REACH, best - 0.5 - 3 * (best <= -3)), min(_REACH, best + 0.5 + 3 * (best >= 3))]
        noise[index] = min(best, minimize_scalar(cost, bounds=ends, options={"xatol": 3e-3}).x, key=cost)
    return noise


def sample_noise(linear: Linear, start: Tensor, random: RandomStream) -> Tensor:
    """Return (states, unknowns) draws of the marginal, by Neal's slice sampler from the (unknowns,) `start`."""
    if not len(start):
        return start[None]
    density, noise, states = marginal(linear, start), start.clone(), []
    current, widths = density(noise), [2.0] * len(start)
    for update in range(max(_STATES, _LEAST_SWEEPS * len(start))):
        index, (height, offset, *places) = update % len(start), (0.5 + 0.5 * random.uniform(2 + _MOST_SHRINKS)).tolist()
        level, old = current + math.log(1 - height), float(noise[index])
        low, high = old - offset * widths[index], old + (1 - offset) * widths[index]
        for place in places:
            noise[index] = new = low + place * (high - low)
            if (found := density(noise)) >= level:
                current = found
                break
            low, high, noise[index] = (new, high, old) if new < old else (low, new, old)
        if update < _LEAST_SWEEPS // 3 * len(start):  # the widths settle first, at a few times that of a slice
            widths[index] = min(4.0, 0.5 * widths[index] + 1.5 * (high - low))
        states.append(noise.clone())
    return torch.stack(states)


def log_evidence(linear: Linear, states: Tensor, random: RandomStream) -> tuple[float, float]:
    """Integrate over the noise, by importance sampling around its (states, unknowns) draws. Also returns the error."""
    if not states.shape[1]:
        return linear.mode(states[0]).log_evidence, 0.0
    proposal, density = Mixture.fit(states), marginal(linear, states.median(0).values)
    points = proposal.sample(_IMPORTANCE_DRAWS, random)
    weights = points.new_tensor([density(point) for point in points]) - proposal.log_density(points)
    mean = float(weights.logsumexp(0)) - math.log(len(points)) - 0.5 * states.shape[1] * math.log(math.tau)
    return mean, float(weights.softmax(0).std() * math.sqrt(len(points)))
