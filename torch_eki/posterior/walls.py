"""Regions in which the model fails, each cut off by a plane. Failures by chance cut nothing."""

import numpy as np
import torch
from torch import Tensor

from ..sampling.gaussian import Gaussian
from .ledger import Solve


class Walls:
    """Attributes:
    regions: For each wall, the failed solves behind it.
    """

    def __init__(self) -> None:
        self.regions: list[list[Solve]] = []
        self._planes: list[tuple[Tensor, Tensor]] = []

    def outside(self, latent: Tensor) -> Tensor:
        """Return (n,) booleans for the (n, parameters) `latent` points that lie behind a wall."""
        beyond = torch.zeros_like(latent[:, 0], dtype=torch.bool)
        for normal, offset in self._planes:
            beyond |= latent @ normal > offset
        return beyond

    def extend(self, failed: Solve, good: Tensor, cloud: Gaussian) -> bool:
        """Put `failed` behind a wall that stands, if one plane can still part them from the (n, parameters) `good`."""
        for region in self.regions:
            if _plane([*region, failed], good, cloud) is not None:
                region.append(failed)
                return True
        return False

    def place(self, good: Tensor, cloud: Gaussian) -> None:
        """Set each wall midway between its region and the (n, parameters) `good` points. Drop those that cannot be."""
        planes = [_plane(region, good, cloud) for region in self.regions]
        self.regions = [region for region, plane in zip(self.regions, planes, strict=True) if plane is not None]
        self._planes = [plane for plane in planes if plane is not None]


def _plane(region: list[Solve], good: Tensor, cloud: Gaussian) -> tuple[Tensor, Tensor] | None:
    """Return the (parameters,) normal and the offset of the plane that bisects the gap between two convex hulls."""
    from scipy.optimize import nnls

    bad, solved = (cloud.whiten(part).cpu().numpy() for part in (torch.stack([s.latent for s in region]), good))
    is_bad = np.arange(len(bad) + len(solved)) < len(bad)
    points = np.concatenate([bad, -solved]).T
    system = np.vstack([points, 1e4 * is_bad, 1e4 * ~is_bad])  # the last two rows make each set's weights sum to 1
    gap = points @ nnls(system, np.r_[np.zeros(len(points)), 1e4, 1e4], maxiter=50 * system.shape[1])[0]
    near, far = (solved @ gap).max(), (bad @ gap).min()
    if not far - near > 1e-4 * np.linalg.norm(gap):
        return None
    normal = (cloud.directions / cloud.spreads) @ cloud.directions.T @ cloud.mean.new_tensor(gap)
    return normal, float(near + far) / 2 + cloud.mean @ normal
