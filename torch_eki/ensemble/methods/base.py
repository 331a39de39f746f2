"""What every method provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ...checks.finding import Finding
from ...randomness import RandomStream
from ...solving.model import Solving, TrueModel
from ..updates.base import UpdateRule
from ..updates.state import State, Step


@dataclass(frozen=True)
class Redo:
    """A method's refusal of a step: the same ensemble is predicted again. `reason` is for the reader."""

    reason: str


class Predictor(ABC):
    """A method at work in one run. It holds what the method has learnt, and never changes a tensor in place.

    Attributes:
        refinements, surrogate_error: What the history reports under these names.
    """

    def __init__(self, model: TrueModel, random: RandomStream) -> None:
        self.model, self.problem, self.random = model, model.problem, random
        self.refinements = 0
        self.surrogate_error: float | None = None

    def prepare(self, state: State) -> Solving[None]:
        """Run the offline stage."""
        yield from ()

    @abstractmethod
    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        """Return (members, observations) outputs, and the indices of the good rows, or None if all are."""

    def review(self, old: State, step: Step) -> Solving[Step | Redo]:
        """Return the step to take, given the rule's proposal, or a `Redo` after learning more."""
        yield from ()
        return step

    def _reported(self) -> tuple[Finding | None, dict[str, Any]]:
        """Return a finding of the method's own, and further attributes of the result."""
        return None, {}

    def state_dict(self) -> dict[str, Any]:
        return {"refinements": self.refinements, "surrogate_error": self.surrogate_error}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.refinements, self.surrogate_error = state["refinements"], state["surrogate_error"]


class Method(ABC):
    """Settings of a method. The class attributes tell the command how to run it, and what to call its progress."""

    takes_rule: ClassVar[bool] = True
    stage_name: ClassVar[str] = "iteration"
    error_name: ClassVar[str] = "surrogate/error"

    @abstractmethod
    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        """Check the settings against the problem, the rule and its first state. No solve is spent here."""
