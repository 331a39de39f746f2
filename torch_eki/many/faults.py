"""What can be wrong with one of many problems: each finding's code, its status, and what to tell the user."""

from typing import Any, NamedTuple

from ..checks.finding import Finding


class Fault(NamedTuple):
    status: str
    meaning: str


_SAMPLE = "run Posterior on these"
# A problem has at most one of these. Files hold its place here, so add new ones at the end.
FAULTS = {
    "": Fault("converged", ""),
    "no_data": Fault(
        "no_data", "too few measured readings, an infinite one, or a noise level that is not positive. Check the data"
    ),
    "no_solve": Fault("failed", "the model gave no finite output at any start. Check its inputs"),
    "search_incomplete": Fault("unfinished", "the search did not settle on a best fit. Narrow the prior"),
    "misfit_large": Fault(
        "misfit", "the residuals are too large for the stated noise. Check the data, the noise and the model"
    ),
    "model_noise": Fault("noisy", "the model gives different outputs for the same parameters. Fix its random numbers"),
    "several_modes": Fault("ambiguous", f"distant parameters fit about as well. Narrow the prior, or {_SAMPLE}"),
    "not_gaussian": Fault(
        "not_gaussian", f"the posterior is far from a Gaussian, and too few draws hit it. Raise max_draws, or {_SAMPLE}"
    ),
    "serial_correlation": Fault(
        "misfit",
        "the residuals run in streaks, so the error bars are too narrow. Check the model. If that is the instrument's "
        f'noise, {_SAMPLE} with noise=NormalNoise(std="estimate", correlation_time="estimate")',
    ),
    "outlier": Fault("misfit", "a reading lies far beyond its noise. Check it, mark it NaN, or use Student-t noise"),
    "measured_share": Fault(
        "misfit",
        "the error bars are computed from the measured values, so readings that are low by chance weigh more and bias "
        "the estimate. For a share of the prediction use noise=NormalNoise(relative=...), and for counts CountNoise()",
    ),
    "prior_conflict": Fault("prior_conflict", "the data and the prior disagree. Check the prior's units, or widen it"),
    "failing_region": Fault(
        "failing_region",
        "the model fails within reach of the answer, which leaves that region out. Mend the model there, or keep the "
        "prior away from it",
    ),
}
# These leave the intervals usable, so a problem keeps its status. Files hold each as a bit, in this order.
REMARKS = {
    "misfit_small": "have residuals that are implausibly small for the stated noise. It is probably overstated, and "
    "their error bars too wide",
    "exact_fit": "are fitted exactly, so there is no noise to estimate. Give noise_std the size of misfit that you "
    "would accept",
}
NUMBERS = {code: number for number, code in enumerate(FAULTS)}
STATUSES = tuple(fault.status for fault in FAULTS.values())


def finding(code: str, count: int, total: int, row: int, label: Any, measured: list[float] | None) -> Finding:
    """Return the finding of `count` problems among a `total`. The first is in `row`, and has these value and limit."""
    first = f"row {row}" if label is None else repr(label)
    told = REMARKS[code] if code in REMARKS else "have the status {}: {}".format(*FAULTS[code])
    value, limit = measured or (None, None)
    text = f"{count} of {total} problems, first {first}, {told}."
    return Finding(code, value, limit, first, {"count": count, "row": row}, text)
