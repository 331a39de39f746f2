"""The names that tables and labelled arrays carry, and how one is put in the order of another.

Labels that we know are followed, labels that we have never seen are ignored, and a partial match is refused.
pandas, xarray, Polars and Arrow are recognised by their attributes, so none of them is imported.
"""

import itertools
import math
import numbers
import operator
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_float64, sole_variable

_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of an array.

    Attributes:
        labels: (size,) one a position, if there are any.
        counted: Whether the labels are only 0, 1, 2, ..., which pandas gives whatever it is not told about.
    """

    size: int
    name: Hashable | None = None
    labels: np.ndarray | None = None
    counted: bool = False

    @classmethod
    def labelled(cls, labels: Any, name: Hashable | None = None) -> "Axis":
        values = np.fromiter(labels, object) if isinstance(labels, list | tuple) else np.asarray(labels)
        if values.dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[us]")  # the resolution that Python's own types have
        counted = values.dtype.kind in "iu" and np.array_equal(values, np.arange(len(values)))
        return cls(len(values), name, values, counted)

    def __str__(self) -> str:
        return _listed([] if self.labels is None else self.labels.tolist())


class Labelled(NamedTuple):
    """Float64 numbers of any shape, and their axes."""

    values: Tensor
    axes: tuple[Axis, ...]


class Solves(tuple[Tensor, Tensor]):
    """Earlier solves as two float64 tensors. They keep their labels until a problem says which order is right."""

    _parts: tuple[Labelled, ...]

    @classmethod
    def of(cls, given: Any) -> "Solves":
        """Check and copy what a user gave as (parameters, outputs)."""
        if isinstance(given, cls):
            return given
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise TypeError(f"solves must be (parameters, outputs), such as result.solves, got {type(given).__name__}.")
        parts = tuple(read("solves", part) for part in given)
        solves = cls(part.values for part in parts)
        solves._parts = parts
        return solves

    def aligned(self, names: Sequence[str], axes: Sequence[Axis]) -> tuple[Tensor, Tensor]:
        """Return (solves, parameters) and (solves, observations), for a prior's `names` and a problem's `axes`."""
        parameters, outputs = aligned_solves("solves' ", self._parts[0], self._parts[1], names, axes)
        if outputs.ndim > 2:
            check_arrangement("Each output of solves", outputs.shape[1:], [axis.size for axis in axes])
            outputs = outputs.flatten(1)
        return parameters, outputs


def axes_of(value: Any) -> tuple[Axis, ...] | None:
    """Return the axes of a table or labelled array, or None for anything else."""
    if isinstance(value, Tensor | np.ndarray):
        return None
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        names = [None if re.fullmatch(r"dim_\d+", str(dim)) else dim for dim in value.dims]
        return tuple(
            Axis(size, name) if (found := _coordinate(value, dim)) is None else Axis.labelled(found, name)
            for dim, name, size in zip(value.dims, names, value.shape, strict=True)
        )
    if hasattr(value, "axes") and hasattr(value, "iloc"):
        return tuple(Axis.labelled(index, index.name) for index in value.axes)
    if (columns := getattr(value, "column_names", None) or getattr(value, "columns", None)) is not None:
        return Axis(len(value)), Axis.labelled(list(columns))
    return None


def read(name: str, value: Any, device: torch.device | str | None = None) -> Labelled:
    """Return the float64 numbers of any array-like, and its axes. A list of labelled rows follows its first."""
    if isinstance(value, Labelled):
        return value
    value = sole_variable(name, value)
    if isinstance(value, list | tuple) and value and (inner := axes_of(sole_variable(name, value[0]))):
        values = as_float64(name, [aligned(name, row, inner) for row in value], device)
        return Labelled(values, (Axis(len(value)), *inner))
    values = as_float64(name, value, device)
    return Labelled(values, axes_of(value) or tuple(map(Axis, values.shape)))


def aligned(
    name: str, value: Any, wanted: Sequence[Axis], device: torch.device | str | None = None, spread: bool = False
) -> Tensor:
    """Read `value`, and put its axes and entries in the order of the `wanted` axes as far as its labels tell.

    The caller checks the shape. With `spread`, a value that names only some of the axes is repeated along the others.
    """
    values, axes = read(name, value, device)
    if all(axis.labels is None and axis.name is None for axis in axes):
        return values
    own, sought = [a for a in axes if a.size != 1], [a for a in wanted if a.size != 1]
    squeezed, pairs = values.reshape([axis.size for axis in own]), _pair(own, sought)
    if len(own) == len(sought):
        rest = (i for i in range(len(own)) if i not in pairs.values())
        pairs = {j: pairs[j] if j in pairs else next(rest) for j in range(len(sought))}
    elif not (spread and len(pairs) == len(own)):
        return _restacked(name, squeezed, own, sought, values)
    pairs = dict(sorted(pairs.items()))
    squeezed = squeezed.permute(list(pairs.values()))
    for place, (j, i) in enumerate(pairs.items()):
        if (order := _order(name, own[i], sought[j])) is not None:
            squeezed = squeezed.index_select(place, torch.tensor(order, device=values.device))
    if list(squeezed.shape) != [sought[j].size for j in pairs]:
        return values
    full = squeezed.reshape([axis.size if j in pairs else 1 for j, axis in enumerate(sought)])
    return full.expand([axis.size for axis in sought]).reshape([axis.size for axis in wanted])


def aligned_solves(
    prefix: str, parameters: Any, outputs: Any, names: Sequence[str], axes: Sequence[Axis] | None = None
) -> tuple[Tensor, Tensor]:
    """Read (points, parameters) and (points, ...) tables, with the columns in the order of `names` and `axes`."""
    first, second = f"{prefix}parameters", f"{prefix}outputs"
    parameters, outputs = read(first, parameters), read(second, outputs)
    points, own = parameters
    columns = Axis.labelled(tuple(names))
    rows = own[:1]
    if len(own) == 2:
        rows = own[1:] if _pair(own, [columns]) == {0: 0} else rows
        points = aligned(first, parameters, [*rows, columns])
    return points, aligned(second, outputs, [*rows, *(outputs.axes[1:] if axes is None else axes)])


def aligned_mapping(name: str, given: Mapping[Any, Any], columns: Axis) -> dict[Any, Any]:
    """Put a mapping with one entry a column in the order of the `columns`."""
    order, items = _order(name, Axis.labelled(list(given)), columns), list(given.items())
    return dict(items if order is None else (items[i] for i in order))


def flattened(axes: Sequence[Axis]) -> Axis:
    """Return the one axis of an array that is read row by row. Several labelled axes give tuples as labels."""
    long = [axis for axis in axes if axis.size != 1]
    if len(long) == 1:
        return long[0]
    labelled = [axis.labels.tolist() for axis in long if axis.labels is not None]
    if long and len(labelled) == len(long):
        return Axis.labelled(list(itertools.product(*labelled)))
    return Axis(math.prod(axis.size for axis in axes))


def check_arrangement(name: str, shape: Sequence[int], wanted: Sequence[int]) -> None:
    """Refuse a `shape` with as many entries as the `wanted` one, unless it only joins or splits adjacent axes."""
    own, sought = ({*itertools.accumulate(sizes, operator.mul)} - {1} for sizes in (shape, wanted))
    if math.prod(shape) == math.prod(wanted) and not (own <= sought or sought <= own):
        raise ValueError(
            f"{name} must have the observations' shape {tuple(wanted)} or be flat, got shape {tuple(shape)}. "
            "It looks transposed: put its axes in the order of the observations'."
        )


def observation(axes: Sequence[Axis], index: int, *more: str) -> str:
    """Name the entry with a flat `index` by that, by its labels unless they only repeat it, and by `more`."""
    found = []
    if len(axes) > 1 or any(axis.labels is not None and not axis.counted for axis in axes):
        for axis, i in zip(axes, np.unravel_index(index, [axis.size for axis in axes]), strict=True):
            label = i if axis.labels is None else axis.labels[i]
            found.append(f"{label}" if axis.name is None else f"{axis.name}={label}")
    return f"observation {index}" + (f" [{', '.join([*found, *more])}]" if found or more else "")


def _coordinate(array: Any, dim: Hashable) -> Any:
    """Return the labels along a DataArray's `dim`: its index, or else a coordinate that tells the entries apart."""
    if dim in array.indexes:
        return array.indexes[dim]
    along = [array.coords[key].values for key in sorted(array.coords, key=str) if array.coords[key].dims == (dim,)]
    distinct = [values for values in along if len(set(values.tolist())) == len(values)]
    return min(distinct, key=lambda values: values.dtype.kind not in "OSU", default=None)  # names before numbers


