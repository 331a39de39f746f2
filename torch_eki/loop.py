"""What a run needs of the algorithm that it drives."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from .checks.finding import Finding
from .results.basis import basis_of
from .results.result import Iteration, Result
from .simulators.rounding import coarse_formats
from .solving.model import Solving, TrueModel

_UNUSED = "The low-fidelity model was not used. AMPC uses one, and so does Posterior unless emulate is off."


class Loop(ABC):
    """An algorithm at work, as a series of stages. Between two stages its state can be saved.

    Attributes:
        settings: What a checkpoint must share with the run that resumes it, beside the problem.
        offline_evaluations: The solves of the offline stage, or None while that lasts.
    """

    settings: dict[str, Any]

    def __init__(self, model: TrueModel) -> None:
        self.model, self.problem = model, model.problem
        self.history: list[Iteration] = []
        self.offline_evaluations: int | None = None

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @abstractmethod
    def stage(self) -> Solving[None]:
        """Go from one state that can be saved to the next."""

    @abstractmethod
    def latest(self) -> tuple[Tensor, int]:
        """Return the last good (members, parameters) latent ensemble, and the number of updates behind it."""

    @abstractmethod
    def result(self, offline_seconds: float, online_seconds: float) -> Result:
        """Return the outcome, once `done`."""

    def _counts(self) -> dict[str, Any]:
        """Return the solves so far, as an `Iteration` and a `Result` call them."""
        others = {
            name: getattr(self.model, name) for name in ("failures", "gradient_evaluations", "low_fidelity_evaluations")
        }
        return {"model_evaluations": self.model.evaluations} | others

    def _result(self, ending: dict[str, Any], offline_seconds: float, online_seconds: float) -> Result:
        """Return the outcome with these attributes, and with all that the problem and the model know."""
        problem, model, unknowns = self.problem, self.model, self.problem.noise.unknowns
        known = {
            "names": problem.prior.names,
            "shapes": problem.prior.shapes,
            "fields": problem.prior.fields,
            "shape": tuple(problem.shape),
            "noise_names": unknowns.names if unknowns else (),
            "noise_groups": problem.noise.rows.names,
            "noise": {} if ending.get("noise_std") is None else problem.noise.by_group(ending["noise_std"]),
            "basis": basis_of(problem),
            "estimate": self.history[-1].estimate,
            "history": tuple(self.history),
            "offline_evaluations": self.offline_evaluations,
            "first_failure": model.first_cause,
            "offline_seconds": offline_seconds,
            "online_seconds": online_seconds,
        }
        if problem.low_fidelity is not None and not model.low_fidelity_evaluations:
            ending = ending | {"notes": (*ending.get("notes", ()), _UNUSED)}
        result = Result.of(known | Loop._counts(self) | ending)
        formats = coarse_formats(
            problem.forward, problem.prior, result.estimate, result.std if result.has_error_bars else None
        )
        rounded = [Finding("coarse_format", one.share, one.limit, one.placeholder, text=one.text) for one in formats]
        return result.with_findings([*rounded, *result.findings]) if rounded else result

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, stored: dict[str, Any]) -> None: ...
