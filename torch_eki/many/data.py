"""What the user gave for each problem, checked and in one form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_float64
from ..problem import labels

Inputs: TypeAlias = Tensor | dict[Any, Tensor] | None


@dataclass(frozen=True)
class Data:
    """The problems, one a row.

    Attributes:
        observations: (problems, m) float64; NaN is missing.
        noise_std: (problems or 1, m or 1), or None if each problem's level is to be estimated.
        axes: The labels of the problems and of the readings.
    """

    observations: Tensor
    noise_std: Tensor | None
    inputs: Inputs
    axes: tuple[labels.Axis, ...]


def read(observations: Any, noise_std: Any, inputs: Any, dtype: torch.dtype, device: torch.device) -> Data:
    """Check the arguments of `invert_many`. What is wrong with only some problems is left for their flags."""
    values, axes = labels.read("observations", observations, device)
    if values.ndim != 2 or not values.numel():
        raise ValueError(
            f"observations must have shape (problems, readings), got {tuple(values.shape)}. "
            "Reshape them to one row a problem; an image's pixels become the rows."
        )
    if not values.isfinite().any():
        raise ValueError(f"observations must hold a number, got {values.numel()} values and none that is finite.")
    noise = _noise(noise_std, axes, device)
    if inputs is None:
        return Data(values, noise, None, axes)
    if isinstance(inputs, Mapping):
        columns = {key: _input(f"inputs[{key!r}]", value, axes[0], dtype, device) for key, value in inputs.items()}
        return Data(values, noise, columns, axes)
    return Data(values, noise, _input("inputs", inputs, axes[0], dtype, device), axes)


def _noise(given: Any, axes: tuple[labels.Axis, ...], device: torch.device) -> Tensor | None:
    problems, size = (axis.size for axis in axes)
    if isinstance(given, str) and given == "estimate":
        return None
    if given is None or isinstance(given, str | Mapping | torch.distributions.Distribution):
        raise TypeError(f'noise_std must be numbers or "estimate", got {given!r}.')
    std = labels.aligned("noise_std", given, axes, device, spread=True)
    if std.ndim == 1 and len(std) == problems == size > 1:
        raise ValueError(
            f"noise_std has {size} values, which could be one a problem or one a reading. "
            f"Give it the shape ({size}, 1) for the first or (1, {size}) for the second."
        )
    shape = tuple(std.shape)
    std = std[:, None] if shape == (problems,) else torch.atleast_2d(std)
    if std.ndim != 2 or std.shape[0] not in (1, problems) or std.shape[1] not in (1, size):
        raise ValueError(
            f"noise_std must be one number, or have shape ({problems},) for one a problem, ({size},) for one a "
            f"reading or {(problems, size)}, got {shape}."
        )
    usable = (std > 0) & (std < math.inf)
    if (std < 0).any() or not usable.any() or (len(std) == 1 and (std == 0).any()):
        raise ValueError(
            f"noise_std must be positive and finite, got {float(std[~usable].min())}. "
            "For exact data, give the size of misfit that you would accept."
        )
    return std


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