def _pair(own: Sequence[Axis], sought: Sequence[Axis]) -> dict[int, int]:
    """Map each sought axis that has a counterpart to that, by name or else by labels. Equal places go first."""
    pairs: dict[int, int] = {}
    places = sorted(itertools.product(range(len(sought)), range(len(own))), key=lambda pair: pair[0] != pair[1])
    for related in (lambda a, b: a.name is not None and a.name == b.name, _covers):
        for j, i in places:
            if j not in pairs and i not in pairs.values() and related(own[i], sought[j]):
                pairs[j] = i
    return pairs


def _covers(own: Axis, sought: Axis) -> bool:
    if own.labels is None or sought.labels is None or own.counted or sought.counted:
        return False
    return _same(own.labels, sought.labels) or {*map(loose, sought.labels.tolist())} <= {
        *map(loose, own.labels.tolist())
    }


def _order(name: str, own: Axis, sought: Axis) -> list[int] | None:
    """Return the position in `own` of each sought label, or None to keep the order."""
    if own.labels is None or sought.labels is None or _same(own.labels, sought.labels):
        return None
    given, known = own.labels.tolist(), sought.labels.tolist()
    advice = "Give both the same labels, or pass .to_numpy() to go by position."
    if own.counted or sought.counted:
        if own.size == sought.size and set(given) == set(known):
            raise ValueError(
                f"{name} has the labels {own} where {sought} were expected. These may be row numbers from before "
                f"a sort, so the right order is unclear. {advice}"
            )
        return None
    keys: tuple[Callable[[Any], Hashable], ...] = (lambda label: label, loose)
    for key in keys:
        positions, needed = {key(label): i for i, label in enumerate(given)}, [*map(key, known)]
        if needed == [*map(key, given)]:
            return None
        if len(positions) == len(given) and all(label in positions for label in needed):
            return [positions[label] for label in needed]
    missing = [label for label in known if loose(label) not in positions]
    if len(missing) == len(known):
        return None
    fault = f"It lacks {_listed(missing)}" if missing else "A label is repeated, so they cannot be matched"
    raise ValueError(f"{name} must have the labels {sought}, in any order, got {own}. {fault}. {advice}")


