"""The posteriors of the problems that are far from Gaussian, by incremental mixture importance sampling.

Each problem's proposal is a mixture of Gaussians. It starts with the prior and the optima that the search found. Every
round adds components where the weights are largest, shaped by the slopes there, and one that has the moments of the
weighted draws. So it grows along ridges and into plateaus, until the effective sample is large enough (Raftery and
Bao). All draws are kept, and weighted against the whole mixture.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .columns import cholesky, invert, pick, spread_out, where
from .descent import Slopes
from .marginals import REACH, Marginals, scores_at
from .objective import Objective
from .search import Found

# The standard normal values at whose levels quantiles are kept. The ends of the 90 % interval are among them.
_INSIDE = 8
NODES = torch.arange(-12, 13, dtype=torch.float64, device="cpu") * (REACH / _INSIDE)
_DRAWS = 32  # from each component
_FROM_PRIOR = 4  # components; they bound the weights, and find what the search missed
_WIDTHS = (1.1, 1.1, 2.0, 4.0), (1.1, 2.0)  # of the first components at the best optimum, and at its rival
_HEAVIEST, _SCOUTING, _FITTED = 3, 3, 2  # the components of each kind that a round adds
_LOCAL = _HEAVIEST + _SCOUTING
_TEMPERED, _DAMPING = 0.2, 10.0  # the power of the posterior by which scouts are chosen, and the damping of their steps
_WIDER = 1.2  # than the slopes or the moments say, since a proposal must err on that side
_ENOUGH, _LEAST = 300.0, 100.0  # effective draws: to stop, and to trust. The ends are then good to 0.12 and 0.2 SD
_VALLEY = 0.25  # of the density on both sides; a marginal that falls below it has separate modes
_AUDITED = 16  # strained profiles that are sampled at least
# They stand if at most one, and this share, is off by so many standard deviations, and none is wrong by so many.
_SELDOM, _OFF, _WRONG = 0.04, 0.7, 1.2
_CHUNK_VALUES = 2**23
FEWEST_DRAWS = 2 * _DRAWS * (_FROM_PRIOR + sum(map(len, _WIDTHS)))


class Sample(NamedTuple):
    """What is kept of the draws of n problems.

    Attributes:
        quantiles: (nodes, parameters, n) scores.
        std: (parameters, n) in physical units.
        size: (n,) the effective number of draws.
        point: (parameters, n) the draw of the least (n,) `value`.
    """

    quantiles: Tensor
    std: Tensor
    size: Tensor
    point: Tensor
    value: Tensor

    @property
    def trusted(self) -> Tensor:
        return self.size >= _LEAST

    @property
    def divided(self) -> Tensor:
        """(n,) true where a parameter's density has a deep valley between two modes."""
        shares = torch.special.ndtr(NODES).diff().to(self.size)
        density = shares[:, None, None] / self.quantiles.diff(dim=0)
        left, right = density.cummax(0).values, density.flip(0).cummax(0).values.flip(0)
        return (density < _VALLEY * left.minimum(right)).any(0).any(0)


