"""The step size and the length of a trajectory. They adapt ever more slowly, so the chains stay valid."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...sampling.hmc import QUARTER_TURN

ACCEPTANCE = 0.75
DIVERGENCE = 3.0  # rejections that a divergence counts for
_FAILURE = 0.2  # the acceptance that a failure lacks to leave the step size alone
_SWIFT = 15  # transitions after which the step size's gain falls
_MOST_STEPS = 256
_LONGEST = 16 * QUARTER_TURN
ANGLE = 1.3  # that the slow quantities should turn by; a quarter turn would waste time on all the others
_SLOW = 0.9  # the quantile of a block's correlations that counts as its slow end


@dataclass(frozen=True)
class Tuning:
    """The `size` of a step and the `time` of a trajectory, after `made` transitions."""

    size: float = 0.5
    time: float = QUARTER_TURN
    made: int = 0

    @property
    def steps(self) -> int:
        """An early trajectory is kept short, since its metric may still be far off."""
        return max(1, min(round(self.time / self.size), _MOST_STEPS, 16 + 2 * self.made))

    def after(self, accepted: float, divergent: float, failed: float) -> "Tuning":
        """Return the tuning after a transition with these shares of its trajectories.

        One that `failed` met a point with no density. Shorter steps would meet it too, so it counts for little.
        """
        excess = max(-1.0, accepted + (ACCEPTANCE - _FAILURE) * failed - DIVERGENCE * divergent - ACCEPTANCE)
        size = self.size * math.exp(min(1.0, _SWIFT / (self.made + 1)) * excess)
        return replace(self, size=min(max(size, 1e-6), QUARTER_TURN), made=self.made + 1)

    def turned(self, correlation: Tensor, alone: list[int], blocks: list[slice]) -> "Tuning":
        """Return the tuning after accepted trajectories left this (watched,) `correlation` with their starts."""
        slow = torch.stack([*correlation[alone], *(correlation[block].quantile(_SLOW) for block in blocks)]).max()
        if not slow.isfinite():
            return self
        factor = min(1.5, max(0.7, ANGLE / max(1e-3, math.acos(min(1.0, max(-1.0, float(slow)))))))
        return replace(
            self, time=min(_LONGEST, max(QUARTER_TURN, factor * min(self.time, 1.5 * self.size * self.steps)))
        )
