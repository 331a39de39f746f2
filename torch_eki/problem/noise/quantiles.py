"""Quantiles of many laws at once, from their distribution functions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_TOLERANCE = 1e-7  # in a normal score
_MOST_STEPS = 200
_SECANT_STEPS = 8  # after these, every other step halves the bracket, which a law with jumps needs


def solve_for_score(
    score: Callable[[Tensor, Tensor], Tensor], wanted: Tensor, start: Tensor, width: Tensor, discrete: bool
) -> Tensor:
    """Return the (n,) values at which n laws reach their (n,) `wanted` normal scores.

    A law's score is nearly linear in the value, so the secant method takes a few steps where bisection takes forty.

    Args:
        score: Maps (k,) values of the laws with these (k,) indices to the normal quantiles of their probabilities.
        start, width: (n,) a guess of each law's middle, and of its spread.
        discrete: Return the least whole number that reaches the score.
    """
    found = torch.full_like(start, math.nan)
    rows = (start + width).isfinite().nonzero()[:, 0]
    value, width, wanted = (start + wanted * width)[rows], width[rows], wanted[rows]
    low, high = torch.full_like(value, -math.inf), torch.full_like(value, math.inf)
    slope, before = width, None
    for step in range(_MOST_STEPS):
        miss = score(value, rows) - wanted
        low, high = low.where(miss >= 0, value), high.where(miss < 0, value)
        found[rows] = value.masked_fill(miss.isnan(), math.nan)
        if before is not None:
            slope = (value - before[0]) / (miss - before[1])
        proposed, middle = value - miss * slope, (low + high) / 2
        fallback = middle.where(middle.isfinite(), value - miss.sign() * width * 4.0 ** min(step, 100))
        sound = (proposed > low) & (proposed < high) & (step < _SECANT_STEPS or step % 2 == 0)
        going = (miss.abs() > _TOLERANCE) & (high - low > 1e-13 * value.abs())
        if not going.any():
            break
        kept = (value, miss, proposed.where(sound, fallback), low, high, width, wanted, rows)
        *before, value, low, high, width, wanted, rows = (part[going] for part in kept)
    return (found - 1e-6).ceil() + 0.0 if discrete else found
