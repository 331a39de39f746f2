"""Noise whose size is made of a fixed part, an extra scatter and a share of the prediction."""

from typing import Any

import torch
from torch import Tensor

from .base import NoiseModel, Settings
from .rows import Rows

PARTS = ("std", "jitter", "relative")
_RELATIVE_RANGE = (1e-6, 10.0)  # from float32's rounding to noise that hides the signal
_LEAST_JITTER = 1e-2  # of the stated error bars; less would add under 0.01 % to them


class ScaledNoise(NoiseModel):
    """The noise is a standard law times the root of std^2 + jitter^2 + (relative * predicted)^2.

    Attributes:
        short_form: Whether it was given as noise_std, in which a percentage is a share of the measured value.
    """

    may_be_zero = (*PARTS, "correlation_time")
    short_form = False

    def __init__(self, std: Any, relative: Any, jitter: Any, groups: Any, **others: Any) -> None:
        optional = {"relative": relative, "jitter": jitter}
        optional = {name: value for name, value in optional.items() if not _is_zero(value)}
        super().__init__(groups=groups, std=0.0 if std is None else std, **optional, **others)

    def deviation(self, outputs: Tensor, settings: Settings) -> Tensor:
        if "jitter" not in settings and "relative" not in settings:
            return settings["std"]
        variance = settings["std"] ** 2
        if "jitter" in settings:
            variance = variance + settings["jitter"] ** 2
        if "relative" in settings:
            variance = variance + (settings["relative"] * outputs) ** 2
        return variance.sqrt()

    def standardized(self, data: Tensor, outputs: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        """Return the `data` less the `outputs` in units of the noise's size, and that size."""
        size = self.deviation(outputs, settings)
        difference = data.clamp_min(0).log() - outputs.log() if self.logarithmic else data - outputs
        return difference / size, size

    def estimate_range(self, name: str, data: Tensor, known: Settings) -> tuple[float, float]:
        if name == "relative":
            return _RELATIVE_RANGE
        low, high = super().estimate_range(name, data, known)
        if name == "jitter" and (stated := float(known["std"].nan_to_num().median())) > 0:
            return _LEAST_JITTER * stated, max(high, stated)
        return low, high

    def percentage(self, name: str, share: float, floor: float, data: Tensor) -> dict[str, Tensor | float]:
        if name != "std" or self.logarithmic:
            if name not in ("relative", "std") and not self.logarithmic:
                raise ValueError(f"{name} must be in the data's units, got a percentage. Give that as relative.")
            return super().percentage(name, share, floor, data)
        if not self.short_form:
            return {"std": floor, "relative": share}
        if not floor and (data == 0).any():
            text = f"{100 * share:g}%"
            raise ValueError(
                f'noise_std must be positive, got {text} of a value of 0. Give it a floor: "{text} + 0.01".'
            )
        return {"std": floor + share * data.abs()}

    def check(self, rows: Rows, known: Settings) -> None:
        parts = torch.stack([known[name] for name in PARTS if name in known])
        if (silent := (parts == 0).all(0)).any():
            where = "" if silent.all() else f" for the value {rows.first(silent)}"
            raise ValueError(
                f"{self.label('std')} must be positive and finite, got 0{where}. "
                "For exact data, give the size of misfit that you would accept."
            )
        if "jitter" in known and (known["std"].isnan() & known["jitter"].isnan()).any():
            raise ValueError(
                "Expected at most one of std and jitter to be estimated, got both, which no data can tell apart. "
                "Give std as the known error bars, or leave jitter out."
            )
        if "relative" in known and (fixed := (parts[:-1] == 0).all(0) & (rows.data == 0)).any():
            raise ValueError(
                f"Relative noise alone cannot give a value of {rows.first(fixed)}. Give std too, as a floor."
            )

    def label(self, name: str) -> str:
        return f"noise_{name}" if self.short_form else name


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0
