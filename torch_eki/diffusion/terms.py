"""The terms T_k(2 B - I) B f of the fast path's expansion, and their adjoint.

Autograd alone would form a whole matrix for each term's derivative, and then go back through a Cholesky factor. The
adjoint runs the recurrence backwards on vectors, and leaves the forward pass free to work in place.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .inverse import inverse, is_scratch, is_traced


def chebyshev_terms(matrices: Tensor, load: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the (members, count, modes) terms, and (members,) true where a matrix is not positive definite.

    Args:
        matrices: (members, modes, modes), the inverses of 4 B. They may be overwritten.
        load: (modes,) f.
    """
    backward_only = matrices.requires_grad and not is_traced() and forward_ad.unpack_dual(matrices).tangent is None
    if backward_only and not load.requires_grad:
        return _WithAdjoint.apply(matrices, load, count)
    return _terms(matrices, load, count)[:2]


def _terms(matrices: Tensor, load: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return what `chebyshev_terms` does, and (members, modes, modes) 2 (2 B - I)."""
    resolvents, failed = inverse(matrices)
    # Row vectors, because batched vector-matrix products are faster than matrix-vector ones.
    terms = [torch.bmm((load / 4).expand(len(matrices), 1, -1), resolvents)]
    doubled = resolvents if is_scratch(resolvents) else resolvents.clone()
    doubled.diagonal(dim1=1, dim2=2).sub_(2)  # for T_(k+1) = 2 x T_k - T_(k-1)
    terms.append(torch.bmm(terms[0] / 2, doubled))
    for _ in range(2, count):
        terms.append(torch.baddbmm(terms[-2], terms[-1], doubled, beta=-1))
    return torch.cat(terms, 1), failed, doubled


class _WithAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrices: Tensor, load: Tensor, count: int) -> tuple[Tensor, Tensor]:
        terms, failed, doubled = _terms(matrices.clone(), load, count)
        ctx.save_for_backward(matrices, load, terms, doubled)
        ctx.mark_non_differentiable(failed)
        return terms, failed

    @staticmethod
    def backward(ctx: Any, slopes: Tensor, _: Tensor) -> tuple[Tensor, None, None]:
        matrices, load, terms, doubled = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is to follow, which needs the whole graph
            again = _terms(matrices, load, terms.shape[1])[0]
            return torch.autograd.grad(again, matrices, slopes, create_graph=True)[0], None, None
        adjoints = list(slopes.split(1, 1))
        for k in reversed(range(len(adjoints) - 1)):
            direct = adjoints[k] - adjoints[k + 2] if k + 2 < len(adjoints) else adjoints[k]
            adjoints[k] = torch.baddbmm(direct, adjoints[k + 1], doubled, alpha=1 if k else 0.5)
        # Each term is a row vector times R = 4 B, and d R = -R (d matrices) R. The first row times R is term 0.
        rows = torch.cat([terms[:, :1] / 2, terms[:, 1:-1]], 1)
        left = torch.cat([terms[:, :1], torch.baddbmm(rows, rows, doubled, beta=2)], 1)
        right = torch.cat(adjoints, 1)
        return torch.bmm(left.mT, torch.baddbmm(right, right, doubled, beta=-2, alpha=-1)), None, None
