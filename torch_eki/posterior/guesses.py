"""A user's first guesses at the parameters."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..problem.labels import read
from ..problem.priors.physical import latent_or_nan
from ..problem.priors.prior import Prior

_HAIR = 1e-3  # of the way to the prior's median, by which a guess on a bound is moved inside


class Guesses(tuple[Any, ...]):
    """Each is a (parameters,) tensor, or pairs of a name and its tensor. A checkpoint can be compared with both."""

    @classmethod
    def of(cls, given: Any) -> "Guesses":
        """Check and copy a mapping, a list of mappings, or (parameters,) or (guesses, parameters) numbers."""
        if isinstance(given, cls):
            return given
        rows = [given] if isinstance(given, Mapping) else given
        if isinstance(rows, list | tuple) and rows and all(isinstance(row, Mapping) for row in rows):
            return cls(tuple((str(k), _finite(f"The guess at {k!r}", v)) for k, v in row.items()) for row in rows)
        values = _finite("guesses", given)
        if values.ndim > 2:
            raise ValueError(f"guesses must have one row a guess, got shape {tuple(values.shape)}.")
        if values.ndim and (axis := read("guesses", given).axes[-1]).labels is not None and not axis.counted:
            return cls(tuple(zip(map(str, axis.labels), row, strict=True)) for row in torch.atleast_2d(values))
        return cls(torch.atleast_2d(values) if values.numel() else ())

    def latent(self, prior: Prior) -> Tensor:
        """Return the (guesses, parameters) latent points. A parameter that a guess leaves out takes its median."""
        median = prior.to_physical(prior.uniform.new_zeros(1, prior.dimension))
        places = median.repeat(len(self), 1)
        for place, guess in zip(places, self, strict=True):
            for name, values in [("guesses", guess)] if isinstance(guess, Tensor) else guess:
                part = place if isinstance(guess, Tensor) else _part(prior, place, name)
                if values.numel() != part.numel() and (values.ndim or isinstance(guess, Tensor)):
                    raise ValueError(f"{name} must have {part.numel()} numbers in a guess, got {values.numel()}.")
                part.copy_(values.reshape(part.shape) if values.ndim else values)
        latent = latent_or_nan(prior, places)
        latent = latent.where(latent.isfinite(), latent_or_nan(prior, places.lerp(median, _HAIR)))
        for place, point in zip(places, latent, strict=True):
            if not point.isfinite().all():
                column = int(prior.to_latent(place[None])[0].abs().nan_to_num(torch.inf, torch.inf).argmax())
                raise ValueError(
                    f"guesses must lie within the prior, got {prior.names[column]}={float(place[column]):g}. "
                    "Check its units, or widen the prior."
                )
        return latent


def _finite(name: str, given: Any) -> Tensor:
    values = read(name, given, "cpu").values.clone()
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, got NaN or infinity. Use a mapping, and leave out what is unknown.")
    return values


def _part(prior: Prior, place: Tensor, name: str) -> Tensor:
    """Return the view of a (parameters,) `place` that a `name` stands for: a whole block, or one of its numbers."""
    if name in prior.shapes:
        return prior.split(place)[name]
    if name in prior.names:
        return place[prior.names.index(name)]
    raise ValueError(f"guesses must name parameters among {', '.join(prior.shapes)}, got {name!r}.")
