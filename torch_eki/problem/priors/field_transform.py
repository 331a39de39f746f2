"""The map from latent variables to a `GaussianField`."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...storage.fingerprint import Fingerprint
from .gaussian_field import GaussianField
from .matern import matern
from .transforms import Transform

_CHUNK = 2**21  # numbers that are mapped at once: they stay in the cache, and their copies take no room


class FieldTransform(Transform):
    """Its latent variables are the coefficients of the field's modes, the smoothest first.

    Attributes:
        points: (cells, dimensions) on the CPU, where they stay. So does the (dimensions,) `length`.
    """

    correlated = True
    loc: Tensor
    scale: Tensor

    def __init__(self, field: GaussianField) -> None:
        super().__init__(len(field.loc), loc=field.loc, scale=field.scale, low=0.0 if field.log else -math.inf)
        self.shape, self.spacing, self.log = tuple(field.event_shape), field.spacing, field.log
        self.points, self.length = field.points, field.length
        # Moving a module replaces its buffers, so this copy can share their memory with the field's own root.
        self.root = copy.deepcopy(field.root, {id(buffer): buffer for buffer in field.root.buffers()})
        points = field.scaled_points
        others = torch.stack([points.roll(1, 0), points.roll(math.isqrt(len(points)), 0), points.flip(0)])
        self._correlations = matern((others - points).norm(dim=2), field.smoothness)
        self.fingerprint = Fingerprint("field", torch.cat([self._correlations.mean(1), points.new_tensor([field.log])]))

    def forward(self, latent: Tensor, dtype: torch.dtype) -> Tensor:
        return self._chunked(lambda rows: self.from_scores(self.root(rows), dtype), latent)

    def mix(self, latent: Tensor) -> Tensor:
        return self._chunked(self.root, latent)

    def unmix(self, scores: Tensor) -> Tensor:
        return self._chunked(self.root.inverse, scores)

    def _physical(self, scores: Tensor) -> Tensor:
        values = torch.addcmul(self.loc, self.scale, scores)
        return values.exp() if self.log else values

    def to_latent(self, physical: Tensor) -> Tensor:
        return self._chunked(
            lambda rows: self.root.inverse(((rows.log() if self.log else rows) - self.loc) / self.scale), physical
        )

    def signature(self, latent: Tensor) -> Tensor:
        """The root's last digits differ between machines, so a few correlations stand for it."""
        return self.from_scores(latent + self._correlations.to(latent), torch.float64)

    def importance(self) -> Tensor:
        return self.root.importance

    def layout(self) -> dict[str, Any]:
        """Return what `Prior.fields` tells of this one."""
        marginals = {"mean": self.loc.to("cpu", torch.float64), "std": self.scale.to("cpu", torch.float64)}
        return {"shape": self.shape, "points": self.points, "spacing": self.spacing, "log": self.log} | marginals

    def _chunked(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        """Apply a `function` of (rows, cells) to (..., cells) `values`."""
        rows, step = values.reshape(-1, self.size), max(1, _CHUNK // self.size)
        if len(rows) <= step or values.requires_grad:
            return function(rows).reshape(values.shape)
        found = function(rows[:1]).new_empty(rows.shape)
        for part, target in zip(rows.split(step), found.split(step), strict=True):
            target.copy_(function(part))
        return found.view(values.shape)
