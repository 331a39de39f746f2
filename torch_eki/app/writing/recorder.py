"""All that one job shows: its messages, its files and its TensorBoard events."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from ...inversion.result import Iteration, Result
from ..reading import config
from ..reading.case import Case
from . import outputs, summary
from .board import Board
from .console import Console


class Recorder:
    """Inside a `with` block, call `announce`, then `add` for each repeat in order, then `finish`.

    Args:
        sweep: The sweep's folder, if the job is part of one.
        varied: The overrides in which the jobs of the sweep differ.
    """

    def __init__(
        self, case: Case, settings: dict[str, Any], folder: Path, sweep: Path | None, varied: dict[str, str]
    ) -> None:
        self.case, self.settings, self.folder, self.varied = case, settings, folder, varied
        self.console = Console(case, settings, folder, sweep)
        self.runs: list[dict[str, Any]] = []
        self._board: Board | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._board is not None:
            self._board.close()

    @property
    def board(self) -> Board:
        """Opened at first use, so that a run which is refused leaves an earlier one's files alone."""
        if self._board is None:
            (self.folder / summary.FILE).unlink(missing_ok=True)
            self._board = Board(self.folder, self.case, config.flattened(self.settings), self.varied)
        return self._board

    @property
    def progress(self) -> bool | Callable[[str], object]:
        """The argument of that name for `invert`."""
        return False

    def announce(self, number: int, method: object, update: object | None) -> None:
        """Say what job `number` is about to do."""
        self.console.announce(number, " with ".join(type(part).__name__ for part in (method, update) if part))

    def iteration(self, entry: Iteration) -> None:
        """The callback for the first repeat."""
        self.board.iteration(entry)
        self.console.iteration(entry)

    def add(self, seed: int, result: Result, shared_surrogate: bool) -> None:
        """Store a finished repeat."""
        if self.runs:
            result.save(self.folder / "repeats" / f"seed-{seed}.pt")
        else:
            self._first = result
            outputs.write_results(self.folder, self.case, result)
        board, run = self.board, summary.describe(self.case, seed, result) | {"shared_surrogate": shared_surrogate}
        self.runs.append(run)
        summary.write(self.folder, self.settings, self.runs)
        if self.settings["repeats"] > 1:
            board.repeat(len(self.runs) - 1, run)
        self.console.repeat(run)

    def finish(self) -> None:
        """Draw the figures and conclude. The case's model must still be able to solve, for a forecast."""
        first = self._first
        self.board.finish(self.runs)
        if self.settings["figures"]:
            outputs.write_figures(self.folder, self.case, first, first.history[-1].target is None, self.board)
        self.console.conclude(first, self.runs)
