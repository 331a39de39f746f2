"""Runs one program in a folder of its own, and leaves nothing running if it is cut short."""

import errno
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import warden
from .accidents import (
    FULL_DISK,
    Abandoned,
    Killed,
    Recall,
    SolveFailed,
    accident_in,
    killing_signal,
    signals,
    times_out,
)

PRINTED = ("stdout.txt", "stderr.txt")  # the files that take what a program prints
_SETTLING_SECONDS = 0.05
_BUSY_ATTEMPTS = 20
_PROBE_BYTES = 8192
_STDERR_TAIL = 4000


def executable(path: Path) -> Path | None:
    """Return the program at `path`. On Windows its name may leave out the suffix, as in ./simulate."""
    suffixes = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";") if sys.platform == "win32" else []
    endings = [""] if path.suffix.lower() in filter(None, suffixes) else [*filter(None, suffixes), ""]
    candidates = (Path(f"{path}{ending}") for ending in endings)
    return next((one for one in candidates if one.is_file() and os.access(one, os.X_OK)), None)


@contextmanager
def member_folder(parent: Path | None) -> Iterator[Path]:
    """Make a work folder in `parent`, or among the temporary files. It is kept only if the model fails in it."""
    if parent is not None:
        parent.mkdir(parents=True, exist_ok=True)
    folder, failed = Path(tempfile.mkdtemp(prefix="member-", dir=parent)), False
    try:
        yield folder
    except Exception as error:
        failed = (accident := accident_in(error)) is None
        if isinstance(accident, OSError) and (recall := Recall.current.get()) is not None:
            recall.issue()  # or the room that is freed below would hide from the others that the disk was full
        raise
    finally:
        if not failed:
            shutil.rmtree(folder, ignore_errors=True)


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run a program in `folder`, where stdout.txt and stderr.txt take what it prints.

    Raises:
        SolveFailed: It exited with an error, crashed, or took more than `timeout` seconds.
        Killed, Abandoned, OSError: It met an accident, and what it wrote cannot be trusted.
    """
    recall, endings = Recall.current.get(), signals.endings
    status = _run(arguments, folder, timeout or math.inf, recall)
    if status:
        # A scheduler signals a job's processes one by one, and a program may answer with any status.
        time.sleep(_SETTLING_SECONDS)
    _check_room(folder, status)
    told_to_end = signals.ended_since(endings)
    if recall is not None and recall.issued:
        raise Abandoned
    if status is None:
        raise SolveFailed(f"timed out after {timeout:g} s")
    if name := killing_signal(status):
        raise Killed(f"the program was killed by {name}")
    if status != 0:
        raise SolveFailed(f"the program exited with status {status}")
    if told_to_end:  # many answer the scheduler's signal by writing what they have so far
        raise Killed("the job was told to end while the program ran")


def _run(arguments: Sequence[str], folder: Path, timeout: float, recall: Recall | None) -> int | None:
    """Return the exit status, or None if the program had to be killed."""
    mark, process, status = warden.new_mark(), None, None
    over, cut = threading.Event(), threading.Event()

    def watch(leader: int) -> None:
        times_out(timeout, lambda seconds: over.wait(seconds) or (recall is not None and recall.issued))
        if not over.is_set():
            cut.set()
            warden.end(mark, leader)

    with warden.on_death(mark=mark):  # before the start, so that no moment is left uncovered
        try:
            with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
                process = _start(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    env={**os.environ, mark: "1"},
                    start_new_session=True,
                )
            with warden.on_death(leader=process.pid):
                threading.Thread(target=watch, args=[process.pid], daemon=True).start()
                status = _wait(process)
        finally:
            over.set()
            if status is None or killing_signal(status):
                warden.end(mark, process.pid if process else None)
                if process:
                    process.kill()
                    process.wait()
    return None if cut.is_set() and status else status


def _start(arguments: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
    """A program that was just copied counts as busy while a child that another thread is starting holds it open."""
    for _ in range(_BUSY_ATTEMPTS):
        try:
            return subprocess.Popen(arguments, **options)
        except OSError as error:
            if error.errno != errno.ETXTBSY:
                raise
            time.sleep(_SETTLING_SECONDS)
    return subprocess.Popen(arguments, **options)


def _wait(process: subprocess.Popen[bytes]) -> int:
    while os.name == "nt" and process.poll() is None:  # there, Ctrl-C does not end a wait
        time.sleep(0.01)
    return process.wait()


def _check_room(folder: Path, status: int | None) -> None:
    """Raise if the disk is full. Many programs then exit with 0, and a number that was cut short is still a number."""
    probe = folder / ".room"
    try:
        probe.write_bytes(os.urandom(_PROBE_BYTES))  # only a write shows a quota, and zeros might be compressed
    except FileNotFoundError:
        return  # the program has removed its folder
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder.parent)) from None
    finally:
        probe.unlink(missing_ok=True)
    if os.name == "posix" and status in (-signal.SIGXFSZ, 128 + signal.SIGXFSZ):
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG), str(folder.parent))
    if status and (folder / "stderr.txt").is_file():  # it may have filled another disk, or tidied up
        with (folder / "stderr.txt").open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _STDERR_TAIL))
            lines = file.read().decode(errors="replace").splitlines()
        for number in FULL_DISK:
            if said := [line for line in lines if os.strerror(number) in line]:
                raise OSError(number, f"The program said: {said[-1].strip()}")
