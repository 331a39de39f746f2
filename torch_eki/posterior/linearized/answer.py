"""The posterior under an approximation, and how far from the true one its own solves say that it may be."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from ...problem.noise.likelihood import Likelihood
from ...randomness import RandomStream
from .approximation import Approximation
from .modes import Modes
from .noise import likeliest_noise

_TIED = 0.1  # scalars whose correlations have a smaller eigenvalue move as one


class Answer:
    """Attributes:
    noise: (unknowns,) the noise's likeliest latent variables, at which the rest is taken.
    scatter: (rows, present) the approximation's.
    mean: (k,) along the modes with slopes.
    """

    def __init__(self, approximation: Approximation, modes: Modes, likelihood: Likelihood, noise: Tensor) -> None:
        self.approximation, self.modes, self.count = approximation, modes, len(approximation.center)
        self.scatter = approximation.scatter(likelihood.weights(approximation.residuals, noise).factors)
        self.linear = approximation.linear(likelihood, self.scatter)
        self.noise = likeliest_noise(self.linear, noise)
        self.mode = self.linear.mode(self.noise)
        self.gaussian = self.linear.gaussian(self.mode)
        self.mean = self.gaussian.mean[: self.count]

    @functools.cached_property
    def straightened(self) -> "Answer":
        """The answer if the model had no curvature."""
        flat = replace(self.approximation, evens=0 * self.approximation.evens)
        return Answer(flat, self.modes, self.linear.likelihood, self.noise)

    def offsets(self, count: int, random: RandomStream) -> Tensor:
        """Return (count, parameters) draws less their mean, along all modes."""
        head = (self.gaussian.sample(count, random) - self.gaussian.mean)[:, : self.count]
        return torch.cat([head, random.normal(count, self.modes.dimension - self.count)], 1)

    @functools.cached_property
    def std(self) -> Tensor:
        """(watched,) standard deviations of the watched parameters' normal scores."""
        shapes, gaussian = self.modes.shapes(self.count), self.gaussian
        along = gaussian.directions[: self.count].T @ shapes
        return ((1 - along.square().sum(0)).clamp_min(0) + gaussian.spreads**2 @ along.square()).sqrt().clamp_min(1e-8)

    def in_deviations(self, moves: Tensor) -> Tensor:
        """Map (..., j) `moves` along the first modes to (..., watched), in the answer's standard deviations."""
        return moves @ self.modes.shapes(moves.shape[-1]) / self.std

    def overdispersion(self, offsets: Tensor) -> float:
        """Return the variance of (n, modes) `offsets` over the answer's, where the data have narrowed that."""
        narrowed = self.gaussian.directions[: self.count] * (1 - self.gaussian.spreads**2).clamp_min(0).sqrt()
        directions, cuts, _ = torch.linalg.svd(narrowed, full_matrices=False)
        variances = (1 - cuts**2).clamp_min(1e-12)
        ratios = ((offsets[:, : self.count] @ directions).square() / variances).mean(0)
        return float(ratios @ cuts**2 / cuts.square().sum().clamp_min(1e-300))

    def scalars(self, most: int) -> tuple[Tensor, Tensor]:
        """Return the places of the `most` best informed scalars among the watched, and their (scalars, k) pulls.

        A pull's product with a move along the modes is the change in that scalar, in its standard deviations.
        """
        places = self.modes.scalars[self.std[self.modes.scalars].argsort(stable=True)[: max(0, most)]]
        return places, (self.modes.shapes(self.count) / self.std).T[places]

    def covariance_times(self, rows: Tensor) -> Tensor:
        """Multiply (n, k) `rows` by the covariance along the modes."""
        directions = self.gaussian.directions[: self.count]
        return rows + rows @ directions * (self.gaussian.spreads**2 - 1) @ directions.T

    def shifted(self, pulls: Tensor, shifts: Tensor) -> Tensor:
        """Return the likeliest (k,) move that changes the scalars with these (n, k) `pulls` by (n,) `shifts`."""
        moves = self.covariance_times(pulls)
        return shifts @ torch.linalg.pinv(moves @ pulls.T, atol=_TIED, hermitian=True) @ moves

    def response(self, changes: Tensor) -> Tensor:
        """Return the (n, k) moves of the mean that (n, present) `changes` of the residuals would cause."""
        weights, root = self.mode.weights, self.mode.root
        return -(weights(changes) @ (root @ weights(self.linear.slopes)).T) @ (root @ self.linear.basis[: self.count].T)

    def surprise(self, changes: Tensor) -> Tensor:
        """Return the (n,) squared sizes of (n, present) `changes`, against all variation that the answer expects."""
        whitened = self.mode.weights(changes)
        seen = whitened @ (self.mode.root @ self.mode.weights(self.linear.slopes)).T
        return (whitened.square().sum(1) - seen.square().sum(1)).clamp_min(0)

    @functools.cached_property
    def shares(self) -> Tensor:
        """(k + rows,) how much each mode and each row of the scatter takes of the data's degrees of freedom."""
        return self.gaussian.directions.square() @ (1 - self.gaussian.spreads**2)
