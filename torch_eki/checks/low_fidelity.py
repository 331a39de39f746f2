"""Does the user's cheap model resemble the true one at all, and how far apart are the two?"""

from typing import Any, NamedTuple

from torch import Tensor

from ..randomness import RandomStream
from ..solving.model import Solving, TrueModel
from .finding import Finding, define

_DRAWS, _REACH = 2, 0.5  # at which the two are compared, in prior deviations from the centre
_UNRELATED = 0.8  # what the cheap model misses of the true one's changes; no model at all would miss 1
_FAILING = 0.02  # a share of failed solves that is worth a word


class Screening(NamedTuple):
    """(n, parameters) `latent` points, the true (n, observations) `outputs` there, and why not to go on cheaply."""

    latent: Tensor
    outputs: Tensor
    objection: Finding | None


def screen(model: TrueModel, random: RandomStream, batch: int, break_even: float) -> Solving[Screening]:
    """Compare how the two models change between the prior's centre and a few draws. An offset does not count.

    Args:
        break_even: The cost from which the caller's cheap solves would outweigh the true ones that they save.
    """
    problem = model.problem
    latent = _REACH * random.normal(1 + _DRAWS + -(1 + _DRAWS) % batch, problem.prior.dimension)
    latent[0] = 0
    if problem.low_fidelity_cost >= break_even:
        dear = Finding("low_fidelity_unused", problem.low_fidelity_cost, break_even, "cost")
        return Screening(latent[:0], problem.observations[None][:0], dear)
    cheap = problem.residuals((yield from model.solve_low_fidelity(latent)))
    outputs = (yield from model.solve(latent))[0]
    true = problem.residuals(outputs)
    # The typical output decides, since a coarse grid is often far off at a few sensors. Every pair of points is
    # compared, so that one failed solve leaves something to judge by.
    changes, misses = ((values[:, None] - values).square() for values in (true, true - cheap))
    missed = (misses.nansum((0, 1)) / changes.masked_fill(misses.isnan(), 0).nansum((0, 1))).sqrt().nanmedian()
    objection = Finding("low_fidelity_unused", float(missed), _UNRELATED, "unrelated") if missed > _UNRELATED else None
    return Screening(latent, outputs, objection)


def _failures(model: TrueModel) -> str | None:
    """Return a note on the cheap model's failed solves, if they are many."""
    if model.low_fidelity_failures <= _FAILING * model.low_fidelity_evaluations:
        return None
    return (
        f"The low-fidelity model failed in {model.low_fidelity_failures} of {model.low_fidelity_evaluations} solves. "
        f"First cause: {model.low_fidelity_cause}"
    )


def distance_report(model: TrueModel, before: float, after: float) -> dict[str, Any]:
    """Return what a result says of two models that are so many noise deviations an observation apart."""
    cost = model.evaluations + model.problem.low_fidelity_cost * model.low_fidelity_evaluations
    note = (
        f"The low-fidelity model was {before:.2g} noise deviations from the true one, and {after:.2g} after its "
        f"correction. Together they cost about as much as {cost:.0f} true solves."
    )
    diagnostics = {"low_fidelity_gap": before, "low_fidelity_gap_corrected": after}
    return {"diagnostics": diagnostics, "notes": tuple(filter(None, (note, _failures(model))))}


_REASONS = {
    "cost": "at a cost of {value:g} it would save nothing",
    "unrelated": "it misses {value:.0%} of how the true model changes. Check its inputs, outputs and resolution",
    "failed": "it fails where the answer lies, or gave no answer of its own",
    "uncorrected": "its correction did not pass the test on fresh solves",
}
define(
    "low_fidelity_unused",
    lambda found: (
        f"The low-fidelity model was set aside, because {_REASONS[found.subject].format(value=found.value)}. "
        "The answer rests on the true model alone, and is not affected."
    ),
)
