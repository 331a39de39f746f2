"""One block of problems from start to end: search, noise level, error bars and verdict."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .descent import FINE, SIGMA_POINTS, Slopes, descend, invert
from .marginals import marginals
from .objective import Objective, pick, where
from .pilot import Trial
from .result import STATUSES
from .search import search, surprise

_IMPLAUSIBLE = 4.75  # of a standard normal: a million sound problems give about one false alarm
_JITTER = 0.03  # the error that a slope may have, in units of the noise over the parameter's standard deviation


class Fit(NamedTuple):
    """What is kept of each problem. See `ManyResult` for the meanings."""

    mode: Tensor  # (parameters, n) scores
    shape: Tensor  # (6, parameters, n)
    misfit: Tensor  # (n,)
    variance: Tensor  # (n,)
    codes: Tensor  # (n,)


def fit(objective: Objective, seed: int, trial: Trial) -> Fit:
    """Fit all of `objective`'s problems. Those on which the model proves rough are done again with wider slopes."""
    blank = torch.full_like(objective.count, math.nan)
    codes = torch.full_like(blank, STATUSES.index("no_data"), dtype=torch.int8)
    d = objective.scores.dimension
    whole = Fit(blank.repeat(d, 1), blank.repeat(6, d, 1), blank, blank.clone(), codes)
    which, fine = where(objective.usable), FINE[objective.model.dtype]
    for slopes in (fine, SIGMA_POINTS):
        if not len(which):
            break
        found = _fit(copy.copy(objective), which, slopes, seed, trial.one_basin)
        for field, part in zip(whole, found, strict=True):
            field.scatter_(-1, which.expand_as(part), part)
        if slopes is fine:
            which = _too_rough(copy.copy(objective), whole, trial, fine)
    return whole


def _fit(objective: Objective, which: Tensor, slopes: Slopes, seed: int, one_basin: bool | None) -> Fit:
    found = search(objective, which, slopes, seed, one_basin)
    best, count = found.best, objective.count[which]
    estimated, precision = objective.variance is None, objective.scores.precision[..., None]
    if estimated:
        # Each parameter that the data determine, and not the prior, has used up one reading.
        freedom = count - len(best.point) + (best.covariance * precision).sum((0, 1))
        level = objective.squares(best.point[:, None], which)[0] / freedom + objective.floor[which]
        objective.variance = torch.ones_like(objective.count).index_copy(0, which, level)
        best = descend(objective, which, best.point, slopes, std=best.std)
    assert objective.variance is not None
    point, variance = best.point[:, None], objective.variance[which]
    squares = objective.squares(point, which)
    value = objective.value(point, which, squares)[0]
    spread = marginals(objective, which, best, value, slopes)

    chi_squared = squares[0] / variance
    if estimated:
        # Satterthwaite: a score's tails are as heavy as its variance leans on the noise level.
        from_prior = (objective.scores.pull(best.covariance) * best.covariance).sum(0) / best.std.square()
        dof = freedom / (1 - from_prior).square()
        patterned = objective.serial_correlation(best.point, which) * count.sqrt() > _IMPLAUSIBLE
        misfit = patterned & (variance > 1e4 * objective.floor[which])
    else:
        dof, misfit = torch.full_like(best.point, math.inf), surprise(chi_squared, count) > _IMPLAUSIBLE
    failed = ~(value + best.value).isfinite()
    faults = {
        "not_gaussian": ~spread.trusted,
        "ambiguous": found.ambiguous,
        "unfinished": ~best.settled,
        "misfit": misfit,
        "noisy": _noisy(objective, which, point) if slopes.central else torch.zeros_like(failed),
        "failed": failed,
    }
    codes = torch.zeros_like(count, dtype=torch.int8)
    for status, mask in faults.items():  # the gravest comes last
        codes.masked_fill_(mask, STATUSES.index(status))
    shape = torch.cat([spread.shape, dof[None]])
    kept = (x.masked_fill(failed, math.nan) for x in (best.point, shape, chi_squared.sqrt(), variance))
    return Fit._make([*kept, codes])


def _noisy(objective: Objective, which: Tensor, point: Tensor) -> Tensor:
    """Return (n,) true where repeated solves at a (parameters, 1, n) `point` differ enough to upset error bars."""
    return objective.value(point.expand(-1, 6, -1), which).std(0) > 0.05


def _too_rough(objective: Objective, found: Fit, trial: Trial, fine: Slopes) -> Tensor:
    """Return the places of the problems whose `fine` slopes were spoilt by the model's rounding."""
    solved, noise = found.misfit.isfinite(), found.variance.sqrt()
    rough = torch.zeros_like(solved)
    if len(which := where(solved & (objective.uneven | (10 * trial.jitter > _JITTER * fine.share * noise)))):
        std = pick(found.shape[1:3].mean(0), which)
        spacing = fine.spacing(std)
        error = objective.jitter(pick(found.mode, which), which, spacing) / noise[which] / (spacing / std).amin(0)
        rough[which] = error > _JITTER
    # Outputs that are rounded more coarsely show no jitter, and no slope either, which the checks have noticed.
    if len(which := where(solved & ~rough & (found.codes != 0))):
        rough[which] = _rough(objective, which, pick(found.mode, which), found.variance, fine)
    return where(rough)


def _rough(objective: Objective, which: Tensor, point: Tensor, variance: Tensor, fine: Slopes) -> Tensor:
    """Return (n,) true where the error bars at a (parameters, n) `point` depend on the spacing of the differences."""
    objective.variance = variance

    def deviations(spacing: Tensor, central: bool) -> Tensor:
        return invert(objective.linearize(point, which, spacing, central)[2])[0].diagonal().T.sqrt()

    narrow = deviations(torch.full_like(point, fine.first), False)
    narrow = deviations(fine.spacing(narrow), False)
    wide = deviations(0.03 * narrow + 7 * fine.least, True)
    return ((narrow / wide).log().abs() > 0.1).any(0)
