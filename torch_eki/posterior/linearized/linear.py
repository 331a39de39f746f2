"""The posterior of a model that is linear in standard-normal variables, under any noise model. It costs no solves."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.noise.likelihood import Likelihood, Weights
from ...randomness import RandomStream
from ...sampling.gaussian import Gaussian

_MOST_STEPS, _SETTLED = 20, 1e-3  # of Fisher scoring, which ends when the cost falls by less
_FRACTIONS = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)  # of its step, which are all tried at once
_MOVES, _ACCEPTANCE = 30, 0.4  # Crank-Nicolson moves that correct Laplace's draws, and the share that should be taken
_CHUNK = 2**20


@dataclass(frozen=True)
class Mode:
    """The best point of a `Linear` model at one value of the noise, in its informed coordinates.

    Attributes:
        point: (p,).
        factor: (p, p) upper triangular, with the posterior's precision as its Gram matrix.
        residuals: (present,) there, and their `weights`.
        cost: Minus the log density of the point and of the data.
    """

    point: Tensor
    factor: Tensor
    residuals: Tensor
    weights: Weights
    cost: float

    @property
    def log_evidence(self) -> float:
        """Laplace's estimate, which is exact under normal noise."""
        return -self.cost - float(self.factor.diagonal().abs().log().sum())

    @property
    def root(self) -> Tensor:
        """(p, p) rows whose Gram matrix is the posterior's covariance."""
        identity = torch.diag(torch.ones_like(self.point))
        return torch.linalg.solve_triangular(self.factor, identity, upper=True).T


class Linear:
    """The residuals are (present,) `residuals` at the (n,) point `anchor`, and change by the (n, present) `slopes`.

    The data see at most as many combinations of the n variables as there are observations, so the algebra is done in
    those p informed coordinates.

    Attributes:
        basis: (n, p) orthonormal columns.
        slopes: (p, present) along those.
    """

    def __init__(self, likelihood: Likelihood, anchor: Tensor, residuals: Tensor, slopes: Tensor) -> None:
        self.likelihood, self.residuals = likelihood, residuals
        self.basis = torch.linalg.qr(slopes).Q if len(slopes) > slopes.shape[1] else torch.diag(torch.ones_like(anchor))
        self.slopes, self.start = self.basis.T @ slopes, anchor @ self.basis

    def residuals_at(self, points: Tensor) -> Tensor:
        """Map (..., p) `points` to (..., present)."""
        return self.residuals + (points - self.start) @ self.slopes

    def log_density(self, points: Tensor, noise: Tensor) -> Tensor:
        """Return the (n,) log posterior density of (n, p) `points`, at the (unknowns,) latent `noise`."""
        parts = points.split(max(1, _CHUNK // len(self.residuals)))
        found = [self.likelihood.log_density(self.residuals_at(part), noise.expand(len(part), -1)) for part in parts]
        return torch.cat(found) - 0.5 * points.square().sum(1)

    def mode(self, noise: Tensor, start: Tensor | None = None) -> Mode:
        """Find the best point at the (unknowns,) latent `noise`, from a (p,) `start`."""
        point, identity = self.start if start is None else start, torch.diag(torch.ones_like(self.start))
        fractions = point.new_tensor((1.0,) if self.likelihood.quadratic else _FRACTIONS)
        for _ in range(_MOST_STEPS):
            weights = self.likelihood.weights(residuals := self.residuals_at(point), noise)
            # One QR factorisation solves the least squares of data and prior, and squares nothing.
            data = torch.cat([weights(self.slopes), weights.residuals(residuals)[None]]).nan_to_num(0, 0, 0)
            upper = torch.linalg.qr(torch.cat([data, torch.cat([identity, point[None]])], 1).T, mode="r").R
            factor = upper[:-1, :-1]
            tried = point - fractions[:, None] * torch.linalg.solve_triangular(factor, upper[:-1, -1:], upper=True).T
            densities = self.log_density(tried, noise)
            point, density = tried[densities.argmax()], float(densities.max())
            if not density - float(densities[0]) > _SETTLED:
                break
        return Mode(point, factor, self.residuals_at(point), weights, -density)

    def gaussian(self, mode: Mode) -> Gaussian:
        """Return Laplace's approximation in the n variables."""
        _, values, directions = torch.linalg.svd(mode.factor)
        return Gaussian(self.basis @ mode.point, self.basis @ directions.flip(0).T, 1 / values.flip(0))

    def sample(self, mode: Mode, noise: Tensor, count: int, random: RandomStream) -> Tensor:
        """Return (count, n) draws at the (unknowns,) latent `noise`, whose `mode` this is."""
        root, standard = mode.root, random.normal(count, len(mode.point))

        def excess(standard: Tensor) -> Tensor:
            return self.log_density(mode.point + standard @ root, noise) + 0.5 * standard.square().sum(1)

        if not self.likelihood.quadratic:
            step, current = 0.7, excess(standard)
            for _ in range(_MOVES):
                proposed = math.sqrt(1 - step**2) * standard + step * random.normal(*standard.shape)
                offered = excess(proposed)
                taken = ((0.5 + 0.5 * random.uniform(count)).log() < offered - current) | current.isinf()
                standard, current = proposed.where(taken[:, None], standard), offered.where(taken, current)
                step = min(1.0, step * math.exp(float(taken.double().mean()) - _ACCEPTANCE))
        free = random.normal(count, len(self.basis))
        return free + (mode.point + standard @ root - free @ self.basis) @ self.basis.T
