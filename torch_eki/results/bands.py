"""The noise around a prediction: its settings at each output, and the quantiles that it adds up to."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ..problem.noise.base import NoiseModel, Settings
from ..problem.noise.noise import common
from ..problem.noise.quantiles import solve_for_score
from ..problem.noise.rows import numbered
from ..problem.problem import InverseProblem
from .result import Result

_MOST_VALUES = 2**19  # that are worked on at once, which keeps them in the cache
_GUESSED_FROM = 15  # draws, whose median and spread start the search for a quantile


def check_pair(problem: InverseProblem, result: Result) -> None:
    """Require a result that can have come from this problem."""
    if not isinstance(problem, InverseProblem) or not isinstance(result, Result):
        got = f"{type(problem).__name__} and {type(result).__name__}"
        raise TypeError(f"Expected an InverseProblem and then its Result, got {got}.")
    levels = 0 if result.noise_std is None else result.noise_std.shape[1]
    for what, wanted, found in (
        ("parameters", problem.prior.names, result.names),
        ("observations", len(problem.observations), len(result.prediction)),
        ("unknown noise levels", len(problem.noise.unknowns or ()), levels),
    ):
        if wanted != found:
            raise ValueError(
                f"Expected a result of this problem, whose {what} are {str(wanted)[:200]}, got one with "
                f"{str(found)[:200]}. Pass the problem that was inverted."
            )


def typical_noise(problem: InverseProblem, result: Result) -> Tensor | None:
    """Return the (unknowns,) medians of the noise's estimated settings in the estimate's mode, if there are any."""
    if (values := result.noise_std) is None:
        return None
    return (values if result.modes is None else values[result.modes == 0]).to(problem.observations).quantile(0.5, 0)


def typical_scales(problem: InverseProblem, result: Result) -> Tensor:
    """Return the (observations,) sizes of the noise at the fit; NaN where there is no datum."""
    outputs = problem.observed(result.prediction.to(problem.observations))
    return _among_all(problem, problem.noise.deviation(outputs, typical_noise(problem, result)))


def standardized_residuals(problem: InverseProblem, result: Result) -> Tensor:
    """Return (observations,) data minus fit, as normal scores under each one's noise; NaN where there is no datum."""
    outputs = problem.observed(result.prediction.to(problem.observations))
    return _among_all(problem, problem.noise.scores(outputs, typical_noise(problem, result)))


def noise_band(problem: InverseProblem, result: Result, level: float) -> Tensor:
    """Return the (2, observations) quantiles of a measurement at 1 - `level` and `level`, if the fit is exact."""
    outputs, values = problem.observed(result.prediction.to(problem.observations)), typical_noise(problem, result)
    settings = {name: x.expand(1, len(outputs)) for name, x in _own_settings(problem, values).items()}
    return _among_all(
        problem, noisy_quantiles(outputs[None], problem.noise.kind.measurement, settings, [1 - level, level])
    )


def settings_at(
    problem: InverseProblem, values: Tensor | None, shape: tuple[int, ...], same: bool, groups: Any
) -> dict[str, Tensor]:
    """Return the noise's (draws or 1, *shape) settings at new outputs, for its (draws, unknowns) `values`.

    An output takes the median of its group in the data; or else what all rows of its column share, or else what all
    data share; or else NaN.

    Args:
        same: Whether the outputs are those at the data's own inputs.
        groups: Labels that broadcast to `shape`, or one for each of its rows, or None.
    """
    rows, found = problem.noise.rows, {}
    sources = [(0 * rows.group, 1, rows.group.new_zeros(()))]
    if len(rows.shape) > 1 and shape[-1:] == tuple(rows.shape[-1:]):
        sources.append((rows.column, shape[-1], torch.arange(shape[-1], device=rows.data.device)))
    numbers = None if groups is None else group_numbers(problem, groups, shape)
    for name, own in _own_settings(problem, values).items():
        own = own.expand(*own.shape[:-1], len(rows.data)).reshape(-1, len(rows.data))
        setting = own.new_full((len(own), *shape), math.nan)
        for old, count, new in sources:
            shared = common(own, old, count)[:, new.expand(shape)]
            setting = setting.where(shared.isnan(), shared)
        if numbers is not None:
            typical = [own[:, rows.group == group].nanmedian(1).values for group in rows.group.unique().tolist()]
            table = own.new_full((len(own), len(rows.names) + 1), math.nan)
            chosen = table.index_copy(1, rows.group.unique(), torch.stack(typical, 1))[:, numbers.expand(shape)]
            setting = setting.where(chosen.isnan(), chosen)
        if same:
            setting.view(len(own), -1)[:, problem.present] = own
        found[name] = setting
    return found


