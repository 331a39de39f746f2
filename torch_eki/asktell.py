"""An inversion for people who own the loop and run the model themselves."""

from typing import Any

from torch import Tensor

from .evaluation import TrueModel, as_outputs
from .journal import Journal, Solved
from .methods.base import Method
from .problem import InverseProblem
from .result import Iteration, Result
from .run import Run
from .storage import PathLike
from .updates.base import UpdateRule


class _Unanswered(Exception):
    """The run needs solves that it has not been told."""


class _ToldModel(TrueModel):
    """A model that knows only what is in its journal."""

    def __init__(self, problem: InverseProblem, journal: Journal | None, max_failed_fraction: float) -> None:
        super().__init__(problem, journal or Journal(), max_failed_fraction)

    def _run(self, parameters: Tensor) -> dict[int, Solved]:
        assert self.journal is not None
        solved = self.journal.find(self.evaluations, parameters)
        if solved is None:
            raise _Unanswered(self.evaluations, parameters)
        return {0: solved}


class AskTell:
    """The run that `invert` makes with the same arguments, driven from outside. `problem.forward` is unused.

    With `checkpoint`, every `tell` is saved, and a new process that builds the same `AskTell` carries on.

    Example:
        while not run.done:
            run.tell(my_model(run.ask()))
    """

    def __init__(
        self,
        problem: InverseProblem,
        method: Method | None = None,
        update: UpdateRule | None = None,
        ensemble_size: int = 100,
        seed: int = 0,
        *,
        checkpoint: PathLike | None = None,
        keep_ensembles: bool = False,
        max_failed_fraction: float = 0.5,
    ) -> None:
        self._run = Run(
            problem,
            method,
            update,
            ensemble_size,
            seed,
            checkpoint,
            keep_ensembles,
            max_failed_fraction,
            _ToldModel,
        )
        self._question: tuple[int, Tensor] | None = None
        self._told = False
        self._proceed()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._run.done

    @property
    def history(self) -> tuple[Iteration, ...]:
        """The diagnostics so far."""
        return tuple(self._run.history)

    def ask(self) -> Tensor:
        """Return the (rows, parameters) physical points to solve. They stay the same until `tell`."""
        self._told = False
        return self._pending()[1].clone()

    def tell(self, outputs: Any) -> None:
        """Give the (rows, observations) outputs for the points of `ask`, with NaN in a row that failed."""
        index, parameters = self._pending()
        if self._told:
            raise ValueError("Expected outputs for new points, got a second tell. Call ask and solve those first.")
        assert self._run.model.journal is not None
        solved = Solved(as_outputs(self._run.problem, outputs, len(parameters)))
        self._run.model.journal.record(index, parameters, solved)
        self._question, self._told = None, True
        self._proceed()

    def result(self) -> Result:
        """Return the outcome, once `done`."""
        if not self.done:
            raise ValueError("Expected a finished run, got one in progress. Call ask and tell until done is true.")
        return self._run.result()

    def _pending(self) -> tuple[int, Tensor]:
        self._proceed()
        if self._question is None:
            raise ValueError("Expected a run in progress, got one that is done. Call result().")
        return self._question

    def _proceed(self) -> None:
        """Advance until solves are needed. An unfinished iteration is undone, to be replayed from the journal."""
        while self._question is None and not self.done:
            before = self._run.state_dict()
            try:
                self._run.advance()
            except BaseException as error:
                self._run.load_state_dict(before)
                if not isinstance(error, _Unanswered):
                    raise
                self._question = (error.args[0], error.args[1])
