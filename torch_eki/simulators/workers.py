"""Where the solves of a problem file run: here, in a pool on this machine, or as Slurm jobs."""

import multiprocessing
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .slurm import SlurmJobs, require_slurm


@contextmanager
def open_workers(count: int, python: bool, slurm: Any, folder: Path) -> Iterator[Executor | None]:
    """Provide an executor for `count` solves at once. An error in the block stops them, and does not wait for them.

    Args:
        python: The solves are Python functions, which need processes. Programs need only threads to start them.
        slurm: True, or a mapping of submitit's settings, makes each solve a Slurm job.
        folder: The run's folder, where such jobs keep their files.
    """
    if slurm not in (None, False):
        with _slurm_jobs(count, slurm, folder / "slurm") as jobs:
            yield jobs
    elif count == 1:
        yield None
    elif not python:
        with ThreadPoolExecutor(count) as threads:
            yield threads
    else:
        if multiprocessing.get_start_method(allow_none=True) == "loky":  # joblib's, which a spawned child does not know
            multiprocessing.set_start_method("spawn", force=True)
        with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
            try:
                yield pool
            except BaseException:
                for process in list((pool._processes or {}).values()):  # kill_workers, from Python 3.14
                    process.kill()
                raise


def _slurm_jobs(count: int, settings: Any, folder: Path) -> SlurmJobs:
    if settings is not True and not isinstance(settings, Mapping):
        raise TypeError(f"problem.model.slurm must be true or settings such as {{partition: cpu}}, got {settings!r}.")
    require_slurm("problem.model.slurm")
    try:
        return SlurmJobs(count, folder, {} if settings is True else settings)
    except (TypeError, ValueError) as error:
        raise ValueError(f"In problem.model.slurm: {error}") from None
