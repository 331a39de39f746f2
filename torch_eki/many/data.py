"""What the user gave for each problem, checked and in one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_float64
from ..problem import labels
from .noise import BatchNoise, read_noise

Inputs: TypeAlias = Tensor | dict[Any, Tensor] | None


@dataclass(frozen=True)
class Data:
    """The problems, one a row.

    Attributes:
        observations: (problems, m) float64; NaN is missing.
        axes: The labels of the problems and of the readings.
        columns: How many measured quantities take turns among a problem's readings.
    """

    observations: Tensor
    noise: BatchNoise
    inputs: Inputs
    axes: tuple[labels.Axis, ...]
    columns: int = 1


def read(observations: Any, noise_std: Any, noise: Any, inputs: Any, dtype: torch.dtype, device: torch.device) -> Data:
    """Check the arguments of `invert_many`. What is wrong with only some problems is left for their flags."""
    values, axes = labels.read("observations", observations, device)
    if values.ndim != 2 or not values.numel():
        raise ValueError(
            f"observations must have shape (problems, readings), got {tuple(values.shape)}. "
            "Reshape them to one row a problem; an image's pixels become the rows."
        )
    if not (values[0].isfinite().any() or values.isfinite().any()):
        raise ValueError(f"observations must hold a number, got {values.numel()} values and none that is finite.")
    noise = read_noise(noise, noise_std, values, axes)
    if inputs is None:
        return Data(values, noise, None, axes)
    if isinstance(inputs, Mapping):
        columns = {key: _input(f"inputs[{key!r}]", value, axes[0], dtype, device) for key, value in inputs.items()}
        return Data(values, noise, columns, axes)
    return Data(values, noise, _input("inputs", inputs, axes[0], dtype, device), axes)


def _input(name: str, given: Any, problems: labels.Axis, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return (problems, ...) values. Tensors and arrays of integers or flags keep their type, for use as indices."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "biu" and not np.ma.isMaskedArray(given):
        given = torch.from_numpy(given.astype(bool if given.dtype.kind == "b" else np.int64))
    if isinstance(given, Tensor):
        values = given.detach().to(device, dtype if given.is_floating_point() else given.dtype)
    elif axes := labels.axes_of(given):
        others = [axis for axis in axes if axis.name is None or axis.name != problems.name]
        values = labels.aligned(name, given, [problems, *others[1 - len(axes) :][: len(axes) - 1]], device).to(dtype)
    else:
        values = as_float64(name, given, device).to(dtype)
    if values.ndim == 0 or len(values) != problems.size:
        raise ValueError(
            f"{name} must have one row for each of the {problems.size} problems, got shape {tuple(values.shape)}. "
            "Keep what all problems share inside the model."
        )
    return values
