"""Adaptive multi-fidelity polynomial chaos: Steps 1 to 4 and Algorithm 2 of Yan and Zhou."""

from contextlib import suppress
from dataclasses import dataclass

from torch import Tensor

from ...arguments import check_integer, check_number
from ...randomness import RandomStream
from ...solving.model import Solving, TrueModel
from ...surrogates.basis import term_count
from ...surrogates.least_squares import RankDeficientDesign
from ..updates.base import UpdateRule
from ..updates.state import State
from .base import Predictor
from .pc import PC, POINTS_PER_TERM, ChaosPredictor


@dataclass(frozen=True)
class AMPC(PC):
    """A low-degree surrogate of the prior that is corrected where the ensemble goes.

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
        return _AdaptivePredictor(self, model, random)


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
                yield from self._refine(mean)
        # Step 2.
        return (yield from super().predict(state))

    def _refine(self, center: Tensor) -> Solving[None]:
        """Algorithm 2, in the cube around a (parameters,) latent `center`."""
        degree = self.method.degree if self.method.correction_degree is None else self.method.correction_degree
        count = POINTS_PER_TERM * term_count(len(center), degree)
        parameters, outputs = yield from self.solve_design(
            count, lambda n: center + self.method.radius * self.random.uniform(n, len(center))
        )
        # Pressed against a bound, the cube is flat in physical units and supports only a lower degree.
        for attempt in range(degree, -1, -1):
            with suppress(RankDeficientDesign):
                self.surrogate.correct(parameters, outputs.nan_to_num(0, 0, 0), attempt)
                break
        self.refinements += 1
