"""Reads a folder of jobs, and sorts them into studies and rows."""

import json
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ...results.result import Result
from ..reading import config
from ..reading.settings import METHODS, UPDATES
from . import many, summary
from .outputs import CHECK_FILE, ERROR_FILE

NOT_COMPARED = f"not compared: with split_by, its results are in {many.TABLE}"

T = TypeVar("T")

# Jobs that differ only in these are pooled into one row.
_POOLED = (
    *("seed", "repeats", "example.truth_seed", "threads", "checkpoint", "figures", "check", "algebra_device"),
    *("problem.base", "problem.model.workers"),
)
_PAPER_DEFAULTS = ("example.ensemble_size", "example.pc_degree", "example.ampc_degree", "example.ampc_tolerance")


@dataclass(frozen=True)
class Job:
    folder: Path
    settings: dict[str, Any]  # flattened
    runs: list[dict[str, Any]]


@dataclass(frozen=True)
class Row:
    """The jobs with the same settings. `label` says how they differ from other rows, ensemble size aside."""

    label: str
    jobs: list[Job]

    @property
    def runs(self) -> list[dict[str, Any]]:
        """Each run once, though jobs may overlap in their seeds."""
        places = [(job.settings.get("example.truth_seed"), job.settings.get("problem.base")) for job in self.jobs]
        pairs = zip(places, self.jobs, strict=True)
        return list({(place, run["seed"]): run for place, job in pairs for run in job.runs}.values())

    @property
    def size(self) -> int | None:
        """The members, if the method has any."""
        return self.jobs[0].settings.get("ensemble_size")

    @property
    def truths(self) -> int:
        return len({job.settings.get("example.truth_seed") for job in self.jobs})


@dataclass(frozen=True)
class Study:
    """The rows of one sweep that solve the same problem."""

    title: str
    rows: list[Row]


def read_jobs(root: Path) -> tuple[list[Job], list[tuple[str, str]]]:
    """Return the jobs under `root` that have results, and the name and trouble of those that are not complete."""
    jobs, troubles = [], []
    for place, children, files in os.walk(root):
        folder = Path(place)
        name = folder.relative_to(root).as_posix()
        is_job = ".hydra" in children or summary.FILE in files or ERROR_FILE in files
        children[:] = [] if is_job else sorted(child for child in children if not child.startswith("."))
        if config.SWEEP_FILE in files and (missing := _planned(folder) - sum(c[0].isdigit() for c in children)) > 0:
            troubles.append((name, f"{missing} of the sweep's {_planned(folder)} jobs have not started"))
        if not is_job:
            continue
        trouble = (
            None if {CHECK_FILE, "forecast.csv", "candidates.csv"} & {*files} else "no result yet: running, or killed"
        )
        if many.TABLE in files:
            trouble = NOT_COMPARED
        if summary.FILE in files:
            try:
                content = summary.read(folder)
                runs, settings = content["runs"], summary.applied(config.flattened(content["settings"]))
                if runs and "estimates" not in runs[0]:
                    runs[0]["estimates"] = _stored_estimates(folder)
                jobs += [Job(folder, settings, runs)] if runs else []
                trouble = None if content["finished"] else f"unfinished: {len(runs)} of {settings['repeats']} repeats"
            except ValueError as error:
                trouble = str(error)
        if ERROR_FILE in files:
            text = (folder / ERROR_FILE).read_text(encoding="utf-8", errors="replace")
            trouble = "failed: " + text.partition("\n")[0]
        if trouble:
            troubles.append((name, trouble))
    return jobs, troubles


def _stored_estimates(folder: Path) -> list[dict[str, Any]]:
    """Read the first repeat's estimates from its result, for a summary that has none."""
    try:
        return summary.estimates_of(Result.load(folder / "result.pt"))
    except ValueError:
        return []


def _planned(folder: Path) -> int:
    try:
        return math.prod((config.swept_keys(folder) or {}).values())
    except Exception:  # a damaged record of the sweep must not hide its results
        return 0


def studies(root: Path, jobs: Sequence[Job]) -> list[Study]:
    """Group jobs by their sweep and problem, and within that by all other settings."""
    found = []
    for sweep in _grouped(jobs, lambda job: job.folder.parent):
        place = sweep[0].folder.parent
        prefix = f"{place.relative_to(root).as_posix()}: " if place != root and place.is_relative_to(root) else ""
        for same in _grouped(sweep, lambda job: _part(job, problem=True)):
            name = same[0].settings.get("example.name")
            peers = [_part(job, problem=True) for job in sweep if job.settings.get("example.name") == name]
            title = _with_details(prefix + (name or "own problem"), _part(same[0], problem=True), _differing(peers))
            rows = [Row(_label(group[0], same), group) for group in _grouped(same, lambda j: _part(j, problem=False))]
            found.append(Study(title, rows))
    return found


def problem_differences(jobs: Sequence[Job]) -> list[str]:
    """Return for each job the settings of its problem that not all of them share."""
    parts = [_part(job, problem=True) for job in jobs]
    return [_with_details("", part, _differing(parts))[2:-1] for part in parts]


def _part(job: Job, problem: bool) -> dict[str, Any]:
    """Return the settings that define the problem, or else all the others."""
    return {
        key: value
        for key, value in job.settings.items()
        if key.startswith(("example", "problem")) == problem and key not in _POOLED + _PAPER_DEFAULTS
    }


def _grouped(items: Iterable[T], key: Callable[[T], Any]) -> list[list[T]]:
    groups: dict[str, list[T]] = {}
    for item in items:
        groups.setdefault(json.dumps(key(item), sort_keys=True, default=str), []).append(item)
    return list(groups.values())


def _differing(settings: Sequence[dict[str, Any]]) -> set[str]:
    return {key for one in settings for key in one if any(other.get(key) != one[key] for other in settings)}


def _with_details(name: str, settings: dict[str, Any], keys: set[str]) -> str:
    details = [f"{key.split('.', 1)[-1]} {value}" for key, value in settings.items() if key in keys]
    return f"{name} ({', '.join(details)})" if details else name


def _label(job: Job, study: Sequence[Job]) -> str:
    """Name the method, and whatever else tells this job from the others of its study."""
    parts, everywhere = [], _differing([_part(other, problem=False) for other in study])
    for group, kinds in (("method", METHODS), ("update", UPDATES)):
        if (name := job.settings.get(f"{group}.name")) is None:
            continue
        keys = _differing([other.settings for other in study if other.settings.get(f"{group}.name") == name])
        keys = {key for key in keys | {"method.degree", "method.tolerance"} if key.startswith(f"{group}.")}
        if group == "method" or keys or "update.name" in everywhere:
            parts.append(_with_details(kinds[name].__name__ if name in kinds else name, job.settings, keys))
    rest = sorted(key for key in everywhere if "." not in key and key != "ensemble_size")
    return ", ".join([*parts, *(f"{key} {job.settings.get(key)}" for key in rest)])
