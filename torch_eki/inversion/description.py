"""What tells whether a checkpoint belongs to a run."""

import dataclasses
import math
import numbers
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..ensemble.updates.aldi import ALDI
from ..problem.noise.base import NoiseModel
from ..problem.noise.normal import NormalNoise
from ..problem.noise.student import StudentNoise
from ..problem.problem import InverseProblem
from ..storage.fingerprint import fingerprint, matches

LIMITS = ("method.budget", "update.max_iterations")  # these alone may change on a checkpoint, and only upwards
_EARLIER = {"keywords": False, "low_fidelity": None}  # what releases that did not store these had
_DRAWN = ("observations", "noise_level")


def describe(problem: InverseProblem, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the fingerprints of a problem and of a run's settings, under the names that a refusal shows."""
    noise = problem.noise
    description = {
        "parameter names": list(problem.prior.names),
        "prior": problem.prior.signature(),
        "observations": problem.observations.cpu(),
        "noise": fingerprint(noise.factor),
        "noise_level": fingerprint(problem.noise_level),
        "noise_model": _noise_name(noise.kind),
        "unknown noise": fingerprint(noise.unknowns and [noise.unknowns.prior.signature(), noise.level]),
        "noise settings": [[name, fingerprint(values)] for name, values in noise.known.items()],
        "dtype": str(problem.dtype),
        "model": _name(problem.forward),
        "places": fingerprint(problem.places),
        "keywords": problem.keywords,
        "low_fidelity": problem.low_fidelity and f"{_name(problem.low_fidelity)} at {problem.low_fidelity_cost:g}",
        "model's buffers": fingerprint(problem.forward) if isinstance(problem.forward, nn.Module) else None,
    }
    for key, value in settings.items():
        if dataclasses.is_dataclass(value):
            description[key] = type(value).__name__
            for field in dataclasses.fields(value):
                description[f"{key}.{field.name}"] = fingerprint(getattr(value, field.name))
        else:
            description[key] = fingerprint(value)
    return description


def check_same(path: Path, stored: dict[str, Any], now: dict[str, Any], update: object, drawn_data: bool) -> bool:
    """Refuse the `stored` description of another run, and say whether a limit has been raised since.

    Args:
        drawn_data: The observations may hold float32 random numbers that were rounded by another kind of CPU.
    """
    stored = _EARLIER | stored
    changed = [key for key in now if key in stored and not matches(stored[key], now[key], single=key == "prior")]
    if drawn_data:
        changed = [key for key in changed if not (key in _DRAWN and _nearly(stored[key], now[key]))]
    refused = [
        key for key in changed if key not in LIMITS or _limit(key, stored[key], update) > _limit(key, now[key], update)
    ]
    if refused:
        differences = "; ".join(
            f"{key} (stored {stored[key]!r}, now {now[key]!r})" if isinstance(now[key], str | int | float) else key
            for key in refused
        )
        advice = "A limit can be raised, but not lowered. " if set(refused) <= set(LIMITS) else ""
        raise ValueError(
            f"The checkpoint {path} belongs to another run. It differs in: {differences}. "
            f"{advice}Restore these to resume it, or choose another path to start afresh."
        )
    return not set(changed).isdisjoint(LIMITS)


def _limit(key: str, value: Any, update: object) -> float:
    if value is None and key == "update.max_iterations" and isinstance(update, ALDI):
        return dataclasses.replace(update, max_iterations=None).iteration_limit
    return math.inf if value is None else value


def _nearly(stored: Any, now: Any) -> bool:
    first, second = (torch.as_tensor(value, dtype=torch.float64, device="cpu").nan_to_num() for value in (stored, now))
    return first.shape == second.shape and bool((first - second).abs().max() <= 1e-6 * second.abs().max())


def _noise_name(kind: NoiseModel) -> str:
    """Name a kind of noise, as earlier releases did for those that they had."""
    if isinstance(kind, NormalNoise):
        return "lognormal" if kind.logarithmic else "normal"
    if isinstance(kind, StudentNoise) and isinstance(dof := kind.settings["dof"], numbers.Real):
        return f"student_t {dof:g}"
    return type(kind).__name__


def _name(forward: Any) -> str:
    """Name a model. Its code is not compared, so that it can be mended between a crash and the resumption."""
    forward = getattr(forward, "func", forward)  # functools.partial
    return str(getattr(forward, "label", None) or getattr(forward, "__name__", type(forward).__name__))
