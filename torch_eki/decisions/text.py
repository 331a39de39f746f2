"""Printed tables."""

from collections.abc import Iterable, Sequence

from ..checks.finding import Finding


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a line a row, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def with_warnings(lines: Iterable[str], findings: Iterable[Finding]) -> str:
    return "\n".join([*lines, *(f"Warning: {found.text}" for found in findings)])


def listed(names: Sequence[str], most: int = 5) -> str:
    """Join names as in a sentence."""
    shown = [*names[:most], f"{len(names) - most} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
