"""Keeps the pickles of earlier releases loadable. `torch.save(module)` stores the module path of each class."""

import importlib
import sys

MOVED = {
    "asktell": "inversion.asktell",
    "distributions": "problem.distributions",
    "fingerprint": "storage.fingerprint",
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
    "result": "inversion.results.result",
    "state": "updates.state",
    "transforms": "problem.transforms",
}


def register() -> None:
    """Make each old path import the module that now holds its classes."""
    for old, new in MOVED.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f"{__package__}.{new}")
