"""The regularizing ensemble Kalman method of Iglesias: Algorithm 1 of Yan and Zhou."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...arguments import check_integer, check_number
from ...checks.chi_squared import IMPLAUSIBLE, upper_quantile
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from .base import EnsembleRule, mean_misfit
from .kalman import Spectrum
from .state import State, Step

_DOUBLINGS = 512
_CHANCE_WIDTHS = 2  # a step must promise this many standard deviations more than fitting pure noise would
_NEGLIGIBLE = 0.01  # a gain in squared misfit that is no reason for a step, however unlikely by chance
_PATIENCE = 30  # steps: a target that their gains would not reach is out of reach


@dataclass(frozen=True)
class RegularizingEKI(EnsembleRule):
    """Damped Kalman steps that stop at the noise level. The result is a point estimate, not a posterior.

    Attributes:
        damping: The share of the misfit that a step must leave, by the linear prediction (rho).
        discrepancy_factor: Stop at this multiple of the noise level (tau). None means 1 / damping, as in
            the paper, unless that is more than the chi-squared law allows for noise whose norm is not known.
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

    def target(self, noise_level: float, observations: int | None = None) -> float:
        published = float(noise_level * (self.discrepancy_factor or 1 / self.damping))
        if observations is None or self._as_published(noise_level, observations):
            return published
        return min(published, math.sqrt(upper_quantile(IMPLAUSIBLE, observations)))

    def _as_published(self, noise_level: float, observations: int) -> bool:
        return self.discrepancy_factor is not None or noise_level != math.sqrt(observations)

    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        # 1. Prior ensemble and perturbed data, which each member keeps for the whole run.
        ensemble = random.normal(size, dimension)
        return State(ensemble, {"perturbations": random.normal(size, observations, dtype=torch.float32)})

    def move(
        self, state: State, residuals: Tensor, rows: Tensor | slice, noise_level: float, random: RandomStream
    ) -> Step:
        # 2. The method has made the predictions. 3. Discrepancy principle.
        misfit = mean_misfit(residuals)
        if (stop := self._stop(residuals, misfit, noise_level)) is not None:
            return Step(state, misfit, stop=stop)

        # 4. Analysis, with the first alpha of the doubling sequence that damps the step enough.
        spectrum = Spectrum(residuals, self.initial_regularization)
        # Every alpha above trace / (1 - damping) leaves enough, so the sequence can end there.
        reach = spectrum.trace / (1 - self.damping) / self.initial_regularization
        count = min(_DOUBLINGS, math.ceil(math.log2(max(1, reach))) + 1) if math.isfinite(reach) else _DOUBLINGS
        alphas = residuals.new_full((count,), 2.0).cumprod(0).mul_(self.initial_regularization / 2)
        too_bold = spectrum.remaining(residuals.mean(0), alphas).sqrt().nan_to_num() < self.damping * misfit
        alpha = self.initial_regularization * 2.0 ** int(too_bold.sum())
        innovations = residuals + state.memory["perturbations"][rows]
        members = state.ensemble + spectrum.shift(state.ensemble, innovations, alpha, self._taper)

        iteration = state.iteration + 1
        stop = StopReason.MAX_ITERATIONS if iteration >= self.max_iterations else None
        return Step(State(members, state.memory, iteration=iteration), misfit, float(alpha), stop)

    def _stop(self, residuals: Tensor, misfit: float, noise_level: float) -> StopReason | None:
        """Judge (members, observations) `residuals`, whose mean has the norm `misfit`."""
        published = noise_level * (self.discrepancy_factor or 1 / self.damping)
        if not misfit <= published:
            return None
        target = self.target(noise_level, residuals.shape[1])
        if target >= published:
            return StopReason.DISCREPANCY
        # Among many observations even the law's width hides an error of many standard deviations in a parameter.
        # So the part of the residual that the ensemble can explain must look like noise too.
        gain, chance, width = Spectrum(residuals, 1.0).gain(residuals.mean(0))
        if gain > chance + _CHANCE_WIDTHS * width + _NEGLIGIBLE:
            return None
        if misfit <= target:
            return StopReason.DISCREPANCY
        return StopReason.CONVERGED if _PATIENCE * gain < misfit**2 - target**2 else None
