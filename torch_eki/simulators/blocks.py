"""Block averages of fields, for a model on a coarser grid than the prior's."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import check_integer
from .adapter import Task
from .names import Names, Shape, as_names, of_shapes

# Each mean is the arithmetic one between a transformation and its inverse.
_MEANS: dict[str, tuple[Any, Any]] = {
    "arithmetic": (np.asarray, np.asarray),
    "geometric": (np.log, np.exp),
    "harmonic": (np.reciprocal, np.reciprocal),
}


@dataclass(frozen=True)
class Blocks:
    """The `grid` that a model wants its fields on, and the kind of `average`. Each is for all fields, or by name."""

    grid: Shape | dict[str, Shape]
    average: str | dict[str, str]

    @classmethod
    def checked(cls, grid: Any, average: Any) -> "Blocks | None":
        if grid is None:
            if average is not None:
                raise ValueError("average needs a grid to average on, got none. Give the model's own, as in [8, 8].")
            return None
        average = dict(average) if isinstance(average, Mapping) else average or "arithmetic"
        for kind in average.values() if isinstance(average, dict) else [average]:
            if not isinstance(kind, str) or kind not in _MEANS:
                raise ValueError(f"average must be one of {', '.join(_MEANS)}, got {kind!r}.")
        return cls({str(k): _shape(v) for k, v in grid.items()} if isinstance(grid, Mapping) else _shape(grid), average)

    @property
    def label(self) -> str:
        """What a checkpoint compares."""
        return f" on the grid {self.grid} by {self.average} means"

    def before(self, task: Task, names: Sequence[str]) -> Task:
        """Return a task that averages the fields among `names`, and passes all on to `task`."""
        self.coarse_names(names)
        return _Averaged(self, task)

    def coarse_names(self, names: Sequence[str]) -> Names:
        fine = {name: array.shape for name, array in as_names(names).arrays.items()}
        got = ", ".join(f"{name} of shape {shape}" for name, shape in fine.items() if shape) or "only numbers"
        if isinstance(self.grid, dict):
            coarse = self.grid
        elif not (coarse := {name: self.grid for name, shape in fine.items() if len(shape) == len(self.grid)}):
            raise ValueError(f"grid needs a field with as many axes as {list(self.grid)} among the priors, got {got}.")
        for name in self.average if isinstance(self.average, dict) else ():
            if not fine.get(name):
                raise ValueError(f"average must name fields, got {name}. The priors have {got}.")
        for name, shape in coarse.items():
            if len(own := fine.get(name, ())) != len(shape) or any(map(int.__gt__, shape, own)):
                raise ValueError(
                    f"grid must have a field's axes and be no finer, got {list(shape)} for {name}. "
                    f"The priors have {got}."
                )
        return of_shapes(tuple((fine | coarse).items()))

    def mean_of(self, name: str) -> str:
        return self.average.get(name, "arithmetic") if isinstance(self.average, dict) else self.average


@dataclass(frozen=True)
class _Averaged:
    blocks: Blocks
    task: Task

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        coarse, parts = self.blocks.coarse_names(names), as_names(names).split(values)
        for name, (_, shape) in coarse.arrays.items():
            if shape != np.shape(parts[name]):
                if (mean := self.blocks.mean_of(name)) != "arithmetic" and not (parts[name] > 0).all():
                    raise ValueError(f"A {mean} average needs positive values, got {parts[name].min():g} in {name}.")
                parts[name] = block_average(parts[name], shape, mean)
        return self.task(np.concatenate([np.ravel(part) for part in parts.values()]), coarse)


def block_average(field: np.ndarray, shape: Shape, mean: str) -> np.ndarray:
    """Average a `field` on to another `shape` over the same extent. A cell counts by its share in each block."""
    forward, back = _MEANS[mean]
    field = forward(field)
    for coarse in shape:  # each turn takes the first axis and appends the new one
        field = np.tensordot(field, _overlaps(len(field), coarse), (0, 0))
    return back(field)


@functools.lru_cache(maxsize=16)
def _overlaps(fine: int, coarse: int) -> np.ndarray:
    """Return (fine, coarse) the share of each block that each cell covers."""
    cells, blocks = np.arange(fine + 1)[:, None] * coarse, np.arange(coarse + 1) * fine
    return (np.minimum(cells[1:], blocks[1:]) - np.maximum(cells[:-1], blocks[:-1])).clip(0) / fine


def _shape(given: Any) -> Shape:
    sizes = list(given) if isinstance(given, list | tuple) and given else [given]
    for size in sizes:
        check_integer("Each size in grid", size, 1)
    return tuple(map(int, sizes))
