"""The posterior around one mode: emulate, sample, and test on solves that the emulator has not seen."""

import functools
import math
import statistics

import torch
from torch import Tensor

from ..randomness import RandomStream
from ..sampling import smc
from ..sampling.gaussian import Gaussian
from ..sampling.proposal import Mixture, Ridge
from ..solving.model import Solving
from ..surrogates.emulator import FIRST_CHOICE, radii
from .emulator import EmulatedDensity
from .ledger import Ledger, Solve
from .region import FailingRegion
from .search.minimum import Minimum

TOLERANCE = 0.35  # the test's root-mean-square error in log density, at the draws where the emulator is least sure
PASSES = 2  # rounds in a row
_CLEAR = 0.08  # an error so small that one round is enough, unless it is the first
# After many solves the least known draws lie far out, and say little of the rest. From rounds of this many solves on,
# half of them are random draws, and the others stand only for about this share of the mass.
_MANY, _FAR_OUT = 12, 0.1
PARTICLES = 1000  # their 5 % quantile is good to 0.07 standard deviations
_LEAST_TESTS, _GROWTH = 4, 0.3  # solves a round, and as a share of those so far: each round should tell
_LARGEST_ROUND = 60  # solves, which measure the error to a tenth
_WINDOW, _FALLING = 6, 0.9  # rounds, whose median error must be under this share of that in as many before them
_PATIENCE = 40  # solves a parameter before that is asked, since the error of a poor emulator saturates near 1
_MOST_TESTS = 1200  # solves, beyond which the emulator's fit can take no more
_DRIFT = 0.45  # the most that a refit may move a quantile, in standard deviations; sampling alone gives up to 0.3
_PROBES, _PROBE_REACH, _PROBE_WIDTH = 48, 3.7, 0.4  # candidates a ridge, in its deviations along it and across
_WIDER, _WIDEST = 2.5, 1.5  # times the draws' spreads, and the prior's, from which a second sampler starts
_JUDGES, _JUDGED_REACH = 60, 5.0  # the latest test solves that choose the fit, and how many radii away they may lie
_BELOW = 2.0  # in log density under every draw, from where an error does not matter
AUDITS = 48  # random points on both sides of a failing region's edge, of which it may have misjudged only one
_NEAREST = 0.1  # the share of the draws, nearest to that edge, among which further solves sharpen it
_ROUND, _FINAL = smc.Effort(3, 24, 0.35), smc.Effort(8, 90, 0.1)


