"""torch-eki check: one solve at the prior's centre, drawn against the data."""

import logging
import time
from pathlib import Path

import torch
from torch import Tensor

from ...errors import InversionError
from ...inversion.solving import as_outputs
from ...problem.problem import InverseProblem
from ...simulators.base import MemberModel
from ..reading.case import Case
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
    with torch.no_grad():
        outputs = _solve(problem, centre)
    log.info("It took %.3g s.", time.perf_counter() - started)
    data, found = (values.cpu().view(-1, len(case.columns)) for values in (problem.observations, outputs))
    failed = 0
    for name, measured, modelled in zip(case.columns, data.T, found.T, strict=True):
        present = ~measured.isnan()
        measured, modelled = measured[present], modelled[present]
        failed += int((~modelled.isfinite()).sum())
        log.info("%s: %d values %s; the model's are %s", name, len(measured), _span(measured), _span(modelled))
    write_check(folder / FILE, case, outputs)
    log.info("Both are drawn in %s", folder / FILE)
    if failed:
        raise InversionError(f"Expected a number for every measurement, got NaN or infinity for {failed} of them.")


def _solve(problem: InverseProblem, parameters: Tensor) -> Tensor:
    """Map (1, parameters) to (observations,)."""
    assert problem.forward is not None
    if not isinstance(problem.forward, MemberModel):
        return as_outputs(problem, problem.forward(parameters.to(problem.model_device)), 1)[0]
    ((_, solved),) = problem.forward.solve_each(
        {0: parameters.cpu()}, problem.prior.names, len(problem.observations), None
    )
    if solved.cause is not None:
        raise InversionError(f"The solve failed: {solved.cause}")
    return solved.outputs[0]


def _span(values: Tensor) -> str:
    """Describe the range of (count,) `values`."""
    values = values[values.isfinite()]
    return f"from {values.min():.4g} to {values.max():.4g}" if len(values) else "all NaN or infinite"
