"""Are neighbouring residuals so alike that error bars which assume independence are too narrow?"""

import torch
from torch import Tensor

from .chi_squared import extreme, rarity
from .finding import Finding, Verdicts, define
from .fit import Fit

_CHANCE = 4e-3  # that independent noise shows so large a correlation, of either sign
# The true spread over the reported one. Error bars of half the right size must be caught, and since the fit takes up
# part of the streaks, the estimate of that factor 2 runs low.
TOO_NARROW = 1.75
_MOST_LAGS = 500


def correlated(lag_one: Tensor, count: Tensor, problems: int = 1) -> Verdicts:
    """Test (n,) correlations of successive residuals among `count`, which are among so many `problems`."""
    limit = extreme(rarity(_CHANCE, problems), 1) / count.sqrt()
    return Verdicts(lag_one > limit, lag_one, limit)


def serial_correlation(fit: Fit, anomalies: Tensor) -> Finding | None:
    """Compare the answer's spread with the one that the residuals' own autocorrelation would give it.

    Args:
        anomalies: (k, present) rows whose Gram matrix is the posterior covariance of the whitened outputs.
    """
    rows = fit.problem.noise.rows
    if len(fit.standard) < 4:
        return None
    # In the order of the data, and with each group's rows together.
    orders: list[Tensor | slice] = [slice(None), *([rows.group.argsort(stable=True)] if len(rows.names) > 1 else [])]
    found = [(_autocorrelation(fit.standard[order]), order) for order in orders]
    found = [(correlations, order) for correlations, order in found if correlations[1:].any()]
    if not found:
        return None
    _, shares, directions = torch.linalg.svd(anomalies.nan_to_num(0, 0, 0), full_matrices=False)
    shares, size = shares.clamp_max(1), float(fit.standard.square().mean().clamp_max(1))
    ratio, lag_one = max((_widening(size * c, shares, directions[:, order]), float(c[1:].max())) for c, order in found)
    if not ratio > TOO_NARROW:
        return None
    modelled, misfit = "correlation_time" in fit.problem.noise.known, bool(fit.unexplained[:-1].any())
    details = {"correlation": lag_one, "modelled": modelled, "misfit": misfit}
    return Finding("serial_correlation", ratio, TOO_NARROW, "correlation_time", details)


def _autocorrelation(residuals: Tensor) -> Tensor:
    """Return the (lags + 1,) correlations of (m,) `residuals` from lag 0, as far as chance does not explain them.

    Other lags get what a first-order process would give them. Sensors that take turns in a table show at later lags.
    """
    count = len(residuals)
    lags = min(_MOST_LAGS, count // 4)
    found = torch.fft.irfft(torch.fft.rfft(residuals, 2 * count).abs() ** 2)[: lags + 1]
    found = found / found[0].clamp_min(1e-300)
    first = found[1] * correlated(found[1], residuals.new_tensor(count)).failed
    clear = found.abs() > extreme(_CHANCE / 4, lags) / count**0.5
    return found.where(clear, first ** torch.arange(lags + 1, device=found.device))


def _widening(covariances: Tensor, shares: Tensor, directions: Tensor) -> float:
    """Return the largest ratio of the true spread to the reported one, by the sandwich formula.

    Args:
        covariances: (lags + 1,) of the residuals.
        shares: (k,) the posterior spreads of the whitened outputs along the (k, m) `directions`.
    """
    count = directions.shape[1]
    spectrum = 2 * torch.fft.rfft(covariances, 2 * count).real - covariances[0]
    filtered = torch.fft.irfft(torch.fft.rfft(directions, 2 * count) * spectrum)[:, :count]
    variance = shares[:, None] * (filtered @ directions.T) * shares + torch.diag(1 - shares**2)
    return float(torch.linalg.eigvalsh(variance)[-1].clamp_min(0).sqrt())


def _sentence(found: Finding) -> str:
    remedy = (
        'If that is the instrument\'s noise, state it: noise=NormalNoise(std="estimate", correlation_time="estimate"), '
        "with times and groups if you have them."
    )
    if found.details["modelled"]:
        remedy = (
            "The stated correlation does not account for that: estimate correlation_time, or check times and groups."
        )
    misfit = (
        " They also hold much of the data's variation, so the estimated noise may stand for a misfit: the model "
        "cannot fit the data, or the search missed the right basin."
    )
    return (
        f"The residuals run in streaks (neighbours are correlated by {found.details['correlation']:.2f}), so the error "
        f"bars are about {found.value:.1f} times too narrow.{misfit * found.details['misfit']} {remedy}"
    )


define("serial_correlation", _sentence)
