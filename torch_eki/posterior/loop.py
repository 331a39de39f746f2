"""The loop of `Posterior`: it keeps the history, picks the estimate, and checks the fit."""

import math
from typing import Any

import torch
from torch import Tensor

from ..loop import Loop
from ..problem.likelihood import Likelihood
from ..results.result import Iteration, Result, as_dict
from ..results.stop_reason import StopReason
from ..sampling.modes import label_modes
from ..solving.model import Solving, TrueModel
from ..storage import files
from . import Posterior, verdicts
from .emulated import Emulated
from .exact import Exact
from .fit import Fit
from .outcome import Outcome, Progress


class PosteriorLoop(Loop):
    """A stage is one descent of the search or one round of the test; without an emulator, one step of tempering."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int, keep_ensembles: bool) -> None:
        super().__init__(model)
        self.settings, self.method, self.keep_ensembles = {"method": method, "seed": seed}, method, keep_ensembles
        _check_estimable(model)
        model.budget = method.budget or math.inf
        self.sampler = (Emulated if method.emulate else Exact)(model, method, seed)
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
            self._note(found, found.latent[label_modes(found.latent) == 0].mean(0))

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
            model_evaluations=self.model.evaluations,
            failures=self.model.failures,
            ensemble=self.problem.physical(progress.latent) if self.keep_ensembles else None,
            noise_std=progress.levels.to(self.problem.dtype).clone() if len(progress.levels) else None,
        )
        self.history.append(entry)

    def _finish(self, outcome: Outcome) -> Solving[None]:
        problem, likelihood, dimension = self.problem, Likelihood(self.problem.noise), self.problem.prior.dimension
        latent, levels = outcome.points[:, :dimension], likelihood.scales(outcome.points[:, dimension:])
        labels = label_modes(latent)
        center = yield from self._center(outcome.points[labels == 0], outcome.density[labels == 0])
        center = center[:dimension]
        # A failed solve is retried towards the last row, and the mean of these two is the centre.
        prediction = yield from self.model.check(center + torch.stack([center - latent[0], latent[0] - center]))
        fit = Fit(problem, likelihood, outcome.best)
        warnings = [
            *outcome.warnings,
            verdicts.misfit(fit, center, outcome.stop == StopReason.BUDGET),
            verdicts.unknown_noise(fit) or verdicts.outlier(fit) or verdicts.unlike_columns(fit),
            None if fit.too_large else verdicts.strained(problem, center, outcome.held_back),
            verdicts.several_modes(labels),
        ]
        if prediction is None:
            prediction = torch.full_like(problem.observations, math.nan)
            warnings.append("The model failed at the estimate, so its misfit is unknown.")
        typical = levels.median(0).values
        misfit = float((problem.residuals(prediction[None])[0] / typical[likelihood.group]).norm())
        self._note(Progress(latent, float(latent.var(0).mean().sqrt()), misfit, typical[:-1]), center)
        self._ending = {
            "ensemble": problem.physical(latent),
            "prediction": prediction.to(problem.dtype),
            "prediction_std": outcome.output_spread.to(problem.dtype),
            "misfit": misfit,
            "stop_reason": str(outcome.stop),
            "warnings": [text for text in warnings if text],
            "noise_std": levels[:, :-1].to(problem.dtype).clone() if likelihood.levels else None,
            "modes": labels if labels.any() else None,
        }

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
        problem, ending, solves = self.problem, self._ending, self.sampler.solves()
        return Result(
            **{key: value for key, value in ending.items() if key not in ("stop_reason", "warnings")},
            stop_reason=StopReason(ending["stop_reason"]),
            warnings=tuple(ending["warnings"]),
            names=problem.prior.names,
            estimate=self.history[-1].estimate,
            iterations=len(self.history) - 1,
            model_evaluations=self.model.evaluations,
            offline_evaluations=0,
            refinements=self.history[-1].refinements,
            failures=self.model.failures,
            first_failure=self.model.first_cause,
            offline_seconds=offline_seconds,
            online_seconds=online_seconds,
            history=tuple(self.history),
            solves=None if solves is None else (problem.physical(solves[0]), solves[1].to(problem.dtype)),
            noise_names=problem.noise.levels.names if problem.noise.levels else (),
            shape=tuple(problem.shape),
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "method": self.sampler.state_dict(),
            "model": self.model.state_dict(),
            "history": [as_dict(entry) for entry in self.history],
            "budget": self.method.budget,
            "ending": self._ending,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        stored = files.moved(stored, self.problem.device)
        self.model.load_state_dict(stored["model"])
        self.sampler.load_state_dict(stored["method"])
        self.history, self._ending = [Iteration(**entry) for entry in stored["history"]], stored["ending"]
        if self._ending and self._ending["stop_reason"] == StopReason.BUDGET and stored["budget"] != self.method.budget:
            self.history, self._ending = self.history[:-1], None


def _check_estimable(model: TrueModel) -> None:
    """A scale-free level needs residuals that the parameters cannot all bring to zero."""
    problem, levels = model.problem, model.problem.noise.levels
    if levels is not None and any(levels.scale_free) and problem.observed_count <= problem.prior.dimension:
        raise ValueError(
            f'noise_std="estimate" needs more observations than parameters, got {problem.observed_count} for '
            f"{problem.prior.dimension}. Give the level, or a prior on it such as LogNormal."
        )
