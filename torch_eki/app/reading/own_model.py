"""Builds a user's forward model from the `problem.model` section, for any rows of inputs."""

import inspect
import math
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import Command, Function
from ...arguments import as_float64, check_flag, check_integer
from ...simulators.accidents import SolveFailed
from ...simulators.combined import Experiments, route_to, with_fixed
from ...simulators.function import group_columns
from ...storage.fingerprint import fingerprint
from .own_data import Inputs
from .own_function import Batched, Bound, load
from .settings import check_keys

_POOL = ("workers", "slurm", "timeout")
_KEYS = {
    "function": ("batched", "batch_size", "constants", *_POOL),
    "command": ("input_file", "output_file", "output_columns", "interpolate", "template", "constants", *_POOL),
    "fractional": ("batch_size",),
}
_UNSET: tuple[Any, ...] = (None, False, {}, "parameters.txt", "output.txt")


def kind_of(model: dict[str, Any]) -> str:
    """Return "function", "command" or "fractional", and refuse settings that it would ignore."""
    kinds = [kind for kind in _KEYS if model[kind] is not None]
    if len(kinds) != 1:
        raise ValueError(f"problem.model must give one of {', '.join(_KEYS)}, got {' and '.join(kinds) or 'none'}.")
    check_integer("problem.model.workers", model["workers"], 1)
    check_flag("problem.model.batched", model["batched"])
    unused = set(model) - {*kinds, *_KEYS[kinds[0]]}
    if kinds == ["function"]:
        unused |= set(_POOL) if model["batched"] else {"batch_size"}
    for key in sorted(unused):
        if model[key] not in ((1,) if key == "workers" else _UNSET):
            kind = "batched function" if model["batched"] and kinds == ["function"] else kinds[0]
            raise ValueError(f"problem.model.{key} does not apply to a {kind} model, got {model[key]!r}. Remove it.")
    return kinds[0]


