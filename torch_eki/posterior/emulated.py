"""Posterior with an emulator: search, then emulate, sample and test until the test is passed."""

import math
from collections.abc import Generator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_integer
from ..randomness import RandomStream
from ..results.stop_reason import StopReason
from ..sampling.smc import Particles
from ..solving.kept import usable_solves
from ..solving.model import Solving, TrueModel
from . import findings
from .ledger import Ledger, OutOfSolves
from .outcome import Outcome, Progress
from .patch import PARTICLES, Patch
from .search.search import MOST_MODES, Search
from .settings import Posterior

_SEARCH_SHARE = 0.6  # of a budget, after which no further descent is begun
_MOST_ROUNDS = 30
_PATIENCE = 9  # rounds in which the test's error must have set a new low, by a fifth
_LIGHTEST = 1e-3  # a mode with a smaller share of the mass is not tested further


class Emulated:
    """One run, as a deterministic function of its seed and of the solves in its ledger.

    Its whole state is those solves. A resumed run replays itself on them, at no cost in solves.
    """

    def __init__(self, model: TrueModel, method: Posterior, seed: int) -> None:
        self.model, self.method, self.seed = model, method, seed
        problem = model.problem
        if method.budget is not None:
            check_integer(
                "budget", method.budget, problem.prior.dimension + 5, "The first slopes and one check need that."
            )
        self._earlier = None if method.solves is None else usable_solves(problem, method.solves)
        self.load_state_dict({"requests": []})

    def stage(self) -> Solving[Progress | Outcome]:
        """Make one descent, or one round of the test, or finish."""
        found = next(self._steps)
        while not isinstance(found, Progress | Outcome):
            found = self._steps.send((yield found))
        return found

    def state_dict(self) -> dict[str, Any]:
        return {"requests": self.ledger.requests}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.ledger = Ledger(self.model, self.method.batch, self._stream("filling"), stored["requests"])
        self._steps = self._run()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": None}  # a generator cannot be copied, so a copy must load a state

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n,) emulated log density of (n, parameters + noise) latent `points`, once finished."""
        yield from ()
        return torch.stack([patch.log_density(points) for patch in self._patches]).amax(0)

    def solves(self) -> tuple[Tensor, Tensor]:
        """Return the (n, parameters) latent points that were solved well, and their (n, observations) outputs."""
        parts = [(request["latent"], request["outputs"]) for request in self.ledger.requests]
        latent, outputs = (torch.cat(part) for part in zip(*[self._earlier] * bool(self._earlier), *parts, strict=True))
        good = self.model.problem.observed(outputs).sum(1).isfinite()
        return (latent, outputs) if good.all() else (latent[good], outputs[good])

    def _run(self) -> Generator[Any, Any, None]:
        """Yield requests for solves, and between them what `stage` returns."""
        ledger = self.ledger
        if self._earlier is not None and len(self._earlier[0]):
            ledger.add(*self._earlier)
        search, random = Search(ledger, self._stream("search")), self._stream("sampling")
        while True:
            yield from self._search(search)
            modes = search.modes[:MOST_MODES]
            centers = torch.stack([mode.model.solve.latent for mode in modes + search.swapped])
            patches = [
                Patch(ledger, mode, torch.cat([centers[:i], centers[i + 1 :]]), random) for i, mode in enumerate(modes)
            ]
            waiting, stop = yield from self._test(search, patches)
            if stop is not None:
                yield self._finish(search, patches, waiting, stop)
                return

    def _search(self, search: Search) -> Generator[Any, Any, None]:
        """Search for the modes."""
        with suppress(OutOfSolves):
            while not search.finished and (not search.minima or self._may_search):
                yield from search.descend()
                best = search.best.model
                yield self._progress(best.solve.latent[None], float(best.spreads.square().mean().sqrt()))
        search.conclude()

    def _test(self, search: Search, patches: list[Patch]) -> Generator[Any, Any, tuple[list[Patch], StopReason | None]]:
        """Emulate and sample each patch, and test it on fresh solves, which then join the fit.

        Returns those that have not passed, and why the run ends: None if a solve has shown that it must search again.
        """
        waiting = patches
        for patch in patches:
            patch.refit()
        while waiting and not any(map(_stalls, waiting)):
            try:
                for patch in waiting:
                    yield from patch.test()
            except OutOfSolves:
                return waiting, StopReason.BUDGET
            if search.overtaken and self._may_search:
                return waiting, None
            error = max(patch.errors[-1] for patch in waiting)
            for patch in waiting:
                patch.refit()
            shares = _shares([patch.particles.evidence for patch in patches])
            waiting = [p for p, share in zip(patches, shares, strict=True) if not p.passed and share > _LIGHTEST]
            latent = patches[shares.index(max(shares))].particles.points[:, : self.model.problem.prior.dimension]
            yield self._progress(latent, float(latent.var(0).mean().sqrt()), error)
        return (
            waiting,
            StopReason.STALLED if waiting else StopReason.CONVERGED if search.finished else StopReason.BUDGET,
        )

    @property
    def _may_search(self) -> bool:
        return self.ledger.spent < _SEARCH_SHARE * self.ledger.limit

    def _finish(self, search: Search, patches: list[Patch], untested: list[Patch], stop: StopReason) -> Outcome:
        """Draw from every patch in proportion to its mass."""
        draws, random = self.method.draws, self._stream("mixing")
        shares = _shares([patch.particles.evidence for patch in patches])
        patches = [patch for patch, share in zip(patches, shares, strict=True) if share > 0.1 / max(draws, PARTICLES)]
        clouds = [patch.sample(max(draws, PARTICLES)) for patch in patches]
        shares = _shares([cloud.evidence for cloud in clouds])
        edges = [round(draws * sum(shares[:i])) for i in range(len(shares) + 1)]
        points, density = [], []
        for cloud, start, end in zip(clouds, edges, edges[1:], strict=False):
            rows = random.uniform(len(cloud.points)).argsort()[: end - start]
            points.append(cloud.points[rows])
            density.append(cloud.density[rows])
        order, dimension = random.uniform(draws).argsort(), self.model.problem.prior.dimension
        heaviest, self._patches = shares.index(max(shares)), patches
        anomalies = patches[heaviest].density.anomalies(clouds[heaviest].points[:, :dimension])
        cut = sum(share * _cut_share(patch) for patch, share in zip(patches, shares, strict=True))
        found = [
            findings.unconfirmed(stop, [p.errors for p in untested], search.roughness.size),
            findings.unmixed([cloud for cloud, share in zip(clouds, shares, strict=True) if share > 0.01]),
            findings.failing_region(cut, self.model.first_cause),
            findings.search_incomplete(search),
            findings.swapped_terms(search),
        ]
        return Outcome(
            torch.cat(points)[order],
            torch.cat(density)[order],
            anomalies,
            self.ledger.fit().residuals,
            stop,
            found,
            search.best.settled and search.best.model.held_back,
            _evidence(patches, clouds),
        )

    def _progress(self, latent: Tensor, spread: float, error: float | None = None) -> Progress:
        fit = self.ledger.fit()
        return Progress(latent, spread, fit.misfit, fit.noise, error)

    def _stream(self, name: str) -> RandomStream:
        return RandomStream(self.seed, name, self.model.problem.device)


def _evidence(patches: list[Patch], clouds: list[Particles]) -> tuple[float, float]:
    """Return the log evidence of all `patches` and its error, from their `clouds`."""
    shares, highest = _shares([cloud.evidence for cloud in clouds]), max(cloud.evidence for cloud in clouds)
    variances = [
        cloud.variance + min(patch.errors[-1:] or [1.0]) ** 2 for patch, cloud in zip(patches, clouds, strict=True)
    ]
    variance = sum(share**2 * variance for share, variance in zip(shares, variances, strict=True))
    # The density lacks the latent prior's constant.
    return highest - math.log(max(shares)) - clouds[0].points.shape[1] / 2 * math.log(math.tau), math.sqrt(variance)


def _shares(evidences: list[float]) -> list[float]:
    masses = [math.exp(evidence - max(evidences)) for evidence in evidences]
    return [mass / sum(masses) for mass in masses]


def _stalls(patch: Patch) -> bool:
    errors = patch.errors
    if len(errors) >= _MOST_ROUNDS:
        return True
    return len(errors) > _PATIENCE and not patch.passes and min(errors[-_PATIENCE:]) > 0.8 * min(errors[:-_PATIENCE])


def _cut_share(patch: Patch) -> float:
    """Return the share of the emulator's mass that lies where the model fails."""
    if not patch.walls.regions:
        return 0.0
    points = patch.sample(PARTICLES, walled=False).points
    return float(patch.walls.outside(points[:, : len(patch.cloud.mean)]).double().mean())
