"""The Matern correlation, between points whose coordinates are in units of the correlation length."""

import math

import torch
from torch import Tensor

# Added to the diagonal, as white noise of 0.01 % of the SD, so that even the smoothest field has an inverse.
NUGGET = 1e-8


def correlation(first: Tensor, second: Tensor, smoothness: float) -> Tensor:
    """Return the (..., n, k) correlations between (..., n, dimensions) and (..., k, dimensions) CPU points."""
    return matern(torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist"), smoothness)


def own_correlation(points: Tensor, smoothness: float) -> Tensor:
    """Return the positive definite (..., n, n) correlations among (..., n, dimensions) CPU points."""
    matrix = correlation(points, points, smoothness)
    matrix.diagonal(dim1=-2, dim2=-1).add_(NUGGET)
    return matrix.div_(1 + NUGGET)


def matern(distance: Tensor, smoothness: float) -> Tensor:
    """Return the correlation at each `distance` (any shape), as in Rasmussen and Williams's equation 4.14."""
    if smoothness == math.inf:
        return distance.square().mul_(-0.5).exp_()
    r = math.sqrt(2 * smoothness) * distance
    if smoothness == 0.5:
        return r.neg_().exp_()
    if smoothness == 1.5:
        return (-r).exp_().mul_(r.add_(1))
    if smoothness == 2.5:
        return (-r).exp_().mul_((r / 3).add_(1).mul_(r).add_(1))
    from scipy import special

    # The Bessel function is slow, and a grid has few different distances.
    r, places = r.unique(return_inverse=True)
    bessel = torch.from_numpy(special.kve(smoothness, r.numpy()))
    values = (bessel.log() - r + smoothness * (r / 2).log() + math.log(2) - math.lgamma(smoothness)).exp()
    return values.where(bessel.isfinite(), (r < 1).to(r))[places]
