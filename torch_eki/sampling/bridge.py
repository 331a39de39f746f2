"""The logarithm of a density's integral, by bridge sampling between its draws and those of a known law."""

import math

import torch
from torch import Tensor

from .convergence import effective_size

_ITERATIONS = 200
_LEAST_OVERLAP = 20  # draws of each side that the other could have made; with fewer, even the error is unknown


def bridge(at_draws: Tensor, at_proposals: Tensor) -> tuple[float, float] | None:
    """Return the log integral and its standard error, or None if the two laws hardly overlap.

    Args:
        at_draws: (length, chains) the log of the density over the known law's, at Markov chains of the density.
        at_proposals: (n,) the same at independent draws of the known law; minus infinity where the density is 0.
    """
    shift = math.log(len(at_proposals) / at_draws.numel())
    estimate = at_draws.median()
    for _ in range(_ITERATIONS):  # Meng and Wong's iteration, with the bridge of least variance
        foreign, own = (estimate + shift - at_draws).sigmoid(), (at_proposals - estimate - shift).sigmoid()
        estimate = estimate + (own.sum() / foreign.sum()).log()
    if not min(float(own.sum()), float(foreign.sum())) >= _LEAST_OVERLAP:
        return None
    independent = effective_size(foreign.T[None])[0]
    variance = own.var() / own.mean() ** 2 / len(own) + foreign.var() / foreign.mean() ** 2 / independent
    return float(estimate), float(torch.sqrt(variance))
