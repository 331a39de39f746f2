"""What the adapters for outside simulators share: one job a member, on any executor."""

import functools
import math
import multiprocessing
import os
import queue
import tempfile
import threading
import time
import traceback
from abc import abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_float64, check_number
from ..errors import InversionError, TooManyFailures
from ..storage.journal import Journal, Solved
from . import warden
from .accidents import POLL_SECONDS, Abandoned, Killed, Recall, SolveFailed, accident_in, signals
from .base import MemberModel
from .names import as_names

Task = Callable[[np.ndarray, Sequence[str]], Any]

_ATTEMPTS = 3  # a solve that is killed this often brings it on itself, as by taking too much memory


class _Outcome(NamedTuple):
    """(1, observations) outputs, the cause of a failure, and whether a resumed run may rely on them."""

    outputs: np.ndarray
    cause: str | None = None
    lasting: bool = True


@dataclass(frozen=True)
class _Job:
    """One solve as a worker gets it. It holds arrays, since tensors cross processes through shared memory."""

    task: Task
    index: int
    parameters: np.ndarray
    names: Sequence[str]
    size: int | None
    folder: Path | None
    recall: Recall | None
    owner: int

    def run(self) -> _Outcome:
        """Solve. What the model does wrong is in the outcome, and only an accident raises."""
        _follow(self.owner)
        token = Recall.current.set(self.recall)
        try:
            with signals.watched():
                outcome = self._persist()
        finally:
            Recall.current.reset(token)
        # Saved by the worker too, so that the solve survives even if the main process is already dead.
        if self.folder is not None and self.folder.parent.is_dir():
            with suppress(OSError):
                self.record(outcome)
        return outcome

    def record(self, outcome: _Outcome) -> None:
        if outcome.lasting:
            solved = Solved(torch.tensor(outcome.outputs), outcome.cause)
            Journal(self.folder).record(self.index, torch.tensor(self.parameters), solved)

    def _persist(self) -> _Outcome:
        for _ in range(_ATTEMPTS):
            try:
                return self._attempt()
            except Killed as error:
                cause = f"{error}, {_ATTEMPTS} times in a row"
        return self._failure(SolveFailed(cause))._replace(lasting=False)

    def _attempt(self) -> _Outcome:
        self._check_wanted()
        heard = signals.count
        try:
            returned = self.task(self.parameters[0].astype(np.float64), self.names)
            outputs = as_float64("The model's output", returned, "cpu").numpy().reshape(1, -1)
            if self.size not in (None, outputs.size):
                raise SolveFailed(f"expected {self.size} outputs, one an observation, got {outputs.size}")
            if not np.isfinite(outputs).any():
                raise SolveFailed("the model gave NaN or infinity")
        except (Exception, SystemExit) as error:
            signals.reraise()
            if accident := accident_in(error):
                raise accident from None
            self._check_wanted()
            if signals.count != heard:
                raise Killed(f"{error} after a signal to this process") from None
            return self._failure(error)
        signals.reraise()
        return _Outcome(outputs)

    def _check_wanted(self) -> None:
        if self.recall is not None and self.recall.issued:
            raise Abandoned

    def _failure(self, error: BaseException) -> _Outcome:
        cause = str(error)
        if not isinstance(error, SolveFailed):
            frames = traceback.extract_tb(error.__traceback__)[-1:]
            cause = f"{type(error).__name__}: {error}" + "".join(f" [{f.filename}, line {f.lineno}]" for f in frames)
        return _Outcome(np.full((1, self.size or 1), math.nan), cause)