class Patch:
    """Covers the points that are nearer to its `mode` than to any of the (others, parameters) `rivals`.

    Attributes:
        particles: Of the latest emulator, over the latent parameters and noise levels.
        errors: The test's, a round.
        passes: The rounds passed in a row.
        audits: For each random point that was solved, whether the failing `region` had misjudged it.
        cut: The share of the emulator's mass that lies in that region.
    """

    particles: smc.Particles
    density: EmulatedDensity

    def __init__(self, ledger: Ledger, mode: Minimum, rivals: Tensor, random: RandomStream) -> None:
        self.ledger, self.mode, self.rivals, self.random = ledger, mode, rivals, random
        self.region, self.dimension = FailingRegion(ledger, mode.model.solve, random), ledger.problem.prior.dimension
        self.errors: list[float] = []
        self.audits: list[bool] = []
        self.passes, self.cut = 0, 0.0
        self._tested: list[Solve] = []
        self._asked = 0
        self._choice, self.cloud, model = FIRST_CHOICE, mode.model.gaussian, mode.model
        self._first = model.with_noise(ledger.likelihood)
        self.proposal, self._beyond = self._around_mode(1.0), model.solve.latent[None][:0]

    @property
    def passed(self) -> bool:
        return self.passes >= PASSES and self._edge_is_known

    @property
    def laborious(self) -> bool:
        """Whether the test has taken far more solves than that of a posterior near a Gaussian does."""
        return self._asked >= _PATIENCE * self.dimension

    @property
    def stalled(self) -> bool:
        """Whether more solves have stopped helping."""
        if self._asked >= _MOST_TESTS:
            return True
        if len(self.errors) < 2 * _WINDOW or not self.laborious or self.passes:
            return False
        late, early = self.errors[-_WINDOW:], self.errors[-2 * _WINDOW : -_WINDOW]
        return not statistics.median(late) < _FALLING * statistics.median(early)

    @property
    def _edge_is_known(self) -> bool:
        return not self.region.failed or (len(self.audits) >= AUDITS and sum(self.audits[-AUDITS:]) <= 1)

    def refit(self) -> None:
        """Fit the emulator to all solves so far, and sample it."""
        self.density = EmulatedDensity(self.ledger, self.cloud, self.mode.stencil, self._judges(), self._choice)
        self._choice = self.density.emulator.choice
        self.region.refit(self.cloud)
        self._adopt(self.sample(PARTICLES, _ROUND))
        if self.passes >= PASSES:
            # Moves creep along a thin ridge. Tempering from far outside the draws finds the rest of it.
            points = self.particles.points
            whole = Gaussian.of(points)
            wide = Ridge.gaussian(whole.mean, whole.directions, (_WIDER * whole.spreads).clamp_max(_WIDEST))
            found = self.sample(PARTICLES, _ROUND, Mixture([wide], points.new_ones(1)))
            if _drifts(points, found.points) and found.evidence > self.particles.evidence - TOLERANCE:
                self._adopt(found)
        if self.region.failed:
            latent = self.sample(PARTICLES, _ROUND, walled=False).points[:, : self.dimension]
            odds, rows = self.region.odds(latent).sort(descending=True)
            self.cut = float((odds < 0).double().mean())
            # Beyond the edge, only as much mass matters as lies within it.
            self._beyond = latent[rows[odds < 0][: round(PARTICLES * max(1 - self.cut, _NEAREST))]]

    def _adopt(self, particles: smc.Particles) -> None:
        if self.errors and _drifts(self.particles.points, particles.points):
            self.passes = min(self.passes, PASSES - 1)  # the test saw only where the earlier draws lay
        self.particles, points = particles, particles.points
        self.cloud, self.proposal = Gaussian.of(points[:, : self.dimension]), Mixture.fit(points)

    def log_density(self, points: Tensor, walled: bool = True) -> Tensor:
        """Return the (n,) emulated log density of (n, parameters + noise) `points`.

        It is minus infinity off the patch, and if `walled` also in the failing region.
        """
        latent = points[:, : self.dimension]
        barred = (self.region.odds(latent) < 0) & walled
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
            start = self._around_mode(width)  # a new edge has cut the draws off, but it never cuts off the mode
        return smc.evaluate(smc.temper(points, start.log_density, effort, self.random), target)

    def test(self) -> Solving[None]:
        """Solve the draws where the emulator is least sure, and some points beyond them. Compare the densities."""
        count = max(_LEAST_TESTS, self.dimension, min(int(_GROWTH * len(self._tested)), _LARGEST_ROUND))
        many = int(_GROWTH * len(self._tested)) >= _MANY
        count += -count % self.ledger.batch
        self._asked += count
        if not self._edge_is_known:
            yield from self._feel_for_the_edge(max(count, AUDITS // 4))
            if self.passes >= PASSES:
                return
        draws, probes = self.particles.points.unique(dim=0), self._probes()
        typical = self.particles.points[self.random.uniform(PARTICLES).argsort()[: count // 2 * many]].unique(dim=0)
        beyond, candidates = min(len(probes), count // 4), torch.cat([draws, probes])
        counts = [(slice(len(draws)), count - beyond - len(typical)), (slice(len(draws), None), beyond)]
        rows = self.density.emulator.least_known(candidates[:, : self.dimension], counts)
        points = torch.cat([typical, candidates[rows]])
        solves = yield from self.region.solve(points[:, : self.dimension])
        yield from self.region.explain(solves, self.cloud)
        rows = [row for row, solve in enumerate(solves) if solve.usable_beside(self.mode.model.solve)]
        good, error = [solves[row] for row in rows], math.inf
        if good:
            weights = points.new_tensor([1.0 if row < len(typical) else _FAR_OUT for row in rows])
            error = float((self._gaps(points[rows], good).square() @ weights / weights.sum()).sqrt())
        self._tested += good
        self.errors.append(error)
        if not error < TOLERANCE:
            self.passes = 0
        elif 2 * len(rows) >= count:
            self.passes += PASSES if error < _CLEAR and len(self.errors) > 1 else 1

    def _gaps(self, points: Tensor, solves: list[Solve]) -> Tensor:
        """Return the emulator's (n,) errors in log density at (n, parameters + noise) `points`, by their `solves`."""
        true = self.ledger.likelihood.log_density(self.ledger.residuals(solves), points[:, self.dimension :])
        floor = self.particles.density.min() - _BELOW
        gaps = (true + smc.standard_normal(points)).clamp_min(floor) - self.density(points).clamp_min(floor)
        # A draw that the model rejects costs no more than its own mass, while mass that was missed has no bound.
        return torch.where(gaps < 0, gaps.expm1(), gaps)

    def _feel_for_the_edge(self, count: int) -> Solving[None]:
        """Solve `count` random points on both sides of the failing region's edge, and half as many next to it."""
        rows = self.random.uniform(PARTICLES).argsort()[: round(PARTICLES * max(1 - self.cut, _NEAREST))]
        inside = self.particles.points[rows, : self.dimension]
        pool = torch.cat([inside, self._beyond]).unique(dim=0)
        pool = pool[self.random.uniform(len(pool)).argsort()]
        distances = self.region.odds(pool[count:]).abs()
        near = pool[count:][distances <= distances.quantile(_NEAREST)] if len(distances) else pool[:0]
        expected = (self.region.odds(pool[:count]) < 0).tolist()
        solves = yield from self.region.solve(torch.cat([pool[:count], near[: count // 2]]))
        yield from self.region.explain(solves, self.cloud)
        lost = {solve.index for solve in self.region.failed}
        self.audits += [(solve.index in lost) != fails for solve, fails in zip(solves, expected, strict=False)]
        self._tested += [solve for solve in solves if solve.usable_beside(self.mode.model.solve)]

    def _around_mode(self, width: float) -> Mixture:
        """Return the mode's Gaussian, this many times as wide."""
        first = self._first
        return Mixture([Ridge.gaussian(first.mean, first.directions, width * first.spreads)], first.mean.new_ones(1))

    def _probes(self) -> Tensor:
        """Return (n, parameters + noise) points past the ends of each ridge, where the emulator may have cut it."""
        probes = []
        for ridge in self.proposal.ridges:
            straight = _PROBE_WIDTH * self.random.normal(_PROBES, len(ridge.center))
            for row in range(len(straight)):  # half along the widest axis, and the rest along the next two
                straight[row, (0, 0, 1, 2)[row // 2 % 4] % len(ridge.center)] = (-1) ** row * _PROBE_REACH
            probes.append(ridge.bend(straight))
        points = torch.cat(probes)
        latent = points[:, : self.dimension]
        # The prior alone rules out what lies much farther out than every draw.
        farthest = self.particles.points[:, : self.dimension].norm(dim=1).max() + 1
        return points[(latent.norm(dim=1) <= farthest) & (self.region.odds(latent) > 0)]

    def _judges(self) -> list[Solve]:
        """Return the latest test solves that lie about where the posterior now does."""
        return [solve for solve in self._tested if radii(self.cloud, solve.latent[None]) <= _JUDGED_REACH][-_JUDGES:]


def _drifts(before: Tensor, after: Tensor) -> bool:
    """Say whether two clouds of (n, unknowns) points differ in a quantile by more than sampling explains."""
    old, new = (points.quantile(points.new_tensor([0.05, 0.5, 0.95]), 0) for points in (before, after))
    return bool(((new - old).abs() > _DRIFT * (old[2] - old[0]) / 3.29).any())
