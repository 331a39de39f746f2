"""The emulator of the residuals around one mode, with the settings that best predict the solves left out."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..surrogates.kernel import KernelFit
from .compression import compress
from .ledger import Ledger, Solve
from .search.minimum import Minimum

# What is chosen by leave-one-out error, each in order, so that a choice can move to a neighbour.
OPTIONS: dict[str, tuple[float, ...]] = {
    "physical": (False, True),  # models are often nearly linear in their own units, and not in latent ones
    "whitening": (0.0, 0.25, 0.5, 1.0),  # the kernel's metric, from the prior's to the posterior's
    "length": (0.3, 1.0, 3.0, 10.0, 30.0),  # in radii of the cloud
    "smoothness": (2.5, 4.5),
    "nugget": (1e-14, 1e-11, 1e-8, 1e-6, 1e-4, 1e-2, 1.0),
    "reach": (2.0, 5.0, 15.0),  # how far from the cloud a solve may lie, in its radii
    "ceiling": (20.0, 100.0, 1e3, math.inf),  # how far its cost may lie above a typical draw's
}
FIRST_CHOICE = {"physical": 0, "whitening": 1, "length": 2, "smoothness": 0, "nugget": 0, "reach": 1, "ceiling": 2}
_LONG = {"whitening": 2, "length": 4, "smoothness": 0, "nugget": 2, "ceiling": 0}
_MOST_SOLVES = 500  # in one fit
_MOST_TRIALS = 40
_HARMLESS = 0.02  # an error, in units of the noise, below which choices are equally good
_CHUNK = 2**19  # numbers a block, which keeps the kernel in the cache


@dataclass(frozen=True)
class Cloud:
    """The extent of a posterior: its (parameters,) `center`, and `spreads` along the columns of `directions`."""

    center: Tensor
    directions: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, points: Tensor) -> "Cloud":
        """Measure (n, parameters) `points`."""
        center = points.mean(0)
        _, values, directions = torch.linalg.svd(torch.linalg.qr(points - center, mode="r").R)
        return cls(center, directions.T, (values / math.sqrt(len(points))).clamp_min(1e-15))

    def whiten(self, points: Tensor) -> Tensor:
        """Map (n, parameters) `points` to coordinates in which the cloud has unit variance."""
        return (points - self.center) @ (self.directions / self.spreads)


class Emulator:
    """Fit the solves near `cloud`.

    Args:
        judges: The solves whose leave-one-out errors choose the settings.
        choice: An index into each of `OPTIONS`, from which the choosing starts.
    """

    def __init__(self, ledger: Ledger, mode: Minimum, cloud: Cloud, judges: list[Solve], choice: dict[str, int]):
        self.ledger, self.cloud, self.choice = ledger, cloud, choice
        self._pool, self._distances = _nearest(ledger, cloud, mode.stencil, judges)
        self._latent = torch.stack([solve.latent for solve in self._pool])
        self.columns = compress(ledger, self._pool)
        costs = self._distances.new_tensor([solve.cost for solve in self._pool])
        measured = {solve.index for solve in mode.stencil}
        self._excess = (costs - costs.min() - 2 * len(cloud.center)).clamp_min(0)
        self._excess[[row for row, solve in enumerate(self._pool) if solve.index in measured]] = 0
        judged = {solve.index for solve in judges}
        self._judged = torch.tensor([solve.index in judged for solve in self._pool], device=self._latent.device)
        # A test solve that contradicts the emulator must be learnt from, unless it is far worse than the others.
        usual = float(self._excess[self._judged].median()) if self._judged.any() else 0.0
        self._lessons = self._judged & (self._excess <= max(1e3, 10 * usual))
        # Physical units are rescaled so that they agree with latent ones at the cloud's centre.
        prior, steps = ledger.problem.prior, torch.diag(torch.full_like(cloud.center, 1e-3))
        self._origin = prior.to_physical(cloud.center[None])
        slopes = (prior.to_physical(cloud.center + steps) - prior.to_physical(cloud.center - steps)) / 2e-3
        self._rescale = torch.linalg.inv_ex(slopes).inverse
        if self._judged.any():
            self._choose()
        self.fit = self._fit(self.choice, self.columns.values)

    def log_density(self, points: Tensor) -> Tensor:
        """Return the (n,) log posterior density of (n, parameters + noise) latent `points`, up to a constant."""
        dimension, parts = len(self.cloud.center), []
        features = self.features(points[:, :dimension], self.choice)
        rows = max(1, _CHUNK // max(len(self._pool), self.columns.width))
        for some, levels in zip(features.split(rows), points[:, dimension:].split(rows), strict=True):
            parts.append(self.columns.log_density(self.fit(some), levels))
        return torch.cat(parts) - 0.5 * points.square().sum(1)

    def least_known(self, points: Tensor, counts: list[tuple[slice, int]]) -> list[int]:
        """Choose rows of (n, parameters) latent `points`, as `KernelFit.least_known` does."""
        return self.fit.least_known(self.features(points, self.choice), counts)

    def anomalies(self, points: Tensor) -> Tensor:
        """Return the (k, observations) `Outcome.anomalies` of (n, parameters) latent `points`."""
        rows = self._rows(self.choice)
        features = self.features(points, self.choice)
        weights = self._fit(self.choice, torch.diag(rows.double())[:, rows])(features)
        factor = torch.linalg.qr((weights - weights.mean(0)) / math.sqrt(max(1, len(points) - 1)), mode="r").R
        outputs = torch.stack(
            [self.ledger.outputs[solve.index] for solve in itertools.compress(self._pool, rows.tolist())]
        )
        return factor @ outputs.sub_(outputs[0].clone())

    def features(self, latent: Tensor, choice: dict[str, int]) -> Tensor:
        """Map (n, parameters) `latent` points to the kernel's coordinates."""
        offsets = latent - self.cloud.center
        if OPTIONS["physical"][choice["physical"]]:
            offsets = (self.ledger.problem.prior.to_physical(latent) - self._origin) @ self._rescale
        scales = self.cloud.spreads ** OPTIONS["whitening"][choice["whitening"]]
        unit = OPTIONS["length"][choice["length"]] * (self.cloud.spreads / scales).norm()
        return (offsets @ (self.cloud.directions / (scales * unit))).nan_to_num(1e6).clamp(-1e6, 1e6)

    def _rows(self, choice: dict[str, int]) -> Tensor:
        reach, ceiling = (OPTIONS[name][choice[name]] for name in ("reach", "ceiling"))
        return (self._distances <= reach) & ((self._excess <= ceiling) | self._lessons)

    def _fit(self, choice: dict[str, int], values: Tensor) -> KernelFit:
        rows = self._rows(choice)
        smoothness, nugget = (OPTIONS[name][choice[name]] for name in ("smoothness", "nugget"))
        return KernelFit(self.features(self._latent[rows], choice), values[rows], smoothness, nugget)

    def _score(self, choice: dict[str, int]) -> float:
        fit, rows = self._fit(choice, self.columns.values), self._rows(choice)
        errors = self.columns.values[self._judged] - fit(self.features(self._latent[self._judged], choice))
        errors[rows[self._judged]] = fit.left_out(self._judged[rows])
        # Off the posterior, an error matters only beside the distance to it.
        squares = self.columns.weights(errors).square().sum(1) / (1 + self._excess[self._judged])
        score = float((squares + _HARMLESS**2).pow(0.25).mean().log())
        return score if math.isfinite(score) else math.inf

    def _choose(self) -> None:
        """Move one setting at a time to a neighbour, for as long as that helps."""
        scores: dict[tuple[int, ...], float] = {}

        def score(choice: dict[str, int]) -> float:
            if (key := tuple(choice.values())) not in scores:
                scores[key] = self._score(choice) if len(scores) < _MOST_TRIALS else math.inf
            return scores[key]

        # Length and nugget must change together, so single moves get stuck. A long kernel is always given a chance.
        restarts = (self.choice | _LONG | {"physical": physical} for physical in (0, 1))
        self.choice, before = min((self.choice, *restarts), key=score), None
        while before != self.choice:
            before = self.choice
            for name, values in OPTIONS.items():
                index = self.choice[name]
                reach = range(len(values)) if name == "nugget" and len(scores) < 14 else (index - 1, index + 1)
                for other in (self.choice | {name: i} for i in reach if 0 <= i < len(values)):
                    if score(other) < score(self.choice) - 0.005:
                        self.choice = other


def _nearest(ledger: Ledger, cloud: Cloud, stencil: list[Solve], judges: list[Solve]) -> tuple[list[Solve], Tensor]:
    """Return the solves that may enter a fit, the nearest first, and their (solves,) distances in the cloud's radii."""
    kept = {solve.index for solve in (*stencil, *judges)}
    solves = [solve for solve in ledger.solves if not solve.wild or solve.index in kept]
    distances = (torch.stack([solve.latent for solve in solves]) - cloud.center).norm(dim=1) / cloud.spreads.norm()
    distances[[row for row, solve in enumerate(solves) if solve.index in kept]] = 0
    distances, order = distances.sort(stable=True)
    count = min(_MOST_SOLVES, int((distances <= max(OPTIONS["reach"])).sum()))
    return [solves[row] for row in order[:count].tolist()], distances[:count]
