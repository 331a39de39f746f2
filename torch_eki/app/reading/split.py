"""Turns a table with `problem.data.split_by` into batches for the engine of `invert_many`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_float64
from ...many.data import Data
from ...many.model import Members
from ...many.noise import check_supported, tabulated
from ...problem.labels import Axis
from ...problem.noise.settings import ESTIMATE
from ...problem.problem import InverseProblem
from ...simulators.base import MemberModel
from ...solving.differentiable import is_differentiable
from .case import Case

_COMPARED = 1000  # problems on which a batched function must show that it takes a row of inputs for each member
# Problems share a batch while padding adds less than this share of its rows, or costs less than another batch would.
_PADDING, _FREE_ROWS = 0.25, 20_000


class Split:
    """The problems of a case, in the order of their first rows.

    Attributes:
        labels: (problems,) the values of the column that separates them.
        parts: The problems in sets of like length, since each set is padded to its longest.
    """

    def __init__(self, case: Case, section: dict[str, Any]) -> None:
        assert case.groups is not None
        check_supported(case.problem.noise, "problem.data.split_by")
        self.case, self.column = case, str(section["data"]["split_by"])
        values, first, numbers = np.unique(case.groups, return_index=True, return_inverse=True)
        order = first.argsort()
        self.labels, numbers = values[order], order.argsort()[numbers]
        counts, by_problem = np.bincount(numbers), numbers.argsort(kind="stable")
        starts, self._first_rows, self.parts = counts.cumsum() - counts, by_problem[: counts[0]], []
        for own in _of_like_length(counts):
            within = np.minimum(np.arange(counts[own].max()), counts[own, None] - 1)
            self.parts.append(Part(case, own, counts[own], by_problem[starts[own, None] + within]))

    def first_case(self) -> Case:
        """Return the first problem as a case of its own, for a check. Censored readings stand at their limits."""
        case, whole, rows = self.case, self.case.problem, self._first_rows
        assert case.model_of_rows is not None

        def own(values: Tensor) -> Tensor:
            return values.view(-1, len(case.columns))[rows].squeeze(1)

        kind = copy.copy(whole.noise.kind.measurement)
        known = {name: x for name, x in whole.noise.known.items() if name in (*kind.settings, "relative")}
        kind.groups, kind.settings = (
            None,
            {name: ESTIMATE if x.isnan().any() else own(_on_all(whole, x, 1.0)) for name, x in known.items()},
        )
        values = own(whole.observations).to(whole.model_device, whole.dtype)
        problem = InverseProblem(case.model_of_rows(rows), whole.prior, values, noise=kind)
        return replace(case, problem=problem, inputs={key: x[rows] for key, x in case.inputs.items()}, groups=None)


@dataclass(frozen=True)
class Part:
    """Some of a case's problems.

    Attributes:
        places: (problems,) among all.
        counts: (problems,) how many rows each has.
        rows: (problems, longest) each one's rows of the table. A short problem repeats its last.
    """

    case: Case
    places: np.ndarray
    counts: np.ndarray
    rows: np.ndarray

    def data(self, inputs: Tensor | None) -> Data:
        """Return the readings and their noise, for a model with these (problems,) `inputs`."""
        problem, device = self.case.problem, self.case.problem.model_device
        values = self._spread(problem.observations)
        padding = np.repeat(np.arange(self.rows.shape[1]) >= self.counts[:, None], len(self.case.columns), 1)
        values = values.masked_fill(torch.from_numpy(padding).to(device), math.nan)
        noise = tabulated(problem.noise, lambda known: self._spread(_on_all(problem, known, 1.0)), device)
        numbers = None if inputs is None else inputs.to(device)
        return Data(values, noise, numbers, tuple(map(Axis, values.shape)), len(self.case.columns))

    def _spread(self, values: Tensor) -> Tensor:
        """Map the table's (rows * columns,) `values` to (problems, longest * columns), on the model's device."""
        spread = values.view(-1, len(self.case.columns))[torch.from_numpy(self.rows)]
        return spread.flatten(1).to(self.case.problem.model_device)


def _on_all(problem: InverseProblem, values: Tensor, missing: float) -> Tensor:
    """Map (present,) `values` to (observations,)."""
    return torch.full_like(problem.observations, missing).index_copy(0, problem.present, values)


def _of_like_length(counts: np.ndarray) -> list[np.ndarray]:
    """Split problems with (problems,) `counts` of rows into sets that need little padding. Return their places."""
    lengths, problems = (x[::-1].tolist() for x in np.unique(counts, return_counts=True))
    ends, padding, rows = [lengths[0]], 0, 0
    for length, number in zip(lengths, problems, strict=True):
        padding, rows = padding + number * (ends[-1] - length), rows + number * length
        if padding > _PADDING * rows + _FREE_ROWS:
            ends.append(length)
            padding, rows = 0, number * length
    return [np.flatnonzero((counts <= top) & (counts > under)) for top, under in zip(ends, [*ends[1:], 0], strict=True)]


class SplitModel:
    """The user's model at each problem's own inputs. It never sees padding, nor two problems' rows as one.

    Problems with equal inputs share a call. A batched function is given all problems of one length at once, with
    (members, rows) inputs, if that is seen to give the same outputs.

    Attributes:
        inputs: For the engine: (problems,) their numbers, or None if all have the same inputs.
        in_turn: Whether a batched function has to be called for each problem alone.
    """

    def __init__(self, part: Part, members: Members, tick: Callable[[], None]) -> None:
        self.part, self.case, self.members, self._tick = part, part.case, members, tick
        self._models: dict[int, Callable[..., Any]] = {}
        self.batched = not isinstance(self.case.problem.forward, MemberModel)
        self.differentiable = is_differentiable(self.case.problem.forward)
        columns = (column[part.rows].ravel() for column in self.case.model_inputs.values())
        codes = [np.unique(column, return_inverse=True)[1].reshape(part.rows.shape) for column in columns]
        # For each problem, the first one with the same inputs, and the first one of the same length.
        self._alike = self._same_inputs = _first_equal(np.hstack([part.counts[:, None], *codes]))
        self._same_length = _first_equal(part.counts[:, None])
        self.inputs = torch.arange(len(part.counts)) if self._same_inputs.any() else None
        self._wide = False
        self.in_turn = self.batched and bool((self._same_inputs != self._same_length).any()) and not self._widen()

    def __call__(self, parameters: Tensor, problems: Tensor | None = None) -> Tensor:
        """Map (members, parameters) to (members, longest * columns), for the (members,) `problems`."""
        numbers = np.zeros(len(parameters), int) if problems is None else problems.cpu().numpy()
        width, kinds = len(self.case.columns), self._alike[numbers]
        order = kinds.argsort(kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
        if len(parts) == 1 and self.part.counts[kinds[0]] == self.part.rows.shape[1]:
            outputs = self._solve(parameters, numbers)
        else:
            outputs = parameters.new_full((len(numbers), self.part.rows.shape[1] * width), math.nan).double()
            for part in parts:
                solved = self._solve(parameters[part], numbers[part])
                outputs[part, : solved.shape[1]] = solved
        self._tick()
        return outputs

    def _solve(self, parameters: Tensor, numbers: np.ndarray) -> Tensor:
        """Solve (members, parameters) for (members,) problems that can share a call."""
        first = int((self._same_length if self.batched else self._same_inputs)[numbers[0]])
        count, size = self.part.counts[first], int(self.part.counts[first]) * len(self.case.columns)
        if first not in self._models:
            assert self.case.model_of_rows is not None
            self._models[first] = self.case.model_of_rows(self.part.rows[first, :count])
        if isinstance(model := self._models[first], MemberModel):
            return self.members(model, parameters, size)
        rows = self.part.rows[numbers if self._wide else numbers[0], :count]
        inputs = {
            name: torch.from_numpy(column[rows]).to(parameters) if column.dtype.kind == "f" else column[rows]
            for name, column in self.case.model_inputs.items()
        }
        outputs = model(parameters, inputs)
        with_gradient = isinstance(outputs, Tensor) and outputs.requires_grad and parameters.requires_grad
        outputs = outputs.double() if with_gradient else as_float64("The model's output", outputs, parameters.device)
        if outputs.shape[:1] != parameters.shape[:1] or outputs.numel() != len(parameters) * size:
            raise ValueError(
                f"The model's output must have shape (members, observations) = {(len(parameters), size)}, got "
                f"{tuple(outputs.shape)}. Return one row a member, for as many rows as its inputs have."
            )
        return outputs.reshape(len(parameters), size)

    def _widen(self) -> bool:
        """Go over to (members, rows) inputs, and say so, if they give what each problem gives alone."""
        problem, total = self.case.problem, len(self.part.counts)
        numbers = torch.linspace(0, total - 1, min(total, _COMPARED)).round().long().repeat(2 if total < 10 else 1)
        generator = torch.Generator().manual_seed(0)
        latent = torch.randn(len(numbers), problem.prior.dimension, generator=generator, dtype=torch.float64)
        parameters = problem.physical(latent.to(problem.device) / 2).to(problem.model_device)
        try:
            alone = self(parameters, numbers)
            self._wide, self._alike = True, self._same_length
            close = 1000 * torch.finfo(problem.dtype).eps * alone.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
            together = self(parameters, numbers)
            agree = bool(torch.where(alone.isfinite(), (together - alone).abs() <= close, ~together.isfinite()).all())
        except Exception:  # whatever is really wrong shows again in the fit
            agree = False
        if not agree:
            self._wide, self._alike = False, self._same_inputs
        return agree


def _first_equal(rows: np.ndarray) -> np.ndarray:
    """Return (n,) the place of the first of (n, k) integer `rows` that equals each one."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), place) for place, row in enumerate(rows)])
