"""A square root of a field's correlation matrix, with one latent variable a cell and the smoothest first.

A small field's root is its Karhunen-Loeve expansion. A large field has that expansion at evenly spread anchor points.
Every other cell is then kriged from its nearest coarser cells, and its own latent variable adds what kriging leaves
open. This is Vecchia's approximation. Its cost is linear in the cells, and it treats edges as it does the interior.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from .matern import correlation, own_correlation
from .modes import principal_modes
from .ordering import coarse_to_fine

EXACT_CELLS = 2500  # their eigenvectors take about two seconds
ANCHORS = 2048
NEIGHBOURS = {1: 16, 2: 32, 3: 64}  # by the number of axes
_ENTRIES = 2**18  # of the matrices that are set up at once
_PROBES = 32  # the cells at which a large field's correlation is compared with the formula
_GROUPS = 64  # of latent variables, whose share of a large field's variance is measured


class FieldRoot(nn.Module):
    """Maps (members, cells) standard normals to a field of unit variance at (cells, dimensions) CPU `points`.

    The coordinates are in units of the correlation length.

    Attributes:
        importance: (cells,) the share of the variance that each latent variable carries.
        error: The largest error that was found in a correlation.
    """

    modes: Tensor
    inverse_modes: Tensor
    importance: Tensor

    def __init__(self, points: Tensor, smoothness: float) -> None:
        super().__init__()
        self.refinement = Refinement(points, smoothness) if len(points) > EXACT_CELLS else None
        anchors = points if self.refinement is None else points[self.refinement.order[: self.refinement.ends[0]]]
        values, modes, inverse = principal_modes(own_correlation(anchors, smoothness), 0.5, -0.5)
        self.register_buffer("modes", modes, persistent=False)
        self.register_buffer("inverse_modes", inverse.T, persistent=False)
        variances = values if self.refinement is None else self._measured_variances(len(points))
        self.register_buffer("importance", variances / variances.sum(), persistent=False)
        self.error = 0.0 if self.refinement is None else self._measured_error(points, smoothness)
        self.log_determinant = float(values.log().sum() / 2)
        if self.refinement is not None:
            self.log_determinant += float(self.refinement.spreads.log().sum())

    def forward(self, latent: Tensor) -> Tensor:
        if self.refinement is None:
            return latent @ self.modes
        count = len(self.modes)
        return _Refine.apply(torch.cat([latent[:, :count] @ self.modes, latent[:, count:]], 1), self.refinement, False)

    def inverse(self, field: Tensor) -> Tensor:
        """Map a (members, cells) `field` to its latent variables."""
        if self.refinement is None:
            return field @ self.inverse_modes
        count, parts = len(self.modes), self.refinement.inverse(field)
        return torch.cat([parts[:, :count] @ self.inverse_modes, parts[:, count:]], 1)

    def _measured_variances(self, cells: int) -> Tensor:
        """Return the (cells,) variance that each latent variable adds, from one draw for each group of them."""
        edges = np.unique(np.geomspace(1, cells + 1, _GROUPS).round().astype(int) - 1)
        generator = torch.Generator().manual_seed(0)
        signs = (torch.rand(cells, generator=generator, dtype=torch.float64, device="cpu") - 0.5).sign()
        variances = torch.empty_like(signs)
        for start, stop in pairwise(edges.tolist()):
            latent = torch.zeros_like(signs)
            latent[start:stop] = signs[start:stop]
            variances[start:stop] = self(latent[None]).square().sum() / (stop - start)
        return variances.sort(descending=True).values

    def _measured_error(self, points: Tensor, smoothness: float) -> float:
        """Compare whole rows of the correlation matrix with the formula: at the ends of each axis, and all over."""
        assert self.refinement is not None
        spread = self.refinement.order[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
        cells, count = torch.cat([points.argmin(0), points.argmax(0), spread]), len(self.modes)
        units = points.new_zeros(len(cells), len(points)).scatter_(1, cells[:, None], 1.0)
        latent = self.refinement.transposed(units)
        latent[:, :count] = latent[:, :count] @ self.modes.T
        return float((self(latent) - correlation(points[cells], points, smoothness)).abs().max())


class Refinement(nn.Module):
    """Fills in a field from its anchors, stage by stage: each cell is a sum over its neighbours, plus its own detail.

    Attributes:
        order: (cells,) the anchors, and then the other cells from coarse to fine. `rank` is its inverse.
        ends: Where each stage ends in that order. The first is the anchors.
        neighbours: (other cells, neighbours) their places in that order, all in earlier stages.
        weights: (other cells, neighbours) the kriging weights.
        spreads: (other cells,) the kriging errors.
    """

    order: Tensor
    rank: Tensor
    neighbours: Tensor
    weights: Tensor
    spreads: Tensor
    dependants: Tensor
    dependants_weights: Tensor
    dependants_starts: Tensor

    def __init__(self, points: Tensor, smoothness: float) -> None:
        super().__init__()
        # A grid is full of equal distances. A tiny fixed shake decides between them, where rounding would.
        generator = torch.Generator().manual_seed(0)
        shake = torch.rand(points.shape, generator=generator, dtype=torch.float64, device="cpu")
        points = points - points.amin(0)
        shaken = (points * (1 + 1e-9 * shake)).numpy()
        order, self.ends = coarse_to_fine(shaken, ANCHORS)
        neighbours = _nearest_earlier(shaken[order], self.ends)
        weights, spreads = _kriging(points[order], neighbours, smoothness)
        # The same weights listed by neighbour, for the transpose.
        sources, by_source = neighbours.flatten().sort(stable=True)
        starts = torch.searchsorted(sources, torch.arange(len(points) + 1, dtype=torch.int32, device="cpu")).int()
        self._stage_starts = starts[[0, *self.ends]].tolist()
        buffers = {
            "order": torch.from_numpy(order),
            "rank": torch.from_numpy(order.argsort()),
            "neighbours": neighbours,
            "weights": weights,
            "spreads": spreads,
            "dependants": (by_source // neighbours.shape[1] + self.ends[0]).int(),
            "dependants_weights": weights.flatten()[by_source],
            "dependants_starts": starts,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, parts: Tensor) -> Tensor:
        """Map (members, cells) `parts`, the anchors' values and then the latent details, to the field."""
        first, values = self.ends[0], parts.T.clone(memory_format=torch.contiguous_format)
        values[first:] *= self.spreads[:, None]
        for start, stop in pairwise(self.ends):
            values[start:stop] += self._kriged(values, slice(start - first, stop - first))
        return values.index_select(0, self.rank).T

    def inverse(self, field: Tensor) -> Tensor:
        """Map a (members, cells) `field` to its parts."""
        first, values = self.ends[0], field.T.contiguous().index_select(0, self.order)
        details = (values[first:] - self._kriged(values, slice(None))) / self.spreads[:, None]
        return torch.cat([values[:first], details]).T

    def transposed(self, gradient: Tensor) -> Tensor:
        """Map a (members, cells) `gradient` in the field to one in its parts."""
        values = gradient.T.contiguous().index_select(0, self.order)
        stages = list(zip(pairwise([0, *self.ends]), pairwise(self._stage_starts), strict=True))
        for (start, stop), (low, high) in reversed(stages[:-1]):
            offsets, weights = self.dependants_starts[start:stop] - low, self.dependants_weights[low:high]
            values[start:stop] += embedding_bag(
                self.dependants[low:high], values, offsets, mode="sum", per_sample_weights=weights
            )
        values[self.ends[0] :] *= self.spreads[:, None]
        return values.T

    def _kriged(self, values: Tensor, rows: slice) -> Tensor:
        return embedding_bag(self.neighbours[rows], values, mode="sum", per_sample_weights=self.weights[rows])


