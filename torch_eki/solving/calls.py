"""The one place where a problem's models are called: it checks shapes, and journals solves as they finish."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..arguments import as_float64
from ..problem import labels
from ..problem.problem import InverseProblem, placement
from ..simulators.base import MemberModel
from ..simulators.function import Function, joined_columns
from ..simulators.opening import Cautious
from ..storage.journal import Journal, Solved

OPENING_FAILURES = 10  # a model whose first solves all fail is taken to be broken
MODEL, LOW_FIDELITY = "The model", "The low-fidelity model"  # as messages name them

Answer: TypeAlias = dict[int, Solved]  # the outputs of one request in parts, keyed by each part's first row


class Order(NamedTuple):
    """Points to solve, and what to do as their solves finish.

    Attributes:
        parameters: (rows, parameters) physical points.
        first: The number of this model's solves before these. The journal files them under it.
        report: Told the rows, the failed rows and whether they came from the journal.
        watch: For a model that solves members one by one, given all that are done after each. It may raise.
    """

    parameters: Tensor
    first: int = 0
    journal: Journal | None = None
    report: Callable[[int, int, bool], None] | None = None
    watch: Callable[[Answer], None] | None = None


class _Piece(NamedTuple):
    """The rows of an order that would be one call if it were alone, and that are one entry of its journal."""

    order: Order
    start: int
    parameters: Tensor
    answer: Answer

    @property
    def entry(self) -> int:
        return self.order.first + self.start


class Caller:
    """Calls one model of a problem, whose outputs have the shape of the data.

    Attributes:
        name: What messages call the model.
        batch_size: The most rows that a batched model is given at once.
    """

    def __init__(self, problem: InverseProblem, model: Any, name: str = MODEL) -> None:
        self.problem, self.model, self.name, self.batch_size = problem, model, name, problem.batch_size

    @property
    def size(self) -> int | None:
        """The number of outputs of one solve, if it is known."""
        return len(self.problem.observations)

    def solve(self, order: Order) -> Answer:
        """Solve the points of `order`, or take them from its journal."""
        if isinstance(self.model, MemberModel):
            return self._solve_members(self.model, order)
        return self.solve_together([order], 0)[0]

    def solve_together(self, orders: Sequence[Order], most_rows: int) -> list[Answer]:
        """Solve several orders with a batched model. Their pieces are joined into calls of up to `most_rows` rows."""
        answers: list[Answer] = [{} for _ in orders]
        waiting: list[_Piece] = []
        rows = 0
        for order, answer in zip(orders, answers, strict=True):
            starts = self._starts(order)
            for start, stop in zip(starts, [*starts[1:], len(order.parameters)], strict=True):
                piece = _Piece(order, start, order.parameters[start:stop], answer)
                if order.journal and (solved := order.journal.find(piece.entry, piece.parameters)) is not None:
                    self._deliver(piece, self._shaped(solved.outputs, stop - start), True)
                    continue
                rows += stop - start
                if waiting and (rows > most_rows or rows == self.size):
                    self._solve_pieces(waiting)
                    waiting, rows = [], stop - start
                waiting.append(piece)
        if waiting:
            self._solve_pieces(waiting)
        return [dict(sorted(answer.items())) for answer in answers]

    def solve_with_graph(self, order: Order) -> Answer:
        """Solve in one call, and leave the outputs attached to the points' graph. No journal can keep that."""
        with torch.enable_grad():
            returned = self._call(order.parameters.clone(), order.first)
            columns = self.problem.axes[-1].labels if len(self.problem.axes) > 1 else None
            if isinstance(returned, Mapping) and columns is not None:
                joined_columns(returned, self.problem.axes[-1])  # refuses other columns than the data's
                parts = [returned[name] for name in columns.tolist()]
                returned = torch.stack(parts, -1) if all(isinstance(part, Tensor) for part in parts) else returned
            if not (isinstance(returned, Tensor) and returned.requires_grad):
                got = "one that is detached from them" if isinstance(returned, Tensor) else type(returned).__name__
                raise ValueError(
                    f"A Differentiable model must return a tensor that has a gradient in its parameters, got {got}. "
                    "Look for detach, no_grad, item, NumPy or torch.tensor(...) in it, or leave Differentiable out."
                )
            outputs = self._shaped(returned.to(self.problem.device, torch.float64), len(order.parameters))
        if order.report:
            order.report(len(outputs), self._failures(outputs), False)
        return {0: Solved(outputs)}

    def _starts(self, order: Order) -> list[int]:
        """Return the first row of each piece of an order."""
        rows = len(order.parameters)
        starts = list(range(0, rows, self.batch_size or rows))
        if order.first == 0 and [*starts, rows][1] == self.size != 1:
            starts.insert(1, 1)  # a square batch could not reveal a transposed output
        return starts

    def _read(self, returned: Any, rows: int) -> Tensor:
        """Copy what a batched model returned into a float64 tensor, with labelled axes in the data's order."""
        problem, name = self.problem, f"{self.name}'s output"
        if isinstance(returned, Tensor):
            return as_float64(name, returned, problem.device)
        returned = joined_columns(returned, problem.axes[-1] if len(problem.axes) > 1 else None)
        return labels.aligned(name, returned, [labels.Axis.labelled(range(rows)), *problem.axes], problem.device)

    def _shaped(self, outputs: Tensor, rows: int) -> Tensor:
        """Return the (rows, ...) `outputs` of a batched model as (rows, observations), or refuse their shape."""
        shape, size = tuple(outputs.shape), len(self.problem.observations)
        if shape[:1] == (rows,) and outputs.numel() == rows * size:
            whose = "Each member's output" + ("" if self.name == MODEL else f" of {self.name.lower()}")
            labels.check_arrangement(whose, shape[1:], self.problem.shape)
            return outputs.reshape(rows, size)
        advice = "Return one row a member; wrap a function of one member in torch_eki.Function."
        if outputs.numel() == rows * size and len(shape) > 1:
            advice = "It looks transposed: members are rows, and the other axes follow the observations."
        raise ValueError(
            f"{self.name}'s output must have shape (members, observations) = {(rows, size)}, got {shape}. {advice}"
        )

    def _failures(self, outputs: Tensor) -> int:
        """Count the failed rows of (rows, observations) `outputs`."""
        return int((~self.problem.observed(outputs).sum(1).isfinite()).sum())

    def _matched(self, model: MemberModel) -> MemberModel:
        """Return the model with its labelled outputs in the order of the data."""
        return model.matched_with(self.problem.axes) if isinstance(model, Function | Cautious) else model

    def _call(self, batch: Tensor, entry: int) -> Any:
        """Call a batched model on (rows, parameters) `batch`, which it may change, after `entry` earlier solves."""
        problem, batch = self.problem, batch.to(self.problem.model_device)
        if self.model is not problem.forward:  # another network has a dtype and a device of its own
            dtype, device = placement(batch, self.model)
            batch = batch.to(device, dtype)
        keywords = problem.prior.split(batch) if problem.keywords else None
        try:
            return self.model(batch) if keywords is None else self.model(**keywords)
        except (TypeError, ValueError, IndexError, RuntimeError) as error:
            if entry == 0:
                given = f"a (members, parameters) tensor of shape {tuple(batch.shape)}"
                if keywords is not None:
                    shapes = ", ".join(f"{name} of shape {tuple(part.shape)}" for name, part in keywords.items())
                    given = f"the keywords {shapes}, with members first"
                error.add_note(
                    f"{self.name} was given {given}. If it is a function of one member, wrap it in torch_eki.Function."
                )
            raise

    def _solve_pieces(self, pieces: list[_Piece]) -> None:
        sizes = [len(piece.parameters) for piece in pieces]
        returned = self._call(torch.cat([piece.parameters for piece in pieces]), pieces[0].entry)
        outputs = self._shaped(self._read(returned, sum(sizes)), sum(sizes))
        for piece, part in zip(pieces, outputs.split(sizes), strict=True):
            own = part.clone() if len(pieces) > 1 else outputs  # a view would be stored with all the others' rows
            if piece.order.journal:
                piece.order.journal.record(piece.entry, piece.parameters, Solved(own))
            self._deliver(piece, own, False)

    def _deliver(self, piece: _Piece, outputs: Tensor, stored: bool) -> None:
        """Put the (rows, ...) `outputs` of a piece into its answer."""
        piece.answer[piece.start] = Solved(outputs := outputs.to(self.problem.device))
        if piece.order.report:
            piece.order.report(len(outputs), self._failures(outputs), stored)

    def _solve_members(self, model: MemberModel, order: Order) -> Answer:
        prior, journal = self.problem.prior, order.journal
        members = dict(enumerate(order.parameters.cpu().split(1), order.first))
        done = {i: found for i, row in members.items() if journal and (found := journal.find(i, row))}
        waiting = {index: row for index, row in members.items() if index not in done}
        if order.report and done:
            order.report(len(done), sum(bool(solved.cause) for solved in done.values()), True)
        model = self._matched(model.with_keywords(prior.shapes) if self.problem.keywords else model)
        with closing(model.solve_each(waiting, prior.names, self.size, journal)) as solves:
            for index, solved in solves:
                done[index] = solved
                if order.report:
                    order.report(1, int(bool(solved.cause)), False)
                if order.watch:
                    order.watch(done)
        return {index - order.first: done[index] for index in members}


def as_outputs(problem: InverseProblem, given: Any, rows: int) -> Tensor:
    """Copy what the model returned for `rows` members into a (rows, observations) float64 tensor."""
    caller = Caller(problem, None)
    return caller._shaped(caller._read(given, rows), rows)
