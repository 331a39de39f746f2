"""Normal noise, independent or serially correlated."""

import math
from typing import Any

import torch
from torch import Tensor

from ...randomness import RandomStream
from ..priors.truncated_normal import normal_cdf
from .base import Settings
from .rows import Rows
from .scaled import ScaledNoise
from .series import Autoregression, series_of

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
_SHORTEST = 0.1  # of the usual gap between readings: neighbours are then correlated by 5e-5


class NormalNoise(ScaledNoise):
    """Normal noise with the variance std^2 + jitter^2 + (relative * predicted)^2.

    Each of the first four settings is a number, an array, "estimate" or a distribution, or a mapping of these by
    group. A percentage as `std`, such as "5%", is a share of the prediction.

    Args:
        correlation_time: Two readings of one group are correlated by exp(-|t - t'| / correlation_time).
        times: A number for each observation, or for each row of a table, in any order. The default counts the rows.
        groups: A label for each observation, or for each row of a table. The default is the measured columns.
    """

    def __init__(
        self,
        std: Any = 0.0,
        relative: Any = 0.0,
        jitter: Any = 0.0,
        correlation_time: Any = None,
        times: Any = None,
        groups: Any = None,
    ) -> None:
        super().__init__(std, relative, jitter, groups, correlation_time=correlation_time)
        if times is not None and correlation_time is None:
            raise ValueError('times serve only a correlation_time, got none. Add correlation_time="estimate".')
        self.times = times

    def log_prob(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        standard, size = self.standardized(data, outputs, settings)
        if (series := Autoregression.of(settings)) is not None:
            standard, size = series.whiten(standard), size * series.fresh
        constant = _LOG_ROOT_TAU + (data.log() if self.logarithmic else 0)
        return torch.addcmul(-(size.log() + constant), standard, standard, value=-0.5)

    def cdf(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        return normal_cdf(self.scores(data, outputs, settings))

    def scores(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        return self.standardized(data, outputs, settings)[0]

    def residuals(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        standard, series = self.scores(data, outputs, settings), Autoregression.of(settings)
        return standard if series is None else series.whiten(standard)

    def sample(self, outputs: Tensor, settings: Settings, random: RandomStream) -> Tensor:
        draws, series = random.normal(*outputs.shape).to(outputs), Autoregression.of(settings)
        draws = self.deviation(outputs, settings) * (draws if series is None else series.color(draws))
        return outputs * draws.exp() if self.logarithmic else outputs + draws

    def constants(self, rows: Rows) -> dict[str, Tensor]:
        return series_of(rows, self.times) if "correlation_time" in self.settings else {}

    def estimate_range(self, name: str, data: Tensor, known: Settings) -> tuple[float, float]:
        if name != "correlation_time":
            return super().estimate_range(name, data, known)
        follows = known["gap"].isfinite()
        if not follows.any():
            raise ValueError("correlation_time needs two readings in a group to be estimated from, got one in each.")
        gaps = known["gap"][follows]
        # Beyond the length of a series, correlated noise is only an offset.
        return _SHORTEST * float(gaps.median()), float(gaps.sum()) / int((~follows).sum())
