"""Minus the log posterior of each problem in a block, and its Gauss-Newton model."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .data import Data
from .model import Model
from .scores import Scores


def pick(values: Tensor, columns: Tensor) -> Tensor:
    """Return `values[..., columns]` for (n,) `columns`. On a CPU, gather does it three times faster than indexing."""
    return values.gather(-1, columns.expand(*values.shape[:-1], -1))


def where(mask: Tensor) -> Tensor:
    """Return the places at which an (n,) `mask` is true. This is what makes the host wait for a GPU."""
    return mask.nonzero()[:, 0]


class Objective:
    """The problems in `rows` of `data`. Every method takes `which`, (n,) places among them, which may repeat.

    An unknown noise level is integrated out under the prior 1 / level, until `variance` is set.

    Attributes:
        count: (problems,) the readings that each has.
        usable: (problems,) false without enough readings, or with one or its noise that is no number.
        variance: (problems,) what weighted squared residuals are divided by; None while it is unknown.
        floor: (problems,) the least variance that rounding leaves meaningful.
    """

    def __init__(self, model: Model, scores: Scores, data: Data, rows: slice, chunk_values: int) -> None:
        self.model, self.scores, self.first, self._chunk_values = model, scores, rows.start, chunk_values
        values, std = data.observations[rows], data.noise_std
        self._values, self._missing = values, None
        self.count = values.new_full((len(values),), values.shape[1])
        self.usable = values.sum(1).isfinite()
        if not self.usable.all():
            self._values, self._missing = values.nan_to_num(0, 0, 0), values.isnan()
            self.count -= self._missing.sum(1)
            self.usable = ~values.isinf().any(1)
        self.usable &= self.count > (scores.dimension if std is None else 0)
        self._weights: Tensor | None = None
        self.variance: Tensor | None = None
        if std is None:
            size = self._values.square().sum(1) / self.count
            self.floor = (100 * torch.finfo(model.dtype).eps) ** 2 * torch.where(size > 0, size, 1)
            return
        std = std if len(std) == 1 else std[rows]
        bad = ~((std > 0) & (std < math.inf))
        self.usable &= ~(bad if self._missing is None else bad & ~self._missing).any(1)
        if std.shape[1] == 1:
            self.variance = std[:, 0].square().expand(len(values))
        else:
            self._weights = (1 / std).masked_fill(bad, 0).expand_as(values)
            self.variance = torch.ones_like(self.count)

    def squares(self, points: Tensor, which: Tensor) -> Tensor:
        """Return (k, n) sums of weighted squared residuals at (parameters, k, n or 1) `points`."""
        solved = self._solved(self.scores.physical(points, self.model.dtype).expand(-1, -1, len(which)), which)
        return torch.cat([self._residuals(outputs, part).square_().sum(2) for outputs, part in solved], 1)

    def value(self, points: Tensor, which: Tensor, squares: Tensor | None = None) -> Tensor:
        """Return (k, n) values at (parameters, k, n or 1) `points`; infinity where the model fails."""
        squares = self.squares(points, which) if squares is None else squares
        if self.variance is None:
            count = self.count[which]
            fit = count * (squares / (count * self.floor[which])).log1p()
        else:
            fit = squares / self.variance[which]
        return (fit + (points * self.scores.pull(points)).sum(0)).div_(2).nan_to_num_(math.inf, math.inf)

    def screen(self, draws: Tensor, which: Tensor, groups: int) -> tuple[Tensor, Tensor]:
        """Split (parameters, k) `draws` into `groups`. Return each one's best, as (groups, n) values and numbers."""
        shared = _SharedOutputs(self, draws) if self.model.inputs is None else None
        values, numbers = [], []
        for part in which.split(max(1, self._chunk_values // draws.shape[1])):
            every = shared.values(part) if shared else self.value(draws[..., None], part).T
            best = every.reshape(len(part), groups, -1).min(2)
            values.append(best.values)
            numbers.append(best.indices)
        offsets = torch.arange(0, draws.shape[1], draws.shape[1] // groups, device=draws.device)
        return torch.cat(values).T, (torch.cat(numbers) + offsets).T

    def linearize(self, point: Tensor, which: Tensor, spacing: Tensor, central: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return the (n,) value, (parameters, n) gradient and (parameters, parameters, n) curvature at a point.

        Args:
            point: (parameters, n).
            spacing: (parameters, n) the steps of the differences, which are `central` or forward.
        """
        d = len(point)
        places = torch.stack([point, point + spacing, *([point - spacing] if central else [])], 1)
        base, *moved = self.scores.physical(places, self.model.dtype).unbind(1)
        stencil = base[:, None].repeat(1, 1 + d * len(moved), 1)
        for side, values in enumerate(moved):
            stencil[:, 1 + side * d :].diagonal().copy_(values.T)
        grams = []
        for outputs, part in self._solved(stencil, which):
            rows = torch.empty_like(outputs[: d + 1], memory_format=torch.contiguous_format)
            torch.sub(outputs[0], self._values.index_select(0, part), out=rows[0])
            torch.sub(outputs[1 : d + 1], outputs[d + 1 :] if central else outputs[0], out=rows[1:])
            grams.append(_gram(self._weighted(rows, part)))
        gram = torch.cat(grams, 2).contiguous()
        squares, width = gram[0, 0], 2 * spacing if central else spacing
        variance = squares / self.count[which] + self.floor[which] if self.variance is None else self.variance[which]
        gradient = gram[0, 1:] / (width * variance) + self.scores.pull(point)
        curvature = gram[1:, 1:] / (width[:, None] * (width * variance)) + self.scores.precision[..., None]
        value = self.value(point[:, None], which, squares[None])[0]
        return value.masked_fill(~(curvature.sum((0, 1)) < math.inf), math.inf), gradient, curvature

    def serial_correlation(self, point: Tensor, which: Tensor) -> Tensor:
        """Return (n,) correlations of successive residuals at a (parameters, n) `point`."""
        parts = []
        for outputs, part in self._solved(self.scores.physical(point[:, None], self.model.dtype), which):
            residuals = self._residuals(outputs[0], part)
            parts.append((residuals[:, 1:] * residuals[:, :-1]).sum(1) / residuals.square().sum(1))
        return torch.cat(parts)

    def _solved(self, parameters: Tensor, which: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Solve (parameters, k, n) physical values in chunks. Yield (k, chunk, m) outputs and that part of `which`."""
        k, size = parameters.shape[1], self.model.size
        chunk = max(1, self._chunk_values // (k * size))
        for some, part in zip(parameters.split(chunk, 2), which.split(chunk), strict=True):
            problems = None if self.model.inputs is None else (part + self.first).repeat(k)
            yield self.model(some.flatten(1).T, problems).unflatten(0, (k, -1)), part

    def _residuals(self, outputs: Tensor, which: Tensor) -> Tensor:
        """Return weighted residuals of (..., n, m) `outputs`."""
        return self._weighted(outputs - self._values.index_select(0, which), which)

    def _weighted(self, differences: Tensor, which: Tensor) -> Tensor:
        """Weight (..., n, m) `differences` in place. The model may give anything where a reading is missing."""
        if self._weights is not None:
            differences.mul_(self._weights.index_select(0, which))
        if self._missing is not None:
            differences.masked_fill_(self._missing.index_select(0, which), 0)
        return differences


class _SharedOutputs:
    """The outputs at (parameters, k) `draws` of a model without inputs. One matrix product gives every value there."""

    def __init__(self, objective: Objective, draws: Tensor) -> None:
        self.objective, self.draws = objective, draws
        outputs = objective.model(objective.scores.physical(draws, objective.model.dtype).T, None)
        failed = ~(outputs.abs() < 1e100)
        # Measured from a typical output, so that a large offset does not cancel the digits away.
        self.center = outputs.masked_fill(failed, math.nan).nanmedian(0).values.nan_to_num(0)
        self.outputs = (outputs - self.center).masked_fill(failed, 0).T
        self.squares = self.outputs.square()
        self.failed = failed.T.double() if failed.any() else None
        self.prior = (draws * objective.scores.pull(draws)).sum(0, keepdim=True)

    def values(self, which: Tensor) -> Tensor:
        """Return (n, k) values for (n,) problems `which`."""
        objective = self.objective
        data = objective._values.index_select(0, which).sub_(self.center)
        weights, squares = torch.ones_like(data[:, :1]), self.squares.sum(0, keepdim=True)
        if objective._weights is not None or objective._missing is not None:
            weights, squares = objective._weighted(torch.ones_like(data), which).square_(), self.squares
        weighted = weights * data
        left = torch.cat([-2 * weighted, weights, (weighted * data).sum(1, keepdim=True)], 1)
        right = torch.cat([self.outputs, squares, torch.ones_like(self.prior)])
        if objective.variance is None:
            values = objective.value(self.draws[..., None], which, (right.T @ left.T).clamp_min_(0)).T
        else:
            left = torch.cat([left.div_(objective.variance[which, None]), torch.ones_like(data[:, :1])], 1)
            values = left @ torch.cat([right, self.prior]).div_(2)
        if self.failed is not None:
            values.masked_fill_(weights.expand_as(data) @ self.failed > 0, math.inf)
        return values


def _gram(rows: Tensor) -> Tensor:
    """Return the (k, k, n) inner products of (k, n, m) `rows`."""
    k, n, size = rows.shape
    if k * k * size >= 400 or rows.device.type != "cpu":  # below this, torch's bmm leaves BLAS for a slow loop
        return torch.bmm(rows.transpose(0, 1), rows.permute(1, 2, 0)).permute(1, 2, 0)
    gram = rows.new_empty(k, k, n)
    for i in range(k):
        gram[i, i:] = gram[i:, i] = (rows[i:] * rows[i]).sum(2)
    return gram
