"""Fit one model to many data sets."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ..arguments import check_integer
from ..problem.priors.prior import Prior, PriorLike
from ..problem.problem import _placement
from ..simulators.base import MemberModel
from ..simulators.function import Function
from .data import read
from .fit import Fit, fit
from .marginals import scores_at
from .model import Model
from .objective import Objective
from .pilot import trial
from .result import ManyResult
from .scores import Scores

# Outputs of one model call: few enough to stay in a CPU's cache, or enough to keep a GPU busy.
_CHUNK_VALUES = {"cpu": 2**17, "other": 2**24}
# Readings and matrix entries of a block. Its slow problems share their iterations, so a block is many chunks.
_BLOCK_VALUES = {"cpu": 2**22, "other": 2**24}


def invert_many(
    forward: Callable[..., Any],
    prior: PriorLike,
    observations: Any,
    noise_std: Any,
    inputs: Any = None,
    seed: int = 0,
    batch_size: int | None = None,
) -> ManyResult:
    """Estimate the parameters of many problems that share a model and a prior, such as one for each pixel.

    A problem that cannot be solved is flagged, and has no effect on the others.

    Args:
        forward: Maps (rows, parameters) to (rows, m), each row on its own. With `inputs` it is called as
            forward(parameters, inputs), with the rows to match. A row with NaN or an exception is a failed solve.
        prior: A distribution, or a list or named mapping of them.
        observations: (problems, m); NaN means missing. Dtype and device are chosen as for `InverseProblem`.
        noise_std: A number, (problems,), (m,) or (problems, m); or "estimate" for one unknown level a problem.
        inputs: A (problems, ...) tensor or array, or a mapping of them.
        seed: Decides the prior draws that the searches start from. They are the same for every problem.
        batch_size: The most rows that `forward` is given at once.
    """
    if not callable(forward):
        raise TypeError(f"forward must be a callable or an nn.Module, got {type(forward).__name__}.")
    if isinstance(forward, MemberModel) and inputs is not None:
        raise TypeError(f"inputs need a batched forward(parameters, inputs), got a {type(forward).__name__}.")
    check_integer("seed", seed, 0)
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1)
    dtype, device = _placement(observations, forward)
    scores, data = Scores(Prior(prior), device), read(observations, noise_std, inputs, dtype, device)
    (problems, size), d, kind = data.observations.shape, scores.dimension, "cpu" if device.type == "cpu" else "other"
    if isinstance(forward, Function):
        forward = forward.matched_with(data.axes[1:])
    chunk, block = _CHUNK_VALUES[kind], max(1, _BLOCK_VALUES[kind] // (size + (d + 1) ** 3))
    model = Model(forward, data, scores.names, dtype, int(batch_size or max(1, chunk // size)))

    # glibc keeps freed memory only once it has seen a larger block freed. Page faults cost a sixth otherwise.
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
    with torch.no_grad():
        model.try_out(scores.physical(scores.draws(32, int(seed)), dtype).T)
        with torch.inference_mode():  # a tenth faster; the result is put together outside, of ordinary tensors
            known = trial(model, scores, data, int(seed), chunk)
            fits, moments = [], []
            for start in range(0, problems, block):
                fits.append(fit(Objective(model, scores, data, slice(start, start + block), chunk), int(seed), known))
                moments.append(_estimate_and_std(scores, fits[-1], dtype))
        whole = Fit(*(torch.cat(fields, -1) for fields in zip(*fits, strict=True)))
        estimate, std = (torch.cat(parts) for parts in zip(*moments, strict=True))
        rows = data.axes[0]
        return ManyResult(
            names=scores.names,
            estimate=estimate,
            std=std,
            misfit=whole.misfit.to(dtype),
            noise_std=whole.variance.sqrt().to(dtype) if data.noise_std is None else None,
            labels=None if rows.labels is None or rows.counted else rows.labels.tolist(),
            model_evaluations=model.evaluations,
            first_failure=model.first_failure,
            _codes=whole.codes,
            _shape=whole.shape.mT,
            _table=scores.table(),
        )


def _estimate_and_std(scores: Scores, found: Fit, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return both as (n, parameters) in physical units."""
    blank, mode, shape = found.mode.isnan(), found.mode.nan_to_num(0), found.shape[:5].nan_to_num(0)
    nodes, weights = hermegauss(7)
    center = scores.physical(mode)
    mean, square = torch.zeros_like(center), torch.zeros_like(center)
    for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
        offset = scores.physical(scores_at(shape, node)).sub_(center)
        mean.add_(offset, alpha=weight)
        square.addcmul_(offset, offset, value=weight)
    std = (square - mean.square()).clamp_min(0).sqrt().to(dtype)
    return scores.physical(mode, dtype).masked_fill(blank, torch.nan).T, std.masked_fill(blank, torch.nan).T
