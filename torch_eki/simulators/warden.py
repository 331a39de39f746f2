"""Ends what a process started, even if that process is killed by SIGKILL and can do nothing itself.

Run as a script, this file is the warden: it notes duties from a pipe, and carries out those that still stand when
the pipe closes, which the system does at its owner's death. It imports nothing heavy, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

_MARK = "TORCH_EKI_MARK_"
_PROC = Path("/proc")
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU")
STOP_SIGNALS = tuple(getattr(signal, name) for name in _NAMES if hasattr(signal, name))  # of users and schedulers


def new_mark() -> str:
    """Return the name of an environment variable, by which a process and all that it starts can be found."""
    return _MARK + uuid.uuid4().hex.upper()  # Windows keeps such names in capitals


def end(mark: str | None = None, leader: int | None = None, command: Sequence[str] = ()) -> None:
    """Kill the processes that carry `mark` and those of the session that `leader` began, and run `command`."""
    if leader is not None:
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True, check=False)
        else:
            with suppress(OSError):
                os.killpg(leader, signal.SIGKILL)
    for _ in range(100):  # one may start another while they are being killed
        if not (found := _find(mark, leader)):
            break
        for process in found:
            with suppress(OSError):
                os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))  # on Windows, any signal kills
        time.sleep(0.005)
    if command:
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.run(command, capture_output=True, check=False, timeout=60)


class _Process(NamedTuple):
    number: int
    session: int | None
    variables: dict[str, str]
    command: str


def _find(mark: str | None, leader: int | None) -> list[int]:
    """Find also those that left their process group, as `timeout`, `mpirun` and daemons do."""
    found, job = [], os.environ.get("SLURM_JOB_ID", "")
    for process in (_from_proc() if _has_proc() else _from_psutil()) if mark or leader else ():
        # A job that was submitted from here is Slurm's to end, though it inherits the mark.
        marked = mark in process.variables and process.variables.get("SLURM_JOB_ID", "") == job
        # Python's tracker ends by itself, once it has freed the others' semaphores.
        spared = process.number == os.getpid() or ".resource_tracker " in process.command
        if (marked or (leader is not None and process.session == leader)) and not spared:
            found.append(process.number)
    return found


def _has_proc() -> bool:
    return (_PROC / "self/environ").exists()


def _from_proc() -> Iterator[_Process]:
    """List the living processes that this user may look into, as Linux shows them."""
    for folder in _PROC.glob("[0-9]*"):
        with suppress(OSError, ValueError):
            state, _, _, session = (folder / "stat").read_bytes().rpartition(b")")[2].split()[:4]
            if state != b"Z":
                entries, command = (os.fsdecode((folder / name).read_bytes()) for name in ("environ", "cmdline"))
                variables = dict(entry.partition("=")[::2] for entry in entries.split("\0"))
                yield _Process(int(folder.name), int(session), variables, command)


def _from_psutil() -> Iterator[_Process]:
    """List them on any other system, for which psutil is installed with the package."""
    try:
        import psutil
    except ImportError:
        return
    for process in psutil.process_iter():
        with suppress(OSError, psutil.Error):
            if process.status() != psutil.STATUS_ZOMBIE:
                session = os.getsid(process.pid) if hasattr(os, "getsid") else None
                yield _Process(process.pid, session, process.environ(), " ".join(process.cmdline()))


class _Line:
    """This process's pipe to its warden, which is started at first need, and dismissed when nothing keeps it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.duties: dict[str, dict[str, Any]] = {}
        self.keepers: set[object] = set()
        self.warden: subprocess.Popen[bytes] | None = None

    def tell(self, key: str, duty: dict[str, Any] | None) -> None:
        with self.lock:
            self.duties = {name: given for name, given in (self.duties | {key: duty}).items() if given is not None}
            if not self._send({key: duty}) and self.duties:
                self.warden = subprocess.Popen(
                    [sys.executable, *(["-I", "-S"] if _has_proc() else ["-P"]), __file__],  # else it needs psutil
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env={name: value for name, value in os.environ.items() if not name.startswith(_MARK)},
                    start_new_session=True,
                )
                self._send(self.duties)

    def dismiss(self) -> None:
        with self.lock:
            if self.warden is not None and not self.keepers:
                warden, self.warden = self.warden, None
                with warden:  # which closes the pipe and waits
                    warden.kill()

    def _send(self, changes: dict[str, Any]) -> bool:
        if self.warden is None or self.warden.stdin is None or self.warden.poll() is not None:
            return False
        with suppress(OSError):
            return bool(self.warden.stdin.write(json.dumps(changes).encode() + b"\n"))
        return False

    def leave(self) -> None:
        """In a forked child, let go of the parent's pipe, which would otherwise outlive the parent."""
        if self.warden is not None and self.warden.stdin is not None:
            self.warden.stdin.close()
            self.warden.returncode = 0  # it is not this process's child
        self.lock, self.duties, self.keepers, self.warden = threading.Lock(), {}, set(), None


_line = _Line()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_line.leave)


@contextmanager
def kept() -> Iterator[None]:
    """Let one warden serve the whole block, in place of one for each program."""
    keeper = object()
    try:
        _line.keepers.add(keeper)
        yield
    finally:
        _line.keepers.discard(keeper)
        _line.dismiss()


@contextmanager
def on_death(**duty: Any) -> Iterator[None]:
    """Have the warden call `end(**duty)` if this process dies inside the block."""
    key = uuid.uuid4().hex
    with kept():
        try:
            _line.tell(key, duty)
            yield
        finally:
            _line.tell(key, None)


@contextmanager
def guarding() -> Iterator[None]:
    """Kill every process that was started inside the block, by whatever code, if this one is stopped or dies there."""
    mark = new_mark()
    with on_death(mark=mark):
        os.environ[mark] = "1"
        try:
            yield
        except BaseException as error:
            if not isinstance(error, Exception):
                end(mark)
            raise
        finally:
            del os.environ[mark]


def _serve() -> None:
    for number in STOP_SIGNALS:  # a scheduler sends them to every process of a job
        signal.signal(number, signal.SIG_IGN)
    duties: dict[str, Any] = {}
    for line in sys.stdin.buffer:
        with suppress(ValueError):
            duties = {key: duty for key, duty in (duties | json.loads(line)).items() if duty is not None}
    for duty in duties.values():
        end(**duty)


if __name__ == "__main__":
    _serve()