def group_numbers(problem: InverseProblem, groups: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """Return the places of `groups` among the data's, or one past those for a new label. They broadcast to `shape`."""
    known = {name: place for place, name in enumerate(problem.noise.rows.names)}
    names, numbers = numbered([groups] if isinstance(groups, str) else groups)
    found = torch.tensor([known.get(name, len(known)) for name in names], device="cpu")[numbers.long()]
    found = found.to(problem.device)
    if shape is None or found.shape == shape or found.numel() == 1:
        return found
    if found.shape != shape[:1]:
        raise ValueError(f"groups must have one label for each of {shape[0]} rows, got shape {tuple(found.shape)}.")
    return found.view(-1, *[1] * (len(shape) - 1))


def noisy_quantiles(outputs: Tensor, kind: NoiseModel, settings: Settings, levels: list[float]) -> Tensor:
    """Return (levels, n) quantiles of (draws, n) `outputs` plus noise with (draws or 1, n) `settings`.

    They solve for the mixture's distribution function, so the noise adds no sampling error.
    """
    width, parts = max(1, _MOST_VALUES // len(outputs)), []
    for start in range(0, outputs.shape[1], width):
        some = slice(start, start + width)
        own = {name: value[:, some].T.double().contiguous() for name, value in settings.items()}
        parts.append(_mixture_quantiles(outputs[:, some].T.double().contiguous(), kind, own, levels))
    return torch.cat(parts, 1)


def _mixture_quantiles(outputs: Tensor, kind: NoiseModel, settings: Settings, levels: list[float]) -> Tensor:
    """Like `noisy_quantiles`, with the draws along the last axis."""

    def score(values: Tensor, rows: Tensor) -> Tensor:
        chosen = slice(None) if len(rows) == len(outputs) else rows
        own = {name: value[chosen] for name, value in settings.items()}
        return torch.special.ndtri(kind.cdf(values[:, None], outputs[chosen], own).mean(1))

    few = outputs[:, :_GUESSED_FROM]
    middle = few.median(1).values
    size = kind.deviation(few, {name: value[:, :_GUESSED_FROM] for name, value in settings.items()}).median(1).values
    spread = (1.5 * (few - middle[:, None]).abs().median(1).values).hypot(size * middle if kind.logarithmic else size)
    found = []
    for level in levels:
        if level in (0, 1):
            lowest = 0.0 if kind.logarithmic or kind.discrete else -math.inf
            found.append(0 * spread + (math.inf if level else lowest))
        else:
            wanted = torch.full_like(middle, NormalDist().inv_cdf(level))
            found.append(solve_for_score(score, wanted, middle, spread.clamp_min(1e-300), kind.discrete))
    return torch.stack(found)


def _own_settings(problem: InverseProblem, values: Tensor | None) -> dict[str, Tensor]:
    """Return the settings that one measurement has by itself, which leaves out its ties to its neighbours."""
    names = {*problem.noise.kind.settings, "relative"} - {"correlation_time"}
    return {name: value for name, value in problem.noise.settings(values).items() if name in names}


def _among_all(problem: InverseProblem, values: Tensor) -> Tensor:
    """Map (..., present) `values` to (..., observations), with NaN where an observation is missing."""
    blank = values.new_full((*values.shape[:-1], len(problem.observations)), math.nan)
    return blank.index_copy(-1, problem.present, values)
