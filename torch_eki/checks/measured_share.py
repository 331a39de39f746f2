"""Do error bars that grow with the measured value bias the answer? Readings that are low by chance then weigh more."""

import torch
from torch import Tensor

from .finding import Finding, define
from .fit import Fit

BIASED = 0.5  # standard deviations
_EXACT = 1e-5  # error bars that follow a formula of the data do so up to rounding, and measured ones never do
_FEWEST = 5  # distinct values, of which three determine the formula


def measured_share(fit: Fit, anomalies: Tensor) -> Finding | None:
    """Estimate the bias, which is that of data shifted by minus the slope of their variance.

    Args:
        anomalies: (k, present) rows whose Gram matrix is the posterior covariance of the whitened outputs.
    """
    noise = fit.problem.noise
    if noise.factor.ndim > 1 or noise.kind.logarithmic or (noise.factor == noise.factor[0]).all():
        return None
    rows, shift = noise.rows, torch.zeros_like(fit.outputs)
    for group in rows.group[fit.known].unique().tolist():
        where = (rows.group == group) & (rows.data != 0)
        shift[where] = -variance_slopes(rows.data[where], noise.factor[where] ** 2)
    bias = float((anomalies @ fit.whiten(_among_all(fit, shift))[0]).norm())
    if not bias > BIASED:
        return None
    share = float((noise.factor / rows.data.abs())[shift != 0].median())
    return Finding("measured_share", bias, BIASED, "relative", {"share": share})


def variance_slopes(data: Tensor, variances: Tensor) -> Tensor:
    """Return the (m,) slopes of `variances` that are a quadratic in the size of the (m,) `data`; zeros otherwise."""
    if len((sizes := data.abs()).unique()) < _FEWEST:
        return torch.zeros_like(data)
    design = torch.stack([sizes * 0 + 1, sizes, sizes**2], 1) / variances[:, None]
    norms = design.norm(dim=0)
    terms = torch.linalg.pinv(design / norms).sum(1) / norms
    exact = (design @ terms - 1).abs().max() < _EXACT
    return exact * data.sign() * (terms[1] + 2 * terms[2] * sizes)


def _among_all(fit: Fit, values: Tensor) -> Tensor:
    """Map (present,) `values` to (1, observations)."""
    return torch.zeros_like(fit.problem.observations).index_copy(0, fit.problem.present, values)[None]


define(
    "measured_share",
    "The error bars are computed from the measured values, so readings that are low by chance weigh more, which "
    "biases the estimate by about {value:.1f} standard deviations. For a share of the prediction, use "
    "noise=NormalNoise(relative={share:.2g}); for counts, use noise=CountNoise().",
)
