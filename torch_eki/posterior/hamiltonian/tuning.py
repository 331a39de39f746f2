"""The step size and the length of a trajectory. The step adapts ever more slowly, so the chains stay valid."""

import math
from dataclasses import dataclass

from ...sampling.hmc import QUARTER_TURN

_ACCEPTANCE = 0.75
_DIVERGENCE = 10.0  # rejections that a divergence counts for, since chains stick where steps are unstable
_FAILURE = 0.2  # a trajectory that meets a point with no density counts for little, since shorter steps would too
_GAIN, _SWIFT = 0.6, 15  # on the logarithm of the step, and the transitions after which it falls
_MOST_STEPS = 256
_SLOWEST = 16.0  # a wider direction is crossed in several trajectories


@dataclass(frozen=True)
class Tuning:
    """The `size` of a step, after `made` transitions."""

    size: float = 0.5
    made: int = 0

    def steps(self, slowest: float) -> int:
        """Return the steps in which a direction of this whitened width forgets its start.

        An early trajectory is kept short, since its metric may still be far off.
        """
        time = QUARTER_TURN * min(max(slowest, 1), _SLOWEST)
        return max(1, min(round(time / self.size), _MOST_STEPS, 16 + 2 * self.made))

    def after(self, accepted: float, divergent: float, failed: float) -> "Tuning":
        """Return the tuning after a transition with these shares of its trajectories."""
        excess = accepted + (_ACCEPTANCE - _FAILURE) * failed - _DIVERGENCE * divergent - _ACCEPTANCE
        size = self.size * math.exp(_GAIN * min(1.0, _SWIFT / (self.made + 1)) * max(-1.0, excess))
        return Tuning(min(max(size, 1e-6), QUARTER_TURN), self.made + 1)
