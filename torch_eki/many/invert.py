"""Fit one model to many data sets."""

from collections.abc import Callable, Mapping
from typing import Any

import torch

from ..arguments import check_integer
from ..problem.noise.base import NoiseModel
from ..problem.priors.prior import Prior, PriorLike
from ..problem.problem import placement
from ..simulators.base import MemberModel
from ..simulators.function import Function
from .data import Data, read
from .fit import Effort, Fit, fit
from .model import Model
from .result import ManyResult
from .sampler import FEWEST_DRAWS
from .scores import Scores, look_up
from .verdicts import judge

MAX_DRAWS = 4096
# Outputs of one model call: few enough to stay in a CPU's cache, or enough to keep a GPU busy.
_CHUNK_VALUES = {"cpu": 2**17, "other": 2**24}
# Readings and matrix entries of a block. Its slow problems share their iterations, so a block is many chunks.
_BLOCK_VALUES = {"cpu": 2**22, "other": 2**24}


def invert_many(
    forward: Callable[..., Any],
    prior: PriorLike,
    observations: Any,
    noise_std: Any = None,
    inputs: Any = None,
    seed: int = 0,
    batch_size: int | None = None,
    *,
    noise: NoiseModel | Mapping[str, Any] | None = None,
    max_draws: int = MAX_DRAWS,
) -> ManyResult:
    """Estimate the parameters of many problems that share a model and a prior, such as one for each pixel.

    A problem that cannot be solved is flagged, and does not spoil the others.

    Args:
        forward: Maps (rows, parameters) to (rows, m), each row on its own. With `inputs` it is called as
            forward(parameters, inputs), with the rows to match. A row with NaN or an exception is a failed solve.
        prior: A distribution, or a list or named mapping of them.
        observations: (problems, m); NaN means missing. Dtype and device are chosen as for `InverseProblem`.
        noise_std: A number, (problems,), (m,) or (problems, m); or "estimate" for one unknown level a problem.
        inputs: A (problems, ...) tensor or array, or a mapping of them.
        seed: Decides the prior draws that the searches start from. They are the same for every problem.
        batch_size: The most rows that `forward` is given at once.
        noise: Any independent noise model, in place of `noise_std`. Each problem can estimate one of its settings.
        max_draws: The most solves for sampling one posterior that is far from Gaussian. With 0 it is only flagged.
    """
    if not callable(forward):
        raise TypeError(f"forward must be a callable or an nn.Module, got {type(forward).__name__}.")
    if isinstance(forward, MemberModel) and inputs is not None:
        raise TypeError(f"inputs need a batched forward(parameters, inputs), got a {type(forward).__name__}.")
    check_integer("seed", seed, 0)
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1)
    check_integer("max_draws", max_draws, 0)
    if 0 < max_draws < FEWEST_DRAWS:
        raise ValueError(f"max_draws must be 0 or at least {FEWEST_DRAWS}, got {max_draws}.")
    dtype, device = placement(observations, forward)
    scores, data = Scores(Prior(prior), device), read(observations, noise_std, noise, inputs, dtype, device)
    if isinstance(forward, Function):
        forward = forward.matched_with(data.axes[1:])
    batch = Batch(forward, scores, data, dtype, int(seed), batch_size, int(max_draws))
    batch.try_out()
    found = Fit.joined([batch.fit(rows) for rows in batch.blocks()])
    model, rows = batch.model, data.axes[0]
    labels = None if rows.labels is None or rows.counted else rows.labels.tolist()
    counts = model.evaluations, model.gradients
    return result_of(found, scores, data.noise.unknown, dtype, labels, counts, model.first_failure)


class Batch:
    """Problems of one length, which are fitted block by block. The arguments are those of `invert_many`."""

    def __init__(
        self,
        forward: Callable[..., Any],
        scores: Scores,
        data: Data,
        dtype: torch.dtype,
        seed: int,
        batch_size: int | None = None,
        max_draws: int = MAX_DRAWS,
    ) -> None:
        self.scores, self.data, self._kind = scores, data, "cpu" if scores.device.type == "cpu" else "other"
        self.effort = Effort(seed, max_draws, _CHUNK_VALUES[self._kind])
        rows = batch_size or max(1, self.effort.chunk_values // data.observations.shape[1])
        self.model = Model(forward, data, scores.names, dtype, int(rows))
        # glibc keeps freed memory only once it has seen a larger block freed. Page faults cost a sixth otherwise.
        torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")

    def try_out(self) -> None:
        """Raise the model's own exception if it can solve nothing."""
        with torch.no_grad():
            self.model.try_out(self.scores.physical(self.scores.draws(32, self.effort.seed), self.model.dtype).T)

    def blocks(self, most: int | None = None) -> list[slice]:
        """Split the problems evenly into blocks that fit in memory, and hold at `most` so many."""
        problems, size = self.data.observations.shape
        largest = max(1, _BLOCK_VALUES[self._kind] // (size + (self.scores.dimension + 1) ** 3))
        count = -(-problems // min(largest, most or largest))
        return [slice(k * problems // count, (k + 1) * problems // count) for k in range(count)]

    def fit(self, rows: slice) -> Fit:
        with torch.inference_mode():  # a tenth faster
            return fit(self.model, self.scores, self.data, rows, self.effort)


def result_of(
    found: Fit,
    scores: Scores,
    unknown: str | None,
    dtype: torch.dtype,
    labels: list[Any] | None,
    counts: tuple[int, int],
    first_failure: str | None,
) -> ManyResult:
    """Judge all problems, which took these `counts` of solves and gradients, and estimated this `unknown` setting."""
    with torch.no_grad():
        judged, table, blank = judge(found, unknown is not None), scores.table(), found.mode.isnan()
        mode = found.mode.nan_to_num(0)
        exact = scores.physical(mode)
        estimate = (exact if dtype == torch.float64 else scores.physical(mode, dtype)).masked_fill(blank, torch.nan)
        # Error bars that are as narrow as rounding would show the table's own error.
        offset = (
            (exact.T - look_up(table, mode.T)).nan_to_num(0, 0, 0)
            if found.shape[1].nan_to_num(1).min() < 1e-5
            else None
        )
        # The copies are ordinary tensors, where those of the fit are for inference only.
        settings = {unknown: found.setting.to(dtype, copy=True)} if unknown else {}
        return ManyResult(
            names=scores.names,
            estimate=estimate.T.contiguous(),
            std=found.std.T.to(dtype, copy=True, memory_format=torch.contiguous_format),
            misfit=found.residuals[0].sqrt().to(dtype),
            noise_std=settings.get("std"),
            labels=labels,
            model_evaluations=counts[0],
            first_failure=first_failure,
            _codes=judged.faults,
            _shape=found.shape.clone().mT,
            _table=table,
            gradient_evaluations=counts[1],
            _settings=settings,
            _remarks=judged.remarks,
            _measured=judged.measured,
            _sampled=found.sampled.nonzero()[:, 0],
            _quantiles=found.quantiles.clone().mT,
            _offset=offset,
        )
