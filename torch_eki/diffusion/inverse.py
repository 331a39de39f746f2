"""Inverses of many small positive definite matrices.

A CPU's LAPACK is slow on small matrices and takes them one at a time, while batched products are fast and parallel.
So a matrix is halved until only small corners are left to factorise. Each Schur complement is formed from Cholesky
factors: formed from a corner's inverse it would save a tenth of the time, and lose three digits at high contrast.
"""

import torch
from torch import Tensor

_SMALLEST_SPLIT = 16
_FEWEST_VALUES = 40_000  # in a smaller batch, the extra calls cost more than they save


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses of (members, n, n) `matrices`, and (members,) true where one is not positive definite."""
    if not _worth_halving(matrices):
        root, info = _root(matrices)
        return torch.bmm(root.mT, root), info != 0
    root, coupling, complement, info = _eliminate(matrices)
    last, failed = inverse(complement)
    side = torch.bmm(last, coupling)
    first = torch.baddbmm(torch.bmm(root.mT, root), coupling.mT, side)
    return _joined(first, side.mT, side, last), failed | (info != 0)


def _root(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return R with R^T R the inverse of each of (members, n, n) `matrices`, and (members,) LAPACK's status."""
    if not _worth_halving(matrices):
        factor, info = torch.linalg.cholesky_ex(matrices)
        identity = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False), info
    first, coupling, complement, info = _eliminate(matrices)
    last, more = _root(complement)
    return _joined(first, 0, torch.bmm(last, coupling), last), info + more


def _eliminate(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For (members, n, n) [[P, Q^T], [Q, S]], return P's inverse root, -Q P^-1, S - Q P^-1 Q^T and the status."""
    half = matrices.shape[1] // 2
    root, info = _root(matrices[:, :half, :half])
    border = torch.bmm(matrices[:, half:, :half], root.mT)
    complement = torch.baddbmm(matrices[:, half:, half:], border, border.mT, alpha=-1)
    return root, torch.bmm(border, root).neg_(), complement, info


def _joined(first: Tensor, above: Tensor | float, below: Tensor, last: Tensor) -> Tensor:
    """Return [[first, above], [below, last]] for (members, rows, columns) blocks."""
    half, size = first.shape[1], first.shape[1] + last.shape[1]
    whole = first.new_empty(first.shape[0], size, size)
    whole[:, :half, :half] = first
    whole[:, :half, half:] = above
    whole[:, half:, :half] = below
    whole[:, half:, half:] = last
    return whole


def _worth_halving(matrices: Tensor) -> bool:
    return matrices.device.type == "cpu" and matrices.shape[1] >= _SMALLEST_SPLIT and matrices.numel() >= _FEWEST_VALUES
