"""Builds a user's forward model from the `problem.model` section, for any rows of inputs."""

import inspect
import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import Command, Function
from ...arguments import as_float64, check_flag, check_integer
from ...problem.priors.prior import Prior
from ...simulators.accidents import SolveFailed
from ...simulators.adapter import Task
from ...simulators.blocks import Blocks
from ...simulators.combined import Experiments, route_to, with_fixed
from ...simulators.names import group_columns, stem
from ...simulators.rounding import coarse_formats
from ...solving.differentiable import Differentiable
from ...storage.fingerprint import fingerprint
from . import own_command
from .experiments import constants_of
from .own_command import interpolation as interpolation
from .own_command import needed_inputs as needed_inputs
from .own_data import Inputs
from .own_function import Batched, Bound, load
from .settings import check_keys

log = logging.getLogger("torch_eki")

_POOL = ("workers", "slurm", "timeout")
_GRID = ("grid", "average")
_KEYS = {
    "function": ("batched", "differentiable", "batch_size", "constants", *_GRID, *_POOL),
    "command": (
        *("folder", "template", "input_file", "constants", *_GRID, *_POOL),
        *("output_file", "output_columns", "column_by", "interpolate", *own_command.DIFFERENCES),
    ),
    "fractional": ("batch_size", "differentiable"),
}
_DEFAULTS = {"batched": False, "differentiable": False, "input_file": "parameters.txt", "output_file": "output.txt"}
_UNSET: tuple[Any, ...] = (None, False, {}, "parameters.txt", "output.txt")


def kind_of(model: dict[str, Any]) -> str:
    """Return "function", "command" or "fractional", and refuse settings that it would ignore."""
    kinds = [kind for kind in _KEYS if model[kind] is not None]
    if len(kinds) != 1:
        raise ValueError(f"problem.model must give one of {', '.join(_KEYS)}, got {' and '.join(kinds) or 'none'}.")
    check_integer("problem.model.workers", model["workers"], 1)
    check_flag("problem.model.batched", model["batched"])
    check_flag("problem.model.differentiable", model.get("differentiable", False))
    unused = set(model) - {*kinds, *_KEYS[kinds[0]]}
    if kinds == ["function"]:
        unused |= {*_POOL, *_GRID} if is_batched(model) else {"batch_size"}
    for key in sorted(unused):
        if model[key] not in ((1,) if key == "workers" else _UNSET):
            kind = "batched function" if is_batched(model) and kinds == ["function"] else kinds[0]
            raise ValueError(f"problem.model.{key} does not apply to a {kind} model, got {model[key]!r}. Remove it.")
    return kinds[0]


def overlaid(where: str, model: dict[str, Any], own: Any) -> dict[str, Any]:
    """Return the section of a second model, such as a low fidelity, which takes from `model` what `own` leaves out."""
    check_keys(where, own, [key for key in model if key not in ("workers", "slurm", "fractional")])
    own = {key: value for key, value in own.items() if value is not None or key not in _KEYS}
    if kind := next((kind for kind in _KEYS if kind in own), None):  # the other kind's keys do not carry over
        kept = (*_KEYS[kind], *_POOL) if model[kind] is None else model
        model = {key: value if key in kept else _DEFAULTS.get(key) for key, value in model.items()}
    merged = model | own | {"constants": model["constants"] | constants_of(where, own)}
    if is_batched(merged):
        merged |= {"workers": 1, "slurm": None, "timeout": own.get("timeout")}
    try:
        kind_of(merged)
    except ValueError as error:
        raise ValueError(str(error).replace("problem.model", where)) from None
    return merged


def is_batched(model: dict[str, Any]) -> bool:
    return bool(model["batched"] or model.get("differentiable"))


@dataclass(frozen=True)
class Part:
    """One experiment's model section, the (rows,) `inputs` that it is run at, and the `columns` that it gives."""

    name: str | None
    model: dict[str, Any]
    inputs: Inputs
    columns: tuple[str, ...]
    rows: int


