"""A run's state on disk, with the description that tells whether it belongs to this problem."""

from pathlib import Path
from typing import Any

from . import files
from .fingerprint import matches
from .journal import Journal


class Checkpoint:
    """One file with the state after the latest iteration, and a folder beside it with the solves since."""

    def __init__(self, path: files.PathLike, description: dict[str, Any]) -> None:
        self.path = Path(path).absolute()
        self.journal = Journal(self.path.with_name(self.path.name + ".solves"))
        self.description = description

    def load(self) -> dict[str, Any] | None:
        """Return the stored state, or None if there is no file yet."""
        if not self.path.exists():
            self.journal.clear()  # left by a run whose checkpoint was deleted, and of unknown origin
            return None
        content = files.load(self.path, "checkpoint")
        stored = content["description"]
        differences = [
            f"{key} (stored {stored[key]!r}, now {now!r})" if isinstance(now, str | int | float) else key
            for key, now in self.description.items()
            if key in stored and not matches(stored[key], now, single=key.endswith("prior"))
        ]
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} belongs to another run. It differs in: {'; '.join(differences)}. "
                "Restore these to resume it, or choose another path to start afresh."
            )
        return content["state"]

    def save(self, state: dict[str, Any]) -> None:
        files.save(self.path, "checkpoint", {"description": self.description, "state": state})
