"""A model of the residuals around a Gaussian answer, from the solves near it, and the posterior that it implies."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.priors.prior import Prior
from ...randomness import RandomStream
from ...sampling import smc
from ...surrogates.kernel import KernelFit
from .ridges import follow_ridges

_MOST_POINTS = 150  # beyond one a parameter
_NEAR = 10  # standard deviations of a parameter, within which a solve is at the answer and not on the way to it
_LENGTHS = (2.0, 10.0)  # of the kernel, in units of the points' distance from the answer
_NUGGETS = (1e-13, 1e-8, 1e-3)  # from a smooth model to a rough one
_PARTICLES = 1000  # their 5 % quantile is good to 0.07 standard deviations
_WIDER = 1.5  # than the answer, where the sampler starts, so that it sees the tails
_STAGES, _EFFORT = 6, smc.Effort(least=4, most=12, memory=0.4)
_MOST_FOLLOWED = 15  # parameters: following a ridge takes all slopes at every draw
_THIN = 0.1  # the shortest axis of the correlations: that of two parameters correlated by 0.99
_CURVATURE = 0.1  # a correction's quadratic terms, as a share of its linear ones' variance

Emulator = Callable[[Tensor], Tensor]  # from (n, d) latent points to (n, k) values


@dataclass(frozen=True)
class Gaussian:
    """Latent points mean + u factor for standard-normal rows u. `inverse` maps offsets back."""

    mean: Tensor
    factor: Tensor
    inverse: Tensor

    @classmethod
    def fit(cls, points: Tensor) -> "Gaussian":
        """Match (n, d) `points`, n > d. The factor's rows are the principal axes of their correlations."""
        mean, std = points.mean(0), points.std(0).clamp_min(1e-14)
        _, values, axes = torch.linalg.svd((points - mean) / std / math.sqrt(len(points) - 1), full_matrices=False)
        values = values.clamp_min(1e-14)[:, None]
        return cls(mean, values * axes * std, (axes / values / std).T)

    def latent(self, standard: Tensor) -> Tensor:
        return self.mean + standard @ self.factor

    def standard(self, latent: Tensor) -> Tensor:
        return (latent - self.mean) @ self.inverse


def nearest(answer: Gaussian, latent: Tensor) -> Tensor:
    """Return the indices of as many of (n, d) `latent` points as an emulator should take."""
    return answer.standard(latent).norm(dim=1).argsort()[: len(answer.mean) + _MOST_POINTS]


def condensed(residuals: Tensor) -> Tensor:
    """Rotate (n, observed) `residuals` into at most n columns. Every combination of the rows keeps its norm."""
    return torch.linalg.qr(residuals.T, mode="r").R.T if residuals.shape[1] > len(residuals) else residuals


def correction(answer: Gaussian, latent: Tensor, gaps: Tensor, points: Tensor) -> Tensor:
    """Extend a surrogate's (n, k) `gaps` at a few (n, d) `latent` points to (rows, d) `points`, by a quadratic."""
    own = answer.standard(latent)
    inner = torch.cat([own, answer.standard(points)]) @ own.T
    kernel = 1 + inner + _CURVATURE * inner.square()
    kernel.diagonal().mul_(1 + 1e-6)
    return kernel[len(own) :] @ torch.linalg.solve_ex(kernel[: len(own)], gaps).result


def emulate(prior: Prior, answer: Gaussian, latent: Tensor, values: Tensor) -> tuple[Emulator, float]:
    """Fit (n, k) `values` at (n, d) `latent` points, in whichever coordinates best predict a point left out.

    A bound or a skewed prior bends a model only in the latent variables, and a product only in the physical ones.
    Also returns the mean norm of the errors at the points left out.
    """
    std, dimension = answer.factor.norm(dim=0), len(answer.mean)
    below, center, above = prior.to_physical(torch.stack([answer.mean - std / 8, answer.mean, answer.mean + std / 8]))
    slope = ((above - below).abs() / (std / 4)).clamp_min(1e-300)
    distances = answer.standard(latent).norm(dim=1)
    reach = ((latent - answer.mean) / std).abs().amax(1)  # unlike the distance, it stays small along a bent ridge
    near = reach <= _NEAR
    judged = (distances <= distances.median().clamp_min(2 * math.sqrt(dimension + 2))) & near
    if judged.sum() < 3:
        judged = distances <= distances.median()

    def attempt(rows: Tensor, physical: bool, length: float, nugget: float) -> tuple[float, Emulator]:
        def offsets(points: Tensor) -> Tensor:
            return (prior.to_physical(points) - center) / slope if physical else points - answer.mean

        own, apart = offsets(latent[rows]), distances[rows]
        inner = apart <= apart.median().clamp_min(2 * math.sqrt(dimension + 2))
        unit = length * own[inner].norm(dim=1).square().mean().sqrt()
        fit = KernelFit(own / unit, values[rows], 4.5, nugget)
        error = float(fit.left_out(judged[rows]).norm(dim=1).mean().nan_to_num(math.inf, math.inf))
        return error, lambda points: fit(offsets(points) / unit)

    # Solves from far away teach the shape of a gentle model, and spoil the fit of a steep one.
    subsets = [torch.ones_like(near), *([near | judged] if dimension + 4 < near.sum() < len(near) else [])]
    choices = list(itertools.product(subsets, (False, True), _LENGTHS))
    tried = [attempt(rows, physical, length, _NUGGETS[0]) for rows, physical, length in choices]
    best = min(range(len(tried)), key=lambda index: tried[index][0])
    rows, physical, length = choices[best]
    tried = [tried[best], *(attempt(rows, physical, length, nugget) for nugget in _NUGGETS[1:])]
    error, emulator = min(tried, key=lambda entry: entry[0])
    return emulator, error


def sample(residuals: Emulator, answer: Gaussian, random: RandomStream) -> tuple[Tensor, int]:
    """Return (draws, d) latent points of the posterior under `residuals`, and the stages that it took."""

    def target(standard: Tensor) -> Tensor:
        latent = answer.latent(standard)
        return (residuals(latent).square().sum(1) + latent.square().sum(1)).nan_to_num(math.inf, math.inf) / -2

    def base(standard: Tensor) -> Tensor:
        return standard.square().sum(1) / (-2 * wider**2)

    wider = 1 + (_WIDER - 1) / math.sqrt(len(answer.mean))
    points = wider * random.cloud(_PARTICLES, len(answer.mean))
    particles = smc.Particles(points, target(points))
    for stages in range(1, _STAGES + 1):
        particles = smc.reweight(particles, base, random)
        if stages > 1 or particles.power < 1:
            particles = smc.evaluate(smc.move(particles, base, _EFFORT, random), target)
        if particles.power == 1:
            break

    def stacked(standard: Tensor) -> Tensor:
        latent = answer.latent(standard)
        return torch.cat([residuals(latent), latent], 1)

    # A thin ridge can leave the Gaussian without a change in the weights, since no particle lies where it goes.
    thin = (answer.factor[-1] / answer.factor.norm(dim=0)).norm() < _THIN
    bent = (stages > 1 or thin) and len(answer.mean) <= _MOST_FOLLOWED
    followed = follow_ridges(stacked, particles.points, _PARTICLES, random) if bent else None
    return answer.latent(particles.points if followed is None else followed), stages
