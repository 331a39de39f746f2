"""Posterior's warnings. Each function returns a sentence, or None if its check passed."""

import math

import torch
from torch import Tensor

from ..checks.blame import strained_priors, worst_rows
from ..problem.noise_levels import SMALLEST
from ..problem.priors.prior import extent
from ..problem.priors.swaps import describe_swap
from ..problem.problem import InverseProblem
from ..results.stop_reason import StopReason
from ..sampling.smc import Particles
from .fit import Fit
from .patch import TOLERANCE
from .search.search import MOST_MODES, Search

_UNMIXED = 0.6  # the correlation of the draws with where their last moves began
_CUT = 0.02
_ROUGH = 0.02  # the model's own noise over the data's, from which it matters to the test
_STRAINED, _CONFLICT = 3.0, 4.5  # prior standard deviations: worth naming beside a misfit, and alone
_UNLIKE = 2.0  # the ratio of two columns' noise from which one level for both misleads
_OUTLIERS, _OUTLYING = 3, 10.0  # how many are looked for, and how far out in the others' root mean square


def too_many(unknowns: int, most: int) -> str:
    return (
        f"Posterior serves at most {most} parameters and noise levels in this mode, got {unknowns}. "
        "Use LocalPC() or Direct() with TemperedEKI() (method=local_pc update=tempered), and give the noise level."
    )


def untested(stop: StopReason, errors: list[list[float]], roughness: float) -> str | None:
    """Explain a run that did not converge, from the test's `errors` in each mode that had not passed."""
    if stop == StopReason.CONVERGED:
        return None
    if not errors:
        return "The budget cut the search short, so there may be a better fit or another mode. Raise budget."
    found = "before any test"
    if all(errors):
        found = f"with an error in log density of {max(e[-1] for e in errors):.2g}, where {TOLERANCE} passes twice"
    cause = "Raise budget." if stop == StopReason.BUDGET else (
        "The posterior may be too bent for the emulator, or the model may jump. "
        "Narrow the priors, or use emulate=False if the model is cheap."
    )  # fmt: skip
    if roughness > _ROUGH:
        cause = (
            f"The model is noisy: it is stochastic, rough or rounded, by about {roughness:.2g} times the data's noise. "
            "Fix its seed, average several runs, tighten its tolerances, or print more digits."
        )
    return f"The run ended ({stop}) {found}, so the draws are not confirmed by the true model. {cause}"


def unsearched(search: Search) -> str | None:
    if len(search.modes) > MOST_MODES:
        return f"The search found {len(search.modes)} modes, and the draws cover only {MOST_MODES}. Narrow the priors."
    if search.unconfirmed:
        return (
            f"The search ended in {len(search.rivals) + len(search.modes)} places that fit almost equally well, and "
            "reached the best of them only once, so there may be a better fit or another mode. "
            "Narrow the priors, or use emulate=False if the model is cheap."
        )
    if not search.best.settled and search.finished:
        return "No descent reached the bottom of the best basin, so there may be a better fit. Narrow the priors."
    return None


def swapped(search: Search) -> str | None:
    """Report the twins that the draws leave out, if they would hold a share that shows."""
    heaviest = search.modes[0].log_mass
    kept, left = (sum(math.exp(m.log_mass - heaviest) for m in part) for part in (search.modes, search.swapped))
    if left < _CUT * (kept + left):
        return None
    return (
        f"{describe_swap(search.swaps.prior, search.swaps.orders[0])}, so the posterior has another mode, "
        f"with about {left / (kept + left):.0%} of its mass. The draws keep to one order of these terms. "
        "To choose it, give them priors that do not overlap."
    )


def unmixed(clouds: list[Particles]) -> str | None:
    if all(cloud.power == 1 and cloud.memory < _UNMIXED for cloud in clouds):
        return None
    return (
        "The sampler did not mix, so the draws may miss part of the posterior. It may be a thin, bent ridge, or the "
        "model may be stochastic. Fix a parameter that the data cannot tell from another, or narrow its prior."
    )


def untempered(power: float) -> str:
    return (
        f"The run ended (budget) with the likelihood at the power {power:.2g} and the particles unsettled, "
        "so the draws are not the posterior's. Raise budget, or leave emulate on."
    )


def cut_off(share: float, cause: str | None) -> str | None:
    if share < _CUT:
        return None
    return (
        f"The model fails, or gives outlying values, in a region that holds about {share:.0%} of the posterior. The "
        f"draws leave it out, and its edge is approximate. Mend the model, or end the prior there."
        + (f" First cause: {cause}" if cause else "")
    )


def several_modes(labels: Tensor) -> str | None:
    """Report the (draws,) mode `labels`."""
    shares = [f"{share:.0%}" for share in (labels.bincount() / len(labels)).tolist()]
    if len(shares) == 1:
        return None
    return (
        f"The posterior has {len(shares)} modes, with {', '.join(shares[:-1])} and {shares[-1]} of the draws, and "
        "there may be more. The estimate lies in the heaviest; a mean or a standard deviation over all means little."
    )


