"""The paper's solver on a user's own measurements."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ... import FractionalDiffusion
from .examples import forward_model
from .own_data import Data, Inputs
from .settings import check_keys

_SOLVER_KEYS = ("order", "degree", "time_step", "amplitude")


def check_places(data: Data, headings: dict[str, str]) -> None:
    """Require every row's x and y in the unit square, and its t from 0 on."""
    for name, numbers in data.inputs.items():
        if name == "t":
            data.require(headings[name], numbers >= 0, "a time of at least 0", "Count time from the source's start")
        else:
            inside = (numbers >= 0) & (numbers <= 1)
            data.require(headings[name], inside, "a number in [0, 1]", "Rescale to the unit square")


def field_section(model: dict[str, Any]) -> Any:
    """Return the settings of the fractional model's field."""
    check_keys("problem.model.fractional", model["fractional"], ["field", *_SOLVER_KEYS])
    given = model["fractional"].get("field", "radial_basis")
    return {"name": given} if isinstance(given, str) else given


def fractional(
    model: dict[str, Any], inputs: Inputs, device: torch.device, dtype: torch.dtype
) -> tuple[nn.Module, int]:
    """Return the solver read at each row's x, y and t, and a batch size that bounds its memory."""
    sensors, sensor = np.unique(np.stack([inputs["x"], inputs["y"]], 1), axis=0, return_inverse=True)
    times, time = np.unique(inputs["t"], return_inverse=True)
    options = {key: value for key, value in model["fractional"].items() if key in _SOLVER_KEYS}
    forward = forward_model(field_section(model), FractionalDiffusion(sensors, times, **options))
    forward.append(_Columns(torch.from_numpy(time * len(sensors) + sensor.reshape(-1))))
    return forward.to(device, dtype), model["batch_size"] or max(1, 2**25 // (len(sensors) * len(times)))


class _Columns(nn.Module):
    index: Tensor

    def __init__(self, index: Tensor) -> None:
        super().__init__()
        self.register_buffer("index", index)

    def forward(self, values: Tensor) -> Tensor:
        """Pick from (members, times * sensors) `values`."""
        return values[:, self.index]
