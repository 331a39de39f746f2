"""Adaptive multi-fidelity polynomial chaos: Steps 1 to 4 and Algorithm 2 of Yan and Zhou."""

import functools
import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from ...arguments import check_integer, check_number
from ...checks.finding import Finding
from ...checks.low_fidelity import distance_report, screen
from ...problem.problem import InverseProblem
from ...randomness import RandomStream
from ...solving.model import Solving, TrueModel
from ...surrogates.basis import term_count
from ...surrogates.chaos import PolynomialChaos
from ...surrogates.least_squares import RankDeficientDesign
from ..updates.base import UpdateRule
from ..updates.state import State
from .base import Predictor
from .pc import PC, POINTS_PER_TERM, ChaosPredictor, solve_design
from .surrogate import relative_error

_BREAK_EVEN = 0.3  # a low fidelity is solved for every member, and the polynomial costs about this share of that


@dataclass(frozen=True)
class AMPC(PC):
    """A low-degree surrogate of the prior that is corrected where the ensemble goes.

    If the problem has a `low_fidelity`, that is corrected in its place.

    Attributes:
        degree: The surrogate's total degree (N).
        tolerance: Correct the surrogate when its largest error at the ensemble mean is above this share of the
            largest output.
        radius: Half the side of the latent cube in which a correction's points are drawn (R).
        correction_degree: The corrections' degree (N_C), at most `degree`. None means `degree`.
        surrogate: A surrogate that is already fitted, as for `PC`.
    """

    tolerance: float = 1e-3
    radius: float = 0.2
    correction_degree: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("tolerance", self.tolerance, ends="[]")
        check_number("radius", self.radius)
        if self.correction_degree is not None:
            check_integer("correction_degree", self.correction_degree, 0)
            check_number("correction_degree", self.correction_degree, 0, self.degree, "[]")

    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        cheap = model.problem.low_fidelity is not None and self.surrogate is None
        return (_CorrectedPredictor if cheap else _AdaptivePredictor)(self, model, random)


class _AdaptivePredictor(ChaosPredictor):
    """Step 1 is the inherited `prepare`, and Step 4 is the inversion's loop."""

    def __init__(self, method: AMPC, model: TrueModel, random: RandomStream) -> None:
        super().__init__(method, model, random)
        self.method = method

    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        # Step 3 of the last iteration is made here, so that no refinement follows the final update.
        if state.iteration > 0 and (outputs := (yield from self.model.check(state.answer))) is not None:
            mean = state.answer.mean(0)
            self.compare(mean, outputs)
            if not (self.surrogate_error or 0) <= self.method.tolerance:
                _correct(self.method, self.surrogate, self.problem, *(yield from _design(self, self.method, mean)))
                self.refinements += 1
        # Step 2.
        return (yield from super().predict(state))


class _CorrectedPredictor(Predictor):
    """The same steps with the user's low fidelity in place of Step 1. The polynomial holds only the corrections."""

    def __init__(self, method: AMPC, model: TrueModel, random: RandomStream) -> None:
        super().__init__(model, random)
        self.method, self.correction = method, PolynomialChaos(self.problem.prior, _correction_degree(method))
        self.correction.coefficients = self.problem.observations.new_zeros(
            self.correction.terms, len(self.problem.observations)
        )
        self._objection: dict[str, Any] | None = None
        self._distances = [math.nan, math.nan]

    @functools.cached_property
    def _instead(self) -> _AdaptivePredictor:
        return _AdaptivePredictor(self.method, self.model, self.random)

    def prepare(self, state: State) -> Solving[None]:
        if objection := (yield from screen(self.model, self.random, 1, _BREAK_EVEN)).objection:
            self._objection = asdict(objection)
            yield from self._instead.prepare(state)

    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        if self._objection:
            found = yield from self._instead.predict(state)
            self.refinements, self.surrogate_error = self._instead.refinements, self._instead.surrogate_error
            return found
        if state.iteration > 0 and (outputs := (yield from self.model.check(state.answer))) is not None:
            yield from self._compare(mean := state.answer.mean(0), outputs)
            if not (self.surrogate_error or 0) <= self.method.tolerance:
                latent, outputs = yield from _design(self, self.method, mean)
                gaps = outputs - (yield from self.model.solve_low_fidelity(latent))
                if (known := self.problem.observed(gaps).sum(1).isfinite()).any():
                    _correct(self.method, self.correction, self.problem, latent[known], gaps[known])
                    self.refinements += 1
        outputs = (yield from self.model.solve_low_fidelity(state.ensemble)) + self._corrections(state.ensemble)
        if (failed := ~self.problem.observed(outputs).sum(1).isfinite()).any():  # the true model stands in
            outputs[failed] = (yield from self.model.solve(state.ensemble[failed]))[0]
        good = self.problem.observed(outputs).sum(1).isfinite()
        return outputs, None if good.all() else good.nonzero()[:, 0]

    def _corrections(self, latent: Tensor) -> Tensor:
        """Map (n, parameters) `latent` points to (n, observations)."""
        return self.correction(self.problem.prior.to_physical(latent))

    def _compare(self, mean: Tensor, outputs: Tensor) -> Solving[None]:
        """Note the errors at a (parameters,) latent `mean`, whose true (observations,) `outputs` these are."""
        cheap = (yield from self.model.solve_low_fidelity(mean[None]))[0]
        corrected = cheap + self._corrections(mean[None])[0]
        if not cheap.isnan().all():
            self.surrogate_error = relative_error(self.problem, corrected, outputs)
            residuals = self.problem.residuals(torch.stack([outputs, cheap, corrected]))
            self._distances = (residuals[1:] - residuals[0]).square().mean(1).sqrt().tolist()

    def _reported(self) -> tuple[Finding | None, dict[str, Any]]:
        return (
            (Finding(**self._objection), {})
            if self._objection
            else (None, distance_report(self.model, *self._distances))
        )

    def state_dict(self) -> dict[str, Any]:
        own = {"correction": self.correction.coefficients, "objection": self._objection, "distances": self._distances}
        return super().state_dict() | own | {"instead": self._objection and self._instead.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.correction.coefficients, self._distances = state["correction"], state["distances"]
        self._objection = state["objection"]
        if self._objection:
            self._instead.load_state_dict(state["instead"])


def _design(predictor: Predictor, method: AMPC, center: Tensor) -> Solving[tuple[Tensor, Tensor]]:
    """Algorithm 2's solves, in the cube around a (parameters,) latent `center`. Returns points and outputs."""
    count, random = POINTS_PER_TERM * term_count(len(center), _correction_degree(method)), predictor.random
    return (
        yield from solve_design(
            predictor.model, count, lambda n: center + method.radius * random.uniform(n, len(center))
        )
    )


def _correct(
    method: AMPC, surrogate: PolynomialChaos, problem: InverseProblem, latent: Tensor, outputs: Tensor
) -> None:
    """Algorithm 2's fit, to (n, observations) `outputs` at (n, parameters) `latent` points."""
    # Pressed against a bound, the cube is flat in physical units and supports only a lower degree.
    for degree in range(_correction_degree(method), -1, -1):
        with suppress(RankDeficientDesign):
            surrogate.correct(problem.physical(latent).double(), outputs.nan_to_num(0, 0, 0), degree)
            return


def _correction_degree(method: AMPC) -> int:
    return method.degree if method.correction_degree is None else method.correction_degree
