"""What can be wrong with the chains. Each function returns a finding, or None if its check passed."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ...checks.finding import Finding, define
from ...sampling.convergence import convergence
from .trace import Worth

# Short chains give an R-hat of about 1 + chains / effective draws by chance alone, and many cells have outliers.
_R_HAT, _R_HAT_ANYWHERE = 1.1, 1.2  # of what is watched while the chains run, and of every cell
_FEWEST, _FEWEST_ANYWHERE = 200, 40  # effective draws; with 200, a 5 % quantile is off by 0.15 deviations
_DIVERGENT = 0.05  # of all trajectories; the step size is tuned to leave fewer
_SHORT_DIVERGENT, _SHORT_COUNT = 0.01, 3  # of those with short steps, which should get through anywhere
_MATTERS = 0.02  # of the posterior's mass

_REWRITE = "Narrow the priors, or fix a parameter that the data cannot tell from another"


class Tally(NamedTuple):
    """How many trajectories there were since the burn-in, and of each kind."""

    total: int
    divergent: int
    failed: int
    short: int
    short_divergent: int


def unconverged(
    worth: Worth, r_hat: Tensor, sizes: Tensor, names: Sequence[str], outputs: Tensor, cut_short: bool
) -> Finding | None:
    """Judge the chains' `worth`, and the (unknowns,) `r_hat` and effective `sizes` of the named unknowns.

    Args:
        outputs: (n, chains, present) at some of the draws.
    """
    if worth.r_hat > _R_HAT or r_hat.max() > _R_HAT_ANYWHERE:
        same_outputs = len(outputs) >= 8 and bool(convergence(outputs).r_hat.quantile(0.9) < _R_HAT)
        details, largest = {"cut_short": cut_short, "same_outputs": same_outputs}, max(float(r_hat.max()), worth.r_hat)
        return Finding("chains_disagree", largest, _R_HAT, names[int(r_hat.argmax())], details)
    for size, limit in ((min(worth.alone, worth.typical), _FEWEST), (worth.least, _FEWEST_ANYWHERE)):
        if size < limit:
            return Finding("few_effective_draws", size, limit, names[int(sizes.argmin())], {"cut_short": cut_short})
    return None


def divergences(tally: Tally) -> Finding | None:
    """A long step may diverge where a short one passes, which costs time and leaves no part of the posterior out."""
    share, details = tally.divergent / tally.total, {"divergent": tally.divergent, "total": tally.total}
    if share > _DIVERGENT:
        return Finding("divergences", share, _DIVERGENT, details=details)
    if tally.short_divergent >= max(_SHORT_COUNT, _SHORT_DIVERGENT * tally.short):
        return Finding("divergences", tally.short_divergent / tally.short, _SHORT_DIVERGENT, details=details)
    return None


def modes_left(left_out: float, rare: int) -> Finding | None:
    """Report the share of the mass in modes that are `left_out`, or how many were `rare` among the climbs."""
    if left_out > _MATTERS or rare:
        return Finding("modes_left", left_out, _MATTERS, details={"rare": rare})
    return None


def _remedy(found: Finding) -> str:
    return "Raise budget." if found.details["cut_short"] else f"{_REWRITE}, or give a larger budget."


def _disagreement(found: Finding) -> str:
    cause = "It may have several modes, or be a thin, bent ridge."
    if found.details["same_outputs"]:
        cause = "They do agree about the model's outputs, so parameters may trade places, as a network's weights can."
    return (
        f"The chains disagree (R-hat is {found.value:.3g}, where {found.limit} passes), most of all about "
        f"{found.subject}, so the draws do not yet cover the posterior. {cause} {_remedy(found)}"
    )


def _modes_left(found: Finding) -> str:
    assert found.value is not None
    what = "The search reached a mode only once, so there may be others that it missed."
    if found.value > _MATTERS:
        what = f"The posterior has more modes than the chains can cover, and about {found.value:.0%} of it is left out."
    return f"{what} Narrow the priors, or use emulate=False if the model is cheap."


define("chains_disagree", _disagreement)
define(
    "few_effective_draws",
    lambda found: (
        f"The draws are worth only {found.value:.0f} independent ones, where {found.limit:.0f} are needed, and least "
        f"for {found.subject}. So the intervals are rough. {_remedy(found)}"
    ),
)
define(
    "divergences",
    "{divergent} of the sampler's {total} trajectories diverged, so the draws may miss a narrow part of the posterior. "
    "The model may jump or have a wrong gradient there, or a scale may be free to shrink to 0. "
    "Smooth the model, or give such a scale a prior that keeps it from 0.",
)
define("modes_left", _modes_left)
