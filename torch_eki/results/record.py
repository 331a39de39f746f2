"""The numbers of a finished run."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ..checks.finding import Finding
from ..checks.old_warnings import from_sentence
from ..problem.priors.prior import split
from .statistics import as_levels, deviations, quantiles
from .stop_reason import StopReason

# The standard-normal scores at which `Result.marginals` holds each parameter's quantile.
SCORES = torch.linspace(-8, 8, 641, dtype=torch.float64, device="cpu")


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
        surrogate_error: Relative error of the surrogate at the latest check; None without one. For `Posterior`,
            the root-mean-square error in log density of this round's test.
        refinements: Corrections of the surrogate so far.
        model_evaluations: True solves so far.
        failures: Failed solves so far. `gradient_evaluations` and `low_fidelity_evaluations` count likewise.
        ensemble: (members, parameters) in physical units, with `keep_ensembles=True`.
        noise_std: (unknowns,) the estimated noise so far, if it is unknown. It then shows the progress, since `misfit`
            is in its units.
        diagnostics: Further numbers of this round that the way of sampling reports, by name.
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
    noise_std: Tensor | None = None
    diagnostics: dict[str, float] | None = None
    gradient_evaluations: int = 0
    low_fidelity_evaluations: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """What a run found, in physical units. `Result` adds its tables, exports and files.

    Attributes:
        names: One name a parameter.
        estimate: (parameters,) the latent ensemble mean, mapped to physical units.
        ensemble: (samples, parameters) the final members; ALDI's pooled samples; points of UKI's Gaussian.
        prediction: (observations,) the true model's output at the estimate. `fitted` has the observations' shape.
        prediction_std: (observations,) the ensemble's spread in the outputs, linearised, without noise.
        misfit: The norm of the true model's whitened residual at the estimate.
        iterations: The number of updates.
        model_evaluations: Every row that the true model was given, failed ones and the final check included.
        offline_evaluations: Those of them that went into the surrogate before the first iteration.
        refinements: Corrections of the surrogate.
        failures: Failed solves; `first_failure` says why the first one failed.
        offline_seconds: Time before the first iteration; `online_seconds` is the rest, callbacks aside.
        history: One entry for the initial ensemble and one after each update.
        warnings: Reasons to distrust the result, as sentences. `findings` has the same with codes and numbers.
        solves: LocalPC's and Posterior's (solves, parameters) and (solves, observations) true solves; otherwise None.
        surrogate: The `PolynomialChaos` that PC or AMPC fitted to the prior. It has its own `save`.
        noise_std: (samples, unknowns) every estimated setting of the noise, in step with `ensemble`, or None.
        noise_names: One name for each of those.
        modes: (samples,) each sample's mode, from 0 for the heaviest, if `Posterior` found several; otherwise None.
            `estimate` then lies in mode 0.
        has_error_bars: Whether the ensemble stands for the posterior. If not, as under `RegularizingEKI` or after a
            collapse, then `std`, `quantiles`, `correlation` and `prediction_std` only describe its members.
        shape: The observations' shape; None in a result from a release that did not keep it.
        marginals: (len(SCORES), parameters) UKI's exact quantiles, which `quantiles` interpolates; otherwise None.
        noise: (samples, groups) for each estimated setting by name; (samples, 1) if all groups share it.
        noise_groups: The groups' labels.
        group_misfits: The misfit and the number of observations in each group.
        shapes: Each named parameter's shape. `fields` has the cells' places and the prior of those that are fields.
        gradient_evaluations: Rows whose gradient was taken. `low_fidelity_evaluations` are the cheap model's solves.
        log_evidence: The logarithm of the data's density under the model and its prior, with its standard error
            `log_evidence_error`; None if the method cannot give it.
        r_hat, effective_draws: (parameters,) of Hamiltonian chains, and their `divergences`; otherwise None.
        diagnostics: Other numbers that the way of sampling reports, by name. `notes` says the same in sentences.
        basis: What tells whether two results rest on the same data, and which priors were vague defaults.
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
    has_error_bars: bool = True
    shape: tuple[int, ...] | None = None
    marginals: Tensor | None = None
    findings: tuple[Finding, ...] = ()
    noise: dict[str, Tensor] = field(default_factory=dict)
    noise_groups: tuple[str, ...] = ()
    group_misfits: dict[str, tuple[float, int]] = field(default_factory=dict)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)
    gradient_evaluations: int = 0
    low_fidelity_evaluations: int = 0
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    r_hat: Tensor | None = None
    effective_draws: Tensor | None = None
    divergences: int | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    basis: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.history and self.history[-1].target is not None:  # a rule that stops at a misfit seeks only a point
            object.__setattr__(self, "has_error_bars", False)
        known = {found.text: found for found in self.findings}
        object.__setattr__(self, "findings", tuple(known.get(text) or from_sentence(text) for text in self.warnings))
        if self.noise_std is not None and not self.noise:  # earlier releases estimated only levels
            object.__setattr__(self, "noise", {"std": self.noise_std})

    @property
    def draws(self) -> dict[str, Tensor]:
        """`ensemble` by name, each as (samples, *shape)."""
        return split(self.ensemble, self.shapes or _shapes_of(self.names))

    @property
    def estimates(self) -> dict[str, float]:
        """`estimate` by name."""
        return dict(zip(self.names, self.estimate.tolist(), strict=True))

    @property
    def std(self) -> Tensor:
        """(parameters,) standard deviations of the ensemble. They are error bars only if `has_error_bars`."""
        return deviations(self.ensemble)

    @property
    def correlation(self) -> Tensor:
        """(parameters, parameters) correlations in the ensemble; NaN for a parameter that does not vary."""
        centered = self.ensemble.double() - self.ensemble.double().mean(0)
        centered = centered / centered.abs().amax(0)  # so that no square overflows
        unit = centered / centered.norm(dim=0)
        return (unit.T @ unit).clamp(-1, 1).to(self.ensemble.dtype)

    @property
    def fitted(self) -> Tensor:
        """`prediction` in the observations' shape."""
        return self.prediction if self.shape is None else self.prediction.reshape(self.shape)

    @property
    def fitted_std(self) -> Tensor:
        """`prediction_std` in the observations' shape."""
        return self.prediction_std.reshape(self.fitted.shape)

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> Tensor:
        """Return (levels, parameters) quantiles of the ensemble, or the exact ones of UKI's Gaussian."""
        q = as_levels(levels, self.ensemble.device)
        if self.marginals is None:
            return quantiles(self.ensemble, q)
        return _interpolate(self.marginals, q).to(self.ensemble.dtype)


def _shapes_of(names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """Infer the shapes that earlier releases did not keep, from names such as "k[0]"."""
    stems = [name.rpartition("[")[0] if name.endswith("]") else name for name in names]
    return {stem: () if stem in names else (count,) for stem, count in Counter(stems).items()}


def _interpolate(table: Tensor, levels: Tensor) -> Tensor:
    """Return quantiles at `levels` of any shape from a (len(SCORES), parameters) `table`, by local cubics."""
    low, high, last = float(SCORES[0]), float(SCORES[-1]), len(SCORES) - 1
    place = (torch.special.ndtri(levels).clamp(low, high) - low) * (last / (high - low))
    left = place.floor().long().clamp(0, last - 1)
    first = (left - 1).clamp(0, last - 3)
    t = (place - first)[..., None]
    a, b, c, d = (table[first + i] for i in range(4))
    cubic = a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - a + 3 * (b - c))))
    return cubic.where(cubic.isfinite(), table[left]).clamp(table[left], table[left + 1])


def as_dict(instance: Any) -> dict[str, Any]:
    """Return a dataclass's fields. Unlike dataclasses.asdict this copies no tensor."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
