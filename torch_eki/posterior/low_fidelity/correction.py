"""The cheap model plus a correction that is fitted to true solves, around each place where the answer has lain."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...problem.priors.prior import Prior
from ...sampling.gaussian import Gaussian
from ...solving.model import Solving, TrueModel
from ...surrogates.emulator import Emulator, radii
from .cheap import Cheap

_NEAR = 5.0  # radii of a region, within which a solve is judged by its fit
_STAND_INS = 3  # true solves a parameter, that may replace failed cheap ones in one run


class TooManyStandIns(Exception):
    """The cheap model fails too often to save anything."""


class RegionalFit:
    """Fit (n, k) `values` at (n, parameters) `latent` points. Each of the `regions` has a fit, for where it is nearest.

    Args:
        whiten: Brings (rows, k) errors to unit noise.
        trusted: Beyond this many times the distance of a region's solves, its fit levels off.
    """

    def __init__(
        self,
        prior: Prior,
        regions: list[Gaussian],
        latent: Tensor,
        values: Tensor,
        whiten: Callable[[Tensor], Tensor],
        trusted: float = math.inf,
    ) -> None:
        self.centers = torch.stack([region.mean for region in regions])
        self.fits: list[tuple[Emulator, float]] = []
        for index, region in enumerate(regions):
            distances = radii(region, latent)
            own = (self._nearest(latent) == index) & (distances <= _NEAR)
            own[distances.argmin()] = True
            fit = Emulator(
                prior, region, latent, values, own & (own.sum() > 2), distances=distances * ~own, whiten=whiten
            )
            self.fits.append((fit, trusted * float(distances[own].max().clamp_min(1) * region.spreads.norm())))

    def __call__(self, latent: Tensor) -> Tensor:
        """Map (n, parameters) `latent` points to (n, k)."""
        found = []
        for center, (fit, reach) in zip(self.centers, self.fits, strict=True):
            lengths = (latent - center).norm(dim=1, keepdim=True) / reach
            shrunk = (1 + (lengths - 1).tanh()) / lengths
            found.append(fit(center + (latent - center) * shrunk.where(lengths > 1, 1)))
        return torch.stack(found)[self._nearest(latent), torch.arange(len(latent), device=latent.device)]

    def _nearest(self, latent: Tensor) -> Tensor:
        return torch.cdist(latent, self.centers).argmin(1)


class Corrected(Cheap):
    """Where the cheap model fails, the true one stands in.

    Attributes:
        correction: Of the residuals, once there is one.
        smoothed: A fit to the outputs of a cheap model that is rough, which then takes its place.
        solved: The (n, parameters) latent points and uncorrected (n, observations) outputs of each request.
        stand_ins: The same of the true model.
    """

    def __init__(self, true: TrueModel) -> None:
        super().__init__(true)
        self.correction: RegionalFit | None = None
        self.smoothed: RegionalFit | None = None
        self.solved: list[tuple[Tensor, Tensor]] = []
        self.stand_ins: list[tuple[Tensor, Tensor]] = []

    def corrected(self, latent: Tensor, outputs: Tensor) -> Tensor:
        """Correct the cheap (n, observations) `outputs` at (n, parameters) `latent` points."""
        problem, outputs = self.problem, self.smoothed(latent) if self.smoothed and len(latent) else outputs
        if self.correction is None or not len(latent):
            return outputs
        residuals = problem.residuals(outputs) + self.correction(latent)
        return outputs.index_copy(1, problem.present, problem.noise.outputs(residuals))

    def _outputs(self, latent: Tensor) -> Solving[Tensor]:
        if self.smoothed:
            return self.corrected(latent, latent)
        cheap = yield from self.true.solve_low_fidelity(latent)
        self.solved.append((latent, cheap))
        outputs, failed = self.corrected(latent, cheap), self._failed(cheap).nonzero()[:, 0]
        if not len(failed):
            return outputs
        spent = len(failed) + sum(len(points) for points, _ in self.stand_ins)
        if spent > _STAND_INS * (latent.shape[1] + 2) or len(failed) > (self.true.budget - self.true.evaluations) / 2:
            raise TooManyStandIns
        self.stand_ins.append((latent[failed], (yield from self.true.solve(latent[failed], needed=False))[0]))
        return outputs.index_copy(0, failed, self.stand_ins[-1][1])
