"""A job whose table holds many problems: each is fitted alone, and all in one batch."""

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig

from ...many.invert import invert_many
from ...results.estimates import counted
from ..reading.case import Case
from ..reading.split import Split, SplitModel
from ..writing import many
from ..writing.console import shown
from .check import check_case

log = logging.getLogger("torch_eki")


def run_split(case: Case, settings: dict[str, Any], folder: Path) -> None:
    """Fit the problems of a case with `groups`, and write a row for each into `folder`."""
    split, problem = Split(case, settings["problem"]), case.problem
    problems = counted(len(split.labels), "problem")
    if settings["check"]:
        log.info("Checking the first of %s, %s %s.", problems, split.column, split.labels[0])
        check_case(split.first_case(), folder)
        return
    if settings["repeats"] > 1:
        raise ValueError(f"problem.data.split_by takes repeats=1, got {settings['repeats']}. Sweep over seed instead.")
    named = {override.lstrip("+~").partition("=")[0].split(".")[0] for override in HydraConfig.get().overrides.task}
    if ignored := sorted(named & {"method", "update", "ensemble_size", "checkpoint"}):
        log.warning("Note: problem.data.split_by has a method of its own, and ignores %s.", ", ".join(ignored))
    sizes = problems, split.column, counted(problem.prior.dimension, "parameter"), problem.model_device
    log.info("%s by %s: %s each, on %s", *sizes)
    started = time.perf_counter()
    with torch.no_grad():
        model = SplitModel(split)
    result = invert_many(
        model,
        problem.prior,
        split.observations(),
        split.noise_std(),
        model.inputs,
        settings["seed"],
        problem.batch_size,
    )
    seconds, failure = time.perf_counter() - started, model.members.first_failure or result.first_failure
    result = replace(result, labels=many.labels_of(split.labels), first_failure=failure)
    many.write(folder, split.column, result, settings["figures"])
    log.info("\n%s", "\n".join([str(result), *(f"Warning: {doubt}" for doubt in case.doubts)]))
    log.info("\nFiles are in %s", shown(folder))
    flagged = len(result) - int(result.converged.sum())
    doubts = ["a doubt about the data"] if case.doubts else []
    verdict = " and ".join([f"{flagged} flagged in the column status of {many.TABLE}"] * (flagged > 0) + doubts)
    log.info("Done: %s in %.3g s, with %s.", problems, seconds, verdict or "no warnings")
