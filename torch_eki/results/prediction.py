"""What a fitted model predicts, at the data's inputs or at new ones, from further true solves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..arguments import as_float64, check_flag, check_integer, check_number
from ..checks.finding import Finding, counted, define
from ..checks.old_warnings import from_sentence
from ..errors import TooManyFailures
from ..problem.noise.base import NoiseModel, Settings
from ..problem.noise.old_pickles import old_kind
from ..problem.noise.scaled import PARTS, ScaledNoise
from ..problem.problem import InverseProblem
from ..randomness import RandomStream
from ..solving.further_solves import FurtherSolves
from ..solving.progress import Meter, Progress, displayed
from ..storage.journal import Journal
from . import bands
from .result import Result
from .statistics import as_levels, quantiles

_FEW_DRAWS = 20  # below this, a 90 % band rests on less than one draw in each tail


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The model's outputs for a result's estimate and for draws of its parameters.

    Attributes:
        estimate: The outputs at the estimate, in their own shape; NaN if that solve failed.
        draws: (draws, *shape) the outputs of the draws that did not fail. There are none if the result has no
            error bars.
        solves: The true solves that were made, `failures` included.
        warnings: Reasons to distrust the bands, as sentences: the result's, and then its own. `findings` has
            the same with their codes.
        noise_std: (draws, *shape) the scale of the noise on each of `draws`; NaN where it is not known.
        rows: (draws,) the row of `result.ensemble` behind each of `draws`.
    """

    estimate: Tensor
    draws: Tensor
    solves: int
    failures: int
    warnings: tuple[str, ...]
    noise_std: Tensor
    _noise: NoiseModel
    _settings: dict[str, Tensor] = field(default_factory=dict)  # the noise's others, each (draws or 1, *shape)
    findings: tuple[Finding, ...] = ()
    rows: Tensor | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_settings" not in state:  # pickled by an earlier release
            kind, dof = old_kind(state["_noise"]), state["draws"].new_tensor(vars(state["_noise"]).get("dof", 4.0))
            findings = tuple(map(from_sentence, state["warnings"]))
            state |= {"_noise": kind, "_settings": {"dof": dof.expand_as(state["draws"])}, "findings": findings}
        vars(self).update(state)

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95), *, noise: bool = False) -> Tensor:
        """Return (levels, *shape) quantiles of the model's output, or with `noise` those of a new measurement."""
        check_flag("noise", noise)
        q, flat = as_levels(levels, self.draws.device).flatten(), self._flat()
        found = (
            bands.noisy_quantiles(flat, self._noise, self._noise_settings(), q.tolist())
            if noise
            else quantiles(flat, q)
        )
        return found.to(self.draws).reshape(-1, *self.estimate.shape)

    def chance_above(self, threshold: Any, *, noise: bool = False) -> Tensor:
        """Return the chance that each output, or with `noise` a new measurement of it, exceeds `threshold`.

        Args:
            threshold: A number, or numbers that broadcast to the outputs' shape.
        """
        check_flag("noise", noise)
        flat, limit = self._flat().double(), as_float64("threshold", threshold, self.draws.device)
        _check_broadcast(limit, self.estimate.shape, "threshold")
        limit = limit.expand_as(self.estimate).flatten()
        if noise:
            above = 1 - self._noise.cdf(limit.floor() if self._noise.discrete else limit, flat, self._noise_settings())
        else:
            above = (flat > limit).double().masked_fill((flat + limit).isnan(), math.nan)
        return above.mean(0).to(self.draws).reshape(self.estimate.shape)

    def band(self, probability: float = 0.9, *, noise: bool = False) -> Tensor:
        """Return the (2, *shape) lower and upper ends of the central band that holds `probability` at each point."""
        check_number("probability", probability, 0, 1)
        return self.quantiles([(1 - probability) / 2, (1 + probability) / 2], noise=noise)

    def _flat(self) -> Tensor:
        """Return the (draws, outputs) draws."""
        if not len(self.draws):
            raise ValueError(
                "Expected draws for a band, got only the estimate: the result's spread is no error bar, or every "
                "other solve failed. Use .estimate, or predict from a result of Posterior()."
            )
        return self.draws.reshape(len(self.draws), -1)

    def _noise_settings(self) -> dict[str, Tensor]:
        """Return the noise's (draws or 1, outputs) settings."""
        if self.noise_std.isnan().all():
            raise ValueError(
                "Expected the size of the noise at the new inputs, got data whose noise differs from row to row, or "
                "outputs that do not have the data's columns. Pass noise_std or groups to predict."
            )
        sized = {"std": self.noise_std.double().clamp_min(1e-300)} if isinstance(self._noise, ScaledNoise) else {}
        return {name: value.reshape(len(value), -1) for name, value in (self._settings | sized).items()}

    def __repr__(self) -> str:
        failed = f" ({self.failures} failed)" if self.failures else ""
        line = f"Prediction of shape {tuple(self.estimate.shape)} from {counted(self.solves, 'true solve')}"
        line += f"{failed}, with {counted(len(self.draws), 'draw')} for its bands."
        return "\n".join([line, *(f"Warning: {text}" for text in self.warnings)])


