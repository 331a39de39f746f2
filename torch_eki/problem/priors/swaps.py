"""Exchanges of parameters under which a model may be symmetric, as between two terms of a sum."""

import itertools
import math

import torch
from torch import Tensor

from .prior import Prior

SAME = 1.0  # outputs that differ by less, in all and in units of the noise, are the same
_MOST_PAIRS = 4  # the parameters of a term


def likely_swaps(prior: Prior, latent: Tensor, spreads: Tensor, rise: float) -> tuple[list[list[int]], Tensor]:
    """Return permutations, the largest first, and the (permutations, parameters) latent points that they lead to.

    They take a (parameters,) `latent` point out of its (parameters,) `spreads`, and raise the prior's cost by less
    than `rise`.
    """
    if not (orders := _exchanges(len(latent))):
        return [], latent[None][:0]
    points = swapped(prior, latent, orders)
    rises = prior_rises(points, latent, spreads)
    ranks = [
        (sum(i == j for i, j in enumerate(order)), found, row)
        for row, (order, found) in enumerate(zip(orders, rises.tolist(), strict=True))
        if found < rise
    ]
    rows = [row for _, _, row in sorted(ranks)]
    return [orders[row] for row in rows], points[rows]


def prior_rises(points: Tensor, center: Tensor, spreads: Tensor) -> Tensor:
    """Return how far each of (n, parameters) latent `points` raises the prior's cost over `center`.

    A point `within` its `spreads`, both (parameters,), is no other mode, and gets infinity.
    """
    rises = 0.5 * (points.square().sum(1) - center.square().sum())
    return rises.masked_fill(within(points, center, spreads) | rises.isnan(), math.inf)


def is_of_terms(order: list[int]) -> bool:
    """Say whether a permutation swaps several pairs. A single pair is as often the two ends of one ridge."""
    return sum(i != j for i, j in enumerate(order)) >= 4


def swapped(prior: Prior, latent: Tensor, orders: list[list[int]]) -> Tensor:
    """Return the (orders, parameters) latent points of a (parameters,) one with its physical values permuted."""
    return prior.to_latent(prior.to_physical(latent[None])[0][latent.new_tensor(orders, dtype=torch.long)])


def within(points: Tensor, center: Tensor, spreads: Tensor) -> Tensor:
    """Return (n,) booleans for the (n, parameters) `points` within three `spreads` of `center`, both (parameters,)."""
    return ((points - center).abs() <= 3 * spreads).all(1)


def describe_swap(prior: Prior, order: list[int]) -> str:
    """Name the pairs of parameters that a permutation swaps."""
    return ", ".join(f"{prior.names[i]} with {prior.names[j]}" for i, j in enumerate(order) if i < j)


def _exchanges(dimension: int) -> list[list[int]]:
    """Return the permutations that swap two terms, whether the parameters are listed by term or by kind."""
    found = set()
    for first, shift, stride in itertools.product(range(dimension), range(1, dimension), range(1, dimension)):
        if 1 < stride <= shift:
            continue
        order = list(range(dimension))
        for index in range(first, dimension - shift, stride)[:_MOST_PAIRS]:
            if order[index] != index:
                break
            order[index], order[index + shift] = index + shift, index
            found.add(tuple(order))
    return [list(order) for order in sorted(found)]
