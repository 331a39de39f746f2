"""Splits the `problem` section into its experiments. A problem with one data file is one experiment."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .settings import check_keys

_ROWS: dict[str, Any] = {"file": None, "inputs": {}, "constants": {}, "solves": 200}
_NEW_ROWS = {
    "forecast": _ROWS | {"threshold": None},
    "candidates": _ROWS | {"noise_std": None, "best": 1, "places": None, "solves": 500},
}
_OWN = ("model", "data", "noise_std", "priors", *_NEW_ROWS)
_ALIKE = {
    "model": ("batched", "differentiable", "batch_size", "workers", "slurm", "fractional"),
    "data": ("split_by", "places"),
    "forecast": ("solves", "threshold"),
    "candidates": ("solves", "noise_std", "best", "places"),
}


@dataclass(frozen=True)
class Experiment:
    """The sections of `problem` with an experiment's own keys laid over them. `priors` are only its own."""

    name: str | None
    model: dict[str, Any]
    data: dict[str, Any]
    noise_std: Any
    priors: dict[str, Any]
    forecast: dict[str, Any] | None
    candidates: dict[str, Any] | None = None


def experiments_of(section: dict[str, Any]) -> list[Experiment]:
    given, files = section["experiments"], section["data"]["file"]
    shared = {"model": section["model"], "data": section["data"]}
    for key, defaults in _NEW_ROWS.items():
        check_keys(f"problem.{key}", {} if section[key] is None else section[key], defaults)
        shared[key] = defaults | (section[key] or {})
    if isinstance(files, list):
        if given or not files:
            raise ValueError(f"problem.data.file must be one file, or a list in place of experiments, got {files}.")
        if len(set(map(str, files))) < len(files):
            raise ValueError(f"problem.data.file must list each file once, got {files}.")
        stems = [Path(str(file)).stem for file in files]
        names = stems if len(set(stems)) == len(stems) else map(str, files)
        given = {name: {"data": {"file": file}} for name, file in zip(names, files, strict=True)}
    if given and not isinstance(given, dict):
        raise TypeError(
            "problem.experiments must map each experiment's name to its keys, as in "
            f"cold: {{data: {{file: cold.csv}}}}, got {given!r}."
        )
    found = []
    for name, own in (given or {None: {}}).items():
        where = f"problem.experiments.{name}"
        if isinstance(own, dict) and "noise" in own:
            raise ValueError(
                f"Expected one problem.noise for all experiments, got {where}.noise. A setting there may have the "
                f"experiments' names as its keys, as in std: {{{name}: 0.1}}."
            )
        check_keys(where, own, _OWN)
        parts = {key: _overlaid(f"{where}.{key}", shared[key], own.get(key) or {}, _ALIKE[key]) for key in shared}
        rows = [None if own.get(key, section[key]) is None else parts[key] for key in _NEW_ROWS]
        noise, label = own.get("noise_std", section["noise_std"]), str(name) if given else None
        found.append(Experiment(label, parts["model"], parts["data"], noise, own.get("priors") or {}, *rows))
    return found


def constants_of(where: str, section: dict[str, Any]) -> dict[str, Any]:
    given = section.get("constants") or {}
    if not isinstance(given, dict) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{where}.constants must map names to values, as in {{C: 470e-9}}, got {given!r}.")
    return given


def _overlaid(where: str, shared: dict[str, Any], own: Any, alike: tuple[str, ...]) -> dict[str, Any]:
    check_keys(where, own, [key for key in shared if key not in alike])
    if "constants" not in shared:
        return shared | own
    return (
        shared
        | own
        | {"constants": constants_of(f"problem.{where.rpartition('.')[2]}", shared) | constants_of(where, own)}
    )