def predict(
    problem: InverseProblem,
    result: Result,
    forward: Callable[[Tensor], Any] | None = None,
    solves: int = 200,
    *,
    noise_std: Any = None,
    groups: Any = None,
    shape: Sequence[int] | None = None,
    seed: int = 0,
    progress: Progress = False,
) -> Prediction:
    """Solve a model at `result`'s estimate and at draws from its ensemble.

    Args:
        forward: A model of the same parameters, such as the problem's at new inputs. The default is the problem's.
        solves: The most true solves. Fewer are made if the ensemble is smaller, and one if it has no error bars.
        noise_std: The noise of a new measurement: numbers that broadcast to the outputs, or a function that maps
            (draws, *shape) outputs to them. The default, also for a NaN among them, is the problem's given or
            estimated noise, if that is the same in all rows of a group or a column.
        groups: Each row's label among the groups of the problem's noise model, whose noise it then takes.
        shape: The shape of one solve's outputs. The default is the one that a batched model returns. Those of a
            `Function` or `Command` are put in as many columns as the observations have.
        seed: Picks the draws.
        progress: As for `invert`.
    """
    bands.check_pair(problem, result)
    batch_size = problem.batch_size
    return predict_with(problem, result, forward, solves, noise_std, shape, seed, progress, batch_size, None, groups)