def _follow(owner: int) -> None:
    """If this is a worker in a pool of the process `owner`, end with it. It would otherwise wait for work for ever."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == owner and parent.sentinel is not None:
        _exit_after(parent)


@functools.cache
def _exit_after(parent: multiprocessing.process.BaseProcess) -> None:
    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Adapter(MemberModel):
    """A batched forward model made of one solve a member."""

    label: str

    def __init__(self, executor: Executor | None, timeout: float | None) -> None:
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        if timeout is not None:
            check_number("timeout", timeout)
        self.executor = executor

    @abstractmethod
    def _task(self, names: Sequence[str]) -> Task:
        """Return what a worker calls with one member's (parameters,) values and their `names`."""

    def with_keywords(self, shapes: Mapping[str, tuple[int, ...]]) -> "Adapter":
        return self

    def __call__(self, parameters: Tensor, names: Sequence[str] | None = None) -> Tensor:
        """Map (members, parameters) to (members, outputs), with NaN in the rows that failed."""
        if not isinstance(parameters, Tensor) or parameters.ndim != 2 or not len(parameters):
            raise ValueError(f"parameters must be a (members, parameters) tensor, got {parameters!r}.")
        names = names or [f"theta[{i}]" for i in range(parameters.shape[1])]
        done = dict(self.solve_each(dict(enumerate(parameters.detach().cpu().split(1))), names, None, None))
        good = next((solved.outputs for solved in done.values() if solved.cause is None), None)
        if good is None:
            raise TooManyFailures(f"Every solve failed. First cause: {done[0].cause}", done[0].cause)
        rows = [done[i].outputs.expand_as(good) if done[i].cause else done[i].outputs for i in range(len(done))]
        return torch.cat(rows).to(parameters)

    def solve_each(
        self, members: Mapping[int, Tensor], names: Sequence[str], size: int | None, journal: Journal | None
    ) -> Generator[tuple[int, Solved], None, None]:
        names = as_names(names)
        task, folder = self._task(names), journal.folder if journal else None
        recall = _recall(self.executor, folder)
        jobs = [_Job(task, i, row.numpy(), names, size, folder, recall, os.getpid()) for i, row in members.items()]
        finished = _in_parallel(self.executor, jobs) if self.executor else ((job, job.run()) for job in jobs)
        with signals.watched(), warden.kept(), closing(finished):
            for job, outcome in finished:
                if journal and journal.find(job.index, members[job.index]) is None:
                    job.record(outcome)
                signals.reraise()
                yield job.index, Solved(torch.tensor(outcome.outputs), outcome.cause)


def _recall(executor: Executor | None, journal_folder: Path | None) -> Recall | None:
    """Return the means to stop an executor's solves. Other processes need a file, best beside the checkpoint."""
    if executor is None:
        return None
    if isinstance(executor, ThreadPoolExecutor):
        return Recall(None)
    return Recall(journal_folder.parent if journal_folder else Path(tempfile.gettempdir()))


def _in_parallel(executor: Executor, jobs: list[_Job]) -> Generator[tuple[_Job, _Outcome], None, None]:
    waiting: dict[Future[_Outcome], _Job] = {}
    # as_completed would wait for ever for a future that was cancelled by a pool's shutdown.
    finished: queue.SimpleQueue[Future[_Outcome]] = queue.SimpleQueue()
    try:
        for job in jobs:
            waiting[future := executor.submit(job.run)] = job
            future.add_done_callback(finished.put)
        while waiting:
            with suppress(queue.Empty):  # a signal that reached another thread is handled only when this one wakes
                future = finished.get(timeout=POLL_SECONDS)
                job = waiting.pop(future)
                if waiting and not future.cancelled() and isinstance(future.exception(), Abandoned):
                    continue  # another solve's accident has recalled it, and is still to come
                yield job, _outcome(future)
    except BrokenExecutor as error:
        raise InversionError(
            f"A worker died and broke the executor ({error}). Resume from a checkpoint with a new one. "
            "Run a simulator that can crash its process as a Command."
        ) from error
    finally:
        if jobs and jobs[0].recall is not None and not all(future.done() for future in waiting):
            jobs[0].recall.issue()
            for future in waiting:
                future.cancel()
            time.sleep(2 * POLL_SECONDS)  # for the programs to be killed


def _outcome(future: Future[_Outcome]) -> _Outcome:
    """Return a finished job's outcome. An error here is never the model's, since the job catches those."""
    error = CancelledError("it was cancelled") if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    clear = isinstance(error, BrokenExecutor | InversionError | KeyboardInterrupt)
    if clear or (isinstance(error, OSError) and accident_in(error)):
        raise error
    raise InversionError(
        f"The executor lost a solve ({type(error).__name__}: {error}). This does not count against the model. "
        "With a checkpoint the run can be resumed."
    ) from error
