"""The likelihood as the samplers use it: a function of the residuals and of the noise's latent variables."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .noise import Noise
from .series import Autoregression

# Where each unknown is first tried, in latent units: 61 quantiles of its prior, and its tails.
_GRID = (-8, -6, -4, -3, *torch.special.ndtri(torch.linspace(1, 61, 61, device="cpu") / 62).tolist(), 3, 4, 6, 8)
_STEP = 1e-3  # of the differences in a latent unknown
_MULTIPLES = (0.0, 0.02, 0.1, 0.5, 1.0, 2.0)  # of a Newton step, which are all tried at once
_MOST_STEPS, _SETTLED = 30, 1e-4  # Newton's method ends when the cost falls by less
_CHUNK = 2**22  # numbers that are worked on at once

Terms = Callable[[Tensor], Tensor]  # from (..., n, unknowns) latent values to (..., n, terms) that add up to a density


@dataclass(frozen=True)
class Weights:
    """Makes least squares of the likelihood near one solve, as in Fisher scoring.

    Half the squared norm of `residuals` has the likelihood's slope there, and about its curvature.

    Attributes:
        factors, offset: (present,).
    """

    factors: Tensor
    offset: Tensor | float = 0.0
    series: Autoregression | None = None

    def __call__(self, changes: Tensor) -> Tensor:
        """Bring (..., present) `changes` or slopes of the residuals to unit noise."""
        return changes * self.factors if self.series is None else self.series.whiten(changes * self.factors)

    def residuals(self, residuals: Tensor) -> Tensor:
        """Bring (..., present) `residuals` themselves to unit noise."""
        return self(residuals) + self.offset


class Likelihood:
    """Attributes:
    unknowns: The number of the noise's unknowns.
    quadratic: Whether the density depends only on the sum of squares of each `Noise.level`.
    counts: (unknowns + 1,) the residuals of each level.
    constant: What `log_density` lacks to be the logarithm of the data's density.
    """

    def __init__(self, noise: Noise) -> None:
        self.noise, self.quadratic, self.unknowns = noise, noise.quadratic, len(noise.unknowns or ())
        self.counts = self.sums(torch.ones_like(noise.rows.data))
        # A perfect fit has the density 0, at the prior's median noise, so that a cost is about half a squared misfit.
        middle = self.values(noise.rows.data.new_zeros(self.unknowns))
        perfect = (
            noise.kind.log_prob(noise.rows.data, noise.rows.data, noise.settings(middle)).nan_to_num(0, 0, 0).sum()
        )
        if noise.factor.ndim == 2:
            perfect += (noise.known["std"] / noise.factor.diagonal()).log().sum()
        self.constant = float(perfect + self.counts[:-1] @ middle.log() if self.quadratic else perfect)

    def values(self, latent: Tensor) -> Tensor:
        """Map (..., unknowns) `latent` variables to the values of those settings."""
        return self.noise.unknowns.prior.to_physical(latent) if self.noise.unknowns else latent

    def sums(self, values: Tensor, level: Tensor | None = None) -> Tensor:
        """Add (..., k) `values` up by their (k,) `level`, to (..., unknowns + 1). The default is `Noise.level`."""
        if not self.unknowns:
            return values.sum(-1, keepdim=True)
        blank = values.new_zeros(*values.shape[:-1], self.unknowns + 1)
        return blank.index_add_(-1, self.noise.level if level is None else level, values)

    def log_density(self, residuals: Tensor, latent: Tensor, level: Tensor | None = None) -> Tensor:
        """Return (n,) less `constant`, for (n, k) `residuals` and (n, unknowns) `latent` variables.

        A `quadratic` likelihood may be given any columns with the same sums of squares, and their (k,) `level`.
        """
        density = self._terms(residuals, level)(latent).sum(-1) - (0 if self.quadratic else self.constant)
        return density.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def profile(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (n,) cost of (n, present) `residuals` at their likeliest noise, and its (n, unknowns) variables.

        The cost is minus the log density of the residuals and of those latent variables.
        """
        latent = residuals.new_zeros(len(residuals), self.unknowns)
        if self.unknowns and len(residuals):
            rows = len(residuals) if self.quadratic else max(1, _CHUNK // (len(_GRID) * residuals.shape[1]))
            latent = torch.cat([self._likeliest(self._terms(part), len(part)) for part in residuals.split(rows)])
        return 0.5 * latent.square().sum(1) - self.log_density(residuals, latent), latent

    def curvature(self, residuals: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Return the rising (unknowns,) curvatures of the cost in the noise, and their directions as columns.

        It is taken at (unknowns,) `latent` variables, for (present,) `residuals`.
        """
        if not self.unknowns:
            return latent, latent.new_zeros(0, 0)
        _, values, directions = self._derivatives(self._terms(residuals[None]), latent[None])
        return values[0], directions[0]

    def weights(self, residuals: Tensor, latent: Tensor) -> Weights:
        """Return the weights at (present,) `residuals`, with (unknowns,) `latent` variables."""
        noise, values = self.noise, self.values(latent)
        if self.quadratic:
            return Weights(1 / _with_one(values)[noise.level])
        with torch.inference_mode(False), torch.enable_grad():
            moving, settings = residuals.clone().requires_grad_(), noise.settings(values.clone())
            density = noise.kind.log_prob(noise.rows.data, noise.outputs(moving), settings)
            slope = -torch.autograd.grad(density.sum(), moving)[0].nan_to_num(0, 0, 0)
        factors = (noise.factor / noise.deviation(noise.outputs(residuals), values)).nan_to_num(0, 0, 0)
        if (series := Autoregression.of(settings)) is None:
            # Beyond the noise, the secant of the slope is the curvature that steps back to the data, as in IRLS.
            factors = factors.where((factors * residuals).abs() <= 1, (slope / residuals).abs().sqrt())
        working = (slope / factors).nan_to_num(0, 0, 0)
        working = working if series is None else series.color_transposed(working)
        return Weights(factors, working - Weights(factors, series=series)(residuals), series)

    def _terms(self, residuals: Tensor, level: Tensor | None = None) -> Terms:
        """Return the terms of the density of (n, k) `residuals`: one a level if it is `quadratic`, else one a row."""
        noise = self.noise
        if not self.quadratic:
            outputs = noise.outputs(residuals)
            return lambda latent: noise.kind.log_prob(noise.rows.data, outputs, noise.settings(self.values(latent)))
        halves = -0.5 * self.sums(residuals.square(), level)
        if not self.unknowns:
            return lambda latent: halves

        def terms(latent: Tensor) -> Tensor:
            scales = _with_one(self.values(latent))
            return halves / scales**2 - self.counts * scales.log()

        return terms

    def _owners(self) -> list[tuple[Tensor, Tensor]]:
        """For each setting, return each term's (terms,) unknown, and (unknowns,) ones at the setting's own.

        A term depends on one unknown of a setting, so all of those can be moved at once.
        """
        assert self.noise.unknowns is not None
        parts, data = self.noise.unknowns.parts, self.noise.rows.data
        each = torch.arange(self.unknowns + 1, device=data.device)
        return [
            (each if self.quadratic else owner, data.new_tensor([name == own for own, _ in parts]))
            for name, owner in self.noise.unknowns.owners.items()
        ]

    def _likeliest(self, terms: Terms, count: int) -> Tensor:
        """Return the (count, unknowns) latent variables of least cost: from a grid, and then by Newton's method."""
        data, owners = self.noise.rows.data, self._owners()
        latent, grid, multiples = (
            data.new_zeros(count, self.unknowns),
            data.new_tensor(_GRID),
            data.new_tensor(_MULTIPLES),
        )
        for owner, own in owners:
            tried = latent + grid[:, None, None] * own
            density = self.sums(terms(tried), owner)[..., :-1] - 0.5 * tried**2
            latent = latent + own * grid[density.nan_to_num(-torch.inf, -torch.inf).argmax(0)]
        for _ in range(_MOST_STEPS):
            gradient, curvatures, directions = self._derivatives(terms, latent)
            step = -(directions @ (directions.mT @ gradient[..., None] / curvatures[..., None]))[..., 0]
            tried = latent + multiples[:, None, None] * step / step.abs().amax(1, keepdim=True).clamp_min(1)
            costs = (0.5 * tried.square().sum(2) - terms(tried).sum(2)).nan_to_num(torch.inf, torch.inf, torch.inf)
            least, best = costs.min(0)
            latent = tried.gather(0, best[None, :, None].expand(1, *latent.shape))[0]
            if not (costs[0] - least > _SETTLED).any():
                break
        return latent

    def _derivatives(self, terms: Terms, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the cost's (n, unknowns) gradient at `latent`, and its curvatures and their directions."""
        owners, size = self._owners(), self.unknowns + 1
        pairs = list(itertools.combinations(range(len(owners)), 2))
        moves = [own for _, own in owners] + [owners[a][1] + owners[b][1] for a, b in pairs]
        shifts = _STEP * torch.stack([0 * moves[0], *moves, *(-move for move in moves)])
        found = -terms(latent + shifts[:, None])
        ahead, behind = found[1:].chunk(2)
        bends = (ahead + behind - 2 * found[0]) / _STEP**2
        gradient, hessian = latent.clone(), latent.new_zeros(len(latent), size * size)
        for a, (owner, _) in enumerate(owners):
            gradient += self.sums(ahead[a] - behind[a], owner)[:, :-1] / (2 * _STEP)
            hessian.index_add_(1, owner * size + owner, bends[a] / 2)
        for (a, b), both in zip(pairs, bends[len(owners) :], strict=True):
            hessian.index_add_(1, owners[a][0] * size + owners[b][0], (both - bends[a] - bends[b]) / 2)
        hessian = hessian.view(-1, size, size)[:, :-1, :-1].nan_to_num(0, 0, 0)
        values, directions = torch.linalg.eigh(hessian + hessian.mT)
        # The prior adds 1. Where the likelihood curves the wrong way, its size still tells how far to step.
        values, order = (1 + values.abs()).clamp_max(1 / math.ulp(1.0) ** 2).sort(1)
        return gradient.nan_to_num(0, 0, 0), values, directions.gather(2, order[:, None].expand_as(directions))


def _with_one(values: Tensor) -> Tensor:
    """Append the scale of the known noise to (..., unknowns) `values`."""
    return torch.cat([values, values.new_ones(*values.shape[:-1], 1)], -1)
