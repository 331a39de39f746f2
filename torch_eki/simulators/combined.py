"""Models made of other models: with some parameters fixed, or with several experiments that share them."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import as_float64
from ..problem.labels import Axis
from ..problem.priors.prior import Prior
from .accidents import SolveFailed
from .adapter import Adapter, Task
from .function import Function, in_columns
from .names import Names, Shape, as_names
from .opening import Cautious
from .rounding import Format

Model = Callable[..., Any]


def fix(model: Model, prior: Mapping[str, Any], /, **values: Any) -> tuple[Model, dict[str, Any]]:
    """Hold some parameters at `values`, and return the model and the prior of the others.

    The model inside is still given every parameter, in the order of `prior`.
    """
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior must map names to distributions, got {type(prior).__name__}. Name the parameters.")
    if unknown := [name for name in values if name not in prior]:
        raise ValueError(f"Expected a parameter to fix among {', '.join(prior)}, got {', '.join(unknown)}.")
    free = {name: given for name, given in prior.items() if name not in values}
    if not free:
        raise ValueError("Expected at least one parameter to estimate, got all of them fixed.")
    row: dict[str, float] = {}
    for name, given in prior.items():
        names = Prior({name: given}).names
        numbers = fixed_numbers(name, values[name], len(names)) if name in values else [np.nan] * len(names)
        row |= zip(names, numbers, strict=True)
    return with_fixed(model, row), free


def fixed_numbers(name: str, value: Any, size: int | None = None) -> list[float]:
    """Check the value at which a parameter, or a vector of `size`, is held."""
    numbers = as_float64(f"The value of {name}", value, "cpu")
    if numbers.ndim > 1 or not numbers.isfinite().all() or numbers.numel() not in (1, size or max(numbers.numel(), 1)):
        expected = "a finite number" + ("" if size == 1 else f", or a vector of {size or 'them'}")
        raise ValueError(f"The value of {name} must be {expected}, got {value!r}.")
    return numbers.flatten().expand(size or -1).tolist()


def with_fixed(model: Model, row: Mapping[str, float]) -> Model:
    """Return the model of the parameters that are NaN in `row`, which has a value for each of `model`'s."""
    if not callable(model):
        raise TypeError(f"model must be a callable or an nn.Module, got {type(model).__name__}.")
    held = ", ".join(f"{name}={value!r}" for name, value in row.items() if not math.isnan(value))
    if not held:
        return model
    label = f"{getattr(model, 'label', None) or getattr(model, '__name__', type(model).__name__)} with {held}"
    if isinstance(model, Function):
        return _FixedFunction(model, row, label)
    return _FixedMembers(model, row, label) if isinstance(model, Adapter) else _FixedBatch(model, row, label)


class _FixedBatch(nn.Module):
    def __init__(self, model: Model, row: Mapping[str, float], label: str) -> None:
        super().__init__()
        self.model, self.row, self.label = model, list(row.values()), label
        self.free = np.flatnonzero(np.isnan(self.row)).tolist()
        self.differentiable = getattr(model, "differentiable", False)

    def forward(self, parameters: Tensor, *inputs: Any) -> Any:
        """Fill (members, free) `parameters` up to all of the model's."""
        whole = torch.tensor(self.row, dtype=parameters.dtype, device=parameters.device).repeat(len(parameters), 1)
        whole[:, self.free] = parameters
        return self.model(whole, *inputs)


class _FixedFunction(Function):
    """Still a `Function`, so that labelled outputs are matched with the observations."""

    def __init__(self, model: Function, row: Mapping[str, float], label: str) -> None:
        Adapter.__init__(self, model.executor, None)
        self._call, self.label = partial(_Filled.of(model, row)), label
        self._whole = model, dict(row)

    def with_keywords(self, shapes: Mapping[str, Shape]) -> Function:
        other, (model, row) = copy.copy(self), self._whole
        other._call = partial(_Filled.of(model.with_keywords(shapes), row))
        return other


class _FixedMembers(Cautious):
    def __init__(self, model: Adapter, row: Mapping[str, float], label: str) -> None:
        super().__init__(model.executor, None)
        self.model, self.row, self.label = model, dict(row), label

    @property
    def runs_programs(self) -> bool:
        return _runs_programs(self.model)

    def expecting(self, size: int) -> Adapter:
        other = self._copy()
        other.model = self.model.expecting(size) if isinstance(self.model, Cautious) else self.model
        return other

    def matched_with(self, axes: Sequence[Axis]) -> Adapter:
        other = self._copy()
        other.model = self.model.matched_with(axes) if isinstance(self.model, Cautious) else self.model
        return other

    def with_keywords(self, shapes: Mapping[str, Shape]) -> Adapter:
        other = self._copy()
        other.model = self.model.with_keywords(shapes)
        return other

    def formats(self, names: Sequence[str]) -> list[Format]:
        return _formats(self.model, list(self.row), _sources(as_names(self.row), as_names(names)))

    def _task(self, names: Sequence[str]) -> Task:
        return _Filled.of(self.model, self.row)


@dataclass(frozen=True)
class _Filled:
    task: Task
    names: tuple[str, ...]
    row: np.ndarray

    @classmethod
    def of(cls, model: Adapter, row: Mapping[str, float]) -> "_Filled":
        return cls(model._task(names := as_names(row)), names, np.array(list(row.values())))

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        whole, free = self.row.copy(), np.flatnonzero(np.isnan(self.row))
        sources = _sources(as_names(self.names), as_names(names))[free]  # perhaps with other experiments' too
        whole[free] = values[sources] if (sources >= 0).all() else values
        return self.task(whole, self.names)


