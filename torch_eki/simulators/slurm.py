"""An executor whose calls are Slurm jobs. submitit writes and runs them, and Slurm schedules them."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..arguments import check_number
from ..errors import InversionError
from . import warden

_DEFAULTS = {
    "timeout_min": 60,
    "slurm_use_srun": False,  # which leaves the simulator free to call srun itself
    "slurm_signal_delay_s": 0,  # a solve has nothing to save, and the warning signal would kill it early
    "stderr_to_stdout": True,
}
_COMMON_KEYS = ("timeout_min", "mem_gb", "cpus_per_task", "gpus_per_node", "nodes")  # submitit prefixes the others
_SLURM_KEYS = ("partition", "account", "qos", "constraint", "gres", "exclude", "setup", "additional_parameters")
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SBATCH_")  # the user's, not an enclosing job's
_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "PREEMPTED", "BOOT_FAIL")
_FINAL = {"CANCELLED": "was cancelled", "TIMEOUT": "needed more than timeout_min"}
_ATTEMPTS = 3
_FILE_SECONDS = 0.1  # between two looks for results
_QUEUE_SECONDS = (2, 30)  # between two questions to Slurm, just after a change and at most
_LATE_SECONDS = 60  # that a network file system may take to show the result of a job that has completed


def require_slurm(setting: str) -> None:
    """Refuse `setting` where jobs cannot be submitted."""
    if shutil.which("sbatch") is None:
        raise ValueError(f"{setting} needs Slurm, got no sbatch on the PATH. Run this on the cluster's login node.")
    if importlib.util.find_spec("submitit") is None:
        raise ValueError(f"{setting} needs the slurm extra. In the checkout, run: pip install '.[slurm]'")


@dataclass
class _Call:
    function: Callable[[], Any]
    future: Future[Any]
    job: Any = None
    attempts: int = 0
    ended: float | None = None


class SlurmJobs(Executor):
    """Keeps up to `most` jobs in the queue. Shutting down, or the death of this process, cancels them.

    Args:
        folder: Where submitit keeps each job's files. The nodes must see it.
        settings: submitit's, such as partition and timeout_min.
    """

    def __init__(self, most: int, folder: Path, settings: Mapping[str, Any]) -> None:
        import submitit

        self._most, self._name = most, f"torch-eki-{uuid.uuid4().hex[:8]}"
        if unknown := [key for key in settings if key not in _COMMON_KEYS + _SLURM_KEYS]:
            raise ValueError(f"Expected keys among {', '.join(_COMMON_KEYS + _SLURM_KEYS)}, got {unknown[0]!r}.")
        given = {key if key in _COMMON_KEYS else f"slurm_{key}": v for key, v in settings.items() if v is not None}
        for key in given.keys() & _COMMON_KEYS:
            check_number(key, given[key], 0, ends="[)")
        if not isinstance(given.get("slurm_setup", []), list):
            raise TypeError(f"setup must be a list of shell lines, got {settings['setup']!r}.")
        self._engine = submitit.AutoExecutor(folder / "%j", cluster="slurm", slurm_max_num_timeout=0)
        self._engine.update_parameters(**(_DEFAULTS | given | {"name": self._name}))
        self._waiting: deque[_Call] = deque()
        self._queued: list[_Call] = []
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._closed.is_set():
            raise RuntimeError("Expected an open executor, got one that was shut down.")
        call = _Call(partial(function, *args, **kwargs), Future())
        self._waiting.append(call)
        return call.future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed.set()
        self._thread.join()

    def _serve(self) -> None:
        cancel = ["scancel", f"--name={self._name}"]
        with warden.on_death(command=cancel):
            changed = asked = time.monotonic()
            while not self._closed.wait(_FILE_SECONDS):
                now, least, most = time.monotonic(), *_QUEUE_SECONDS
                ask = bool(self._queued) and now - asked > min(most, max(least, (now - changed) / 4))
                states, asked = (self._states(), now) if ask else (None, asked)
                self._queued = [call for call in self._queued if self._step(call, self._collect, states)]
                while self._waiting and len(self._queued) < self._most and not self._closed.is_set():
                    if self._step(call := self._waiting.popleft(), self._start):
                        self._queued.append(call)
                    changed = now
            for call in [*self._waiting, *self._queued]:
                call.future.cancel()
            if self._queued:
                warden.end(command=cancel)

    @staticmethod
    def _step(call: _Call, action: Callable[..., None], *arguments: Any) -> bool:
        """Act on a call, and say whether it is still under way. A future is left pending, so it can be cancelled."""
        try:
            if not call.future.done():
                action(call, *arguments)
        except Exception as error:
            if call.future.set_running_or_notify_cancel():
                call.future.set_exception(error)
        if call.future.cancelled() and call.job is not None:
            warden.end(command=["scancel", call.job.job_id])
        return not call.future.done()

    def _start(self, call: _Call) -> None:
        import submitit

        kept = {name: value for name, value in os.environ.items() if name.startswith(_KEPT_VARIABLES)}
        with submitit.helpers.clean_env():
            os.environ.update(kept)
            try:
                call.job = self._engine.submit(_in_job, call.function)
            except submitit.core.utils.FailedJobError as error:
                raise InversionError(f"Slurm refused a solve's job: {' '.join(str(error).split())}") from None
        call.attempts, call.ended = call.attempts + 1, None

    def _collect(self, call: _Call, states: dict[str, str] | None) -> None:
        job = call.job.task(0)  # submitit expects a result from each node, but only the first runs the solve
        if job.paths.result_pickle.exists():
            returned, value = job.result()
            _remove(job.paths.folder)
            if not returned:
                raise value
            if call.future.set_running_or_notify_cancel():
                call.future.set_result(value)
        elif states is not None and (state := states.get(job.job_id, "COMPLETED")) in _ENDED:
            call.ended = call.ended or time.monotonic()
            if state == "COMPLETED" and time.monotonic() - call.ended < _LATE_SECONDS:
                return
            if state in _FINAL or call.attempts == _ATTEMPTS:
                fate = _FINAL.get(state, f"ended as {state}, in attempt {call.attempts}")
                raise InversionError(
                    f"Slurm job {job.job_id} {fate}. Its log is in {job.paths.folder}. "
                    "This does not count against the model, and a run with a checkpoint can be resumed."
                )
            self._start(call)

    def _states(self) -> dict[str, str] | None:
        """Ask for each job's state. submitit's own way needs Slurm's accounting, which not every cluster has."""
        with suppress(OSError, subprocess.SubprocessError):  # a busy controller will answer later
            command = ["squeue", "--noheader", "--states=all", "--format=%i %T", f"--name={self._name}"]
            environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
            text = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=60, env=environment
            ).stdout
            return dict(re.findall(r"^(\d+) (\w+)", text, re.MULTILINE))
        return None


def _remove(folder: Path) -> None:
    """Remove a finished job's folder, and the link to its script that submitit leaves beside it."""
    shutil.rmtree(folder, ignore_errors=True)
    for link in folder.parent.glob(".submission_file_*"):
        with suppress(OSError):
            if link.readlink().parent.name == folder.name:
                link.unlink()


def _in_job(function: Callable[[], Any]) -> tuple[bool, Any]:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # submitit would carry on until it is killed
    with warden.guarding():
        try:
            return True, function()
        except Exception as error:  # sent as itself, where submitit would send its text
            return False, error
