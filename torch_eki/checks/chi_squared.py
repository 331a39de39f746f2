"""The chances by which checks set their limits. SciPy is loaded at first use, since it would slow every import."""

import math

import torch
from torch import Tensor

IMPLAUSIBLE = 1e-3  # the probability of a tail that chance does not explain
_RAREST = 1e-6  # a million sound problems then give about one false alarm


def rarity(chance: float, problems: int) -> float:
    """Return the chance of a false alarm for each of so many `problems`, if one alone may have this `chance`."""
    return max(chance / problems, min(chance, _RAREST))


def upper_quantile(tail: float, freedom: float) -> float:
    """Return the value that a chi-squared variable exceeds with probability `tail`."""
    from scipy.special import chdtri

    return float(chdtri(freedom, tail))


def upper_quantiles(tail: float, freedom: Tensor) -> Tensor:
    """Like `upper_quantile`, for whole numbers `freedom` of any shape; NaN where they are not positive."""
    distinct, places = freedom.unique(return_inverse=True)
    found = [upper_quantile(tail, count) if count > 0 else math.nan for count in distinct.tolist()]
    return torch.tensor(found, dtype=torch.float64, device=freedom.device)[places]


def extreme(chance: float, count: int) -> float:
    """Return the size that the largest of `count` standard normals exceeds with this `chance`."""
    return math.sqrt(upper_quantile(chance / count, 1))
