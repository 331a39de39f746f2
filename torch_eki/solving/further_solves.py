"""Solves after a run has ended, of a model whose outputs need not have the shape of the data."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem import labels
from ..problem.problem import InverseProblem
from ..simulators.adapter import Adapter, Task
from ..simulators.base import MemberModel
from ..simulators.function import Function, in_columns
from ..simulators.opening import Cautious
from ..storage.journal import Journal, Solved
from .calls import OPENING_FAILURES, as_outputs

_NAME = "The model's output"


@dataclass
class FurtherSolves:
    """Makes one set of solves.

    Attributes:
        shape: That of one solve's outputs; None until the first solve shows it.
        report: Told the rows, the failed rows and whether they came from the journal, as solves finish.
        check: Given the shape once it is known, so that it can refuse before the other solves are spent.
    """

    problem: InverseProblem
    shape: Sequence[int] | None
    journal: Journal | None
    report: Callable[[int, int, bool], None]
    check: Callable[[Sequence[int]], None]

    def solve(
        self, model: Callable[[Tensor], Any], parameters: Tensor, batch_size: int | None
    ) -> tuple[Tensor, str | None]:
        """Return (rows, *shape) outputs for (rows, parameters) `parameters`, and the first known cause of a failure."""
        if self.shape is not None:
            self.check(self.shape)
        same = model is self.problem.forward
        if isinstance(model, Function):
            model = model.matched_with(self.problem.axes) if same else _InColumns(model, self._columns, self.shape)
        elif isinstance(model, Cautious) and (same or self._columns is not None):
            model = model.matched_with(self.problem.axes)
        if isinstance(model, MemberModel):
            outputs, cause = self._members(model, parameters.cpu())
            return outputs.to(self.problem.device), cause
        # The first row goes alone, which shows a transposed output.
        starts = [0, *range(1, len(parameters), batch_size or len(parameters))]
        ends = zip(starts, [*starts[1:], len(parameters)], strict=True)
        return torch.cat([self._batch(model, start, parameters[start:stop]) for start, stop in ends]), None

    @property
    def _columns(self) -> labels.Axis | None:
        return self.problem.axes[1] if len(self.problem.shape) == 2 else None

    def _learn(self, shape: Sequence[int]) -> Sequence[int]:
        if self.shape is None:
            self.shape = tuple(shape)
            self.check(self.shape)
        return self.shape

    def _batch(self, model: Callable[[Tensor], Any], index: int, batch: Tensor) -> Tensor:
        found = self.journal.find(index, batch) if self.journal else None
        if found:
            outputs = found.outputs
        elif model is self.problem.forward:
            outputs = as_outputs(self.problem, model(batch.clone()), len(batch))
        else:
            outputs = in_columns(model(batch.clone()), self._columns)
        if outputs.shape[:1] != (len(batch),) or not _fits(outputs.shape[1:], self._learn(outputs.shape[1:])):
            wanted = f"({len(batch)}, ...)" if self.shape is None else (len(batch), *self.shape)
            raise ValueError(
                f"The model's output must have shape {wanted}, one row a member, got {tuple(outputs.shape)}. "
                "Wrap a function of one member in torch_eki.Function."
            )
        if self.journal and not found:
            self.journal.record(index, batch, Solved(outputs))
        self.report(len(batch), int((~outputs.isfinite().reshape(len(batch), -1).any(1)).sum()), found is not None)
        assert self.shape is not None
        return outputs.reshape(len(batch), *self.shape).to(self.problem.device)

    def _members(self, model: MemberModel, parameters: Tensor) -> tuple[Tensor, str | None]:
        members, journal = dict(enumerate(parameters.split(1))), self.journal
        done = {i: found for i, row in members.items() if journal and (found := journal.find(i, row))}
        self.report(len(done), sum(bool(solved.cause) for solved in done.values()), True)
        waiting = {index: row for index, row in members.items() if index not in done}
        size = None if self.shape is None else math.prod(self.shape)
        with closing(model.solve_each(waiting, self.problem.prior.names, size, journal)) as solves:
            for index, solved in solves:
                done[index] = solved
                self.report(1, bool(solved.cause), False)
                if not solved.cause:
                    self._shaped(solved.outputs)
                elif all(i in done and done[i].cause for i in range(OPENING_FAILURES)):
                    return torch.full((1, 1), math.nan, device="cpu"), done[0].cause
        good = {index: self._shaped(solved.outputs) for index, solved in done.items() if not solved.cause}
        blank = torch.full(tuple(self.shape or ()), math.nan, dtype=torch.float64, device="cpu")
        cause = next((done[index].cause for index in members if done[index].cause), None)
        return torch.stack([good.get(index, blank) for index in members]), cause

    def _shaped(self, outputs: Tensor) -> Tensor:
        """Put one member's (1, size) `outputs` into as many columns as the data have, if they fit."""
        size, columns = outputs.numel(), self._columns.size if self._columns else 0
        shape = self._learn((size // columns, columns) if columns and size % columns == 0 else (size,))
        if size != math.prod(shape):
            raise ValueError(f"The model must give {math.prod(shape)} outputs in every solve, got {size} in one.")
        return outputs.reshape(shape)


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
