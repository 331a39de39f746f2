"""The ensemble smoother with multiple data assimilation of Emerick and Reynolds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ...arguments import check_integer, check_number
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from .base import EnsembleRule, fresh_perturbations, mean_misfit
from .kalman import perturbed_update
from .state import State, Step


@dataclass(frozen=True)
class ESMDA(EnsembleRule):
    """From prior to posterior on a fixed schedule, so the cost is known in advance.

    Attributes:
        schedule: A number of equal steps, or one factor on the noise covariance a step. The reciprocals
            of the factors must sum to 1 within 1 %, and are scaled to do so exactly.
    """

    schedule: int | Sequence[float] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.schedule, str) or not isinstance(self.schedule, Iterable):
            check_integer("schedule", self.schedule, 1, "Give a number of steps or a list of coefficients.")
            return
        given = self.schedule.tolist() if hasattr(self.schedule, "tolist") else list(self.schedule)
        for coefficient in given:
            check_number("Each coefficient of schedule", coefficient)
        total = sum(1 / coefficient for coefficient in given)
        if abs(total - 1) > 0.01:
            raise ValueError(
                f"The reciprocals of schedule must sum to 1, so that the data count once, got {total:.4g} "
                f"for {given}. Multiply every coefficient by that sum."
            )
        object.__setattr__(self, "schedule", tuple(float(coefficient * total) for coefficient in given))

    def move(
        self, state: State, residuals: Tensor, rows: Tensor | slice, noise_level: float, random: RandomStream
    ) -> Step:
        schedule = self.schedule if isinstance(self.schedule, Sequence) else [self.schedule] * self.schedule
        alpha = float(schedule[state.iteration])
        perturbations = fresh_perturbations(residuals, random)
        members = perturbed_update(state.ensemble, residuals, perturbations, alpha, self._taper)
        iteration = state.iteration + 1
        stop = StopReason.COMPLETED if iteration == len(schedule) else None
        return Step(State(members, iteration=iteration), mean_misfit(residuals), alpha, stop)
