"""The information in one noisy measurement, whatever the shape of its distribution."""

import torch
from torch import Tensor

_REACH = 2  # neighbours on each side. More would bridge the gap between two modes, and fewer would add noise
_CHANCE_DEPARTURE = 0.9  # over the root of the draws: how far the two estimates can differ for a normal law


def log_spacings(values: Tensor) -> Tensor:
    """Return (..., draws) terms whose mean is the entropy of independent (..., draws) `values`, plus a constant.

    This is Vasicek's estimator. The constant depends only on the number of draws.
    """
    ordered, order = values.sort()
    places = torch.arange(values.shape[-1], device=values.device)
    low, high = (places - _REACH).clamp_min(0), (places + _REACH).clamp_max(len(places) - 1)
    gaps = ordered.index_select(-1, high) - ordered.index_select(-1, low)
    return torch.empty_like(values).scatter_(-1, order, gaps.clamp_min(1e-300).log())


def normal_information(signal: Tensor, noise: Tensor, lost: int) -> Tensor:
    """Return (candidates, draws) terms whose mean is log(1 + variance of the signal / that of the noise) / 2.

    Args:
        signal: (candidates, copies, draws).
        noise: (candidates, 1) variances.
        lost: The degrees of freedom that fits have taken from the signal, its mean among them.
    """
    draws = signal.shape[-1]
    ratios = (signal - signal.mean((1, 2), keepdim=True)).square().mean(1) / noise * (draws / max(1, draws - lost))
    ratio = ratios.mean(1, keepdim=True)
    return (ratio.log1p() + (ratios - ratio) / (1 + ratio)) / 2


def blended(normal: Tensor, free: Tensor) -> Tensor:
    """Choose between two sets of (candidates, draws) terms for the information.

    The `normal` formula has less scatter, but overrates a law that is skewed or has two modes. The estimate that is
    `free` of that assumption takes over as far as the two differ by more than chance.
    """
    departure = (free - normal).mean(1, keepdim=True) * normal.shape[1] ** 0.5 / _CHANCE_DEPARTURE
    return normal.lerp(free, 1 - departure.abs().clamp_min(1) ** -4)
