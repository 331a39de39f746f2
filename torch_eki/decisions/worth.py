"""Ranks possible measurements, from one batch of solves at a result's draws."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import as_float64, check_integer
from ..checks.finding import Finding, define
from ..errors import TooManyFailures
from ..problem.noise.noise import Noise
from ..problem.noise.normal import NormalNoise
from ..problem.noise.parser import noise_from
from ..problem.noise.rows import Rows
from ..problem.noise.scaled import ScaledNoise
from ..problem.noise.settings import percentage
from ..problem.priors.prior import element_names
from ..problem.problem import InverseProblem
from ..randomness import RandomStream
from ..results import bands
from ..results.prediction import Prediction, predict_with
from ..results.result import Result
from ..solving.progress import Progress
from . import filling
from .ranking import Worth
from .survey import FEWEST_DRAWS, Draws

SOLVES = 500  # the information then has a sampling error of 0.03 nats, and a cut one of at most 0.035
# A polynomial may stand in for solves if it misses by these shares of a candidate's noise and of an output's spread.
_OF_NOISE, _OF_SPREAD = 0.1, 0.03
_FILLED_DRAWS, _FILLED_VALUES = 4000, 10**6  # more draws than the first are filled in only up to the second
_ROUNDING = 8  # in units of the last place: a forecast that varies less is a constant


def data_worth(
    problem: InverseProblem,
    result: Result,
    candidates: Callable[..., Any],
    noise_std: Any = None,
    forecast: Callable[..., Any] | Prediction | None = None,
    *,
    solves: int = SOLVES,
    noise_model: str | None = None,
    groups: Any = None,
    names: Sequence[Any] | None = None,
    forecast_names: Sequence[Any] | None = None,
    seed: int = 0,
    progress: Progress = False,
) -> Worth:
    """Say what each possible measurement would teach about the parameters, and how much it would narrow a forecast.

    Args:
        candidates: A model of the problem's parameters, of any kind. Each of its outputs is a possible measurement.
        noise_std: The noise of those measurements, as in `predict`, or a share such as "5% + 0.01". The default is
            the problem's own. `groups` picks that by label.
        forecast: A model of what you want to know, or its `Prediction` from this result and this `seed`.
        solves: The most true solves of each of the two models.
        noise_model: "normal", "lognormal" or "student_t", if the candidates' noise is of another kind than the data's.
        names, forecast_names: One for each output, in row-major order.
        seed: Picks the draws, and the simulated noise.
        progress: As for `invert`.
    """
    bands.check_pair(problem, result)
    check_rankable(result)
    check_integer("solves", solves, FEWEST_DRAWS + 1)
    if not callable(candidates):
        raise TypeError(
            f"candidates must be a model whose outputs are the possible measurements, got {candidates!r:.80}."
        )
    if not (forecast is None or callable(forecast) or isinstance(forecast, Prediction)):
        raise TypeError(f"forecast must be a model of the same parameters or a Prediction, got {forecast!r:.80}.")
    meter, typical = problem, at_typical_noise(problem, result)
    if noise_model is not None or not (noise_std is None or isinstance(problem.noise.kind.measurement, ScaledNoise)):
        if noise_std is None:
            raise ValueError("noise_model needs the size of that noise, got none. Give noise_std too.")
        meter, typical = _with_noise(problem, noise_model or "normal"), dataclasses.replace(result, noise_std=None)
    noise_std = _sizes(meter, typical, noise_std, candidates is problem.forward or groups is not None)
    size = problem.batch_size
    measured = predict_with(meter, typical, candidates, solves, noise_std, None, seed, progress, size, None, groups)
    _labels("names", names, measured)
    if forecast is candidates:
        forecast = dataclasses.replace(measured, solves=0, failures=0)
    elif callable(forecast):
        forecast = predict_with(problem, result, forecast, solves, None, None, seed, progress, size, None)
    elif forecast is not None:
        forecast = dataclasses.replace(forecast, solves=0, failures=0)
    return worth_of(problem, result, measured, forecast, names, forecast_names, seed)


def check_rankable(result: Result) -> None:
    """Require draws that stand for the posterior."""
    if not result.has_error_bars:
        raise ValueError(
            "Expected a result with error bars, got one whose spread is not your uncertainty, so it cannot tell what "
            "is left to learn. Fit with Posterior(), or follow the result's warnings."
        )
    if len(result.ensemble) < FEWEST_DRAWS:
        raise ValueError(
            f"Expected at least {FEWEST_DRAWS} draws to rank measurements by, got {len(result.ensemble)}. "
            "Fit with a larger ensemble, or with Posterior()."
        )


def at_typical_noise(problem: InverseProblem, result: Result) -> Result:
    """Fix the estimated noise at its median, so that a measurement gets no credit for what it tells of that."""
    if result.noise_std is None or (typical := bands.typical_noise(problem, result)) is None:
        return result
    return dataclasses.replace(result, noise_std=typical.to(result.noise_std).expand_as(result.noise_std))


def worth_of(
    problem: InverseProblem,
    result: Result,
    measured: Prediction,
    forecast: Prediction | None = None,
    names: Sequence[Any] | None = None,
    forecast_names: Sequence[Any] | None = None,
    seed: int = 0,
) -> Worth:
    """Like `data_worth`, from predictions of the candidates and of the forecast that share their draws."""
    check_rankable(result)
    parts = [measured] if forecast is None else [measured, forecast]
    rows, places = _shared_rows(parts)
    outputs, sizes = (_flat(values)[places[0]] for values in (measured.draws, measured.noise_std))
    wanted = outputs[:, :0] if forecast is None else _flat(forecast.draws)[places[1]]
    labels = _labels("names", names, measured)
    forecast_labels = () if forecast is None else _labels("forecast_names", forecast_names, forecast)
    known = outputs.isfinite().all(0)
    spread = wanted.amax(0) - wanted.amin(0)
    varies = spread > _ROUNDING * torch.finfo(measured.draws.dtype).eps * wanted.abs().amax(0)
    _check_noise(measured, outputs, sizes, known, labels)

    kind, outputs, sizes, wanted = measured._noise, outputs[:, known], sizes[:, known], wanted[:, varies]
    settings = {name: _flat(value)[:1, known].T for name, value in measured._settings.items()}
    if isinstance(kind, NormalNoise):
        kind, outputs = NormalNoise(1.0), outputs.log() if kind.logarithmic else outputs
    if not any(part.failures for part in parts):
        outputs, sizes, wanted = _at_more_draws(problem, result, rows, outputs, sizes, wanted, seed)
    if isinstance(kind, ScaledNoise):
        settings["std"] = (sizes[:1] if (sizes == sizes[0]).all() else sizes).T.contiguous()
    own = [
        Finding("worth_failures", part.failures, 0, what, found.details)
        for part, what in zip(parts, ("candidates", "forecast"), strict=False)
        for found in part.findings
        if found.code == "forecast_failures" and part.failures
    ]
    return Worth.of(
        Draws(outputs.T.contiguous(), kind, settings, wanted),
        known,
        varies,
        measured.estimate,
        names=labels,
        forecast_names=forecast_labels,
        solves=sum(part.solves for part in parts),
        inherited=result.findings,
        own=own,
        seed=seed,
    )


def _with_noise(problem: InverseProblem, model: str) -> InverseProblem:
    """Return a problem that differs in its kind of noise, whose size is to be given."""
    other, ones = copy.copy(problem), (0 * problem.observations + 1).view(problem.shape)
    other.noise = Noise(noise_from(None, 1.0, None, model), Rows(ones, problem.axes))
    return other


def _sizes(problem: InverseProblem, result: Result, given: Any, placed: bool) -> Any:
    """Return a `noise_std` for `predict`. Refuse before any solve what would leave a candidate without noise."""
    if isinstance(given, str):
        if (parts := percentage(given)) is None:
            raise ValueError(f'noise_std must be numbers or a share such as "5% + 0.01", got {given!r}.')
        share, floor = parts
        return share + floor if problem.noise.kind.logarithmic else lambda outputs: floor + share * outputs.abs()
    if given is None and not placed and len(problem.shape) < 2:
        settings = bands.settings_at(problem, bands.typical_noise(problem, result), (1,), False, None)
        if any(value.isnan().any() for value in settings.values()):
            raise ValueError(_UNKNOWN_NOISE)
    if given is not None and not callable(given) and (as_float64("noise_std", given) == 0).any():
        raise ValueError("noise_std must be positive, got 0. An exact measurement would bring endless information.")
    return given


def _check_noise(measured: Prediction, outputs: Tensor, sizes: Tensor, known: Tensor, names: Sequence[str]) -> None:
    """Require noise on the (draws, candidates) `outputs` that are `known`, of these `sizes`."""
    if (known & sizes.isnan().any(0)).any():
        raise ValueError(_UNKNOWN_NOISE)
    if (bad := known & (sizes <= 0).any(0)).any():
        raise ValueError(
            f"noise_std must be positive, got 0 for {names[int(bad.int().argmax())]}. "
            'Give a share of the value a floor, as in "5% + 0.01".'
        )
    if measured._noise.logarithmic and (bad := known & (outputs <= 0).any(0)).any():
        raise ValueError(
            f"Log-normal noise needs positive values, got {float(outputs[:, bad][:, 0].min()):g} for "
            f'{names[int(bad.int().argmax())]}. For noise that is added, pass noise_model="normal" and its noise_std.'
        )


def _shared_rows(parts: Sequence[Prediction]) -> tuple[Tensor, list[Tensor]]:
    """Return the (draws,) rows of the ensemble at which all were solved, and where each has those."""
    places = [{row: i for i, row in enumerate([] if part.rows is None else part.rows.tolist())} for part in parts]
    shared = [row for row in places[0] if row in places[-1]]
    if len(shared) < FEWEST_DRAWS:
        message = f"Expected solves at {FEWEST_DRAWS} draws or more to rank measurements by, got {len(shared)}."
        causes = [found.details["cause"] for part in parts for found in part.findings if "cause" in found.details]
        if any(part.failures for part in parts) and causes:
            raise TooManyFailures(f"{message} The others failed. First cause: {causes[-1]}", causes[-1])
        raise ValueError(f"{message} Solve the candidates and the forecast with the same seed, and with more solves.")
    return torch.tensor(shared, device="cpu"), [
        torch.tensor([at[row] for row in shared], device="cpu") for at in places
    ]


def _at_more_draws(
    problem: InverseProblem, result: Result, rows: Tensor, outputs: Tensor, sizes: Tensor, wanted: Tensor, seed: int
) -> Sequence[Tensor]:
    """Extend (solves, ...) `outputs`, their noise's `sizes` and the `wanted` forecasts from the ensemble's `rows`."""
    given, most = (outputs, sizes, wanted), max(_FILLED_DRAWS, _FILLED_VALUES // outputs.shape[1])
    if len(rows) >= min(most, len(result.ensemble)) or not filling.can_fill(len(rows), len(result.names)):
        return given
    order = torch.randperm(len(result.ensemble), generator=RandomStream(seed, "fill").generator, device="cpu")
    every = torch.cat([rows, order[~torch.isin(order, rows)]])[:most]
    physical = result.ensemble.to(problem.observations)[every.to(problem.device)]
    modes = torch.zeros_like(every) if result.modes is None else result.modes.cpu()[every]
    values = torch.cat(given, 1)
    spreads, least = values.std(0).split([part.shape[1] for part in given]), sizes.amin(0)
    tolerance = _OF_SPREAD * torch.cat([spreads[0].minimum(_OF_NOISE / _OF_SPREAD * least), least, spreads[2]])
    for points in (physical, problem.prior.to_latent(physical)):
        found = filling.filled(points.cpu(), modes, torch.arange(len(rows), device="cpu"), values, tolerance)
        if found is not None and ((parts := found.split([part.shape[1] for part in given], 1))[1] > 0).all():
            return parts
    return given


def _labels(argument: str, given: Sequence[Any] | None, prediction: Prediction) -> tuple[str, ...]:
    shape = tuple(prediction.estimate.shape)
    if given is None:
        return tuple(element_names("candidate" if argument == "names" else "forecast", shape))
    found = (
        (given,) if isinstance(given, str) else tuple(map(str, given.tolist() if hasattr(given, "tolist") else given))
    )
    if len(found) != (count := prediction.estimate.numel()):
        raise ValueError(f"{argument} must have one entry for each of the {count} outputs, got {len(found)}.")
    return found


def _flat(values: Tensor) -> Tensor:
    """Map (draws, *shape) to (draws, outputs), in float64 on the CPU."""
    return values.to("cpu", torch.float64).reshape(len(values), -1)


_UNKNOWN_NOISE = (
    "Expected the size of the noise on every candidate, got data whose noise differs from row to row, or candidates "
    "that do not have the data's columns. Give noise_std, or groups."
)
define(
    "worth_failures",
    "{value:.0f} of {solves} solves of the {subject} failed, so the ranking leaves out what those parameters would "
    "give. First cause: {cause}",
)
