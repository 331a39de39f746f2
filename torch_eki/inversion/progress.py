"""Shows how a run is getting on: a bar on a terminal, and plain lines anywhere else."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

from ..methods.direct import Direct
from ..updates.aldi import ALDI
from ..updates.esmda import ESMDA

if TYPE_CHECKING:
    from .run import Run

Progress: TypeAlias = bool | Callable[[str], object]

LINE_SECONDS = 15.0  # the least time between two plain lines
_BAR_SECONDS = 0.1


def is_interactive() -> bool:
    """Whether a bar can be redrawn in place: on a terminal, or in a notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@contextmanager
def showing(run: "Run", progress: Progress) -> Iterator[None]:
    """Follow `run`. True picks a bar or lines for standard error, and a function is given the lines."""
    if not (isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function such as print, got {progress!r}.")
    if progress is False:
        yield
        return
    if progress is True and is_interactive():
        display: _Lines | _Bar = _Bar()
    else:
        display = _Lines(progress if callable(progress) else lambda line: print(line, file=sys.stderr, flush=True))
    meter = _Meter(run, display)
    model: Any = run.model
    model.on_solved = meter.solved
    try:
        yield
    finally:
        model.on_solved = None
        display.close(meter)


class _Meter:
    """Counts solves as they finish. The model itself counts a request only once all of it is answered."""

    def __init__(self, run: "Run", display: "_Lines | _Bar") -> None:
        self.run, self.display, self.started = run, display, time.monotonic()
        self._request_start, self._pending, self._pending_failures = run.model.evaluations, 0, 0
        self._fresh = 0  # solves made by this process, which alone tell the speed

    def solved(self, rows: int, failures: int, replayed: bool = False) -> None:
        self._settle()
        self._pending += rows
        self._pending_failures += failures
        self._fresh += 0 if replayed else rows
        self.display.update(self)

    def _settle(self) -> None:
        if self._request_start != self.run.model.evaluations:
            self._request_start, self._pending, self._pending_failures = self.run.model.evaluations, 0, 0

    @property
    def solves(self) -> int:
        self._settle()
        return self._request_start + self._pending

    def goal(self) -> tuple[int, bool] | None:
        """Return the solves that the run will take, and whether that is certain or only the most."""
        settings, budget = self.run.loop.settings, self.run.model.budget
        update: Any = settings.get("update")
        if isinstance(settings.get("method"), Direct) and isinstance(update, ESMDA | ALDI):
            if isinstance(update, ALDI):
                steps = update.burn_in + update.sampling_steps
            else:
                steps = update.schedule if isinstance(update.schedule, int) else len(update.schedule)
            if (planned := steps * settings["ensemble_size"] + 1) <= budget:
                return max(planned, self.solves), True
        return (int(budget), False) if math.isfinite(budget) else None

    def describe(self) -> str:
        solves, goal, run = self.solves, self.goal(), self.run
        elapsed = time.monotonic() - self.started
        parts = [f"{solves}{'' if goal is None else f' of {goal[0]}' if goal[1] else f' of at most {goal[0]}'} solves"]
        if failures := run.model.failures + self._pending_failures:
            parts.append(f"{failures} failed")
        if run.loop.history:
            parts.append(f"misfit {run.loop.history[-1].misfit:.4g}")
        parts.append(f"{_clock(elapsed)} gone")
        if self._fresh and not run.done:
            each = elapsed / self._fresh
            if goal is not None:
                parts.append(f"{'about' if goal[1] else 'up to'} {_clock(each * (goal[0] - solves))} left")
            elif run.request is not None and 0 < self._pending < len(run.request):
                parts.append(f"{_clock(each * (len(run.request) - self._pending))} left in this batch")
        return ", ".join(parts)

    def share(self) -> float:
        """Return how full the bar is: of the whole run if its length is known, else of the present request."""
        if (goal := self.goal()) is not None:
            return min(1.0, self.solves / goal[0])
        return 1.0 if self.run.request is None else min(1.0, self._pending / max(1, len(self.run.request)))


class _Lines:
    def __init__(self, write: Callable[[str], object]) -> None:
        self.write, self.last = write, time.monotonic()

    def update(self, meter: _Meter) -> None:
        if time.monotonic() - self.last >= LINE_SECONDS:
            self.last = time.monotonic()
            self.write(meter.describe())

    def close(self, meter: _Meter) -> None:
        self.write(meter.describe())


class _Bar:
    def __init__(self) -> None:
        from tqdm import tqdm

        self.bar = tqdm(
            total=1.0, desc="0 solves", bar_format="|{bar:16}| {desc}", leave=False, dynamic_ncols=True, file=sys.stderr
        )
        self.last = -math.inf

    def update(self, meter: _Meter) -> None:
        if time.monotonic() - self.last >= _BAR_SECONDS:
            self.last, self.bar.n = time.monotonic(), meter.share()
            self.bar.set_description_str(meter.describe())

    def close(self, meter: _Meter) -> None:
        self.bar.close()


def _clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{second:02d}" if minutes >= 60 else f"{minutes}:{second:02d}"