@dataclass(frozen=True)
class Builder:
    """What the models of a problem share.

    Attributes:
        row: Every parameter's value: NaN unless it is fixed.
        columns: The measured columns of all experiments.
        experiments: The names of all experiments.
        folder: Where work files go.
        prior: That of the free parameters.
    """

    row: dict[str, float]
    columns: tuple[str, ...]
    experiments: tuple[str, ...]
    base: Path
    folder: Path
    executor: Executor | None
    prior: Prior | None = None
    _warned: set[str] = field(default_factory=set)

    def __call__(self, parts: Sequence[Part]) -> Callable[..., Any]:
        """Return the model of the free parameters, whose outputs are the `parts`' rows one under the other."""
        routes = [route_to(part.name or "", self.experiments, list(self.row)) for part in parts]
        models: list[Any] = [
            self._function(part, route, len(self.experiments) > 1) if part.model["function"] else self._command(part)
            for part, route in zip(parts, routes, strict=True)
        ]
        if not self.experiments:
            model = models[0]
        else:
            stack = _Stack([(str(part.name), part.rows, part.columns) for part in parts], self.columns)
            whole = len(parts) == len(self.experiments)
            if is_batched(parts[0].model):
                model = _BatchedExperiments(models, stack, "; ".join(one.label for one in models))
                used = {column for one in models for column in one.route.values()}
                if whole and (idle := [name for column, name in enumerate(self.row) if column not in used]):
                    raise ValueError(f"Expected every parameter in some experiment's model, got no {', '.join(idle)}.")
            else:
                named = {str(part.name): one for part, one in zip(parts, models, strict=True)}
                model = Experiments(named, join=stack.of_member, executor=self.executor)
                model.others = () if whole else self.experiments
        if isinstance(model, Command | Experiments):
            model._task(tuple(self.row))  # a template that lacks a parameter is refused now, and not after a fit
        model = with_fixed(model, self.row)
        for rounding in coarse_formats(model, self.prior) if self.prior else ():
            if rounding.placeholder not in self._warned:
                self._warned.add(rounding.placeholder)
                log.warning("Warning: %s", rounding.text)
        return Differentiable(model) if all(part.model.get("differentiable") for part in parts) else model

    def _constants(self, part: Part) -> dict[str, Any]:
        """The constants, without those that fix a parameter."""
        fixed = {stem(name) for name, value in self.row.items() if not math.isnan(value)}
        return {name: value for name, value in part.model["constants"].items() if name not in fixed}

    def _function(self, part: Part, route: dict[str, int], may_ignore: bool) -> Any:
        model, constants = part.model, self._constants(part)
        bound = Bound(str(model["function"]), self.base, part.inputs, constants, part.columns, part.rows)
        signature = inspect.signature(load(bound.reference, self.base))
        if may_ignore and not any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values()):
            route = {name: at for name, at in route.items() if stem(name) in signature.parameters}
        keywords = [*group_columns(list(route)), *part.inputs, *constants]
        if len(set(keywords)) < len(keywords):
            raise ValueError(f"Priors, inputs and constants must have distinct names, got {', '.join(keywords)}.")
        try:
            signature.bind(**dict.fromkeys(keywords))
        except TypeError as error:
            raise ValueError(
                f"{bound.reference} must take the priors, inputs and constants by name ({', '.join(keywords)}), got "
                f"{signature}: {error}. Rename its arguments, or list the columns that it needs in problem.data.inputs."
            ) from None
        label = f"{Path(bound.reference).name}{constants or ''}{_at(part.inputs)}"
        if is_batched(model):
            return Batched(bound, route, label)
        adapter = _Function(bound, keywords=True, executor=self.executor, timeout=model["timeout"])
        adapter.label, adapter.takes = label, frozenset(route)
        if blocks := Blocks.checked(**self._grid(part)):
            blocks.coarse_names(list(route))
            adapter.label, adapter.blocks = label + blocks.label, blocks
        return adapter

    def _command(self, part: Part) -> Command:
        model, by_site = part.model, part.model.get("column_by") is not None
        if by_site and len(part.columns) > 1:
            raise ValueError(
                f"problem.model.column_by takes one measured column, got {', '.join(part.columns)}. Put the values one "
                "under the other, each with the name of the program's column."
            )
        adapter = own_command.command(
            model,
            part.inputs,
            self.folder,
            output_columns=model["output_columns"] if by_site else self._output_columns(part),
            constants=self._constants(part),
            base=self.base,
            executor=self.executor,
            **self._grid(part),
        )
        adapter.label += _at(part.inputs)
        return adapter.expecting(part.rows * len(part.columns), by_position=model["output_columns"] is None)

    def _grid(self, part: Part) -> dict[str, Any]:
        """The model's `grid` and `average`. By default, a log-normal field is averaged in its logarithm."""
        grid, average = part.model.get("grid"), part.model.get("average")
        if grid is not None and isinstance(average, dict | None):
            fields = self.prior.fields if self.prior else {}
            route = route_to(part.name or "", self.experiments, list(fields))
            logarithmic = [name for name, at in route.items() if [*fields.values()][at]["log"]]
            average = dict.fromkeys(logarithmic, "geometric") | (average or {})
        return {"grid": grid, "average": average or None}

    def _output_columns(self, part: Part) -> list[Any] | None:
        """The program's column for each measured one, which is that of the same name unless another is given."""
        given = part.model["output_columns"]
        if given is None:
            return list(part.columns) if interpolation(part.model) or len(part.columns) > 1 else None
        if isinstance(given, dict):
            check_keys("problem.model.output_columns", given, self.columns)
            return [given.get(name, name) for name in part.columns]
        if len(listed := given if isinstance(given, list) else [given]) != len(part.columns):
            expected = f"the program's column for each of {', '.join(part.columns)}"
            raise ValueError(f"problem.model.output_columns must give {expected}, got {given!r}.")
        return listed


