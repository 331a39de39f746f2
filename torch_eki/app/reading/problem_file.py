"""A user's YAML file, turned into Hydra's primary config.

Going through the config store, and not through --config-dir, lets the file have any name and place, and carries
it to the workers of every launcher.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ...problem.problem import InverseProblem
from ...tables.decoding import decode
from . import config, keys, targets
from .as_typed import load_yaml
from .own_noise import may_be_unknown
from .settings import check_choice, file_keys

_NAME = "problem_file"
_MAX_BYTES = 1_000_000
_GROUPS = ("method", "update", "launcher")
_IMPLIED = ("direct", "posterior")  # for a plain problem with normal noise of a known size, and for any other


def register(path: Path, folders: Sequence[Path] = ()) -> str:
    """Check the file's keys, store it with Hydra, and return its config name. `folders` hold the user's configs."""
    content = _read(path)
    try:
        keys.check_section("the file", content, keys.defaults() | dict.fromkeys(("hydra", *_GROUPS)), prefix="")
        if not content.get("problem"):
            raise ValueError("Expected a problem section with model, priors, data and noise_std, got none.")
        given = [group for group in _GROUPS if content.get(group) is not None]
        chosen = {group: _choose(group, content[group], path, folders) for group in given}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
    content = {key: value for key, value in content.items() if key not in _GROUPS}
    if content.get("from_result") is not None:
        content["from_result"] = str(path.absolute().parent / str(content["from_result"]))
    content["problem"]["base"] = str(path.absolute().parent / str(content["problem"].get("base", ".")))
    # Settled in `method_section`, once the data are read. This guess lets method.budget=... be given as usual.
    implied = _IMPLIED[_may_need_posterior(content["problem"])]
    store = ConfigStore.instance().store
    store(f"{_NAME}_choices", {"implied": implied, "groups": list(chosen)})
    store(f"{_NAME}_base", keys.defaults() | {"hydra": config.packaged("config")["hydra"]})
    groups = {"example": None, "method": implied, "update": "regularizing", "launcher": None}
    groups |= {group: name for group, (name, _) in chosen.items()}
    defaults: list[Any] = [f"{_NAME}_base", *({group: name} for group, name in groups.items()), "_self_"]
    for group, (name, options) in chosen.items():
        if options:  # These apply whenever their own name is chosen, also on the command line, and never otherwise.
            hidden = f"hydra/{_NAME}_{group}_{name}"  # --help lists no group under hydra/
            store(name, options, group=hidden)
            defaults.append({f"optional {hidden}@{group}": f"${{{group}}}"})
    store(_NAME, {"defaults": [*defaults, {"experiment": None}], **content})  # an experiment changes the file
    return _NAME


def is_chosen(group: str) -> bool:
    """Say whether this job's command line or problem file has a word about `group`."""
    hydra = HydraConfig.get()
    named = {override.lstrip("+~").partition("=")[0] for override in hydra.overrides.task}
    if hydra.job.config_name == _NAME:
        named |= set(_choices().groups)
    return any(key.partition(".")[0] == group for key in named)


def method_section(settings: dict[str, Any], problem: InverseProblem) -> Any:
    """Return the `method` that applies in this job. If nobody chose one for a problem file, the problem decides."""
    hydra = HydraConfig.get()
    if hydra.job.config_name != _NAME or is_chosen("method"):
        return settings.get("method")
    if settings.get("method") != config.packaged(f"method/{_choices().implied}"):  # an experiment has changed it
        return settings.get("method")
    return config.packaged(f"method/{_IMPLIED[not problem.noise.fixed or _has_more(settings['problem'])]}")


def _choices() -> Any:
    return ConfigStore.instance().load(f"{_NAME}_choices.yaml").node


def _may_need_posterior(problem: dict[str, Any]) -> bool:
    experiments = problem.get("experiments")
    sections = [problem, *(experiments.values() if isinstance(experiments, dict) else ())]
    unknown = any(may_be_unknown(section.get("noise_std")) for section in sections if isinstance(section, dict))
    noise = problem.get("noise")
    if isinstance(noise, dict) and "distribution" not in noise:
        fixed = {"kind", "std", "jitter", "correlation_time", "times", "groups"}
        unknown |= not set(noise) <= fixed or noise.get("kind", "normal") != "normal"
    unknown |= may_be_unknown(noise) or "%" in str(noise)
    return unknown or problem.get("noise_model", "normal") != "normal" or _has_more(problem)


def _has_more(problem: dict[str, Any]) -> bool:
    """Whether the problem has what Direct's point estimate would waste, or could not serve."""
    priors, model, forecast = (
        found if isinstance(found := problem.get(key), dict) else {} for key in ("priors", "model", "forecast")
    )
    fields = any(isinstance(one, dict) and one.get("distribution") == "field" for one in priors.values())
    given = [*map(problem.get, ("low_fidelity", "candidates", "pest")), forecast.get("threshold")]
    return fields or bool(model.get("differentiable")) or any(one is not None for one in given)


def _read(path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"Expected a problem file at {path}, got none. Check the path.")
    if path.suffix.lower() == ".pst":
        return {"problem": {"pest": path.name}}
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path}: expected a YAML file of at most 1 MB, got more. Name data in problem.data.file.")
    # Text pasted from a web page is often indented with no-break spaces.
    text = decode(path, path.read_bytes(), None).replace("\u00a0", " ")
    try:
        content = load_yaml(text)
        return OmegaConf.to_container(OmegaConf.create(content)) if isinstance(content, dict) else content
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


def _choose(group: str, given: Any, path: Path, folders: Sequence[Path]) -> tuple[str, dict[str, Any]]:
    """Split `method: ampc` or `method: {name: ampc, degree: 1}` into the option's name and its settings."""
    options = dict(given) if isinstance(given, dict) and group != "launcher" else {"name": given}
    for key in file_keys(options):
        options[key] = str(path.absolute().parent / str(options[key]))
    if targets.KEY in options:
        options[targets.KEY] = targets.from_folder(options[targets.KEY], path.absolute().parent)
        return config.BY_TARGET, options
    name = options.pop("name", None)
    own = [file.stem for folder in folders for file in (folder / group).glob("*.yaml")]
    check_choice(f"The name of {group}", name, sorted({*config.options(group), *own} - {config.BY_TARGET}))
    return name, options
