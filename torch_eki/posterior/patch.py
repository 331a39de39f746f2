"""The posterior around one mode: emulate, sample, and test on solves that the emulator has not seen."""

import functools
import math

import torch
from torch import Tensor

from ..randomness import RandomStream
from ..sampling import smc
from ..sampling.gaussian import Gaussian
from ..sampling.proposal import Mixture, Ridge
from ..solving.model import Solving
from ..surrogates.emulator import FIRST_CHOICE
from .emulator import EmulatedDensity
from .ledger import Ledger, Solve
from .search.minimum import Minimum
from .walls import Walls

TOLERANCE = 0.35  # the test's root-mean-square error in log density, at the draws where the emulator is least sure
PASSES = 2  # rounds in a row
_CLEAR = 0.08  # an error so small that one round is enough, unless it is the first
_NEARLY = 0.55  # half a pass: with many solves made, the least known draws lie far out and say little of the rest
PARTICLES = 1000
_LEAST_TESTS = 4
_DRIFT = 0.45  # the most that a refit may move a quantile, in standard deviations; sampling alone gives up to 0.3
_PROBE_REACH = 3.7  # in standard deviations along a ridge
_WIDER = 2.5
_JUDGES = 60
_ROUND, _FINAL = smc.Effort(3, 24, 0.35), smc.Effort(8, 90, 0.1)


