"""Predictions from the true model."""

from dataclasses import dataclass

from torch import Tensor

from ..evaluation import TrueModel
from ..randomness import RandomStream
from ..state import State
from ..updates.base import UpdateRule
from .base import Method, Predictor


@dataclass(frozen=True)
class Direct(Method):
    """Solve the true model for every member in every iteration."""

    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        return _DirectPredictor(model, random)


class _DirectPredictor(Predictor):
    def predict(self, state: State) -> tuple[Tensor, Tensor | None]:
        return self.model.solve(state.ensemble)
