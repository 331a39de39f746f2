"""Tells an accident of the machine from a failure of the model. Only a failure may count against a member."""

import atexit
import errno
import math
import os
import signal
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

from .warden import STOP_SIGNALS

POLL_SECONDS = 0.1  # between two looks at whether a solve is still wanted
_PAUSE_SECONDS = 1.0  # a look that comes later than this means that the process was suspended
_WARNING_SECONDS = 2.0  # after SIGCONT, within which Slurm's SIGTERM reaches every process of a job
_FULL = ("ENOSPC", "EDQUOT")
_FAULTY = ("EFBIG", "EROFS", "EIO", "ESTALE", "ENOMEM", "EMFILE", "ENFILE", "EAGAIN")
FULL_DISK = tuple(getattr(errno, name) for name in _FULL if hasattr(errno, name))
_MACHINE_ERRORS = (*FULL_DISK, *(getattr(errno, name) for name in _FAULTY if hasattr(errno, name)))


class SolveFailed(Exception):
    """A solve failed, and the message is the whole cause."""


class Killed(Exception):
    """A solve was ended from outside, and says nothing about the model."""


class Abandoned(Exception):
    """Nobody waits for this solve any more."""


def accident_in(error: BaseException | None) -> Exception | None:
    """Return the accident that is behind `error`, if one is: `Killed`, `Abandoned` or the machine's `OSError`."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if isinstance(error, Killed | Abandoned) or (isinstance(error, OSError) and error.errno in _MACHINE_ERRORS):
            return error
        if isinstance(error, subprocess.CalledProcessError) and (name := killing_signal(error.returncode)):
            return Killed(f"the model's program was killed by {name}")
        error = error.__cause__ or error.__context__
    return None


def killing_signal(status: int) -> str | None:
    """Name the signal from outside that an exit `status` stands for. A crash, such as SIGSEGV, is none."""
    number = -status if status < 0 else status - 128  # as a shell reports its child's
    outside = os.name == "posix" and number in (*STOP_SIGNALS, signal.SIGKILL)
    return signal.Signals(number).name if outside else None


def times_out(seconds: float, ends_within: Callable[[float], bool]) -> bool:
    """Wait for a solve, and say whether it takes more than `seconds`, without the time that its job is suspended."""
    while seconds > 0:
        started, used = time.monotonic(), time.process_time()
        if ends_within(min(seconds, POLL_SECONDS)):
            return False
        busy = time.process_time() - used  # a model that holds the interpreter's lock also makes the look late
        seconds -= min(time.monotonic() - started, _PAUSE_SECONDS + busy)
    return True


class Signals:
    """Notices the signals that ask this process to stop, and leaves their handling as it is.

    A handler raises inside whatever is running: submitit's raises SystemExit, and so may a model that gives up. A model
    may also swallow the exception. Only by watching the handler can these be told apart.

    Attributes:
        count: The signals so far.
        endings: Those among them that may end the job: SIGTERM, and any whose handler has not returned.
    """

    def __init__(self) -> None:
        self.count = self.endings = 0
        self._raised: BaseException | None = None
        self._watching = False
        self._continued = -math.inf

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Watch inside the block, if this is the main thread, where handlers run."""
        if self._watching or threading.current_thread() is not threading.main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        wrappers = {number: self._wrapped(handler) for number, handler in handlers.items() if callable(handler)}
        if os.name == "posix" and (handler := signal.getsignal(signal.SIGCONT)) is not None:
            handlers[signal.SIGCONT], wrappers[signal.SIGCONT] = handler, self._noting(handler)
        try:
            self._watching = True
            for number, wrapper in wrappers.items():
                signal.signal(number, wrapper)
            yield
        finally:
            self._watching, self._raised = False, None
            for number, wrapper in wrappers.items():
                if signal.getsignal(number) is wrapper:
                    signal.signal(number, handlers[number])

    def reraise(self) -> None:
        """Raise again what a handler has raised in this thread."""
        if self._raised is not None and threading.current_thread() is threading.main_thread():
            raise self._raised

    def ended_since(self, endings: int) -> bool:
        """Say whether `endings` has grown. Slurm begins to end a job with SIGCONT, so after that, wait and see."""
        deadline = self._continued + _WARNING_SECONDS
        while self.endings <= endings and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS / 10)
        return self.endings > endings

    def _noting(self, handler: Any) -> Callable[[int, FrameType | None], None]:
        def wrapper(number: int, frame: FrameType | None) -> None:
            self._continued = time.monotonic()
            if callable(handler):
                handler(number, frame)

        return wrapper

    def _wrapped(self, handler: Callable[..., Any]) -> Callable[[int, FrameType | None], None]:
        def wrapper(number: int, frame: FrameType | None) -> None:
            self.count += 1
            self.endings += 1
            try:
                handler(number, frame)
            except BaseException as error:
                self._raised = error if self._watching else None
                raise
            self.endings -= number != signal.SIGTERM

        return wrapper


signals = Signals()


class Recall:
    """Tells the solves of one batch to stop, in any thread and, if there is a `folder`, in any process that sees it."""

    current: ContextVar["Recall | None"] = ContextVar("recall", default=None)  # that of the solve in this thread

    def __init__(self, folder: Path | None) -> None:
        self._flag = folder and folder / f".torch-eki-stop-{uuid.uuid4().hex}"
        self._issued = False

    def issue(self) -> None:
        self._issued = True
        if self._flag is not None:
            with suppress(OSError):
                self._flag.touch()
                atexit.register(self._flag.unlink, missing_ok=True)

    @property
    def issued(self) -> bool:
        return self._issued or (self._flag is not None and os.path.exists(self._flag))
