"""Releases before 0.3 stored a warning only as its sentence. This alone tells a finding by its words."""

from .finding import Finding

# The first match counts. Anything else gets the code "other".
_WORDS = {
    "implausibly large": "misfit_large",
    "implausibly small": "misfit_small",
    "An observation lies far beyond": "outlier",
    "The data and the prior disagree": "prior_conflict",
    "run in streaks": "serial_correlation",
    "share one noise level": "unlike_groups",
    "explains almost none": "no_signal",
    "fits the data exactly": "exact_fit",
    "failed at the estimate": "failed_at_estimate",
    "Its spread is no error bar": "collapsed",
    "the spread may not be the posterior's": "unfinished",
    "too small for error bars": "few_members",
    "contradicts this Gaussian": "wrong_spread",
    "could not be confirmed": "unconfirmed_spread",
    "A better solve was seen": "better_solve",
    "The run stopped early": "early_stop",
    "The surrogate claims": "surrogate_off",
    "outlying solves": "outlying_solves",
    "one of its ripples": "ripple",
    "stochastic or rough": "model_noise",
    "prior prefers that other mode": "likelier_twin",
    "same outputs after swapping": "swapped_terms",
    "not confirmed by the true model": "unconfirmed",
    "The posterior has": "several_modes",
    "did not mix": "unmixed",
    "particles unsettled": "untempered",
    "in a region that holds": "failing_region",
    "The search": "search_incomplete",
    "may be a better fit": "search_incomplete",
}


def from_sentence(text: str) -> Finding:
    return Finding(next((code for words, code in _WORDS.items() if words in text), "other"), text=text)