def misfit(fit: Fit, center: Tensor, cut_short: bool) -> str | None:
    """Compare the best `fit` with the noise. The (parameters,) latent `center` may strain the prior."""
    problem, noise = fit.problem, fit.problem.noise
    if not (fit.too_large or fit.too_small):
        return None
    stated = noise.factor[fit.known] if noise.factor.ndim == 1 else noise.std
    level = f"{fit.noise_factor:.3g} times the stated noise"
    if (stated == stated[0]).all():
        level = f"a noise level of {fit.noise_factor * float(stated[0]):.3g}, not {float(stated[0]):.3g}"
    opening = (
        f"The misfit {float(fit.standard[fit.known].norm()):.4g} is implausibly {{}} for the stated noise "
        f"({fit.count} observations should give about {fit.count**0.5:.3g}). The residuals suggest {level}."
    )
    if fit.too_small:
        return opening.format("small") + ' The error bars are then too wide; noise_std="estimate" mends that.'
    cause = 'The noise is understated (try noise_std="estimate"), or the model cannot fit the data'
    cause += ", or the budget ended before the fit was found." if cut_short else "; the error bars omit that error."
    blame = worst_rows(problem, fit.standard * fit.known), strained_priors(problem.prior, center, _STRAINED)
    return " ".join(filter(None, (opening.format("large"), cause, *blame)))


def outlier(fit: Fit) -> str | None:
    """Find a reading that a plausible total hides, or that an estimated level has grown to hold."""
    sizes, problem = fit.standard.abs().sort().values, fit.problem
    if not fit.likelihood.quadratic or fit.too_large or len(sizes) < problem.prior.dimension + _OUTLIERS + 6:
        return None
    typical = float(sizes[:-_OUTLIERS].square().mean().sqrt())
    if not sizes[-1] > _OUTLYING * (typical if fit.likelihood.levels else max(1.0, typical)):
        return None
    return (
        f"An observation lies far beyond the noise of the others. {worst_rows(problem, fit.standard)} "
        'Check it, mark it NaN, or use noise_model="student_t".'
    )


def unlike_columns(fit: Fit) -> str | None:
    """Find columns that share one estimated level although their noise differs, by Bartlett's test."""
    from scipy.special import chdtrc

    problem, levels = fit.problem, fit.problem.noise.levels
    if levels is None or levels.columns != (None,) or len(problem.shape) < 2 or not fit.likelihood.quadratic:
        return None
    column, blank = problem.present % problem.shape[-1], fit.residuals.new_zeros(problem.shape[-1])
    counts = blank.index_add(0, column, torch.ones_like(fit.residuals))
    variances, counts = (blank.index_add(0, column, fit.residuals**2) / counts)[counts > 0], counts[counts > 0]
    freedom = counts - problem.prior.dimension  # as if every parameter had been spent on each column
    if len(counts) < 2 or freedom.min() < 2 or variances.max() < _UNLIKE**2 * variances.min():
        return None
    statistic = freedom @ ((freedom @ variances / freedom.sum()) / variances).log()
    if chdtrc(len(counts) - 1, float(statistic / (1 + 1 / (2 * freedom.min())))) > 1e-3:
        return None
    return (
        f"The columns share one noise level, but their residuals range from {float(variances.min().sqrt()):.2g} to "
        f"{float(variances.max().sqrt()):.2g}, so the error bars are off. "
        f'Give each its own, with noise_std=["estimate"] * {problem.shape[-1]}.'
    )


def strained(problem: InverseProblem, center: Tensor, held_back: bool) -> str | None:
    """Report a (parameters,) latent `center` that the prior all but rules out, or has `held_back` from a better fit."""
    text = strained_priors(problem.prior, center, max(1.0, 0.8 * float(center.abs().max())) if held_back else _CONFLICT)
    return text and f"{text} The data and the prior disagree: check its units, or widen it."


def unknown_noise(fit: Fit) -> str | None:
    """An estimated level absorbs any misfit, so say when it has absorbed something that is not noise."""
    levels = fit.problem.noise.levels
    if levels is None:
        return None
    if fit.streaky:
        return (
            "The residuals run in streaks and hold much of the data's variation, so the estimated noise level stands "
            "for a misfit: the model cannot fit the data, or the search missed the right basin. "
            "The error bars assume independent noise, and are too narrow."
        )
    if all(levels.scale_free) and fit.useless:  # a prior on the level says that such noise was expected
        return (
            "The model explains almost none of the data's variation, so the estimated noise is just their spread. "
            "Unless there is no signal, check the order and units of the model's outputs, and the priors."
        )
    lowest = extent(levels.prior)[0]
    if (fit.scales[:-1] < 100 * lowest)[list(levels.scale_free)].any():
        return (
            f"The model fits the data exactly, to {100 * SMALLEST:g} of their size, so there is no noise to estimate. "
            "Give noise_std the size of misfit that you would accept."
        )
    return None
