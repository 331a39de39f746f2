"""A Python or NumPy function of one member as a forward model."""

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, Future, wait
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_float64, check_flag
from ..problem import labels
from .accidents import times_out
from .adapter import Adapter, SolveFailed, Task
from .names import Shape, as_names
from .names import group_columns as group_columns

_NAME = "The model's output"


class Function(Adapter):
    """Calls `function` once a member. An exception, NaN or a timeout fails that member alone.

    Args:
        function: Maps a (parameters,) NumPy array to one number an observation, flat or in their shape.
            If the observations have labelled columns, it may return a mapping of these.
        keywords: Pass the parameters by the names of the prior instead, as function(k=..., ss=...).
            A number comes as a float, and a vector or a field as an array in its shape.
        executor: Where the calls run. The default is here, one after the other.
        timeout: Seconds for one call. Python cannot stop a function, so a late call is abandoned in a
            background thread; use `Command` for a simulator that must be killed.
    """

    _axes: Sequence[labels.Axis] | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        keywords: bool = False,
        executor: Executor | None = None,
        timeout: float | None = None,
    ) -> None:
        super().__init__(executor, timeout)
        if not callable(function):
            raise TypeError(f"function must be callable, got {type(function).__name__}.")
        check_flag("keywords", keywords)
        self.label = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        self._call = partial(_call, function, keywords, timeout)

    def matched_with(self, axes: Sequence[labels.Axis]) -> "Function":
        """Return a copy whose outputs are put in the order of observations with these `axes`."""
        matched = copy.copy(self)
        matched._axes = axes
        return matched

    def with_keywords(self, shapes: Mapping[str, Shape]) -> "Function":
        other = copy.copy(self)
        function, _, timeout = self._call.args[:3]
        other._call = partial(_call, function, True, timeout, shapes=dict(shapes))
        return other

    def _task(self, names: Sequence[str]) -> Task:
        return self._call if self._axes is None else partial(_matched, self._call, self._axes)


def _matched(task: Task, axes: Sequence[labels.Axis], values: np.ndarray, names: Sequence[str]) -> Any:
    returned = task(values, names)
    try:
        outputs = labels.aligned(_NAME, joined_columns(returned, axes[-1] if len(axes) > 1 else None), axes, "cpu")
        labels.check_arrangement(_NAME, outputs.shape, [axis.size for axis in axes])
    except (TypeError, ValueError) as error:
        raise SolveFailed(str(error)) from None
    return outputs


def in_columns(given: Any, columns: labels.Axis | None) -> Tensor:
    """Read outputs of any shape. An axis with the labels of the data's `columns` goes last, and in their order."""
    found = labels.read(_NAME, joined_columns(given, columns))
    if columns is not None and columns.labels is not None and not columns.counted:
        for axis in found.axes:
            if axis.labels is not None and set(axis.labels.tolist()) == set(columns.labels.tolist()):
                return labels.aligned(_NAME, found, [*(other for other in found.axes if other is not axis), columns])
    return found.values


def joined_columns(returned: Any, columns: labels.Axis | None) -> Any:
    """Make (..., columns) outputs of a mapping that holds the data's labelled `columns`. Return all else as is."""
    if not isinstance(returned, Mapping) or hasattr(returned, "data_vars") or columns is None or columns.labels is None:
        return returned
    names = columns.labels.tolist()
    if any(name not in returned for name in names):
        raise ValueError(f"The model's output must have the observations' columns {columns}, got {list(returned)}.")
    if any(labels.axes_of(returned[name]) for name in names):
        raise TypeError("The model's output must be one table, got a mapping of labelled columns. Join them in one.")
    parts = [as_float64(_NAME, returned[name]) for name in names]
    if len(shapes := dict.fromkeys(tuple(part.shape) for part in parts)) > 1:
        raise ValueError(f"The model's output must have columns of one shape, got {', '.join(map(str, shapes))}.")
    return torch.stack(parts, -1)


def _call(
    function: Callable[..., Any],
    keywords: bool,
    timeout: float | None,
    values: np.ndarray,
    names: Sequence[str],
    shapes: Mapping[str, Shape] | None = None,
) -> Any:
    call = partial(_given, function, _by_name(values, names, shapes or {}) if keywords else values)
    if timeout is None:
        return call()
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    if times_out(timeout, lambda seconds: bool(wait([future], seconds).done)):
        raise SolveFailed(f"timed out after {timeout:g} s")
    return future.result()


def _given(function: Callable[..., Any], given: np.ndarray | dict[str, Any]) -> Any:
    try:
        return function(**given) if isinstance(given, dict) else function(given)
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:
            raise  # the function took its arguments, and the fault lies inside
        advice = "It is given one array of all parameters. To pass them by name, set keywords=True"
        if isinstance(given, dict):
            advice = f"It is given the prior's names, {', '.join(list(given)[:10])}, as keywords"
        raise SolveFailed(f"TypeError: {error}. {advice}") from None


def _by_name(values: np.ndarray, names: Sequence[str], shapes: Mapping[str, Shape]) -> dict[str, Any]:
    parts = as_names(names).split(values)
    return {name: np.reshape(part, shapes[name]) if shapes.get(name) else part for name, part in parts.items()}
