"""Serial correlation that decays exponentially. A reading depends only on the one before, so no matrix is formed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .rows import Rows


def series_of(rows: Rows, times: Any) -> dict[str, Tensor]:
    """Return each reading's (present,) "previous" and "next" one in its series, and its "gap" in time to the first.

    A series is a group; in a table whose columns share their times, it is a group's part of one column.
    """
    if times is None:
        times = torch.arange(rows.shape[0] if rows.shape else 1, device=rows.data.device)
    times = rows.read("times", times, along_rows=True)
    if (bad := ~times.isfinite()).any():
        raise ValueError(f"times must be finite, got {float(times[bad][0])} for the value {rows.first(bad)}.")
    line = rows.present.flatten().nonzero()[:, 0] // (rows.shape[-1] if len(rows.shape) > 1 else 1)
    shared = bool((times.diff()[line.diff() == 0] == 0).all())
    series = rows.group * (int(rows.column.max()) + 1) + rows.column * shared
    order = times.argsort(stable=True)
    order = order[series[order].argsort(stable=True)]
    follows = series[order].diff() == 0
    later, earlier = order[1:][follows], order[:-1][follows]
    own = torch.arange(len(times), device=times.device)
    gap = torch.full_like(times, math.inf).index_copy(0, later, times[later] - times[earlier])
    if (repeated := gap == 0).any():
        row = repeated.int().argmax()
        raise ValueError(
            f"Correlated noise needs distinct times within a group, got the time {float(times[row]):g} again at "
            f"{rows.describe(row)}. Give each sensor its own label in groups, or average the repeated readings."
        )
    return {"previous": own.index_copy(0, later, earlier), "next": own.index_copy(0, earlier, later), "gap": gap}


@dataclass(frozen=True)
class Autoregression:
    """Each value is `carried` times the `previous` one, plus `fresh` times a new standard normal.

    Attributes:
        previous, next: (present,) places, which are a reading's own at the ends of a series.
        carried, fresh: (..., present).
    """

    previous: Tensor
    next: Tensor
    carried: Tensor
    fresh: Tensor

    @classmethod
    def of(cls, settings: Mapping[str, Tensor]) -> "Autoregression | None":
        """Return the process of a noise's `settings`, or None if its readings are independent."""
        if "previous" not in settings:
            return None
        gap = settings["gap"]
        rate = gap.nan_to_num(posinf=1.0) / -settings["correlation_time"].clamp_min(1e-150)
        carried = rate.exp() * gap.isfinite()
        return cls(settings["previous"], settings["next"], carried, (1 - carried**2).clamp_min(1e-15).sqrt())

    def whiten(self, values: Tensor) -> Tensor:
        """Map (..., present) `values` of this process to independent ones."""
        return torch.addcmul(values, self.carried, values.index_select(-1, self.previous), value=-1) / self.fresh

    def color(self, values: Tensor) -> Tensor:
        """Undo `whiten`, for (..., present) `values`."""
        return _accumulate(self.carried, self.fresh * values, self.previous)

    def color_transposed(self, values: Tensor) -> Tensor:
        """Apply the transpose of `color` to (..., present) `values`."""
        last = self.next == torch.arange(len(self.next), device=self.next.device)
        return self.fresh * _accumulate(self.carried.index_select(-1, self.next) * ~last, values, self.next)


def _accumulate(factors: Tensor, values: Tensor, links: Tensor) -> Tensor:
    """Solve x = values + factors * x[links] for (..., present) tensors, by doubling the (present,) `links`."""
    for _ in range(len(links).bit_length()):
        values = torch.addcmul(values, factors, values.index_select(-1, links))
        factors, links = factors * factors.index_select(-1, links), links[links]
    return values
