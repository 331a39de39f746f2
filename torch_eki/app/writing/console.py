"""What a job says on the console, and so in its log."""

import logging
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...inversion.result import Iteration, Result
from ..reading.case import Case
from . import summary

log = logging.getLogger("torch_eki")


def shown(path: Path) -> str:
    """Return a path as it would be typed."""
    return shlex.quote(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


@dataclass(frozen=True)
class Console:
    """A single run tells all. Repeats get a line each, and the jobs of a `sweep` a line a job."""

    case: Case
    settings: dict[str, Any]
    folder: Path
    sweep: Path | None

    @property
    def verbose(self) -> bool:
        return self.sweep is None and self.settings["repeats"] == 1

    def announce(self, number: int, title: str) -> None:
        if number == 0:
            root, kind = (self.sweep, "sweep") if self.sweep else (self.folder, "run")
            log.info("Watch with: tensorboard --logdir %s", shown(root))
            if self.sweep:
                log.info("Compare with: torch-eki report %s", shown(root))
            if self.settings["checkpoint"]:
                log.info("If interrupted, resume by adding: hydra.%s.dir=%s", kind, shown(root))
        if self.sweep is None:
            problem = self.case.problem
            sizes = problem.prior.dimension, problem.observed_count
            log.info("%s: %d parameters, %d observations, on %s", title, *sizes, problem.device)

    def iteration(self, entry: Iteration) -> None:
        if self.verbose:
            target = "" if entry.target is None else f" (target {entry.target:.3g})"
            error = self.case.relative_error(entry.estimate)
            log.info(
                f"iteration {entry.iteration:3d}  true solves {entry.model_evaluations:5d}  "
                f"misfit {entry.misfit:9.4g}{target}" + ("" if error is None else f"  relative error {error:.4f}")
            )

    def repeat(self, run: dict[str, Any]) -> None:
        if self.sweep is None and not self.verbose:
            log.info("seed %d: %s", run["seed"], _outcome([run]))

    def conclude(self, first: Result, runs: Sequence[dict[str, Any]]) -> None:
        if self.verbose:
            log.info("\n%s", first)
            if first.history[-1].target is not None:
                log.info("This rule's spread is not a posterior. For error bars, use update=tempered.")
            if runs[0]["relative_error"] is not None:
                log.info("Relative error of the field: %.4f", runs[0]["relative_error"])
        else:
            note = " (mean, 20 % to 80 %)" if len(runs) > 1 else ""
            log.info("%s%s: %s", self.folder.name if self.sweep else f"\n{len(runs)} repeats", note, _outcome(runs))
            if runs[0]["shared_surrogate"] and len(runs) > 1:
                log.info("  They share one prior surrogate; each is charged its %d solves.", first.offline_evaluations)
            if warned := [run["warnings"] for run in runs if run["warnings"]]:
                log.info("  Warning in %d of %d runs, such as: %s", len(warned), len(runs), warned[0][0])
        if self.sweep is None:
            log.info("Files are in %s", shown(self.folder))


def _outcome(runs: Sequence[dict[str, Any]]) -> str:
    parts = []
    for key, name, style in (
        ("relative_error", "relative error", ".4f"),
        ("misfit", "misfit", ".4g"),
        ("model_evaluations", "true solves", ".0f"),
    ):
        if runs[0][key] is not None:
            found = summary.statistics([run[key] for run in runs])
            spread = f" ({found['q20']:{style}} to {found['q80']:{style}})" if len(runs) > 1 else ""
            parts.append(f"{name} {found['mean']:{style}}{spread}")
    stops = Counter(run["stop_reason"] for run in runs).most_common()
    return ", ".join([*parts, *(f"{count} x {stop}" if len(runs) > 1 else stop for stop, count in stops)])
