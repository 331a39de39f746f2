"""torch-eki check: one solve of each model at the prior's centre, and a few at draws from it, against the data."""

import logging
import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...decisions.reach import check_prior
from ...errors import InversionError
from ...posterior.hamiltonian import gradient_check
from ...posterior.hamiltonian.target import Target
from ...problem.problem import InverseProblem
from ...randomness import RandomStream
from ...results.estimates import counted
from ...results.fields import columns, other_columns
from ...solving import answering
from ...solving.differentiable import is_differentiable
from ...solving.further_solves import solve_once
from ...solving.model import Solving, TrueModel
from ...solving.progress import is_interactive
from ..reading.case import Case, Forecast
from ..writing.console import shown
from ..writing.figures import save, write_check

FILE = "check.png"
PRIOR_FILE = "prior.png"
_NAMED = 12
_PRIOR_DRAWS = 20
_TIMED_SECONDS = 0.1  # a shorter solve is mostly the overhead of one call, and says nothing of its cost
_QUICK_SECONDS = 30  # that a check may spend on solves which nobody asked for

log = logging.getLogger("torch_eki")


def check_case(case: Case, folder: Path) -> float:
    """Solve once, say and draw how the outputs compare with the data, and return the seconds that the solve took."""
    problem = case.problem
    centre = problem.physical(problem.observations.new_zeros(1, problem.prior.dimension))
    free = other_columns(problem.prior.fields, problem.prior.dimension)
    values = [f"{problem.prior.names[i]} = {float(centre[0, i]):.6g}" for i in free[:_NAMED]]
    values += ["..."] * (len(free) > _NAMED)
    values += [f"{name} {_span(centre[0, columns(field)])}" for name, field in problem.prior.fields.items()]
    log.info("One solve at the prior's centre: %s", ", ".join(values))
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
    log.info("Both are drawn in %s", shown(folder / FILE))
    if failed:
        raise InversionError(f"Expected a number for every measurement, got NaN or infinity for {failed} of them.")
    if is_differentiable(problem.forward):
        _check_gradient(problem)
    if problem.low_fidelity is not None:
        _check_low_fidelity(problem, centre, outputs, seconds)
    for key, rows in case.new_rows.items():
        _check_new_rows(problem, f"the {key}", rows, centre)
    return seconds


def check_prior_draws(case: Case, settings: dict[str, Any], folder: Path, seconds: float) -> None:
    """Draw the model over the data at a few draws from the prior. One solve takes these `seconds`."""
    draws, model = settings["prior_draws"], (settings.get("problem") or {}).get("model", {})
    if draws == "auto":
        draws, total = _PRIOR_DRAWS, seconds * math.ceil(_PRIOR_DRAWS / model.get("workers", 1))
        if total > _QUICK_SECONDS or model.get("slurm"):
            log.info("To see whether the prior can reach the data, add prior_draws=%d (about %.0f s).", draws, total)
            return
    if not draws:
        return
    checked = check_prior(case.problem, draws, settings["seed"], is_interactive())
    save(checked.plot(case.inputs, case.columns), folder / PRIOR_FILE)
    log.info("%s\nThe draws are in %s", checked, shown(folder / PRIOR_FILE))


def _check_gradient(problem: InverseProblem) -> None:
    """Compare it with differences at a few draws from the prior, as a run does before it relies on it."""
    model, random = TrueModel(problem, 0.5), RandomStream(0, "check", problem.device)
    target = Target(model, 1)

    def steps() -> Solving[bool]:
        latent = random.normal(2 * gradient_check.POINTS, problem.prior.dimension)
        outputs = yield from target.outputs(latent)
        if tested := bool((good := problem.observed(outputs).isfinite().all(1)).sum() > 1):
            yield from gradient_check.check_gradient(target, latent[good], outputs[good], random)
        return tested

    with torch.no_grad():
        tested = answering.driven(model, steps())
    verdict = "is not contradicted by differences" if tested else "could not be tested: the solves failed"
    log.info("Its gradient %s (%s).", verdict, counted(model.evaluations, "more solve"))


def _check_low_fidelity(problem: InverseProblem, centre: Tensor, fine: Tensor, fine_seconds: float) -> None:
    """Compare its solve at the (1, parameters) `centre` with the (observations,) `fine` one."""
    started = time.perf_counter()
    cheap = solve_once(problem, problem.low_fidelity, centre)
    share = (time.perf_counter() - started) / max(fine_seconds, _TIMED_SECONDS)
    took = f" It took {share:.2g} of the model's time." if fine_seconds >= _TIMED_SECONDS else ""
    log.info("One solve of the low fidelity, whose stated cost is %g.%s", problem.low_fidelity_cost, took)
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
