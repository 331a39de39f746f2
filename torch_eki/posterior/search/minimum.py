"""What is known where a descent stands or ends: the slopes, and the Gaussian that they imply."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.noise.likelihood import Likelihood, Weights
from ...sampling.gaussian import Gaussian
from ...solving.model import Solving
from ..ledger import Ledger, Solve

LIGHT = 5.3  # a mode this far below the heaviest in log mass has 0.5 % of it, and moves no quantile
NEGLIGIBLE = 8.0  # a minimum whose cost is this much above the best has no mass, unless it is far wider
_PASS = 1.0  # how far above the higher of two minima the way between them may rise, in cost
_CROSSINGS = 3  # solves that look for a pass
_WORTH = 0.7  # the share of the way down to a pass that the slopes must promise, for another of them
_AIM = 0.3  # a step that would land within this share of its distance to a minimum is taken to lead there


@dataclass(frozen=True)
class Quadratic:
    """The Gauss-Newton model of the cost around a solve.

    Attributes:
        residuals: (present,) at the solve; `slopes` are their (parameters, present) derivatives.
        weights: Bring both to unit noise.
        gaussian: Has the inverse of the Hessian for its covariance, and the solve for its mean.
    """

    solve: Solve
    residuals: Tensor
    slopes: Tensor
    weights: Weights
    gaussian: Gaussian

    @classmethod
    def at(cls, ledger: Ledger, solve: Solve, slopes: Tensor) -> "Quadratic":
        residuals = ledger.residuals([solve])[0]
        weights = ledger.likelihood.weights(residuals, solve.noise)
        # Singular values keep the flat directions that the Hessian of very exact data would round away.
        factor = torch.linalg.qr(weights(slopes).nan_to_num(0, 0, 0).T, mode="r").R
        _, values, directions = torch.linalg.svd(torch.cat([factor, torch.diag(torch.ones_like(solve.latent))]))
        return cls(solve, residuals, slopes, weights, Gaussian(solve.latent, directions.flip(0).T, 1 / values.flip(0)))

    @property
    def spreads(self) -> Tensor:
        """(parameters,) marginal standard deviations of the Gaussian."""
        return self.gaussian.std

    @property
    def promise(self) -> float:
        """How far the cost would fall in a full step."""
        newton = self.step(self.solve.latent, self.residuals)
        return 0.5 * float(self.gaussian.whiten(self.solve.latent + newton).square().sum())

    def with_noise(self, likelihood: Likelihood) -> Gaussian:
        """Return the Gaussian over the parameters and the noise's latent variables, which it takes as independent."""
        curvatures, directions = likelihood.curvature(self.residuals, self.solve.noise)
        return Gaussian(
            torch.cat([self.solve.latent, self.solve.noise]),
            torch.block_diag(self.gaussian.directions, directions),
            torch.cat([self.gaussian.spreads, curvatures.rsqrt()]),
        )

    def above(self, other: "Quadratic") -> float:
        """Return how far the cost lies above the `other`'s under this noise, in which `promise` is measured too."""
        own, others = (
            self.weights.residuals(model.residuals).square().sum() + model.solve.latent.square().sum()
            for model in (self, other)
        )
        return min(0.5 * float(own - others), self.solve.cost - other.solve.cost)

    def step(self, latent: Tensor, residuals: Tensor) -> Tensor:
        """Return the (parameters,) full step from a (parameters,) `latent` point with (present,) `residuals`."""
        gradient = self.weights(self.slopes) @ self.weights.residuals(residuals) + latent
        return -self.gaussian.directions @ (gradient @ self.gaussian.directions * self.gaussian.spreads**2)

    def changes(self, latent: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the true and the linear (present,) change of the weighted residuals, to a point as for `step`."""
        return self.weights(residuals - self.residuals), self.weights((latent - self.solve.latent) @ self.slopes)


@dataclass(frozen=True)
class Minimum:
    """Where a descent ended.

    Attributes:
        stencil: The solves from which the last slopes were measured.
        settled: Whether it went all the way, before its steps or the budget ran out.
    """

    model: Quadratic
    stencil: list[Solve]
    settled: bool

    @property
    def cost(self) -> float:
        return self.model.solve.cost

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant."""
        return self.model.gaussian.log_volume - self.cost

    def attracts(self, solve: Solve, residuals: Tensor, newton: Tensor | None = None) -> bool:
        """Say whether `solve` lies in this basin, by its (present,) `residuals` or its (parameters,) full step."""
        if solve.cost < self.cost - (1 if self.settled else 0):
            return False
        offset = solve.latent - self.model.solve.latent
        reach = _AIM * offset.norm()
        near = (offset.abs() <= self.model.spreads.clamp_max(_AIM)).all()  # a plateau's spread is the prior's
        if near or (newton is not None and (offset + newton).norm() <= reach):
            return True
        change, linear = self.model.changes(solve.latent, residuals)
        back = self.model.step(solve.latent, residuals)
        return bool((change - linear).norm() <= _AIM * linear.norm() and (offset + back).norm() <= reach)


def connected(ledger: Ledger, low: Minimum, high: Minimum) -> Solving[bool]:
    """Say whether two minima share a basin: halfway between them, or across from there, is a point as good."""
    model = low.model
    chord = high.model.solve.latent - model.solve.latent
    point = model.solve.latent + chord / 2
    # Halfway is meant in the posterior's metric.
    normal = model.gaussian.directions @ (chord @ model.gaussian.directions / model.gaussian.spreads**2)
    for _ in range(_CROSSINGS):
        (solve,) = yield from ledger.solve(point[None])
        if not solve.usable_beside(model.solve):
            return False
        if solve.cost < high.cost + _PASS:
            return True
        step = model.step(point, ledger.residuals([solve])[0])
        step = step - chord * (step @ normal) / (chord @ normal)
        gain = 0.5 * float(model.gaussian.whiten(model.solve.latent + step).square().sum())
        if not gain > _WORTH * (solve.cost - high.cost - _PASS):
            return False
        point = point + step
    return False
