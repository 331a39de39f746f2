"""What every kind of noise provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from ...randomness import RandomStream
from .quantiles import solve_for_score
from .rows import Rows

# Each setting by name, known or drawn, as a tensor that broadcasts to the outputs.
Settings: TypeAlias = Mapping[str, Tensor]

# "estimate" is uniform in the logarithm between these shares of the data's size. The lower end keeps the posterior
# proper when a model fits exactly, and lies above the rounding of float64 outputs.
SMALLEST, LARGEST = 1e-10, 1e3
_EDGE = 2.0**-53  # the smallest probability that float64 can take from 1


class NoiseModel(ABC):
    """A kind of noise. A subclass passes its settings to this constructor, and writes `log_prob` and `cdf`.

    Each setting is a number, an array, "estimate" or a distribution, or a mapping of these by group. Every method
    works entry by entry on tensors that broadcast against each other, with the observations along the last axis.

    Args:
        groups: A label for each observation, or for each row of a table. The default is the measured columns.

    Attributes:
        logarithmic: Whether the noise is added to the logarithm of the outputs.
        discrete: Whether the data are whole numbers.
        may_be_zero: The settings that may be 0, as they are for a group that their mapping leaves out.
    """

    logarithmic: bool = False
    discrete: bool = False
    may_be_zero: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *, groups: Any = None, **settings: Any) -> None:
        self.groups = groups
        self.settings = {name: value for name, value in settings.items() if value is not None}

    @abstractmethod
    def log_prob(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Return the log density of each of the `data` when the model gives `outputs`, with all its constants."""

    @abstractmethod
    def cdf(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Return the chance that a measurement is at most `data`."""

    def residuals(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Return values that are independent standard normals if the outputs and the noise are right."""
        return self.scores(data, outputs, settings)

    def scores(self, data: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Return the standard-normal quantiles that match `cdf`."""
        return torch.special.ndtri(self.cdf(data, outputs, settings).clamp(1e-300, 1 - _EDGE))

    def deviation(self, outputs: Tensor, settings: Settings) -> Tensor:
        """Return the size of the noise: half the width of its central 68 %."""
        low, high = (self._at_score(torch.full_like(outputs, side), outputs, settings) for side in (-1, 1))
        return (high - low) / 2

    def sample(self, outputs: Tensor, settings: Settings, random: RandomStream) -> Tensor:
        """Draw a measurement for each of the `outputs`."""
        return self._at_score(random.normal(*outputs.shape).to(outputs), outputs, settings)

    def estimate_range(self, name: str, data: Tensor, known: Settings) -> tuple[float, float]:
        """Return the ends of the log-uniform prior that "estimate" means, for a group's (rows,) `data` and settings."""
        size = 1.0 if self.logarithmic else float(data.abs().max()) or 1.0
        return SMALLEST * size, LARGEST * size

    def percentage(self, name: str, share: float, floor: float, data: Tensor) -> dict[str, Tensor | float]:
        """Return the settings that a text such as "5% + 0.01" stands for, at a group's (rows,) `data`."""
        if floor:
            raise ValueError(f"{self.label(name)} must be a plain percentage, got one with + {floor:g}. Remove that.")
        return {name: share}

    def constants(self, rows: Rows) -> dict[str, Tensor]:
        """Return further (present,) tensors that the methods find among their settings."""
        return {}

    def check(self, rows: Rows, known: Settings) -> None:
        """Refuse impossible data or settings. The (present,) `known` settings are NaN where they are estimated."""
        return

    def label(self, name: str) -> str:
        """Return what messages call a setting."""
        return name

    @property
    def measurement(self) -> "NoiseModel":
        """The noise of a new measurement."""
        return self

    def _at_score(self, scores: Tensor, outputs: Tensor, settings: Settings) -> Tensor:
        """Invert `scores`, whose shape is that of `outputs`."""
        flat = {name: value.expand_as(outputs).flatten() for name, value in settings.items()}
        centers = outputs.flatten()

        def score(values: Tensor, rows: Tensor) -> Tensor:
            return self.scores(values, centers[rows], {name: value[rows] for name, value in flat.items()})

        width = centers.abs().nan_to_num().clamp_min(math.ulp(1.0)) / 10
        found = solve_for_score(score, scores.flatten(), centers, width, self.discrete)
        return found.view_as(outputs)

    def __repr__(self) -> str:
        shown = (f"{name}={value!r:.40}" for name, value in self.settings.items())
        return f"{type(self).__name__}({', '.join(shown)})"
