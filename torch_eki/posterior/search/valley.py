"""A curved model of the residuals near a descent, so that one step can follow a bent valley."""

import torch
from torch import Tensor

from ...problem.noise.likelihood import Weights
from ...surrogates.kernel import KernelFit
from ..ledger import Ledger, Solve

_LENGTH, _REACH = 1.5, 3.0  # the kernel's length and the farthest solve used, in units of the distance covered
_SOLVES = 3  # the most that are used, a parameter
_ITERATIONS = 6  # of Levenberg-Marquardt on the fit, which is too rough to be worth more


class Valley:
    """Interpolates the `solves` nearest to `center`, failed steps too, and always the `stencil` of the last slopes.

    Args:
        radius: Of the trust region.
        finest: As for `Descent`. It sets how far the solves are smoothed.
    """

    def __init__(
        self, ledger: Ledger, center: Solve, stencil: list[Solve], solves: list[Solve], radius: float, finest: float
    ) -> None:
        self.center, self.radius = center.latent, radius
        covered = max(radius, float((stencil[0].latent - center.latent).norm()))
        kept = {solve.index: solve for solve in (center, *stencil)}
        others = [solve for solve in solves if solve.index not in kept and solve.usable_beside(center)]
        if others:
            distances = (torch.stack([solve.latent for solve in others]) - center.latent).norm(dim=1)
            order = distances.argsort(stable=True)[: (_SOLVES - 1) * (len(center.latent) + 2)]
            others = [others[row] for row in order[distances[order] <= _REACH * covered].tolist()]
        used, self.unit = [*kept.values(), *others], _LENGTH * covered
        points = (torch.stack([solve.latent for solve in used]) - center.latent) / self.unit
        self.fit = KernelFit(points, ledger.residuals(used), 4.5, max(1e-14, (finest**2 / 4 / self.unit) ** 2))

    def at(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (present,) residuals a (parameters,) `step` from the centre, and their slopes."""
        shifts = torch.diag(torch.full_like(step, 1e-4))
        values = self.fit(step / self.unit + torch.cat([0 * shifts[:1], shifts, -shifts]), exact=True)
        ahead, behind = values[1:].chunk(2)
        return values[0], (ahead - behind) / (2e-4 * self.unit)

    def descend(self, weights: Weights) -> tuple[Tensor, float]:
        """Return the best (parameters,) step in the trust region and its gain."""
        step = best = torch.zeros_like(self.center)
        dampings = torch.logspace(-3, 30, 400, dtype=step.dtype, device=step.device)
        dampings[0], costs = 0, []
        for _ in range(_ITERATIONS + 1):
            residuals, slopes = (part.nan_to_num(0, 0, 0) for part in self.at(step))
            residuals, slopes = weights.residuals(residuals), weights(slopes)
            costs.append(0.5 * float(residuals.square().sum() + (self.center + step).square().sum()))
            if len(costs) == 1 or costs[-1] < min(costs[:-1]):
                best = step
            curvatures, directions = torch.linalg.eigh(slopes @ slopes.T)
            gradient = (slopes @ (residuals - step @ slopes) + self.center) @ directions
            steps = -gradient / (1 + curvatures.clamp_min(0) + dampings[:, None])
            new = directions @ steps[(steps.norm(dim=1) > self.radius).sum().clamp_max(len(steps) - 1)]
            if (new - step).norm() < 1e-6 * new.norm():
                break
            step = (step + new) / 2 if len(costs) > 3 and best is not step else new
        return (best, costs[0] - min(costs)) if best.any() else (step / 3, 0.0)
