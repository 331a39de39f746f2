"""Inverses of many small positive definite matrices.

A CPU's LAPACK is slow on small matrices and takes them one at a time, while batched products are fast and parallel.
So where no derivative is wanted, a matrix is inverted in place by block Gauss-Jordan, and only its pivots are
factorised. Each update is formed from a Cholesky factor: from the pivot's inverse, it would lose three digits at high
contrast.
"""

import torch
from torch import Tensor

_NARROWEST, _MOST_PIVOTS = 16, 6


def is_traced() -> bool:
    """Say whether `torch.func` or the compiler is following the code."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_scratch(values: Tensor) -> bool:
    """Say whether `values` can be overwritten: neither autograd, `torch.func` nor the compiler is following them."""
    return not (values.requires_grad or is_traced())


def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses of (members, n, n) `matrices`, and (members,) true where one is not positive definite.

    The matrices may be overwritten.
    """
    if matrices.device.type != "cpu" or not is_scratch(matrices):
        root, info = _inverse_root(matrices, _identity(matrices, matrices.shape[1]))
        return torch.bmm(root.mT, root), info != 0
    size, infos = matrices.shape[1], []
    width = max(_NARROWEST, -(-size // _MOST_PIVOTS))
    negative = _identity(matrices, width).neg_()
    for start in range(0, size, width):
        if start + width > size:
            negative = negative[: size - start, : size - start]
        panel = matrices.narrow(1, start, len(negative))
        pivot = panel.narrow(2, start, len(negative))
        root, info = _inverse_root(pivot.contiguous(), negative)  # its sign cancels
        infos.append(info)
        # With -I for the pivot and its row and column cleared, one symmetric update does the whole step.
        pivot.copy_(negative)
        update = torch.bmm(root, panel)
        panel.zero_()
        matrices.narrow(2, start, len(negative)).zero_()
        sign = -1 if start + width >= size else 1  # the steps leave minus the inverse
        matrices.baddbmm_(update.mT, update, beta=sign, alpha=-sign)
    return matrices, torch.stack(infos).any(0)


def _inverse_root(matrices: Tensor, identity: Tensor) -> tuple[Tensor, Tensor]:
    """Return R with R^T R the inverse of each of (members, n, n) `matrices`, and (members,) LAPACK's status."""
    factor, info = torch.linalg.cholesky_ex(matrices)
    return torch.linalg.solve_triangular(factor, identity, upper=False), info


def _identity(like: Tensor, size: int) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
