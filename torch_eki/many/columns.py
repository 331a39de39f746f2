"""Small algebra and indexing on tensors whose last axis is the problems."""

import torch
from torch import Tensor


def pick(values: Tensor, columns: Tensor) -> Tensor:
    """Return `values[..., columns]` for (n,) `columns`. On a CPU, gather does it three times faster than indexing."""
    return values.gather(-1, columns.expand(*values.shape[:-1], -1))


def where(mask: Tensor) -> Tensor:
    """Return the places at which an (n,) `mask` is true. This is what makes the host wait for a GPU."""
    return mask.nonzero()[:, 0]


def spread_out(count: int, among: int, device: torch.device) -> Tensor:
    """Return up to (count,) distinct places `among` so many. They keep no period, as an image's rows would."""
    if among <= count:
        return torch.arange(among, device=device)
    strata = torch.arange(count, dtype=torch.float64, device=device)
    return (strata * among // count + (strata * 0.6180339887498949 % 1) * (among // count)).long()


def invert(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the inverses and (n,) log determinants of (d, d, n) positive definite `matrices`, by Gauss-Jordan."""
    matrices, pivots = matrices.clone(), []
    floors = 1e-15 * matrices.diagonal().T  # rounding must not turn a pivot negative
    for k, floor in enumerate(floors):
        pivots.append(matrices[k, k].maximum(floor))
        column = matrices[:, k].clone()
        matrices[:, k] = 0
        matrices[k, k] = 1
        row = matrices[k] / pivots[-1]
        matrices.addcmul_(column[:, None], row, value=-1)
        matrices[k] = row
    return matrices, torch.stack(pivots).log().sum(0)


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower factors of (d, d, n) positive definite `matrices`, and the inverses of those."""
    rest, factor, inverse = matrices.clone(), torch.zeros_like(matrices), torch.zeros_like(matrices)
    for k in range(len(matrices)):
        pivot = rest[k, k].maximum(1e-14 * matrices[k, k]).sqrt()
        factor[k:, k] = rest[k:, k] / pivot
        factor[k, k] = pivot
        rest.addcmul_(factor[:, k, None], factor[:, k], value=-1)
        inverse[k] = -(factor[k, :k, None] * inverse[:k]).sum(0) / pivot
        inverse[k, k] = 1 / pivot
    return factor, inverse


def gram(rows: Tensor) -> Tensor:
    """Return the (k, k, n) inner products of (k, n, m) `rows`."""
    k, n, size = rows.shape
    # For small matrices, torch's bmm leaves BLAS for a slow loop, which only a short batch can afford.
    if k * k * size >= 400 or n < 500 or rows.device.type != "cpu":
        return torch.bmm(rows.transpose(0, 1), rows.permute(1, 2, 0)).permute(1, 2, 0)
    found, products, ones = rows.new_empty(k, k, n), torch.empty_like(rows[0]), rows.new_ones(size)
    for i, row in enumerate(each := rows.unbind()):
        for other, out in zip(each[i:], found[i, i:], strict=True):
            torch.mv(torch.mul(row, other, out=products), ones, out=out)
        found[i + 1 :, i] = found[i, i + 1 :]
    return found
