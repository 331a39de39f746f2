"""Exchanges of parameters under which a model may be symmetric, as between two terms of a sum."""

import itertools
import math

import torch
from torch import Tensor

from .physical import latent_or_nan
from .prior import Prior

SAME = 1.0  # outputs that differ by less, in all and in units of the noise, are the same
_MOST_PAIRS = 4  # the parameters of a term
_BEAM = 60  # the likeliest exchanges of each size, from which the larger ones are built
_PLAUSIBLE = 10.0  # the rise of the prior's cost that a part of an exchange may bring


def likely_swaps(prior: Prior, latent: Tensor, spreads: Tensor, rise: float) -> tuple[list[list[int]], Tensor]:
    """Return permutations, the largest first, and the (permutations, parameters) latent points that they lead to.

    They exchange some pairs, take a (parameters,) `latent` point out of its (parameters,) `spreads`, and raise the
    prior's cost by less than `rise`. The order in which the parameters are listed plays no part.
    """

    def exchanging(pairs: tuple[tuple[int, int], ...]) -> list[int]:
        partners = dict(pairs) | {j: i for i, j in pairs}
        return [partners.get(i, i) for i in range(len(latent))]

    def likeliest(sets: list[tuple[tuple[int, int], ...]]) -> list[tuple[float, tuple[tuple[int, int], ...]]]:
        points = swapped(prior, latent, [exchanging(pairs) for pairs in sets])
        rises = 0.5 * (points.square().sum(1) - latent.square().sum())
        return sorted(pair for pair in zip(rises.tolist(), sets, strict=True) if pair[0] < _PLAUSIBLE)[:_BEAM]

    sizes = [likeliest([(pair,) for pair in itertools.combinations(range(len(latent)), 2)])]
    while len(sizes) < _MOST_PAIRS and sizes[-1]:
        grown = {tuple(sorted(pairs + pair)) for _, pairs in sizes[-1] for _, pair in sizes[0]}
        sizes.append(likeliest([pairs for pairs in grown if len({*itertools.chain(*pairs)}) == 2 * len(sizes) + 2]))
    orders = [exchanging(pairs) for size in reversed(sizes) for _, pairs in size]
    points = swapped(prior, latent, orders)
    kept = prior_rises(points, latent, spreads) < rise
    return list(itertools.compress(orders, kept.tolist())), points[kept]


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
    columns = latent.new_tensor(orders, dtype=torch.long).view(-1, len(latent))
    return latent_or_nan(prior, prior.to_physical(latent[None])[0][columns])


def within(points: Tensor, center: Tensor, spreads: Tensor) -> Tensor:
    """Return (n,) booleans for the (n, parameters) `points` within three `spreads` of `center`, both (parameters,)."""
    return ((points - center).abs() <= 3 * spreads).all(1)


def describe_swap(prior: Prior, order: list[int]) -> str:
    """Name the pairs of parameters that a permutation swaps."""
    pairs = sorted({(min(pair), max(pair)) for pair in enumerate(order) if pair[0] != pair[1]})
    return ", ".join(f"{prior.names[i]} with {prior.names[j]}" for i, j in pairs)
