"""The solver's fast path: all time steps at once, as a polynomial in one shifted inverse.

For a source profile(t) f, the L1 solution at a time is g(K) f, with the same scalar g for every member.
B = s (K + s I)^-1 has its spectrum in (0, 1], and g = B h(B) for a smooth h, which is expanded in Chebyshev
polynomials. The factor B keeps the relative accuracy when the diffusivity is large and g is small.
"""

import math

import torch
from torch import Tensor

from .l1 import L1Scheme
from .terms import chebyshev_terms

TOLERANCE = 2e-11
NODE_COUNTS = (48, 192, 768)
CONVERGED = 0.8  # the share of a series that may be kept; the rest shows that it has converged


def fit_expansion(scheme: L1Scheme, profile: Tensor, time_step: float, order: float) -> tuple[float, Tensor] | None:
    """Choose the shift s that needs the fewest terms, for a (steps,) source `profile`.

    Returns:
        The shift and the (times, terms) coefficients of h; None if no short expansion is accurate.
    """
    # Stiffness competes with time^-order, so the best shift lies between the horizon's and the step's.
    low, high = -order * math.log2(scheme.steps * time_step) - 1, math.log2(scheme.lead) + 1
    shifts = torch.logspace(low, high, min(16, math.ceil(2 * (high - low))), 2, dtype=torch.float64, device="cpu")
    for count in NODE_COUNTS:
        nodes = chebyshev_nodes(count)
        eigenvalues = shifts[:, None] * (1 - nodes) / nodes
        h = scheme.response(eigenvalues.flatten(), profile).view(len(shifts), count, -1) / nodes[:, None]
        coefficients = chebyshev_transform(count) @ h
        terms = terms_needed(coefficients / sizes(h))
        best = int(terms.argmin())
        if terms[best] <= CONVERGED * count:
            return float(shifts[best]), coefficients[best, : terms[best]].T.contiguous()
    return None


def chebyshev_nodes(count: int) -> Tensor:
    """Return the (count,) Chebyshev nodes of (0, 1), in falling order."""
    return (_angles(count) / 2).cos().square()


def chebyshev_transform(count: int) -> Tensor:
    """Return the (count, count) matrix from values at the nodes to coefficients of the polynomials T_k(2 x - 1)."""
    matrix = (2 / count) * (torch.arange(count, device="cpu")[:, None] * _angles(count)).cos()
    matrix[0] /= 2
    return matrix


def sizes(values: Tensor) -> Tensor:
    """Return the (n, 1, times) sizes against which errors in (n, nodes, times) `values` are measured."""
    return values.abs().amax(1, keepdim=True).clamp_min(1e-4 * values.abs().amax((1, 2), keepdim=True) + 1e-300)


def terms_needed(coefficients: Tensor) -> Tensor:
    """Return the (n,) lengths at which to cut (n, terms, times) relative `coefficients`. The rest bounds the error."""
    return (coefficients.abs().flip(1).cumsum(1).amax(2) > TOLERANCE).sum(1).clamp_min(2)


def _angles(count: int) -> Tensor:
    return math.pi * (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count


def apply_expansion(matrices: Tensor, load: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """Return (members, times, modes) solutions, and (members,) true where a matrix is not positive definite.

    Args:
        matrices: (members, modes, modes), (K + s I) / 4 s. They may be overwritten.
        load: (modes,) the source's shape in space.
        coefficients: (times, terms), or (members, times, terms).
    """
    terms, failed = chebyshev_terms(matrices, load, coefficients.shape[-1])
    return torch.bmm(coefficients.expand(len(matrices), -1, -1), terms), failed
