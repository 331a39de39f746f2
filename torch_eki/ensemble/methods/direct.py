"""Predictions from the true model."""

from dataclasses import dataclass

from torch import Tensor

from ...randomness import RandomStream
from ...solving.model import Solving, TrueModel
from ..updates.base import UpdateRule
from ..updates.state import State
from .base import Method, Predictor


@dataclass(frozen=True)
class Direct(Method):
    """Solve the true model for every member in every iteration."""

    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        return DirectPredictor(model, random)


class DirectPredictor(Predictor):
    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        return (yield from self.model.solve(state.ensemble))
