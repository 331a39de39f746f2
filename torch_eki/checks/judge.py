"""Runs the checks of a fit, in the order in which one fault explains another. A new check is added here."""

from torch import Tensor

from . import estimated_noise, misfit
from .finding import Finding
from .fit import Fit
from .measured_share import measured_share
from .outlier import outlier
from .prior_conflict import prior_conflict
from .serial_correlation import serial_correlation

_SWAMPED = 2.0  # times the stated noise; the streaks in a larger misfit are the model's, and need no second warning


def judge(
    fit: Fit,
    center: Tensor,
    anomalies: Tensor | None,
    *,
    allowance: float = 1.0,
    cause: Finding | None = None,
    held_back: bool = False,
) -> list[Finding]:
    """Return what speaks against an answer with this `fit`.

    Args:
        center: (parameters,) the latent estimate.
        anomalies: (k, observations) rows whose Gram matrix is the posterior covariance of the outputs. None if the
            answer has no error bars.
        allowance: How many times the noise's misfit the method aims at.
        cause: What the method knows to explain a large misfit.
        held_back: Whether the slopes at the answer show that the prior forbids a far better fit.
    """
    large, exact = misfit.large(fit, center, allowance, cause), estimated_noise.exact_fit(fit)
    whitened = None if anomalies is None else fit.whiten(anomalies)
    streaks = None
    if whitened is not None and not (exact or (large and misfit.noise_factor(fit) > _SWAMPED)):
        streaks = serial_correlation(fit, whitened)
    absorbed = exact or streaks or estimated_noise.no_signal(fit)
    found = [
        large or misfit.small(fit),
        absorbed or (None if large else outlier(fit)) or estimated_noise.unlike_groups(fit),
        None if whitened is None else measured_share(fit, whitened),
        estimated_noise.inseparable(fit),
        None if large else prior_conflict(fit.problem.prior, center, held_back),
    ]
    return [finding for finding in found if finding]
