"""The one loop that joins a problem, a method and an update rule."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from . import diagnostics, storage
from .checkpoint import Checkpoint
from .checks import check_flag, check_integer, check_number
from .errors import InversionError
from .evaluation import TrueModel
from .journal import Journal
from .methods.base import Method
from .methods.direct import Direct
from .problem import InverseProblem
from .randomness import RandomStream
from .result import Iteration, Result, as_dict
from .state import State, Step, StopReason
from .updates.base import UpdateRule
from .updates.regularizing import RegularizingEKI


class Run:
    """An inversion in progress. `advance` takes it from one state that can be saved to the next."""

    def __init__(
        self,
        problem: InverseProblem,
        method: Method | None,
        update: UpdateRule | None,
        ensemble_size: int,
        seed: int,
        checkpoint: storage.PathLike | None,
        keep_ensembles: bool,
        max_failed_fraction: float,
        model_type: type[TrueModel] = TrueModel,
    ) -> None:
        method = Direct() if method is None else method
        update = RegularizingEKI() if update is None else update
        for name, value, kind, example in (
            ("problem", problem, InverseProblem, "InverseProblem(...)"),
            ("method", method, Method, "AMPC()"),
            ("update", update, UpdateRule, "TemperedEKI()"),
        ):
            if not isinstance(value, kind):
                raise TypeError(f"{name} must be an object such as torch_eki.{example}, got {value!r}.")
        check_integer("ensemble_size", ensemble_size, 2, "An ensemble of one has no covariance.")
        check_integer("seed", seed, 0)
        check_flag("keep_ensembles", keep_ensembles)
        check_number("max_failed_fraction", max_failed_fraction, 0, 1, "[)")

        self.problem, self.update, self.keep_ensembles = problem, update, keep_ensembles
        settings = {"method": method, "update": update, "ensemble_size": ensemble_size, "seed": seed}
        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, problem, settings)
        journal: Journal | None = self.checkpoint.journal if self.checkpoint else None
        self.model = model_type(problem, journal, max_failed_fraction)
        # Separate streams give every method the same initial ensemble and perturbations.
        self._streams = {name: RandomStream(seed, name, problem.device) for name in ("update", "method")}
        self.state = update.start(
            problem.prior.dimension, problem.observed_count, int(ensemble_size), self._streams["update"]
        )
        self.predictor = method.predictor(self.model, update, self.state, self._streams["method"])
        self.target = update.target(problem.noise_level)
        self.history: list[Iteration] = []
        self.offline_evaluations: int | None = None
        self._seconds = {"offline": 0.0, "online": 0.0}
        self._ending: dict[str, Any] | None = None

        if self.checkpoint:
            if (stored := self.checkpoint.load()) is not None:
                self.load_state_dict(stored)
            else:
                self.checkpoint.save(self.state_dict())  # fails now, not after the first solves

    @property
    def done(self) -> bool:
        return self._ending is not None

    @torch.no_grad()
    def advance(self) -> None:
        """Run the offline stage or one iteration, and save the checkpoint."""
        stage, started = "offline" if self.offline_evaluations is None else "online", time.perf_counter()
        try:
            if stage == "offline":
                self.predictor.prepare(self.state)
                self.offline_evaluations = self.model.evaluations
            else:
                self._iterate()
        except InversionError as error:
            error.ensemble, error.iterations = self.problem.physical(self.state.answer), self.state.iteration
            raise
        self._seconds = self._seconds | {stage: self._seconds[stage] + time.perf_counter() - started}
        if self.checkpoint:
            self.checkpoint.save(self.state_dict())
        if self.model.journal:
            self.model.journal.clear()

    def _iterate(self) -> None:
        old = self.state
        outputs, good = self.predictor.predict(old)
        if good is not None and len(good) < self.update.fewest_members(self.problem.prior.dimension):
            raise self.model.give_up(f"Only {len(good)} of {len(outputs)} members could be solved.")
        residuals = self.problem.residuals(outputs)
        proposal = self.update.step(old, residuals, good, self.problem.noise_level, self._streams["update"])
        del residuals
        if not proposal.state.ensemble.sum().isfinite():
            raise InversionError(
                f"The update overflowed at misfit {proposal.misfit:.3g}. Check the units of the model's output "
                "and of the noise, or narrow the prior."
            )
        entry = self._describe(old, proposal.misfit, proposal.regularization)
        step = self.predictor.review(old, proposal)
        if step is None:
            return
        if step.stop is not None:
            members = old.ensemble
            self._finish(step, *((members, outputs) if good is None else (members[good], outputs[good])))
        if step.state.iteration > old.iteration:
            self.history.append(entry)
        self.state = step.state
        if self._ending is not None:
            misfit = self._ending["misfit"] if step.state.iteration > old.iteration else step.misfit
            self.history.append(self._describe(step.state, misfit, None))

    def _describe(self, state: State, misfit: float, regularization: float | None) -> Iteration:
        return Iteration(
            iteration=state.iteration,
            estimate=self.problem.physical(state.answer.mean(0, keepdim=True))[0],
            spread=float(state.answer.var(0).mean().sqrt()),
            misfit=misfit,
            target=self.target,
            regularization=regularization,
            surrogate_error=self.predictor.surrogate_error,
            refinements=self.predictor.refinements,
            model_evaluations=self.model.evaluations,
            failures=self.model.failures,
            ensemble=self.problem.physical(state.answer) if self.keep_ensembles else None,
        )

    def _finish(self, step: Step, members: Tensor, outputs: Tensor) -> None:
        """Check the estimate on the true model, given the last latent `members` and their `outputs`."""
        problem, answer = self.problem, step.state.answer
        prediction = self.model.check(answer)
        if prediction is None:
            prediction, expected = torch.full_like(problem.observations, math.nan), None
        else:
            expected = self.predictor.final_claim(answer.mean(0), prediction)
        misfit = problem.misfit(prediction)
        claimed = None if expected is None else problem.misfit(expected)
        anomalies = diagnostics.linearized_anomalies(members, outputs, answer)
        prediction_std = anomalies.norm(dim=0)
        warnings = (
            diagnostics.misfit_warning(problem, misfit, self.target),
            diagnostics.unfinished_warning(step.stop, self.target),
            diagnostics.surrogate_warning(misfit, claimed, self.target),
            diagnostics.collapse_warning(answer, problem.noise.whiten_(problem.observed(anomalies))),
        )
        self._ending = {
            "stop_reason": str(step.stop),
            "misfit": misfit,
            "prediction": prediction.to(problem.dtype),
            "prediction_std": prediction_std.to(problem.dtype),
            "warnings": [text for text in warnings if text],
        }

    def result(self) -> Result:
        """Return the outcome of a run that is done."""
        assert self._ending is not None
        assert self.offline_evaluations is not None
        ending = self._ending
        return Result(
            names=self.problem.prior.names,
            estimate=self.history[-1].estimate,
            ensemble=self.problem.physical(self.state.answer),
            prediction=ending["prediction"],
            prediction_std=ending["prediction_std"],
            misfit=ending["misfit"],
            stop_reason=StopReason(ending["stop_reason"]),
            iterations=self.state.iteration,
            model_evaluations=self.model.evaluations,
            offline_evaluations=self.offline_evaluations,
            refinements=self.predictor.refinements,
            failures=self.model.failures,
            first_failure=self.model.first_cause,
            offline_seconds=self._seconds["offline"],
            online_seconds=self._seconds["online"],
            history=tuple(self.history),
            warnings=tuple(ending["warnings"]),
            solves=self.predictor.solves(),
            surrogate=self.predictor.prior_surrogate,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "update": as_dict(self.state),
            "method": self.predictor.state_dict(),
            "model": self.model.state_dict(),
            "streams": {name: stream.generator.get_state() for name, stream in self._streams.items()},
            "history": [as_dict(entry) for entry in self.history],
            "offline_evaluations": self.offline_evaluations,
            "seconds": self._seconds,
            "ending": self._ending,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        for name, stream in self._streams.items():
            stream.generator.set_state(stored["streams"][name])
        stored = storage.moved(stored, self.problem.device)
        self.state = State(**stored["update"])
        self.predictor.load_state_dict(stored["method"])
        self.model.load_state_dict(stored["model"])
        self.history = [Iteration(**entry) for entry in stored["history"]]
        self.offline_evaluations, self._ending = stored["offline_evaluations"], stored["ending"]
        self._seconds = stored["seconds"]
