"""Adaptive tempering from prior to posterior, with the step rule of Iglesias and Yang."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...arguments import check_flag, check_integer
from ...randomness import RandomStream, standardized
from ...results.stop_reason import StopReason
from .base import EnsembleRule, fresh_perturbations, mean_misfit
from .kalman import Spectrum, anomalies, perturbed_update
from .state import State, Step


@dataclass(frozen=True)
class TemperedEKI(EnsembleRule):
    """Assimilate the data in fractions that the misfits choose, until all of it is in.

    Attributes:
        square_root: Move the members deterministically, from an initial ensemble with the prior's exact mean
            and covariance. False perturbs the observations instead, which localization needs.
        max_iterations: The most updates. A run that ends there has not reached the posterior.
    """

    square_root: bool = True
    max_iterations: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("square_root", self.square_root)
        check_integer("max_iterations", self.max_iterations, 1)
        if self.square_root and self.localization:
            raise ValueError(
                "TemperedEKI takes localization only with square_root=False, got square_root=True: "
                "the square-root form is exact only for the untapered gain."
            )

    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        if not self.square_root or size <= dimension:
            return State(random.normal(size, dimension), {"time": 0.0, "cloud": None})
        cloud = random.cloud(size, dimension)
        return State(cloud, {"time": 0.0, "cloud": cloud})

    def _has_exact_moments(self, state: State) -> bool:
        return state.memory.get("cloud") is not None

    def move(
        self, state: State, residuals: Tensor, rows: Tensor | slice, noise_level: float, random: RandomStream
    ) -> Step:
        potentials = residuals.norm(dim=1).square() / 2
        half_count = residuals.shape[1] / 2
        allowed = float(torch.maximum(half_count / potentials.mean(), math.sqrt(half_count) / potentials.std()))
        left = 1 - state.memory["time"]
        fraction = min(left, max(1e-300, allowed))
        alpha = 1 / fraction

        members = state.ensemble
        if self.square_root:
            spectrum = Spectrum(residuals, alpha)
            shift = spectrum.shift(members, residuals.mean(0, keepdim=True), alpha)
            members = members + shift + spectrum.shrink(members, alpha)
            if state.memory["cloud"] is not None and len(members) > members.shape[1]:
                members = _regrouped(members, state.memory["cloud"][rows])
        else:
            perturbations = fresh_perturbations(residuals, random)
            members = perturbed_update(members, residuals, perturbations, alpha, self._taper)

        iteration = state.iteration + 1
        stop = StopReason.MAX_ITERATIONS if iteration >= self.max_iterations else None
        new = State(members, state.memory | {"time": state.memory["time"] + fraction}, iteration=iteration)
        return Step(new, mean_misfit(residuals), alpha, StopReason.COMPLETED if fraction == left else stop)


def _regrouped(members: Tensor, cloud: Tensor) -> Tensor:
    """Give `cloud` the mean and covariance of `members`; both are (members, parameters).

    Under a nonlinear model a deterministic update pushes the variance into a few outliers, which the next
    steps cannot bring back. This removes them, and changes nothing that a linear model would notice.
    """
    factor = torch.linalg.qr(anomalies(members), mode="r").R
    return members.mean(0) + standardized(cloud) @ (factor.diagonal().sign()[:, None] * factor)