class _Refine(torch.autograd.Function):
    """A refinement or its transpose, which are each other's derivative. Autograd need keep none of the stages."""

    @staticmethod
    def forward(values: Tensor, refinement: Refinement, transposed: bool) -> Tensor:
        return (refinement.transposed(values) if transposed else refinement(values)).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Refinement, bool], output: Tensor) -> None:
        _, ctx.refinement, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Refine.apply(gradient, ctx.refinement, not ctx.transposed), None, None


def _nearest_earlier(points: np.ndarray, ends: list[int]) -> Tensor:
    """Return, for each of (cells, dimensions) `points` after the first stage, its nearest ones in earlier stages."""
    from scipy.spatial import KDTree

    count, found = min(NEIGHBOURS[int((np.ptp(points, axis=0) > 0).sum())], ends[0]), []
    for start, stop in pairwise(ends):
        tree = KDTree(points[:start], balanced_tree=False, compact_nodes=False)
        found.append(tree.query(points[start:stop], count)[1].reshape(-1, count).astype(np.int32))
    return torch.from_numpy(np.concatenate(found))


def _kriging(points: Tensor, neighbours: Tensor, smoothness: float) -> tuple[Tensor, Tensor]:
    """Return the weights and errors with which the last of `points` are kriged from (those, count) `neighbours`."""
    count, first = neighbours.shape[1], len(points) - len(neighbours)
    groups = torch.cat([neighbours, torch.arange(first, len(points), dtype=torch.int32, device="cpu")[:, None]], 1)
    # The results are written in place: kept between the large temporaries, they would fragment the heap.
    weights, spreads, step = points.new_empty(neighbours.shape), points.new_empty(len(groups)), _ENTRIES // count**2
    for group, weight, spread in zip(groups.split(step), weights.split(step), spreads.split(step), strict=True):
        factor = torch.linalg.cholesky(own_correlation(points[group], smoothness))
        found = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
        weight.copy_(found[:, 0])
        spread.copy_(factor[:, -1, -1])
    return weights, spreads
