"""Checks of a finished run: the spread of its predictions, and reasons to distrust it."""

import math

import torch
from torch import Tensor

from ..problem.problem import InverseProblem
from ..updates.state import StopReason

_TAIL_PROBABILITY = 1e-3
_UNCONFIRMED_RATIO = 1.1
_COLLAPSED_SHARE = 0.2


def linearized_anomalies(members: Tensor, outputs: Tensor, answer: Tensor) -> Tensor:
    """Carry the spread of the final ensemble through a linear fit of the last predictions, with no new solve.

    Args:
        members: (members, parameters) the last latent points that were predicted.
        outputs: (members, observations) their predictions.
        answer: (samples, parameters) the final latent points.

    Returns:
        (rank, observations) rows whose Gram matrix is the covariance of the predictions.
    """
    old, new = members - members.mean(0), (answer - answer.mean(0)) / math.sqrt(max(1, len(answer) - 1))
    if len(old) > old.shape[1]:
        weights = torch.linalg.qr(new, mode="r").R @ torch.linalg.pinv(old, rtol=1e-12)
    else:
        weights = new @ old.T @ torch.linalg.pinv(old @ old.T, rtol=1e-12, hermitian=True)
    return (weights - weights.mean(1, keepdim=True)) @ outputs


def misfit_warning(problem: InverseProblem, misfit: float, target: float | None) -> str | None:
    """Compare the misfit with its chi-squared law, allowing for a discrepancy rule that stops early."""
    if math.isnan(misfit):
        return "The model failed at the estimate, so its misfit is unknown."
    count = problem.observed_count
    stated = f"for the stated noise ({count} observations should give about {math.sqrt(count):.3g})"
    allowance = 1.0 if target is None else max(1.0, target / problem.noise_level)
    if 1 - _chi_squared_cdf((misfit / allowance) ** 2, count) < _TAIL_PROBABILITY:
        return (
            f"The misfit {misfit:.4g} is implausibly large {stated}. The run ended early, the noise is "
            "understated, or the model cannot fit the data; the spread does not include that error."
        )
    freedom = count - problem.prior.dimension
    if freedom > 0 and _chi_squared_cdf(misfit**2, freedom) < _TAIL_PROBABILITY:
        return f"The misfit {misfit:.4g} is implausibly small {stated}. The noise is probably overstated."
    return None


def unfinished_warning(stop: StopReason | None, target: float | None) -> str | None:
    """Flag a rule without a `target`, and so one that aims at the posterior, that was cut short."""
    if target is not None or stop in (StopReason.COMPLETED, StopReason.CONVERGED):
        return None
    return f"The run ended ({stop}) before its rule had finished, so the spread may not be the posterior's."


def surrogate_warning(misfit: float, claimed: float | None, target: float | None) -> str | None:
    """Compare the true misfit at the estimate with the one that a surrogate `claimed` there."""
    if claimed is None or not misfit > max(_UNCONFIRMED_RATIO * max(claimed, target or 0), claimed + 1):
        return None
    return (
        f"The surrogate claims a misfit of {claimed:.4g} at the estimate, but the true model gives "
        f"{misfit:.4g}. Tighten the method's tolerance, raise its degree, or use LocalPC."
    )


def collapse_warning(answer: Tensor, whitened_anomalies: Tensor) -> str | None:
    """Check the spread of a (samples, parameters) latent `answer` and of its (rank, observed) predictions.

    For a linear model the posterior has trace(C) + trace(G C G^T) = parameters: variance that the data take
    from the latent variables reappears in the whitened predictions. An ensemble far below that has lost
    spread that the data do not account for.
    """
    variance = answer.var(0).sum() + whitened_anomalies.norm() ** 2
    share = float(variance) / answer.shape[1]
    if not share < _COLLAPSED_SHARE:
        return None
    return (
        f"The ensemble has collapsed: it holds {share:.1%} of the variance that a posterior would. "
        "Its spread is no error bar. Use more members, or localization."
    )


def _chi_squared_cdf(value: float, freedom: int) -> float:
    from scipy.special import chdtr  # here, since loading SciPy would slow every import of the package

    return float(chdtr(freedom, value))
