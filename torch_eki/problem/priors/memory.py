"""How many cells this machine can hold."""

import math
import os
from contextlib import suppress
from pathlib import Path

# A field's weights and names take up to 4 kB a cell, and the smallest useful run keeps four copies of 100 draws.
_BYTES_PER_CELL = 4000 + 4 * 100 * 8


def available_memory() -> int:
    """Return the bytes of this machine's memory, or of the container's if that is less."""
    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34]
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            found.append(int(Path(limit).read_text()))
    return min(found)


def check_cells(shape: tuple[int, ...], cells: int) -> None:
    """Refuse a field of this `shape`, with that many `cells`, if it cannot fit."""
    available = available_memory()
    if cells <= (most := available // _BYTES_PER_CELL):
        return
    smaller = list(shape)
    for done, axis in enumerate(sorted(range(len(shape)), key=shape.__getitem__)):  # short axes cannot give as much
        smaller[axis] = max(1, int(shape[axis] * (most / cells) ** (1 / (len(shape) - done))))
        cells = cells // shape[axis] * smaller[axis]
    grid = f", such as a grid of {' x '.join(map(str, smaller))}" if len(shape) > 1 else ""
    raise ValueError(
        f"A field of {' x '.join(f'{side:,}' for side in shape)} cells needs about "
        f"{_BYTES_PER_CELL * math.prod(shape) // 10**9:,} GB of memory, but this machine has {available / 1e9:.0f} GB. "
        f"At most {most:,} cells would fit{grid}. State the field on fewer cells, and interpolate it in the model."
    )
