"""Checks of user input. Every message says what was expected and what was got."""

import math
import numbers
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor


def check_integer(name: str, value: Any, minimum: int, advice: str = "") -> None:
    """Require a whole number of at least `minimum`."""
    message = f"{name} must be a whole number of at least {minimum}, got {value!r}. {advice}".strip()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < minimum:
        raise ValueError(message)


def check_number(name: str, value: Any, low: float = 0, high: float = math.inf, ends: str = "()") -> None:
    """Require a number in an interval, whose `ends` are written as in "(]"."""
    message = f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(message)


def check_flag(name: str, value: Any) -> None:
    """Require True or False, since any non-empty string would count as true."""
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, got {value!r}.")


def check_rows(name: str, value: Any, columns: int, meaning: str) -> None:
    """Require a floating-point tensor of shape (members, columns)."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        got = f"a tensor of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a floating-point tensor, got {got}.")
    if value.ndim != 2 or value.shape[1] != columns:
        raise ValueError(
            f"{name} must have shape (members, {columns}), one row a member and one column {meaning}, "
            f"got {tuple(value.shape)}."
        )


def check_precision(name: str, value: Tensor) -> None:
    """Require a `value` (any shape) in float32 or float64, since torch's linear algebra takes no other."""
    if value.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {value.dtype}. Convert with .float().")


def as_device(name: str, value: Any) -> torch.device:
    """Require a torch device or its name."""
    with suppress(RuntimeError):
        if isinstance(value, str | torch.device):
            return torch.device(value)
    raise ValueError(f'{name} must be a device such as "cpu" or "cuda:0", got {value!r}.')


def sole_variable(name: str, value: Any) -> Any:
    """Return the one variable of an xarray Dataset, and anything else as it is."""
    if not hasattr(value, "data_vars"):
        return value
    names = list(value.data_vars)
    if len(names) != 1:
        raise TypeError(
            f"{name} must be one array, got a Dataset with the variables {names}. "
            "Pick a variable, or join them with .to_dataarray()."
        )
    return value[names[0]]


def as_float64(name: str, value: Any, device: torch.device | str | None = None) -> Tensor:
    """Copy a number, list, array, table or tensor into a float64 tensor. Missing entries become NaN."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, got {value.dtype}. Stack the real and imaginary parts.")
        dense = value.detach() if value.layout == torch.strided else value.detach().to_dense()
        return dense.to(device, torch.float64, copy=True)
    value = sole_variable(name, value)
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
            return as_float64(name, torch.stack(value), device)
        # A fresh C-ordered copy, because torch refuses negative strides and foreign byte orders.
        copied = np.array(_numbers(value), np.float64, order="C")
        return torch.as_tensor(copied, device=device)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise TypeError(
            f"{name} must be numbers in a tensor, an array or a rectangular list, got {type(value).__name__} ({error})."
        ) from None


def _numbers(value: Any) -> Any:
    """Return what NumPy reads rightly as real numbers, or raise the reason why there is no such thing."""
    if isinstance(value, float | int):
        return value
    if isinstance(value, list | tuple):
        rows = [_numbers(item) for item in value]
        if len(shapes := {getattr(row, "shape", ()) for row in rows}) > 1:
            raise ValueError(f"its rows differ in shape: {', '.join(map(str, sorted(shapes)[:4]))}; pad them with NaN")
        return np.array(rows, np.float64)
    if isinstance(value, Tensor):
        return _numbers(value.detach().cpu().numpy() if value.is_complex() else as_float64("", value, "cpu").numpy())
    if value is None:
        raise TypeError("None is no number. Mark a missing value with NaN")
    if isinstance(value, str | bytes):
        raise TypeError(f"{value[:40]!r} is text")
    if isinstance(value, Mapping) and any(hasattr(item, "__len__") for item in value.values()):
        raise TypeError("put its columns side by side, in a data frame or with numpy.column_stack")
    if isinstance(value, Mapping | Set | Iterator):
        raise TypeError("pass the values as a list, in their order")
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        raise TypeError(f"it has the unit {value.units}: convert it to the model's, and pass its .magnitude")
    if hasattr(value, "toarray"):  # SciPy's sparse matrices
        value = value.toarray()
    elif hasattr(value, "__cuda_array_interface__") and hasattr(value, "get"):  # CuPy
        value = value.get()
    elif hasattr(value, "dask") and hasattr(value, "compute"):  # NumPy's own conversion would drop a mask
        value = value.compute()
    array = np.asanyarray(value)
    if array.dtype.names:
        raise TypeError(f"it has the fields {list(array.dtype.names)}: pick one, or stack them")
    if array.dtype.kind == "c":
        raise TypeError("complex numbers: stack the real and imaginary parts")
    if array.dtype.kind in "mM":
        raise TypeError("dates or durations: convert them to numbers in a unit of your choice")
    if hasattr(array, "mask"):
        filled, shown = np.full(array.shape, math.nan), ~np.broadcast_to(array.mask, array.shape)
        filled[shown] = _numbers(np.asarray(array)[shown])
        return filled
    if array.dtype.kind == "O":
        return np.array([_number(item) for item in array.flat], np.float64).reshape(array.shape)
    return array


def _number(item: Any) -> float:
    """Read one cell of an array of objects."""
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return math.nan
    return float(_numbers(item) if isinstance(item, np.generic | complex) and not isinstance(item, str) else item)


def as_points(name: str, value: Any) -> Tensor:
    """Return (n, 2) float64 CPU coordinates, which must lie in the unit square."""
    points = as_float64(name, value, "cpu")
    if points.ndim != 2 or points.shape[1] != 2 or len(points) == 0:
        raise ValueError(f"{name} must have shape (n, 2), one (x, y) a row, got {tuple(points.shape)}.")
    outside = ~((points >= -1e-6) & (points <= 1 + 1e-6)).all(1)
    if outside.any():
        raise ValueError(
            f"{name} must lie in the unit square, got {points[outside][0].tolist()}. Rescale x and y to [0, 1]."
        )
    return points
