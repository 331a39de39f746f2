"""Levenberg-Marquardt descent to a mode, in few solves: Broyden's updates, and corrections for a bent valley."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model import Solving
from .ledger import Ledger, Solve

FIRST_RADIUS = 1.0  # of the trust region, in prior standard deviations
_STENCIL = 3e-3  # a difference step, as a share of the posterior's widest spread
_MOST_STEPS = 150
_CORRECTIONS = 3
_AIM = 0.3  # a step that would land within this share of its distance to a known mode is taken to lead there
NEGLIGIBLE = 8.0  # a mode whose cost is this much above the best has no mass, unless it is far wider


@dataclass(frozen=True)
class Quadratic:
    """The Gauss-Newton model of the cost around a solve.

    Attributes:
        residuals: (present,) at the solve; `slopes` are their (parameters, present) derivatives.
        weights: (present,) bring both to unit noise.
        curvatures: (parameters,) ascending eigenvalues of the Hessian, with their columns in `directions`.
    """

    solve: Solve
    residuals: Tensor
    slopes: Tensor
    weights: Tensor
    curvatures: Tensor
    directions: Tensor

    @classmethod
    def at(cls, ledger: Ledger, solve: Solve, slopes: Tensor) -> "Quadratic":
        residuals = ledger.residuals([solve])[0]
        weights = ledger.likelihood.weights(residuals, solve.levels)
        # Singular values keep the flat directions that the Hessian of very exact data would round away.
        factor = torch.linalg.qr((slopes * weights).nan_to_num(0, 0, 0).T, mode="r").R
        _, values, directions = torch.linalg.svd(torch.cat([factor, torch.diag(torch.ones_like(solve.latent))]))
        return cls(solve, residuals, slopes, weights, values.flip(0) ** 2, directions.flip(0).T)

    @property
    def spreads(self) -> Tensor:
        """(parameters,) marginal standard deviations of the Gaussian."""
        return (self.directions.square() / self.curvatures).sum(1).sqrt()

    def step(self, latent: Tensor, residuals: Tensor, damping: float = 0) -> Tensor:
        """Return the (parameters,) step from a point with these (parameters,) `latent` and (present,) `residuals`."""
        return -self.directions @ (self._gradient(latent, residuals) / (self.curvatures + damping))

    def damping(self, radius: float) -> float:
        """Return the least damping that keeps the step from the solve within `radius`."""
        gradient = self._gradient(self.solve.latent, self.residuals)
        if (gradient / self.curvatures).norm() <= radius:
            return 0.0
        ladder = torch.logspace(-3, 30, 600, dtype=gradient.dtype, device=gradient.device)
        lengths = (gradient / (self.curvatures + ladder[:, None])).norm(dim=1)
        return float(ladder[int((lengths > radius).sum().clamp_max(599))])

    def gain(self, latent: Tensor, residuals: Tensor, step: Tensor) -> float:
        """Return how far below the solve's the cost would be, a `step` on from a point as for `step`."""
        before = (self.weights * self.residuals).square().sum() + self.solve.latent.square().sum()
        after = (self.weights * (residuals + step @ self.slopes)).square().sum() + (latent + step).square().sum()
        return 0.5 * float(before - after)

    def _gradient(self, latent: Tensor, residuals: Tensor) -> Tensor:
        return (self.slopes @ (self.weights**2 * residuals) + latent) @ self.directions


