"""Shows how solves are getting on: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Progress: TypeAlias = bool | Callable[[str], object]

LINE_SECONDS = 15.0  # the least time between two plain lines
_WIDEST = 16  # letters of the bar
_REDRAWS_A_SECOND = 10
_BURST = 256  # redraws that may come at once, as when a pool of workers finishes before a long wait


def is_interactive() -> bool:
    """Whether a bar can be redrawn in place: on a terminal, or in a notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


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
