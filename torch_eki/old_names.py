"""Keeps the pickles of earlier releases loadable. A pickle stores the module path of each class."""

import importlib
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "asktell": "inversion.asktell",
    "distributions": "problem.priors.truncated_normal",
    "fingerprint": "storage.fingerprint",
    "inversion.ensemble_loop": "ensemble.loop",
    "inversion.posterior_loop": "posterior.loop",
    "inversion.results.prediction": "results.prediction",
    "inversion.results.result": "results.result",
    "methods.model": "solving.model",
    "methods.posterior": "posterior",
    "methods.posterior.settings": "posterior.settings",
    "methods.screen": "solving.screen",
    "models": "diffusion",
    "models.adapter": "simulators.adapter",
    "models.command": "simulators.command",
    "models.fields": "diffusion.fields",
    "models.fractional_diffusion": "diffusion.fractional_diffusion",
    "models.function": "simulators.function",
    "models.galerkin": "diffusion.galerkin",
    "models.l1": "diffusion.l1",
    "noise": "problem.noise",
    "priors": "problem.priors",
    "problem.distributions": "problem.priors.truncated_normal",
    "problem.laws": "problem.priors.laws",
    "problem.transforms": "problem.priors.transforms",
    "result": "results.result",
    "state": "ensemble.updates.state",
    "transforms": "problem.priors.transforms",
    **{
        name: f"ensemble.{name}"
        for folder, files in {
            "methods": ("ampc", "archive", "base", "direct", "local_pc", "pc", "surrogate"),
            "updates": ("aldi", "base", "esmda", "regularizing", "state", "tempered", "uki"),
        }.items()
        for name in (folder, *(f"{folder}.{file}" for file in files))
    },
}
# These held the working state of a run, or of the noise. Whoever owned such an object rebuilds it from its attributes.
RETIRED = (
    *(f"methods.posterior.{name}" for name in ("compression", "emulated", "emulator", "exact", "ledger", "minimum")),
    *("methods.posterior.patch", "methods.posterior.walls", "problem.likelihood", "problem.noise_levels"),
)


class Retired:
    """Holds the attributes of an object whose class is gone."""


def _retired_class(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return Retired


def register() -> None:
    """Make each old path import the module that now holds its classes."""
    for old, new in MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
    for old in RETIRED:
        module = sys.modules[f"{__package__}.{old}"] = ModuleType(f"{__package__}.{old}")
        vars(module)["__getattr__"] = _retired_class
