"""Is the misfit as large as the stated noise should make it?"""

import math
from typing import Any

from torch import Tensor

from . import blame
from .chi_squared import IMPLAUSIBLE, extreme, rarity, upper_quantiles
from .finding import Finding, Verdicts, counted, define, joined
from .fit import Fit

_OVERSTATED = 0.8  # error bars that are less than a quarter too wide mislead nobody
_SUSPECT, _SUSPECT_CHANCE = 2.5, 0.01  # a prior is named beside a misfit from this many deviations, and this rarity


def too_large(squares: Tensor, count: Tensor, problems: int = 1) -> Verdicts:
    """Test (n,) sums of `count` `squares` of standard residuals, which are among so many `problems`."""
    limit = upper_quantiles(rarity(IMPLAUSIBLE, problems), count)
    return Verdicts(squares > limit, squares.sqrt(), limit.sqrt())


def too_small(squares: Tensor, count: Tensor, parameters: int, problems: int = 1) -> Verdicts:
    """Like `too_large`, allowing for the residuals that so many `parameters` can bring to zero."""
    freedom = count - parameters
    limit = upper_quantiles(1 - rarity(IMPLAUSIBLE, problems), freedom).minimum(_OVERSTATED**2 * freedom)
    return Verdicts(squares < limit, squares.sqrt(), limit.sqrt())


def is_large(fit: Fit, allowance: float = 1.0) -> bool:
    """Say whether the misfit is implausible, even if it may be `allowance` times the noise's."""
    return bool(too_large(fit.squares / allowance**2, fit.known.sum()).failed)


def large(fit: Fit, center: Tensor, allowance: float = 1.0, cause: Finding | None = None) -> Finding | None:
    """Report an implausible misfit, with its `cause` if known. The (parameters,) latent `center` may strain a prior."""
    found = too_large(fit.squares, fit.known.sum())
    if not found.value > allowance * found.limit:
        return None
    problem = fit.problem
    strained = blame.strained_priors(problem.prior, center, max(_SUSPECT, extreme(_SUSPECT_CHANCE, len(center))))
    details = blame.worst_rows(problem, fit.scores.where(fit.known, 0)) | {"strained": strained}
    found = found._replace(limit=allowance * found.limit)
    return found.finding("misfit_large", _worst_group(fit), cause=cause and cause.text, **details, **_suggestion(fit))


def small(fit: Fit) -> Finding | None:
    found = too_small(fit.squares, fit.known.sum(), fit.problem.prior.dimension)
    return found.finding("misfit_small", **_suggestion(fit)) if found.failed else None


def noise_factor(fit: Fit) -> float:
    """Return what the stated noise would have to be multiplied by."""
    noise = fit.problem.noise
    if not fit.likelihood.quadratic:  # a robust scale, which is what heavy tails were chosen for
        sizes = (noise.difference(fit.outputs) / fit.sizes)[fit.known].abs()
        return float(sizes.median()) / 0.6745
    return math.sqrt(float(fit.squares) / max(fit.count - fit.problem.prior.dimension, fit.count / 2))


def _suggestion(fit: Fit) -> dict[str, Any]:
    sizes, noise = fit.sizes[fit.known], fit.problem.noise
    level = float(sizes[0]) if (sizes == sizes[0]).all() else None
    setting = 'dispersion="estimate"' if noise.kind.discrete else 'noise_std="estimate"'
    return {"count": fit.count, "factor": noise_factor(fit), "level": level, "setting": setting}


def _worst_group(fit: Fit) -> str:
    groups = fit.by_group
    return max(groups, key=lambda name: groups[name][0] ** 2 / groups[name][1]) if len(groups) > 1 else ""


def _opening(found: Finding, word: str) -> str:
    count, factor, level = (found.details[key] for key in ("count", "factor", "level"))
    suggested = f"a noise level of {factor * level:.3g}, not {level:.3g}" if level else f"{factor:.3g} times as much"
    return (
        f"The misfit {found.value:.4g} is implausibly {word} for the stated noise ({counted(count, 'observation')} "
        f"should give about {count**0.5:.3g}). The residuals suggest {suggested}."
    )


def _large_sentence(found: Finding) -> str:
    details = found.details
    causes = (
        f"The noise is understated (try {details['setting']}), the run ended early, or the model cannot fit the data; "
        "the error bars omit that error."
    )
    suspects = blame.worst_rows_sentence(details), blame.strain_sentence(details["strained"])
    return joined(_opening(found, "large"), details["cause"] or causes, *suspects)


define("misfit_large", _large_sentence)
define(
    "misfit_small", lambda found: f"{_opening(found, 'small')} It is probably overstated, and the error bars too wide."
)
