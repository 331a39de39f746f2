"""Where the configs are, and how the folders of runs and sweeps are named."""

import math
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from .devices import parallel_jobs

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel holds the configs inside the package, and a checkout holds them beside it.
FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
SWEEP_FILE = "multirun.yaml"
BY_TARGET = "by_target"  # the option of method and update that has no key but _target_


def packaged(name: str) -> dict[str, Any]:
    """Return the content of one of our config files, such as "method/ampc", with nothing resolved."""
    return yaml.load((FOLDER / f"{name}.yaml").read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def options(group: str) -> list[str]:
    """Return the names of our configs in a group."""
    return sorted(file.stem for file in (FOLDER / group).glob("*.yaml"))


def compose(*overrides: str) -> dict[str, Any]:
    """Return the settings that the command would run with these overrides."""
    with hydra.initialize_config_dir(str(FOLDER), version_base="1.3"):
        return plain(hydra.compose("config", list(overrides)))


def plain(settings: DictConfig) -> dict[str, Any]:
    """Resolve a config into dicts and lists."""
    resolved: Any = OmegaConf.to_container(settings, resolve=True, throw_on_missing=True)
    return resolved


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested settings into {"method.degree": 2, ...}."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def swept_keys(sweep_folder: str | Path) -> dict[str, int] | None:
    """Return the number of values of each key that a sweep varies; None if the sweeper left no record."""
    path = Path(sweep_folder) / SWEEP_FILE
    if not path.is_file():
        return None
    record: Any = OmegaConf.to_container(OmegaConf.load(path).hydra)
    lines = [f"{key}={value}" for key, value in (record["sweeper"].get("params") or {}).items()]
    counts = {
        override.key_or_group: len(list(override.sweep_string_iterator())) if override.is_discrete_sweep() else 1
        for override in OverridesParser.create().parse_overrides(lines + record["overrides"]["task"])
    }
    return {key: count for key, count in counts.items() if count > 1}


def varied(sweep_folder: str | Path, overrides: Sequence[str]) -> dict[str, str]:
    """Return those of a job's overrides in which it can differ from the other jobs of its sweep."""
    keys = swept_keys(sweep_folder)
    pairs = (str(override).lstrip("+~").partition("=") for override in overrides)
    return {key: value for key, _, value in pairs if keys is None or key in keys}


def _job_name(number: int, sweep_folder: str, overrides: Sequence[str]) -> str:
    """Name a job's folder, and so its TensorBoard run. The number keeps names distinct and in order."""
    digits = len(str(math.prod((swept_keys(sweep_folder) or {}).values()) - 1))
    label = ",".join(f"{key}={value}" for key, value in varied(sweep_folder, overrides).items())
    label = re.sub(r"[^\w=,.+-]+", "_", label, flags=re.ASCII)[:150]
    return f"{number:0{digits}d}_{label}".rstrip("_.")


def _token() -> str:
    return secrets.token_hex(3)


# The token is cached, and Hydra hands the cache to each job, so the jobs of a sweep agree on its folder.
OmegaConf.register_new_resolver("eki.token", _token, use_cache=True, replace=True)
OmegaConf.register_new_resolver("eki.job_name", _job_name, replace=True)
OmegaConf.register_new_resolver("eki.parallel_jobs", parallel_jobs, replace=True)
