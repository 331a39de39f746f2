"""Refuses settings that nothing would read, since a mistyped key would silently leave its default in force."""

import difflib
import logging
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from . import config
from .settings import check_keys

log = logging.getLogger("torch_eki")

_GROUPS = ("example", "method", "update", "launcher", "experiment")
# How alike, by difflib's ratio, a user's own key may be to one of ours before it counts as that one mistyped.
_ALIKE = 0.75


def defaults() -> dict[str, Any]:
    """Return every setting of a problem file outside the groups, with its default."""
    known = config.packaged("config") | config.packaged("own_problem")
    return {key: value for key, value in known.items() if key not in ("defaults", "hydra")}


def of_examples() -> set[str]:
    """Return the keys that an example has."""
    return {key for name in config.options("example") for key in config.packaged(f"example/{name}")} - {"defaults"}


def check_section(where: str, given: Any, known: Mapping[str, Any], prefix: str | None = None) -> None:
    """Refuse keys that are not `known`, also in the sections inside. `prefix` goes before their names."""
    check_keys(where, given, known)
    for key, value in given.items():
        if isinstance(known[key], dict) and known[key]:
            check_section(f"{where}.{key}" if prefix is None else f"{prefix}{key}", value, known[key])


def completed(settings: dict[str, Any], unresolved: dict[str, Any]) -> dict[str, Any]:
    """Check a job's keys, and fill in those that a user's own primary config lacks.

    A key of the user's own passes if another one refers to it, which `unresolved` shows. The keys of the method and
    of the rule are checked when those are built.
    """
    used, known = set(_references(unresolved)), defaults()
    examples = of_examples()
    problem = known.pop("problem")
    for key in settings.keys() - {*known, "example", "method", "update", "problem"} - _referred("", settings, used):
        _check_own_key(str(key), known, examples, problem)
    if (example := settings.get("example")) is not None:
        check_keys("example", example, sorted(examples | _referred("example.", example, used)))
    if settings.get("problem") is not None:
        own = dict.fromkeys(_referred("problem.", settings["problem"], used))
        check_section("problem", settings["problem"], own | problem)
        settings = settings | {"problem": _filled(settings["problem"], problem)}
    lacking = {key: value for key, value in config.packaged("config").items() if key in known and key not in settings}
    return settings | {key: 100 if key == "ensemble_size" else value for key, value in lacking.items()}


def check_shadowed(folders: Collection[Path], choices: Mapping[str, Any], primary: str) -> None:
    """Hydra takes our config, and says nothing, where one in the user's `folders` has the same name."""
    for folder in folders:
        for ours in [config.FOLDER / f"{primary}.yaml", *sorted(config.FOLDER.glob("*/*.yaml"))]:
            name = ours.relative_to(config.FOLDER)
            if ours.is_file() and (folder / name).is_file() and (folder / name).read_bytes() != ours.read_bytes():
                text = f"{folder / name} has the name of a config of torch_eki's, which Hydra takes in its place."
                if choices.get(name.parent.name) == name.stem:
                    raise ValueError(f"{text} Give yours another name, and choose it as {name.parent}=NAME.")
                log.warning("Warning: %s To use yours, give it another name.", text)


def _check_own_key(key: str, known: Collection[str], examples: Collection[str], problem: dict[str, Any]) -> None:
    """Hydra's users label runs with keys such as +trial=2. So only one that looks like a setting is refused."""
    places = {name.rpartition(".")[2]: name for name in config.flattened(problem, "problem.")}
    places |= {name: f"problem.{name}" for name in problem} | {name: f"example.{name}" for name in examples}
    for group in ("update", "method"):
        names = {name for option in config.options(group) for name in config.packaged(f"{group}/{option}")}
        places |= {name: f"{group}.{name}" for name in names}
    places |= {name: name for name in (*known, *_GROUPS, "problem")} | {"launcher": "hydra.launcher"}
    for label in ("name", "defaults", "experiment"):
        del places[label]
    if nearest := difflib.get_close_matches(key.lower(), list(places), 1, _ALIKE):
        raise ValueError(f"Expected a setting of torch-eki, got {key!r}. Did you mean {places[nearest[0]]}?")
    log.warning("Note: %s is no setting of torch-eki, and only labels the run.", key)


def _references(value: Any) -> Iterator[str]:
    """The keys inside every ${...} of unresolved settings."""
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _references(part)
    elif isinstance(value, str) and "${" in value:
        yield from re.findall(r"[\w.-]+", value[value.index("${") :])


def _referred(prefix: str, section: Any, references: Collection[str]) -> set[str]:
    """The keys of the section at `prefix` that are referred to, by their whole path or by a relative one."""
    paths = [
        path.lstrip(".") if path[0] == "." else path[len(prefix) :]
        for path in references
        if path.startswith((prefix, "."))
    ]
    return {path.partition(".")[0] for path in paths} & set(section if isinstance(section, Mapping) else ())


def _filled(given: dict[str, Any], known: dict[str, Any]) -> dict[str, Any]:
    sections = {key for key in given if isinstance(known.get(key), dict) and known[key]}
    return known | given | {key: _filled(given[key], known[key]) for key in sections}
