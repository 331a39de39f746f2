"""Carries solves at some of the draws over to all of them, where a polynomial reproduces the solves."""

import torch
from torch import Tensor

from ..surrogates.basis import Basis, term_count

_DEGREES = range(1, 7)
_SOLVES_A_TERM = 3  # with fewer, leaving out one solve says too little about the draws that were not solved
_MOST_TERMS = 500


def can_fill(solves: int, parameters: int) -> bool:
    """Say whether there are solves enough for a plane."""
    return parameters + 1 <= min(_MOST_TERMS, solves / _SOLVES_A_TERM)


def filled(points: Tensor, modes: Tensor, solved: Tensor, outputs: Tensor, tolerance: Tensor) -> Tensor | None:
    """Return (draws, outputs) values at all (draws, parameters) `points`, or None if no polynomial is good enough.

    Args:
        modes: (draws,) each one's mode, which has its own polynomial.
        solved: (solves,) the rows of `points` that have the (solves, outputs) `outputs`.
        tolerance: (outputs,) the largest root-mean-square miss at a solve that is left out.
    """
    found = outputs.new_empty(len(points), outputs.shape[1])
    for mode in modes.unique():
        inside, known = modes == mode, modes[solved] == mode
        values = _polynomial(points[inside], points[solved[known]], outputs[known], tolerance)
        if values is None:
            return None
        found[inside] = values
    return found.index_copy(0, solved, outputs)


def _polynomial(points: Tensor, known: Tensor, outputs: Tensor, tolerance: Tensor) -> Tensor | None:
    if not can_fill(len(known), points.shape[1]):
        return None
    center, scale, level = points.mean(0), points.std(0).clamp_min(1e-300), outputs[0]
    _, sizes, axes = torch.linalg.svd((points - center) / scale, full_matrices=False)
    whitening = axes.T / scale[:, None] / sizes.clamp_min(1e-300) * len(points) ** 0.5
    for degree in _DEGREES:
        if term_count(points.shape[1], degree) > min(_MOST_TERMS, len(known) / _SOLVES_A_TERM):
            break
        basis = Basis(torch.zeros_like(center, dtype=torch.bool), degree)
        frame, factor = torch.linalg.qr(basis((known - center) @ whitening))
        weights = frame.T @ (outputs - level)
        misses = (outputs - level - frame @ weights) / (1 - frame.square().sum(1, keepdim=True))
        if (misses.square().mean(0).sqrt() <= tolerance).all():
            coefficients = torch.linalg.solve_triangular(factor, weights, upper=True)
            values = level + basis((points - center) @ whitening) @ coefficients
            return values if values.isfinite().all() else None
    return None
