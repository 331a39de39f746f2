"""Estimates each problem's unknown noise, and says how much longer that makes the tails of its parameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import invert, pick, where
from .density import Density
from .descent import Optimum, Slopes, descend
from .objective import Objective
from .squares import Squares, differences

_SMALL_STEP = 0.1  # standard deviations, which the optimum may move with the level without a solve to confirm it
# The setting's posterior is found on a grid of its latent variable, whose heaviest intervals are halved in passes.
_FIRST_NODES = (-7.0, -3.0, -1.5, -0.75, 0.0, 0.75, 1.5, 3.0, 7.0)
_HALVED, _MOST_PASSES, _RESOLVED = 4, 24, 0.1  # until none holds more than this share
_TURNS, _STEADY = 6, 0.05  # setting and parameters are fitted in turn, until the error bars change by less than this


class Level(NamedTuple):
    """The noise of n problems, once it is known.

    Attributes:
        objective: With the noise held there.
        setting: (n,) the estimate; NaN if nothing was unknown.
        dof: (parameters, n) the degrees of freedom of each score's Student law.
    """

    objective: Objective
    best: Optimum
    setting: Tensor
    dof: Tensor


def known(objective: Objective, best: Optimum) -> Level:
    return Level(objective, best, torch.full_like(best.value, math.nan), torch.full_like(best.point, math.inf))


def of_squares(objective: Objective, which: Tensor, best: Optimum, slopes: Slopes) -> Level:
    """Estimate the level of normal noise from the optimum `best` of the objective in which it is integrated out."""
    squares, scores, precision = objective.likelihood, objective.scores, objective.scores.precision[..., None]
    assert isinstance(squares, Squares)
    point, (deviance,) = objective.persistent_deviance(best.point[:, None], which, slopes.spacing(best.std))
    # Each parameter that the data determine, and not the prior, has used up one reading.
    freedom = squares.count[which] - len(best.point) + (best.covariance * precision).sum((0, 1))
    variance = deviance / freedom + squares.floor[which]
    held = objective.using(squares.at_variance(which, variance))

    # The data now weigh less, which the Gauss-Newton model follows without a solve.
    share = squares.divisor(deviance, which) / variance
    covariance, log_det = invert(precision.lerp(invert(best.covariance)[0], share))
    force = (1 - share) * scores.pull(best.point)
    step = -(covariance * force).sum(1)
    value = held.value(point, which, deviance[None])[0] + (step * force).sum(0) / 2
    # With exact data the last step changes the level manyfold, and the curvature is that of the step before.
    stale = ~((objective.value(point, which, deviance[None])[0] - best.value).abs() < _SMALL_STEP)
    best = best._replace(point=best.point + step, value=value, covariance=covariance, log_det=log_det)
    if len(far := where((stale | ~(-(step * force).sum(0) < _SMALL_STEP**2)) & value.isfinite())):
        best = best.put(far, descend(held, which[far], pick(best.point, far), slopes, std=pick(best.std, far)))
    # Satterthwaite: a score's tails are as heavy as its variance leans on the noise level.
    from_prior = (scores.pull(best.covariance) * best.covariance).sum(0) / best.std.square()
    return Level(held, best, variance.sqrt(), freedom / (1 - from_prior).square())


def of_density(objective: Objective, which: Tensor, best: Optimum, slopes: Slopes) -> Level:
    """Fit the parameters and the unknown setting of any noise in turn, from the parameters of `best`."""
    dof, going = torch.full_like(best.point, math.inf), where(best.value.isfinite())
    for _ in range(_TURNS):
        if not len(going):
            break
        density, own, before = objective.likelihood, which[going], best.pick(going)
        assert isinstance(density, Density)
        spacing, parts, done = slopes.spacing(before.std), [], 0
        for outputs, part in objective.stencils(before.point, own, spacing, slopes.central):
            rows, widths = differences(outputs, 0, slopes.central), spacing[:, done : (done := done + len(part)), None]
            parts.append(_posterior(objective, density, part, rows[0], rows[1:] / (widths * (1 + slopes.central))))
        setting, found = (torch.cat(columns, -1) for columns in zip(*parts, strict=True))
        dof[:, going] = found.where(setting.isfinite(), pick(dof, going))
        objective = objective.using(density.at_setting(own, setting.where(setting.isfinite(), density.setting[own])))
        after = descend(objective, own, before.point, slopes, std=before.std)
        best = best.put(going, after)
        change = (after.std / before.std).log().abs().maximum(0.1 * (after.point - before.point).abs() / after.std)
        going = going[where(((change.amax(0) > _STEADY) | setting.isnan()) & after.value.isfinite())]
    assert isinstance(objective.likelihood, Density)
    return Level(objective, best, objective.likelihood.setting[which], dof)


def _posterior(
    objective: Objective, density: Density, which: Tensor, outputs: Tensor, slopes: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the (n,) setting and (parameters, n) degrees of freedom, at (n, m) `outputs` with (d, n, m) `slopes`.

    The parameters are integrated out by Laplace's method, as in restricted maximum likelihood. Each score is then a
    mixture of Gaussians over the setting, and the Student law is the one with the same two moments of the precision.
    """
    d, n = len(slopes), len(which)
    rows = density.whitened(slopes.nan_to_num(0, 0, 0), outputs, which)
    pairs = (rows[:, None] * rows).flatten(0, 1).permute(1, 2, 0).nan_to_num(0, 0, 0)  # (n, m, d * d)
    size = density.size(outputs, density.settings(which))

    def at(latent: Tensor) -> Tensor:
        """Return (3 + d, k, n): the (k, n) `latent` nodes, their log densities, settings and each score's precision."""
        assert density.prior is not None
        settings = density.prior.to_physical(latent.reshape(-1, 1)).view_as(latent)
        weights = (size / density.size(outputs, density.settings(which, settings))).square().nan_to_num(0, 0, 0)
        information = weights.expand(len(latent), *outputs.shape).transpose(0, 1).bmm(pairs).permute(2, 1, 0)
        covariance, log_det = invert(information.reshape(d, d, -1) + objective.scores.precision[..., None])
        height = density.log_prob(outputs, which, settings) - (log_det.view_as(latent) + latent.square()) / 2
        found = torch.stack([latent, height.nan_to_num(-math.inf), settings])
        return torch.cat([found, 1 / covariance.diagonal().T.unflatten(1, latent.shape)])

    grid = at(outputs.new_tensor(_FIRST_NODES)[:, None].expand(-1, n))
    for _ in range(_MOST_PASSES):
        # The root of the density, so that the tails get their share of the nodes.
        masses = (grid[0].diff(dim=0).log() + grid[1, 1:].maximum(grid[1, :-1]) / 2).softmax(0).nan_to_num(0)
        heaviest = masses.topk(_HALVED, 0)
        if not (coarse := heaviest.values[0] > _RESOLVED).any():
            break
        # A problem whose grid is fine repeats nodes, so that its answer does not depend on the others.
        left, right = (grid[0].gather(0, heaviest.indices + side) for side in (0, 1))
        grid = torch.cat([grid, at(left.lerp(right, 0.5).where(coarse, left))], 1)
        grid = grid.gather(1, grid[0].argsort(0).expand_as(grid))
    (latent, height, settings), precision = grid[:3], grid[3:]
    widths = torch.cat([latent[1:], latent[-1:]]) - torch.cat([latent[:1], latent[:-1]])
    shares = (height + widths.log()).softmax(0)
    mean = (shares * precision).sum(1)
    dof = 2 * mean.square() / (shares * (precision - mean[:, None]).square()).sum(1)

    # The setting to hold is the one that gives the mean precision, or the posterior's middle if none depends on it.
    summary = (precision / mean[:, None]).mean(0).log()
    crosses = (summary[:-1] * summary[1:] <= 0) & (summary.diff(dim=0).abs() > 1e-9)
    crossed, node = crosses.max(0, keepdim=True)
    before, after = summary.gather(0, node), summary.gather(0, node + 1)
    matched = settings.gather(0, node).log().lerp(settings.gather(0, node + 1).log(), before / (before - after))
    middle = (shares * settings.log()).sum(0)
    return matched.where(crossed, middle)[0].exp().masked_fill(shares[0].isnan(), math.nan), dof.clamp_min(1)
