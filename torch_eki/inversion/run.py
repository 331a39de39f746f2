"""An inversion in progress: it drives a loop from one request for solves to the next, and keeps the checkpoint."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..checks import check_flag, check_integer, check_number
from ..errors import InversionError, TooManyFailures
from ..methods.base import Method
from ..methods.model import Answer, Solving, TrueModel
from ..methods.posterior import Posterior
from ..problem.problem import InverseProblem
from ..storage.checkpoint import Checkpoint
from ..storage.files import PathLike
from ..storage.journal import Journal
from ..updates.base import UpdateRule
from . import solving
from .choice import check_kind, choose_loop
from .description import describe
from .result import Result


class Run:
    """Call `advance` until `done`. Whenever that leaves a `request`, pass its answer to the next call.

    Attributes:
        request: (rows, parameters) the physical points that the run is waiting for; None between two stages.
        journal: The solves of the stage under way, if they are kept.
    """

    def __init__(
        self,
        problem: InverseProblem,
        method: Method | Posterior | None,
        update: UpdateRule | None,
        ensemble_size: int,
        seed: int,
        checkpoint: PathLike | None,
        keep_ensembles: bool,
        max_failed_fraction: float,
    ) -> None:
        check_kind("problem", problem, InverseProblem, "InverseProblem(...)")
        check_integer("ensemble_size", ensemble_size, 2, "An ensemble of one has no covariance.")
        check_integer("seed", seed, 0)
        check_flag("keep_ensembles", keep_ensembles)
        check_number("max_failed_fraction", max_failed_fraction, 0, 1, "[)")
        self.problem, self.model = problem, TrueModel(problem, max_failed_fraction)
        self.loop = choose_loop(self.model, method, update, ensemble_size, seed, keep_ensembles)
        self.request: Tensor | None = None
        self._stage: Solving[None] | None = None
        self._seconds = {"offline": 0.0, "online": 0.0}

        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, describe(problem, self.loop.settings))
        self.journal: Journal | None = self.checkpoint.journal if self.checkpoint else None
        if self.checkpoint:
            if (stored := self.checkpoint.load()) is not None:
                self.load_state_dict(stored)
            else:
                self.checkpoint.save(self.state_dict())  # fails now, not after the first solves

    @property
    def done(self) -> bool:
        return self.loop.done

    def advance(self, answer: Answer | None = None) -> None:
        """Go on, with the `answer` to the request if there is one, until solves are needed or a stage is saved."""
        self._stage = self._stage or self.loop.stage()
        with self._working():
            try:
                self.request = next(self._stage) if answer is None else self._stage.send(answer)
                return
            except StopIteration:
                self.request = self._stage = None
        if self.checkpoint:
            self.checkpoint.save(self.state_dict())
        if self.journal:
            self.journal.clear()

    def solve(self) -> Answer | None:
        """Answer the request, if there is one, with the problem's own model."""
        with self._working():
            return None if self.request is None else solving.solve(self.model, self.request, self.journal)

    def result(self) -> Result:
        """Return the outcome of a run that is done."""
        return self.loop.result(self._seconds["offline"], self._seconds["online"])

    def state_dict(self) -> dict[str, Any]:
        """Return the state between two stages."""
        return self.loop.state_dict() | {"seconds": self._seconds}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.loop.load_state_dict(stored)
        self._seconds, self._stage, self.request = stored["seconds"], None, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stage": None}  # a generator cannot be copied, so a copy must load a state

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Count the time, and let an error that ends the run carry what the run has."""
        part, started = "offline" if self.loop.offline_evaluations is None else "online", time.perf_counter()
        try:
            with torch.no_grad():
                yield
        except InversionError as error:
            ensemble, error.iterations = self.loop.latest()
            error.ensemble = self.problem.physical(ensemble)
            if isinstance(error, TooManyFailures) and self.journal:
                for index in self.model.failed_entries:
                    self.journal.forget(index)
            raise
        self._seconds = self._seconds | {part: self._seconds[part] + time.perf_counter() - started}
