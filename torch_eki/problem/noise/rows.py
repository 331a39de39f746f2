"""The observations as the noise sees them: those that are present, in groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import labels


class Rows:
    """The observations that are present. Every (present,) tensor of the noise is in their order.

    Args:
        observations: In their own shape, with NaN where one is missing.
        groups: A label for each observation, or for each row of a table. None makes each measured column a group.

    Attributes:
        data: (present,).
        group: (present,) each one's place in `names`.
        names: The groups' labels: numbers in rising order, and others as they first appear.
        labelled: Whether the groups were given, and are not just the columns.
    """

    def __init__(self, observations: Tensor, axes: tuple[labels.Axis, ...], groups: Any = None) -> None:
        self.shape, self.axes, self.present = observations.shape, axes, ~observations.isnan()
        self.data, self.labelled = observations[self.present], groups is not None
        columns = self.shape[-1] if len(self.shape) > 1 else 1
        self.column = torch.arange(columns, device=observations.device).expand(self.shape or (1,))
        self.column = self.column.reshape(self.shape)[self.present]
        if groups is None:
            known = axes[-1].labels if len(axes) > 1 else None
            self.names = tuple(map(str, range(columns) if known is None else known.tolist()))
            self.group = self.column
        else:
            self.names, numbers = numbered(groups)
            if (axes_of := labels.axes_of(groups)) is not None:
                numbers = labels.Labelled(numbers, axes_of)  # type: ignore[assignment]
            self.group = self.read("groups", numbers, along_rows=True).long()

    def read(self, name: str, given: Any, along_rows: bool = False) -> Tensor:
        """Return (present,) values from one number, one an observation, or one a column of a table.

        With `along_rows`, one value a row of a table is taken too, and first.
        """
        return self.read_all(name, given, along_rows)[self.present]

    def read_all(self, name: str, given: Any, along_rows: bool = False) -> Tensor:
        """Return what `read` does in the observations' shape, with the values of the missing ones."""
        values = labels.aligned(name, given, self.axes, self.data.device, spread=True).to(self.data.device)
        shape, size = self.shape, self.present.numel()
        if values.numel() == size and values.shape in (shape, (size,), (1,) * values.ndim):
            return values.reshape(shape)
        if along_rows and len(shape) > 1 and values.shape in (shape[:1], (*shape[:-1], 1)):
            return values.reshape(*values.shape, *[1] * (len(shape) - values.ndim)).expand(shape)
        if values.numel() == 1 or values.shape == shape[-1:]:
            return values.flatten().expand(shape)
        raise ValueError(
            f"{name} must be one {'label' if name == 'groups' else 'number'}, "
            f"one a {'row' if along_rows else 'column'}, or have the observations' shape "
            f"{tuple(shape)}, got shape {tuple(values.shape)}."
            + (" Pass a covariance matrix as noise_cov." if name.endswith("std") else "")
        )

    def describe(self, row: Tensor | int) -> str:
        """Name the observation at a place among those that are present."""
        group = [self.names[int(self.group[row])]] if self.labelled else []
        return labels.observation(self.axes, int(self.present.flatten().nonzero()[row, 0]), *group)

    def first(self, faulty: Tensor) -> str:
        """Give the value and the name of the first observation at which (present,) `faulty` is true."""
        row = faulty.int().argmax()
        return f"{float(self.data[row]):g} at {self.describe(row)}"


def numbered(groups: Any) -> tuple[tuple[str, ...], Tensor]:
    """Return the distinct labels in an array of any shape, and each entry's place among them."""
    values = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if isinstance(groups, str | Mapping) or values.ndim == 0:
        raise TypeError(f"groups must hold a label for each observation, got {groups!r}. Pass the column itself.")
    if values.dtype.kind not in "biuf":
        values = values.astype(str)
    distinct, first, places = np.unique(values, return_index=True, return_inverse=True)
    order = first.argsort() if values.dtype.kind == "U" else np.arange(len(distinct))
    names = tuple(f"{name:.15g}" if isinstance(name, float) else str(name) for name in distinct[order].tolist())
    return names, torch.tensor(order.argsort()[places].reshape(values.shape), dtype=torch.float64, device="cpu")
