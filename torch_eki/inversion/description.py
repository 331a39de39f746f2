"""What tells whether a checkpoint belongs to a run."""

import dataclasses
from typing import Any

from torch import nn

from ..problem.problem import InverseProblem
from ..storage.fingerprint import fingerprint


def describe(problem: InverseProblem, settings: dict[str, Any]) -> dict[str, Any]:
    """Return the fingerprints of a problem and of a run's settings, under the names that a refusal shows."""
    noise = problem.noise
    description = {
        "parameter names": list(problem.prior.names),
        "prior": problem.prior.signature(),
        "observations": problem.observations.cpu(),
        "noise": fingerprint(noise.factor),
        "noise_level": fingerprint(problem.noise_level),
        "noise_model": f"{noise.model} {noise.dof:g}" if noise.model == "student_t" else noise.model,
        "unknown noise": fingerprint(noise.levels and [noise.levels.prior.signature(), noise.levels.group]),
        "dtype": str(problem.dtype),
        "model": _name(problem.forward),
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


def _name(forward: Any) -> str:
    """Name a model. Its code is not compared, so that it can be mended between a crash and the resumption."""
    forward = getattr(forward, "func", forward)  # functools.partial
    return str(getattr(forward, "label", None) or getattr(forward, "__name__", type(forward).__name__))
