"""What the adapters for outside simulators share: one job a member, on any executor."""

import math
import traceback
from abc import abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import as_float64, check_number
from ..errors import InversionError, TooManyFailures
from ..storage.journal import Journal, Solved
from .base import MemberModel

Task = Callable[[np.ndarray, Sequence[str]], Any]


class SolveFailed(Exception):
    """A solve failed, and the message is the whole cause."""


@dataclass(frozen=True)
class _Job:
    """One solve as a worker gets it. It holds arrays, since tensors cross processes through shared memory."""

    task: Task
    index: int
    parameters: np.ndarray
    names: Sequence[str]
    size: int | None
    folder: Path | None

    def run(self) -> tuple[np.ndarray, str | None]:
        try:
            returned = self.task(self.parameters[0].astype(np.float64), self.names)
            outputs, cause = as_float64("The model's output", returned, "cpu").numpy().reshape(1, -1), None
            if self.size not in (None, outputs.size):
                raise SolveFailed(f"expected {self.size} outputs, one an observation, got {outputs.size}")
            if not np.isfinite(outputs).any():
                raise SolveFailed("the model gave NaN or infinity")
        except (Exception, SystemExit) as error:
            outputs, cause = self.failure(error)
        # Saved by the worker too, so that the solve survives even if the main process is already dead.
        if self.folder is not None and self.folder.parent.is_dir():
            with suppress(OSError):
                self.record(outputs, cause)
        return outputs, cause

    def failure(self, error: BaseException) -> tuple[np.ndarray, str]:
        cause = str(error)
        if not isinstance(error, SolveFailed):
            frames = traceback.extract_tb(error.__traceback__)[-1:]
            cause = f"{type(error).__name__}: {error}" + "".join(f" [{f.filename}, line {f.lineno}]" for f in frames)
        return np.full((1, self.size or 1), math.nan), cause

    def record(self, outputs: np.ndarray, cause: str | None) -> None:
        Journal(self.folder).record(self.index, torch.tensor(self.parameters), Solved(torch.tensor(outputs), cause))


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
        task, folder = self._task(names), journal.folder if journal else None
        jobs = [_Job(task, index, row.numpy(), names, size, folder) for index, row in members.items()]
        finished = self._in_parallel(self.executor, jobs) if self.executor else ((job, job.run()) for job in jobs)
        try:
            for job, (outputs, cause) in finished:
                if journal and journal.find(job.index, members[job.index]) is None:
                    job.record(outputs, cause)
                yield job.index, Solved(torch.tensor(outputs), cause)
        finally:
            finished.close()

    @staticmethod
    def _in_parallel(
        executor: Executor, jobs: list[_Job]
    ) -> Generator[tuple[_Job, tuple[np.ndarray, str | None]], None, None]:
        futures = {}
        try:
            for job in jobs:
                futures[executor.submit(job.run)] = job
            for future in as_completed(futures):
                error, job = future.exception(), futures[future]
                if isinstance(error, BrokenExecutor | KeyboardInterrupt):
                    raise error
                yield job, future.result() if error is None else job.failure(error)
        except BrokenExecutor as error:
            raise InversionError(
                f"A worker died and broke the executor ({error}). Resume from a checkpoint with a new one. "
                "Run a simulator that can crash its process as a Command."
            ) from error
        finally:
            for future in futures:
                future.cancel()
