"""What the two ways of sampling report to the loop."""

from dataclasses import dataclass

from torch import Tensor

from ..results.stop_reason import StopReason


@dataclass(frozen=True)
class Progress:
    """Where a run stands.

    Attributes:
        latent: (n, parameters) the latest draws; during the search, the best solve alone.
        spread: The root mean square of the latent standard deviations.
        misfit: That of the best solve so far, at its (levels,) estimated noise `levels`.
        error: The latest test's error in log density, once there is one.
    """

    latent: Tensor
    spread: float
    misfit: float
    levels: Tensor
    error: float | None = None


@dataclass(frozen=True)
class Outcome:
    """The draws of a finished run.

    Attributes:
        points: (draws, parameters + levels) latent; `density` is their (draws,) log posterior density.
        output_spread: (observations,) standard deviations of the model's outputs over the draws.
        best: (present,) the whitened residuals of the best true solve.
        warnings: Those that only the way of sampling can know of.
        held_back: Whether the slopes at the mode show that the prior forbids a far better fit.
    """

    points: Tensor
    density: Tensor
    output_spread: Tensor
    best: Tensor
    stop: StopReason
    warnings: list[str]
    held_back: bool = False
