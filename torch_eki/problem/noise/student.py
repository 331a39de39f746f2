"""Student-t noise, whose heavy tails allow for outliers."""

import math
from typing import Any

import torch
from torch import Tensor

from .base import Settings
from .scaled import ScaledNoise
from .special import through_scipy

_DOF_RANGE = (1.0, 100.0)  # from Cauchy's law to one that no data tell from the normal


class StudentNoise(ScaledNoise):
    """Independent Student-t noise with `dof` degrees of freedom. Its scale is made up as that of `NormalNoise`."""

    def __init__(
        self, std: Any = 0.0, relative: Any = 0.0, jitter: Any = 0.0, dof: Any = 4.0, groups: Any = None
    ) -> None:
        super().__init__(std, relative, jitter, groups, dof=dof)

    def log_prob(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        (standard, size), dof = self.standardized(data, outputs, settings), settings["dof"]
        constant = ((dof + 1) / 2).lgamma() - (dof / 2).lgamma() - 0.5 * (math.pi * dof).log() - size.log()
        return torch.addcmul(constant, (dof + 1) / -2, (standard.square() / dof).log1p())

    def cdf(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        return through_scipy("stdtr", settings["dof"], self.standardized(data, outputs, settings)[0])

    def scores(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        standard = self.standardized(data, outputs, settings)[0]
        side = 1 - 2 * (standard > 0).to(standard)  # the lower tail keeps its digits
        return side * torch.special.ndtri(through_scipy("stdtr", settings["dof"], side * standard).clamp_min(1e-300))

    def estimate_range(self, name: str, data: Tensor, known: Settings) -> tuple[float, float]:
        return _DOF_RANGE if name == "dof" else super().estimate_range(name, data, known)
