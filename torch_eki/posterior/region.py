"""The region in which the model fails, of any shape. Failures by chance are no part of it."""

import math

import torch
from torch import Tensor

from ..randomness import RandomStream
from ..sampling.gaussian import Gaussian
from ..solving.model import Solving
from .ledger import Ledger, Solve

_SURE = 2.0  # log odds that the model works, under which the region is suspected
_NUDGE = 5e-3  # in standard deviations: a retry this close meets the same region, but not the same accident
# The chance that a failure and all its retries were accidents, under which it counts as part of the region: in a new
# place, and where the region is already suspected.
_ACCIDENT = 1e-3, 0.1
_CONTROL = 6  # failures in a row, after which a solve that should work tells a region from a breakdown
_MOST_RETRIES = 6  # enough if a third of all solves fail by accident
_INSIDE, _AROUND = 2.0, 5.0  # radii of the cloud, within which a failure is looked into, and a solve shapes the edge
_MOST_SOLVES = 500  # in one fit, whose cost is their cube
_LENGTH = 3.0  # of the kernel, in radii of the cloud. Below it the kernel has no scale, and so suits any shape
_SHARPNESS = 300.0  # the prior's deviation of the log odds. A model works or fails, so it is large
_NEWTON_STEPS = 25  # the log odds at the edge grow by about 1 a step


class FailingRegion:
    """A kernel logistic regression on the solves that worked beside the good solve `mode`, and those that did not.

    Attributes:
        failed: The solves that lie in the region.
    """

    def __init__(self, ledger: Ledger, mode: Solve, random: RandomStream) -> None:
        self.ledger, self.mode, self.random = ledger, mode, random
        self.failed: list[Solve] = []
        self._explained: set[int] = set()
        self._accidents: list[Solve] = []
        self._fit: tuple[Gaussian, Tensor, Tensor] | None = None

    def odds(self, latent: Tensor) -> Tensor:
        """Return the (n,) log odds that the model works at (n, parameters) `latent` points."""
        if self._fit is None:
            return torch.full_like(latent[:, 0], math.inf)
        cloud, points, weights = self._fit
        return _kernel(_features(cloud, latent), points) @ weights

    def solve(self, latent: Tensor) -> Solving[list[Solve]]:
        """Solve (rows, parameters) `latent` points, which may fail without ending the run while the model is alive."""
        ledger = self.ledger
        if not any(solve.usable_beside(self.mode) for solve in ledger.solves[-_CONTROL:]):
            good = next(solve for solve in reversed(ledger.solves) if solve.usable_beside(self.mode))
            share = _NUDGE * (1 + self.random.uniform(1))
            yield from ledger.solve(good.latent.lerp(self.mode.latent, share)[None], risky=True)
        return (yield from ledger.solve(latent, risky=True))

    def explain(self, tested: list[Solve], cloud: Gaussian) -> Solving[None]:
        """Tell accidents from the region by solving again close by, for failures among `tested` or in the `cloud`."""
        lost = [s for s in self.ledger.solves if not s.usable_beside(self.mode) and s.index not in self._explained]
        for solve in lost:
            inside = _features(cloud, solve.latent[None]).norm() < _INSIDE
            if not (inside or any(solve is other for other in tested)):
                continue
            tries, limit = [solve], _ACCIDENT[bool(self.odds(solve.latent[None]) < _SURE)]
            while not tries[-1].usable_beside(self.mode) and len(tries) <= _MOST_RETRIES:
                if self._accident_rate(tries) ** len(tries) < limit:
                    break
                nudge = _NUDGE * (cloud.sample(1, self.random) - cloud.mean)
                tries += yield from self.solve(solve.latent + nudge)
            self._explained |= {one.index for one in tries}
            if tries[-1].usable_beside(self.mode):
                self._accidents += tries[:-1]
            else:
                self.failed.append(solve)
                if limit == _ACCIDENT[0]:
                    self.refit(cloud)

    def refit(self, cloud: Gaussian) -> None:
        """Place the edge, by the solves around the `cloud`."""
        if not self.failed:
            return
        good = [solve for solve in self.ledger.solves if solve.usable_beside(self.mode) and solve is not self.mode]
        points = _features(cloud, torch.stack([solve.latent for solve in (self.mode, *self.failed, *good)]))
        works = torch.ones_like(points[:, 0])
        works[1 : 1 + len(self.failed)] = 0
        distances, rows = (points.norm(dim=1) * works).sort(stable=True)
        rows = rows[(distances < _AROUND) | (rows == 0)][:_MOST_SOLVES]
        points, works = points[rows], works[rows]
        kernel, odds = _kernel(points, points), torch.zeros_like(works)
        for _ in range(_NEWTON_STEPS):
            # Where a point is on the wrong side, the full curvature keeps the step short.
            doubt = (odds * (1 - 2 * works)).sigmoid().clamp_min(1e-12)
            weights = torch.linalg.solve_ex(kernel + torch.diag(1 / doubt), odds + 2 * works - 1).result
            odds = kernel @ weights
        self._fit = cloud, points, weights

    def _accident_rate(self, tries: list[Solve]) -> float:
        """Estimate it by Laplace's rule. Until a region is known, any other failure may have been an accident."""
        good = sum(solve.usable_beside(self.mode) for solve in self.ledger.solves)
        count = len(self._accidents) if self.failed else len(self.ledger.solves) - good - len(tries)
        return (count + 1) / (count + good + 2)


def _features(cloud: Gaussian, latent: Tensor) -> Tensor:
    """Map (n, parameters) `latent` points to offsets in radii of the whitened `cloud`."""
    return cloud.whiten(latent) / math.sqrt(latent.shape[1])


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    """Return the (n, m) covariance of the log odds: a plane, plus a Matern kernel of smoothness 3/2."""
    distances = torch.cdist(first, second) / _LENGTH
    return _SHARPNESS**2 * (1 + first @ second.T + (1 + distances) * (-distances).exp())
