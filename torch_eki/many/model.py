"""The user's model, as many problems share it: a row that raises an exception fails alone."""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from ..errors import InversionError, TooManyFailures
from ..problem import labels
from ..simulators.accidents import accident_in
from ..simulators.base import MemberModel
from ..solving.differentiable import is_differentiable
from .data import Data

_OPENING_ROWS = 32  # a model that raises for this many rows, spread over the problems and the prior, is broken


class Members:
    """Solves the rows of models that take one member at a time, and keeps the first cause of a failure."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.proven = names, False
        self.first_failure: str | None = None

    def __call__(self, model: MemberModel, parameters: Tensor, size: int) -> Tensor:
        """Return (rows, size) outputs for (rows, parameters). Until one row has been solved, failures raise."""
        outputs = torch.empty(len(parameters), size, dtype=torch.float64, device="cpu")
        # Number 0 would make a program's first solve wait alone, in every call.
        with closing(model.solve_each(dict(enumerate(parameters.cpu().split(1), 1)), self.names, size, None)) as solves:
            for number, solved in solves:
                outputs[number - 1] = solved.outputs[0]
                self.proven |= solved.cause is None
                self.first_failure = self.first_failure or solved.cause
        if not self.proven:
            raise TooManyFailures(f"Every solve failed. First cause: {self.first_failure}", self.first_failure)
        return outputs.to(parameters.device)


class Model:
    """Calls `forward` on at most `batch_size` rows at once.

    Attributes:
        evaluations, gradients: The rows solved so far, and those of them that were also differentiated.
        first_gap: Where the outputs first were no numbers, in words.
    """

    def __init__(
        self, forward: Callable[..., Any], data: Data, names: tuple[str, ...], dtype: torch.dtype, batch_size: int
    ) -> None:
        self.forward, self.inputs, self.readings = forward, data.inputs, data.axes[1]
        self.names, self.dtype, self.batch_size = names, dtype, batch_size
        self.problems, self.size = data.observations.shape
        self.evaluations = self.gradients = 0
        self.differentiable = is_differentiable(forward)
        self.first_gap: str | None = None
        self._members = Members(names)

    @property
    def first_failure(self) -> str | None:
        """The cause of the first row that failed with one, or else where the first one failed."""
        return self._members.first_failure or self.first_gap

    def __call__(self, parameters: Tensor, problems: Tensor | None) -> Tensor:
        """Return (rows, m) float64 outputs for (rows, parameters), with the inputs of (rows,) `problems`.

        They may be the model's own memory: do not change them, and use them before the next call.
        """
        self.evaluations += len(parameters)
        with torch.inference_mode(False), torch.no_grad():  # the model may use autograd, or keep what it makes
            return self._solve(parameters, problems, self.batch_size)

    def differentiate(
        self, parameters: Tensor, problems: Tensor, cost: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return the (rows,) `cost` of the outputs at (rows, parameters), and its gradient; NaN if it fails."""
        self.evaluations += len(parameters)
        self.gradients += len(parameters)
        with torch.inference_mode(False), torch.enable_grad():
            leaf = parameters.clone().requires_grad_()
            try:
                returned = self._call(leaf, problems)
            except Exception as error:  # differences take over, and find the rows at fault
                _raise_accident(error)
                return torch.full_like(parameters[:, 0], math.nan).double(), torch.full_like(parameters, math.nan)
            if not (isinstance(returned, Tensor) and returned.requires_grad):
                raise ValueError(
                    "A Differentiable model must return a tensor that autograd can follow, got one that it cannot. "
                    "Remove detach, numpy and no_grad from the model, or leave Differentiable out."
                )
            costs = cost(returned.reshape(len(leaf), self.size).double())
            return costs.detach(), torch.autograd.grad(costs.sum(), leaf)[0]

    def try_out(self, parameters: Tensor) -> None:
        """Raise the model's own exception if it can solve none of a sample of (rows, parameters) `parameters`."""
        rows = min(len(parameters), _OPENING_ROWS)
        problems = torch.arange(rows, device=parameters.device) * self.problems // rows
        # A single row may hide a model of one member, and a square batch a transposed output.
        width = min(self.batch_size, 3 if self.size == 2 else 2)
        errors = []
        for start in range(0, rows - width + 1, width):
            try:
                returned = self._call(parameters[start : start + width], problems[start : start + width])
            except Exception as error:
                _raise_accident(error)
                errors.append(error)
            else:
                self.evaluations += width
                self._checked(returned, width)
                return
        call = "forward(parameters)" if self.inputs is None else "forward(parameters, inputs)"
        errors[0].add_note(f"invert_many calls {call} with (rows, {len(self.names)}) parameters, and every try failed.")
        raise errors[0]

    def _solve(self, parameters: Tensor, problems: Tensor | None, most: int) -> Tensor:
        """Solve in calls of at most `most` rows. A call that raises is halved, until the rows at fault are found."""
        rows = len(parameters)
        if rows <= most:
            try:
                returned = self._call(parameters, problems)
            except Exception as error:
                _raise_accident(error)
                if rows == 1:
                    cause = f"{type(error).__name__}: {error}"
                    self._members.first_failure = self._members.first_failure or cause
                    return parameters.new_full((1, self.size), math.nan, dtype=torch.float64)
                most = (rows + 1) // 2
            else:
                return self._checked(returned, rows).to(parameters.device, torch.float64)
        outputs = parameters.new_empty(rows, self.size, dtype=torch.float64)
        for start in range(0, rows, most):
            part = slice(start, start + most)
            outputs[part] = self._solve(parameters[part], None if problems is None else problems[part], most)
        return outputs

    def _call(self, parameters: Tensor, problems: Tensor | None) -> Any:
        parameters = parameters.clone(memory_format=torch.contiguous_format)  # the model may change it
        if isinstance(self.forward, MemberModel):
            return self._members(self.forward, parameters, self.size)
        if self.inputs is None:
            return self.forward(parameters)
        assert problems is not None
        if isinstance(self.inputs, Tensor):
            return self.forward(parameters, self.inputs.index_select(0, problems))
        return self.forward(parameters, {key: x.index_select(0, problems) for key, x in self.inputs.items()})

    def _checked(self, returned: Any, rows: int) -> Tensor:
        if not isinstance(returned, Tensor) or returned.is_complex():
            returned = labels.aligned("The model's output", returned, [labels.Axis(rows), self.readings])
        if returned.shape[:1] != (rows,) or returned.numel() != rows * self.size:
            raise ValueError(
                f"The model's output must have shape (rows, readings) = {(rows, self.size)}, got "
                f"{tuple(returned.shape)}. Return one row for each row of parameters, whatever their number."
            )
        return returned.detach().reshape(rows, self.size)


def _raise_accident(error: Exception) -> None:
    """A full disk or a dead worker is no fault of a row, and must not flag sound problems."""
    if isinstance(error, InversionError) and not isinstance(error, TooManyFailures):
        raise error
    if isinstance(error, OSError) and accident_in(error):
        raise error
