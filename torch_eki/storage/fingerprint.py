"""A fingerprint is plain data that stands for a value, so that what was stored can be matched to what is at hand.

`fingerprint` makes one and `matches` compares two. Checkpoints, surrogates and modules all store them.
"""

import hashlib
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn


def fingerprint(value: Any) -> Any:
    """Reduce a value to what torch.load accepts with weights_only=True. Bytes become eight characters."""
    if isinstance(value, nn.Module):
        return [fingerprint(t) for t in value.state_dict().values() if isinstance(t, Tensor)]
    if isinstance(value, Tensor):
        return _sums(value)
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()[:8]
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return [fingerprint(item) for item in value] if isinstance(value, Sequence) else type(value).__name__


def matches(stored: Any, now: Any, *, single: bool = False) -> bool:
    """Say whether two fingerprints agree up to rounding.

    Args:
        single: They may come from float32 numbers, as a prior's do. In a (points, quantities) tensor, rounding is then
            judged by each column's spread, which tells narrow priors far from 0 apart.
    """
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(matches(a, b, single=single) for a, b in zip(stored, now, strict=True))
    if isinstance(stored, float) and isinstance(now, float):
        return stored == now or abs(stored - now) <= 1e-12 * abs(now) < float("inf")
    if not (isinstance(stored, Tensor) and isinstance(now, Tensor)):
        return not isinstance(stored, Tensor) and not isinstance(now, Tensor) and bool(stored == now)
    if stored.shape != now.shape:
        return False
    stored, now = (tensor.to("cpu", torch.float64) for tensor in (stored, now))
    slack = 1e-9 * now.abs()
    if single:
        slack = 2e-7 * now.abs() + 1e-5 * (now.amax(0) - now.amin(0) if now.ndim == 2 else now.abs())
    near = (stored - now).abs() <= slack.nan_to_num(0, 0)
    return bool((near | (stored == now) | (stored.isnan() & now.isnan())).all())


class Fingerprint(nn.Module):
    """Keeps its parent from loading a state that was made under other settings than those it holds outside buffers.

    Args:
        meaning: What the settings are, as messages call them.
        values: (quantities,) or (points, quantities) their fingerprint.
    """

    def __init__(self, meaning: str, values: Tensor) -> None:
        super().__init__()
        self.meaning, self._own = meaning, values.to("cpu", torch.float64)
        self.register_buffer("values", self._own.clone())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        stored = state_dict.get(prefix + "values")
        if stored is not None and not stored.is_meta and not matches(stored, self._own, single=True):
            raise ValueError(
                f"Expected a state with this module's {self.meaning}, got another's. "
                "Build the module anew, with the arguments of the one that was saved."
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _sums(tensor: Tensor) -> Tensor:
    """Reduce a tensor of any shape to three numbers that change with its values, signs and order."""
    values = tensor.detach().to_dense().cpu()
    values = (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).flatten().double()
    values = values.nan_to_num(0, 0, 0)
    weights = 2 + torch.arange(len(values), dtype=torch.float64, device="cpu").sin()
    return torch.stack([weights.new_tensor(len(values)), values.abs().sum(), (2 * values.abs() + values) @ weights])
