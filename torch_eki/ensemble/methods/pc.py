"""Predictions from one polynomial chaos surrogate of the whole prior."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...arguments import check_integer
from ...errors import InversionError
from ...randomness import RandomStream
from ...solving.model import Solving, TrueModel
from ...storage.fingerprint import matches
from ...surrogates.chaos import PolynomialChaos
from ...surrogates.least_squares import RankDeficientDesign, check_memory
from ..updates.base import UpdateRule
from ..updates.state import State
from .base import Method, Predictor
from .surrogate import SurrogatePredictor

POINTS_PER_TERM = 2
_DESIGN_ROUNDS = 4


@dataclass(frozen=True)
class PC(Method):
    """Fit a surrogate to draws from the prior, then never solve again but for the final check.

    Attributes:
        degree: The polynomial's total degree. It costs 2 binomial(parameters + degree, degree) solves.
        surrogate: A surrogate that is already fitted, such as an earlier `result.surrogate`. It takes the place
            of the offline stage and of `degree`, and is left unchanged.
    """

    degree: int = 2
    surrogate: PolynomialChaos | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.surrogate is not None:
            if not isinstance(self.surrogate, PolynomialChaos):
                raise TypeError(f"surrogate must be a fitted PolynomialChaos, got {type(self.surrogate).__name__}.")
            object.__setattr__(self, "degree", self.surrogate.degree)
        check_integer("degree", self.degree, 1)

    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        return ChaosPredictor(self, model, random)


class ChaosPredictor(SurrogatePredictor):
    """Holds the fit to the prior, and the surrogate in use, which AMPC corrects."""

    prior_surrogate: PolynomialChaos

    def __init__(self, method: PC, model: TrueModel, random: RandomStream) -> None:
        super().__init__(model, random)
        prior, size = self.problem.prior, len(self.problem.observations)
        self._given = method.surrogate is not None
        if method.surrogate is None:
            self.prior_surrogate = PolynomialChaos(prior, method.degree)
            check_memory(self.prior_surrogate.terms, size, self.problem.device)
        else:
            self.prior_surrogate = copy.deepcopy(method.surrogate).to(self.problem.device, torch.float64)
            if not matches(self.prior_surrogate.prior.signature(), prior.signature(), single=True):
                raise ValueError("surrogate must have the problem's prior, got another one. Fit it anew.")
            mean = self.prior_surrogate.mean()
            if len(mean) != size or not self.problem.observed(mean).isfinite().all():
                raise ValueError(
                    f"surrogate must predict the problem's {size} observations, got {int(mean.isfinite().sum())} "
                    "outputs. Mark absent observations with NaN, or fit it anew."
                )
        self.surrogate = copy.deepcopy(self.prior_surrogate)

    def prepare(self, state: State) -> Solving[None]:
        if self._given:
            return
        count, dimension = POINTS_PER_TERM * self.prior_surrogate.terms, self.problem.prior.dimension
        latent, outputs = yield from solve_design(self.model, count, lambda n: self.random.normal(n, dimension))
        try:
            self.prior_surrogate.fit(self.problem.physical(latent).double(), outputs.nan_to_num(0, 0, 0))
        except RankDeficientDesign as error:
            raise InversionError(f"The surrogate could not be fitted. {error}") from None
        # A model may give NaN where nothing was observed. The surrogate must not invent values there.
        known = outputs.isfinite().all(0)
        self.prior_surrogate.coefficients = torch.where(known, self.prior_surrogate.coefficients, math.nan)
        self.surrogate = copy.deepcopy(self.prior_surrogate)

    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        yield from ()
        outputs = self.surrogate_at(state.ensemble)
        finite = self.problem.observed(outputs).sum(1).isfinite()
        return outputs, None if finite.all() else finite.nonzero()[:, 0]

    def surrogate_at(self, latent: Tensor) -> Tensor:
        return self.surrogate(self.problem.prior.to_physical(latent))

    def state_dict(self) -> dict[str, Any]:
        fits = {
            "prior_fit": dict(self.prior_surrogate.state_dict()),
            "coefficients": self.surrogate.coefficients,
        }
        return super().state_dict() | fits

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.prior_surrogate.load_state_dict(state["prior_fit"])
        self.surrogate.coefficients = state["coefficients"]


def solve_design(model: TrueModel, count: int, draw: Callable[[int], Tensor]) -> Solving[tuple[Tensor, Tensor]]:
    """Solve `count` latent points from `draw`, replacing those that fail. Returns them and their outputs."""
    latent, outputs = yield from model.solve_good(draw(count))
    for _ in range(_DESIGN_ROUNDS - 1):
        if len(latent) < count:
            more = yield from model.solve_good(draw(count - len(latent)))
            latent, outputs = torch.cat([latent, more[0]]), torch.cat([outputs, more[1]])
    if POINTS_PER_TERM * len(latent) < count:
        raise model.give_up(f"Only {len(latent)} of {count} design points could be solved.")
    return latent, outputs
