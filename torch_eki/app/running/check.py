"""torch-eki check: one solve at the prior's centre, drawn against the data."""

import logging
import time
from pathlib import Path

from torch import Tensor

from ...errors import InversionError
from ...problem.problem import InverseProblem
from ...results.estimates import counted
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
    shown = [
        f"{name} = {value:.6g}" for name, value in zip(problem.prior.names[:_NAMED], centre[0].tolist(), strict=False)
    ]
    log.info("One solve at the prior's centre: %s%s", ", ".join(shown), ", ..." * (problem.prior.dimension > _NAMED))
    started = time.perf_counter()
    outputs = solve_once(problem, problem.forward, centre)
    log.info("It took %.3g s.", time.perf_counter() - started)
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
    if case.forecast is not None:
        _check_forecast(problem, case.forecast, centre)


def _check_forecast(problem: InverseProblem, forecast: Forecast, centre: Tensor) -> None:
    """Solve (1, parameters) `centre` at the new inputs too, whose faults would otherwise show only after the fit."""
    log.info("One more solve, for the forecast's %s", counted(forecast.shape[0], "row"))
    outputs = solve_once(problem, forecast.model, centre, forecast.shape)
    log.info("Its values are %s", _span(outputs.flatten()))


def _span(values: Tensor) -> str:
    """Describe the range of (count,) `values`."""
    values = values[values.isfinite()]
    return f"from {values.min():.4g} to {values.max():.4g}" if len(values) else "all NaN or infinite"
