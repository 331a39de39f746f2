"""The loop of `Posterior`: it keeps the history, picks the estimate, and checks the fit."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks.finding import Finding, stored
from ..checks.fit import Fit
from ..checks.judge import judge
from ..loop import Loop
from ..problem.noise.likelihood import Likelihood
from ..randomness import RandomStream
from ..results.result import Iteration, Result, as_dict
from ..results.stop_reason import StopReason
from ..sampling.modes import label_modes
from ..solving.model import Solving, TrueModel
from ..storage import files
from . import Posterior, findings
from .choice import MOST_EMULATED, choose_sampler
from .outcome import Outcome, Progress

_ROUNDING = 100  # units in the last place of a latent variable


class PosteriorLoop(Loop):
    """A stage is one descent of the search or one round of the test; without an emulator, one step of tempering."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int, keep_ensembles: bool) -> None:
        super().__init__(model)
        self.settings, self.method, self.keep_ensembles = {"method": method, "seed": seed}, method, keep_ensembles
        model.budget = method.budget or math.inf
        self.sampler = choose_sampler(model, method, seed)
        self.offline_evaluations = 0
        self._latest = self.problem.observations.new_zeros(1, self.problem.prior.dimension)
        self._ending: dict[str, Any] | None = None

    @property
    def done(self) -> bool:
        return self._ending is not None

    def stage(self) -> Solving[None]:
        before = self.model.evaluations
        found = yield from self.sampler.stage()
        while isinstance(found, Progress) and self.model.evaluations == before:  # a replay of what the history has
            found = yield from self.sampler.stage()
        if isinstance(found, Outcome):
            yield from self._finish(found)
        else:
            self._note(found, found.latent[self._modes(found.latent) == 0].mean(0))

    def latest(self) -> tuple[Tensor, int]:
        return self._latest, len(self.history)

    def _note(self, progress: Progress, estimate: Tensor) -> None:
        """Add an entry to the history, with a (parameters,) latent `estimate`."""
        self._latest, rounds = progress.latent, self.history[-1].refinements if self.history else 0
        entry = Iteration(
            iteration=len(self.history),
            estimate=self.problem.physical(estimate[None])[0],
            spread=progress.spread,
            misfit=progress.misfit,
            target=None,
            regularization=None,
            surrogate_error=progress.error,
            refinements=rounds + (progress.error is not None),
            ensemble=self.problem.physical(progress.latent) if self.keep_ensembles else None,
            noise_std=progress.noise.to(self.problem.dtype).clone() if len(progress.noise) else None,
            diagnostics=progress.diagnostics,
            **self._counts(),
        )
        self.history.append(entry)

    def _finish(self, outcome: Outcome) -> Solving[None]:
        problem, likelihood, dimension = self.problem, Likelihood(self.problem.noise), self.problem.prior.dimension
        latent, noise = outcome.points[:, :dimension], outcome.points[:, dimension:]
        labels = self._modes(latent)
        heaviest = labels == 0 if labels.any() else slice(None)  # a slice copies nothing
        center = (yield from self._center(outcome.points[heaviest], outcome.density[heaviest]))[:dimension]
        # A failed solve is retried towards the last row, and the mean of these two is the centre.
        prediction = yield from self.model.check(center + torch.stack([center - latent[0], latent[0] - center]))
        failed = None if prediction is not None else Finding("failed_at_estimate")
        prediction = torch.full_like(problem.observations, math.nan) if prediction is None else prediction
        residuals = problem.residuals(prediction[None])[0]
        costs, likeliest = likelihood.profile(both := torch.stack([outcome.best, residuals]))
        best = Fit(problem, likelihood, both[row := int(costs.argmin())], likeliest[row])
        shared = judge(best, center, outcome.anomalies, held_back=outcome.held_back)
        fit = Fit(problem, likelihood, residuals, noise[heaviest].median(0).values)
        self._note(Progress(latent, float(latent.var(0).mean().sqrt()), fit.misfit, fit.noise), center)
        evidence = outcome.evidence
        self._ending = stored([*outcome.findings, *shared, findings.several_modes(labels), failed]) | {
            "ensemble": problem.physical(latent),
            "prediction": prediction.to(problem.dtype),
            "prediction_std": outcome.anomalies.norm(dim=0).to(problem.dtype),
            "misfit": fit.misfit,
            "group_misfits": {} if failed else fit.by_group,
            "stop_reason": str(outcome.stop),
            "noise_std": likelihood.values(noise).to(problem.dtype).clone() if likelihood.unknowns else None,
            "modes": labels if labels.any() else None,
            "log_evidence": evidence and evidence[0] + likelihood.constant,
            "log_evidence_error": evidence and evidence[1],
            **outcome.reported,
        }

    def _modes(self, latent: Tensor) -> Tensor:
        """Return the (n,) mode of each of (n, parameters) `latent` points, as their leading variables show it."""
        if latent.shape[1] > MOST_EMULATED:
            latent = latent @ self.problem.prior.leading(MOST_EMULATED).T
        # The steps that rounding to the model's dtype cuts into a very narrow posterior are no modes.
        blur = _ROUNDING * torch.finfo(self.problem.dtype).eps
        return label_modes(latent + blur * RandomStream(0, "blur", latent.device).normal(*latent.shape))

    def _center(self, points: Tensor, density: Tensor) -> Solving[Tensor]:
        """Return the mean of a mode's (n, unknowns) `points`, unless its density is low among their (n,) `density`.

        The mean of a bent ridge lies off it. The estimate is then the likely draw that is nearest to the mean.
        """
        mean = points.mean(0)
        if (yield from self.sampler.log_density(mean[None]))[0] >= density.median():
            return mean
        likely = points[density >= density.quantile(0.75)]
        return likely[((likely - mean) / points.std(0)).nan_to_num().norm(dim=1).argmin()]

    def result(self, offline_seconds: float, online_seconds: float) -> Result:
        assert self._ending is not None
        problem, solves = self.problem, self.sampler.solves()
        own = {
            "iterations": len(self.history) - 1,
            "refinements": self.history[-1].refinements,
            "solves": None if solves is None else (problem.physical(solves[0]), solves[1].to(problem.dtype)),
        }
        return self._result(self._ending | own, offline_seconds, online_seconds)

    def state_dict(self) -> dict[str, Any]:
        return {
            "method": self.sampler.state_dict(),
            "model": self.model.state_dict(),
            "history": [as_dict(entry) for entry in self.history],
            "budget": self.method.budget,
            "ending": self._ending,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        saved = files.moved(saved, self.problem.device)
        self.model.load_state_dict(saved["model"])
        self.sampler.load_state_dict(saved["method"])
        self.history, self._ending = [Iteration(**entry) for entry in saved["history"]], saved["ending"]
        if self._ending and self._ending["stop_reason"] == StopReason.BUDGET and saved["budget"] != self.method.budget:
            self.history, self._ending = self.history[:-1], None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"sampler": self.sampler.state_dict()}  # a sampler's working state is not for keeping

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        saved = state["sampler"] if isinstance(state["sampler"], dict) else _old_state(state["sampler"])
        self.sampler = choose_sampler(self.model, self.method, self.settings["seed"])
        self.sampler.load_state_dict(saved)


def _old_state(sampler: Any) -> dict[str, Any]:
    """Return the state of a sampler that was pickled whole, before version 0.3."""
    if hasattr(sampler, "ledger"):
        return {"requests": sampler.ledger.requests}
    state = {"particles": sampler.particles and vars(sampler.particles), "steps": sampler.steps, "best": sampler.best}
    return state | {"stream": sampler.random.generator.get_state()}