class Patch:
    """Covers the points that are nearer to its `mode` than to any of the (others, parameters) `rivals`.

    Attributes:
        particles: Of the latest emulator, over the latent parameters and noise levels.
        errors: The test's, a round.
        passes: The rounds passed in a row.
    """

    particles: smc.Particles
    density: EmulatedDensity

    def __init__(self, ledger: Ledger, mode: Minimum, rivals: Tensor, random: RandomStream) -> None:
        self.ledger, self.mode, self.rivals, self.random = ledger, mode, rivals, random
        self.walls = Walls()
        self.errors: list[float] = []
        self.passes = 0.0
        self._tested: list[Solve] = []
        self._choice = FIRST_CHOICE
        model = mode.model
        self.cloud = model.gaussian
        curvatures, directions = ledger.likelihood.curvature(model.residuals, model.solve.noise)
        spreads, directions = (
            torch.cat([self.cloud.spreads, curvatures.rsqrt()]),
            torch.block_diag(self.cloud.directions, directions),
        )
        self._first = torch.cat([model.solve.latent, model.solve.noise]), directions, spreads
        self.proposal = self._around_mode(1.0)

    @property
    def passed(self) -> bool:
        return self.passes >= PASSES

    def refit(self) -> None:
        """Fit the emulator to all solves so far, and sample it."""
        self.density = EmulatedDensity(self.ledger, self.cloud, self.mode.stencil, self._judges(), self._choice)
        self._choice = self.density.emulator.choice
        if self.walls.regions:
            self.walls.place(self._good(), self.cloud)
        self._adopt(self.sample(PARTICLES, _ROUND))
        if self.passed:
            # Moves creep along a thin ridge. Tempering from far outside the draws finds the rest of it.
            points = self.particles.points
            whole = Gaussian.of(points)
            wide = Ridge.gaussian(whole.mean, whole.directions, (_WIDER * whole.spreads).clamp_max(1.5))
            found = self.sample(PARTICLES, _ROUND, Mixture([wide], points.new_ones(1)))
            if _drifts(points, found.points) and found.evidence > self.particles.evidence - 0.3:
                self._adopt(found)

    def _adopt(self, particles: smc.Particles) -> None:
        if self.errors and _drifts(self.particles.points, particles.points):
            self.passes = min(self.passes, PASSES - 1)  # the test saw only where the earlier draws lay
        self.particles, points = particles, particles.points
        self.cloud, self.proposal = Gaussian.of(points[:, : len(self.cloud.mean)]), Mixture.fit(points)

    def log_density(self, points: Tensor, walled: bool = True) -> Tensor:
        """Return the (n,) emulated log density of (n, parameters + noise) `points`; minus infinity off the patch."""
        latent = points[:, : len(self.cloud.mean)]
        barred = self.walls.outside(latent) & walled
        if len(self.rivals):
            barred |= torch.cdist(latent, self.rivals).amin(1) < (latent - self.mode.model.solve.latent).norm(dim=1)
        return self.density(points).masked_fill(barred, -math.inf)

    def sample(
        self, count: int, effort: smc.Effort = _FINAL, start: Mixture | None = None, walled: bool = True
    ) -> smc.Particles:
        """Temper `count` particles from `start`, or else the latest proposal, to the emulator's posterior."""
        target = functools.partial(self.log_density, walled=walled)
        start = start or self.proposal
        for width in (1.0, 0.1, 1e-3, 1e-6, 1e-9):
            points = start.sample(count, self.random)
            if target(points).isfinite().sum() >= 0.05 * count:
                break
            start = self._around_mode(width)  # a new wall has cut the draws off, but it never cuts off the mode
        return smc.evaluate(smc.temper(points, start.log_density, effort, self.random), target)

    def test(self) -> Solving[None]:
        """Solve the draws where the emulator is least sure, and some points beyond them. Compare the densities."""
        dimension, particles = len(self.cloud.mean), self.particles
        count = max(_LEAST_TESTS, dimension, len(self._tested) // 5)
        count += -count % self.ledger.batch
        draws, probes = particles.points.unique(dim=0), self._probes()
        beyond = min(len(probes), count // 4)
        candidates = torch.cat([draws, probes])
        counts = [(slice(len(draws)), count - beyond), (slice(len(draws), None), beyond)]
        points = candidates[self.density.emulator.least_known(candidates[:, :dimension], counts)]
        solves = yield from self.ledger.solve(points[:, :dimension], risky=bool(self.walls.regions))
        lost = yield from self._explain_failures([solve for solve in solves if not self._usable(solve)])

        rows = [row for row, solve in enumerate(solves) if self._usable(solve)]
        error = math.inf
        if rows:
            points, good = points[rows], [solves[row] for row in rows]
            self._tested += good
            true = self.ledger.likelihood.log_density(self.ledger.residuals(good), points[:, dimension:])
            # Far below the draws' densities, neither value matters.
            floor = particles.density.min() - 2
            gaps = (true - 0.5 * points.square().sum(1)).clamp_min(floor)
            gaps -= self.density(points).clamp_min(floor)
            # A draw that the model rejects costs no more than its own mass, while mass that was missed has no bound.
            error = float(torch.where(gaps < 0, gaps.expm1(), gaps).square().mean().sqrt())
        self.errors.append(error)
        if error > _NEARLY or 2 * lost > count:
            self.passes = 0
        elif 2 * len(rows) >= count:
            self.passes += PASSES if error < _CLEAR and len(self.errors) > 1 else 1 if error < TOLERANCE else 0.5

    def _around_mode(self, width: float) -> Mixture:
        """Return the mode's Gaussian, this many times as wide."""
        center, directions, spreads = self._first
        return Mixture([Ridge.gaussian(center, directions, width * spreads)], spreads.new_ones(1))

    def _probes(self) -> Tensor:
        """Return (n, parameters + noise) points past the ends of each ridge, where the emulator may have cut it."""
        probes, dimension = [], len(self.cloud.mean)
        for ridge in self.proposal.ridges:
            straight = 0.4 * self.random.normal(48, len(ridge.center))
            for row in range(len(straight)):
                straight[row, (0, 0, 1, 2)[row // 2 % 4] % len(ridge.center)] = (-1) ** row * _PROBE_REACH
            probes.append(ridge.bend(straight))
        points = torch.cat(probes)
        # The prior alone rules out what lies much farther out than every draw.
        farthest = self.particles.points[:, :dimension].norm(dim=1).max() + 1
        return points[(points[:, :dimension].norm(dim=1) <= farthest) & ~self.walls.outside(points[:, :dimension])]

    def _explain_failures(self, failed: list[Solve]) -> Solving[int]:
        """Tell chance from a region that fails, by solving twice more close by. Returns how many lay in regions."""
        lost = 0
        for solve in failed:
            if not self.walls.extend(solve, self._good(), self.cloud):
                for _ in range(2):
                    nudge = 0.02 * self.random.normal(1, len(solve.latent)) * self.cloud.spreads
                    (again,) = yield from self.ledger.solve(solve.latent + nudge @ self.cloud.directions.T, risky=True)
                    if self._usable(again):
                        break
                else:
                    self.walls.regions.append([solve])
                if self._usable(again):
                    continue
            lost += 1
        return lost

    def _usable(self, solve: Solve) -> bool:
        return solve.usable_beside(self.mode.model.solve)

    def _good(self) -> Tensor:
        """Return the (n, parameters) latent points that were solved well in and around the cloud."""
        latent = torch.stack([solve.latent for solve in self.ledger.solves if self._usable(solve)])
        distances = self.cloud.whiten(latent).norm(dim=1)
        return torch.cat([self.mode.model.solve.latent[None], latent[distances <= 5 * math.sqrt(latent.shape[1])]])

    def _judges(self) -> list[Solve]:
        """Return the latest test solves that lie about where the posterior now does."""
        radius = float(self.cloud.spreads.norm())
        return [s for s in self._tested if (s.latent - self.cloud.mean).norm() <= 5 * radius][-_JUDGES:]


def _drifts(before: Tensor, after: Tensor) -> bool:
    """Say whether two clouds of (n, unknowns) points differ in a quantile by more than sampling explains."""
    old, new = (points.quantile(points.new_tensor([0.05, 0.5, 0.95]), 0) for points in (before, after))
    return bool(((new - old).abs() > _DRIFT * (old[2] - old[0]) / 3.29).any())
