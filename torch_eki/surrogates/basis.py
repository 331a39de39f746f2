"""Orthonormal Hermite and Legendre polynomials on total-degree index sets."""

import itertools
import math
from collections import Counter
from functools import lru_cache

import torch
from torch import Tensor, nn

Term = tuple[tuple[int, int], ...]  # the (variable, order) of each factor that is not constant


def term_count(dimension: int, degree: int) -> int:
    """Return the size of the total-degree basis."""
    return math.comb(dimension + degree, degree)


@lru_cache(maxsize=8)
def _terms(dimension: int, degree: int) -> tuple[Term, ...]:
    """List the terms by rising degree, so that each lower-degree basis is a prefix."""
    return tuple(
        tuple(Counter(variables).items())
        for total in range(degree + 1)
        for variables in itertools.combinations_with_replacement(range(dimension), total)
    )


def _padded(rows: list[list[int]]) -> Tensor:
    """Return a (longest row, rows) table. Index 0, the padding, always points at the constant 1."""
    width = max(1, *map(len, rows))
    return torch.tensor([row + [0] * (width - len(row)) for row in rows], device="cpu").T.contiguous()


@lru_cache(maxsize=8)
def _factors(dimension: int, degree: int) -> Tensor:
    """Locate each term's factors in a flattened (order, variable) table."""
    return _padded([[order * dimension + variable for variable, order in t] for t in _terms(dimension, degree)])


@lru_cache(maxsize=8)
def _lowerings(dimension: int, degree: int) -> tuple[Tensor, Tensor]:
    """Pair each term with those that it contains once its variables are shifted.

    Returns:
        (2, pairs) positions of the lower and the higher term, and (factors, pairs) places in a flattened
        (high order, variable, low order) table.
    """
    terms = _terms(dimension, degree)
    position = {term: index for index, term in enumerate(terms)}
    pairs, places = [], []
    for term in terms:
        for orders in itertools.product(*(range(order + 1) for _, order in term)):
            factors = [(variable, high, low) for (variable, high), low in zip(term, orders, strict=True)]
            pairs.append([position[tuple((v, low) for v, _, low in factors if low)], position[term]])
            places.append([(high * dimension + v) * (degree + 1) + low for v, high, low in factors])
    return _padded(pairs), _padded(places)


class Basis(nn.Module):
    """Products of polynomials, orthonormal for standard normal variables and for uniform ones on [-1, 1].

    Args:
        legendre: (variables,) true for a uniform variable.
    """

    factors: Tensor
    recurrence: Tensor

    def __init__(self, legendre: Tensor, degree: int) -> None:
        super().__init__()
        self.dimension, self.degree = len(legendre), degree
        # x p_n = b_(n+1) p_(n+1) + b_n p_(n-1), where b_1 is the variable's standard deviation.
        n = torch.arange(degree + 2, dtype=torch.float64, device=legendre.device)[:, None]
        recurrence = torch.where(legendre, n / (4 * n**2 - 1).abs().sqrt(), n.sqrt())
        self.register_buffer("recurrence", recurrence, persistent=False)
        factors = _factors(self.dimension, degree).to(legendre.device, copy=True)
        self.register_buffer("factors", factors, persistent=False)

    @property
    def multi_index(self) -> Tensor:
        """(terms, variables) the order of each variable in each term."""
        orders = self.factors.new_zeros(self.factors.shape[1], self.dimension)
        return orders.scatter_add(1, self.factors.T % self.dimension, self.factors.T // self.dimension)

    def forward(self, variables: Tensor, degree: int | None = None) -> Tensor:
        """Evaluate the terms up to `degree` at (points, variables) `variables`, as (points, terms)."""
        degree = self.degree if degree is None else degree
        x, b = variables.T, self.recurrence.to(variables.dtype)[..., None]
        table = [torch.ones_like(x), x / b[1]]
        for n in range(1, degree):
            table.append((x * table[n] - b[n] * table[n - 1]) / b[n + 1])
        flat = torch.cat(table)
        first, *others = self.factors[: max(1, degree), : term_count(self.dimension, degree)]
        values = flat.index_select(0, first)
        for factor in others:
            values.mul_(flat.index_select(0, factor))
        return values.T

    def from_frame(self, coefficients: Tensor, degree: int, center: Tensor, scale: Tensor) -> Tensor:
        """Rewrite a polynomial in (x - center) / scale as one in x.

        Args:
            coefficients: (terms up to `degree`, outputs).
            center: (variables,).
            scale: (variables,).
        """
        b = self.recurrence.to(center.dtype)
        # Multiplying a polynomial by x multiplies its coefficients by the Jacobi matrix.
        jacobi = torch.diag_embed(b[1 : degree + 1].T, 1) + torch.diag_embed(b[1 : degree + 1].T, -1)
        constant = torch.eye(1, degree + 1, dtype=b.dtype, device=b.device).expand(self.dimension, -1)
        table = [torch.zeros_like(constant), constant]
        for n in range(degree):
            product = ((jacobi @ table[-1][..., None])[..., 0] - center[:, None] * table[-1]) / scale[:, None]
            table.append((product - b[n, :, None] * table[-2]) / b[n + 1, :, None])
        pairs, places = (index.to(b.device) for index in _lowerings(self.dimension, degree))
        change = coefficients.new_zeros(len(coefficients), len(coefficients))
        change[pairs[0], pairs[1]] = torch.stack(table[1:]).flatten()[places].prod(0)
        return change @ coefficients
