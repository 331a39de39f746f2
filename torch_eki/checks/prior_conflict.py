"""Does the answer lie where the prior all but rules it out?"""

import torch
from torch import Tensor

from ..problem.priors.prior import Prior
from . import blame
from .chi_squared import extreme, rarity
from .finding import Finding, Verdicts, define

_CHANCE = 1e-5  # that a truth from the prior has so extreme a parameter: about 4.5 standard deviations
_NEARLY = 0.8  # of the most extreme score, from which a prior that holds the fit back is named too


def conflicting(scores: Tensor, problems: int = 1) -> Verdicts:
    """Test the (..., parameters) normal `scores` of answers under their priors, which are among so many `problems`."""
    value = scores.abs().amax(-1)
    limit = torch.full_like(value, extreme(rarity(_CHANCE, problems), scores.shape[-1]))
    return Verdicts(value > limit, value, limit)


def prior_conflict(prior: Prior, center: Tensor, held_back: bool = False) -> Finding | None:
    """Report a (parameters,) latent `center` that strains the prior, or that it has `held_back` from a better fit."""
    found = conflicting(prior.mix(center[None])[0])
    if held_back:
        found = found._replace(limit=(_NEARLY * found.value).clamp_min(1))
    if not (strained := blame.strained_priors(prior, center, float(found.limit))):
        return None
    return found.finding("prior_conflict", ", ".join(name for name, _, _ in strained), strained=strained)


define(
    "prior_conflict",
    lambda found: (
        f"{blame.strain_sentence(found.details['strained'])} "
        "The data and the prior disagree: check its units, or widen it."
    ),
)
