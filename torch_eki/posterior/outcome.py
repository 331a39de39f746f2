"""What a way of sampling provides, and what it reports to the loop."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Tensor

from ..checks.finding import Finding
from ..results.stop_reason import StopReason
from ..solving.model import Solving


@dataclass(frozen=True)
class Progress:
    """Where a run stands.

    Attributes:
        latent: (n, parameters) the latest draws; during the search, the best solve alone.
        spread: The root mean square of the latent standard deviations.
        misfit: That of the best solve so far, at its (unknowns,) estimated `noise`.
        error: The latest test's error in log density, once there is one.
        diagnostics: As in `Iteration`.
    """

    latent: Tensor
    spread: float
    misfit: float
    noise: Tensor
    error: float | None = None
    diagnostics: dict[str, float] | None = None


@dataclass(frozen=True)
class Outcome:
    """The draws of a finished run.

    Attributes:
        points: (draws, parameters + noise) latent; `density` is their (draws,) log posterior density.
        anomalies: (k, observations) rows whose Gram matrix is the covariance of the model's outputs over the draws.
        best: (present,) the whitened residuals of the best true solve.
        findings: Those that only the way of sampling can know of. None stands for a passed check.
        held_back: Whether the slopes at the mode show that the prior forbids a far better fit.
        evidence: The log evidence, less `Likelihood.constant`, and its standard error.
        reported: Further attributes of the result, such as its "diagnostics" and "notes".
    """

    points: Tensor
    density: Tensor
    anomalies: Tensor
    best: Tensor
    stop: StopReason
    findings: Sequence[Finding | None]
    held_back: bool = False
    evidence: tuple[float, float] | None = None
    reported: dict[str, Any] = field(default_factory=dict)


class Sampler(Protocol):
    """One way to draw from the posterior. It is built from the true model, the settings and the seed."""

    def stage(self) -> Solving[Progress | Outcome]:
        """Go from one state that can be saved to the next."""

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n,) density of `Outcome` at (n, parameters + noise) latent `points`, once finished."""

    def solves(self) -> tuple[Tensor, Tensor] | None:
        """Return the (n, parameters) latent points and (n, observations) outputs of the good solves, if kept."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, stored: dict[str, Any]) -> None: ...
