"""Drives runs on one problem to their ends, side by side, so that they share the model's calls.

Each run keeps its own state, random streams and journal, and is given the outputs that it would get alone.
"""

import time
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import torch

from ..ensemble.methods.base import Method
from ..ensemble.methods.direct import Direct
from ..ensemble.methods.pc import PC
from ..problem.problem import InverseProblem
from ..results.result import Iteration, Result
from ..simulators import warden
from ..simulators.accidents import accident_in
from ..simulators.base import MemberModel
from ..solving.answering import order
from ..solving.calls import Answer, Caller
from ..solving.differentiable import is_differentiable
from ..solving.model import Request
from ..solving.progress import Progress
from ..surrogates.basis import term_count
from .progress import showing
from .run import Run

_MOST_RUNS = 64
_HELD_VALUES = 2**24  # of the points and outputs that all runs of a group work on
_KEPT_SOLVES = 4000  # about what a method holds that keeps its solves, or draws
_CPU_ROWS = 2048  # a CPU gains nothing from longer calls, and the model's memory grows with them


def width(problem: InverseProblem, method: object, ensemble_size: Any) -> int:
    """Return how many runs to drive at once. A model that solves its members one by one has no call to share."""
    if isinstance(problem.forward, MemberModel) or not isinstance(ensemble_size, int):
        return 1
    if is_differentiable(problem.forward) and not isinstance(method, Method):
        return 1  # its chains are a batch already
    rows = ensemble_size if isinstance(method, Direct | PC) else max(ensemble_size, _KEPT_SOLVES)
    if isinstance(method, PC):
        rows = max(rows, 2 * term_count(problem.prior.dimension, method.degree))
    values = max(1, rows) * (problem.prior.dimension + len(problem.observations))
    return max(1, min(_MOST_RUNS, _HELD_VALUES // values))


def in_lockstep(
    runs: Sequence[Run], callbacks: Iterable[Callable[[Iteration], object]], progress: Progress
) -> Generator[Result, None, None]:
    """Yield the results of `runs` in order. A run's error is raised in its turn, after the earlier ones' results.

    Args:
        callbacks: Each is called with every entry of the first run's history.
        progress: Follows the run whose turn it is.
    """
    group = _Group(runs)
    with warden.kept():
        for run in runs:
            reported = 0
            with showing(run, progress):
                while True:
                    for entry in run.loop.history[reported:] if run is runs[0] else ():
                        for callback in callbacks:
                            callback(entry)
                    reported = len(run.loop.history)
                    if run.done:
                        break
                    group.step(run)
            yield run.result()


class _Group:
    """The runs that are under way. Those after one that has failed are given up, as if it had run before them."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.active, self.inference = list(runs), len(runs) > 1 and not runs[0].model.differentiable
        self.errors: dict[Run, Exception] = {}
        self.joining = not isinstance(runs[0].problem.forward, MemberModel)

    def step(self, leader: Run) -> None:
        """Take `leader` to its next request or the end of a stage. If it needs solves, serve all the others too."""
        if leader in self.errors:
            raise self.errors[leader]
        if leader.request is None:
            self._move(leader, None)
            return
        for run in self.active:
            while run is not leader and run in self.active and run.request is None and not run.done:
                self._advance(run, None)
        self.active = [run for run in self.active if not run.done]
        runs = self.active
        for run, answer in zip(runs, self._joined(runs), strict=True):
            if run is leader:
                self._move(run, answer)
            elif run in self.active:
                self._advance(run, answer)

    def _move(self, run: Run, answer: Answer | None) -> None:
        answer = run.solve() if answer is None else answer
        # Small algebra is a tenth faster so. A lone run's result goes to a user, who may change it in place.
        with torch.inference_mode() if self.inference else nullcontext():
            run.advance(answer)

    def _advance(self, run: Run, answer: Answer | None) -> None:
        try:
            self._move(run, answer)
        except Exception as error:
            self.errors[run], self.active = error, self.active[: self.active.index(run)]

    def _joined(self, runs: list[Run]) -> Sequence[Answer | None]:
        """Answer the requests of `runs` together. None leaves a run to solve alone."""
        if len(runs) < 2 or not self.joining:
            return [None] * len(runs)
        problem = runs[0].problem
        requests = [order(run.model, Request(run.request), run.journal) for run in runs if run.request is not None]
        most = problem.batch_size or (_CPU_ROWS if problem.model_device.type == "cpu" else _HELD_VALUES)
        started = time.perf_counter()
        try:
            with torch.no_grad():
                answers = Caller(problem, problem.forward).solve_together(requests, most)
        except Exception as error:
            if accident_in(error):
                raise
            # The batch may have been too large for the model. If one run's points are at fault, that run will fail.
            self.joining = False
            return [None] * len(runs)
        seconds = (runs[0].clock() - started) / sum(len(request.parameters) for request in requests)
        for run, request in zip(runs, requests, strict=True):
            run.charge(seconds * len(request.parameters))
        return answers
