"""What a fitted model predicts, at the data's inputs or at new ones, from further true solves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..arguments import as_float64, check_flag, check_integer, check_number
from ..errors import TooManyFailures
from ..problem.noise import Noise
from ..problem.problem import InverseProblem
from ..randomness import RandomStream
from ..solving.further_solves import FurtherSolves
from ..solving.progress import Meter, Progress, displayed
from ..storage.journal import Journal
from . import bands, estimates
from .result import Result

_FEW_DRAWS = 20  # below this, a 90 % band rests on less than one draw in each tail


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The model's outputs for a result's estimate and for draws of its parameters.

    Attributes:
        estimate: The outputs at the estimate, in their own shape; NaN if that solve failed.
        draws: (draws, *shape) the outputs of the draws that did not fail. There are none if the result has no
            error bars.
        solves: The true solves that were made, `failures` included.
        warnings: Reasons to distrust the bands, as sentences: the result's, and then its own.
        noise_std: (draws, *shape) the scale of the noise on each of `draws`; NaN where it is not known.
    """

    estimate: Tensor
    draws: Tensor
    solves: int
    failures: int
    warnings: tuple[str, ...]
    noise_std: Tensor
    _noise: Noise

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95), *, noise: bool = False) -> Tensor:
        """Return (levels, *shape) quantiles of the model's output, or with `noise` those of a new measurement."""
        check_flag("noise", noise)
        q = estimates.as_levels(levels, self.draws.device).flatten()
        if not len(self.draws):
            raise ValueError(
                "Expected draws for a band, got only the estimate: the result's spread is no error bar, or every "
                "other solve failed. Use .estimate, or predict from a result of Posterior()."
            )
        flat = self.draws.reshape(len(self.draws), -1)
        if not noise:
            return estimates.quantiles(flat, q).reshape(-1, *self.estimate.shape)
        if self.noise_std.isnan().all():
            raise ValueError(
                "Expected the size of the noise at the new inputs, got data whose noise differs from row to row, or "
                "outputs that do not have the data's columns. Pass noise_std to predict."
            )
        found = bands.noisy_quantiles(flat, self.noise_std.reshape(flat.shape), self._noise, q.tolist())
        return found.to(self.draws).reshape(-1, *self.estimate.shape)

    def band(self, probability: float = 0.9, *, noise: bool = False) -> Tensor:
        """Return the (2, *shape) lower and upper ends of the central band that holds `probability` at each point."""
        check_number("probability", probability, 0, 1)
        return self.quantiles([(1 - probability) / 2, (1 + probability) / 2], noise=noise)

    def __repr__(self) -> str:
        failed = f" ({self.failures} failed)" if self.failures else ""
        line = f"Prediction of shape {tuple(self.estimate.shape)} from {estimates.counted(self.solves, 'true solve')}"
        line += f"{failed}, with {estimates.counted(len(self.draws), 'draw')} for its bands."
        return "\n".join([line, *(f"Warning: {text}" for text in self.warnings)])


def predict(
    problem: InverseProblem,
    result: Result,
    forward: Callable[[Tensor], Any] | None = None,
    solves: int = 200,
    *,
    noise_std: Any = None,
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
            estimated noise, if that is the same in all rows of a column.
        shape: The shape of one solve's outputs. The default is the one that a batched model returns. Those of a
            `Function` or `Command` are put in as many columns as the observations have.
        seed: Picks the draws.
        progress: As for `invert`.
    """
    bands.check_pair(problem, result)
    return predict_with(problem, result, forward, solves, noise_std, shape, seed, progress, problem.batch_size, None)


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
) -> Prediction:
    """Like `predict`, with the most rows that a batched model is given, and a place where solves are kept."""
    model = problem.forward if forward is None else forward
    if not callable(model):
        raise TypeError(f"forward must be the model at the inputs to predict for, got {model!r}.")
    check_integer("solves", solves, 1)
    check_integer("seed", seed, 0)
    if noise_std is not None and not callable(noise_std):
        noise_std = _given_scales(noise_std, problem.device)
    same = model is problem.forward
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
        solver = FurtherSolves(problem, shape, journal, report, partial(_check_broadcast, noise_std))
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
    levels = None if result.noise_std is None else result.noise_std[chosen].to(problem.device)[good[1:]]
    return Prediction(
        estimate=outputs[0].to(problem.dtype),
        draws=draws.to(problem.dtype),
        solves=len(outputs),
        failures=failures,
        warnings=(*result.warnings, *_warnings(result, len(outputs), failures, len(draws), cause)),
        noise_std=_noise_scales(problem, levels, draws, noise_std, same).to(problem.dtype),
        _noise=problem.noise,
    )


def _warnings(result: Result, solves: int, failures: int, draws: int, cause: str) -> list[str]:
    found = []
    if failures:
        found.append(
            f"{failures} of the prediction's {solves} solves failed, so its bands leave out what those parameters "
            f"would give. First cause: {cause}"
        )
    if result.has_error_bars and 0 < draws < _FEW_DRAWS:
        found.append(f"The bands rest on only {estimates.counted(draws, 'draw')}, and are likely too narrow.")
    return found


def _given_scales(given: Any, device: torch.device) -> Tensor:
    found = as_float64("noise_std", given, device)
    if (bad := (found < 0) | found.isinf()).any():
        raise ValueError(f"noise_std must be finite and not negative, got {float(found[bad][0])}.")
    return found


def _check_broadcast(given: Any, shape: Sequence[int]) -> None:
    if isinstance(given, Tensor):
        pairs = zip(reversed(given.shape), reversed(shape), strict=False)
        if given.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
            raise ValueError(
                f"noise_std must broadcast to the outputs' shape {tuple(shape)}, got {tuple(given.shape)}."
            )


def _noise_scales(problem: InverseProblem, levels: Tensor | None, draws: Tensor, given: Any, same: bool) -> Tensor:
    """Return the noise's scale on (draws, *shape) outputs, whose unknown noise had (draws, levels) `levels`.

    Args:
        same: Whether the outputs are those at the data's own inputs.
    """
    if not len(draws):
        return draws.clone()
    known = bands.scales(problem, levels)
    found = _common(known, 1).reshape(-1, *[1] * (draws.ndim - 1))
    if len(problem.shape) > 1 and draws.ndim > 1 and draws.shape[-1] == problem.shape[-1]:
        by_column = _common(known.reshape(len(known), -1, problem.shape[-1]), 1)
        found = by_column.reshape(len(known), *[1] * (draws.ndim - 2), -1)
    if same:
        known = known.reshape(-1, *draws.shape[1:])
        found = found.where(known.isnan(), known)
    if given is not None:
        if callable(given):
            given = _given_scales(given(draws.clone()), draws.device)
            _check_broadcast(given, draws.shape)
        found = found.where(given.isnan(), given)
    return found.expand_as(draws)


def _common(values: Tensor, axis: int) -> Tensor:
    """Return the one value that `values` of any shape take along an axis, NaN aside; NaN if they differ."""
    low, high = values.nan_to_num(math.inf).amin(axis), values.nan_to_num(-math.inf).amax(axis)
    return high.masked_fill(~torch.isclose(low, high, rtol=1e-6, atol=0), math.nan)
