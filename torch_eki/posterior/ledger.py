"""Every solve of a Posterior run, in order. A resumed run replays its algorithm on them."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..checks.fit import Fit
from ..problem.noise.likelihood import Likelihood, Weights
from ..problem.problem import InverseProblem
from ..randomness import RandomStream
from ..solving.model import Solving, TrueModel
from .search.quality import Quality

_ALIVE = 12  # a model with no success among this many solves may have broken down
_WILD = 1e3  # an output this many times the largest observation is no smooth continuation of a fit


class OutOfSolves(Exception):
    """The budget does not allow a request. What it did allow has been solved."""


@dataclass(frozen=True)
class Solve:
    """One solve.

    Attributes:
        index: Its place in the ledger.
        latent: (parameters,).
        noise: (unknowns,) the noise's latent variables that suit it best.
        cost: Minus its log posterior density, at that noise; infinite if it failed.
        wild: Whether it failed, or gave a value far beyond all data.
    """

    index: int
    latent: Tensor
    noise: Tensor
    cost: float
    wild: bool

    def usable_beside(self, other: "Solve") -> bool:
        """Say whether one smooth fit can hold this solve and the good solve `other`."""
        return math.isfinite(self.cost) and self.wild <= other.wild


class Ledger:
    """Passes requests on to the model, in whole batches and within the budget, and keeps the answers.

    Attributes:
        solves: All so far, failed ones included.
        outputs: Their (observations,) outputs.
        limit: The most true solves that requests may lead to.
    """

    def __init__(self, model: TrueModel, batch: int, random: RandomStream, stored: list[dict[str, Any]]) -> None:
        self.model, self.problem, self.batch, self.random = model, model.problem, batch, random
        self.likelihood = Likelihood(self.problem.noise)
        self.solves: list[Solve] = []
        self.outputs: list[Tensor] = []
        # One is held back for the estimate, and a run that ended at a lower budget has spent one on its own.
        self.limit = model.budget - 1 - model.evaluations + sum(len(request["latent"]) for request in stored)
        self.requests, self._replayed, self.spent = list(stored), 0, 0
        self._largest = wild_size(self.problem)

    def solve(self, latent: Tensor, risky: bool = False) -> Solving[list[Solve]]:
        """Solve (rows, parameters) `latent`. A batch is filled up with draws from the prior, which help the search.

        `risky` points feel for the edge of a region that fails, so their failures are no reason to give up.
        """
        asked = len(latent)
        latent = torch.cat([latent, self.random.normal(-asked % self.batch, latent.shape[1])])
        if not self._is_stored(latent):
            room = int(max(0, min(len(latent), self.limit - self.spent)))
            alive = any(math.isfinite(solve.cost) for solve in self.solves[-_ALIVE * self.batch :])
            yield from self._request(latent[:room], needed=not (risky and alive))
        request = self.requests[self._replayed]
        self._replayed += 1
        self.spent += len(request["latent"])
        added = self.add(request["latent"], request["outputs"])
        if request["asked"] < asked:
            raise OutOfSolves
        return added[:asked]

    def add(self, latent: Tensor, outputs: Tensor) -> list[Solve]:
        """Keep (rows, parameters) `latent` points and their (rows, observations) `outputs`."""
        costs, noise = self.likelihood.profile(self.problem.residuals(outputs))
        costs = costs + 0.5 * latent.square().sum(1)
        tame = costs.isfinite() & (self.problem.observed(outputs).abs() <= self._largest).all(1)
        rows = zip(latent, noise, costs.tolist(), (~tame).tolist(), strict=True)
        added = [Solve(index, *row) for index, row in enumerate(rows, len(self.solves))]
        self.solves += added
        self.outputs += list(outputs)
        return added

    def residuals(self, solves: list[Solve]) -> Tensor:
        """Return the (solves, present) whitened residuals."""
        return self.problem.residuals(torch.stack([self.outputs[solve.index] for solve in solves]))

    def weights(self, solve: Solve) -> Weights:
        """Return what brings the residuals near `solve` to unit noise."""
        return self.likelihood.weights(self.residuals([solve])[0], solve.noise)

    def fit(self, solve: Solve | None = None) -> Fit:
        """Return the fit of a solve, by default of the one with the lowest cost."""
        solve = solve or min(self.solves, key=lambda solve: solve.cost)
        return Fit(self.problem, self.likelihood, self.residuals([solve])[0], solve.noise)

    def quality(self, solve: Solve | None = None) -> Quality:
        return Quality(self.fit(solve))

    def _is_stored(self, latent: Tensor) -> bool:
        if self._replayed == len(self.requests):
            return False
        request = self.requests[self._replayed]
        return request["asked"] == len(latent) and bool(_same(request["latent"][: len(latent)], latent).all())

    def _request(self, latent: Tensor, needed: bool) -> Solving[None]:
        """Solve (rows, parameters) `latent`, as the next request.

        A replay goes another way than the stored run if the budget was raised, or if another machine rounds
        otherwise. The stored solves that are left then join this request, so that none is lost or made again.
        """
        left = self.requests[self._replayed :]
        outputs = latent.new_empty(0, len(self.problem.observations))
        known = torch.cat([latent[:0], *(request["latent"] for request in left)])
        outputs = torch.cat([outputs, *(request["outputs"] for request in left)])
        missing = latent[~_same(latent[:, None], known).any(1)]
        if len(missing):
            known = torch.cat([known, missing])
            outputs = torch.cat([outputs, (yield from self.model.solve(missing, needed))[0]])
        first = [int(_same(point, known).int().argmax()) for point in latent]
        order = first + sorted(set(range(len(known))) - set(first))
        request = {"asked": len(latent), "latent": known[order], "outputs": outputs[order]}
        self.requests = [*self.requests[: self._replayed], request]


def wild_size(problem: InverseProblem) -> float:
    """Return the size from which an output is taken for a sentinel, or for a solver that diverged."""
    data = problem.noise.rows.data.abs().max()
    return _WILD * float(data if problem.noise.unknowns else data + problem.noise.std.max())


def _same(first: Tensor, second: Tensor) -> Tensor:
    """Compare latent points along the last axis of shapes that broadcast."""
    return ((first - second).abs() <= 1e-11).all(-1)