def sample_doubtful(
    objective: Objective, which: Tensor, found: Found, spread: Marginals, slopes: Slopes, seed: int, most: int
) -> tuple[Tensor, Sample]:
    """Sample those of (n,) problems `which` that need it, and return their (k,) places too.

    Those are all whose `spread` has an infinite strain. Of the others an even sample is drawn, which is larger the
    commoner they are in the block. Unless the draws confirm its profiles, all of them follow.
    """
    strained = where(spread.strain.isfinite())
    count = max(_AUDITED, 2 * len(strained) ** 2 // len(objective.likelihood.count))
    audited = strained[spread_out(count, len(strained), which.device)]
    chosen = spread.strain.isinf().index_fill_(0, audited, True)
    rows = where(chosen)
    draws = sample(objective, which[rows], found.pick(rows), slopes, seed, most)
    if len(rows) == len(which):
        return rows, draws
    drawn = draws.quantiles[len(NODES) // 2 - _INSIDE :: _INSIDE][:3]
    profiled = torch.stack([scores_at(pick(spread.shape, rows), side * REACH) for side in (-1, 0, 1)])
    errors = ((drawn - profiled).abs() / (drawn[2] - drawn[0]) * (2 * REACH)).amax((0, 1))
    errors = errors.where(draws.trusted, math.inf)[torch.searchsorted(rows, audited)]
    if ((errors > _OFF).sum() <= 1 + _SELDOM * len(errors)) & (errors.max() < _WRONG):
        return rows, draws
    rest = where(~chosen)
    more, (places, back) = (
        sample(objective, which[rest], found.pick(rest), slopes, seed, most),
        torch.cat([rows, rest]).sort(),
    )
    return places, Sample(*(pick(torch.cat(pair, -1), back) for pair in zip(draws, more, strict=True)))


def sample(objective: Objective, which: Tensor, found: Found, slopes: Slopes, seed: int, most: int) -> Sample:
    """Sample (n,) problems `which`, with at `most` so many draws each."""
    d = objective.scores.dimension
    normals = objective.scores.normals(most, seed)
    chunks = torch.arange(len(which), device=which.device).split(max(1, _CHUNK_VALUES // (most * (d + 2))))
    parts = [_sample(objective, which[part], found.pick(part), slopes, normals) for part in chunks]
    return Sample(*(torch.cat(fields, -1) for fields in zip(*parts, strict=True)))


class _Mixture(NamedTuple):
    """The draws so far, with the problems first, as matrix products want them.

    Attributes:
        maps: (n, components, d, d + 1) from a point, with a 1 appended, to each component's standard variables.
        heights: (n, components) each one's log density at its centre.
        points: (n, d + 1, draws) less the best optimum, with that 1.
        values, proposal: (n, draws) minus the log posterior, and the logarithm of the components' summed densities.
    """

    maps: Tensor
    heights: Tensor
    points: Tensor
    values: Tensor
    proposal: Tensor


def _sample(objective: Objective, which: Tensor, found: Found, slopes: Slopes, normals: Tensor) -> Sample:
    (d, n), best = found.best.point.shape, found.best
    origin, active = best.point, torch.arange(n, device=which.device)
    blank = origin.new_zeros(n, 0)
    mixture = _Mixture(origin.new_zeros(n, 0, d, d + 1), blank, origin.new_zeros(n, d + 1, 0), blank, blank)
    centers, covariances = _first_components(objective, found)
    kept = Sample(origin.new_zeros(len(NODES), d, n), *map(torch.zeros_like, (origin, best.value, origin, best.value)))
    while True:
        mixture = _extended(objective, which[active], mixture, pick(origin, active), centers, covariances, normals)
        weights = (-mixture.values - mixture.proposal).softmax(1).nan_to_num_(0)
        size, drawn = 1 / weights.square().sum(1), weights.shape[1]
        done = ((size >= _ENOUGH) & (drawn > FEWEST_DRAWS // 2)) | size.isinf()
        done |= drawn + _DRAWS * (_LOCAL + _FITTED) > normals.shape[1]
        if len(ended := where(done)):
            points = mixture.points[ended, :d] + pick(origin, active[ended]).T[..., None]
            for own, new in zip(kept, _summary(objective, points, weights[ended], mixture.values[ended]), strict=True):
                own[..., active[ended]] = new
            if not len(going := where(~done)):
                return kept
            mixture, weights, active = _Mixture(*(x[going] for x in mixture)), weights[going], active[going]
        centers, covariances = _next_components(
            objective, which[active], mixture, weights, pick(origin, active), pick(best.covariance, active), slopes
        )


def _first_components(objective: Objective, found: Found) -> tuple[Tensor, Tensor]:
    """Return (d, k, n) centres, less the best optimum, and (d, d, k, n) covariances."""
    best, rival = found
    prior = objective.scores.covariance[..., None].expand_as(best.covariance)
    there = found.rivalled(1e-6)
    other = (rival.point - best.point).where(there, 0), rival.covariance.where(there, 2 * best.covariance)
    parts = [(-best.point, prior)] * _FROM_PRIOR
    for (center, covariance), widths in zip(((0 * best.point, best.covariance), other), _WIDTHS, strict=True):
        # Widening is for what the data determine. It must not reach far beyond the prior.
        information = invert(covariance)[0] - (precision := objective.scores.precision[..., None])
        parts += [(center, _WIDER * invert(information / width**2 + precision)[0]) for width in widths]
    return torch.stack([center for center, _ in parts], 1), torch.stack([covariance for _, covariance in parts], 2)


def _next_components(
    objective: Objective,
    which: Tensor,
    mixture: _Mixture,
    weights: Tensor,
    origin: Tensor,
    laplace: Tensor,
    slopes: Slopes,
) -> tuple[Tensor, Tensor]:
    """Like `_first_components`, from (n, draws) `weights`. `laplace` is the (d, d, n) covariance at the `origin`."""
    d, n = origin.shape
    points = mixture.points[:, :d]
    # Draws seldom hit the far end of a thin ridge. Tempered weights prefer those that came close, where few others lie.
    tempered = -_TEMPERED * mixture.values - mixture.proposal
    chosen = torch.cat([weights.topk(_HEAVIEST, 1).indices, tempered.topk(_SCOUTING, 1).indices], 1)
    centers = points.gather(2, chosen[:, None].expand(-1, d, -1)).permute(1, 2, 0).flatten(1)
    spacing, fallback = slopes.spacing(laplace.diagonal().T.sqrt()).repeat(1, _LOCAL), laplace.repeat(1, 1, _LOCAL)
    # Half of a Newton step nears a ridge from a draw in the tail. A damped one falls onto it without sliding along.
    scouting = torch.arange(_LOCAL * n, device=origin.device) >= _HEAVIEST * n
    damping = _DAMPING * scouting * torch.eye(d, dtype=origin.dtype, device=origin.device)[..., None]
    for share in (scouting.double(), 0.5 + 0.5 * scouting):
        value, gradient, curvature = objective.linearize(
            centers + origin.repeat(1, _LOCAL), which.repeat(_LOCAL), spacing, slopes.central
        )
        step = -(invert(curvature + damping)[0] * gradient).sum(1).nan_to_num(0, 0, 0) * share
        centers = centers + step / step.norm(dim=0).clamp_min(1)
    local = invert(curvature)[0].where(value.isfinite(), fallback)

    mean = points.bmm(weights[..., None])
    offsets = points - mean
    moments = (offsets * weights[:, None]).bmm(offsets.mT).permute(1, 2, 0)
    moments = moments.lerp(laplace, weights.square().sum(1))  # few effective draws give a singular matrix
    return (
        torch.cat([centers.view(d, _LOCAL, n), mean[..., 0].T[:, None].expand(-1, _FITTED, -1)], 1),
        _WIDER**2 * torch.cat([local.view(d, d, _LOCAL, n), moments[:, :, None].expand(-1, -1, _FITTED, -1)], 2),
    )


def _extended(
    objective: Objective,
    which: Tensor,
    old: _Mixture,
    origin: Tensor,
    centers: Tensor,
    covariances: Tensor,
    normals: Tensor,
) -> _Mixture:
    """Add components with (d, k, n) `centers` and (d, d, k, n) `covariances`, and draw from them."""
    (d, k, n), drawn = centers.shape, old.values.shape[1]
    factor, inverse = (x.view(d, d, k, n) for x in cholesky(covariances.flatten(2)))
    standard = normals[:, drawn : drawn + k * _DRAWS].reshape(d, k, _DRAWS, 1)
    moved = centers[:, :, None].repeat(1, 1, _DRAWS, 1)
    for column in range(d):
        moved.addcmul_(factor[:, column, :, None], standard[column])
    moved = moved.flatten(1, 2)
    values = objective.value(moved + origin[:, None], which).T
    points = torch.cat([moved, torch.ones_like(moved[:1])]).permute(2, 0, 1).contiguous()
    maps = torch.cat([inverse, -(inverse * centers).sum(1, keepdim=True)], 1).permute(3, 2, 0, 1).contiguous()
    heights = -factor.diagonal().log().sum(2).T
    every = torch.cat([old.maps, maps], 1), torch.cat([old.heights, heights], 1)
    earlier = old.proposal.logaddexp(_log_density(maps, heights, old.points)) if drawn else old.proposal
    proposal = torch.cat([earlier, _log_density(*every, points)], 1)
    return _Mixture(*every, torch.cat([old.points, points], 2), torch.cat([old.values, values], 1), proposal)


def _log_density(maps: Tensor, heights: Tensor, points: Tensor) -> Tensor:
    """Return the (n, draws) logarithms of the components' summed densities. The shapes are as in `_Mixture`."""
    _, k, d, _ = maps.shape
    chunk = max(1, (2**17 if maps.device.type == "cpu" else 2**26) // (k * d * points.shape[2]))
    top, parts = heights.amax(1, keepdim=True), []
    for own, height, some in zip(
        maps.split(chunk), (heights - top).exp().split(chunk), points.split(chunk), strict=True
    ):
        squares = own.flatten(1, 2).bmm(some).square_().unflatten(1, (k, d)).sum(2)
        # The bound spares exp its slow path, and lies far below any draw's density under its own component.
        parts.append(height[:, None].bmm(squares.clamp_max_(600).mul_(-0.5).exp_())[:, 0])
    return torch.cat(parts).log_().add_(top)


def _summary(objective: Objective, points: Tensor, weights: Tensor, values: Tensor) -> Sample:
    """Reduce (n, d, draws) `points` with their (n, draws) `weights` and `values`."""
    (n, d, drawn), size = points.shape, (1 / weights.square().sum(1)).nan_to_num(0, 0)
    # NumPy sorts several times faster on a CPU.
    order = torch.from_numpy(points.numpy().argsort(2)) if points.device.type == "cpu" else points.argsort(2)
    shares = weights[:, None].expand_as(points).gather(2, order)
    levels = torch.special.ndtr(NODES).to(points).expand(n, d, -1).contiguous()
    quantiles = points.gather(2, order.gather(2, torch.searchsorted(shares.cumsum(2), levels).clamp_max(drawn - 1)))
    physical = objective.scores.physical(points.transpose(0, 1).contiguous()).masked_fill(weights == 0, 0)
    std = ((physical - (physical * weights).sum(2, keepdim=True)).square() * weights).nan_to_num(0).sum(2).sqrt()
    value, least = values.min(1)
    point = points.gather(2, least[:, None, None].expand(-1, d, 1))[..., 0].T
    return Sample(quantiles.permute(2, 1, 0), std, size, point, value)


def sampled_scores(quantiles: Tensor, standard: Tensor) -> Tensor:
    """Return the scores that match (...) `standard` normal values, from (nodes, ...) `quantiles`.

    Beyond the draws the tails are normal, with the slope of the last tenth of the posterior.
    """
    gap, last = float(NODES[1] - NODES[0]), len(NODES) - 1
    place = standard / gap + last / 2
    within = place.clamp(0, last)
    node = within.nan_to_num(0).floor().clamp_max(last - 1)
    left, right = (quantiles.gather(0, node.long()[None] + offset)[0] for offset in (0, 1))
    span = math.ceil(last / 4)
    slope = torch.where(standard < 0, quantiles[span] - quantiles[0], quantiles[last] - quantiles[last - span]) / span
    return left.lerp(right, within - node) + slope * (place - within)