def predict_with(
    problem: InverseProblem,
    result: Result,
    forward: Callable[[Tensor], Any] | None,
    solves: int,
    noise_std: Any,
    shape: Sequence[int] | None,
    seed: int,
    progress: Progress,
    batch_size: int | None,
    journal: Journal | None,
    groups: Any = None,
) -> Prediction:
    """Like `predict`, with the most rows that a batched model is given, and a place where solves are kept."""
    model = problem.forward if forward is None else forward
    if not callable(model):
        raise TypeError(f"forward must be the model at the inputs to predict for, got {model!r}.")
    check_integer("solves", solves, 1)
    check_integer("seed", seed, 0)
    if noise_std is not None and not callable(noise_std):
        noise_std = _given_scales(noise_std, problem.device)
    kind, same = problem.noise.kind.measurement, model is problem.forward
    if noise_std is not None and not isinstance(kind, ScaledNoise):
        raise ValueError(f"noise_std cannot set the size of {kind!r}, which follows from the outputs. Leave it out.")
    if groups is not None:
        bands.group_numbers(problem, groups)

    def check(shape: Sequence[int]) -> None:
        _check_broadcast(noise_std, shape)
        if groups is not None:
            bands.group_numbers(problem, groups, tuple(shape))

    shape = tuple(problem.shape) if shape is None and same else shape
    if shape is not None:
        if not isinstance(shape, Sequence):
            raise TypeError(f"shape must be a sequence of sizes, such as (100, 2), got {shape!r}.")
        for size in shape:
            check_integer("Each size in shape", size, 1)

    order = torch.randperm(len(result.ensemble), generator=RandomStream(seed, "predict").generator, device="cpu")
    chosen = order[: solves - 1 if result.has_error_bars else 0].to(result.ensemble.device)
    parameters = torch.cat([result.estimate[None], result.ensemble[chosen]])
    parameters = parameters.to(problem.model_device or problem.device, problem.dtype)
    with torch.no_grad(), displayed(Meter(len(parameters)), progress) as report:
        solver = FurtherSolves(problem, shape, journal, report, check)
        outputs, cause = solver.solve(model, parameters, batch_size)

    finite = outputs.isfinite().reshape(len(outputs), -1)
    good = (finite | ~finite.any(0)).all(1) & finite.any()  # an output that no solve has is absent, not a failure
    cause = cause or "the model gave NaN or infinity"
    if not good.any():
        if journal:
            journal.clear()
        raise TooManyFailures(f"Every solve of the prediction failed. First cause: {cause}", cause)
    outputs = outputs.nan_to_num(math.nan, math.nan, math.nan)
    draws, failures = outputs[1:][good[1:]], int((~good).sum())
    values = None if result.noise_std is None else result.noise_std[chosen].to(problem.observations)[good[1:]]
    settings = bands.settings_at(problem, values, tuple(outputs.shape[1:]), same, groups) if len(draws) else {}
    findings = (*result.findings, *_findings(result, len(outputs), failures, len(draws), cause))
    return Prediction(
        estimate=outputs[0].to(problem.dtype),
        draws=draws.to(problem.dtype),
        solves=len(outputs),
        failures=failures,
        warnings=tuple(found.text for found in findings),
        noise_std=_noise_sizes(kind, settings, draws, noise_std).to(problem.dtype),
        _noise=kind,
        _settings={name: x for name, x in settings.items() if not (isinstance(kind, ScaledNoise) and name in PARTS)},
        findings=findings,
        rows=chosen[good[1:].to(chosen.device)],
    )


def _findings(result: Result, solves: int, failures: int, draws: int, cause: str) -> list[Finding]:
    found = [Finding("forecast_failures", failures, 0, details={"solves": solves, "cause": cause})] if failures else []
    if result.has_error_bars and 0 < draws < _FEW_DRAWS:
        found.append(Finding("few_draws", draws, _FEW_DRAWS))
    return found


def _given_scales(given: Any, device: torch.device) -> Tensor:
    found = as_float64("noise_std", given, device)
    if (bad := (found < 0) | found.isinf()).any():
        raise ValueError(f"noise_std must be finite and not negative, got {float(found[bad][0])}.")
    return found


def _check_broadcast(given: Any, shape: Sequence[int], name: str = "noise_std") -> None:
    if isinstance(given, Tensor):
        pairs = zip(reversed(given.shape), reversed(shape), strict=False)
        if given.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(f"{name} must broadcast to the outputs' shape {tuple(shape)}, got {tuple(given.shape)}.")


def _noise_sizes(kind: NoiseModel, settings: Settings, draws: Tensor, given: Any) -> Tensor:
    """Return the size of the noise on (draws, *shape) outputs: as `given`, and where that is NaN by its `settings`."""
    if not len(draws):
        return draws.clone()
    found = kind.deviation(draws, settings)
    if callable(given):
        given = _given_scales(given(draws.clone()), draws.device)
        _check_broadcast(given, draws.shape)
    return (found if given is None else found.where(given.isnan(), given)).expand_as(draws)


define(
    "forecast_failures",
    "{value:.0f} of the prediction's {solves} solves failed, so its bands leave out what those parameters would give. "
    "First cause: {cause}",
)
define(
    "few_draws",
    lambda found: f"The bands rest on only {counted(int(found.value or 0), 'draw')}, and are likely too narrow.",
)
