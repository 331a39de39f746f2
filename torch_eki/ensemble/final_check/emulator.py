"""A model of the residuals around a Gaussian answer, from the solves near it, and the posterior that it implies."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...problem.priors.prior import Prior
from ...randomness import RandomStream
from ...sampling import smc
from ...sampling.gaussian import Gaussian
from ...surrogates import emulator as kriging
from ...surrogates.emulator import radii
from .ridges import follow_ridges

_MOST_POINTS = 150  # beyond one a parameter
_NEAR = 10  # standard deviations of a parameter, within which a solve is at the answer and not on the way to it
_TYPICAL = 2  # times a draw's usual distance from the answer, within which a solve always judges the fit
_FEWEST_JUDGES = 3  # fewer would choose the fit by chance
_SMOOTH = kriging.FIRST_CHOICE | {
    "whitening": 0,
    "smoothness": 1,
    "reach": 2,
}  # few solves need a smooth kernel, and all of them
_PARTICLES = 1000  # their 5 % quantile is good to 0.07 standard deviations
_WIDER = 1.5  # than the answer, where the sampler starts, so that it sees the tails
_STAGES, _EFFORT = 6, smc.Effort(least=4, most=12, memory=0.4)  # a posterior farther off is wrong in any case
_MOST_FOLLOWED = 15  # parameters: following a ridge takes all slopes at every draw
_THIN = 0.1  # the shortest axis of the correlations: that of two parameters correlated by 0.99
_CURVATURE = 0.1  # a correction's quadratic terms, as a share of its linear ones' variance

Emulator = Callable[[Tensor], Tensor]  # from (n, d) latent points to (n, k) values


def main_axes(answer: Gaussian) -> tuple[Tensor, Tensor]:
    """Return the (d, d) axes of the correlations, as rows of one standard deviation, and their (d,) lengths."""
    std = answer.std
    _, lengths, axes = torch.linalg.svd((answer.directions * answer.spreads).T / std)
    return lengths[:, None] * axes * std, lengths


def nearest(answer: Gaussian, latent: Tensor) -> Tensor:
    """Return the indices of as many of (n, d) `latent` points as an emulator should take."""
    return answer.whiten(latent).norm(dim=1).argsort()[: len(answer.mean) + _MOST_POINTS]


def condensed(residuals: Tensor) -> Tensor:
    """Rotate (n, observed) `residuals` into at most n columns. Every combination of the rows keeps its norm."""
    return torch.linalg.qr(residuals.T, mode="r").R.T if residuals.shape[1] > len(residuals) else residuals


def correction(answer: Gaussian, latent: Tensor, gaps: Tensor, points: Tensor) -> Tensor:
    """Extend a surrogate's (n, k) `gaps` at a few (n, d) `latent` points to (rows, d) `points`, by a quadratic."""
    own = answer.whiten(latent)
    inner = torch.cat([own, answer.whiten(points)]) @ own.T
    kernel = 1 + inner + _CURVATURE * inner.square()
    kernel.diagonal().mul_(1 + 1e-6)
    return kernel[len(own) :] @ torch.linalg.solve_ex(kernel[: len(own)], gaps).result


def emulate(prior: Prior, answer: Gaussian, latent: Tensor, values: Tensor) -> tuple[Emulator, float]:
    """Fit (n, k) `values` at (n, d) `latent` points. Also returns the mean norm of the errors at points left out."""
    distances = answer.whiten(latent).norm(dim=1)
    reach = ((latent - answer.mean) / answer.std).abs().amax(1)  # unlike the distance, it is small along a bent ridge
    judged = (distances <= distances.median().clamp_min(_TYPICAL * math.sqrt(len(answer.mean) + 2))) & (reach <= _NEAR)
    if judged.sum() < _FEWEST_JUDGES:
        judged = distances <= distances.median()
    # The solves may lie far wider than a collapsed answer, and it is they that the kernel must span.
    width = radii(answer, latent[judged]).square().mean().sqrt().clamp_min(1)
    cloud = replace(answer, spreads=width * answer.spreads)
    emulator = kriging.Emulator(prior, cloud, latent, values, judged, start=_SMOOTH)
    return emulator, float(emulator.left_out().norm(dim=1).mean().nan_to_num(math.inf, math.inf))


def sample(residuals: Emulator, answer: Gaussian, random: RandomStream) -> tuple[Tensor, int]:
    """Return (draws, d) latent points of the posterior under `residuals`, and the stages that it took."""

    def target(standard: Tensor) -> Tensor:
        latent = answer.unwhiten(standard)
        return (residuals(latent).square().sum(1) + latent.square().sum(1)).nan_to_num(math.inf, math.inf) / -2

    def base(standard: Tensor) -> Tensor:
        return standard.square().sum(1) / (-2 * wider**2)

    wider = 1 + (_WIDER - 1) / math.sqrt(len(answer.mean))
    points = wider * random.cloud(_PARTICLES, len(answer.mean))
    particles = smc.evaluate(smc.temper(points, base, _EFFORT, random, _EFFORT, _STAGES), target)
    stages = particles.steps

    def stacked(standard: Tensor) -> Tensor:
        latent = answer.unwhiten(standard)
        return torch.cat([residuals(latent), latent], 1)

    # A thin ridge can leave the Gaussian without a change in the weights, since no particle lies where it goes.
    thin = main_axes(answer)[1][-1] < _THIN
    bent = (stages > 1 or thin) and len(answer.mean) <= _MOST_FOLLOWED
    followed = follow_ridges(stacked, particles.points, _PARTICLES, random) if bent else None
    return answer.unwhiten(particles.points if followed is None else followed), stages
