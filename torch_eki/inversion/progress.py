"""Follows the solves of a run, for the progress bar."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ..ensemble.methods.direct import Direct
from ..ensemble.updates.aldi import ALDI
from ..ensemble.updates.esmda import ESMDA
from ..solving.progress import Meter, Progress, displayed
from .run import Run


@contextmanager
def showing(run: Run, progress: Progress) -> Iterator[None]:
    """Follow the solves of `run`."""
    model = run.model
    with displayed(_RunMeter(run), progress) as solved:
        model.on_solved = solved if progress else None
        try:
            yield
        finally:
            model.on_solved = None


class _RunMeter(Meter):
    """A run's model counts a request only once all of it is answered, so this adds the part under way."""

    def __init__(self, run: Run) -> None:
        planned, budget = _planned(run.loop.settings), run.model.budget
        super().__init__(planned or (int(budget) if math.isfinite(budget) else None))
        self.run, self.certain = run, planned is not None
        self._start_request()

    def _start_request(self) -> None:
        self._before = self.solves = self.run.model.evaluations
        self.failures = self.run.model.failures

    def solved(self, rows: int, failures: int, replayed: bool) -> None:
        if self._before != self.run.model.evaluations:
            self._start_request()
        super().solved(rows, failures, replayed)
        self.total = self.total and max(self.total, self.solves)  # the final check may take a few more

    def extent(self) -> tuple[int, int]:
        if self.total is not None and not self.run.done:
            return super().extent()
        done = self.solves - self._before
        return done, done if self.run.request is None else len(self.run.request)

    def _state(self) -> str:
        history = self.run.loop.history
        if history and (levels := history[-1].noise_std) is not None:  # a misfit in their units never changes
            return f"noise {' '.join(f'{level:.3g}' for level in levels.tolist()[:2])}"
        return f"misfit {history[-1].misfit:.4g}" if history else ""


def _planned(settings: dict[str, Any]) -> int | None:
    """Return the fewest solves of a run whose rule has a fixed schedule, and whose method solves every member."""
    update = settings.get("update")
    if not isinstance(settings.get("method"), Direct) or not isinstance(update, ESMDA | ALDI):
        return None
    if isinstance(update, ALDI):
        steps = update.burn_in + update.sampling_steps
    else:
        steps = len(update.schedule) if isinstance(update.schedule, Sequence) else update.schedule
    return steps * settings["ensemble_size"] + 1
