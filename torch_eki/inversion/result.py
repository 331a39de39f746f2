"""What an inversion returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import as_float64
from ..storage import files
from ..updates.state import StopReason

_PRINTED_ROWS = 30


@dataclass(frozen=True, eq=False)
class Iteration:
    """Diagnostics of the ensemble after `iteration` updates.

    Attributes:
        estimate: (parameters,) the latent mean in physical units.
        spread: Root mean square of the latent standard deviations; 1 for the prior.
        misfit: Whitened residual norm of the method's mean prediction. In a run's last entry, if the
            last ensemble was never predicted, that of the true model at the estimate.
        target: The misfit at which the discrepancy rule stops; None for the other rules.
        regularization: The factor on the noise covariance in the next update; None if there was none.
        surrogate_error: Relative error of the surrogate at the latest check; None without one.
        refinements: Corrections of the surrogate so far.
        model_evaluations: True solves so far.
        failures: Failed solves so far.
        ensemble: (members, parameters) in physical units, with `keep_ensembles=True`.
    """

    iteration: int
    estimate: Tensor
    spread: float
    misfit: float
    target: float | None
    regularization: float | None
    surrogate_error: float | None
    refinements: int
    model_evaluations: int
    failures: int
    ensemble: Tensor | None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of an inversion, in physical units. Print it for a table.

    Attributes:
        names: One name a parameter.
        estimate: (parameters,) the latent ensemble mean, mapped to physical units.
        ensemble: (samples, parameters) the final members; ALDI's pooled samples; points of UKI's Gaussian.
        prediction: (observations,) the true model's output at the estimate.
        prediction_std: (observations,) the ensemble's spread in the outputs, linearised, without noise.
        misfit: The norm of the true model's whitened residual at the estimate.
        iterations: The number of updates.
        model_evaluations: Every row that the true model was given, failed ones and the final check included.
        offline_evaluations: Those of them that went into the surrogate before the first iteration.
        refinements: Corrections of the surrogate.
        failures: Failed solves; `first_failure` says why the first one failed.
        offline_seconds: Time before the first iteration; `online_seconds` is the rest, callbacks aside.
        history: One entry for the initial ensemble and one after each update.
        warnings: Reasons to distrust the result, as sentences.
        solves: LocalPC's and Posterior's (solves, parameters) and (solves, observations) true solves; otherwise None.
        surrogate: The `PolynomialChaos` that PC or AMPC fitted to the prior. It has its own `save`.
        noise_std: (samples, levels) the estimated noise levels, in step with `ensemble`; None if the noise was given.
        noise_names: One name a level.
        modes: (samples,) each sample's mode, from 0 for the heaviest, if `Posterior` found several; otherwise None.
            `estimate` then lies in mode 0.
    """

    names: tuple[str, ...]
    estimate: Tensor
    ensemble: Tensor
    prediction: Tensor
    prediction_std: Tensor
    misfit: float
    stop_reason: StopReason
    iterations: int
    model_evaluations: int
    offline_evaluations: int
    refinements: int
    failures: int
    first_failure: str | None
    offline_seconds: float
    online_seconds: float
    history: tuple[Iteration, ...]
    warnings: tuple[str, ...]
    solves: tuple[Tensor, Tensor] | None
    surrogate: nn.Module | None = None
    noise_std: Tensor | None = None
    noise_names: tuple[str, ...] = ()
    modes: Tensor | None = None

    @property
    def std(self) -> Tensor:
        """(parameters,) standard deviations of the ensemble."""
        return self.ensemble.double().std(0).to(self.ensemble.dtype)  # squares of 1e-30 underflow in float32

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> Tensor:
        """Return (levels, parameters) quantiles of the ensemble."""
        q = as_float64("levels", levels, self.ensemble.device)
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError(f"levels must lie in [0, 1], got {levels}.")
        columns = max(1, 2**24 // len(self.ensemble))  # the most values that torch.quantile takes
        return torch.cat([part.quantile(q.to(part), 0) for part in self.ensemble.split(columns, 1)], -1)

    def save(self, path: files.PathLike) -> None:
        """Write all but the surrogate to one file."""
        content = as_dict(self)
        del content["surrogate"]
        content.update(stop_reason=self.stop_reason.value, history=[as_dict(entry) for entry in self.history])
        files.save(path, "result", content)

    @classmethod
    def load(cls, path: files.PathLike) -> "Result":
        """Read onto the CPU a file from `save`, such as a run's result.pt."""
        content = files.load(path, "result")
        content["stop_reason"] = StopReason(content["stop_reason"])
        content["history"] = tuple(Iteration(**entry) for entry in content["history"])
        return cls(**content)

    def __repr__(self) -> str:
        failed = f" ({self.failures} failed)" if self.failures else ""
        width = max(len(name) for name in ("parameter", *self.names[:_PRINTED_ROWS]))
        lines = [
            f"Stopped ({self.stop_reason}) after {self.iterations} iterations and "
            f"{self.model_evaluations} true solves{failed}, with misfit {self.misfit:.4g}.",
            "parameter".ljust(width) + "".join(f"{h:>13}" for h in ("estimate", "std", "5 %", "50 %", "95 %")),
        ]
        table = torch.stack([self.estimate, self.std, *self.quantiles()], 1)[:_PRINTED_ROWS].tolist()
        for name, row in zip(self.names, table, strict=False):
            lines.append(name.ljust(width) + "".join(f"{value:>13.5g}" for value in row))
        if len(self.names) > _PRINTED_ROWS:
            lines.append(f"... and {len(self.names) - _PRINTED_ROWS} more parameters")
        if self.first_failure:
            lines.append(f"First failure: {self.first_failure}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def as_dict(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields. Unlike dataclasses.asdict this copies no tensor."""
    return {field.name: getattr(instance, field.name) for field in fields(instance)}
