"""Eigenvectors that are the same on every machine, although LAPACK is free in their signs and in repeated ones."""

import torch
from torch import Tensor

# Eigenvalues closer than this share of the largest count as repeated. Rounding turns the others' vectors by under 1e-6.
_GAP = 1e-10


def principal_modes(matrix: Tensor, *powers: float) -> tuple[Tensor, ...]:
    """Decompose a symmetric positive definite (n, n) CPU `matrix`, as V diag(values) V^T.

    Returns:
        The (n,) values in falling order, and for each of `powers` the (n, n) V^T matrix^power, one mode a row.
        V is orthogonal, and those products are exact also where V mixes modes whose values nearly repeat.
    """
    values, vectors = torch.linalg.eigh(matrix)
    values, rows = values.flip(0), vectors.T.flip(0)
    values = values.clamp_min(torch.finfo(values.dtype).eps * values[0])
    breaks = (-values.diff() > _GAP * values[0]).nonzero()[:, 0] + 1
    edges = torch.tensor([0, *breaks.tolist(), len(values)], device="cpu")
    generator = torch.Generator().manual_seed(0)
    probes = torch.rand(int(edges.diff().max()), len(values), generator=generator, dtype=matrix.dtype, device="cpu")
    probes -= 0.25  # off centre, so that a mode with one sign throughout comes out positive
    signs = (rows @ probes[0]).sign()[:, None]
    products = [rows * values[:, None] ** power * signs for power in powers]
    for start, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        if stop - start > 1:  # orthogonalise the probes' projections on this eigenspace
            turn, triangle = torch.linalg.qr((rows[start:stop] * signs[start:stop]) @ probes[: stop - start].T)
            for product in products:
                product[start:stop] = (turn * triangle.diagonal().sign()).T @ product[start:stop]
    return values, *products
