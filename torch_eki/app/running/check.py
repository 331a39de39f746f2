"""torch-eki check: one solve at the prior's centre, drawn against the data."""

import logging
import time
from pathlib import Path

from torch import Tensor

from ...errors import InversionError
from ...problem.problem import InverseProblem
from ...results.estimates import counted
from ...results.fields import columns, other_columns
from ...solving.further_solves import solve_once
from ..reading.case import Case, Forecast
from ..writing.figures import write_check

FILE = "check.png"
_NAMED = 12

log = logging.getLogger("torch_eki")


def check_case(case: Case, folder: Path) -> None:
    """Solve once, and say and draw how the outputs compare with the data."""
    problem = case.problem
    centre = problem.physical(problem.observations.new_zeros(1, problem.prior.dimension))
    free = other_columns(problem.prior.fields, problem.prior.dimension)
    shown = [f"{problem.prior.names[i]} = {float(centre[0, i]):.6g}" for i in free[:_NAMED]] + ["..."] * (
        len(free) > _NAMED
    )
    shown += [f"{name} {_span(centre[0, columns(field)])}" for name, field in problem.prior.fields.items()]
    log.info("One solve at the prior's centre: %s", ", ".join(shown))
    started = time.perf_counter()
    outputs = solve_once(problem, problem.forward, centre)
    log.info("It took %.3g s.", seconds := time.perf_counter() - started)
    data, found = (values.cpu().view(-1, len(case.columns)) for values in (problem.observations, outputs))
    failed = 0
    for name, measured, modelled in zip(case.columns, data.T, found.T, strict=True):
        present = ~measured.isnan()
        measured, modelled = measured[present], modelled[present]
        failed += int((~modelled.isfinite()).sum())
        count = counted(len(measured), "value")
        log.info("%s: %s %s; the model's are %s", name, count, _span(measured), _span(modelled))
    write_check(folder / FILE, case, outputs)
    log.info("Both are drawn in %s", folder / FILE)
    if failed:
        raise InversionError(f"Expected a number for every measurement, got NaN or infinity for {failed} of them.")
    if problem.low_fidelity is not None:
        _check_low_fidelity(problem, centre, outputs, seconds)
    for key, rows in case.new_rows.items():
        _check_new_rows(problem, f"the {key}", rows, centre)


def _check_low_fidelity(problem: InverseProblem, centre: Tensor, fine: Tensor, fine_seconds: float) -> None:
    """Compare its solve at the (1, parameters) `centre` with the (observations,) `fine` one."""
    started = time.perf_counter()
    cheap = solve_once(problem, problem.low_fidelity, centre)
    share = (time.perf_counter() - started) / max(fine_seconds, 1e-9)
    log.info("The low fidelity took %.2g of that time, and its stated cost is %g.", share, problem.low_fidelity_cost)
    if not problem.observed(cheap).isfinite().all():
        log.warning("Warning: the low fidelity gave NaN or infinity there.")
    elif problem.noise.unknowns is None:
        first, second = (
            problem.noise.scores(problem.observed(x.to(problem.observations)), None) for x in (fine, cheap)
        )
        log.info(
            "It differs from the model by %.3g noise deviations (root mean square).",
            (first - second).square().mean().sqrt(),
        )
    else:
        log.info("Its differences from the model are %s.", _span(problem.observed(cheap - fine)))


def _check_new_rows(problem: InverseProblem, name: str, rows: Forecast, centre: Tensor) -> None:
    """Solve (1, parameters) `centre` at the new inputs too, whose faults would otherwise show only after the fit."""
    log.info("One more solve, for the %s of %s", counted(rows.shape[0], "row"), name)
    outputs = solve_once(problem, rows.model, centre, rows.shape)
    log.info("Its values are %s", _span(outputs.flatten()))


def _span(values: Tensor) -> str:
    """Describe the range of (count,) `values`."""
    values = values[values.isfinite()]
    if not len(values):
        return "all NaN or infinite"
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return f"all {low}" if low == high else f"from {low} to {high}"
