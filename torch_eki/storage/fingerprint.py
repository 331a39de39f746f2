"""Keeps a module from loading a state that was made under other settings."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn


class Fingerprint(nn.Module):
    """Numbers that stand for what its parent holds outside its buffers, and so cannot load.

    Args:
        meaning: What they stand for, as messages call it.
        values: Of any shape.
    """

    def __init__(self, meaning: str, values: Tensor) -> None:
        super().__init__()
        self.meaning, self._own = meaning, values.to("cpu", torch.float64)
        self.register_buffer("values", self._own.clone())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        stored = state_dict.get(prefix + "values")
        if stored is not None and not stored.is_meta:
            stored, floor = stored.to(self._own), 1e-7 * float(self._own.abs().max())
            if stored.shape != self._own.shape or not torch.allclose(stored, self._own, rtol=1e-5, atol=floor):
                raise ValueError(
                    f"Expected a state with this module's {self.meaning}, got another's. "
                    "Build the module anew, with the arguments of the one that was saved."
                )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def digest(tensor: Tensor) -> Tensor:
    """Reduce a tensor to three numbers that change with its values, signs and order, but barely with rounding."""
    values = tensor.detach().to_dense().cpu()
    values = (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).flatten().double()
    values = values.nan_to_num(0, 0, 0)
    weights = 2 + torch.arange(len(values), dtype=torch.float64, device="cpu").sin()
    return torch.stack([weights.new_tensor(len(values)), values.abs().sum(), (2 * values.abs() + values) @ weights])


def fingerprint(value: Any) -> Any:
    """Reduce a setting to what torch.load accepts with weights_only=True."""
    if isinstance(value, nn.Module):
        return [digest(t) for t in value.state_dict().values() if isinstance(t, Tensor)]
    if isinstance(value, Tensor):
        return digest(value)
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return [fingerprint(item) for item in value] if isinstance(value, Sequence) else type(value).__name__


def same(key: str, stored: Any, now: Any) -> bool:
    if key == "prior":
        return same_signature(stored, now)
    if isinstance(stored, Tensor) and isinstance(now, Tensor):
        return stored.shape == now.shape and torch.allclose(stored, now, rtol=1e-9, atol=0, equal_nan=True)
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(same("", a, b) for a, b in zip(stored, now, strict=True))
    if isinstance(stored, float) and isinstance(now, float):
        return stored == now or abs(stored - now) <= 1e-12 * abs(now)
    return bool(stored == now)


def same_signature(first: Tensor, second: Tensor) -> bool:
    """Say whether two (3, parameters) prior signatures agree, up to float32 rounding of the arguments."""
    if first.shape != second.shape:
        return False
    spread = first.amax(0) - first.amin(0)
    return bool(((first - second).abs() <= 1e-5 * spread + 2e-7 * first.abs()).all())
