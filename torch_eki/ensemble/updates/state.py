"""What passes between the loop, an update rule and a method."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ...results.stop_reason import StopReason


@dataclass(frozen=True)
class State:
    """All that an update rule carries from one iteration to the next. Nothing in it is changed in place.

    Attributes:
        ensemble: (members, parameters) latent points at which predictions are needed next.
        memory: The rule's own tensors and numbers.
        samples: (samples, parameters) latent answer so far, if it is not the ensemble.
        iteration: The number of updates made.
    """

    ensemble: Tensor
    memory: dict[str, Any] = field(default_factory=dict)
    samples: Tensor | None = None
    iteration: int = 0

    @property
    def answer(self) -> Tensor:
        """(samples, parameters) latent points whose mean is the estimate."""
        return self.ensemble if self.samples is None else self.samples


@dataclass(frozen=True)
class Step:
    """The outcome of one iteration.

    Attributes:
        state: The new state. Its `iteration` is unchanged if the rule stopped without an update.
        misfit: The norm of the whitened residual of the old ensemble's mean prediction.
        regularization: The factor on the noise covariance in this update.
        stop: Why this is the last step, if it is.
    """

    state: State
    misfit: float
    regularization: float | None = None
    stop: StopReason | None = None
