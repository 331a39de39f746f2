"""What the configs work out when jobs are launched: what to ask of Slurm, and each job's folder in a sweep."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ...inversion.description import LIMITS
from ...results.estimates import counted
from ..reading import config

# A job carries on from its checkpoints when these change, so it keeps its folder unless the sweep varies them.
_FREE = (
    *LIMITS,
    *("repeats", "figures", "check", "checkpoint", "threads", "device", "algebra_device", "max_failed_fraction"),
    *("problem.base", "problem.model.workers", "problem.model.timeout", "problem.model.slurm"),
)
_NAMED_REQUESTS = ("partition", "account", "qos", "constraint", "cpus_per_gpu", "mem_per_cpu", "mem_per_gpu")


def _values(root: DictConfig, key: str) -> list[Any]:
    """Return every value that the jobs of a sweep have for `key`. A launcher's settings are the same for them all."""
    lines = [f"{name}={value}" for name, value in (OmegaConf.select(root, "hydra.sweeper.params") or {}).items()]
    for override in reversed(OverridesParser.create().parse_overrides([*lines, *root.hydra.overrides.task])):
        if override.key_or_group == key and override.is_discrete_sweep():
            return list(override.sweep_iterator())
    return [OmegaConf.select(root, key)]


def _cores(*, _root_: DictConfig) -> int:
    here = any(slurm in (None, False) for slurm in _values(_root_, "problem.model.slurm"))
    counts = [_values(_root_, "threads"), _values(_root_, "problem.model.workers") if here else []]
    threads, workers = (max((n for n in values if isinstance(n, int)), default=1) for values in counts)
    return max(1, threads * workers)


def _gpus(*, _root_: DictConfig) -> int | None:
    return 1 if any(str(device).startswith("cuda") for device in _values(_root_, "device")) else None


def _requeues(most: int, *, _root_: DictConfig) -> int:
    return most if all(_values(_root_, "checkpoint")) else 0  # without one, the job would start again for nothing


def _job_folder(fresh: str, sweep: str, *, _root_: DictConfig) -> str:
    """Return the folder that this job had in an earlier launch of the sweep, or else the name `fresh`.

    More values change the jobs' numbers and what differs between them, and so their names.
    """
    if (Path(sweep) / fresh).is_dir():
        return fresh
    everything: Any = OmegaConf.to_container(_root_)
    hydra = everything.pop("hydra")
    overrides, record = hydra["overrides"]["task"], Path(sweep) / config.SWEEP_FILE
    varied, launched = config.varied(sweep, overrides), record.stat().st_mtime_ns if record.exists() else math.inf
    for folder in sorted(Path(sweep).glob("[0-9]*")):
        notes = folder / ".hydra"
        with suppress(OSError, yaml.YAMLError, OmegaConfBaseException, KeyError, TypeError, AttributeError):
            if (notes / "config.yaml").stat().st_mtime_ns > launched:  # taken, but perhaps by this job before a requeue
                found = _read(notes / "overrides.yaml") == overrides
                found = found and _read(notes / "hydra.yaml")["hydra"]["job"]["num"] == hydra["job"]["num"]
            else:
                named = {*varied, *(part.partition("=")[0] for part in folder.name.partition("_")[2].split(","))}
                found = _same_job(_read(notes / "config.yaml"), everything, named)
            if found:
                return folder.name
    return fresh


def _same_job(first: dict[str, Any], second: dict[str, Any], swept: set[str]) -> bool:
    """Compare two jobs' unresolved settings. A key that only one has counts only if it is among the `swept`."""
    one, other = config.flattened(first), config.flattened(second)
    keys = swept | {key for key in one.keys() & other.keys() if not key.startswith(_FREE)}
    differing = [key for key in keys if one.get(key) != other.get(key)]
    return all("${" in f"{one.get(key)}{other.get(key)}" for key in differing) and all(
        OmegaConf.select(OmegaConf.create(first), key) == OmegaConf.select(OmegaConf.create(second), key)
        for key in differing
    )


def _read(path: Path) -> Any:
    return yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


class Announcement(Callback):
    """Says what a submission asks of Slurm, before its jobs wait in the queue for it."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        asked = config.hydra.launcher
        if not str(asked.get("_target_")).endswith("SlurmLauncher"):
            return
        gpus = [f"{key}={asked[key]}" for key in ("gres", "gpus_per_task") if asked.get(key)]
        parts = [
            counted(asked.cpus_per_task or 1, "core"),
            *([counted(asked.gpus_per_node, "GPU")] if asked.gpus_per_node else [] if gpus else ["no GPU"]),
            *gpus,
            *([f"{asked.mem_gb} GB"] if asked.mem_gb else []),
            f"{asked.timeout_min} minutes",
            *(f"{key}={asked[key]}" for key in ("nodes", "tasks_per_node") if asked[key] != 1),
            *(f"{key}={asked[key]}" for key in _NAMED_REQUESTS if asked.get(key)),
            *(f"{key}={value}" for key, value in asked.additional_parameters.items()),
        ]
        advice = "" if gpus or asked.gpus_per_node else " For a GPU, add device=cuda."
        print(f"Each job asks Slurm for {', '.join(parts)}. Change these as hydra.launcher.KEY=VALUE.{advice}")


def register() -> None:
    """Make the resolvers known that conf/config.yaml and conf/launcher/slurm.yaml use."""
    resolvers: dict[str, Any] = {"cores": _cores, "gpus": _gpus, "requeues": _requeues, "job_folder": _job_folder}
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(f"eki.{name}", resolver, replace=True)
