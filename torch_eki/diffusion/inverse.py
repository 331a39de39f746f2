"""Inverse Cholesky factors of many small matrices."""

import torch
from torch import Tensor

# LAPACK is slow on small matrices and takes them one at a time, while batched products are fast and parallel.
_CPU_BLOCKS = 4


def inverse_root(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return R with R^T R the inverse of each of (members, n, n) `matrices`, and (members,) true where that failed."""
    size = matrices.shape[1]
    width = max(12, size // _CPU_BLOCKS) if matrices.device.type == "cpu" else size
    identity = torch.eye(width, dtype=matrices.dtype, device=matrices.device)

    def whole(block: Tensor) -> tuple[Tensor, Tensor]:
        factor, info = torch.linalg.cholesky_ex(block)
        n = block.shape[1]
        return torch.linalg.solve_triangular(factor, identity[:n, :n], upper=False), info

    corner, info = whole(matrices[:, :width, :width])
    if width >= size:
        return corner, info != 0
    root = matrices.new_zeros(matrices.shape)
    root[:, :width, :width] = corner
    for start in range(width, size, width):
        # Border the leading block with the next rows.
        rows, leading = slice(start, start + width), root[:, :start, :start].clone()
        border = torch.bmm(matrices[:, rows, :start], leading.mT)
        corner, more = whole(torch.baddbmm(matrices[:, rows, rows], border, border.mT, alpha=-1))
        root[:, rows, :start] = torch.bmm(torch.bmm(-corner, border), leading)
        root[:, rows, rows] = corner
        info = info + more
    return root, info != 0
