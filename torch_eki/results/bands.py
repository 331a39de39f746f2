"""The noise around a prediction: its size at each observation, and the quantiles that it adds up to."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from ..problem.noise import Noise
from ..problem.problem import InverseProblem
from .result import Result

_BISECTIONS = 36
_MOST_VALUES = 2**22
_TINY = 1e-300


def check_pair(problem: InverseProblem, result: Result) -> None:
    """Require a result that can have come from this problem."""
    if not isinstance(problem, InverseProblem) or not isinstance(result, Result):
        got = f"{type(problem).__name__} and {type(result).__name__}"
        raise TypeError(f"Expected an InverseProblem and then its Result, got {got}.")
    levels = 0 if result.noise_std is None else result.noise_std.shape[1]
    for what, wanted, found in (
        ("parameters", problem.prior.names, result.names),
        ("observations", len(problem.observations), len(result.prediction)),
        ("unknown noise levels", len(problem.noise.levels or ()), levels),
    ):
        if wanted != found:
            raise ValueError(
                f"Expected a result of this problem, whose {what} are {str(wanted)[:200]}, got one with "
                f"{str(found)[:200]}. Pass the problem that was inverted."
            )


def scales(problem: InverseProblem, levels: Tensor | None) -> Tensor:
    """Return (draws, observations) noise scales for (draws, levels) `levels`, or one row for None; NaN if missing."""
    found = problem.noise.deviations(levels)
    full = found.new_full((len(found), len(problem.observations)), math.nan)
    full[:, ~problem.observations.isnan()] = found
    return full


def typical_scales(problem: InverseProblem, result: Result) -> Tensor:
    """Return (observations,) noise scales, with each unknown level at its median in the estimate's mode."""
    levels = result.noise_std
    if levels is not None:
        levels = (levels if result.modes is None else levels[result.modes == 0]).quantile(0.5, 0, keepdim=True)
    return scales(problem, levels)[0]


def standardized_residuals(problem: InverseProblem, result: Result) -> Tensor:
    """Return (observations,) data minus fit in units of each one's noise; of the logarithms for log-normal noise."""
    difference = problem.noise.difference(problem.observations, result.prediction.to(problem.observations))
    return difference / typical_scales(problem, result)


def score(noise: Noise, level: float) -> float:
    """Return the quantile of the noise's law at scale 1."""
    if noise.model != "student_t":
        return NormalDist().inv_cdf(level)
    from scipy.special import stdtrit

    return float(stdtrit(noise.dof, level))


def noisy_quantiles(outputs: Tensor, sizes: Tensor, noise: Noise, levels: list[float]) -> Tensor:
    """Return (levels, outputs) quantiles of (draws, outputs) `outputs` plus noise of (draws, outputs) `sizes`.

    They solve for the mixture's distribution function, so the noise adds no sampling error.
    """
    outputs, sizes = outputs.to("cpu", torch.float64), sizes.to("cpu", torch.float64).clamp_min(_TINY)
    centers = outputs.clamp_min(_TINY).log() if noise.model == "lognormal" else outputs
    width = max(1, _MOST_VALUES // len(outputs))
    parts = list(zip(centers.split(width, 1), sizes.split(width, 1), strict=True))
    found = torch.stack([torch.cat([_bisect(*part, noise, level) for part in parts]) for level in levels])
    return found.exp() if noise.model == "lognormal" else found


def _bisect(centers: Tensor, sizes: Tensor, noise: Noise, level: float) -> Tensor:
    """Return the (outputs,) quantiles of a mixture with (draws, outputs) `centers` and `sizes`."""
    from scipy.special import stdtr

    if level in (0, 1):
        return (centers + sizes).sum(0) * 0 + (math.inf if level else -math.inf)
    # Where a share sqrt(p) of the components are past their own sqrt(p) quantile, the mixture is past p.
    # Unlike the extremes, this bracket is not blown up by one wild draw.
    below, above = level / (1 + math.sqrt(1 - level)), math.sqrt(level)  # the first is 1 - sqrt(1 - p)
    low = (centers + sizes * score(noise, below)).quantile(below, 0, interpolation="lower")
    high = (centers + sizes * score(noise, above)).quantile(above, 0, interpolation="higher")
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        z = (middle - centers) / sizes
        shares = torch.from_numpy(stdtr(noise.dof, z.numpy())) if noise.model == "student_t" else torch.special.ndtr(z)
        past = shares.mean(0) > level
        low, high = low.where(past, middle), middle.where(past, high)
    return ((low + high) / 2).masked_fill((centers + sizes).isnan().any(0), math.nan)
