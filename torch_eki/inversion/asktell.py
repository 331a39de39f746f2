"""An inversion for people who own the loop and run the model themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..ensemble.methods.base import Method
from ..ensemble.updates.base import UpdateRule
from ..posterior import Posterior
from ..problem.problem import InverseProblem
from ..results.result import Iteration, Result
from ..solving.calls import as_outputs
from ..storage.files import PathLike
from ..storage.journal import Journal, Solved
from .run import Run


class AskTell:
    """The run that `invert` makes with the same arguments, driven from outside. `problem.forward` is unused.

    So no gradients are used either. If the problem has a low-fidelity model, the run calls that one itself.

    With `checkpoint`, every `tell` is saved, and a new process that builds the same `AskTell` carries on.
    Until this one is done or deleted, other processes are refused the file. A later run in this process takes it over.

    Example:
        while not run.done:
            run.tell(my_model(run.ask()))
    """

    def __init__(
        self,
        problem: InverseProblem,
        method: Method | Posterior | None = None,
        update: UpdateRule | None = None,
        ensemble_size: int = 100,
        seed: int = 0,
        *,
        checkpoint: PathLike | None = None,
        keep_ensembles: bool = False,
        max_failed_fraction: float = 0.5,
    ) -> None:
        self._run = Run(
            problem, method, update, ensemble_size, seed, checkpoint, keep_ensembles, max_failed_fraction, told=True
        )
        self._journal = self._run.journal = self._run.journal or Journal()
        self._told = False
        self._proceed()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._run.done

    @property
    def history(self) -> tuple[Iteration, ...]:
        """The diagnostics so far."""
        return tuple(self._run.loop.history)

    def ask(self) -> Tensor:
        """Return the (rows, parameters) physical points to solve. They stay the same until `tell`."""
        self._told = False
        return self._pending().clone()

    def tell(self, outputs: Any) -> None:
        """Give the (rows, observations) outputs for the points of `ask`, with NaN in a row that failed."""
        parameters = self._pending()
        if self._told:
            raise ValueError("Expected outputs for new points, got a second tell. Call ask and solve those first.")
        solved = Solved(as_outputs(self._run.problem, outputs, len(parameters)))
        with self._busy():
            self._journal.record(self._run.model.evaluations, parameters, solved)
        self._told = True
        self._proceed()

    def result(self) -> Result:
        """Return the outcome, once `done`."""
        if not self.done:
            raise ValueError("Expected a finished run, got one in progress. Call ask and tell until done is true.")
        return self._run.result()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.done:
            self._run.load_state_dict(self._before)

    def _pending(self) -> Tensor:
        self._proceed()
        if self._run.request is None:
            raise ValueError("Expected a run in progress, got one that is done. Call result().")
        return self._run.request

    @contextmanager
    def _busy(self) -> Iterator[None]:
        """Hold the checkpoint's lock, and afterwards let a later run of this process take it over."""
        if self._run.checkpoint is None or self.done:
            yield
            return
        self._run.checkpoint.lock.acquire()
        try:
            yield
        finally:
            self._run.checkpoint.lock.idle = True

    def _proceed(self) -> None:
        """Advance until solves are needed that have not been told."""
        with self._busy():
            self._replay()

    def _replay(self) -> None:
        run = self._run
        while not run.done:
            if run.request is None:
                self._before, answer = run.state_dict(), None
            elif (solved := self._journal.find(run.model.evaluations, run.request)) is None:
                return
            else:
                answer = {0: solved}
            try:
                run.advance(answer)
            except BaseException:
                run.load_state_dict(self._before)  # the next call replays this stage from the journal
                raise
