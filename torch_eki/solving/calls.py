"""The one place where the true model is called: it checks shapes, and journals solves as they finish."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arguments import as_float64
from ..problem import labels
from ..problem.problem import InverseProblem
from ..simulators.base import MemberModel
from ..simulators.function import Function, joined_columns
from ..simulators.opening import Cautious
from ..storage.journal import Journal, Solved
from .model import Answer, TrueModel

OPENING_FAILURES = 10  # a model whose first solves all fail is taken to be broken
_WRONG_FORM = ("expected ", "The model's output must ")  # how the cause of a failure begins if the output is at fault


class Request(NamedTuple):
    """A run's wish for the outputs at (rows, parameters) physical `parameters`."""

    model: TrueModel
    parameters: Tensor
    journal: Journal | None


class _Piece(NamedTuple):
    """The rows of a request that would be one call if the run were alone, and that are one entry of its journal."""

    request: Request
    start: int
    parameters: Tensor
    answer: Answer

    @property
    def entry(self) -> int:
        return self.request.model.evaluations + self.start

    def deliver(self, outputs: Tensor, stored: bool) -> None:
        """Put (rows, observations) `outputs` into the answer."""
        model, problem = self.request.model, self.request.model.problem
        self.answer[self.start] = Solved(outputs := outputs.to(problem.device))
        if model.on_solved:
            model.on_solved(len(outputs), int((~problem.observed(outputs).sum(1).isfinite()).sum()), stored)


def solve(model: TrueModel, parameters: Tensor, journal: Journal | None) -> Answer:
    """Answer `model`'s request for (rows, parameters) physical `parameters`, from the journal where it can."""
    if isinstance(model.problem.forward, MemberModel):
        return _solve_members(model, model.problem.forward, parameters.cpu(), journal)
    return solve_together([Request(model, parameters, journal)], 0)[0]


def solve_together(requests: Sequence[Request], most_rows: int) -> list[Answer]:
    """Answer requests to one batched model. Their pieces are joined into calls of up to `most_rows` rows."""
    problem = requests[0].model.problem
    answers: list[Answer] = [{} for _ in requests]
    waiting: list[_Piece] = []
    rows = 0
    for request, answer in zip(requests, answers, strict=True):
        for piece in _pieces(request, answer):
            if request.journal and (solved := request.journal.find(piece.entry, piece.parameters)) is not None:
                piece.deliver(solved.outputs, True)
                continue
            rows += len(piece.parameters)
            if waiting and (rows > most_rows or rows == len(problem.observations)):
                _call(problem, waiting)
                waiting, rows = [], len(piece.parameters)
            waiting.append(piece)
    if waiting:
        _call(problem, waiting)
    return [dict(sorted(answer.items())) for answer in answers]


def _pieces(request: Request, answer: Answer) -> list[_Piece]:
    problem, rows = request.model.problem, len(request.parameters)
    starts = list(range(0, rows, problem.batch_size or rows))
    if request.model.evaluations == 0 and [*starts, rows][1] == len(problem.observations) > 1:
        starts.insert(1, 1)  # a square batch could not reveal a transposed output
    ends = zip(starts, [*starts[1:], rows], strict=True)
    return [_Piece(request, start, request.parameters[start:stop], answer) for start, stop in ends]


def _call(problem: InverseProblem, pieces: list[_Piece]) -> None:
    assert problem.forward is not None
    batch = torch.cat([piece.parameters for piece in pieces]).to(problem.model_device)  # the model may change it
    try:
        returned = problem.forward(batch)
    except (TypeError, ValueError, IndexError, RuntimeError) as error:
        if pieces[0].entry == 0:
            error.add_note(
                f"The model was given a (members, parameters) tensor of shape {tuple(batch.shape)}. "
                "If it is a function of one member, wrap it in torch_eki.Function."
            )
        raise
    outputs = as_outputs(problem, returned, sum(sizes := [len(piece.parameters) for piece in pieces]))
    for piece, part in zip(pieces, outputs.split(sizes), strict=True):
        own = part.clone() if len(pieces) > 1 else outputs  # a view would be stored with all the others' rows
        if piece.request.journal:
            piece.request.journal.record(piece.entry, piece.parameters, Solved(own))
        piece.deliver(own, False)


def _solve_members(model: TrueModel, forward: MemberModel, parameters: Tensor, journal: Journal | None) -> Answer:
    members = dict(enumerate(parameters.split(1), model.evaluations))
    found = {index: journal.find(index, row) for index, row in members.items()} if journal else {}
    done = {index: solved for index, solved in found.items() if solved is not None}
    waiting = {index: row for index, row in members.items() if index not in done}
    names, size = model.problem.prior.names, len(model.problem.observations)
    if isinstance(forward, Function | Cautious):
        forward = forward.matched_with(model.problem.axes)
    if model.on_solved and done:
        model.on_solved(len(done), sum(bool(solved.cause) for solved in done.values()), True)
    with closing(forward.solve_each(waiting, names, size, journal)) as solves:
        for index, solved in solves:
            done[index] = solved
            if model.on_solved:
                model.on_solved(1, int(bool(solved.cause)), False)
            if _is_broken(model, done):
                model.first_cause = model.first_cause or done[0].cause
                model.failed_entries += [i for i, entry in done.items() if entry.cause]
                raise model.give_up(f"The first {OPENING_FAILURES} solves all failed.")
    return {index - model.evaluations: done[index] for index in members}


def _is_broken(model: TrueModel, done: dict[int, Solved]) -> bool:
    """Say whether the run's opening solves have all failed, given those of the present request that are `done`.

    If there were smaller requests before, they may have probed one bad spot, so only one fault of form counts.
    """
    causes = [done[i].cause if i in done else None for i in range(model.evaluations, OPENING_FAILURES)]
    if not causes or not all(causes) or model.failures < model.evaluations:
        return False
    first = model.first_cause or ""
    return model.evaluations == 0 or (first.startswith(_WRONG_FORM) and all(first.startswith(f"{c}") for c in causes))


def as_outputs(problem: InverseProblem, given: Any, rows: int) -> Tensor:
    """Copy what the model returned for `rows` members into a (rows, observations) float64 tensor."""
    name, size = "The model's output", len(problem.observations)
    if isinstance(given, Tensor):
        outputs = as_float64(name, given, problem.device)
    else:
        given = joined_columns(given, problem.axes[-1] if len(problem.axes) > 1 else None)
        outputs = labels.aligned(name, given, [labels.Axis.labelled(range(rows)), *problem.axes], problem.device)
    shape = tuple(outputs.shape)
    if shape[:1] == (rows,) and outputs.numel() == rows * size:
        labels.check_arrangement("Each member's output", shape[1:], problem.shape)
        return outputs.reshape(rows, size)
    advice = "Return one row a member; wrap a function of one member in torch_eki.Function."
    if outputs.numel() == rows * size and len(shape) > 1:
        advice = "It looks transposed: members are rows, and the other axes follow the observations."
    raise ValueError(f"{name} must have shape (members, observations) = {(rows, size)}, got {shape}. {advice}")
