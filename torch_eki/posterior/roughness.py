"""How much noise of its own a model has: from rounding, from a solver's tolerance, or from chance."""

import math
from dataclasses import dataclass

from ..checks.model_noise import scatter
from ..randomness import RandomStream
from ..solving.model import Solving
from .ledger import Ledger, Solve

_SPACINGS = (1e-3, 2e-2, 0.2)  # in prior standard deviations; a wider one is tried if the outputs did not change
_WIDEST_STEP = 0.3


@dataclass(frozen=True)
class Roughness:
    """Attributes:
    size: The root mean square of the model's noise, in units of the data's.
    finest: The latent difference step at which that noise and the model's curvature do equal harm.
    """

    size: float
    finest: float


def measure_roughness(ledger: Ledger, center: Solve, random: RandomStream) -> Solving[Roughness]:
    """Take a third difference along a short line from `center`, which leaves almost nothing of a smooth model."""
    direction = random.normal(len(center.latent)).sign()
    for spacing in _SPACINGS:
        places = center.latent.new_tensor([0.0, 1.0, 1.7, -1.2])  # uneven, so that rounding errors do not cancel
        line = [center, *(yield from ledger.solve(center.latent + spacing * places[1:, None] * direction))]
        good = [row for row, solve in enumerate(line) if solve.usable_beside(center)]
        if len(good) < 3:
            direction = -direction
            continue
        places, residuals = places[good], ledger.weights(center)(ledger.residuals([line[row] for row in good]))
        size = float(scatter(places[:, None], residuals, len(good) - 2))
        noise = size * math.sqrt(residuals.shape[1])
        slope = float((residuals[1] - residuals[0]).norm() / places[1].abs()) / spacing
        if slope > 0 and (noise < 0.3 * slope * spacing or spacing == _SPACINGS[-1]):
            return Roughness(size, min(_WIDEST_STEP, 2 * math.sqrt(noise / slope)))
    return Roughness(0.0, _SPACINGS[0])
