"""How the command and its jobs answer a signal to stop."""

import os
import re
import signal
import subprocess
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from ...simulators import warden


class Stopped(BaseException):
    """A signal ends the run. Like KeyboardInterrupt, this passes every handler of ordinary errors."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number

    def __str__(self) -> str:
        return f"Stopped by {signal.Signals(self.number).name}."


@contextmanager
def stoppable() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `Stopped`, unless they are ignored or handled, and leave no process behind."""
    earlier = {}
    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
            if signal.getsignal(number) == signal.SIG_DFL:
                earlier[number] = signal.signal(number, _stop)
        if "SLURM_JOB_ID" in os.environ and _is_submitits(signal.getsignal(signal.SIGTERM)):
            earlier[signal.SIGTERM] = signal.signal(signal.SIGTERM, _stop_if_ended)
    try:
        with warden.guarding():
            yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _stop(number: int, frame: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one does not wait
    raise Stopped(number)


def _is_submitits(handler: object) -> bool:
    return getattr(handler, "__module__", "").startswith("submitit.")


def _stop_if_ended(number: int, frame: FrameType | None) -> None:
    """submitit ignores SIGTERM, which may only announce a pre-emption. So ask Slurm what became of the job."""
    if any(
        place.f_globals.get("__name__") == "submitit.core.job_environment" for place, _ in traceback.walk_stack(frame)
    ):
        return  # submitit is requeueing it
    fields = {}
    with suppress(OSError, subprocess.SubprocessError):
        command = ["scontrol", "show", "job", os.environ["SLURM_JOB_ID"]]
        text = subprocess.run(command, capture_output=True, text=True, check=True, timeout=10).stdout
        # An array's last job shares its number with the array, and so the text may hold them all.
        (own,) = [part for part in text.split("\n\n") if part.startswith(f"JobId={command[-1]} ")] or [""]
        fields = dict(re.findall(r"\b(JobState|Restarts)=(\w+)", own))
    if fields.get("JobState", "RUNNING") == "RUNNING":
        return
    if int(fields.get("Restarts", 0)) > int(os.environ.get("SLURM_RESTART_COUNT", 0)):
        raise SystemExit("Requeued by Slurm.")  # with no result, for which the submitting command goes on waiting
    raise Cancelled


class Cancelled(BaseException):
    """Slurm has ended the job for good."""
