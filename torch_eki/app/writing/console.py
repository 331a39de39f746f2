"""What a job says on the console, and so in its log."""

import errno
import logging
import math
import re
import shlex
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from ... import Method, Posterior
from ...results import estimates
from ...results.estimates import counted
from ...results.result import Iteration, Result
from ...simulators.accidents import FULL_DISK
from ...solving import progress
from ..reading.case import Case
from . import summary

log = logging.getLogger("torch_eki")

_OTHER_COSTS = (("low_fidelity_evaluations", "low-fidelity solves"), ("gradient_evaluations", "gradients"))
_DIAGNOSTICS = {"r_hat": "R-hat", "effective_draws": "effective draws", "divergences": "divergences"}
_HYDRAS_WORDS = ("null", "true", "false", "inf", "nan")


def shown(path: Path) -> str:
    """Return a path as it would be typed."""
    return _for_shell(_nearby(path))


def resume_setting(folder: Path, sweep: Path | None) -> str:
    """Return the setting that leads back to a job's folder, with the quotes that Hydra and the shell each need."""
    return _for_shell(f"hydra.{'sweep' if sweep else 'run'}.dir={for_hydra(_nearby(sweep or folder))}")


def for_hydra(text: str) -> str:
    """Write text so that Hydra reads it as that text, and not as a number, a list, a function or a sweep."""
    if re.fullmatch(r"[A-Za-z_/][\w/.-]*", text, re.ASCII) and text.lower() not in _HYDRAS_WORDS:
        return text
    return QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", text), Quote.single).with_quotes()


def refused_by_system(error: OSError) -> str:
    """Say what the system refused, and what to do about it."""
    advice = ""
    if error.errno in FULL_DISK:
        advice = " Free some space, or choose a folder on another disk."
    elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
        advice = " Choose a folder that can be written, with hydra.run.dir=FOLDER (for a sweep, hydra.sweep.dir)."
    return f"{error.strerror}{f': {error.filename}' if error.filename else ''}.{advice}"


def _nearby(path: Path) -> str:
    return (path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path).as_posix()


def _for_shell(text: str) -> str:
    """Quote text if it needs that. Double quotes are easier to read around Hydra's own, and Windows knows no others."""
    return text if shlex.quote(text) == text else shlex.quote(text) if {*text} & {*'"$`\\!'} else f'"{text}"'


