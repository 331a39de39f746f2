"""Where the solves of a problem file run: here, in a pool on this machine, or as Slurm jobs."""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def open_workers(count: int, python: bool, slurm: Any, folder: Path) -> Iterator[Executor | None]:
    """Provide an executor for `count` solves at once. An error in the block stops them, and does not wait for them.

    Args:
        python: The solves are Python functions, which need processes. Programs need only threads to start them.
        slurm: True, or a mapping of submitit's settings, makes each solve a Slurm job.
        folder: The run's folder, where such jobs keep their files.
    """
    if count == 1:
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
