"""Normal noise with a full covariance matrix."""

from typing import Any

import torch
from torch import Tensor

from .. import labels
from .lognormal import LogNormalNoise
from .normal import NormalNoise
from .rows import Rows


class CovarianceNoise(NormalNoise):
    """Noise with an (observations, observations) covariance `matrix`: of the logarithms, if `logarithmic`.

    Its own methods treat each observation alone, with its marginal deviation. `Noise` whitens by the factor.
    """

    short_form = True

    def __init__(self, matrix: Any, logarithmic: bool = False) -> None:
        super().__init__(1.0)
        self.matrix, self.logarithmic = matrix, logarithmic

    def constants(self, rows: Rows) -> dict[str, Tensor]:
        return {"std": self.factor(rows).norm(dim=1)}

    def check(self, rows: Rows, known: Any) -> None:
        (LogNormalNoise() if self.logarithmic else NormalNoise()).check(rows, known)

    def factor(self, rows: Rows) -> Tensor:
        """Return the (present, present) Cholesky factor."""
        present = rows.present.flatten()
        cov = labels.aligned("noise_cov", self.matrix, [labels.flattened(rows.axes)] * 2, present.device)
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
