"""From a section of the settings to the object that it describes."""

import difflib
import inspect
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor

from ... import (
    ALDI,
    AMPC,
    ESMDA,
    PC,
    UKI,
    Direct,
    InverseProblem,
    LocalPC,
    PolynomialChaos,
    Posterior,
    RegularizingEKI,
    Result,
    TemperedEKI,
)
from ...ensemble.methods.base import Method
from ...ensemble.updates.base import UpdateRule
from . import targets

log = logging.getLogger("torch_eki")

T = TypeVar("T")

METHODS: dict[str, Callable[..., Method | Posterior]] = {
    "direct": Direct,
    "pc": PC,
    "ampc": AMPC,
    "local_pc": LocalPC,
    "posterior": Posterior,
}
UPDATES: dict[str, type[UpdateRule]] = {
    "regularizing": RegularizingEKI,
    "tempered": TemperedEKI,
    "esmda": ESMDA,
    "uki": UKI,
    "aldi": ALDI,
}


def check_choice(where: str, value: Any, choices: Collection[str]) -> None:
    """Require one of `choices`, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        nearest = difflib.get_close_matches(str(value).lower(), list(choices), 1)
        advice = f" Did you mean {nearest[0]}?" if nearest else ""
        raise ValueError(f"{where} must be one of {', '.join(choices)}, got {value!r}.{advice}")


def check_keys(where: str, given: Any, allowed: Collection[str]) -> None:
    """Require a mapping with no key outside `allowed`."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{where} must hold keys among {', '.join(allowed)}, got {given!r}.")
    for key in given:
        check_choice(f"A key of {where}", key, allowed)


def build(where: str, section: Any, kinds: Mapping[str, Callable[..., T]], *arguments: Any) -> T:
    """Call the section's `_target_`, or the one of `kinds` that its `name` picks, with `arguments` and its keys."""
    if not isinstance(section, Mapping) or not {"name", targets.KEY} & set(section):
        raise TypeError(
            f"{where} must have a name, one of {', '.join(kinds)}, or a {targets.KEY}, and its settings, "
            f"got {section!r}."
        )
    if targets.KEY in section:
        kind = targets.locate(f"{where}.{targets.KEY}", section[targets.KEY])
    else:
        check_choice(f"{where}.name", section["name"], kinds)
        kind = kinds[section["name"]]
    taken = list(inspect.signature(kind).parameters.values())[len(arguments) :]
    ours = {"name", targets.KEY, "_convert_"} - {one.name for one in taken}
    given = {key: value for key, value in section.items() if key not in ours}
    if not any(one.kind is one.VAR_KEYWORD for one in taken):
        check_keys(where, given, ["name", *(one.name for one in taken if one.name != "name")])
    options = targets.instantiated(where, given)
    try:
        return kind(*arguments, **options)
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"In {where}: {error}") from None


def named(section: Mapping[str, Any], built: object, kinds: Mapping[str, Any]) -> dict[str, Any]:
    """Return a section with the `name` under which reports show it. Its own label stays, unless that is one of ours."""
    if targets.KEY not in section or section.get("name") not in (None, *kinds):
        return dict(section)
    ours = [name for name, kind in kinds.items() if kind is type(built)]
    return {**section, "name": ours[0] if ours else type(built).__name__}


def build_update(section: Any) -> UpdateRule:
    """Build the rule."""
    update = build("update", section, UPDATES)
    if not isinstance(update, UpdateRule):
        advice = " Choose it as method._target_." if isinstance(update, Method | Posterior) else ""
        raise TypeError(f"update._target_ must give a torch_eki.UpdateRule, got {update!r:.200}.{advice}")
    return update


def file_keys(section: Any) -> set[str]:
    """Return the keys of a method's section that name an earlier run's file. Another class may mean them otherwise."""
    if not isinstance(section, Mapping):
        return set()
    given = {key for key in ("surrogate", "solves") if section.get(key) is not None}
    return {key for key in given if targets.KEY not in section or str(section[key]).endswith(".pt")}


def build_method(section: Any, problem: InverseProblem) -> Method | Posterior:
    """Build the method, loading the files of earlier runs that it names."""
    files = file_keys(section)
    if "surrogate" in files:
        section = {**section, "surrogate": PolynomialChaos.load(str(section["surrogate"]), problem.prior)}
    if "solves" in files:
        section = {**section, "solves": _earlier_solves(str(section["solves"]), problem.prior.names)}
    method = build("method", section, METHODS)
    if not isinstance(method, Method | Posterior):
        advice = " Choose it as update._target_." if isinstance(method, UpdateRule) else ""
        raise TypeError(f"method._target_ must give a torch_eki.Method, got {method!r:.200}.{advice}")
    return method


def _earlier_solves(path: str, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Return a stored result's (solves, parameters) in the order of `names`, and its (solves, observations)."""
    earlier = Result.load(path)
    if earlier.solves is None:
        raise ValueError(f"method.solves must be the result of a local_pc or posterior run, got {path}.")
    parameters, outputs = earlier.solves
    if set(earlier.names) == set(names):
        return parameters[:, [earlier.names.index(name) for name in names]], outputs
    if len(earlier.names) == len(names):
        pairs = [f"{old} for {new}" for old, new in zip(earlier.names, names, strict=True) if old != new]
        log.warning("Warning: method.solves has other parameters, and is read by position: %s.", ", ".join(pairs[:10]))
    return parameters, outputs
