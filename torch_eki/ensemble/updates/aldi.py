"""Affine-invariant interacting Langevin dynamics of Garbuno-Inigo, Nusken and Reich, without derivatives."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...arguments import check_integer, check_number
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from .base import EnsembleRule, mean_misfit
from .state import State, Step


@dataclass(frozen=True)
class ALDI(EnsembleRule):
    """A sampler. The result's ensemble pools the members of every step after the burn-in.

    Far from the posterior the steps are shortened, and each counts as its fraction of a full step.

    Attributes:
        burn_in: Steps to discard.
        sampling_steps: Steps to pool.
        step_size: In units of the time in which a Gaussian posterior forgets its start.
        max_iterations: The most updates. None means four times burn_in + sampling_steps, and at least 100.
    """

    burn_in: int = 40
    sampling_steps: int = 100
    step_size: float = 0.15
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("burn_in", self.burn_in, 0)
        check_integer("sampling_steps", self.sampling_steps, 1)
        check_number("step_size", self.step_size, 0, 1, "(]")
        if self.max_iterations is not None:
            check_integer("max_iterations", self.max_iterations, 1)
        self._refuse_localization_and_inflation("either would change the distribution that it samples")

    @property
    def iteration_limit(self) -> int:
        """The most updates."""
        return self.max_iterations or max(100, 4 * (self.burn_in + self.sampling_steps))

    def fewest_members(self, dimension: int) -> int:
        return dimension + 2

    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        check_integer("ensemble_size", size, dimension + 2, "ALDI needs two more members than parameters.")
        return State(random.normal(size, dimension), {"steps": 0.0})

    def move(
        self, state: State, residuals: Tensor, rows: Tensor | slice, noise_level: float, random: RandomStream
    ) -> Step:
        members = state.ensemble
        size, d = members.shape
        # Coordinates in which the ensemble's covariance, factor^T factor, is the identity.
        basis, factor = torch.linalg.qr((members - members.mean(0)) / math.sqrt(size))
        stacked = torch.cat([residuals, -members], 1)
        slopes = basis.T @ (stacked.mean(0) - stacked) / math.sqrt(size)
        hessian = slopes @ slopes.T
        drift = stacked @ slopes.T + (d + 1) / math.sqrt(size) * basis

        stiffness = float(torch.maximum(hessian.norm(), drift.norm() / math.sqrt(size))) / math.sqrt(d)
        h = min(self.step_size, 0.5 / max(stiffness, 1e-300))
        # The trapezoidal rule in the linear part leaves a Gaussian posterior invariant at any step size.
        implicit = torch.eye(d, dtype=members.dtype, device=members.device) + h / 2 * hessian
        kicks = h * drift + math.sqrt(2 * h) * random.normal(size, d)
        members = members + kicks @ torch.cholesky_solve(factor, torch.linalg.cholesky_ex(implicit.nan_to_num()).L)

        steps, samples = state.memory["steps"] + h / self.step_size, state.samples
        if steps > self.burn_in:
            samples = members if samples is None else torch.cat([samples, members])
        iteration, total = state.iteration + 1, self.burn_in + self.sampling_steps
        stop = StopReason.COMPLETED if steps >= total else None
        if stop is None and iteration >= self.iteration_limit:
            stop = StopReason.MAX_ITERATIONS
        return Step(
            State(members, {"steps": steps}, samples, iteration),
            mean_misfit(residuals),
            1 / max(h, 1e-300),
            stop,
        )
