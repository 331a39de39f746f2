"""What only Posterior's samplers can be faulted for. Each function returns a finding, or None if its check passed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..checks.finding import Finding, define
from ..problem.priors.swaps import describe_swap
from ..results.stop_reason import StopReason
from ..sampling.smc import Particles
from .patch import PASSES, TOLERANCE, Patch
from .search import stopping
from .search.minimum import Quadratic
from .search.search import MOST_MODES, Search

_TAIL = 1e-5  # the chance of a false alarm
_UNMIXED = 0.6  # the correlation of the draws with where their last moves began
_SHOWS = 0.02  # a share of the posterior that can move a 5 % quantile
_ROUGH = 0.02  # the model's own noise over the data's, from which it matters to the test


def unconfirmed(stop: StopReason, patches: list[Patch], roughness: float) -> Finding | None:
    """Explain a run that did not converge, from the `patches` that had not passed."""
    if stop == StopReason.CONVERGED:
        return None
    if not patches:
        return Finding("search_incomplete", subject="budget")
    if all(patch.passes >= PASSES for patch in patches):
        return Finding("unconfirmed", subject=str(stop), details={"model_noise": roughness, "edge": True})
    error = max(patch.errors[-1] for patch in patches) if all(patch.errors for patch in patches) else None
    return Finding("unconfirmed", error, TOLERANCE, str(stop), {"model_noise": roughness})


def _unconfirmed_sentence(found: Finding) -> str:
    when, roughness = "before any test", found.details["model_noise"]
    if found.value is not None:
        when = f"with an error in log density of {found.value:.2g}, where {found.limit} passes twice"
    cause = "Raise budget." if found.subject == StopReason.BUDGET else (
        "The posterior may be too bent for the emulator, or the model may jump. "
        "Narrow the priors, or use emulate=False if the model is cheap."
    )  # fmt: skip
    if found.details.get("edge"):
        when = "before it had found the edge of a region where the model fails"
        cause = "Some may lie in that region. Mend the model, or end the prior there."
    elif roughness > _ROUGH:
        cause = (
            f"The model is noisy: it is stochastic, rough or rounded, by about {roughness:.2g} times the data's noise. "
            "Fix its seed, average several runs, tighten its tolerances, or print more digits."
        )
    return f"The run ended ({found.subject}) {when}, so the draws are not confirmed by the true model. {cause}"


def search_incomplete(search: Search) -> Finding | None:
    if len(search.modes) > MOST_MODES:
        return Finding("search_incomplete", len(search.modes), MOST_MODES, "modes")
    if search.finished and search.missed > stopping.DOUBTFUL:
        details = {"starts": len(search.tried), "basins": len(search.basins)}
        return Finding("search_incomplete", search.missed, stopping.DOUBTFUL, "rivals", details)
    return Finding("search_incomplete", subject="descent") if not search.best.settled and search.finished else None


_SEARCHES = {
    "budget": "The budget cut the search short, so there may be a better fit or another mode. Raise budget.",
    "modes": "The search found {value} modes, and the draws cover only {limit}. Narrow the priors.",
    "rivals": "The search's {starts} starts ended in {basins} basins, and too few reached the best, so there may be a "
    "better fit or another mode. Raise starts, give guesses, or narrow the priors.",
    "descent": "No descent reached the bottom of the best basin, so there may be a better fit. Narrow the priors.",
}


def held_back(model: Quadratic) -> bool:
    """Say whether the data alone would ask for a far better fit, which only the prior forbids."""
    from scipy.special import fdtrc

    residuals, dimension = model.weights.residuals(model.residuals), len(model.slopes)
    _, values, span = torch.linalg.svd(model.weights(model.slopes).nan_to_num(0, 0, 0), full_matrices=False)
    gain = float((span[values > 1e-12 * values[0]] @ residuals).square().sum())
    freedom, left = len(residuals) - dimension, float(residuals.square().sum()) - gain
    if freedom < 1 or not gain > max(left, 3 * dimension + 3):
        return False
    return bool(fdtrc(dimension, freedom, gain * freedom / dimension / max(left, 1e-300)) < _TAIL)


def swapped_terms(search: Search, share: float) -> Finding | None:
    """Report the other orders of the model's terms, which the draws leave out, if their `share` of the mass shows."""
    if share < _SHOWS:
        return None
    return Finding("swapped_terms", share, _SHOWS, describe_swap(search.symmetry.prior, search.symmetry.orders[1]))


def unmixed(clouds: list[Particles]) -> Finding | None:
    memory = max(cloud.memory if cloud.power == 1 else 1.0 for cloud in clouds)
    return None if memory < _UNMIXED else Finding("unmixed", memory, _UNMIXED)


def failing_region(cut: float, cause: str | None, audits: Sequence[bool] = ()) -> Finding | None:
    """Report the share `cut` of the mass where the model fails, and which of the `audits` of its edge were wrong."""
    details = {"cause": cause or "unknown", "misjudged": sum(audits), "solved": len(audits)}
    return None if cut < _SHOWS else Finding("failing_region", cut, _SHOWS, details=details)


def _region_sentence(found: Finding) -> str:
    audit = ": {misjudged} of the last {solved} solves fell on its wrong side".format(**found.details)
    return (
        f"The model fails, or gives outlying values, in a region that holds about {found.value:.0%} of the posterior. "
        f"The draws leave it out, and its edge is approximate{audit if found.details['solved'] else ''}. "
        f"Mend the model, or end the prior there. First cause: {found.details['cause']}"
    )


def several_modes(labels: Tensor) -> Finding | None:
    """Report the (draws,) mode `labels`."""
    shares = (labels.bincount() / len(labels)).tolist()
    return None if len(shares) == 1 else Finding("several_modes", len(shares), 1, details={"shares": shares})


def _modes_sentence(found: Finding) -> str:
    *first, last = (f"{share:.0%}" for share in found.details["shares"])
    return (
        f"The posterior has {found.value} modes, with {', '.join(first)} and {last} of the draws, and there may be "
        "more. The estimate lies in the heaviest; a mean or a standard deviation over all means little."
    )


define("unconfirmed", _unconfirmed_sentence)
define("search_incomplete", lambda found: _SEARCHES[found.subject].format(**vars(found), **found.details))
define("several_modes", _modes_sentence)
define(
    "swapped_terms",
    "The model gives the same outputs after swapping {subject}, so the posterior has another mode, with about "
    "{value:.0%} of its mass. The draws keep to one order of these terms. To choose it, give them priors that do not "
    "overlap.",
)
define(
    "unmixed",
    "The sampler did not mix, so the draws may miss part of the posterior. It may be a thin, bent ridge, or the model "
    "may be stochastic. Fix a parameter that the data cannot tell from another, or narrow its prior.",
)
define(
    "untempered",
    "The run ended (budget) with the likelihood at the power {value:.2g} and the particles unsettled, so the draws "
    "are not the posterior's. Raise budget, or leave emulate on.",
)
define("failing_region", _region_sentence)
