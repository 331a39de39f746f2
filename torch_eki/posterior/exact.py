"""Posterior without an emulator: tempered SMC on the true model.

Tempering from the prior meets a narrow mode late and by luck, so it can miss one or misjudge its mass. A search for
the modes therefore follows it, and a second pass starts from all that the two have found.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_integer
from ..checks.finding import Finding
from ..checks.fit import Fit
from ..problem.noise.likelihood import Likelihood
from ..problem.priors.swaps import swapped
from ..randomness import RandomStream
from ..results.stop_reason import StopReason
from ..sampling import smc
from ..sampling.proposal import Mixture, Ridge
from ..solving.model import Solving, TrueModel
from . import findings
from .host import on_host
from .ledger import Ledger, OutOfSolves
from .outcome import Outcome, Progress
from .search.search import MOST_MODES, Search
from .settings import Posterior

_LEAST_PARTICLES, _PER_UNKNOWN = 2000, 50  # enough for a 5 % quantile, and to fit a proposal
_MOST_STEPS = 300  # of tempering; data that are exact to rounding take about a third of that
_DISTINCT = 0.25  # of the particles; one resampling alone leaves over half of them distinct
_SECOND_PASS = 250  # moves that the budget must leave for it
_MOST_SEARCHED, _SEARCH_SOLVES = 40, 3000  # parameters and solves, beyond which the search's own time would rule
_MOST_ORDERS = 24  # of a mode's terms, which are those of four
_CHUNK = 2**24  # the most outputs asked for at once
_SPREAD_DRAWS = 200  # solved once more at the end, for the spread of the outputs
# The scale of a hierarchical model needs six times as many moves as the bulk, before its tail has filled.
_ON_THE_WAY, _FINAL = smc.Effort(4, 40, 0.3, crossed=True), smc.Effort(10, 200, 0.05, crossed=True, longer=6)


class Exact:
    """One run. Its state is the particles."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int) -> None:
        self.model, self.problem, self.method, self.seed = model, model.problem, method, seed
        self.likelihood, self.random = Likelihood(self.problem.noise), RandomStream(seed, "smc", self.problem.device)
        self.dimension = self.problem.prior.dimension
        self.unknowns = self.dimension + self.likelihood.unknowns
        self.size = max(method.draws, _LEAST_PARTICLES, _PER_UNKNOWN * self.unknowns)
        self.size += -self.size % method.batch
        if method.budget is not None:
            advice = "emulate=False solves every particle in every move. For few solves, leave it on."
            check_integer("budget", method.budget, 3 * self.size, advice)
        self.particles: smc.Particles | None = None
        self.steps, self._crossed = 0, True
        self._set_anchors(None)
        self.best: tuple[float, Tensor | None] = (-math.inf, None)

    def stage(self) -> Solving[Progress | Outcome]:
        """Draw from the prior, or make one step of tempering, or finish."""
        room = (self.model.budget - self.model.evaluations - _SPREAD_DRAWS - 2) / self.size
        if self.particles is None:
            points = self.random.normal(self.size, self.unknowns)
            self.particles = smc.Particles(points, (yield from self.log_density(points)))
            if not self.particles.density.isfinite().any():
                raise self.model.give_up("No draw from the prior gave outputs that the noise model allows.")
        elif self.particles.power == 1 and self._anchors is None and room > _SECOND_PASS:
            self._set_anchors({"points": self.particles.points, "modes": (yield from self._modes(self.particles))})
            assert self._base is not None
            points = self._base.sample(self.size, self.random)
            self.particles, self.steps = smc.Particles(points, (yield from self.log_density(points))), 0
        elif self.steps >= _MOST_STEPS or room < 1 or self._complete or self._stuck:
            return (yield from self._finish(self.particles, room))
        else:
            final = _ON_THE_WAY if self._anchors is None and room > _SECOND_PASS + _ON_THE_WAY.most else _FINAL
            early, late = (replace(e, most=int(min(e.most, room)), crossed=self._crossed) for e in (_ON_THE_WAY, final))
            base = smc.standard_normal if self._base is None else self._base.log_density
            moves, self._crossed = smc.step(self.particles, base, early, late, self.random), True
            try:
                points = next(moves)
                while True:
                    points = moves.send((yield from self.log_density(points)))
            except StopIteration as stop:
                particles = stop.value
            effort = final if particles.power == 1 else _ON_THE_WAY
            cut = room < effort.most and particles.memory >= effort.memory
            self.particles, self.steps = replace(particles, memory=1.0) if cut else particles, self.steps + 1
        assert self.particles is not None
        assert self.best[1] is not None
        latent, fit = self.particles.points[:, : self.dimension], Fit(self.problem, self.likelihood, self.best[1])
        return Progress(latent, float(latent.var(0).mean().sqrt()), fit.misfit, fit.noise)

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n,) log posterior density of (n, parameters + noise) latent `points`, up to a constant."""
        rows = max(1, _CHUNK // len(self.problem.observations) // self.method.batch) * self.method.batch
        parts = []
        for some in points.split(rows):
            residuals = self.problem.residuals((yield from self.model.solve(some[:, : self.dimension]))[0])
            parts.append(self.likelihood.log_density(residuals, some[:, self.dimension :]) + smc.standard_normal(some))
            if (highest := float(parts[-1].max())) > self.best[0]:
                self.best = highest, residuals[int(parts[-1].argmax())].clone()
        return torch.cat(parts)

    def solves(self) -> None:
        """They are too many to keep."""

    def state_dict(self) -> dict[str, Any]:
        particles = None if self.particles is None else dict(vars(self.particles))
        stream = self.random.generator.get_state()
        return {
            "particles": particles,
            "steps": self.steps,
            "best": list(self.best),
            "stream": stream,
            "anchors": self._anchors,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.particles = None if stored["particles"] is None else smc.Particles(**stored["particles"])
        self.steps, self.best = stored["steps"], tuple(stored["best"])
        self.random.generator.set_state(stored["stream"].cpu())
        self._set_anchors(stored.get("anchors"))
        self._crossed = "anchors" in stored  # a step that version 0.1 began must ask for the solves that it journalled

    def _set_anchors(self, anchors: dict[str, Any] | None) -> None:
        """Start the second pass from the first's "points" and the search's "modes", with half of the weight each."""
        self._anchors, self._base = anchors, None
        if anchors is not None:
            fitted, found = Mixture.fit(anchors["points"]), [Ridge.gaussian(*mode) for mode in anchors["modes"]]
            shares = torch.cat([fitted.shares, fitted.shares.new_ones(len(found)) / max(1, len(found))])
            self._base = Mixture([*fitted.ridges, *found], shares / shares.sum())

    def _modes(self, particles: smc.Particles) -> Solving[list[list[Tensor]]]:
        """Return the mean, directions and spreads of each mode that a search finds, in each order of its terms."""
        if self.dimension > _MOST_SEARCHED:
            return []
        ledger = Ledger(on_host(self.model), self.method.batch, RandomStream(self.seed, "filling"), [])
        ledger.limit = min(_SEARCH_SOLVES * self.method.batch, _ON_THE_WAY.most * self.size)
        best = particles.points[particles.density.argmax(), : self.dimension].cpu()
        search, found = Search(ledger, RandomStream(self.seed, "search"), best[None], 1), []
        with suppress(OutOfSolves):
            while not search.finished:
                yield from search.descend()
        for basin in search.modes[:MOST_MODES]:
            mode, orders = basin.minimum.model.with_noise(ledger.likelihood), search.symmetry.orders[:_MOST_ORDERS]
            for order, mean in zip(
                orders, swapped(ledger.problem.prior, mode.mean[: self.dimension], orders), strict=True
            ):
                rows = [*order, *range(self.dimension, self.unknowns)]
                parts = torch.cat([mean, mode.mean[self.dimension :]]), mode.directions[rows], mode.spreads
                found += [[part.to(self.problem.device) for part in parts]] if mean.isfinite().all() else []
        return found

    @property
    def _complete(self) -> bool:
        return self.particles is not None and self.particles.power == 1 and self.particles.memory < 1

    @property
    def _stuck(self) -> bool:
        """Whether the particles are copies that no longer move, as at the lucky solves of a stochastic model."""
        found = self.particles
        return found is not None and found.power == 1 and len(found.points.unique(dim=0)) < _DISTINCT * self.size

    def _finish(self, particles: smc.Particles, room: float) -> Solving[Outcome]:
        rows = self.random.uniform(self.size).argsort()[: self.method.draws]
        count = max(2, min(_SPREAD_DRAWS, _CHUNK // len(self.problem.observations)))
        outputs = (yield from self.model.solve_good(particles.points[rows[:count], : self.dimension]))[1]
        warning = findings.unmixed([particles])
        stop = StopReason.STALLED if warning else StopReason.CONVERGED
        if not self._complete and room < 1:
            stop, warning = StopReason.BUDGET, Finding("untempered", particles.power, 1.0)
        assert self.best[1] is not None
        points, density = particles.points[rows], particles.density[rows]
        anomalies = (outputs - outputs.mean(0)) / math.sqrt(max(1, len(outputs) - 1))
        # The density lacks the latent prior's constant, which cancels only against the first pass's base.
        constant = 0.0 if self._base is None else self.unknowns / 2 * math.log(math.tau)
        evidence = (particles.evidence - constant, math.sqrt(particles.variance)) if particles.power == 1 else None
        return Outcome(points, density, anomalies, self.best[1], stop, [warning], evidence=evidence)
