"""The one place where the true model is called: it checks shapes, and journals solves as they finish."""

from contextlib import closing
from typing import Any

from torch import Tensor

from ..checks import as_float64
from ..methods.model import Answer, TrueModel
from ..problem import labels
from ..problem.problem import InverseProblem
from ..simulators.base import MemberModel
from ..simulators.function import Function
from ..simulators.opening import Cautious
from ..storage.journal import Journal, Solved

OPENING_FAILURES = 10  # a model whose first solves all fail is taken to be broken


def solve(model: TrueModel, parameters: Tensor, journal: Journal | None) -> Answer:
    """Answer `model`'s request for (rows, parameters) physical `parameters`, from the journal where it can."""
    problem, rows = model.problem, len(parameters)
    assert problem.forward is not None
    if isinstance(problem.forward, MemberModel):
        return _solve_members(model, problem.forward, parameters.cpu(), journal)
    starts = list(range(0, rows, problem.batch_size or rows))
    if model.evaluations == 0 and [*starts, rows][1] == len(problem.observations) > 1:
        starts.insert(1, 1)  # a square batch could not reveal a transposed output
    parts = {}
    for start, stop in zip(starts, [*starts[1:], rows], strict=True):
        index, batch = model.evaluations + start, parameters[start:stop]
        solved = journal.find(index, batch) if journal else None
        stored = solved is not None
        if solved is None:
            returned = problem.forward(batch.to(device=problem.model_device, copy=True))
            solved = Solved(as_outputs(problem, returned, len(batch)))
            if journal:
                journal.record(index, batch, solved)
        parts[start] = Solved(solved.outputs.to(problem.device))
        if model.on_solved:
            model.on_solved(len(batch), int((~problem.observed(parts[start].outputs).sum(1).isfinite()).sum()), stored)
    return parts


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
            if all(i in done and done[i].cause for i in range(OPENING_FAILURES)):
                model.first_cause = done[0].cause
                model.failed_entries = [i for i, entry in done.items() if entry.cause]
                raise model.give_up(f"The first {OPENING_FAILURES} solves all failed.")
    return {index - model.evaluations: done[index] for index in members}


def as_outputs(problem: InverseProblem, given: Any, rows: int) -> Tensor:
    """Copy what the model returned for `rows` members into a (rows, observations) float64 tensor."""
    name, size = "The model's output", len(problem.observations)
    if isinstance(given, Tensor):
        outputs = as_float64(name, given, problem.device)
    else:
        outputs = labels.aligned(name, given, [labels.Axis.labelled(range(rows)), *problem.axes], problem.device)
    shape = tuple(outputs.shape)
    if shape[:1] == (rows,) and outputs.numel() == rows * size:
        labels.check_arrangement("Each member's output", shape[1:], problem.shape)
        return outputs.reshape(rows, size)
    advice = "Return one row a member; wrap a function of one member in torch_eki.Function."
    if outputs.numel() == rows * size and len(shape) > 1:
        advice = "It looks transposed: members are rows, and the other axes follow the observations."
    raise ValueError(f"{name} must have shape (members, observations) = {(rows, size)}, got {shape}. {advice}")
