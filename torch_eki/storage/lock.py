"""Keeps two runs off one file. The system holds the lock, so it ends with its process, however that ends."""

import errno
import os
import socket
import sys
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

_TAKEN = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)

# Record locks are not passed on by fork and work over NFS, but they belong to a whole process, which must keep count.
_holders: "weakref.WeakValueDictionary[tuple[int, int, int, str], Lock]" = weakref.WeakValueDictionary()
_counting = threading.RLock()


class InUse(ValueError):
    """Another run holds the lock."""


class Lock:
    """A lock on `path`, kept in a hidden file beside it. Where the file system has no locks, it always succeeds.

    Attributes:
        idle: A later lock of this process may take over, as when a notebook's cell is run again.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.idle, self._replaced = path, False, False
        self._release: weakref.finalize | None = None

    def acquire(self) -> None:
        """Take the lock unless it is held already, or raise `InUse` at once."""
        self.idle = False
        if self._release is not None and self._release.alive:
            return
        if self._replaced:
            raise InUse(f"Expected {self.path} to be this run's, but a later one has taken it over. Go on with that.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        file, folder = self.path.absolute().with_name(f".{self.path.name}.lock"), self.path.parent.stat()
        key = os.getpid(), folder.st_dev, folder.st_ino, file.name
        with _counting:
            if (holder := _holders.get(key)) is not None and holder._release and holder._release.alive:
                if not holder.idle:
                    raise self._refusal("in this process")
                holder.release()
                holder._replaced = True
            if (descriptor := self._open(file)) is not None:
                self._release = weakref.finalize(self, _let_go, descriptor, file, os.getpid())
                _holders[key] = self

    def release(self) -> None:
        with _counting:
            if self._release is not None:
                self._release()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_release": None}

    def _open(self, file: Path) -> int | None:
        while True:
            try:
                descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
            except OSError as error:
                if error.errno in _READ_ONLY:
                    return None  # a finished run can still be read
                raise
            try:
                _lock(descriptor)
            except OSError as error:
                if error.errno not in _TAKEN:
                    return descriptor
                name = ""
                with suppress(OSError):
                    name = os.read(descriptor, 200).decode(errors="replace")
                os.close(descriptor)
                raise self._refusal(name or "another process") from None
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), file.stat()):  # else its last holder has just removed it
                    with suppress(OSError):
                        os.ftruncate(descriptor, 0)
                        os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
                    return descriptor
            os.close(descriptor)

    def _refusal(self, holder: str) -> InUse:
        return InUse(f"{self.path} is in use by another run ({holder}). Let that end, stop it, or choose another path.")


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _let_go(descriptor: int, file: Path, owner: int) -> None:
    if os.getpid() == owner:
        with _counting:
            with suppress(OSError):
                file.unlink()
            os.close(descriptor)
