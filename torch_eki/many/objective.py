"""Minus the log posterior of each problem in a block, and its Gauss-Newton model."""

import math
from collections.abc import Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from .data import Data
from .model import Model
from .scores import Scores

# The (n,) value, (parameters, n) gradient and (parameters, parameters, n) curvature at a point.
Linear: TypeAlias = tuple[Tensor, Tensor, Tensor]
_HUGE = 1e308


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
        uneven: (problems,) true where readings are missing, or differ in weight.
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
        self.uneven = self.count < values.shape[1]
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
            self.uneven |= (std != std[:, :1]).any(1)
            self.variance = torch.ones_like(self.count)

    def squares(self, points: Tensor, which: Tensor) -> Tensor:
        """Return (k, n) sums of weighted squared residuals at (parameters, k, n or 1) `points`."""
        solved = self._solved(self.scores.physical(points, self.model.dtype).expand(-1, -1, len(which)), which)
        return torch.cat([self._residuals(outputs, part).norm(dim=2) for outputs, part in solved], 1).square_()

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
        shared, k = _SharedOutputs(self, draws) if self.model.inputs is None else None, draws.shape[1]
        # A value's last bits are given to its number, since a minimum is ten times faster without its place.
        numbers, mask = torch.arange(k, device=draws.device)[:, None], 2 ** k.bit_length() - 1
        found = []
        for part in which.split(max(1, self._chunk_values // k)):
            values = shared.values(part) if shared else self.value(draws[..., None], part)
            values.nan_to_num_(_HUGE, _HUGE).view(torch.int64).bitwise_and_(~mask).bitwise_or_(numbers)
            found.append(values.view(groups, -1, len(part)).amin(1))
        best = torch.cat(found, 1)
        return best.masked_fill(best > _HUGE / 2, math.inf), best.view(torch.int64) & mask

    def linearize(self, point: Tensor, which: Tensor, spacing: Tensor, central: bool) -> Linear:
        """Return the Gauss-Newton model at a (parameters, n) `point`.

        Args:
            spacing: (parameters, n) the steps of the differences, which are `central` or forward.
        """
        grams = []
        for outputs, part in self._solved(self._stencil(point, spacing, central), which):
            rows = _differences(outputs, self._values.index_select(0, part), central)
            grams.append(_gram(self._weighted(rows, part)))
        return self._linear(torch.cat(grams, 2).contiguous(), point, which, 2 * spacing if central else spacing)

    def linearize_draws(self, draws: Tensor, numbers: Tensor, which: Tensor, spacing: float, central: bool) -> Linear:
        """Like `linearize`, at the (n,) `numbers` of (parameters, k) `draws`. Problems share the solves if they can."""
        point, k = pick(draws, numbers), draws.shape[1]
        if self.model.inputs is not None or len(which) < k:
            return self.linearize(point, which, torch.full_like(point, spacing), central)
        solved = self._solved(self._stencil(draws, torch.full_like(draws, spacing), central), which[:k])
        shared = torch.cat([_differences(outputs, 0, central) for outputs, _ in solved], 1)
        gram, chunk = pick(_gram(shared), numbers), max(1, self._chunk_values // shared[:, 0].numel())
        for some, part, out in zip(numbers.split(chunk), which.split(chunk), gram.split(chunk, 2), strict=True):
            rows = shared.flatten(0, 1).index_select(0, _stacked(some, k, len(shared))).view(len(shared), len(part), -1)
            rows[0] -= self._values.index_select(0, part)
            if self._weights is None and self._missing is None:
                out[0] = out[:, 0] = (rows * rows[0]).sum(2)
            else:
                out.copy_(_gram(self._weighted(rows, part)))
        return self._linear(gram, point, which, draws.new_full((1, 1), 2 * spacing if central else spacing))

    def _stencil(self, point: Tensor, spacing: Tensor, central: bool) -> Tensor:
        """Return (parameters, k, n) physical values: a (parameters, n) `point`, then its moves by `spacing`."""
        d = len(point)
        places = torch.stack([point, point + spacing, *([point - spacing] if central else [])], 1)
        base, *moved = self.scores.physical(places, self.model.dtype).unbind(1)
        stencil = base[:, None].expand(-1, 1 + d * len(moved), -1).contiguous()
        for side, values in enumerate(moved):
            stencil[:, 1 + side * d :].diagonal().copy_(values.T)
        return stencil

    def _linear(self, gram: Tensor, point: Tensor, which: Tensor, width: Tensor) -> Linear:
        """Add the prior to the (1 + parameters, 1 + parameters, n) products of residuals and differences."""
        squares = gram[0, 0]
        variance = squares / self.count[which] + self.floor[which] if self.variance is None else self.variance[which]
        scale = width * variance
        gradient = torch.addcdiv(self.scores.pull(point), gram[0, 1:], scale)
        curvature = torch.addcdiv(self.scores.precision[..., None], gram[1:, 1:], width[:, None] * scale)
        value = self.value(point[:, None], which, squares[None])[0]
        return value.masked_fill_(~(curvature.diagonal().T.sum(0) < math.inf), math.inf), gradient, curvature

    def jitter(self, point: Tensor, which: Tensor, spacing: Tensor | float) -> Tensor:
        """Return (n,) norms of the weighted outputs' rounding error near a (parameters, n) `point`.

        It is what a third difference over (parameters, n) `spacing` leaves, since a smooth model leaves nothing.
        """
        points = torch.stack([point + step * spacing for step in (-1.5, -0.5, 0.5, 1.5)], 1)
        solved = self._solved(self.scores.physical(points, self.model.dtype), which)
        norms = [self._weighted(f[3] - f[0] - 3 * (f[2] - f[1]), part).norm(dim=1) for f, part in solved]
        return torch.cat(norms) / math.sqrt(20)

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
        """Return (k, n) values for (n,) problems `which`."""
        objective = self.objective
        data = objective._values.index_select(0, which).sub_(self.center)
        weights, squares = torch.ones_like(data[:, :1]), self.squares.sum(0, keepdim=True)
        if objective._weights is not None or objective._missing is not None:
            weights, squares = objective._weighted(torch.ones_like(data), which).square_(), self.squares
        weighted = weights * data
        left = torch.cat([-2 * weighted, weights, (weighted * data).sum(1, keepdim=True)], 1)
        right = torch.cat([self.outputs, squares, torch.ones_like(self.prior)])
        if objective.variance is None:
            values = objective.value(self.draws[..., None], which, (right.T @ left.T).clamp_min_(0))
        else:
            left = torch.cat([left.div_(objective.variance[which, None]), torch.ones_like(data[:, :1])], 1)
            values = torch.cat([right, self.prior]).div_(2).T @ left.T
        if self.failed is not None:
            values.masked_fill_(self.failed.T @ weights.expand_as(data).T > 0, math.inf)
        return values


def _differences(outputs: Tensor, data: Tensor | int, central: bool) -> Tensor:
    """Map a stencil's (k, n, m) `outputs` to (1 + parameters, n, m): residuals from `data`, then differences."""
    d = (len(outputs) - 1) // (1 + central)
    rows = torch.empty_like(outputs[: d + 1], memory_format=torch.contiguous_format)
    torch.sub(outputs[0], data, out=rows[0])
    torch.sub(outputs[1 : d + 1], outputs[d + 1 :] if central else outputs[0], out=rows[1:])
    return rows


def _stacked(numbers: Tensor, length: int, count: int) -> Tensor:
    """Return the (count * n,) places of (n,) `numbers` in each of `count` stacked tables of this `length`."""
    return (numbers + length * torch.arange(count, device=numbers.device)[:, None]).flatten()


def _gram(rows: Tensor) -> Tensor:
    """Return the (k, k, n) inner products of (k, n, m) `rows`."""
    k, n, size = rows.shape
    # For small matrices, torch's bmm leaves BLAS for a slow loop, which only a short batch can afford.
    if k * k * size >= 400 or n < 500 or rows.device.type != "cpu":
        return torch.bmm(rows.transpose(0, 1), rows.permute(1, 2, 0)).permute(1, 2, 0)
    gram, products, ones = rows.new_empty(k, k, n), torch.empty_like(rows[0]), rows.new_ones(size)
    for i, row in enumerate(each := rows.unbind()):
        for other, out in zip(each[i:], gram[i, i:], strict=True):
            torch.mv(torch.mul(row, other, out=products), ones, out=out)
        gram[i + 1 :, i] = gram[i, i + 1 :]
    return gram
