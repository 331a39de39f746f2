"""Keeps a module from loading a state that was made under other settings."""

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
