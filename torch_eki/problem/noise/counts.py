"""Counts: Poisson, or negative binomial where they scatter more."""

import math
from typing import Any

import torch
from torch import Tensor

from .base import NoiseModel, Settings
from .rows import Rows
from .special import through_scipy

_TINY = 1e-300
_NEGLIGIBLE = 1e-9  # a dispersion that stands for none, where the formulas divide by it
_LEAST_EXCESS, _MOST_DISPERSION = 1e-2, 10.0  # of "estimate": a variance 1 % above Poisson's, and mostly zeros
_LEAST_VARIANCE = 1e-2  # as a size of the noise: where less is expected, a count is 0 whatever the model says
_GOLDEN = (math.sqrt(5) - 1) / 2


class CountNoise(NoiseModel):
    """Counts whose mean is the prediction m. They are Poisson, or negative binomial with variance m + dispersion * m^2.

    Args:
        dispersion: None, a number, an array, "estimate" or a distribution, or a mapping of these by group.
        groups: A label for each observation, or for each row of a table. The default is the measured columns.
    """

    discrete = True
    may_be_zero = ("dispersion",)

    def __init__(self, dispersion: Any = None, groups: Any = None) -> None:
        super().__init__(groups=groups, dispersion=dispersion)

    def log_prob(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        mean = outputs.clamp_min(_TINY)
        poisson = data * mean.log() - (data + 1).lgamma()
        if "dispersion" not in settings:
            return poisson - mean
        size = 1 / settings["dispersion"].clamp_min(_NEGLIGIBLE)
        ways = (data + size).lgamma() - size.lgamma() - data * size.log()
        return poisson + ways - (size + data) * (mean / size).log1p()

    def cdf(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Between whole numbers it rises smoothly, which lets a quantile be found by secants."""
        mean, bound = outputs.clamp_min(_TINY), (data + 1).clamp_min(_TINY)
        if "dispersion" not in settings:
            return torch.special.gammaincc(bound, mean).masked_fill(data <= -1, 0)
        size = 1 / settings["dispersion"].clamp_min(_NEGLIGIBLE)
        return through_scipy("betainc", size, bound, size / (size + mean)).masked_fill(data <= -1, 0)

    def residuals(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """These are Dunn and Smyth's quantile residuals."""
        below, upto = (self.cdf(value, outputs, settings) for value in (data - 1, data))
        scores = torch.special.ndtri(below.lerp(upto, spread_evenly(upto)).clamp(_TINY, 1 - 2.0**-53))
        # Far out, the probabilities have no digits left, and the signed root of the deviance takes over.
        deviance = 2 * (self.log_prob(data, data, settings) - self.log_prob(data, outputs, settings))
        far = deviance.clamp_min(0).sqrt() * (data - outputs).sign()
        return far.where(far.abs() > 7, scores)

    def deviation(self, outputs: Tensor, settings: Settings) -> Tensor:
        mean = outputs.clamp_min(0)
        return (mean + settings.get("dispersion", 0) * mean**2).clamp_min(_LEAST_VARIANCE).sqrt()

    def estimate_range(self, name: str, data: Tensor, known: Settings) -> tuple[float, float]:
        return _LEAST_EXCESS / max(1.0, float(data.max())), _MOST_DISPERSION

    def check(self, rows: Rows, known: Settings) -> None:
        if (bad := (rows.data < 0) | (rows.data % 1 != 0)).any():
            raise ValueError(
                f"Counts must be whole numbers of at least 0, got {rows.first(bad)}. Give the counts as they were "
                "read, and let the model apply any rate, exposure or background."
            )


def spread_evenly(like: Tensor) -> Tensor:
    """Return (observations,) fixed numbers that fill (0, 1) evenly, for a tensor `like` with those as its last axis.

    They place a residual within the range of probabilities that a count or a censored reading covers.
    """
    rows = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device)
    return (0.5 + rows * (rows + 1) / 2 * _GOLDEN) % 1  # a quadratic sequence, whose neighbours are uncorrelated
