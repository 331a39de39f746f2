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
from ..storage import files
from . import findings
from .guesses import Guesses
from .host import on_host, to_device
from .ledger import Ledger, OutOfSolves
from .outcome import Outcome, Progress
from .patch import AUDITS, PARTICLES, Patch
from .report import report
from .search.search import MOST_MODES, Search
from .settings import Posterior

_SEARCH_SHARE = 0.6  # of a budget, after which no further descent is begun
_LIGHTEST = 1e-3  # a mode with a smaller share of the mass is not tested further, once it has passed a round
_WEIGHED = 200  # draws, over which the other orders of a model's terms are weighed; that is good to a few percent
_UNTESTED = 1.0  # the error in log density that is put down for an emulator without a test
_SHOWN = 0.01  # the share from which a mode's sampler must have mixed


class Emulated:
    """One run, as a deterministic function of its seed and of the solves in its ledger.

    Its whole state is those solves. A resumed run replays itself on them, at no cost in solves.
    """

    def __init__(self, model: TrueModel, method: Posterior, seed: int) -> None:
        self.model, self.method, self.seed, self.device = on_host(model), method, seed, model.problem.device
        problem = self.model.problem
        if method.budget is not None:
            check_integer(
                "budget", method.budget, problem.prior.dimension + 5, "The first slopes and one check need that."
            )
        self._earlier = None if method.solves is None else usable_solves(problem, method.solves)
        self._guesses = Guesses.of(method.guesses or ()).latent(problem.prior)
        self.load_state_dict({"requests": []})

    def stage(self) -> Solving[Progress | Outcome]:
        """Make one descent, or one round of the test, or finish."""
        found = next(self._steps)
        while not isinstance(found, Progress | Outcome):
            found = self._steps.send((yield found))
        return to_device(found, self.device)

    def state_dict(self) -> dict[str, Any]:
        return {"requests": self.ledger.requests}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        requests = files.moved(stored["requests"], self.model.problem.device)
        self.ledger = Ledger(self.model, self.method.batch, self._stream("filling"), requests)
        self._steps = self._run()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": None}  # a generator cannot be copied, so a copy must load a state

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n,) emulated log density of (n, parameters + noise) latent `points`, once finished."""
        yield from ()
        return torch.stack([patch.log_density(points.cpu()) for patch in self._patches]).amax(0).to(self.device)

    def solves(self) -> tuple[Tensor, Tensor]:
        """Return the (n, parameters) latent points that were solved well, and their (n, observations) outputs."""
        parts = [(request["latent"], request["outputs"]) for request in self.ledger.requests]
        latent, outputs = (torch.cat(part) for part in zip(*[self._earlier] * bool(self._earlier), *parts, strict=True))
        good = self.model.problem.observed(outputs).sum(1).isfinite()
        latent, outputs = (latent, outputs) if good.all() else (latent[good], outputs[good])
        return latent.to(self.device), outputs.to(self.device)

    def _run(self) -> Generator[Any, Any, None]:
        """Yield requests for solves, and between them what `stage` returns."""
        ledger = self.ledger
        if self._earlier is not None and len(self._earlier[0]):
            ledger.add(*self._earlier)
        search = Search(ledger, self._stream("search"), self._guesses, self.method.starts or 1)
        random = self._stream("sampling")
        while True:
            yield from self._search(search)
            modes = [basin.minimum for basin in search.modes[:MOST_MODES]]
            centers = torch.stack([mode.model.solve.latent for mode in modes])
            centers = torch.cat([centers, *map(search.symmetry.images, centers)])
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
            while not search.finished and (not search.basins or self._may_search):
                yield from search.descend()
                best = search.best.model
                yield self._progress(best.solve.latent[None], float(best.spreads.square().mean().sqrt()))
        search.conclude()

    def _test(self, search: Search, patches: list[Patch]) -> Generator[Any, Any, tuple[list[Patch], StopReason | None]]:
        """Emulate and sample each patch, and test it on fresh solves, which then join the fit.

        Returns those that have not passed, and why the run ends: None if a solve has shown that it must search again.
        """
        waiting, unconfirmed = patches, patches
        for patch in patches:
            patch.refit()
        while waiting:
            try:
                for patch in waiting:
                    yield from patch.test()
            except OutOfSolves:
                return unconfirmed, StopReason.BUDGET
            if search.overtaken and self._may_search:
                return unconfirmed, None
            if not search.bent and any(patch.laborious for patch in waiting) and self._may_search:
                search.bent, known = True, set(search.modes)
                yield from self._search(search)
                if set(search.modes) - known:
                    return unconfirmed, None
            error = max(patch.errors[-1] for patch in waiting)
            for patch in waiting:
                patch.refit()
            shares = _shares([patch.particles.evidence for patch in patches])
            heavy = [patch for patch, share in zip(patches, shares, strict=True) if share > _LIGHTEST]
            unconfirmed = [patch for patch in heavy if not patch.passed]
            # An emulator that has just failed its test is no witness that its mode is light.
            waiting = [p for p in patches if not (p.passed or p.stalled) and (p in heavy or not p.passes)]
            latent = patches[shares.index(max(shares))].particles.points[:, : self.model.problem.prior.dimension]
            yield self._progress(latent, float(latent.var(0).mean().sqrt()), error)
        if unconfirmed:
            return unconfirmed, StopReason.STALLED
        return unconfirmed, StopReason.CONVERGED if search.finished else StopReason.BUDGET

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
        parts = []
        for cloud, start, end in zip(clouds, edges, edges[1:], strict=False):
            rows = random.uniform(len(cloud.points)).argsort()[: end - start]
            parts.append((cloud.points[rows], cloud.density[rows]))
        order, dimension = random.uniform(draws).argsort(), self.model.problem.prior.dimension
        heaviest, self._patches = shares.index(max(shares)), patches
        anomalies = patches[heaviest].density.anomalies(clouds[heaviest].points[:, :dimension])
        points, density = (torch.cat(part)[order] for part in zip(*parts, strict=True))
        cut = sum(share * patch.cut for patch, share in zip(patches, shares, strict=True))
        multiples = search.symmetry.multiples(points[:_WEIGHED, :dimension])
        found = [
            findings.unconfirmed(stop, untested, search.roughness.size),
            findings.unmixed([cloud for cloud, share in zip(clouds, shares, strict=True) if share > _SHOWN]),
            findings.failing_region(cut, self.model.first_cause, [w for p in patches for w in p.audits[-AUDITS:]]),
            findings.search_incomplete(search),
            findings.swapped_terms(search, 1 - 1 / float(multiples.mean())),
        ]
        return Outcome(
            points,
            density,
            anomalies,
            self.ledger.fit().residuals,
            stop,
            found,
            search.best.settled and findings.held_back(search.best.model),
            _evidence(patches, clouds, multiples),
            report(search),
        )

    def _progress(self, latent: Tensor, spread: float, error: float | None = None) -> Progress:
        fit = self.ledger.fit()
        return Progress(latent, spread, fit.misfit, fit.noise, error)

    def _stream(self, name: str) -> RandomStream:
        return RandomStream(self.seed, name, self.model.problem.device)


def _evidence(patches: list[Patch], clouds: list[Particles], multiples: Tensor) -> tuple[float, float]:
    """Return the log evidence and its error, from the `patches`' `clouds` and the (n,) `Symmetry.multiples`."""
    shares, highest = _shares([cloud.evidence for cloud in clouds]), max(cloud.evidence for cloud in clouds)
    variance = float(multiples.var() / multiples.mean() ** 2) / len(multiples)
    for patch, cloud, share in zip(patches, clouds, shares, strict=True):
        # The test measures the emulator's error where it is largest, so this errs on the safe side.
        variance += share**2 * (cloud.variance + (patch.errors or [_UNTESTED])[-1] ** 2)
    constant = clouds[0].points.shape[1] / 2 * math.log(math.tau)  # of the latent prior
    return highest + math.log(float(multiples.mean()) / max(shares)) - constant, math.sqrt(variance)


def _shares(evidences: list[float]) -> list[float]:
    masses = [math.exp(evidence - max(evidences)) for evidence in evidences]
    return [mass / sum(masses) for mass in masses]
