"""Calls a user's Python function with the parameters, the input columns and the constants by name."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...arguments import as_float64
from ...simulators.accidents import SolveFailed
from ...simulators.names import as_names
from .own_data import Inputs


@dataclass(frozen=True)
class Bound:
    """A user's function by reference, so that a worker process imports it for itself.

    Attributes:
        columns: The measured columns, which it must return.
    """

    reference: str
    base: Path
    inputs: Inputs
    constants: dict[str, Any]
    columns: tuple[str, ...]
    rows: int

    def __call__(self, /, **parameters: Any) -> Any:
        copies = {name: column.copy() for name, column in self.inputs.items()}  # the function may change them
        return self.arranged(load(self.reference, self.base)(**parameters, **copies, **self.constants), SolveFailed)

    def arranged(self, returned: Any, error: type[Exception], *members: int) -> Any:
        """Return (*members, rows, columns) outputs, or what was `returned` if there is only one column."""
        if isinstance(returned, Mapping) or hasattr(returned, "columns"):
            if absent := [name for name in self.columns if name not in returned]:
                raise error(f"expected {self.reference} to return {', '.join(absent)}, got {list(returned)}")
            returned = tuple(returned[name] for name in self.columns)
        elif len(self.columns) == 1:
            return returned
        if isinstance(returned, tuple) or (isinstance(returned, list) and all(hasattr(p, "shape") for p in returned)):
            parts = list(map(_numbers, returned))
            if len(self.columns) == 1:
                return parts[0]
            got = f"{len(parts)} columns of shape {', '.join(dict.fromkeys(str(tuple(p.shape)) for p in parts))}"
            if len(parts) == len(self.columns) and all(part.shape == (*members, self.rows) for part in parts):
                return torch.stack(parts, -1)
        else:
            outputs = _numbers(returned)
            got = f"shape {tuple(outputs.shape)}"
            if outputs.shape == (*members, self.rows, len(self.columns)):
                return outputs
        raise error(
            f"expected {self.reference} to return {' and '.join(self.columns)} as a mapping or a tuple of columns, or "
            f"as an array of shape {(*members, self.rows, len(self.columns))}, got {got}"
        )


@dataclass(frozen=True)
class Batched:
    """Passes each prior as a (members, size) tensor, or (members, *grid), and each input as a (rows,) one.

    `route` has the column of each parameter that the function takes.
    """

    bound: Bound
    route: dict[str, int]
    label: str

    def __call__(self, parameters: Tensor, inputs: Mapping[str, Any] | None = None) -> Any:
        """Solve (members, parameters). `inputs`, each (members, rows), take the place of the data's."""
        bound, own = self.bound, parameters[:, list(self.route.values())]
        arrays = as_names(self.route).arrays.items()
        given = {name: own[:, one.columns].reshape(-1, *(one.shape or (1,))) for name, one in arrays}
        if inputs is None:
            numeric = {name: column.dtype.kind == "f" for name, column in bound.inputs.items()}
            inputs = {name: own.new_tensor(c) if numeric[name] else c.copy() for name, c in bound.inputs.items()}
        returned = load(bound.reference, bound.base)(**given, **inputs, **bound.constants)
        return bound.arranged(returned, ValueError, len(parameters))


def _numbers(returned: Any) -> Tensor:
    """Return outputs of any shape in float64, with their gradient if they have one."""
    keeps_gradient = isinstance(returned, Tensor) and returned.requires_grad
    return returned.double() if keeps_gradient else as_float64("The model's output", returned)


@functools.cache
def load(reference: str, base: Path) -> Callable[..., Any]:
    """Import the function that file.py:name or package.module:name refers to."""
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