@dataclass(frozen=True)
class Minimum:
    """Where a descent ended.

    Attributes:
        stencil: The solves from which the last slopes were measured.
        settled: Whether it went all the way, and was not given up as hopeless.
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
        return -self.cost - 0.5 * float(self.model.curvatures.log().sum())


class Descent:
    """Descends from any start.

    Args:
        finest: The shortest latent step over which the model's own noise lets slopes be measured.
    """

    def __init__(self, ledger: Ledger, finest: float) -> None:
        self.ledger, self.finest = ledger, finest
        self.latest: Minimum | None = None  # of the descent under way, should the budget end it

    def run(self, start: Solve, known: list[Minimum]) -> Solving[Minimum]:
        """Return a new minimum, or the one of `known` to which the descent leads."""
        dimension, radius = len(start.latent), FIRST_RADIUS * max(1, len(start.latent) / 4) ** 0.5
        best = min((minimum.cost for minimum in known), default=math.inf)
        model, stencil = yield from self._measure(start, _STENCIL / 3)
        failures = stale = 0  # steps refused and taken since the slopes were measured
        for _ in range(_MOST_STEPS):
            here = model.solve
            self.latest = Minimum(model, stencil, False)
            newton = model.step(here.latent, model.residuals)
            promise = model.gain(here.latent, model.residuals, newton)
            if (joined := next((m for m in known if _leads_to(m, model, newton, not stale)), None)) is not None:
                return joined
            behind = here.cost - best - NEGLIGIBLE
            hopeless, arrived = promise < 0.25 * behind, promise < 0.1 * (dimension + 2) or radius < 0.3 * self.finest
            if not stale and (arrived or hopeless):
                return Minimum(model, stencil, arrived)
            if stale and (arrived or promise < 0.05 * behind or failures > dimension // 6):
                width = _STENCIL * float(model.curvatures[0] ** -0.5)
                model, stencil = yield from self._measure(here, width)
                failures = stale = 0
                continue
            trial, length, ratio = yield from self._try(model, radius)
            if trial.cost < here.cost:
                radius = max(radius, 2 * length) if ratio > 0.5 else radius if ratio > 0.1 or stale else length / 2
                model, stale, failures = self._updated(model, trial), stale + 1, 0 if ratio > 0.1 else failures + 1
            else:
                radius, failures = length / (1.5 if stale else 3), failures + bool(stale)
        return Minimum(model, stencil, False)

    def _try(self, model: Quadratic, radius: float) -> Solving[tuple[Solve, float, float]]:
        """Step within `radius`. Returns the best solve, the step's length, and its gain over the promised one."""
        here, damping = model.solve, model.damping(radius)
        step = model.step(here.latent, model.residuals, damping)
        promise = model.gain(here.latent, model.residuals, step)
        # Workers that would be idle try shorter steps.
        others = [model.damping(float(step.norm()) / 2**k) for k in range(1, min(4, self.ledger.batch))]
        steps = torch.stack([step, *(model.step(here.latent, model.residuals, other) for other in others)])
        trial, *shorter = yield from self.ledger.solve(here.latent + steps)
        if math.isinf(trial.cost) and not shorter:  # perhaps by chance
            (trial,) = yield from self.ledger.solve((here.latent + 0.8 * step)[None])
        for _ in range(_CORRECTIONS):
            if here.cost - trial.cost > 0.25 * promise or math.isinf(trial.cost):
                break
            # The valley has bent away from the step. The same slopes lead back to its floor.
            residuals = self.ledger.residuals([trial])[0]
            bend = model.step(trial.latent, residuals, damping + float(model.curvatures[0]))
            if bend.norm() > step.norm() or model.gain(trial.latent, residuals, bend) < 0.25 * promise:
                break
            (corrected,) = yield from self.ledger.solve((trial.latent + bend)[None])
            if not corrected.cost < trial.cost:
                break
            trial = corrected
        trial = min(trial, *shorter, key=lambda solve: solve.cost) if shorter else trial
        return trial, float(step.norm()), (here.cost - trial.cost) / max(promise, 1e-300)

    def _updated(self, model: Quadratic, trial: Solve) -> Quadratic:
        """Move to `trial`, with Broyden's update of the slopes."""
        step = trial.latent - model.solve.latent
        surprise = self.ledger.residuals([trial])[0] - model.residuals - step @ model.slopes
        return Quadratic.at(self.ledger, trial, torch.addr(model.slopes, step / (step @ step), surprise))

    def _measure(self, center: Solve, width: float) -> Solving[tuple[Quadratic, list[Solve]]]:
        """Take differences along each parameter. A step that fails is tried on the other side."""
        steps = torch.diag(torch.full_like(center.latent, max(width, self.finest)))
        stencil = yield from self.ledger.solve(center.latent + steps)

        def spoilt(solve: Solve) -> bool:
            return math.isinf(solve.cost) or solve.wild > center.wild

        for factor in (-1, 2, -3):
            if rows := [row for row, solve in enumerate(stencil) if spoilt(solve)]:
                again = yield from self.ledger.solve(center.latent + factor * steps[rows])
                for row, solve in zip(rows, again, strict=True):
                    stencil[row] = solve
        lengths = (torch.stack([solve.latent for solve in stencil]) - center.latent).diagonal()
        slopes = (self.ledger.residuals(stencil) - self.ledger.residuals([center])) / lengths[:, None]
        slopes[[row for row, solve in enumerate(stencil) if spoilt(solve)]] = 0
        return Quadratic.at(self.ledger, center, slopes), [center, *(s for s in stencil if not spoilt(s))]


def _leads_to(minimum: Minimum, model: Quadratic, newton: Tensor, fresh: bool) -> bool:
    """Say whether a descent with this `model` and (parameters,) full step is in the basin of `minimum`."""
    if model.solve.cost < minimum.cost - (1 if minimum.settled else 0):
        return False
    there = minimum.model
    offset = model.solve.latent - there.solve.latent
    if (offset.abs() <= there.spreads).all():
        return True
    reach = _AIM * offset.norm()
    if fresh and (offset + newton).norm() <= reach:
        return True
    change, linear = there.weights * (model.residuals - there.residuals), there.weights * (offset @ there.slopes)
    back = there.step(model.solve.latent, model.residuals)
    return bool((change - linear).norm() <= _AIM * linear.norm() and (offset + back).norm() <= reach)