def _restacked(name: str, values: Tensor, own: list[Axis], sought: list[Axis], otherwise: Tensor) -> Tensor:
    """Match an axis whose labels are pairs, as in a stacked table, with the two last axes of the other side."""
    stacked, split = (own, sought) if len(own) < len(sought) else (sought, own)
    if not stacked or len(split) != len(stacked) + 1 or stacked[-1].labels is None:
        return otherwise
    first, second = (range(axis.size) if axis.labels is None else axis.labels.tolist() for axis in split[-2:])
    pairs, present = list(itertools.product(first, second)), set(stacked[-1].labels.tolist())
    joined = max(pairs, [pair[::-1] for pair in pairs], key=lambda labels: len(present.intersection(labels)))
    if stacked is own:
        order = _order(name, own[-1], Axis.labelled(joined))
    else:
        order, values = _order(name, Axis.labelled(joined), sought[-1]), values.flatten(-2)
    return otherwise if order is None else values[..., order].reshape(*otherwise.shape[: len(stacked) - 1], -1)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.dtype == second.dtype and np.array_equal(first, second)


def loose(label: Any) -> Hashable:
    """Forget what differs between two spellings of one label: case, padding, rounding, and number or text."""
    if isinstance(label, tuple):
        return tuple(map(loose, label))
    return f"{float(label):.6g}" if isinstance(label, numbers.Real) else str(label).strip().casefold()


def _listed(labels: list[Any]) -> str:
    return "[" + ", ".join([*map(str, labels[:_SHOWN]), *["..."] * (len(labels) > _SHOWN)]) + "]"
