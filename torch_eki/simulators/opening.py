"""A run's first solve is made alone, and the run stops at once if a program's output cannot be read."""

import copy
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from torch import Tensor

from ..errors import TooManyFailures
from ..problem.labels import Axis
from ..storage.journal import Journal, Solved
from ..tables.program import Unreadable
from .adapter import Adapter
from .rounding import Format

_SHOWN_FILES, _SHOWN_BYTES, _SHOWN_LINES, _SHOWN_WIDTH = 3, 2**16, 8, 120
# An empty file, a bare message or too few numbers may be one solve's own failure. This many in a row are not.
_DOUBTS = 3
# Only text comes back from a worker or a journal, so the first words of a cause say what kind it is.
_CERTAIN, _DOUBTFUL = "unreadable output: ", "unusable output: "
_REMEDIES = {
    "output_file": "Set output_file to the file that holds the results; stdout.txt is what the program printed.",
    "output_columns": "Set output_columns to the program's columns, by name or by number from 1. If it writes its "
    "own grid, also set interpolate.",
    "interpolate": "Set interpolate to the column that holds the program's own grid, such as its time.",
    "column_by": "Let the program write that column, or correct the name in the data. Letter case does not matter.",
    "instructions": "Run the model by hand in that folder, and compare its output with the instruction file.",
    "range": "Let the program cover the data's range, or check the column and its units in interpolate.",
}


def explained(error: Unreadable, cause: str, paths: Sequence[Path]) -> str:
    """Add to the `cause` of a failure the start of the unreadable files at `paths`, and the remedy."""
    lines = [(_CERTAIN if error.certain else _DOUBTFUL) + cause]
    for path in paths[:_SHOWN_FILES]:
        if shown := quoted_lines(path)[: _SHOWN_LINES // min(len(paths), _SHOWN_FILES)]:
            lines += [f"{path.name} starts with:", *shown]
    return "\n".join([*lines, _REMEDIES[error.key]])


def last_words(path: Path) -> str:
    """Return the last lines that a program printed into `path`, to be added to the cause of its failure."""
    shown = quoted_lines(path, end=True)[-_SHOWN_LINES:]
    return "\n".join(["\nThe last lines that it printed were:", *shown, ""]) if shown else ""


def quoted_lines(path: Path, end: bool = False) -> list[str]:
    """Return the lines at the start or the `end` of a file that are not blank, cut and made safe to print."""
    if not path.is_file():
        return []
    with path.open("rb") as file:
        wide = file.read(2) in (b"\xff\xfe", b"\xfe\xff")
        file.seek(max(0, path.stat().st_size - _SHOWN_BYTES) // 2 * 2 if end else 0)
        text = file.read(_SHOWN_BYTES + 1).decode("utf-16" if wide else "utf-8-sig", "replace")
    shown = [line.expandtabs()[:_SHOWN_WIDTH].rstrip() for line in text.splitlines() if line.strip()]
    return ["  | " + "".join(c if c.isprintable() else "?" for c in line) for line in shown]


@dataclass
class _Opening:
    doubts: int | None = None  # how many of the opening solves were unusable; None once an output has been read


class Cautious(Adapter):
    """An adapter that may run programs."""

    @cached_property
    def _opening(self) -> _Opening:
        return _Opening()

    def _copy(self) -> Self:
        """Return a copy that counts its opening solves together with this one's."""
        other = copy.copy(self)
        other._opening = self._opening
        return other

    @property
    def runs_programs(self) -> bool:
        return True

    def expecting(self, size: int) -> Adapter:
        """Return the same model, which knows that it must give `size` outputs and can show a file that does not."""
        return self

    def matched_with(self, axes: Sequence[Axis]) -> Adapter:
        """Return the same model, with its columns in the order of observations with these `axes`."""
        return self

    def formats(self, names: Sequence[str]) -> list[Format]:
        """Return the placeholders that write some of the parameters `names` with a limited number of digits."""
        return []

    def solve_each(
        self, members: Mapping[int, Tensor], names: Sequence[str], size: int | None, journal: Journal | None
    ) -> Generator[tuple[int, Solved], None, None]:
        model, waiting = self if size is None else self.expecting(size), dict(members)
        alone = size is not None and self.runs_programs and (0 in waiting or bool(self._opening.doubts))
        if 0 in waiting:
            self._opening.doubts = 0 if alone else None
        while waiting:
            batch = {index: waiting.pop(index) for index in ([min(waiting)] if alone else list(waiting))}
            with closing(Adapter.solve_each(model, batch, names, size, journal)) as solves:
                for index, solved in solves:
                    alone = self._judge(index, solved.cause, journal)
                    yield index, solved

    def _judge(self, index: int, cause: str | None, journal: Journal | None) -> bool:
        """Stop the run if need be. Otherwise say whether the next solve is to be made alone too."""
        if cause is None or self._opening.doubts is None:
            self._opening.doubts = None
            return False
        self._opening.doubts += _DOUBTFUL in cause
        if _CERTAIN not in cause and self._opening.doubts < _DOUBTS:
            return _DOUBTFUL in cause
        self._opening.doubts = None
        for failed in range(index + 1) if journal else ():
            assert journal is not None
            journal.forget(failed)  # a resumed run tries them again
        raise TooManyFailures(
            f"Stopped at once, because of {cause}\n"
            "If the program writes this only when it fails, let it exit with an error or write NaN instead.",
            cause,
        )
