"""The Kalman algebra that all rules share.

Everything is whitened, so the noise covariance is `regularization` times the identity. With J members,
X and A are the anomalies of the members and of their predictions, divided by sqrt(J - 1), and a row d of
innovations moves its member by d (A^T A + alpha I)^-1 A^T X. The work is done in the smaller of ensemble space
and observation space.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

# A Gram matrix loses eigenvalues below eps * its trace. That is harmless while alpha is far larger.
_GRAM_RANGE = 1e9
_CACHE_VALUES = 2**17

Localization: TypeAlias = Callable[["Spectrum", Tensor, Tensor, float], Tensor]  # a tapered `Spectrum.shift`


def anomalies(rows: Tensor) -> Tensor:
    """Return (members, n) `rows`, centred and scaled so that their Gram matrix is the sample covariance."""
    return (rows - rows.mean(0)).div_(math.sqrt(len(rows) - 1))


class Spectrum:
    """One decomposition A = F H that serves every regularization from `smallest` up.

    F^T F and H H^T are diagonal, and their product holds the eigenvalues of the predictions' covariance.

    Args:
        residuals: (members, observations) whitened data minus predictions.
    """

    def __init__(self, residuals: Tensor, smallest: float) -> None:
        a = anomalies(residuals).neg_()
        self.output_anomalies = a
        in_ensemble_space = len(a) <= a.shape[1]
        gram = a @ a.T if in_ensemble_space else a.T @ a
        self.trace = trace = float(gram.trace())
        self._right: tuple[Tensor, ...]
        if not math.isfinite(trace):  # keep NaN out of LAPACK; the loop reports the overflow
            self.values, self._left, self._right = a[0, :1] * math.nan, a[:, :1], (a[:1].T,)
        elif trace > _GRAM_RANGE * smallest:
            self._left, singular, vh = torch.linalg.svd(a, full_matrices=False)
            singular = singular * (singular > 1e-14 * singular[0])
            self.values, self._right = singular.square(), (vh.T.mul_(singular),)
        else:
            values, vectors = torch.linalg.eigh(gram)
            self.values = values.clamp_min(0)
            self._left = vectors if in_ensemble_space else a @ vectors
            self._right = (a.T, vectors) if in_ensemble_space else (vectors,)

    def project(self, rows: Tensor) -> Tensor:
        """Return rows H^T for (n, observations) `rows`."""
        for factor in self._right:
            rows = rows @ factor
        return rows

    def shift(self, members: Tensor, innovations: Tensor, alpha: float, taper: Localization | None = None) -> Tensor:
        """Return the moves of (members, parameters) `members` for (n, observations) `innovations`."""
        if taper is not None:
            return taper(self, members, innovations, alpha)
        return self.project(innovations) / (self.values + alpha) @ (self._left.T @ anomalies(members))

    def shrink(self, members: Tensor, alpha: float) -> Tensor:
        """Return the moves that give (members, parameters) `members` the Kalman covariance, with no noise."""
        total = self.values + alpha
        gain = math.sqrt(len(members) - 1) / (total + (alpha * total).sqrt())
        return -self.project(self.output_anomalies) * gain @ (self._left.T @ anomalies(members))

    def remaining(self, residual: Tensor, alphas: Tensor) -> Tensor:
        """Return |alpha (A^T A + alpha I)^-1 r|^2 for an (observations,) residual r and (n,) `alphas`."""
        weights = self.project(residual[None]).square() * self._left.square().sum(0)
        total = self.values + alphas[:, None]
        return residual.square().sum() - (weights / total * (1 + alphas[:, None] / total)).sum(1)

    def gain(self, residual: Tensor) -> list[float]:
        """Return how far an undamped step would lower |r|^2 for an (observations,) residual r.

        The mean and standard deviation of that gain follow, for an r of pure noise.
        """
        shares = 1 - (1 + self.values) ** -2
        gain = residual.square().sum() - self.remaining(residual, residual.new_ones(1))[0]
        return torch.stack([gain, shares.sum(), math.sqrt(2) * shares.norm()]).tolist()

    def weighted(self, factors: Tensor) -> Tensor:
        """Return the (members, observations) A f(A^T A), given the function's `factors` at `values`."""
        return self._expand(self._left * factors)

    def whiten(self, rows: Tensor, alpha: Tensor | float) -> Tensor:
        """Return rows (A^T A + alpha I)^-1/2 for (n, observations) `rows`."""
        root, roots = alpha**0.5, (self.values + alpha).sqrt()
        change = self._left.square().sum(0) / (roots * (roots + root))
        return (rows - self._expand(self.project(rows) * change)) / root

    def _expand(self, rows: Tensor) -> Tensor:
        """Return rows H."""
        for factor in reversed(self._right):
            rows = rows @ factor.T
        return rows


def perturbed_update(
    members: Tensor, residuals: Tensor, perturbations: Tensor, alpha: float, taper: Localization | None = None
) -> Tensor:
    """Return the ensemble after one Kalman update with noise covariance `alpha` I.

    Args:
        members: (members, parameters).
        residuals: (members, observations) whitened data minus predictions.
        perturbations: (members, observations) standard normals, scaled here by sqrt(alpha).
    """
    size, root = len(members), math.sqrt(alpha)
    if taper is None:
        in_ensemble_space = size <= residuals.shape[1]
        if in_ensemble_space:
            gram, cross = _member_products(residuals, perturbations, root)
        else:
            a = anomalies(residuals)
            gram, cross = a.T @ a, a.T @ anomalies(members)
        if float(gram.trace()) <= _GRAM_RANGE * alpha:  # Cholesky is several times faster than a spectrum
            gram.diagonal().add_(alpha)
            factor, _ = torch.linalg.cholesky_ex(gram)
            if not in_ensemble_space:
                innovations = torch.add(residuals, perturbations, alpha=root)
                return torch.addmm(members, innovations, torch.cholesky_solve(cross, factor), alpha=-1)
            x = anomalies(members)
            if x.shape[1] < size:  # solve for whichever has fewer columns
                return torch.addmm(members, cross.T, torch.cholesky_solve(x, factor), alpha=-1)
            return torch.addmm(members, torch.cholesky_solve(cross, factor).T, x, alpha=-1)
    innovations = torch.add(residuals, perturbations, alpha=root)
    return members + Spectrum(residuals, alpha).shift(members, innovations, alpha, taper)


def _member_products(residuals: Tensor, perturbations: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Return A A^T and A D^T, where A holds the anomalies of `residuals` and D = residuals + scale perturbations.

    Both inputs are (members, observations). On the CPU, blocks of observations keep the temporaries in cache.
    """
    size = len(residuals)
    width = max(512, _CACHE_VALUES // size) if residuals.device.type == "cpu" else residuals.shape[1]
    gram, cross = residuals.new_zeros(size, size), residuals.new_zeros(size, size)
    for block, noise in zip(residuals.split(width, 1), perturbations.split(width, 1), strict=True):
        centered = block - block.mean(0)
        gram.addmm_(centered, centered.T, alpha=1 / (size - 1))
        cross.addmm_(centered, torch.add(block, noise, alpha=scale).T, alpha=1 / math.sqrt(size - 1))
    return gram, cross