class _Function(Function):
    """A function that `takes` only some of the parameters, where other experiments take the rest."""

    takes: frozenset[str]
    blocks: Blocks | None = None

    def unused(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.takes]

    def _task(self, names: Sequence[str]) -> Task:
        task = super()._task(names)
        return self.blocks.before(task, names) if self.blocks else task


@dataclass(frozen=True)
class _Stack:
    """Puts each experiment's (name, rows, columns) under the last one's, with NaN in the `columns` that it lacks."""

    parts: list[tuple[str, int, tuple[str, ...]]]
    columns: tuple[str, ...]

    def __call__(self, outputs: Sequence[Tensor], error: type[Exception]) -> Tensor:
        """Map each experiment's (members, ...) outputs to (members, observations)."""
        blocks = []
        for (name, rows, columns), values in zip(self.parts, outputs, strict=True):
            if (size := values[0].numel()) != rows * len(columns):
                raise error(f"expected {rows * len(columns)} outputs a member of the experiment {name}, got {size}")
            blocks.append(values.new_full((len(values), rows, len(self.columns)), math.nan))
            blocks[-1][..., [self.columns.index(one) for one in columns]] = values.reshape(-1, rows, len(columns))
        return torch.cat(blocks, 1).flatten(1)

    def of_member(self, outputs: list[np.ndarray]) -> Tensor:
        return self([torch.from_numpy(values)[None] for values in outputs], SolveFailed)


@dataclass(frozen=True)
class _BatchedExperiments:
    models: list[Batched]
    stack: _Stack
    label: str

    def __call__(self, parameters: Tensor) -> Tensor:
        """Map (members, parameters) to (members, observations)."""
        outputs = [
            one.to(parameters.device, torch.float64)  # which keeps the gradient
            if isinstance(one := model(parameters), Tensor) and one.requires_grad
            else as_float64("The model's output", one, parameters.device)
            for model in self.models
        ]
        return self.stack(outputs, ValueError)


def _at(inputs: Inputs) -> str:
    """Part of a model's label, by which a checkpoint notices that the input columns have changed."""
    content = b"".join("\n".join(c).encode() if c.dtype.kind == "U" else c.tobytes() for c in inputs.values())
    return f" at inputs {fingerprint(content)}" if inputs else ""
