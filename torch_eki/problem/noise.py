"""Gaussian observation noise, reduced to the one thing that an inversion needs: whitening."""

from typing import Any

import torch
from torch import Tensor

from ..checks import as_float64


class Noise:
    """Noise on the observations that are present.

    Args:
        std: A number, or one standard deviation an observation; or None.
        cov: An (observations, observations) covariance; or None.
        present: Booleans in the shape of the observations, false where one is missing.

    Attributes:
        factor: (present,) standard deviations, or the (present, present) Cholesky factor.
    """

    def __init__(self, std: Any, cov: Any, present: Tensor) -> None:
        if (std is None) == (cov is None):
            raise ValueError(
                f"Give exactly one of noise_std and noise_cov, got {'neither' if std is None else 'both'}."
            )
        self.factor = _deviations(std, present) if cov is None else _cholesky(cov, present.flatten())

    @property
    def std(self) -> Tensor:
        """(present,) marginal standard deviations."""
        return self.factor if self.factor.ndim == 1 else self.factor.norm(dim=1)

    def whiten_(self, values: Tensor) -> Tensor:
        """Whiten (members, present) `values`, which may be overwritten to save a copy."""
        if self.factor.ndim == 1:
            return values.div_(self.factor)
        return torch.linalg.solve_triangular(self.factor.T, values, upper=True, left=False)


def _deviations(given: Any, present: Tensor) -> Tensor:
    std = as_float64("noise_std", given, present.device)
    if std.numel() != 1 and std.shape not in (present.shape, (present.numel(),)):
        raise ValueError(
            f"noise_std must be one number or have the observations' shape {tuple(present.shape)}, "
            f"got shape {tuple(std.shape)}. Pass a covariance matrix as noise_cov."
        )
    std = std.flatten().expand(present.numel())[present.flatten()]
    bad = ~(std.isfinite() & (std > 0))
    if bad.any():
        raise ValueError(
            f"noise_std must be positive and finite, got {float(std[bad][0])}. "
            "For exact data, give the size of misfit that you would accept."
        )
    return std


def _cholesky(given: Any, present: Tensor) -> Tensor:
    cov = as_float64("noise_cov", given, present.device)
    if cov.shape != (len(present), len(present)):
        raise ValueError(
            f"noise_cov must have shape {(len(present), len(present))}, got {tuple(cov.shape)}. "
            "Pass standard deviations as noise_std."
        )
    cov = cov[present][:, present]
    if not cov.isfinite().all():
        raise ValueError("noise_cov must be finite, got NaN or infinity. Mark missing data in observations.")
    scale = cov.diagonal().abs().sqrt()
    if ((cov - cov.T).abs() > 1e-5 * torch.outer(scale, scale)).any():
        raise ValueError("noise_cov must be symmetric, got a matrix that is not. Pass L @ L.T, not a factor L.")
    factor, info = torch.linalg.cholesky_ex(cov)
    # Rounding lets the factorisation of some singular matrices succeed, with a pivot near zero.
    if info or (factor.diagonal() < 1e-7 * scale).any():
        raise ValueError(
            "noise_cov must be positive definite, got a singular or indefinite matrix. "
            "Drop repeated observations, or add independent noise to the diagonal."
        )
    return factor