@functools.lru_cache(maxsize=32)
def _sources(wanted: Names, given: Names) -> np.ndarray:
    """Return the (wanted,) place of each name among those `given`, or -1."""
    return np.array([given.columns.get(name, -1) for name in wanted], dtype=int)


def _formats(model: Adapter, names: Sequence[str], sources: np.ndarray) -> list[Format]:
    """Return the formats of an inner `model`, whose parameters `names` are the (names,) `sources` of an outer one."""
    found = [one._replace(columns=sources[one.columns]) for one in getattr(model, "formats", lambda _: [])(names)]
    return [one._replace(columns=one.columns[one.columns >= 0]) for one in found if (one.columns >= 0).any()]


class Experiments(Cautious):
    """Several `Function`s or `Command`s that share parameters. One solve runs them all, one after the other.

    A parameter called "cold.c0" goes only to the experiment "cold", as "c0". The others go to every experiment.

    Args:
        models: Each experiment's name and model.
        join: Maps the list of their outputs to one number an observation. The default puts them end to end.
        executor: Where the solves run. The default is that of the first model.
    """

    others: Sequence[str] = ()  # all experiments' names, if only some are run here, as in a forecast
    _columns: Axis | None = None

    def __init__(
        self,
        models: Mapping[str, Adapter],
        *,
        join: Callable[[list[np.ndarray]], Any] | None = None,
        executor: Executor | None = None,
    ) -> None:
        if not (isinstance(models, Mapping) and models and all(isinstance(m, Adapter) for m in models.values())):
            raise TypeError(
                f"models must map each experiment's name to a Function or a Command, got {models!r}. "
                "Join batched models with torch.cat."
            )
        super().__init__(executor or next(iter(models.values())).executor, None)
        self.models, self.join = dict(models), join
        self.label = "; ".join(f"{name}: {model.label}" for name, model in models.items())

    @property
    def runs_programs(self) -> bool:
        return any(map(_runs_programs, self.models.values()))

    def matched_with(self, axes: Sequence[Axis]) -> Adapter:
        if self.join or len(axes) < 2:
            return self
        other = self._copy()
        other._columns = axes[-1]
        if axes[-1].labels is not None:
            other.models = {n: m.matched_with(axes) if isinstance(m, Cautious) else m for n, m in self.models.items()}
        return other

    def with_keywords(self, shapes: Mapping[str, Shape]) -> Adapter:
        other, keys = self._copy(), list(shapes)
        routes = {name: route_to(name, self.others or list(self.models), keys) for name in self.models}
        other.models = {
            name: model.with_keywords({own: shapes[keys[at]] for own, at in routes[name].items()})
            for name, model in self.models.items()
        }
        return other

    def formats(self, names: Sequence[str]) -> list[Format]:
        routes = {name: route_to(name, self.others or list(self.models), names) for name in self.models}
        return [
            one
            for name, route in routes.items()
            for one in _formats(self.models[name], list(route), np.array(list(route.values()), dtype=int))
        ]

    def _task(self, names: Sequence[str]) -> Task:
        parts, used = [], set()
        for name, model in self.models.items():
            route = route_to(name, self.others or list(self.models), names)
            # A template need not hold every parameter, as long as some experiment's does.
            for unused in model.unused(list(route)) if hasattr(model, "unused") else ():
                del route[unused]
            parts.append((name, model._task(own := as_names(route)), own, np.array(list(route.values()), dtype=int)))
            used |= set(route.values())
        if not self.others and (idle := [name for column, name in enumerate(names) if column not in used]):
            raise ValueError(f"Expected every parameter in some experiment's model, got no {', '.join(idle[:10])}.")
        return _InTurn(parts, self.join, self._columns)


def route_to(experiment: str, experiments: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """Return the names under which an experiment gets parameters, each with its place in `names`."""
    if not experiments:
        return dict(as_names(names).columns)
    shared, own = {}, {}
    for column, name in enumerate(names):
        owner = max((one for one in experiments if name.startswith(f"{one}.")), key=len, default=None)
        if owner is None:
            shared[name] = column
        elif owner == experiment:
            own[name.removeprefix(f"{owner}.")] = column
    return shared | own


@dataclass(frozen=True)
class _InTurn:
    parts: list[tuple[str, Task, Names, np.ndarray]]  # each experiment, and the names and columns of its parameters
    join: Callable[[list[np.ndarray]], Any] | None
    columns: Axis | None

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        outputs = []
        for name, task, own, columns in self.parts:
            try:
                returned = task(values[columns], own)
            except SolveFailed as error:
                raise SolveFailed(f"experiment {name}: {error}") from error
            outputs.append(self._arranged(name, returned))
        return self.join(outputs) if self.join else np.concatenate([part.ravel() for part in outputs])

    def _arranged(self, name: str, returned: Any) -> np.ndarray:
        """Return one experiment's outputs, with their columns in the order of the observations'."""
        if self.columns is None:
            return as_float64(f"The output of {name}", returned, "cpu").numpy()
        outputs, width = in_columns(returned, self.columns).cpu().numpy(), self.columns.size
        if outputs.ndim == 2 and outputs.shape[0] == width > 1 and outputs.shape[1] not in (1, width):
            raise SolveFailed(
                f"expected the experiment {name} to give (rows, {width}) outputs, got shape {outputs.shape}. "
                "It looks transposed: put its axes in the order of the observations'."
            )
        return outputs


def _runs_programs(model: Adapter) -> bool:
    return isinstance(model, Cautious) and model.runs_programs
