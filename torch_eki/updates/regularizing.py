"""The regularizing ensemble Kalman method of Iglesias: Algorithm 1 of Yan and Zhou."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import check_integer, check_number
from ..randomness import RandomStream
from .base import EnsembleRule, mean_misfit
from .kalman import Spectrum
from .state import State, Step, StopReason

_DOUBLINGS = 512


@dataclass(frozen=True)
class RegularizingEKI(EnsembleRule):
    """Damped Kalman steps that stop at the noise level. The result is a point estimate, not a posterior.

    Attributes:
        damping: The share of the misfit that a step must leave, by the linear prediction (rho).
        discrepancy_factor: Stop at this multiple of the noise level (tau). None means 1 / damping.
        initial_regularization: Where the doubling of the regularization starts in every iteration.
        max_iterations: The most updates.
    """

    damping: float = 0.7
    discrepancy_factor: float | None = None
    initial_regularization: float = 1.0
    max_iterations: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("damping", self.damping, 0, 1)
        if self.discrepancy_factor is not None:
            check_number("discrepancy_factor", self.discrepancy_factor)
        check_number("initial_regularization", self.initial_regularization)
        check_integer("max_iterations", self.max_iterations, 1)

    def target(self, noise_level: float) -> float:
        return float(noise_level * (self.discrepancy_factor or 1 / self.damping))

    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        # 1. Prior ensemble and perturbed data, which each member keeps for the whole run.
        ensemble = random.normal(size, dimension)
        return State(ensemble, {"perturbations": random.normal(size, observations, dtype=torch.float32)})

    def move(
        self, state: State, residuals: Tensor, rows: Tensor | slice, noise_level: float, random: RandomStream
    ) -> Step:
        # 2. The method has made the predictions. 3. Discrepancy principle.
        misfit = mean_misfit(residuals)
        if misfit <= self.target(noise_level):
            return Step(state, misfit, stop=StopReason.DISCREPANCY)

        # 4. Analysis, with the first alpha of the doubling sequence that damps the step enough.
        spectrum = Spectrum(residuals, self.initial_regularization)
        alphas = (
            self.initial_regularization
            * torch.arange(_DOUBLINGS, dtype=residuals.dtype, device=residuals.device).exp2()
        )
        too_bold = spectrum.remaining(residuals.mean(0), alphas).sqrt().nan_to_num() < self.damping * misfit
        alpha = self.initial_regularization * 2.0 ** int(too_bold.sum())
        innovations = residuals + state.memory["perturbations"][rows]
        members = state.ensemble + spectrum.shift(state.ensemble, innovations, alpha, self.localization)

        iteration = state.iteration + 1
        stop = StopReason.MAX_ITERATIONS if iteration >= self.max_iterations else None
        return Step(State(members, state.memory, iteration=iteration), misfit, float(alpha), stop)
