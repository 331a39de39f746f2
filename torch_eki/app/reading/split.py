"""Turns a table with `problem.data.split_by` into the arguments of `invert_many`."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...arguments import as_float64
from ...many.model import Members
from ...problem.problem import InverseProblem
from ...simulators.base import MemberModel
from . import own_noise
from .case import Case

_COMPARED = 1000  # problems on which a batched function must show that it takes a row of inputs for each member

log = logging.getLogger("torch_eki")


class Split:
    """The problems of a case, in the order of their first rows.

    Attributes:
        labels: (problems,) the values of the column that separates them.
        rows: (problems, longest) each one's rows of the table. A short problem repeats its last.
        counts: (problems,) how many rows each has.
    """

    def __init__(self, case: Case, section: dict[str, Any]) -> None:
        assert case.groups is not None
        _check_noise(case, section)
        self.case, self.column = case, str(section["data"]["split_by"])
        values, first, numbers = np.unique(case.groups, return_index=True, return_inverse=True)
        order = first.argsort()
        self.labels, numbers = values[order], order.argsort()[numbers]
        self.counts = np.bincount(numbers)
        within = np.minimum(np.arange(self.counts.max()), self.counts[:, None] - 1)
        self.rows = numbers.argsort(kind="stable")[(self.counts.cumsum() - self.counts)[:, None] + within]

    def observations(self) -> Tensor:
        """Return (problems, longest * columns) readings, as logarithms if the noise is log-normal."""
        problem = self.case.problem
        values = self._spread(problem.observations).to(problem.model_device, problem.dtype)
        return values.log() if problem.noise.model == "lognormal" else values

    def noise_std(self) -> Tensor | str:
        """Return standard deviations like `observations`, or "estimate"."""
        problem = self.case.problem
        if problem.noise.levels is not None:
            return "estimate"
        std = problem.noise.factor
        if (std == std[0]).all():
            return std[0]
        return self._spread(torch.ones_like(problem.observations).index_copy(0, problem.present, std)).nan_to_num(1)

    def first_case(self) -> Case:
        """Return the first problem as a case of its own."""
        case, whole, rows = self.case, self.case.problem, self.rows[0, : self.counts[0]]
        assert case.model_of_rows is not None
        values = whole.observations.view(-1, len(case.columns))[rows].squeeze(1).to(whole.model_device, whole.dtype)
        std = self.noise_std()
        std = std[0, : values.numel()].view_as(values) if isinstance(std, Tensor) and std.ndim else std
        problem = InverseProblem(case.model_of_rows(rows), whole.prior, values, std, noise_model=whole.noise.model)
        return replace(case, problem=problem, inputs={key: x[rows] for key, x in case.inputs.items()}, groups=None)

    def _spread(self, values: Tensor) -> Tensor:
        """Map the table's (rows * columns,) `values` to (problems, longest * columns), with NaN as padding."""
        padding = np.arange(self.rows.shape[1]) >= self.counts[:, None]
        spread = values.view(-1, len(self.case.columns))[torch.from_numpy(self.rows)]
        return spread.masked_fill(torch.from_numpy(padding).to(values.device)[..., None], math.nan).flatten(1)


class SplitModel:
    """The user's model at each problem's own inputs. It never sees padding, nor two problems' rows as one.

    Problems with equal inputs share a call. A batched function is given all problems of one length at once, with
    (members, rows) inputs, if that is seen to give the same outputs.

    Attributes:
        inputs: For `invert_many`: (problems,) their numbers, or None if all have the same inputs.
    """

    def __init__(self, split: Split) -> None:
        self.split, self.case = split, split.case
        self.members = Members(self.case.problem.prior.names)
        self._models: dict[int, Callable[..., Any]] = {}
        self._batched = not isinstance(self.case.problem.forward, MemberModel)
        codes = [np.unique(column, return_inverse=True)[1][split.rows] for column in self.case.model_inputs.values()]
        # For each problem, the first one with the same inputs, and the first one of the same length.
        self._alike = self._same_inputs = _first_equal(np.hstack([split.counts[:, None], *codes]))
        self._same_length = _first_equal(split.counts[:, None])
        self.inputs = torch.arange(len(split.counts)) if self._same_inputs.any() else None
        self._wide = False
        if self._batched and (self._same_inputs != self._same_length).any() and not self._widen():
            log.info(
                "Note: the function is called for each %s in turn. It is far faster if it also takes inputs of shape "
                "(members, rows).",
                split.column,
            )

    def __call__(self, parameters: Tensor, problems: Tensor | None = None) -> Tensor:
        """Map (members, parameters) to (members, longest * columns), for the (members,) `problems`."""
        numbers = np.zeros(len(parameters), int) if problems is None else problems.cpu().numpy()
        width, kinds = len(self.case.columns), self._alike[numbers]
        order = kinds.argsort(kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
        if len(parts) == 1 and self.split.counts[kinds[0]] == self.split.rows.shape[1]:
            outputs = self._solve(parameters, numbers)
        else:
            outputs = parameters.new_full((len(numbers), self.split.rows.shape[1] * width), math.nan).double()
            for part in parts:
                solved = self._solve(parameters[part], numbers[part])
                outputs[part, : solved.shape[1]] = solved
        return outputs.log() if self.case.problem.noise.model == "lognormal" else outputs

    def _solve(self, parameters: Tensor, numbers: np.ndarray) -> Tensor:
        """Solve (members, parameters) for (members,) problems that can share a call."""
        first = int((self._same_length if self._batched else self._same_inputs)[numbers[0]])
        count, size = self.split.counts[first], int(self.split.counts[first]) * len(self.case.columns)
        if first not in self._models:
            assert self.case.model_of_rows is not None
            self._models[first] = self.case.model_of_rows(self.split.rows[first, :count])
        if isinstance(model := self._models[first], MemberModel):
            return self.members(model, parameters, size)
        rows = self.split.rows[numbers if self._wide else numbers[0], :count]
        inputs = {
            name: torch.from_numpy(column[rows]).to(parameters) if column.dtype.kind == "f" else column[rows]
            for name, column in self.case.model_inputs.items()
        }
        outputs = as_float64("The model's output", model(parameters, inputs), parameters.device)
        if outputs.shape[:1] != parameters.shape[:1] or outputs.numel() != len(parameters) * size:
            raise ValueError(
                f"The model's output must have shape (members, observations) = {(len(parameters), size)}, got "
                f"{tuple(outputs.shape)}. Return one row a member, for as many rows as its inputs have."
            )
        return outputs.reshape(len(parameters), size)

    def _widen(self) -> bool:
        """Go over to (members, rows) inputs, and say so, if they give what each problem gives alone."""
        problem, total = self.case.problem, len(self.split.counts)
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


def _check_noise(case: Case, section: dict[str, Any]) -> None:
    noise, remedy = case.problem.noise, "Change it, or fit each problem from a file of its own."
    if noise.factor.ndim > 1 or noise.model == "student_t":
        got = "noise_cov" if noise.factor.ndim > 1 else "student_t"
        raise ValueError(f"problem.data.split_by needs independent normal or log-normal noise, got {got}. {remedy}")
    if noise.levels is not None:
        given = own_noise.by_column(section["noise_std"], case.columns, case.columns)
        if len(given) > 1 or not isinstance(given[case.columns[0]], str):
            got = "several measured columns" if len(given) > 1 else "a prior for it"
            raise ValueError(
                f"With problem.data.split_by, an unknown noise needs noise_std: estimate and one measured column, got "
                f"{got}. {remedy}"
            )
