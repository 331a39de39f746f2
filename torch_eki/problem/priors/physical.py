"""A prior as it looks in physical units: its support, the slopes of its map, and its density."""

import math

import torch
from torch import Tensor

from .prior import Prior

_RULED_OUT = 7.0  # a latent value that only the end of a prior gives
_STEP = 1e-3  # of the differences in the prior's map


def latent_or_nan(prior: Prior, places: Tensor) -> Tensor:
    """Map (n, parameters) physical `places` to latent points. One that the prior rules out becomes NaN."""
    if not len(places):
        return places
    latent = prior.to_latent(places)
    return latent.where((latent.abs() < _RULED_OUT).all(1, keepdim=True), math.nan)


def jacobians(prior: Prior, latent: Tensor) -> Tensor:
    """Return the (n, latent, physical) derivatives of the prior's map at (n, parameters) `latent` points."""
    steps = torch.diag(torch.full_like(latent[0], _STEP))
    ahead, behind = (prior.to_physical((latent[:, None] + side * steps).flatten(0, 1)) for side in (1, -1))
    return ((ahead - behind) / (2 * _STEP)).view(len(latent), *steps.shape)


def log_prior(prior: Prior, places: Tensor) -> Tensor:
    """Return the (n,) log prior density of (n, parameters) physical `places`, up to a constant."""
    latent = latent_or_nan(prior, places)
    volumes = torch.linalg.slogdet(jacobians(prior, latent.nan_to_num())).logabsdet
    return (-0.5 * latent.square().sum(1) - volumes).nan_to_num(-math.inf, -math.inf, -math.inf)
