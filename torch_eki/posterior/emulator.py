"""The emulated posterior around one mode: which solves enter its emulator, and the density that follows."""

import itertools
import math

import torch
from torch import Tensor

from ..sampling.gaussian import Gaussian
from ..surrogates.emulator import OPTIONS, Choice, Emulator, radii
from .compression import compress
from .ledger import Ledger, Solve

_MOST_SOLVES = 800  # in one fit, whose cost is their cube
_CROWDED, _REPEATS = 300, 0.02  # from so many solves on, one within so many radii of the one before it is left out
_TYPICAL = 2  # the cost above the best that few draws pass, a parameter
_OUTLYING = 1e3, 10  # an excess, and a multiple of the usual one, beyond both of which a test solve teaches nothing
_CHUNK = 2**19  # numbers a block, which keeps the kernel in the cache


class EmulatedDensity:
    """Fit the solves near `cloud`.

    Args:
        stencil: The solves that gave the mode's slopes. They always enter the fit.
        judges: The solves whose leave-one-out errors choose the settings, from `start` on.
    """

    def __init__(self, ledger: Ledger, cloud: Gaussian, stencil: list[Solve], judges: list[Solve], start: Choice):
        self.ledger, self.dimension = ledger, len(cloud.mean)
        self._pool, distances = _nearest(ledger, cloud, [*stencil, *judges])
        self.columns, judged = compress(ledger, self._pool), _among(self._pool, judges)
        costs = distances.new_tensor([solve.cost for solve in self._pool])
        excess = (costs - costs.min() - _TYPICAL * self.dimension).clamp_min(0) * ~_among(self._pool, stencil)
        # A test solve that contradicts the emulator must be learnt from, unless it is far worse than the others.
        usual = float(excess[judged].median()) if judges else 0.0
        self.emulator = Emulator(
            ledger.problem.prior,
            cloud,
            torch.stack([solve.latent for solve in self._pool]),
            self.columns.values,
            judged,
            distances=distances,
            excess=excess,
            needed=judged & (excess <= max(_OUTLYING[0], _OUTLYING[1] * usual)),
            whiten=self.columns.weights,
            start=start,
        )

    def __call__(self, points: Tensor) -> Tensor:
        """Return the (n,) log posterior density of (n, parameters + noise) latent `points`, up to a constant."""
        parts = [
            self.columns.log_density(self.emulator(some[:, : self.dimension]), some[:, self.dimension :])
            for some in points.split(max(1, _CHUNK // max(len(self._pool), self.columns.width)))
        ]
        return torch.cat(parts) - 0.5 * points.square().sum(1)

    def anomalies(self, points: Tensor) -> Tensor:
        """Return the (k, observations) `Outcome.anomalies` of (n, parameters) latent `points`."""
        weights, fitted = self.emulator.weights(points), itertools.compress(self._pool, self.emulator.rows.tolist())
        factor = torch.linalg.qr((weights - weights.mean(0)) / math.sqrt(max(1, len(points) - 1)), mode="r").R
        outputs = torch.stack([self.ledger.outputs[solve.index] for solve in fitted])
        return factor @ outputs.sub_(outputs[0].clone())


def _among(solves: list[Solve], others: list[Solve]) -> Tensor:
    """Return (solves,) booleans for those that are among the `others`."""
    indices = {solve.index for solve in others}
    return solves[0].latent.new_tensor([solve.index in indices for solve in solves], dtype=torch.bool)


def _nearest(ledger: Ledger, cloud: Gaussian, kept: list[Solve]) -> tuple[list[Solve], Tensor]:
    """Return the solves that may enter a fit, the nearest first, and their (solves,) distances in the cloud's radii."""
    indices = {solve.index for solve in kept}
    solves = [solve for solve in ledger.solves if not solve.wild or solve.index in indices]
    if len(solves) > _CROWDED:  # most are then differences of the search, each of which says little
        steps = torch.stack([solve.latent for solve in solves]).diff(dim=0).norm(dim=1) / cloud.spreads.norm()
        apart = [True, *(steps > _REPEATS).tolist()]
        solves = [solve for solve, far in zip(solves, apart, strict=True) if far or solve.index in indices]
    distances = radii(cloud, torch.stack([solve.latent for solve in solves])).masked_fill(_among(solves, kept), 0)
    distances, order = distances.sort(stable=True)
    count = min(_MOST_SOLVES, int((distances <= max(OPTIONS["reach"])).sum()))
    return [solves[row] for row in order[:count].tolist()], distances[:count]
