"""A user's YAML file, turned into Hydra's primary config.

Going through the config store, and not through --config-dir, lets the file have any name and place, and carries
it to the workers of every launcher.
"""

import io
import logging
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ...problem.problem import InverseProblem
from ...tables.decoding import decode
from . import config, limits
from .own_noise import may_be_unknown
from .settings import check_choice, check_keys

log = logging.getLogger("torch_eki")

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
    # Settled in `method_and_update`, once the data are read. This guess lets method.budget=... be given as usual.
    implied = "posterior" if _may_need_posterior(content["problem"]) else "direct"
    ConfigStore.instance().store(f"{_NAME}_base", {"defaults": ["own_problem", "_self_", {"override method": implied}]})
    defaults: list[Any] = [f"{_NAME}_base", "_self_"]
    for group, (name, options) in chosen.items():
        if options:  # These apply whenever their own name is chosen, also on the command line, and never otherwise.
            hidden = f"hydra/{_NAME}_{group}_{name}"  # --help lists no group under hydra/
            ConfigStore.instance().store(name, options, group=hidden)
            defaults.append({f"optional {hidden}@{group}": f"${{{group}}}"})
    defaults += [{f"override {group}": name} for group, (name, _) in chosen.items()]
    ConfigStore.instance().store(_NAME, {"defaults": defaults, **content})
    return _NAME


def method_and_update(settings: dict[str, Any], problem: InverseProblem) -> dict[str, Any]:
    """Return the `method` and `update` sections that apply in this job. Posterior takes no rule, and gets None.

    If neither the problem file nor the command line names a method, it is the one that the noise calls for.
    """
    hydra, method = HydraConfig.get(), settings.get("method")
    named = {override.lstrip("+~").partition("=")[0] for override in hydra.overrides.task}
    if hydra.job.config_name == _NAME:
        stored: Any = OmegaConf.to_container(ConfigStore.instance().load(f"{_NAME}.yaml").node)
        named |= {key.removeprefix("override ") for one in stored["defaults"] if isinstance(one, dict) for key in one}
        if not any(key.partition(".")[0] == "method" for key in named):
            method = _packaged("method/direct" if problem.noise.known_normal else "method/posterior")
    if not (isinstance(method, dict) and method.get("name") == "posterior"):
        return {"method": method, "update": settings.get("update")}
    if any(key.partition(".")[0] == "update" for key in named):
        log.warning("Note: update does not apply to method=posterior, and is ignored.")
    return {"method": method, "update": None}


def _may_need_posterior(problem: dict[str, Any]) -> bool:
    experiments = problem.get("experiments")
    sections = [problem, *(experiments.values() if isinstance(experiments, dict) else ())]
    unknown = any(may_be_unknown(section.get("noise_std")) for section in sections if isinstance(section, dict))
    return unknown or problem.get("noise_model", "normal") != "normal"


def _read(path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"Expected a problem file at {path}, got none. Check the path.")
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path}: expected a YAML file of at most 1 MB, got more. Name data in problem.data.file.")
    # Text pasted from a web page is often indented with no-break spaces.
    text = decode(path, path.read_bytes(), None).replace("\u00a0", " ")
    try:
        limits.check_aliases(text)
        content = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
        limits.check_interpolations(content)
        return content
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(
            f"{path}{line}: expected YAML, got an error: {error.problem}. Indent with spaces, and quote text "
            "that holds braces or colons."
        ) from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise ValueError(f"{path}: expected YAML with a problem section, got an error: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None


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
