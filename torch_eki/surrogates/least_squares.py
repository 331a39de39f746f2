"""Weighted least squares that behaves alike on the CPU and on CUDA."""

import os

import torch
from torch import Tensor


class RankDeficientDesign(ValueError):
    """The points do not determine the polynomial."""


def christoffel_weights(basis_values: Tensor) -> Tensor:
    """Return (points,) weights, terms / sum of squares, for (points, terms) orthonormal `basis_values`."""
    return basis_values.shape[1] / basis_values.norm(dim=1).square()


def solve(matrix: Tensor, targets: Tensor, rounding: float) -> Tensor:
    """Minimise |matrix c - targets| for a (points, terms) `matrix` and all (points, outputs) `targets` at once.

    CUDA has only the gels driver, which assumes full rank, so every device uses it. The rank is checked with
    one more right-hand side whose solution is known: the error in that is about eps times the condition number.

    Args:
        rounding: The relative precision of the points behind `matrix`.
    """
    points, terms = matrix.shape
    known = torch.arange(1, terms + 1, dtype=matrix.dtype, device=matrix.device).square().sin()[:, None]
    limit = min(1e-4, 0.1 * torch.finfo(matrix.dtype).eps / rounding)
    try:
        if points >= terms:
            solution = torch.linalg.lstsq(matrix, torch.cat([matrix @ known, targets], 1), driver="gels").solution
            if (solution[:, :1] - known).abs().max() < limit:
                return solution[:, 1:]
    except torch.linalg.LinAlgError:
        pass
    raise RankDeficientDesign(
        f"Expected a design that determines {terms} polynomial terms, got a rank-deficient one of {points} points. "
        f"Use about {2 * terms} distinct points that vary in every parameter, or lower the degree."
    )


def check_memory(terms: int, outputs: int, device: torch.device) -> None:
    """Refuse a fit of `terms` terms to twice as many points that `device` cannot hold."""
    needed = 4 * 2 * terms * (terms + outputs) * 8  # four float64 copies of the matrix and the outputs
    if device.type == "cuda" and torch.cuda.is_available():
        available = torch.cuda.get_device_properties(device).total_memory
    else:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    if needed > available:
        raise ValueError(
            f"A polynomial basis of {terms} terms needs {2 * terms} solves and about {needed // 10**9:,} GB of "
            f"memory to fit, but {device} has {available / 1e9:.0f} GB. Lower the degree, or use LocalPC or Direct."
        )
