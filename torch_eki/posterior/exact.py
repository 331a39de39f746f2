"""Posterior without an emulator: tempered SMC from the prior, on the true model."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_integer
from ..checks.finding import Finding
from ..checks.fit import Fit
from ..problem.noise.likelihood import Likelihood
from ..randomness import RandomStream
from ..results.stop_reason import StopReason
from ..sampling import smc
from ..solving.model import Solving, TrueModel
from . import findings
from .outcome import Outcome, Progress
from .settings import Posterior

_LEAST_PARTICLES = 2000
_MOST_STEPS = 300
_CHUNK = 2**24  # the most outputs asked for at once
_SPREAD_DRAWS = 200  # solved once more at the end, for the spread of the outputs
_ON_THE_WAY, _FINAL = smc.Effort(4, 40, 0.3), smc.Effort(10, 120, 0.05)


class Exact:
    """One run. Its state is the particles."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int) -> None:
        self.model, self.problem, self.method = model, model.problem, method
        self.likelihood, self.random = Likelihood(self.problem.noise), RandomStream(seed, "smc", self.problem.device)
        self.dimension = self.problem.prior.dimension
        self.unknowns = self.dimension + self.likelihood.unknowns
        self.size = max(method.draws, _LEAST_PARTICLES, 50 * self.unknowns)
        self.size += -self.size % method.batch
        if method.budget is not None:
            advice = "emulate=False solves every particle in every move. For few solves, leave it on."
            check_integer("budget", method.budget, 3 * self.size, advice)
        self.particles: smc.Particles | None = None
        self.steps = 0
        self.best: tuple[float, Tensor | None] = (-math.inf, None)

    def stage(self) -> Solving[Progress | Outcome]:
        """Draw from the prior, or make one step of tempering, or finish."""
        room = (self.model.budget - self.model.evaluations - _SPREAD_DRAWS - 2) / self.size
        if self.particles is None:
            points = self.random.normal(self.size, self.unknowns)
            self.particles = smc.Particles(points, (yield from self.log_density(points)))
            if not self.particles.density.isfinite().any():
                raise self.model.give_up("No draw from the prior gave outputs that the noise model allows.")
        elif self.steps >= _MOST_STEPS or room < 1 or self._complete:
            return (yield from self._finish(self.particles, room))
        else:
            efforts = [replace(effort, most=int(min(effort.most, room))) for effort in (_ON_THE_WAY, _FINAL)]
            moves = smc.step(self.particles, smc.standard_normal, efforts[0], efforts[1], self.random)
            try:
                points = next(moves)
                while True:
                    points = moves.send((yield from self.log_density(points)))
            except StopIteration as stop:
                particles = stop.value
            effort = _FINAL if particles.power == 1 else _ON_THE_WAY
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
        return {"particles": particles, "steps": self.steps, "best": list(self.best), "stream": stream}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.particles = None if stored["particles"] is None else smc.Particles(**stored["particles"])
        self.steps, self.best = stored["steps"], tuple(stored["best"])
        self.random.generator.set_state(stored["stream"].cpu())

    @property
    def _complete(self) -> bool:
        return self.particles is not None and self.particles.power == 1 and self.particles.memory < 1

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
        evidence = (particles.evidence, math.sqrt(particles.variance)) if particles.power == 1 else None
        return Outcome(points, density, anomalies, self.best[1], stop, [warning], evidence=evidence)
