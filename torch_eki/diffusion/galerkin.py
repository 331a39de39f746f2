"""Legendre-Galerkin discretisation of -div(kappa grad u) on the unit square, with no-flux walls."""

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn


def gauss_rule(count: int) -> tuple[Tensor, Tensor]:
    """Return the (count,) Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)


def square_grid(side: Tensor) -> Tensor:
    """Return the (n * n, 2) points with both coordinates in (n,) `side`, x varying slowest."""
    return torch.cartesian_prod(side, side)


def line_basis(x: Tensor, degree: int, derivative: int = 0) -> Tensor:
    """Evaluate the orthonormal Legendre polynomials of [0, 1] at (n,) CPU points `x`, as (n, degree + 1)."""
    series = legendre.legder(np.diag(np.sqrt(2.0 * np.arange(degree + 1) + 1)), derivative, scl=2)
    return torch.from_numpy(legendre.legval(2 * x.numpy() - 1, series).T.copy())


def square_basis(points: Tensor, degree: int) -> Tensor:
    """Evaluate the tensor-product modes at (n, 2) CPU `points`, as (n, modes). Mode 0 is the constant."""
    return (line_basis(points[:, 0], degree)[:, :, None] * line_basis(points[:, 1], degree)[:, None]).flatten(1)


class Stiffness(nn.Module):
    """Assembles stiffness matrices by sum factorisation. The constant mode, whose row is zero, is left out.

    An entry is a sum over the Gauss grid of kappa times a pair of polynomials in x times a pair in y. Pairs are
    symmetric, so only the unordered ones are summed, and one gather spreads them over the matrix.
    """

    points: Tensor
    along_x: Tensor
    along_y: Tensor
    layout: Tensor

    def __init__(self, degree: int) -> None:
        super().__init__()
        self.side, self.size = 2 * degree + 8, (degree + 1) ** 2 - 1
        nodes, weights = gauss_rule(self.side)
        first, second = torch.triu_indices(degree + 1, degree + 1, device="cpu")
        values, slopes = (
            weights[:, None] * table[:, first] * table[:, second]
            for table in (line_basis(nodes, degree), line_basis(nodes, degree, 1))
        )
        pair = first.new_empty(degree + 1, degree + 1)
        pair[first, second] = pair[second, first] = torch.arange(len(first), device="cpu")
        layout = (len(first) * pair[:, None, :, None] + pair[None, :, None, :]).view(self.size + 1, -1)
        self.register_buffer("points", square_grid(nodes), persistent=False)
        self.register_buffer("along_y", torch.cat([values, slopes], 1), persistent=False)
        self.register_buffer("along_x", torch.stack([slopes.T, values.T], 2).flatten(1), persistent=False)
        self.register_buffer("layout", layout[1:, 1:].flatten(), persistent=False)

    def forward(self, kappa: Tensor, scale: Tensor | float = 1.0) -> Tensor:
        """Map (members, points) diffusivities to (members, modes - 1, modes - 1) matrices.

        Args:
            scale: A factor on them all, or (members, 1, 1) factors.
        """
        members, pairs, side = kappa.shape[0], self.along_x.shape[0], self.side
        summed_y = (kappa.reshape(members * side, side) @ self.along_y.to(kappa)).view(members, 2 * side, pairs)
        sums = torch.bmm((scale * self.along_x.to(kappa)).expand(members, -1, -1), summed_y).flatten(1)
        return sums.gather(1, self.layout.to(kappa.device).expand(members, -1)).view(members, self.size, self.size)
