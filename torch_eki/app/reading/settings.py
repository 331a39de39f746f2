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
    """Call the one of `kinds` that the section's `name` picks, with `arguments` and the section's other keys."""
    if not isinstance(section, Mapping):
        raise TypeError(f"{where} must have a name, one of {', '.join(kinds)}, and its settings, got {section!r}.")
    check_choice(f"{where}.name", section.get("name"), kinds)
    kind, options = kinds[section["name"]], {key: value for key, value in section.items() if key != "name"}
    check_keys(where, section, ["name", *list(inspect.signature(kind).parameters)[len(arguments) :]])
    try:
        return kind(*arguments, **options)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In {where}: {error}") from None


def build_method(section: Any, problem: InverseProblem) -> Method | Posterior:
    """Build the method, loading the files of earlier runs that it names."""
    if isinstance(section, Mapping) and section.get("surrogate") is not None:
        section = {**section, "surrogate": PolynomialChaos.load(str(section["surrogate"]), problem.prior)}
    if isinstance(section, Mapping) and section.get("solves") is not None:
        section = {**section, "solves": _earlier_solves(str(section["solves"]), problem.prior.names)}
    return build("method", section, METHODS)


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
