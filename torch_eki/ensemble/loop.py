"""The loop that joins a problem, a method and an update rule."""

import math
from typing import Any

from torch import Tensor

from ..errors import InversionError
from ..loop import Loop
from ..randomness import RandomStream
from ..results.marginals import marginal_table
from ..results.result import Iteration, Result, as_dict
from ..solving.model import Solving, TrueModel
from ..solving.screen import Screen
from ..storage import files
from .final_check.check import FinalCheck
from .methods.base import Method, Redo
from .methods.surrogate import SurrogatePredictor
from .updates.base import UpdateRule
from .updates.state import State


class EnsembleLoop(Loop):
    """The method predicts the ensemble's outputs, the rule proposes a step, and the method reviews it."""

    def __init__(
        self, model: TrueModel, method: Method, update: UpdateRule, ensemble_size: int, seed: int, keep_ensembles: bool
    ) -> None:
        super().__init__(model)
        update = update._fitted_to(self.problem)
        problem, self.update, self.keep_ensembles = self.problem, update, keep_ensembles
        model.screen = Screen(problem)
        self.settings = {"method": method, "update": update, "ensemble_size": ensemble_size, "seed": seed}
        # Separate streams give every method the same initial ensemble and perturbations.
        self._streams = {name: RandomStream(seed, name, problem.device) for name in ("update", "method")}
        self.state = update.start(
            problem.prior.dimension, problem.observed_count, int(ensemble_size), self._streams["update"]
        )
        self.predictor = method.predictor(self.model, update, self.state, self._streams["method"])
        self.target = update.target(problem.noise_level, problem.observed_count)
        self._ending: dict[str, Any] | None = None

    @property
    def done(self) -> bool:
        return self._ending is not None

    def stage(self) -> Solving[None]:
        """Run the offline stage or one iteration."""
        if self.offline_evaluations is None:
            yield from self.predictor.prepare(self.state)
            self.offline_evaluations = self.model.evaluations
        else:
            yield from self._iterate()

    def latest(self) -> tuple[Tensor, int]:
        return self.state.answer, self.state.iteration

    def _iterate(self) -> Solving[None]:
        old = self.state
        outputs, good = yield from self.predictor.predict(old)
        if good is not None and len(good) < self.update.fewest_members(self.problem.prior.dimension):
            raise self.model.give_up(f"Only {len(good)} of {len(outputs)} members could be solved.")
        residuals = self.problem.residuals(outputs)
        proposal = self.update.step(old, residuals, good, self.problem.noise_level, self._streams["update"])
        del residuals
        if not math.isfinite(proposal.state.ensemble.sum()):
            raise InversionError(
                f"The update overflowed at misfit {proposal.misfit:.3g}. Check the units of the model's output "
                "and of the noise, or narrow the prior."
            )
        counts = self._counts()
        step = yield from self.predictor.review(old, proposal)
        if isinstance(step, Redo):
            return
        if step.stop is not None:
            solved = (old.ensemble, outputs) if good is None else (old.ensemble[good], outputs[good])
            check = FinalCheck(self.predictor, self.update, step, *solved, seed=self.settings["seed"])
            self._ending = yield from check.ending()
        if step.state.iteration > old.iteration:
            self.history.append(self._describe(old, proposal.misfit, proposal.regularization, counts))
        self.state = step.state
        if self._ending is not None:
            misfit = self._ending["misfit"] if step.state.iteration > old.iteration else step.misfit
            self.history.append(self._describe(step.state, misfit, None, self._counts()))

    def _counts(self) -> dict[str, Any]:
        own = {"surrogate_error": self.predictor.surrogate_error, "refinements": self.predictor.refinements}
        return super()._counts() | own

    def _describe(self, state: State, misfit: float, regularization: float | None, counts: dict[str, Any]) -> Iteration:
        return Iteration(
            iteration=state.iteration,
            estimate=self.problem.physical(state.answer.mean(0, keepdim=True))[0],
            spread=float(state.answer.var(0).mean().sqrt()),
            misfit=misfit,
            target=self.target,
            regularization=regularization,
            ensemble=self.problem.physical(state.answer) if self.keep_ensembles else None,
            **counts,
        )

    def result(self, offline_seconds: float, online_seconds: float) -> Result:
        assert self._ending is not None
        gaussian = self.update._gaussian(self.state)
        surrogate = self.predictor if isinstance(self.predictor, SurrogatePredictor) else None
        kept = surrogate.kept() if surrogate else None
        own = {
            "ensemble": self.problem.physical(self.state.answer),
            "iterations": self.state.iteration,
            "refinements": self.predictor.refinements,
            "marginals": None if gaussian is None else marginal_table(self.problem.prior, *gaussian),
            "solves": None if kept is None else (self.problem.physical(kept[0]), kept[1].to(self.problem.dtype)),
            "surrogate": surrogate.prior_surrogate if surrogate else None,
        }
        return self._result(self._ending | own, offline_seconds, online_seconds)

    def state_dict(self) -> dict[str, Any]:
        return {
            "update": as_dict(self.state),
            "method": self.predictor.state_dict(),
            "model": self.model.state_dict(),
            "streams": {name: stream.generator.get_state() for name, stream in self._streams.items()},
            "history": [as_dict(entry) for entry in self.history],
            "offline_evaluations": self.offline_evaluations,
            "ending": self._ending,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        for name, stream in self._streams.items():
            stream.generator.set_state(stored["streams"][name])
        stored = files.moved(stored, self.problem.device)
        self.state = State(**stored["update"])
        self.predictor.load_state_dict(stored["method"])
        self.model.load_state_dict(stored["model"])
        self.history = [Iteration(**entry) for entry in stored["history"]]
        self.offline_evaluations, self._ending = stored["offline_evaluations"], stored["ending"]
