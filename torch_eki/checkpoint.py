"""A run's state on disk, with the description that tells whether it belongs to this problem."""

import dataclasses
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from . import storage
from .journal import Journal
from .priors import same_signature
from .problem import InverseProblem


class Checkpoint:
    """One file with the state after the latest iteration, and a folder beside it with the solves since."""

    def __init__(self, path: storage.PathLike, problem: InverseProblem, settings: dict[str, Any]) -> None:
        self.path = Path(path).absolute()
        self.journal = Journal(self.path.with_name(self.path.name + ".solves"))
        self.description = {
            "parameter names": list(problem.prior.names),
            "prior": problem.prior.signature(),
            "observations": problem.observations.cpu(),
            "noise": _digest(problem.noise.factor),
            "noise_level": _plain(problem.noise_level),
            "dtype": str(problem.dtype),
            "model": _name(problem.forward),
            "model's buffers": _plain(problem.forward) if isinstance(problem.forward, nn.Module) else None,
        }
        for key, value in settings.items():
            if dataclasses.is_dataclass(value):
                self.description[key] = type(value).__name__
                for field in dataclasses.fields(value):
                    self.description[f"{key}.{field.name}"] = _plain(getattr(value, field.name))
            else:
                self.description[key] = _plain(value)

    def load(self) -> dict[str, Any] | None:
        """Return the stored state, or None if there is no file yet."""
        if not self.path.exists():
            self.journal.clear()  # left by a run whose checkpoint was deleted, and of unknown origin
            return None
        content = storage.load(self.path, "checkpoint")
        stored = content["description"]
        differences = [
            f"{key} (stored {stored[key]!r}, now {now!r})" if isinstance(now, str | int | float) else key
            for key, now in self.description.items()
            if key in stored and not _same(key, stored[key], now)
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another run. It differs in: {'; '.join(differences)}. "
                "Restore these to resume it, or choose another path to start afresh."
            )
        return content["state"]

    def save(self, state: dict[str, Any]) -> None:
        storage.save(self.path, "checkpoint", {"description": self.description, "state": state})


def _name(forward: Any) -> str:
    """Name a model. Its code is not compared, so that it can be mended between a crash and the resumption."""
    forward = getattr(forward, "func", forward)  # functools.partial
    return str(getattr(forward, "label", None) or getattr(forward, "__name__", type(forward).__name__))


def _digest(tensor: Tensor) -> Tensor:
    """Reduce a tensor to three numbers that change with its values, signs and order, but barely with rounding."""
    values = tensor.detach().to_dense().cpu()
    values = (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).flatten().double()
    values = values.nan_to_num(0, 0, 0)
    weights = 2 + torch.arange(len(values), dtype=torch.float64, device="cpu").sin()
    return torch.stack([weights.new_tensor(len(values)), values.abs().sum(), (2 * values.abs() + values) @ weights])


def _plain(value: Any) -> Any:
    """Reduce a setting to what torch.load accepts with weights_only=True."""
    if isinstance(value, nn.Module):
        return [_digest(t) for t in value.state_dict().values() if isinstance(t, Tensor)]
    if isinstance(value, Tensor):
        return _digest(value)
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return [_plain(item) for item in value] if isinstance(value, Sequence) else type(value).__name__


def _same(key: str, stored: Any, now: Any) -> bool:
    if key == "prior":
        return same_signature(stored, now)
    if isinstance(stored, Tensor) and isinstance(now, Tensor):
        return stored.shape == now.shape and torch.allclose(stored, now, rtol=1e-9, atol=0, equal_nan=True)
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(_same("", a, b) for a, b in zip(stored, now, strict=True))
    if isinstance(stored, float) and isinstance(now, float):
        return stored == now or abs(stored - now) <= 1e-12 * abs(now)
    return bool(stored == now)
