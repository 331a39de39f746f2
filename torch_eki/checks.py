"""Checks of user input. Every message says what was expected and what was got."""

import math
import numbers
from typing import Any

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


def as_float64(name: str, value: Any, device: torch.device | str | None = None) -> Tensor:
    """Copy a number, list, array or tensor into a float64 tensor. Masked entries become NaN."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, got {value.dtype}. Stack the real and imaginary parts.")
        return value.detach().to(device, torch.float64, copy=True)
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
            return as_float64(name, torch.stack(value), device)
        if hasattr(value, "to_numpy"):
            value = value.to_numpy()
        if hasattr(value, "astype"):
            if value.dtype.kind == "c":
                raise TypeError("complex numbers: stack the real and imaginary parts")
            # A fresh C-ordered copy, because torch refuses negative strides and foreign byte orders.
            value = value.astype(float, order="C")
            value = value.filled(math.nan) if hasattr(value, "filled") else value
        return torch.tensor(value, dtype=torch.float64, device=device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be numbers in a tensor, an array or a rectangular list, got {type(value).__name__} ({error})."
            + (" Mark a missing value with NaN." if isinstance(value, list) and "NoneType" in str(error) else "")
        ) from None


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
