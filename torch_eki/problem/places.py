"""Where the observations were made, in the coordinates of the prior's fields."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import as_float64
from .priors.prior import Prior

_REACH = 2  # in a field's extents, or in its lengths: places that all lie farther off are in other coordinates


def observation_places(given: Any, prior: Prior, shape: Sequence[int], device: torch.device) -> Tensor | None:
    """Return the (observations, dimensions) places of observations of this `shape`. A row of NaN has no place.

    Args:
        given: (*shape, dimensions) or flat; or with 1 along an axis, or without the first axes, where places repeat.
    """
    if given is None:
        return None
    if not (fields := [block for _, block in prior.field_blocks()]):
        raise ValueError("places needs a GaussianField in the prior, got none. Remove places, or state the field.")
    places, count = as_float64("places", given, device), math.prod(shape)
    counts = sorted({field.points.shape[1] for field in fields})
    if counts == [1] and places.shape[-1:] != (1,):
        places = places[..., None]
    sides = zip(reversed(places.shape[:-1]), reversed(shape), strict=False)
    spreads = 1 < places.ndim <= len(shape) + 1 and all(got in (1, side) for got, side in sides)
    if not (spreads or places.shape[:-1] == (count,)) or places.shape[-1] not in counts:
        raise ValueError(
            f"places must have shape {(*shape, counts[-1])}, with the coordinates of each observation, "
            f"got {tuple(places.shape)}."
        )
    places = (places.expand(*shape, -1) if spreads else places).reshape(count, -1)
    placed = places.isfinite().all(1)
    if not placed.any() or not (placed | places.isnan().all(1)).all():
        raise ValueError("places must be finite, got NaN or infinity. Only a whole row of NaN means no place.")
    known = places[placed].cpu()
    for field in fields:
        if field.points.shape[1] == places.shape[1]:
            low, high = field.points.amin(0), field.points.amax(0)
            if ((known - (low + high) / 2).abs() <= _REACH * (high - low).maximum(field.length)).all(1).any():
                return places
            box = f"{low.tolist()} to {high.tolist()}"
    raise ValueError(
        f"places must be in the coordinates of the field, which spans {box}, got all of them far outside, such as "
        f"{known[0].tolist()}. Check their units, and the grid's origin."
    )
