"""The parameters' names, which also tell how a flat vector falls into numbers, vectors and fields."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]


class Array(NamedTuple):
    """One prior's (cells,) `columns` among all parameters, in row-major order, and its shape: () for a number."""

    columns: np.ndarray
    shape: Shape


class Names(tuple[str, ...]):
    """Names such as "rate", "c[0]" and "k[3,4]". They are parsed once, and a field travels to a worker as its shape."""

    @functools.cached_property
    def groups(self) -> dict[str, list[int]]:
        """The columns of each prior: "k[0]" and "k[1]" both belong to k."""
        groups: dict[str, list[int]] = {}
        for column, name in enumerate(self):
            groups.setdefault(stem(name), []).append(column)
        return groups

    @functools.cached_property
    def arrays(self) -> dict[str, Array]:
        return {name: Array(np.array(columns), self._shape(name, columns)) for name, columns in self.groups.items()}

    @functools.cached_property
    def columns(self) -> dict[str, int]:
        return dict(zip(self, itertools.count()))

    def split(self, values: np.ndarray) -> dict[str, Any]:
        """Return (parameters,) `values` by prior, each as a float or as an array in its shape."""
        return {
            name: values[columns].reshape(shape) if shape else float(values[columns[0]])
            for name, (columns, shape) in self.arrays.items()
        }

    def _shape(self, name: str, columns: list[int]) -> Shape:
        own = [self[column] for column in columns]
        if name in own:
            return ()
        last = own[-1][len(name) + 1 : -1].split(",")
        shape = tuple(int(index) + 1 for index in last) if all(map(str.isdecimal, last)) else ()
        whole = len(shape) > 1 and math.prod(shape) == len(own) and own == cells(name, shape)
        return shape if whole else (len(own),)

    @functools.cached_property
    def _packed(self) -> tuple[tuple[str, Shape], ...] | None:
        packed = tuple((name, array.shape) for name, array in self.arrays.items())
        return packed if of_shapes(packed) == self else None

    def __reduce__(self) -> tuple[Any, ...]:
        return (as_names, (tuple(self),)) if self._packed is None else (of_shapes, (self._packed,))


def stem(name: str) -> str:
    """Return the name of the prior that a parameter belongs to."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def cells(name: str, shape: Shape) -> list[str]:
    """Name the cells of an array, row by row."""
    indices = itertools.product(*(map(str, range(size)) for size in shape))
    return [f"{name}[{','.join(index)}]" for index in indices] if shape else [name]


@functools.lru_cache(maxsize=32)
def of_shapes(shapes: tuple[tuple[str, Shape], ...]) -> Names:
    """Return the names of arrays that stand side by side."""
    return Names(cell for name, shape in shapes for cell in cells(name, shape))


def as_names(names: Iterable[str]) -> Names:
    return names if isinstance(names, Names) else _known(tuple(names))


@functools.lru_cache(maxsize=32)
def _known(names: tuple[str, ...]) -> Names:
    return Names(names)


def group_columns(names: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns of each prior. The lists are shared: do not change them."""
    return dict(as_names(names).groups)
