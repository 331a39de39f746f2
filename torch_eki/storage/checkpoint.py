"""A run's state on disk, with the description that tells whether it belongs to this problem."""

import glob
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import files
from .journal import Journal
from .lock import Lock


class Checkpoint:
    """One file with the state after the latest stage, and a folder beside it with the solves since."""

    def __init__(self, path: files.PathLike, description: dict[str, Any]) -> None:
        self.path = Path(path).absolute()
        self.journal = Journal(self.path.with_name(self.path.name + ".solves"))
        self.description, self.lock = description, Lock(self.path)

    def open(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Take the lock, and return the stored description and state, or None if there is no file yet."""
        self.lock.acquire()
        for leftover in self.path.parent.glob(f".{glob.escape(self.path.name)}.{'?' * 32}.partial"):  # of a kill
            with suppress(OSError):
                leftover.unlink()
        if not self.path.exists():
            self.journal.clear()  # left by a run whose checkpoint was deleted, and of unknown origin
            return None
        content = files.load(self.path, "checkpoint")
        return content["description"], content["state"]

    def save(self, state: dict[str, Any]) -> None:
        files.save(self.path, "checkpoint", {"description": self.description, "state": state})
