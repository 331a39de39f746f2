"""One block of problems from start to end: search, noise level, error bars, and a real posterior where needed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ..checks.misfit import too_large
from . import level, roughness
from .columns import pick, where
from .data import Data
from .density import Density
from .descent import FINE, SIGMA_POINTS, Optimum, Slopes, descend
from .faults import NUMBERS
from .marginals import Marginals, marginals, scores_at
from .model import Model
from .objective import Objective
from .residuals import inspect, measured_bias
from .sampler import NODES, sample_doubtful
from .scores import Scores
from .search import BETTER, Search, first_descent, search
from .squares import Squares

_COUNTLESS = 10**9  # problems: a misfit that is implausible among so many is so in any batch


class Fit(NamedTuple):
    """What is kept of each problem. See `ManyResult` and `Residuals` for the meanings."""

    mode: Tensor  # (parameters, n) scores
    shape: Tensor  # (6, parameters, n)
    std: Tensor  # (parameters, n) in physical units
    setting: Tensor  # (n,) the noise's unknown
    residuals: Tensor  # (4, n)
    readings: Tensor  # (n,) how many
    bias: Tensor  # (n,) from error bars that follow the measured values
    exact: Tensor  # (n,) whether the residuals are only rounding
    faults: Tensor  # (n,) places in FAULTS, before the checks that look at the whole batch
    sampled: Tensor  # (n,) whether the quantiles are those of draws
    quantiles: Tensor  # (nodes, parameters, sampled) scores

    @classmethod
    def joined(cls, parts: Sequence["Fit"], places: Tensor | None = None) -> "Fit":
        """Put `parts` side by side, and then each problem in its one of the (n,) `places`."""
        whole = parts[0] if len(parts) == 1 else cls(*(torch.cat(fields, -1) for fields in zip(*parts, strict=True)))
        if places is None:
            return whole
        order = places.argsort()
        quantiles = pick(whole.quantiles, places[where(whole.sampled)].argsort())
        return cls._make([*(pick(field, order) for field in whole[:-1]), quantiles])

    def only(self, places: Tensor) -> "Fit":
        """Return the problems at (k,) `places`."""
        ranks = (self.sampled.cumsum(0) - 1)[places[where(self.sampled[places])]]
        return Fit._make([*(pick(field, places) for field in self[:-1]), pick(self.quantiles, ranks)])


class Effort(NamedTuple):
    """What `invert_many` was told, and `chunk_values`, the most outputs that are worked on at once."""

    seed: int
    max_draws: int
    chunk_values: int


def fit(model: Model, scores: Scores, data: Data, rows: slice, effort: Effort) -> Fit:
    """Fit the problems in `rows`. Those on which the model proves rough are done again with wider slopes."""
    values, noise = data.observations[rows], data.noise
    likelihood: Squares | Density
    if noise.plain:
        std = noise.of_rows(rows).get("std", values.new_ones(1, 1))
        likelihood = Squares(values, std, noise.unknown is not None, noise.kind.logarithmic, model.dtype)
    else:
        likelihood = Density(values, noise, rows, model.dtype)
    measured = likelihood.count if isinstance(likelihood, Squares) else likelihood.measured
    usable = likelihood.sound & (measured > (0 if noise.unknown is None else scores.dimension))
    objective = Objective(model, scores, likelihood, rows.start, effort.chunk_values)

    which, unusable = where(usable), where(~usable)
    parts, places = ([_blank(scores, likelihood.count[unusable])], [unusable]) if len(unusable) else ([], [])
    for slopes in (FINE[model.dtype], SIGMA_POINTS):
        if not len(which):
            break
        found, rough = _fit(objective, which, data, slopes, effort)
        again, kept = where(rough), where(~rough)
        parts.append(found.only(kept) if len(again) else found)
        places.append(which[kept])
        which = which[again]
    return Fit.joined(parts, torch.cat(places) if len(parts) > 1 else None)


def _fit(objective: Objective, which: Tensor, data: Data, slopes: Slopes, effort: Effort) -> tuple[Fit, Tensor]:
    """Also return (n,) true where the model is too rough for these `slopes`."""
    objective, (optima, unfinished, plateau) = _optima(objective, which, slopes, effort.seed)
    held, best, setting, dof = _level(objective, which, optima.best, slopes)
    best, residuals = _inspected(held, which, best, data, slopes)
    spread, blocked = marginals(held, which, best, slopes)
    count, failed = held.likelihood.count[which], ~optima.best.value.isfinite()
    blocked |= ~best.value.isfinite()
    misfit, ambiguous, settled = (
        too_large(residuals[0], count, _COUNTLESS).failed,
        optima.ambiguous,
        best.settled.clone(),
    )
    strain = spread.strain.masked_fill(plateau | ambiguous | blocked | ~settled, math.inf)
    doubtful = ~failed & (strain > 1)
    rough = noisy = torch.zeros_like(failed)
    if slopes.central:
        noisy = roughness.noisy(held, which, best.point)
    else:
        rough = roughness.too_rough(held, which, best, doubtful | misfit, slopes)

    mode, shape = best.point.clone(), torch.cat([spread.shape, dof[None]])
    std, sampled = _deviations(objective.scores, mode, spread.shape), torch.zeros_like(failed)
    exact, bias = held.likelihood.fits_exactly(which), measured_bias(held, which, best, data, slopes)
    quantiles = shape.new_empty(len(NODES), len(std), 0)
    if effort.max_draws and len(rows := where(doubtful & ~(rough | noisy | unfinished | (misfit & ~blocked)))):
        own = optima.pick(rows), Marginals(pick(spread.shape, rows), strain[rows])
        drawn, draws = sample_doubtful(objective, which[rows], *own, slopes, effort.seed, effort.max_draws)
        doubtful[rows], rows = False, rows[drawn]
        doubtful[rows] = ~draws.trusted
        if len(beaten := where(draws.value < optima.best.value[rows] - BETTER)):  # the search missed the best basin
            places, problems = rows[beaten], which[rows[beaten]]
            better = descend(objective, problems, pick(draws.point, beaten), slopes)
            there, better, setting[places], _ = _level(objective, problems, better, slopes)
            better, residuals[:, places] = _inspected(there, problems, better, data, slopes)
            mode[:, places], ambiguous[places] = better.point, True
        good = where(draws.trusted)
        rows, quantiles = rows[good], pick(draws.quantiles, good)
        sampled[rows] = settled[rows] = True
        std[:, rows], ambiguous[rows] = pick(draws.std, good), ambiguous[rows] & draws.divided[good]
        if objective.likelihood.variance is None:  # the draws have integrated the level out
            shape[5, :, rows] = math.inf

    faults = torch.zeros_like(count, dtype=torch.int8)
    for code, mask in {
        "not_gaussian": doubtful,
        "several_modes": ambiguous,
        "search_incomplete": unfinished | ~settled,
        "failing_region": blocked,
        "model_noise": noisy,
        "no_solve": failed,
    }.items():  # the gravest comes last
        faults.masked_fill_(mask, NUMBERS[code])
    numbers = (x.masked_fill(failed, math.nan) for x in (mode, shape, std, setting, residuals))
    return Fit._make([*numbers, count, bias, exact, faults, sampled, quantiles]), rough


def _optima(objective: Objective, which: Tensor, slopes: Slopes, seed: int) -> tuple[Objective, Search]:
    """Return the objective in which the optima were compared, and those."""
    best = first_descent(objective, which, slopes, seed)
    if not isinstance(density := objective.likelihood, Density):
        return objective, search(objective, which, best, slopes, seed)
    if density.unknown is None:
        best = descend(objective, which, best.point, slopes, std=best.std)
        return objective, search(objective, which, best, slopes, seed)
    objective, best, _, _ = level.of_density(objective, which, best, slopes)
    found, unfinished, plateau = search(objective, which, best, slopes, seed)
    # A better basin has less noise, beside which its rivals look different.
    if len(moved := where(found.best.value < best.value - BETTER)):
        objective, best, _, _ = level.of_density(objective, which[moved], found.best.pick(moved), slopes)
        again, unfinished[moved], plateau[moved] = search(objective, which[moved], best, slopes, seed + 100)
        found = found.put(moved, again)
    return objective, Search(found, unfinished, plateau)


def _level(objective: Objective, which: Tensor, best: Optimum, slopes: Slopes) -> level.Level:
    if isinstance(objective.likelihood, Density) and objective.likelihood.unknown:
        return level.of_density(objective, which, best, slopes)
    if objective.likelihood.variance is None:
        return level.of_squares(objective, which, best, slopes)
    return level.known(objective, best)


def _inspected(
    objective: Objective, which: Tensor, best: Optimum, data: Data, slopes: Slopes
) -> tuple[Optimum, Tensor]:
    """Solve at `best`, whose last step was taken unseen. Return it with its true value, and its (4, n) `Residuals`."""
    residuals, deviance = inspect(objective, which, best.point, data)
    if len(failed := where(~deviance.isfinite() & best.value.isfinite())):
        own = best.pick(failed)
        point = objective.persistent_deviance(own.point[:, None], which[failed], slopes.spacing(own.std))[0][:, 0]
        residuals[:, failed], deviance[failed] = inspect(objective, which[failed], point, data)
        best = best.put(failed, own._replace(point=point))
    return best._replace(value=objective.value(best.point[:, None], which, deviance[None])[0]), residuals


def _deviations(scores: Scores, mode: Tensor, shape: Tensor) -> Tensor:
    """Return (parameters, n) standard deviations in physical units, for a (5, parameters, n) `shape`."""
    nodes, weights = hermegauss(7)
    center, shape = scores.physical(mode.nan_to_num(0)), shape.nan_to_num(0)
    mean, square = torch.zeros_like(center), torch.zeros_like(center)
    for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
        offset = scores.physical(scores_at(shape, node)).sub_(center)
        mean.add_(offset, alpha=weight)
        square.addcmul_(offset, offset, value=weight)
    return (square - mean.square()).clamp_min(0).sqrt()


def _blank(scores: Scores, count: Tensor) -> Fit:
    """Return the fit of problems without data, which have (n,) `count` readings."""
    d, blank, never = scores.dimension, torch.full_like(count, math.nan), torch.zeros_like(count, dtype=torch.bool)
    numbers = blank.repeat(d, 1), blank.repeat(6, d, 1), blank.repeat(d, 1), blank, blank.repeat(4, 1), count, blank
    faults = torch.full_like(count, NUMBERS["no_data"], dtype=torch.int8)
    return Fit(*numbers, never, faults, never, blank.new_empty(len(NODES), d, 0))