def interpolation(model: dict[str, Any]) -> tuple[str, Any] | None:
    """Return the data's column and the program's along which to interpolate."""
    given = model["interpolate"]
    given = {given: given} if isinstance(given, str) else given
    if given is not None and not (isinstance(given, dict) and len(given) == 1):
        raise ValueError(
            f"problem.model.interpolate must map one data column to the program's, as in {{time: t}}, got {given!r}."
        )
    return None if given is None else next((str(ours), theirs) for ours, theirs in given.items())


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
    """

    row: dict[str, float]
    columns: tuple[str, ...]
    experiments: tuple[str, ...]
    base: Path
    folder: Path
    executor: Executor | None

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
            if parts[0].model["batched"]:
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
        return with_fixed(model, self.row)

    def _constants(self, part: Part) -> dict[str, Any]:
        """The constants, without those that fix a parameter."""
        fixed = {
            name for name, at in group_columns(list(self.row)).items() if not math.isnan([*self.row.values()][at[0]])
        }
        return {name: value for name, value in part.model["constants"].items() if name not in fixed}

    def _function(self, part: Part, route: dict[str, int], may_ignore: bool) -> Any:
        model, constants = part.model, self._constants(part)
        bound = Bound(str(model["function"]), self.base, part.inputs, constants, part.columns, part.rows)
        signature = inspect.signature(load(bound.reference, self.base))
        if may_ignore and not any(one.kind is one.VAR_KEYWORD for one in signature.parameters.values()):
            route = {
                name: at for name, at in route.items() if next(iter(group_columns([name]))) in signature.parameters
            }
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
        if model["batched"]:
            return Batched(bound, route, label)
        adapter = _Function(bound, keywords=True, executor=self.executor, timeout=model["timeout"])
        adapter.label, adapter.takes = label, tuple(route)
        return adapter

    def _command(self, part: Part) -> Command:
        """Wrap a program. {inputs} becomes a table of the input columns, and {python} this interpreter."""
        model, arguments = part.model, part.model["command"]
        if isinstance(arguments, list):
            # YAML reads an unquoted {input} as a mapping.
            words = [f"{{{next(iter(a))}}}" if isinstance(a, dict) and len(a) == 1 else str(a) for a in arguments]
            table = self._write_inputs(part.inputs) if any("{inputs}" in word for word in words) else ""
            arguments = [word.replace("{inputs}", str(table)).replace("{python}", sys.executable) for word in words]
        options = {key: model[key] for key in ("input_file", "output_file", "template", "timeout")}
        if (along := interpolation(model)) is not None:
            if part.inputs[along[0]].dtype.kind != "f":
                raise ValueError(
                    f"problem.model.interpolate needs numbers in {along[0]}, got {part.inputs[along[0]][0]}. "
                    "For dates and clock times, set problem.data.time_unit to the program's unit."
                )
            options["interpolate"] = {along[1]: part.inputs[along[0]]}
        adapter = Command(
            arguments,
            output_columns=self._output_columns(part, along is not None),
            constants=self._constants(part),
            base=self.base,
            work_dir=self.folder / "members",
            executor=self.executor,
            **options,
        )
        adapter.label += _at(part.inputs)
        return adapter.expecting(part.rows * len(part.columns), by_position=model["output_columns"] is None)

    def _output_columns(self, part: Part, interpolated: bool) -> list[Any] | None:
        """The program's column for each measured one, which is that of the same name unless another is given."""
        given = part.model["output_columns"]
        if given is None:
            return list(part.columns) if interpolated or len(part.columns) > 1 else None
        if isinstance(given, dict):
            check_keys("problem.model.output_columns", given, self.columns)
            return [given.get(name, name) for name in part.columns]
        if len(listed := given if isinstance(given, list) else [given]) != len(part.columns):
            expected = f"the program's column for each of {', '.join(part.columns)}"
            raise ValueError(f"problem.model.output_columns must give {expected}, got {given!r}.")
        return listed

    def _write_inputs(self, inputs: Inputs) -> Path:
        if not inputs:
            raise ValueError("{inputs} needs columns in problem.data.inputs, got none. List them there.")
        rows = map(" ".join, zip(*map(_words, inputs.values()), strict=True))
        content = "".join(f"{line}\n" for line in [f"# {' '.join(inputs)}", *rows]).encode()
        path = self.folder / "inputs" / fingerprint(content) / "inputs.txt"  # one for each experiment and forecast
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path


class _Function(Function):
    """A function that `takes` only some of the parameters, where other experiments take the rest."""

    takes: tuple[str, ...]

    def unused(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.takes]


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
        outputs = [as_float64("The model's output", model(parameters), parameters.device) for model in self.models]
        return self.stack(outputs, ValueError)


def _words(column: np.ndarray) -> list[str]:
    """Write a column for a table with spaces between its cells."""
    if column.dtype.kind == "f":
        return [f"{value:.17g}" for value in column]
    if column.dtype.kind == "m":
        seconds = (column / np.timedelta64(1, "s")).tolist()
        return [f"{s // 3600:02.0f}:{s % 3600 // 60:02.0f}:{s % 60:09.6f}".removesuffix(".000000") for s in seconds]
    if column.dtype.kind == "M":
        unit = next(unit for unit in ("D", "s", "us") if (column.astype(f"datetime64[{unit}]") == column).all())
        return column.astype(f"datetime64[{unit}]").astype(str).tolist()
    return ['"' + text.replace('"', '""') + '"' if {*text} & {*" \"#'"} else text for text in column.tolist()]


def _at(inputs: Inputs) -> str:
    """Part of a model's label, by which a checkpoint notices that the input columns have changed."""
    content = b"".join("\n".join(c).encode() if c.dtype.kind == "U" else c.tobytes() for c in inputs.values())
    return f" at inputs {fingerprint(content)}" if inputs else ""
