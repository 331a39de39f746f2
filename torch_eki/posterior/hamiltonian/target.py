"""The posterior's log density in the latent variables, and its gradient, from true solves."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from ...problem.noise.likelihood import Likelihood
from ...sampling.hmc import Chains, Moving
from ...solving.model import Solving, TrueModel

T = TypeVar("T")

_CHUNK = 2**22  # the most parameters or outputs in one request


class Target:
    """Points are (n, unknowns): the parameters' latent variables, and then the noise's.

    Attributes:
        batch: The model is given a multiple of this many rows.
        best: The highest density so far, and the (present,) residuals of its solve.
    """

    def __init__(self, model: TrueModel, batch: int) -> None:
        self.model, self.problem, self.batch = model, model.problem, batch
        self.likelihood, self.parameters = Likelihood(self.problem.noise), self.problem.prior.dimension
        self.unknowns = self.parameters + self.likelihood.unknowns
        self.best: tuple[float, Tensor | None] = (-math.inf, None)
        self._rows = max(1, _CHUNK // max(self.unknowns, len(self.problem.observations)) // batch) * batch

    @property
    def room(self) -> float:
        """The solves that the budget has left."""
        return self.model.budget - self.model.evaluations

    def cost(self, rows: int) -> int:
        """Return the solves that this many points take."""
        return rows + -rows % self.batch

    def outputs(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n, observations) outputs at `points`. A failure is no reason to give up."""
        parts = []
        for some in self.filled(points[:, : self.parameters]).split(self._rows):
            parts.append((yield from self.model.solve(some, needed=False))[0])
        return torch.cat(parts)[: len(points)]

    def density(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n,) log density at `points`, with NaN where the model fails."""
        parts = []
        for some in points.split(self._rows):
            outputs = yield from self.outputs(some)
            failed = ~self.problem.observed(outputs).sum(1).isfinite()
            parts.append((self._log_likelihood(outputs, some) - _half_square(some)).masked_fill(failed, math.nan))
        return torch.cat(parts)

    def chains(self, points: Tensor) -> Solving[Chains]:
        """Return `points` with their log density, NaN where there is none, and its gradient."""
        parts = []
        for some in self.filled(points).split(self._rows):
            values, gradients, outputs = yield from self.model.solve_with_gradient(some, self._log_likelihood)
            parts.append((density := values - _half_square(some), gradients - some))
            highest, row = density.nan_to_num(-math.inf, neginf=-math.inf).max(0)
            if (value := float(highest)) > self.best[0]:
                self.best = value, self.problem.residuals(outputs[row][None])[0]
        density, gradient = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return Chains(points, density[: len(points)], gradient[: len(points)])

    def follow(self, moving: Moving[T]) -> Solving[T]:
        """Run a move of the sampler to its end."""
        try:
            points = next(moving)
            while True:
                found = yield from self.chains(points)
                points = moving.send((found.density, found.gradient))
        except StopIteration as stop:
            return stop.value

    def filled(self, points: Tensor) -> Tensor:
        """Repeat the last of (n, k) `points` up to a whole batch."""
        missing = -len(points) % self.batch
        return torch.cat([points, points[-1:].expand(missing, -1)]) if missing else points

    def _log_likelihood(self, outputs: Tensor, points: Tensor, rows: slice | None = None) -> Tensor:
        """Return (n,) for the (n, observations) `outputs` at `points`."""
        return self.likelihood.log_density(self.problem.residuals(outputs), points[:, self.parameters :])


def _half_square(points: Tensor) -> Tensor:
    return 0.5 * points.square().sum(1)
