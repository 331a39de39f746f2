"""Inverses of many small symmetric positive definite matrices."""

import torch
from torch import Tensor


def shifted_inverse(matrices: Tensor, shift: float) -> Tensor:
    """Return (matrix + shift I)^-1 for (members, n, n) `matrices`; NaN where one is not positive definite."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    factor, info = torch.linalg.cholesky_ex(matrices + shift * identity)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return (half.mT @ half).masked_fill((info != 0)[:, None, None], torch.nan)
