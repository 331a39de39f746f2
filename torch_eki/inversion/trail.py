"""Lets an ensemble run go on past its limit, as if the larger one had been given from the start.

A limit changes a run's last steps: a batch is cut short, an estimate is checked, the best ensemble is picked. So the
run goes back to a state that the limit had not yet touched, and is given the solves since as it asks for them again.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from ..loop import Loop
from ..solving.calls import Answer
from ..storage.journal import Journal, Solved

_MARGIN = 8  # with more solves than this left after a stage, no method has yet been held back by its budget

Batch = dict[str, Any]  # (rows, parameters) "parameters", (rows, observations) "outputs", and the "cause" of a failure


class Trail:
    """The latest state that a limit cannot have touched, the solves since, and those of a path that was given up."""

    def __init__(self, loop: Loop, journal: Journal) -> None:
        self.loop, self.journal = loop, journal
        self._since: list[Batch] = []
        self._spare: list[Batch] = []
        self._mark()

    def reuse(self, request: Tensor) -> Answer:
        """Return the rows of a (rows, parameters) `request` that are solved already. Each solve serves once."""
        if not self._spare:
            return {}
        points, found, left = request.cpu(), {}, []
        free = torch.ones(len(points), dtype=torch.bool, device="cpu")
        for solve in self._spare:
            known = solve["parameters"]
            rows = (free & self.journal.same(known, points, slice(1))).nonzero()[:, 0]
            if len(rows := rows[self.journal.same(known, points[rows])]):
                found[int(rows[0])], free[rows[0]] = Solved(solve["outputs"], solve["cause"]), False
            else:
                left.append(solve)
        self._spare = left
        return found

    def note(self, request: Tensor, answer: Answer) -> None:
        """Keep the answer to a (rows, parameters) `request`."""
        points = request.cpu()
        self._since = self._since + [
            {"parameters": points[row : row + len(part.outputs)], "outputs": part.outputs, "cause": part.cause}
            for row, part in answer.items()
        ]

    def end_stage(self) -> None:
        model = self.loop.model
        if not self.loop.done and self._progress() != self._marked and model.budget - model.evaluations > _MARGIN:
            self._mark()

    def go_back(self) -> None:
        """Put the loop where the limit had not touched it. The journal may be cleared once this state is saved."""
        self._spare = _rows([*self._since, *self.journal.entries()]) + self._spare
        self.loop.load_state_dict(self._start)
        self._mark()

    def state_dict(self) -> dict[str, Any]:
        """Between two stages, return what the loop's own state does not hold."""
        moved = self._since or self._progress() != self._marked or self.loop.done
        return {"start": self._start if moved else None, "since": _joined(self._since), "spare": _joined(self._spare)}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Take the state of a run whose loop has just been loaded."""
        self._mark()
        self._since, self._spare = stored["since"], _rows(stored["spare"])
        if stored["start"] is not None:
            self._start = stored["start"]

    def infer(self, stored: dict[str, Any]) -> None:
        """Make do with the state of a run that kept no trail, as version 0.1 did. It has just been loaded."""
        ending = stored["ending"]
        if ending is None or ending["stop_reason"] not in ("max_iterations", "budget"):
            self._mark()
        elif (solves := self.loop.result(0, 0).solves) is not None:  # enough to go back to the very start
            self._since = [{"parameters": solves[0].cpu(), "outputs": solves[1].double(), "cause": None}]
        else:  # the last update was an ordinary one
            self._start = stored | {"ending": None, "history": stored["history"][:-1]}

    def _mark(self) -> None:
        self._start, self._marked = self.loop.state_dict(), self._progress()
        self._since = []

    def _progress(self) -> tuple[int, bool]:
        return self.loop.latest()[1], self.loop.offline_evaluations is None


def _rows(batches: list[Batch]) -> list[Batch]:
    return [
        {"parameters": parameters, "outputs": outputs, "cause": batch["cause"]}
        for batch in batches
        for parameters, outputs in zip(batch["parameters"].split(1), batch["outputs"].cpu().split(1), strict=True)
    ]


def _joined(batches: list[Batch]) -> list[Batch]:
    """Join neighbours with the same cause, since each tensor in a file has a cost."""
    groups = [list(group) for _, group in itertools.groupby(batches, lambda batch: batch["cause"])]
    return [
        group[0] | {key: torch.cat([batch[key].cpu() for batch in group]) for key in ("parameters", "outputs")}
        for group in groups
    ]
