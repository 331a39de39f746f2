"""Builds a user's forward model from the `problem.model` section."""

import functools
import hashlib
import importlib
import importlib.util
import inspect
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ... import Command, FractionalDiffusion, Function
from ...checks import check_flag, check_integer
from ...simulators.function import group_columns
from .examples import forward_model
from .settings import check_keys

Inputs = dict[str, np.ndarray]

_KEYS = {
    "function": ("batched", "batch_size", "constants", "workers", "timeout"),
    "command": ("input_file", "output_file", "template", "workers", "timeout"),
    "fractional": ("batch_size",),
}
_UNSET: tuple[Any, ...] = (None, False, {}, "parameters.txt", "output.txt")
_SOLVER_KEYS = ("order", "degree", "time_step", "amplitude")


def kind_of(model: dict[str, Any]) -> str:
    """Return "function", "command" or "fractional", and refuse settings that it would ignore."""
    kinds = [kind for kind in _KEYS if model[kind] is not None]
    if len(kinds) != 1:
        raise ValueError(f"problem.model must give one of {', '.join(_KEYS)}, got {' and '.join(kinds) or 'none'}.")
    check_integer("problem.model.workers", model["workers"], 1)
    check_flag("problem.model.batched", model["batched"])
    unused = set(model) - {*kinds, *_KEYS[kinds[0]]}
    if kinds == ["function"]:
        unused |= {"workers", "timeout"} if model["batched"] else {"batch_size"}
    for key in sorted(unused):
        if model[key] not in ((1,) if key == "workers" else _UNSET):
            kind = "batched function" if model["batched"] and kinds == ["function"] else kinds[0]
            raise ValueError(f"problem.model.{key} does not apply to a {kind} model, got {model[key]!r}. Remove it.")
    return kinds[0]


def function(
    model: dict[str, Any], inputs: Inputs, base: Path, names: Sequence[str], stack: ExitStack
) -> Callable[[Tensor], Any]:
    """Wrap a Python function that takes the parameters, the input columns and the constants by name."""
    constants = model["constants"] or {}
    bound = _Bound(str(model["function"]), base, inputs, constants)
    keywords = [*group_columns(names), *inputs, *constants]
    if len(set(keywords)) < len(keywords):
        raise ValueError(f"Priors, inputs and constants must have distinct names, got {', '.join(keywords)}.")
    signature = inspect.signature(_load(bound.reference, base))
    try:
        signature.bind(**dict.fromkeys(keywords))
    except TypeError as error:
        raise ValueError(
            f"{bound.reference} must take the priors, inputs and constants by name ({', '.join(keywords)}), got "
            f"{signature}: {error}. Rename its arguments, or list the columns that it needs in problem.data.inputs."
        ) from None
    label = f"{Path(bound.reference).name}{constants or ''}{_fingerprint(inputs)}"
    if model["batched"]:
        return _Batched(bound, names, label)
    adapter = Function(bound, keywords=True, executor=_pool(model["workers"], True, stack), timeout=model["timeout"])
    adapter.label = label
    return adapter


def command(model: dict[str, Any], inputs: Inputs, base: Path, folder: Path, stack: ExitStack) -> Command:
    """Wrap a program. {inputs} becomes a table of the input columns, and {python} this interpreter."""
    arguments, table = model["command"], folder / "inputs.txt"
    if isinstance(arguments, list):
        # YAML reads an unquoted {input} as a mapping.
        words = [f"{{{next(iter(a))}}}" if isinstance(a, dict) and len(a) == 1 else str(a) for a in arguments]
        arguments = [word.replace("{inputs}", str(table)).replace("{python}", sys.executable) for word in words]
        if any("{inputs}" in word for word in words):
            if not inputs:
                raise ValueError("{inputs} needs columns in problem.data.inputs, got none. List them there.")
            np.savetxt(table, np.stack(list(inputs.values()), 1), "%.17g", header=" ".join(inputs), encoding="utf-8")
    options = {key: model[key] for key in ("input_file", "output_file", "template", "timeout")}
    executor = _pool(model["workers"], False, stack)
    adapter = Command(arguments, base=base, work_dir=folder / "members", executor=executor, **options)
    adapter.label += _fingerprint(inputs)
    return adapter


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


@dataclass(frozen=True)
class _Bound:
    """A user's function by reference, so that a worker process imports it for itself."""

    reference: str
    base: Path
    inputs: Inputs
    constants: dict[str, Any]

    def __call__(self, /, **parameters: Any) -> Any:
        copies = {name: column.copy() for name, column in self.inputs.items()}  # the function may change them
        return _load(self.reference, self.base)(**parameters, **copies, **self.constants)


@dataclass(frozen=True)
class _Batched:
    """Passes each prior as a (members, size) tensor and each input as an (observations,) one, so they broadcast."""

    bound: _Bound
    names: Sequence[str]
    label: str

    def __call__(self, parameters: Tensor) -> Any:
        given = {name: parameters[:, columns] for name, columns in group_columns(self.names).items()}
        inputs = {name: parameters.new_tensor(column) for name, column in self.bound.inputs.items()}
        return _load(self.bound.reference, self.bound.base)(**given, **inputs, **self.bound.constants)


@functools.cache
def _load(reference: str, base: Path) -> Callable[..., Any]:
    place, _, name = reference.rpartition(":")
    if not place:
        raise ValueError(f"problem.model.function must be file.py:name or package.module:name, got {reference!r}.")
    path = base / place
    if place.endswith(".py"):
        if not path.is_file():
            raise ValueError(f"problem.model.function must name a file, got none at {path}. Check the path.")
        sys.path.append(str(path.parent))  # for the file's own imports
        spec = importlib.util.spec_from_file_location(f"_own_model_{path.stem}", path)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    else:
        sys.path.append(str(base))
        module = importlib.import_module(place)
    if not callable(found := getattr(module, name, None)):
        raise ValueError(f"problem.model.function must name a function, got none called {name!r} in {place}.")
    return found


def _fingerprint(inputs: Inputs) -> str:
    """Part of a model's label, by which a checkpoint notices that the input columns have changed."""
    digest = hashlib.sha256(b"".join(column.tobytes() for column in inputs.values()))
    return f" at inputs {digest.hexdigest()[:8]}" if inputs else ""


def _pool(workers: int, processes: bool, stack: ExitStack) -> Executor | None:
    if workers == 1:
        return None
    if not processes:
        return stack.enter_context(ThreadPoolExecutor(workers))
    if multiprocessing.get_start_method(allow_none=True) == "loky":  # joblib's, which a spawned child does not know
        multiprocessing.set_start_method("spawn", force=True)
    return stack.enter_context(ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent))


def _follow_parent() -> None:
    """End this worker when the main process is killed. It would otherwise wait for work for ever."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
