"""Which lines of a file were taken, and why the others were not."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

from .layout import Table
from .messages import shown

_MOST_RANGES = 8


class Reason(StrEnum):
    PREAMBLE = "above the table"
    COMMENT = "comment"
    UNITS = "units"
    NOTE = "title or note"
    HEADER = "repeated header"
    OTHER_TABLE = "another table"
    SUMMARY = "summary of the rows above"
    EMPTY = "nothing in the wanted columns"


@dataclass
class Account:
    """What a reading of `table` has left out and doubted so far.

    Attributes:
        left_out: The reason for each line that is neither blank, the header nor a row, by its index from 0.
        doubts: What may have been misread, as sentences for the user.
    """

    table: Table
    left_out: dict[int, Reason] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def leave_out(self, indices: Iterable[int], reason: Reason) -> None:
        self.left_out |= {i: reason for i in indices if not self.table.is_blank(i)}

    def doubt(self, index: int, what: str) -> None:
        """Doubt a line. `what` goes on from its text."""
        self.doubts.append(f"{self.table.place}, line {index + 1}: {self._text(index)} {what}.")

    def sentences(self, lines: Sequence[int]) -> list[str]:
        """Say which `lines`, from 1, were taken, and then what was left out for each reason."""
        found = [f"{self.table.place}: took {len(lines):,} row{'s' * (len(lines) != 1)}, from {ranges(lines)}."]
        by_reason: dict[Reason, list[int]] = {}
        for index, reason in sorted(self.left_out.items()):
            by_reason.setdefault(reason, []).append(index + 1)
        for reason, numbers in by_reason.items():
            found.append(f"  Left out {ranges(numbers)} ({reason}): {self._text(numbers[0] - 1)}")
            found[-1] += ", ..." * (len(numbers) > 1)
        return found

    def _text(self, index: int) -> str:
        return shown(", ".join(filter(None, self.table.lines[index].split("\t"))))


def ranges(lines: Sequence[int]) -> str:
    """Write rising line numbers as "lines 2-5, 9"."""
    spans: list[list[int]] = []
    for line in lines:
        if spans and line == spans[-1][1] + 1:
            spans[-1][1] = line
        else:
            spans.append([line, line])
    texts = [str(first) if first == last else f"{first}-{last}" for first, last in spans]
    if len(texts) > _MOST_RANGES:
        texts[_MOST_RANGES - 1 : -1] = ["..."]
    return f"line{'s' * (len(lines) != 1)} {', '.join(texts)}"
