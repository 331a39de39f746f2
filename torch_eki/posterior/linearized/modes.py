"""The prior's latent variables, rotated so that the directions which matter most come first."""

import torch
from torch import Tensor

from ...problem.priors.prior import Prior

_WATCHED = 1000  # cells of a field over which errors are measured: their root mean square is then good to a few percent
_SMALL_BLOCK = 20  # up to this many parameters, each is judged alone
_SCALAR_SHARE = 0.4  # a field is wrong from an error of 0.4 over its cells, and one parameter from an error of 1
_CHUNK = 2**22  # numbers that are worked on at once


class Modes:
    """Coordinates along the prior's modes. The first k of them are a point's head, and the rest is its tail.

    Attributes:
        required: How many modes have no smoother ones to stand in for them, and so come first.
        importance: (parameters,) the share of its block's variance that each mode carries.
        scalars: (scalars,) the places, among the watched parameters, of those that are judged alone.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, self.dimension = prior, prior.dimension
        self._blocks = prior._placed()
        self._rotations = [(start, rows) for start, block in self._blocks if (rows := block.principal()[1]) is not None]
        shares = [block.principal()[0] for _, block in self._blocks]
        whole = [not block.correlated or block.size <= _SMALL_BLOCK for _, block in self._blocks]
        keys = torch.cat([share * 0 + 2 if first else share for share, first in zip(shares, whole, strict=True)])
        # Rounded, so that every machine breaks ties alike.
        self._order = keys.log().round(decimals=4).sort(descending=True, stable=True).indices
        self.importance, self.required = torch.cat(shares)[self._order], int((keys == 2).sum())

        columns: list[int] = []
        groups: list[int] = []
        for start, block in self._blocks:
            # An irrational stride does not fall in step with a grid's rows.
            spread = (torch.arange(_WATCHED, device="cpu").double() * 0.6180339887 % 1 * block.size).long().unique()
            columns += (start + spread).tolist() if block.size > _WATCHED else range(start, start + block.size)
            added = len(columns) - sum(groups)
            groups += [1] * added if block.size <= _SMALL_BLOCK else [added]
        self._columns, self._groups = keys.new_tensor(columns, dtype=torch.long), groups
        self.scalars = (keys.new_tensor(groups).cumsum(0).long() - 1)[self.alone]
        self._shapes = keys.new_zeros(0, len(columns))

    def latent(self, coordinates: Tensor) -> Tensor:
        """Map (n, k) `coordinates` to (n, parameters) latent points. A tail that is left out is 0."""
        points = coordinates.new_zeros(len(coordinates), self.dimension)
        points.index_copy_(1, self._order[: coordinates.shape[1]], coordinates)
        for start, rows in self._rotations:
            points[:, start : start + len(rows)] = points[:, start : start + len(rows)] @ rows
        return points

    def coordinates(self, latent: Tensor, count: int) -> Tensor:
        """Return the (n, count) heads of (n, parameters) `latent` points."""
        latent = latent.clone() if self._rotations else latent
        for start, rows in self._rotations:
            latent[:, start : start + len(rows)] = latent[:, start : start + len(rows)] @ rows.T
        return latent[:, self._order[:count]]

    def shapes(self, count: int) -> Tensor:
        """Return the (count, watched) normal scores that each of the first modes gives the watched parameters."""
        rows = max(1, min(32, _CHUNK // self.dimension))
        while (done := len(self._shapes)) < count:
            units = torch.eye(min(done + rows, self.dimension), dtype=torch.float64, device=self._order.device)[done:]
            self._shapes = torch.cat([self._shapes, self.prior.mix(self.latent(units))[:, self._columns]])
        return self._shapes[:count]

    def sizes(self, values: Tensor) -> Tensor:
        """Reduce (..., watched) `values` to (..., parts): a root mean square a field, and a size a scalar."""
        return torch.stack([part.square().mean(-1).sqrt() for part in values.split(self._groups, -1)], -1)

    def worst(self, sizes: Tensor) -> float:
        """Return the largest of the (parts,) `sizes` of an error, with a scalar's on the scale of a field's."""
        return float(sizes.where(~self.alone, sizes * _SCALAR_SHARE).max())

    @property
    def alone(self) -> Tensor:
        """(parts,) booleans, true for a scalar."""
        return self.importance.new_tensor(self._groups) == 1

    def name(self, place: int) -> str:
        """Return the name of the watched parameter at this `place`."""
        return self.prior.names[int(self._columns[place])]
