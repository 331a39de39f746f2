"""Reduces each problem's residuals to the few numbers that the checks of a fit need."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks.measured_share import variance_slopes
from ..checks.outlier import outlying
from .columns import gram, pick, spread_out, where
from .data import Data
from .descent import Optimum, Slopes
from .objective import Objective
from .squares import Squares, differences

_NO_OUTLIER = 4.5  # times the others' size; the check's limit is never lower
_COMPARED = 2000  # readings from which a formula for the error bars is sought


class Residuals(NamedTuple):
    """Each is (n,), in the noise model's own residuals.

    Attributes:
        lag_one: The correlation of successive ones.
        largest, allowed: The largest in size, and the most that is no outlier.
    """

    squares: Tensor
    lag_one: Tensor
    largest: Tensor
    allowed: Tensor


def inspect(objective: Objective, which: Tensor, point: Tensor, data: Data) -> tuple[Tensor, Tensor]:
    """Solve a (parameters, n) `point`. Return its `Residuals` as (4, n), and its (n,) deviance."""
    likelihood, d, lag, stated = objective.likelihood, len(point), data.columns, data.noise.unknown is None
    parts, suspects, places = [], [], []
    for outputs, part in objective.solved(point[:, None], which):
        residuals = likelihood.residuals(outputs[0], part)
        squares, largest = residuals.norm(dim=1).square_(), residuals.abs().amax(1)
        plain = isinstance(likelihood, Squares)
        deviance = squares * likelihood.divisor(squares, part) if plain else likelihood.deviance(outputs, part)[0]
        parts.append([squares, (residuals[:, lag:] * residuals[:, :-lag]).sum(1) / squares, largest, deviance])
        # Ranking residuals is slow, so only the rows that may hold an outlier are kept for it.
        others = 1 if stated else ((squares - 3 * largest.square()) / likelihood.count[part]).clamp_min(0).sqrt()
        suspects.append(residuals)
        places.append((largest > _NO_OUTLIER * others) & (largest < math.inf))
    squares, lag_one, largest, deviance = map(torch.cat, zip(*parts, strict=True))
    allowed, rows = torch.full_like(squares, math.inf), where(torch.cat(places))
    sizes, counts = torch.cat(suspects)[rows].abs_(), likelihood.count[which[rows]]
    for count in counts.unique().long().tolist():
        own = where(counts == count)
        present = sizes[own] if count == sizes.shape[1] else sizes[own].topk(count, sorted=False).values
        allowed[rows[own]] = outlying(present, d, torch.full_like(own, stated, dtype=torch.bool)).limit
    return torch.stack(Residuals(squares, lag_one, largest, allowed)), deviance


def measured_bias(objective: Objective, which: Tensor, best: Optimum, data: Data, slopes: Slopes) -> Tensor:
    """Return the (n,) bias, in standard deviations, from error bars that are a formula of the measured values.

    It is that of data shifted by minus the slope of their variance.
    """
    squares, none = objective.likelihood, torch.zeros_like(best.value)
    std = data.noise.known.get("std")
    if not isinstance(squares, Squares) or squares.logarithmic or std is None or std.shape != data.observations.shape:
        return none
    if std.shape[1] == 1 or (formula := _formula(data.observations, std, data.columns)) is None:
        return none
    spacing, forces = slopes.spacing(best.std), []
    for outputs, part in objective.stencils(best.point, which, spacing, slopes.central):
        rows, values = differences(outputs, 0, slopes.central), squares.data[part].unflatten(1, (-1, data.columns))
        rows[0] = (formula[0] * values.sign() + formula[1] * values).flatten(1)
        forces.append(gram(squares.weighted(rows, part))[0, 1:])
    force = torch.cat(forces, 1) / (spacing * (1 + slopes.central))
    return ((best.covariance * force).sum(1) * force).sum(0).sqrt()


def _formula(values: Tensor, std: Tensor, columns: int) -> Tensor | None:
    """Return (2, columns) a and b if the variances of (problems, m) `values` have the slope a + b |value|."""
    rows = spread_out(max(1, _COMPARED * columns // values.shape[1]), len(values), values.device)
    terms = torch.zeros(2, columns, dtype=torch.float64, device="cpu")
    for column, (sizes, levels) in enumerate(
        torch.stack([values[rows], std[rows]]).cpu().view(2, -1, columns).permute(2, 0, 1)
    ):
        # Counts of 0 and 1 are usually given the same error bar, which is off the formula.
        usable = sizes.isfinite() & levels.isfinite() & (sizes != 0) & (levels > 0)
        sizes, levels = sizes[usable].abs(), levels[usable]
        if len(sizes) and (levels != levels[0]).any() and (slopes := variance_slopes(sizes, levels.square())).any():
            ends = torch.stack([sizes.argmin(), sizes.argmax()])
            terms[1, column] = pick(slopes, ends).diff()[0] / pick(sizes, ends).diff()[0]
            terms[0, column] = slopes[ends[0]] - terms[1, column] * sizes[ends[0]]
    return terms.to(values.device) if terms.any() else None
