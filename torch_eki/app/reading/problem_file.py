"""A user's YAML file, turned into Hydra's primary config.

Going through the config store, and not through --config-dir, lets the file have any name and place, and carries
it to the workers of every launcher.
"""

import io
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ...tables.decoding import decode
from . import config
from .settings import check_choice, check_keys

_NAME = "problem_file"
_MAX_BYTES = 1_000_000
_GROUPS = ("method", "update", "launcher")


def register(path: Path) -> str:
    """Check the file's keys, store it with Hydra, and return its config name."""
    content = _read(path)
    known = _packaged("config") | _packaged("own_problem") | {"hydra": None}
    del known["defaults"]
    try:
        _check_section("the file", content, known | dict.fromkeys(_GROUPS))
        if not content.get("problem"):
            raise ValueError("Expected a problem section with model, priors, data and noise_std, got none.")
        chosen = {group: _choose(group, content[group], path) for group in _GROUPS if content.get(group) is not None}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    content = {key: value for key, value in content.items() if key not in _GROUPS}
    content["problem"]["base"] = str(path.absolute().parent / str(content["problem"].get("base", ".")))
    defaults: list[Any] = ["own_problem", "_self_"]
    for group, (name, options) in chosen.items():
        if options:  # These apply whenever their own name is chosen, also on the command line, and never otherwise.
            hidden = f"hydra/{_NAME}_{group}_{name}"  # --help lists no group under hydra/
            ConfigStore.instance().store(name, options, group=hidden)
            defaults.append({f"optional {hidden}@{group}": f"${{{group}}}"})
    defaults += [{f"override {group}": name} for group, (name, _) in chosen.items()]
    ConfigStore.instance().store(_NAME, {"defaults": defaults, **content})
    return _NAME


def _read(path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"Expected a problem file at {path}, got none. Check the path.")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path}: expected a YAML file of at most 1 MB, got more. Name data in problem.data.file.")
    # Text pasted from a web page is often indented with no-break spaces.
    text = decode(path, path.read_bytes(), None).replace("\u00a0", " ")
    try:
        return OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(
            f"{path}{line}: expected YAML, got an error: {error.problem}. Indent with spaces, and quote text "
            "that holds braces or colons."
        ) from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise ValueError(f"{path}: expected YAML with a problem section, got an error: {error}") from None


def _packaged(name: str) -> dict[str, Any]:
    return yaml.safe_load((config.FOLDER / f"{name}.yaml").read_text(encoding="utf-8"))


def _check_section(where: str, given: Any, known: dict[str, Any]) -> None:
    """Refuse unknown keys, because a misspelt one would silently leave its default in force."""
    check_keys(where, given, known)
    for key, value in given.items():
        if isinstance(known[key], dict) and known[key]:
            _check_section(key if where == "the file" else f"{where}.{key}", value, known[key])


def _choose(group: str, given: Any, path: Path) -> tuple[str, dict[str, Any]]:
    """Split `method: ampc` or `method: {name: ampc, degree: 1}` into the name and its settings."""
    options = dict(given) if isinstance(given, dict) and group != "launcher" else {"name": given}
    name = options.pop("name", None)
    check_choice(f"The name of {group}", name, sorted(file.stem for file in (config.FOLDER / group).glob("*.yaml")))
    for key in {"surrogate", "solves"} & {key for key, value in options.items() if value is not None}:
        options[key] = str(path.absolute().parent / str(options[key]))
    return name, options
