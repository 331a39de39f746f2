"""Minus the log posterior of each problem in a block, and its Gauss-Newton model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from .columns import gram, pick, where
from .density import Density
from .model import Model
from .scores import Scores
from .squares import Squares, differences

# The (n,) value, (parameters, n) gradient and (parameters, parameters, n) curvature at a point.
Linear: TypeAlias = tuple[Tensor, Tensor, Tensor]
# A solve that fails is tried again this many steps of the differences away, to either side in turn. A model that
# fails at a tenth of all points then fails at all of these about once in ten million times.
NUDGES = (-0.7, 1.3, -2.1, 2.9, -4.3, 5.9)
_STENCIL_NUDGES = 3  # a descent tries no more, since it can also shorten its step
_SHARED_READINGS = 512
_HUGE = 1e308


@dataclass(frozen=True)
class Objective:
    """Every method takes `which`, (n,) places among the block's problems, which may repeat.

    Attributes:
        first: The block's first problem among the model's.
        chunk_values: The most outputs that are worked on at once.
    """

    model: Model
    scores: Scores
    likelihood: Squares | Density
    first: int
    chunk_values: int

    @property
    def sharing(self) -> bool:
        """Whether one solve serves all problems, and they are many or short enough for a table of outputs to pay."""
        return self.model.inputs is None and self.model.size <= _SHARED_READINGS * self.model.problems

    def using(self, likelihood: Squares | Density) -> "Objective":
        return replace(self, likelihood=likelihood)

    def solved(self, points: Tensor, which: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Solve (parameters, k, n or 1) `points` in chunks. Yield (k, chunk, m) outputs and that part of `which`."""
        return self._solved(self.scores.physical(points, self.model.dtype).expand(-1, -1, len(which)), which)

    def deviance(self, points: Tensor, which: Tensor) -> Tensor:
        """Return the (k, n) deviances at (parameters, k, n or 1) `points`."""
        return torch.cat([self.likelihood.deviance(outputs, part) for outputs, part in self.solved(points, which)], 1)

    def value(self, points: Tensor, which: Tensor, deviance: Tensor | None = None) -> Tensor:
        """Return (k, n) values at (parameters, k, n or 1) `points`; infinity where the model fails."""
        cost = self.likelihood.cost(self.deviance(points, which) if deviance is None else deviance, which)
        return (cost + (points * self.scores.pull(points)).sum(0)).div_(2).nan_to_num_(math.inf, math.inf)

    def persistent_deviance(self, points: Tensor, which: Tensor, spacing: Tensor) -> tuple[Tensor, Tensor]:
        """Return (parameters, k, n) `points` and (k, n) deviances. Failures are nudged by (parameters, n) steps."""
        deviance, n = self.deviance(points, which), len(which)
        if not len(failed := where(~deviance.isfinite().flatten())):
            return points, deviance
        moved, given = points.flatten(1).clone(), points.flatten(1)
        self._note_failure(given[:, failed[0]])
        for nudge in NUDGES:
            trial = pick(given, failed) + nudge * pick(spacing, failed % n)
            found = self.deviance(trial[:, None], which[failed % n])[0]
            deviance.view(-1)[failed], moved[:, failed] = found, trial.where(found.isfinite(), pick(given, failed))
            if not len(failed := failed[where(~found.isfinite())]):
                break
        return moved.view_as(points), deviance

    def screen(self, draws: Tensor, which: Tensor, groups: int) -> tuple[Tensor, Tensor]:
        """Split (parameters, k) `draws` into `groups`. Return each one's best, as (groups, n) values and numbers."""
        objective, k = self.using(self.likelihood.squares), draws.shape[1]
        shared = _SharedOutputs(objective, draws) if self.sharing else None
        # A value's last bits are given to its number, since a minimum is ten times faster without its place.
        numbers, mask = torch.arange(k, device=draws.device)[:, None], 2 ** k.bit_length() - 1
        found = []
        for part in which.split(max(1, self.chunk_values // k)):
            values = shared.values(part) if shared else objective.value(draws[..., None], part)
            values.nan_to_num_(_HUGE, _HUGE).view(torch.int64).bitwise_and_(~mask).bitwise_or_(numbers)
            found.append(values.view(groups, -1, len(part)).amin(1))
        best = torch.cat(found, 1)
        return best.masked_fill(best > _HUGE / 2, math.inf), best.view(torch.int64) & mask

    def linearize(
        self, point: Tensor, which: Tensor, spacing: Tensor, central: bool, found: Linear | None = None
    ) -> Linear:
        """Return the Gauss-Newton model at a (parameters, n) `point`. Where a solve fails, it is taken close by.

        Args:
            spacing: (parameters, n) the steps of the differences, which are `central` or forward.
            found: What the first try gives, if that is known.
        """
        value, gradient, curvature = found or self._linearize(point, which, spacing, central)
        failed = where(value == math.inf)
        for nudge in NUDGES[:_STENCIL_NUDGES]:
            if not len(failed):
                break
            self._note_failure(point[:, failed[0]])
            shift = nudge * pick(spacing, failed)
            there, slope, bend = self._linearize(pick(point, failed) + shift, which[failed], shift, central)
            change = (bend * shift).sum(1)
            value[failed] = (there - ((slope - change / 2) * shift).sum(0)).nan_to_num(math.inf, math.inf, math.inf)
            gradient[:, failed], curvature[..., failed] = slope - change, bend
            failed = failed[where(there == math.inf)]
        return value, gradient, curvature

    def linearize_draws(self, draws: Tensor, numbers: Tensor, which: Tensor, spacing: float, central: bool) -> Linear:
        """Like `linearize`, at the (n,) `numbers` of (parameters, k) `draws`. Problems share the solves if they can."""
        point, k, squares = pick(draws, numbers), draws.shape[1], self.likelihood
        steps = torch.full_like(point, spacing)
        if self.model.inputs is not None or len(which) < k or not isinstance(squares, Squares):
            return self.linearize(point, which, steps, central)
        solved = self._solved(self.stencil(draws, torch.full_like(draws, spacing), central), which[:k])
        shared = torch.cat([differences(squares.scaled(outputs), 0, central) for outputs, _ in solved], 1)
        products, chunk = pick(gram(shared), numbers), max(1, self.chunk_values // shared[:, 0].numel())
        for some, part, out in zip(numbers.split(chunk), which.split(chunk), products.split(chunk, 2), strict=True):
            rows = shared.flatten(0, 1).index_select(0, _stacked(some, k, len(shared))).view(len(shared), len(part), -1)
            rows[0] -= squares.data.index_select(0, part)
            if squares.weights is None:
                out[0] = out[:, 0] = (rows * rows[0]).sum(2)
            else:
                out.copy_(gram(squares.weighted(rows, part)))
        found = self._linear(products, point, which, draws.new_full((1, 1), 2 * spacing if central else spacing))
        return self.linearize(point, which, steps, central, found)

    def differentiate(self, point: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (n,) value and its (parameters, n) gradient at `point`, by one backward pass through the model."""
        values, slopes, chunk = [], [], max(1, min(self.model.batch_size, self.chunk_values // self.model.size))
        physical = self.scores.physical(point, self.model.dtype)

        def cost(outputs: Tensor, part: Tensor) -> Tensor:
            return self.likelihood.cost(self.likelihood.deviance(outputs[None], part), part)[0]

        for some, part in zip(physical.split(chunk, 1), which.split(chunk), strict=True):
            found = self.model.differentiate(some.T, part + self.first, partial(cost, part=part))
            values.append(found[0])
            slopes.append(found[1].T)
        pull = self.scores.pull(point)
        value = (torch.cat(values) + (point * pull).sum(0)) / 2
        gradient = torch.cat(slopes, 1) * self.scores.rates(point) / 2 + pull
        return value.masked_fill_(~(value + gradient.sum(0)).isfinite(), math.inf), gradient

    def stencil(self, point: Tensor, spacing: Tensor, central: bool) -> Tensor:
        """Return (parameters, k, n) physical values: a (parameters, n) `point`, then its moves by `spacing`."""
        d = len(point)
        places = torch.stack([point, point + spacing, *([point - spacing] if central else [])], 1)
        base, *moved = self.scores.physical(places, self.model.dtype).unbind(1)
        stencil = base[:, None].expand(-1, 1 + d * len(moved), -1).contiguous()
        for side, values in enumerate(moved):
            stencil[:, 1 + side * d :].diagonal().copy_(values.T)
        return stencil

    def stencils(self, point: Tensor, which: Tensor, spacing: Tensor, central: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """Like `solved`, for the `stencil` of a (parameters, n) `point`."""
        return self._solved(self.stencil(point, spacing, central), which)

    def _linearize(self, point: Tensor, which: Tensor, spacing: Tensor, central: bool) -> Linear:
        solved = self.stencils(point, which, spacing, central)
        products = torch.cat([self.likelihood.products(outputs, part, central) for outputs, part in solved], 2)
        return self._linear(products.contiguous(), point, which, 2 * spacing if central else spacing)

    def _linear(self, products: Tensor, point: Tensor, which: Tensor, width: Tensor) -> Linear:
        """Add the prior to the (1 + parameters, 1 + parameters, n) `products` of residuals and differences."""
        deviance = products[0, 0]
        scale = width * self.likelihood.divisor(deviance, which)
        gradient = torch.addcdiv(self.scores.pull(point), products[0, 1:], scale)
        curvature = torch.addcdiv(self.scores.precision[..., None], products[1:, 1:], width[:, None] * scale)
        value = self.value(point[:, None], which, deviance[None])[0]
        return value.masked_fill_(~(curvature.diagonal().T.sum(0) < math.inf), math.inf), gradient, curvature

    def _solved(self, parameters: Tensor, which: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        k, size = parameters.shape[1], self.model.size
        chunk = max(1, self.chunk_values // (k * size))
        for some, part in zip(parameters.split(chunk, 2), which.split(chunk), strict=True):
            problems = None if self.model.inputs is None else (part + self.first).repeat(k)
            yield self.model(some.flatten(1).T, problems).unflatten(0, (k, -1)), part

    def _note_failure(self, point: Tensor) -> None:
        if self.model.first_gap is None:
            values = self.scores.physical(point[:, None])[:, 0].tolist()
            place = ", ".join(f"{name}={x:.6g}" for name, x in zip(self.scores.names[:10], values, strict=False))
            self.model.first_gap = f"The model's outputs were NaN or overflowed near {place}."


class _SharedOutputs:
    """The outputs at (parameters, k) `draws` of a model without inputs. One matrix product gives every value there."""

    def __init__(self, objective: Objective, draws: Tensor) -> None:
        self.objective, self.draws, self.likelihood = objective, draws, objective.likelihood.squares
        outputs = objective.model(objective.scores.physical(draws, objective.model.dtype).T, None)
        outputs = self.likelihood.scaled(outputs)
        failed = ~(outputs.abs() < 1e100)
        # Measured from a typical output, so that a large offset does not cancel the digits away.
        self.center = outputs.masked_fill(failed, math.nan).nanmedian(0).values.nan_to_num(0)
        self.outputs = (outputs - self.center).masked_fill(failed, 0).T
        self.squares = self.outputs.square()
        self.failed = failed.T.double() if failed.any() else None
        self.prior = (draws * objective.scores.pull(draws)).sum(0, keepdim=True)

    def values(self, which: Tensor) -> Tensor:
        """Return (k, n) values for (n,) problems `which`."""
        likelihood = self.likelihood
        data = likelihood.data.index_select(0, which).sub_(self.center)
        weights, squares = torch.ones_like(data[:, :1]), self.squares.sum(0, keepdim=True)
        if likelihood.weights is not None:
            weights, squares = likelihood.weights.index_select(0, which).square_(), self.squares
        weighted = weights * data
        left = torch.cat([-2 * weighted, weights, (weighted * data).sum(1, keepdim=True)], 1)
        right = torch.cat([self.outputs, squares, torch.ones_like(self.prior)])
        if likelihood.variance is None:
            values = self.objective.value(self.draws[..., None], which, (right.T @ left.T).clamp_min_(0))
        else:
            left = torch.cat([left.div_(likelihood.variance[which, None]), torch.ones_like(data[:, :1])], 1)
            values = torch.cat([right, self.prior]).div_(2).T @ left.T
        if self.failed is not None:
            values.masked_fill_(self.failed.T @ weights.expand_as(data).T > 0, math.inf)
        return values


def _stacked(numbers: Tensor, length: int, count: int) -> Tensor:
    """Return the (count * n,) places of (n,) `numbers` in each of `count` stacked tables of this `length`."""
    return (numbers + length * torch.arange(count, device=numbers.device)[:, None]).flatten()
