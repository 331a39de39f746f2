"""Shows how a run is getting on: a bar on a terminal, and plain lines anywhere else."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

from ..methods.direct import Direct
from ..updates.aldi import ALDI
from ..updates.esmda import ESMDA

if TYPE_CHECKING:
    from .run import Run

Progress: TypeAlias = bool | Callable[[str], object]

LINE_SECONDS = 15.0  # the least time between two plain lines
_WIDEST = 16  # letters of the bar
_REDRAWS_A_SECOND = 10
_BURST = 256  # redraws that may come at once, as when a pool of workers finishes before a long wait


def is_interactive() -> bool:
    """Whether a bar can be redrawn in place: on a terminal, or in a notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@contextmanager
def showing(run: "Run", progress: Progress) -> Iterator[None]:
    """Follow the solves of `run`."""
    model = run.model
    with displayed(_RunMeter(run), progress) as solved:
        model.on_solved = solved if progress else None
        try:
            yield
        finally:
            model.on_solved = None


@contextmanager
def displayed(meter: "Meter", progress: Progress) -> Iterator[Callable[[int, int, bool], None]]:
    """Give a function like `meter.solved` that also shows the count.

    Args:
        progress: True picks a bar or lines on standard error, and a function is given the lines.
    """
    if not (isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function such as print, got {progress!r}.")
    if progress is False:
        yield meter.solved
        return
    if progress is True and is_interactive():
        display: _Lines | _Bar = _Bar()
    else:
        display = _Lines(progress if callable(progress) else lambda line: print(line, file=sys.stderr, flush=True))

    def solved(rows: int, failures: int, replayed: bool) -> None:
        meter.solved(rows, failures, replayed)
        display.update(meter)

    try:
        yield solved
    finally:
        display.close(meter)


class Meter:
    """Counts solves as they finish, towards a `total` if one is known."""

    def __init__(self, total: int | None) -> None:
        self.total, self.certain, self.started = total, True, time.monotonic()
        self.solves = self.failures = 0
        self._fresh = 0  # solves that were not replayed from a journal, which alone tell the speed

    def solved(self, rows: int, failures: int, replayed: bool) -> None:
        self.solves += rows
        self.failures += failures
        self._fresh += 0 if replayed else rows

    def describe(self) -> str:
        goal = "" if self.total is None else f" of {'' if self.certain else 'at most '}{self.total}"
        parts = [f"{self.solves}{goal} solves", f"{self.failures} failed" if self.failures else "", self._state()]
        elapsed, (done, wanted) = time.monotonic() - self.started, self.extent()
        parts.append(f"{_clock(elapsed)} gone")
        if self._fresh and (seconds := elapsed / self._fresh * (wanted - done)) >= 1:
            left = _clock(seconds)
            if self.total is None:
                parts.append(f"{left} left in this batch")
            else:
                parts.append(f"{'about' if self.certain else 'up to'} {left} left")
        return ", ".join(filter(None, parts))

    def extent(self) -> tuple[int, int]:
        """Return the solves made and wanted of the longest stretch whose end is known."""
        return self.solves, self.total or self.solves

    def _state(self) -> str:
        return ""


class _RunMeter(Meter):
    """A run's model counts a request only once all of it is answered, so this adds the part under way."""

    def __init__(self, run: "Run") -> None:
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


class _Lines:
    def __init__(self, write: Callable[[str], object]) -> None:
        self.write, self.last = write, time.monotonic()

    def update(self, meter: Meter) -> None:
        if time.monotonic() - self.last >= LINE_SECONDS:
            self.last = time.monotonic()
            self.write(meter.describe())

    def close(self, meter: Meter) -> None:
        self.write(meter.describe())


class _Bar:
    def __init__(self) -> None:
        from tqdm import tqdm

        self.bar = tqdm(
            total=1.0, desc="0 solves", bar_format=_layout(_WIDEST), leave=False, dynamic_ncols=True, file=sys.stderr
        )
        self.last, self.allowance = time.monotonic(), float(_BURST)

    def update(self, meter: Meter) -> None:
        now, (done, wanted) = time.monotonic(), meter.extent()
        self.last, self.allowance = now, min(_BURST, self.allowance + (now - self.last) * _REDRAWS_A_SECOND)
        redraw = self.allowance >= 1
        self.allowance -= redraw
        between_batches = meter.total is None and done >= wanted  # a full bar would say that the run is over
        self.bar.n = 0.0 if between_batches else min(1.0, done / max(1, wanted))
        text, columns = meter.describe(), self.bar.format_dict["ncols"]
        self.bar.bar_format = _layout(columns - len(text) - 3 if columns and columns > 0 else _WIDEST)
        self.bar.set_description_str(text, refresh=redraw)

    def close(self, meter: Meter) -> None:
        self.bar.close()


def _layout(room: int) -> str:
    """Return tqdm's format for a bar of at most `room` letters. It gives way to the words, which say more."""
    return f"|{{bar:{min(room, _WIDEST)}}}| {{desc}}" if room >= 3 else "{desc}"


def _clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{second:02d}" if minutes >= 60 else f"{minutes}:{second:02d}"
