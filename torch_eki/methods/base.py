"""What every method provides."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor, nn

from ..randomness import RandomStream
from ..updates.base import UpdateRule
from ..updates.state import State, Step
from .model import Solving, TrueModel


class Predictor(ABC):
    """A method at work in one run. It holds what the method has learnt, and never changes a tensor in place."""

    def __init__(self, model: TrueModel, random: RandomStream) -> None:
        self.model, self.problem, self.random = model, model.problem, random
        self.refinements = 0
        self.surrogate_error: float | None = None
        self.prior_surrogate: nn.Module | None = None

    def prepare(self, state: State) -> Solving[None]:
        """Run the offline stage."""
        yield from ()

    @abstractmethod
    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        """Return (members, observations) outputs, and the indices of the good rows, or None if all are."""

    def review(self, old: State, step: Step) -> Solving[Step | None]:
        """Return the step to take, given the rule's proposal, or None to predict `old` again."""
        yield from ()
        return step

    def surrogate_at(self, latent: Tensor) -> Tensor | None:
        """Return the (observations,) outputs that a surrogate expects at a (parameters,) point, if there is one."""
        return None

    def compare(self, latent: Tensor, outputs: Tensor) -> Tensor | None:
        """Note the surrogate's error against true (observations,) `outputs` at a (parameters,) point.

        This is the paper's indicator, in data units. Returns the surrogate's outputs.
        """
        expected = self.surrogate_at(latent)
        if expected is not None:
            error, size = (self.problem.observed(v).abs().max() for v in (outputs - expected, outputs))
            self.surrogate_error = float(error / size.clamp_min(1e-300))
        return expected

    def final_claim(self, latent: Tensor, outputs: Tensor) -> Tensor | None:
        """Like `compare`, at the estimate of a finished run."""
        return self.compare(latent, outputs)

    def solves(self) -> tuple[Tensor, Tensor] | None:
        """Return the physical parameters and outputs of the true solves, if the method keeps them."""
        return None

    def state_dict(self) -> dict[str, Any]:
        return {"refinements": self.refinements, "surrogate_error": self.surrogate_error}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.refinements, self.surrogate_error = state["refinements"], state["surrogate_error"]


class Method(ABC):
    """Settings of a method."""

    @abstractmethod
    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        """Check the settings against the problem, the rule and its first state. No solve is spent here."""
