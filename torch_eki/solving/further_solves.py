"""Solves outside a run, of a model whose outputs need not have the shape of the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InversionError
from ..problem import labels
from ..problem.problem import InverseProblem
from ..simulators.adapter import Adapter, Task
from ..simulators.base import MemberModel
from ..simulators.function import Function, in_columns
from ..storage.journal import Journal
from .calls import LOW_FIDELITY, MODEL, OPENING_FAILURES, Answer, Caller, Order

_NAME = "The model's output"


@dataclass
class FurtherSolves:
    """Makes one set of solves.

    Attributes:
        shape: That of one solve's outputs; None to let the first solve show it.
        report: Told the rows, the failed rows and whether they came from the journal, as solves finish.
        check: Given the shape once it is known, so that it can refuse before the other solves are spent.
    """

    problem: InverseProblem
    shape: Sequence[int] | None = None
    journal: Journal | None = None
    report: Callable[[int, int, bool], None] | None = None
    check: Callable[[Sequence[int]], None] = lambda shape: None

    def solve(self, model: Any, parameters: Tensor, batch_size: int | None) -> tuple[Tensor, str | None]:
        """Return (rows, *shape) outputs for (rows, parameters) `parameters`, and the first known cause of a failure."""
        caller = _AnyShape(self.problem, model, batch_size, self.shape, self.check)
        try:
            parts = caller.solve(Order(parameters, 0, self.journal, self.report, caller.watch)).values()
        except _Broken as broken:
            return torch.full((1, 1), math.nan, device=self.problem.device), str(broken)
        if not isinstance(model, MemberModel):
            return torch.cat([part.outputs for part in parts]), None
        rows = [None if part.cause else caller.shaped_member(part.outputs) for part in parts]
        blank = torch.full(tuple(caller.shape or ()), math.nan, dtype=torch.float64, device="cpu")
        outputs = torch.stack([blank if row is None else row for row in rows])
        return outputs.to(self.problem.device), next((part.cause for part in parts if part.cause), None)


def solve_once(problem: InverseProblem, model: Any, parameters: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """Map (1, parameters) physical `parameters` to flat (outputs,), with any model of `problem`, or raise.

    Args:
        shape: That of the outputs. For the forward and the low-fidelity model it is the data's.
    """
    own = model is problem.forward or model is problem.low_fidelity
    with torch.no_grad():
        outputs, cause = FurtherSolves(problem, problem.shape if own else shape).solve(model, parameters, None)
    if cause is not None:
        whose = "" if _name(problem, model) == MODEL else f" of {LOW_FIDELITY.lower()}"
        raise InversionError(f"The solve{whose} failed: {cause}")
    return outputs.flatten()


def _name(problem: InverseProblem, model: Any) -> str:
    return LOW_FIDELITY if model is problem.low_fidelity and model is not problem.forward else MODEL


class _Broken(Exception):
    """The opening solves have all failed, for this cause."""


class _AnyShape(Caller):
    """Calls a model whose outputs have a given shape, or the one that its first solve shows."""

    def __init__(
        self,
        problem: InverseProblem,
        model: Any,
        batch_size: int | None,
        shape: Sequence[int] | None,
        check: Callable[[Sequence[int]], None],
    ) -> None:
        super().__init__(problem, model, _name(problem, model))
        self.batch_size, self.shape, self.check = batch_size, shape, check
        self.like_data = model is problem.forward or model is problem.low_fidelity
        self.columns = problem.axes[1] if len(problem.shape) == 2 else None
        if shape is not None:
            check(shape)

    @property
    def size(self) -> int | None:
        return None if self.shape is None else math.prod(self.shape)

    def watch(self, done: Answer) -> None:
        """Check the shape of the latest member, and stop a model that is broken."""
        if not (latest := next(reversed(done.values()))).cause:
            self.shaped_member(latest.outputs)
        elif all(index in done and done[index].cause for index in range(OPENING_FAILURES)):
            raise _Broken(done[0].cause)

    def shaped_member(self, outputs: Tensor) -> Tensor:
        """Put one member's (1, size) `outputs` into as many columns as the data have, if they fit."""
        size, columns = outputs.numel(), self.columns.size if self.columns else 0
        shape = self._learn((size // columns, columns) if columns and size % columns == 0 else (size,))
        if size != math.prod(shape):
            raise ValueError(f"The model must give {math.prod(shape)} outputs in every solve, got {size} in one.")
        return outputs.reshape(shape)

    def _learn(self, shape: Sequence[int]) -> Sequence[int]:
        if self.shape is None:
            self.shape = tuple(shape)
            self.check(self.shape)
        return self.shape

    def _starts(self, order: Order) -> list[int]:
        rows = len(order.parameters)
        return [0, *range(1, rows, self.batch_size or rows)]  # the first row alone shows a transposed output

    def _read(self, returned: Any, rows: int) -> Tensor:
        if self.like_data:
            return super()._shaped(super()._read(returned, rows), rows)
        return in_columns(returned, self.columns)

    def _shaped(self, outputs: Tensor, rows: int) -> Tensor:
        if outputs.shape[:1] != (rows,) or not _fits(outputs.shape[1:], self._learn(outputs.shape[1:])):
            wanted = f"({rows}, ...)" if self.shape is None else (rows, *self.shape)
            raise ValueError(
                f"{self.name}'s output must have shape {wanted}, one row a member, got {tuple(outputs.shape)}. "
                "Wrap a function of one member in torch_eki.Function."
            )
        return outputs.reshape(rows, *self._learn(()))

    def _failures(self, outputs: Tensor) -> int:
        return int((~outputs.isfinite().reshape(len(outputs), -1).any(1)).sum())

    def _matched(self, model: MemberModel) -> MemberModel:
        if isinstance(model, Function) and not self.like_data:
            return _InColumns(model, self.columns, self.shape)
        return super()._matched(model) if self.like_data or self.columns is not None else model


class _InColumns(Adapter):
    """A function at new inputs. Its rows are its own, but its columns are matched with the data's."""

    def __init__(self, function: Function, columns: labels.Axis | None, shape: Sequence[int] | None) -> None:
        super().__init__(function.executor, None)
        self.function, self.columns, self.shape = function, columns, shape

    def _task(self, names: Sequence[str]) -> Task:
        return partial(_in_columns, self.function._task(names), self.columns, self.shape)


def _in_columns(
    task: Task, columns: labels.Axis | None, shape: Sequence[int] | None, values: np.ndarray, names: Sequence[str]
) -> np.ndarray:
    outputs = in_columns(task(values, names), columns).cpu()
    if shape is None and columns and outputs.numel() % columns.size == 0:
        shape = (outputs.numel() // columns.size, columns.size)
    if shape is not None:
        labels.check_arrangement(_NAME, outputs.shape, shape)
    return outputs.numpy()


def _fits(own: Sequence[int], wanted: Sequence[int]) -> bool:
    """Say whether outputs can be put into another shape with no doubt about their order."""
    long = [[size for size in shape if size > 1] for shape in (own, wanted)]
    return math.prod(own) == math.prod(wanted) > 0 and (long[0] == long[1] or min(map(len, long)) <= 1)
