"""All that one job shows: its messages, its files and its TensorBoard events."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, Self

from ... import Direct, Method, Posterior
from ...checks.finding import Finding
from ...results.result import Iteration, Result
from ...solving.progress import Progress
from ..reading import config
from ..reading.case import Case
from . import figures, outputs, summary
from .board import Board
from .console import Console
from .decisions import Decisions


class Recorder:
    """Inside a `with` block, call `announce`, then `add` for each repeat in order, then `finish`.

    Args:
        sweep: The sweep's folder, if the job is part of one.
        varied: The overrides in which the jobs of the sweep differ.
    """

    def __init__(
        self,
        case: Case,
        settings: dict[str, Any],
        folder: Path,
        sweep: Path | None,
        varied: dict[str, str],
        method: Method | Posterior | None = None,
    ) -> None:
        self.case, self.settings, self.folder, self.varied = case, settings, folder, varied
        self.method = method or Direct()
        self.console = Console(case, settings, folder, sweep, self.method)
        self.runs: list[dict[str, Any]] = []
        self._board: Board | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        if self._board is not None:
            with suppress(OSError) if kind else nullcontext():  # on a full disk, the first error is the one to tell
                self._board.close(succeeded=kind is None)

    @property
    def board(self) -> Board:
        """Opened at first use, so that a run which is refused leaves an earlier one's files alone."""
        if self._board is None:
            (self.folder / summary.FILE).unlink(missing_ok=True)
            self._board = Board(self.folder, self.case, config.flattened(self.settings), self.varied, self.method)
        return self._board

    @property
    def progress(self) -> Progress:
        """The argument of that name for `invert`."""
        return self.console.progress

    def announce(self, number: int, update: object | None) -> None:
        """Say what job `number` is about to do."""
        self.console.announce(number, " with ".join(type(part).__name__ for part in (self.method, update) if part))

    def iteration(self, entry: Iteration) -> None:
        """The callback for the first repeat."""
        self.board.iteration(entry)
        self.console.iteration(entry)

    def add(self, seed: int, result: Result, shared_surrogate: bool, more: bool = False) -> None:
        """Store a finished repeat. If `more` are ready to follow at once, the summary waits for them."""
        doubts = [Finding("data_doubt", details={"doubt": text}) for text in self.case.doubts]
        result = result.with_findings([*doubts, *result.findings])
        if self.runs:
            result.save(self.folder / "repeats" / f"seed-{seed}.pt")
        else:
            self._first = result
            outputs.write_results(self.folder, self.case, result)
        board, run = self.board, summary.describe(self.case, seed, result) | {"shared_surrogate": shared_surrogate}
        self.runs.append(run)
        if not more:
            summary.write(self.folder, self.settings, self.runs)
        if self.settings["repeats"] > 1:
            board.repeat(len(self.runs) - 1, run)
        self.console.repeat(run)

    def finish(self) -> None:
        """Draw the figures and conclude. The case's model must still be able to solve, for a forecast."""
        first = self._first
        self.board.finish(first, self.runs)
        self.console.outcome(first, self.runs)
        if self.settings["figures"]:
            fields = {} if self.case.field is None else outputs.read_fields(self.folder)
            with figures.drawing():
                self._show(figures.draw(self.case, first, fields))
        try:
            warnings = Decisions(self.console, self._show).make(first)
        except Exception:
            self.console.failed_after_fit()
            raise
        self.console.conclude(first, self.runs, warnings)

    def _show(self, drawn: Mapping[str, Any]) -> None:
        for name, figure in drawn.items():
            self.board.image(f"result/{name}", figures.save(figure, self.folder / f"{name}.png"))