@dataclass
class Console:
    """A single run tells all. Repeats get a line each, and the jobs of a `sweep` a line a job."""

    case: Case
    settings: dict[str, Any]
    folder: Path
    sweep: Path | None
    method: Method | Posterior
    _last_progress: float = field(default_factory=time.monotonic)

    @property
    def progress(self) -> progress.Progress:
        """A bar on a terminal. Lines in a log, and in a sweep, whose jobs may share the terminal."""
        return True if self.sweep is None and progress.is_interactive() else self._progress_line

    def _progress_line(self, line: str) -> None:
        if time.monotonic() - self._last_progress > progress.LINE_SECONDS / 2:  # a quick run has only its last line
            self._last_progress = time.monotonic()
            log.info("%s: %s", self.folder.name if self.sweep else "progress", line)

    @property
    def verbose(self) -> bool:
        return self.sweep is None and self.settings["repeats"] == 1

    def announce(self, number: int, title: str) -> None:
        if number == 0:
            root = self.sweep or self.folder
            log.info("Watch with: tensorboard --logdir %s", shown(root))
            if self.sweep:
                log.info("Compare with: torch-eki report %s", shown(root))
            if self.settings["checkpoint"]:
                log.info("If interrupted, resume by adding: %s", resume_setting(self.folder, self.sweep))
        if self.sweep is None:
            problem = self.case.problem
            sizes = counted(problem.prior.dimension, "parameter"), counted(problem.observed_count, "observation")
            log.info("%s: %s, %s, on %s", title, *sizes, problem.device)

    def iteration(self, entry: Iteration) -> None:
        if not self.verbose:
            return
        error = self.case.relative_error(entry.estimate)
        line = f"{self.method.stage_name} {entry.iteration:3d}  true solves {entry.model_evaluations:5d}"
        line += "".join(f"  {name} {count:5d}" for key, name in _OTHER_COSTS if (count := getattr(entry, key)))
        line += f"  misfit {entry.misfit:9.4g}" + ("" if entry.target is None else f" (target {entry.target:.3g})")
        if entry.noise_std is not None:
            line += f"  noise {' '.join(f'{level:.3g}' for level in entry.noise_std.tolist()[:4])}"
        line += "" if error is None else f"  relative error {error:.4f}"
        own_error = self.method.error_name != Method.error_name  # a surrogate's is of no use without its tolerance
        if own_error and entry.surrogate_error is not None and math.isfinite(entry.surrogate_error):
            line += f"  {self.method.error_name.rpartition('/')[2].replace('_', ' ')} {entry.surrogate_error:.3g}"
        for key, name in _DIAGNOSTICS.items():
            if (value := (entry.diagnostics or {}).get(key)) and math.isfinite(value):
                line += f"  {name} {value:.3f}" if key == "r_hat" else f"  {name} {value:.0f}"
        line += f"  failed {entry.failures}" if entry.failures else ""
        bars = sys.modules.get("tqdm")
        with bars.tqdm.external_write_mode() if bars else nullcontext():  # lifts a bar out of the line's way
            log.info("%s", line)

    def repeat(self, run: dict[str, Any]) -> None:
        if self.sweep is None and not self.verbose:
            log.info("seed %d: %s", run["seed"], _outcome([run]))

    def outcome(self, first: Result, runs: Sequence[dict[str, Any]]) -> None:
        if self.verbose:
            log.info("\n%s", estimates.describe(first, remedy="method=posterior"))
        else:
            note = " (mean, 20 % to 80 %)" if len(runs) > 1 else ""
            log.info("%s%s: %s", self.folder.name if self.sweep else f"\n{len(runs)} repeats", note, _outcome(runs))
            if runs[0]["shared_surrogate"] and len(runs) > 1:
                log.info("  They share one prior surrogate; each is charged its %d solves.", first.offline_evaluations)
            self._warnings(runs)
        if self.sweep is None and not self.verbose:
            log.info("\nSeed %d: %s", runs[0]["seed"], estimates.describe(first, remedy="method=posterior"))

    def _warnings(self, runs: Sequence[dict[str, Any]]) -> None:
        """Show every warning of one run, and of several the first of each kind."""
        if len(runs) == 1:
            self.warn(runs[0]["warnings"])
            return
        kinds: dict[tuple[str, str], dict[int, str]] = {}
        for run in runs:
            for code, text in zip(run["findings"], run["warnings"], strict=True):
                same = text if sum(other == code for other in run["findings"]) > 1 else ""
                kinds.setdefault((code, same), {})[run["seed"]] = text
        for texts in kinds.values():
            log.info("  Warning in %d of %d runs, such as: %s", len(texts), len(runs), next(iter(texts.values())))

    def say(self, lines: Sequence[str]) -> None:
        """Print what only a single run has room for."""
        if lines and self.sweep is None:
            log.info("%s", "\n".join(lines))

    def warn(self, warnings: Sequence[str]) -> None:
        for text in warnings:
            log.info("%sWarning: %s", f"{self.folder.name}: " if self.sweep else "", text)

    def further(self, purpose: str, solves: int) -> None:
        self.say([f"{purpose}, with {counted(solves, 'further solve')}"])

    def failed_after_fit(self) -> None:
        log.info("What follows the fit failed, but the fit is saved in %s", shown(self.folder))
        again = _for_shell(f"from_result={for_hydra(_nearby(self.folder))}")
        log.info(
            "To try again without fitting again, add: %s",
            resume_setting(self.folder, self.sweep) if self.settings["checkpoint"] else again,
        )

    def conclude(self, first: Result, runs: Sequence[dict[str, Any]], more_warnings: Sequence[str]) -> None:
        """End on one line that says how it went. `more_warnings` have not been shown yet."""
        self.warn(more_warnings)
        if self.sweep is not None:
            return
        log.info("\nFiles are in %s", shown(self.folder))
        if count := sum(len(run["warnings"]) for run in runs) + len(more_warnings):
            place = "above" if self.verbose else "in summary.json"
            log.info("Done, with %s %s to read before you use the result.", counted(count, "warning"), place)
        elif not self.verbose:
            log.info("Done: %d repeats, with no warnings.", len(runs))
        else:
            error, solves = runs[0]["relative_error"], counted(first.model_evaluations, "true solve")
            solves += "".join(f" and {runs[0][key]} {name}" for key, name in _OTHER_COSTS if runs[0][key])
            claim = estimates.ending(first).lower()
            claim = f"found a plausible fit ({first.stop_reason})" if claim.startswith("stopped") else claim
            field = "" if error is None else f" Relative error of the field: {error:.4f}"
            log.info("Done: %s in %s, with no warnings.%s", claim, solves, field)


def _outcome(runs: Sequence[dict[str, Any]]) -> str:
    parts = []
    for key, name, style in (
        ("relative_error", "relative error", ".4f"),
        ("misfit", "misfit", ".4g"),
        ("model_evaluations", "true solves", ".0f"),
        *((key, name, ".0f") for key, name in _OTHER_COSTS if any(run[key] for run in runs)),
    ):
        if runs[0][key] is not None:
            found = summary.statistics([run[key] for run in runs])
            spread = f" ({found['q20']:{style}} to {found['q80']:{style}})" if len(runs) > 1 else ""
            parts.append(f"{name} {found['mean']:{style}}{spread}")
    stops = Counter(run["stop_reason"] for run in runs).most_common()
    return ", ".join([*parts, *(f"{count} x {stop}" if len(runs) > 1 else stop for stop, count in stops)])
