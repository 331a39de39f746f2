"""Quantiles and deviations of draws, at any size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import as_float64


def as_levels(levels: Sequence[float], device: torch.device) -> Tensor:
    """Return the levels of quantiles as a float64 tensor."""
    q = as_float64("levels", levels, device)
    if not ((q >= 0) & (q <= 1)).all():
        raise ValueError(f"levels must lie in [0, 1], got {levels}.")
    return q


def quantiles(samples: Tensor, levels: Tensor) -> Tensor:
    """Return (levels, columns) quantiles of (samples, columns) `samples`."""
    columns = max(1, 2**24 // len(samples))  # the most values that torch.quantile takes
    return torch.cat([part.quantile(levels.to(part), 0) for part in samples.split(columns, 1)], -1)


def deviations(samples: Tensor) -> Tensor:
    """Return (columns,) standard deviations of (samples, columns) `samples`."""
    if len(samples) < 2:
        return torch.full_like(samples[0], math.nan)
    return samples.double().std(0).to(samples.dtype)  # squares of 1e-30 underflow in float32
