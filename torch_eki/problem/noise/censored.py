"""Readings that are only known to lie below or above a limit."""

from typing import Any

import torch
from torch import Tensor

from ...randomness import RandomStream
from ..priors.truncated_normal import normal_cdf
from .base import NoiseModel, Settings
from .counts import spread_evenly
from .rows import Rows


class Censored(NoiseModel):
    """Independent `noise` of any kind, with some readings beyond a limit. There the observation holds the limit.

    Args:
        below, above: Booleans in the observations' shape, true where the reading is under or over its limit.
    """

    def __init__(self, noise: NoiseModel, below: Any = None, above: Any = None) -> None:
        if not isinstance(noise, NoiseModel) or isinstance(noise, Censored):
            raise TypeError(
                f"Censored needs the noise of an ordinary reading, such as NormalNoise(0.1), got {noise!r}."
            )
        if "correlation_time" in noise.settings:
            raise ValueError("Censored needs independent noise, got a correlation_time. Leave that out.")
        if below is None and above is None:
            raise ValueError("Censored needs below or above, got neither. Mark the readings that are only limits.")
        super().__init__(groups=noise.groups, **noise.settings)
        self.noise, self.below, self.above = noise, below, above
        self.logarithmic, self.discrete = noise.logarithmic, noise.discrete
        vars(self)["may_be_zero"] = noise.may_be_zero

    def log_prob(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        inside = torch.special.log_ndtr(self._limit_score(data, outputs, settings))
        return inside.where(settings["side"] != 0, self.noise.log_prob(data, outputs, settings))

    def cdf(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        return self.noise.cdf(data, outputs, settings)

    def residuals(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        score, side = self._limit_score(data, outputs, settings), settings["side"]
        within = torch.special.ndtri((normal_cdf(score) * spread_evenly(score)).clamp_min(1e-300)).minimum(score)
        return (-side * within).where(side != 0, self.noise.residuals(data, outputs, settings))

    def deviation(self, outputs: Tensor, settings: Settings) -> Tensor:
        return self.noise.deviation(outputs, settings)

    def sample(self, outputs: Tensor, settings: Settings, random: RandomStream) -> Tensor:
        return self.noise.sample(outputs, settings, random)

    def estimate_range(self, name: str, data: Tensor, known: Settings) -> tuple[float, float]:
        return self.noise.estimate_range(name, data, known)

    def percentage(self, name: str, share: float, floor: float, data: Tensor) -> dict[str, Tensor | float]:
        return self.noise.percentage(name, share, floor, data)

    def constants(self, rows: Rows) -> dict[str, Tensor]:
        given = {"below": self.below, "above": self.above}
        below, above = (rows.read_all(name, 0 if mask is None else mask) for name, mask in given.items())
        if lost := int((((below == 1) | (above == 1)) & ~rows.present).sum()):
            raise ValueError(
                f"A censored reading must hold its limit, got NaN for {lost} of them. Put the limit into the "
                "observations, or unmark a reading that is missing."
            )
        below, above = below[rows.present], above[rows.present]
        for name, mask in (("below", below), ("above", above)):
            if (bad := (mask != 0) & (mask != 1)).any():
                raise ValueError(
                    f"{name} must be true or false for each observation, got {float(mask[bad][0]):g}. "
                    "The limit itself goes into the observations."
                )
        if (both := below + above > 1).any():
            raise ValueError(f"A reading must be below or above its limit, got both for {rows.first(both)}.")
        return self.noise.constants(rows) | {"side": above - below}

    def check(self, rows: Rows, known: Settings) -> None:
        self.noise.check(rows, known)
        if (known["side"] != 0).all():
            raise ValueError(
                "Expected at least one measured value, got only censored readings. They bound the answer from one "
                "side, so the prior alone would decide it."
            )
        if self.discrete and (empty := (known["side"] < 0) & (rows.data == 0)).any():
            raise ValueError(f"A count cannot lie below {rows.first(empty)}. Give it as a measured 0.")

    @property
    def measurement(self) -> NoiseModel:
        return self.noise

    def _limit_score(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Return the normal scores of the chances that the censored readings lie on their side of the limit."""
        side = settings["side"]
        limit = data - (side < 0).to(data) if self.discrete else data  # "below 5" counts up to 4
        return -side * self.noise.scores(limit, outputs, settings)

    def __repr__(self) -> str:
        return f"Censored({self.noise!r})"
