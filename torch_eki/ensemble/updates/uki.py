"""Unscented Kalman inversion of Huang, Schneider and Stuart."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...arguments import check_integer, check_number
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from .base import UpdateRule
from .state import State, Step

_MAX_DIMENSION = 5000
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 0.1  # in prior standard deviations


@dataclass(frozen=True)
class UKI(UpdateRule):
    """A Gaussian posterior from 2 d + 1 solves a step, with no randomness.

    `ensemble_size` sets only how many points of that Gaussian the result holds (at least 2 d + 1).
    Its quantiles are the Gaussian's own.

    Attributes:
        tolerance: Stop when a step changes the mean by less than this many standard deviations and the
            covariance by less than this share. For a linear model that is also the remaining error.
        max_iterations: The most updates.
    """

    tolerance: float = 1e-3
    max_iterations: int = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("tolerance", self.tolerance)
        check_integer("max_iterations", self.max_iterations, 1)
        self._refuse_localization_and_inflation("its covariance has no sampling error to mend")

    def fewest_members(self, dimension: int) -> int:
        return 0

    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        if dimension > _MAX_DIMENSION:
            raise ValueError(
                f"UKI takes at most {_MAX_DIMENSION} parameters, got {dimension}: it holds their full "
                "covariance. Use ESMDA or TemperedEKI."
            )
        cloud = RandomStream(0, "uki", random.device).cloud(max(size, 2 * dimension + 1), dimension)
        memory = {
            "mean": cloud.new_zeros(dimension),
            "factor": torch.eye(dimension, dtype=cloud.dtype, device=cloud.device),
            "cloud": cloud,
            "reach": min(2.0, math.sqrt(dimension)),
            "slopes": None,
            "radius": cloud.new_tensor(_FIRST_RADIUS / 2),
            "objective": cloud.new_tensor(math.inf),
        }
        return _state(memory, 0)

    def _gaussian(self, state: State) -> tuple[Tensor, Tensor] | None:
        # LocalPC may end on an earlier answer, of which it keeps only the points.
        return (state.memory["mean"], state.memory["factor"]) if state.memory else None

    def step(
        self, state: State, residuals: Tensor, good: Tensor | None, noise_level: float, random: RandomStream
    ) -> Step:
        memory = dict(state.memory)
        mean, factor, reach = memory["mean"], memory["factor"], memory["reach"]
        offsets = math.sqrt(2) * reach * factor
        lost = False
        if good is not None:
            if len(good) == 0:
                memory["reach"] = reach / 2
                stop = StopReason.MAX_ITERATIONS if state.iteration + 1 >= self.max_iterations else None
                return Step(_state(memory, state.iteration + 1), math.nan, None, stop)
            residuals, lost = _fill_in(residuals, good, offsets, memory["slopes"])
            memory["reach"] = max(0.1, 0.8 * reach)  # nearer points fail less, and mirror better

        # The prior is stacked under the data, and both noise blocks are doubled like the covariance.
        stacked = torch.cat([residuals, -state.ensemble], 1) / math.sqrt(2)
        center = stacked[0]
        plus, minus = ((center - stacked[1:]) / (2 * reach)).chunk(2)
        # In the basis of sums and differences of opposite points, only the differences move the parameters.
        deviations = torch.cat([plus + minus, plus - minus])
        d = len(mean)
        identity = torch.eye(2 * d, 2 * d + 1, dtype=mean.dtype, device=mean.device)
        # One QR gives R^T R = I + D D^T and R^-T D r, and squares nothing. Its last block is the differences'.
        system = torch.cat([torch.cat([deviations, center[None]]).T, identity])
        upper = torch.linalg.qr(system, mode="r").R[d : 2 * d, d:]
        forcing, identity = upper[:, d], identity[:d, :d]
        shrink = math.sqrt(2) * torch.linalg.solve_triangular(upper[:, :d].T, identity, upper=False)
        memory["factor"] = shrink.diagonal().sign()[:, None] * shrink @ factor
        memory |= _limited_move(memory, forcing @ shrink @ factor, center.norm())
        differences = (residuals[1 : d + 1] - residuals[d + 1 :]) / 2
        memory["slopes"] = torch.linalg.solve_triangular(offsets, differences, upper=False)

        change = torch.maximum(forcing.abs().max(), (shrink.T @ shrink - identity).abs().max())
        iteration = state.iteration + 1
        stop = StopReason.MAX_ITERATIONS if iteration >= self.max_iterations else None
        if float(change) < self.tolerance and not lost:
            stop = StopReason.CONVERGED
        return Step(_state(memory, iteration), float(residuals[0].norm()), 2.0, stop)


def _limited_move(memory: dict, move: Tensor, objective: Tensor) -> dict:
    """Apply a (parameters,) `move` inside a trust region, which grows while the 0-d `objective` falls.

    Far from the answer a full step can land where the model is flat, and never return. The limit does not
    change the point at which the iteration comes to rest.
    """
    radius = torch.where(objective < memory["objective"], 2, 0.25) * memory["radius"]
    radius, length = radius.clamp_min(_LEAST_RADIUS), move.abs().max().clamp_min(1e-300)
    taken = length.minimum(radius)
    return {"mean": memory["mean"] + move * (taken / length), "radius": taken, "objective": objective}


def _state(memory: dict, iteration: int) -> State:
    """Place the points for the doubled covariance. The covariance is factor^T factor."""
    mean, offsets = memory["mean"], math.sqrt(2) * memory["reach"] * memory["factor"]
    points = torch.cat([mean[None], mean + offsets, mean - offsets])
    return State(points, memory, mean + memory["cloud"] @ memory["factor"], iteration)


def _fill_in(residuals: Tensor, good: Tensor, offsets: Tensor, slopes: Tensor | None) -> tuple[Tensor, bool]:
    """Replace the failed rows of (2 d + 1, observations) `residuals` by linear extrapolation.

    A point is mirrored from its opposite. If both failed, the last step's (d, observations) `slopes` stand in
    along their row of (d, d) `offsets`; the second value returned says whether that was needed.
    """
    solved = torch.zeros(len(residuals), 1, dtype=torch.bool, device=good.device).index_fill(0, good, True)
    (plus, minus), (has_plus, has_minus) = residuals[1:].chunk(2), solved[1:].chunk(2)
    guess = torch.zeros_like(plus) if slopes is None else offsets @ slopes
    pairs = (has_plus & has_minus)[:, 0]
    if solved[0]:
        center = residuals[0]
    elif pairs.any():
        center = (plus + minus)[pairs].mean(0) / 2
    else:
        center = torch.cat([plus - guess, minus + guess])[solved[1:, 0]].mean(0)
    plus = torch.where(has_plus, plus, torch.where(has_minus, 2 * center - minus, center + guess))
    minus = torch.where(has_minus, minus, 2 * center - plus)
    lost = bool((~has_plus & ~has_minus).any() or not (solved[0] or pairs.any()))
    return torch.cat([center[None], plus, minus]), lost
