"""A look at every true solve of an ensemble method: it finds the outlying ones, and remembers the best."""

import math
from typing import Any

import torch
from torch import Tensor

from ..problem.problem import InverseProblem

_GAP = 100  # a steep model's misfits trail off, so an empty range this wide sets a solve apart
_MEMORY = 20  # earlier misfits to compare with; few, so that the standard rises as the run closes in
_FEWEST = 3  # ordinary solves, without which nothing is known to be ordinary


class Screen:
    """A solver that diverges, or a sentinel such as 1e6, gives a finite output that would dominate any fit.

    Attributes:
        best: (parameters,) the latent point with the least `cost` so far: squared misfit plus squared length.
        outliers: How many solves were outlying; `largest` is the largest size of an output among them.
    """

    def __init__(self, problem: InverseProblem) -> None:
        self.problem = problem
        self.best: Tensor | None = None
        self.cost = math.inf
        self.outliers, self.largest = 0, 0.0
        self._recent: list[float] = []

    def sort(self, latent: Tensor, outputs: Tensor) -> tuple[list[bool], list[bool]]:
        """Say which rows of (n, observations) `outputs` at (n, parameters) `latent` failed, and which are outlying."""
        problem = self.problem
        # A sum is NaN or infinite if any term is, while a misfit may also overflow.
        columns = [problem.observed(outputs).sum(1), problem.residuals(outputs).norm(dim=1), latent.norm(dim=1)]
        sums, misfits, lengths = torch.stack(columns).tolist()
        failed = [not math.isfinite(value) for value in sums]
        solved = [misfit for misfit, bad in zip(misfits, failed, strict=True) if not bad]
        limit = ordinary_limit(solved, problem.observed_count, self._recent)
        outlying = [not bad and misfit > limit for misfit, bad in zip(misfits, failed, strict=True)]
        self._recent = (self._recent + [misfit for misfit in solved if misfit <= limit])[-_MEMORY:]
        if any(outlying):
            self.outliers += sum(outlying)
            self.largest = max(self.largest, float(problem.observed(outputs[outlying]).abs().max()))
        costs = [math.inf if bad else a * a + b * b for a, b, bad in zip(misfits, lengths, failed, strict=True)]
        if (least := min(costs, default=math.inf)) < self.cost:
            self.cost, self.best = least, latent[costs.index(least)].clone()
        return failed, outlying

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def ordinary_limit(misfits: list[float], observations: int, earlier: list[float] | None = None) -> float:
    """Return the misfit above which a minority of `misfits` lies far beyond all others, and all `earlier` ones."""
    ordered = sorted(misfits + (earlier or []))
    floor = max([math.sqrt(observations), *(earlier or [])])  # a very good fit makes no outlier of a fair one
    for count in range(max(_FEWEST, len(ordered) // 2 + 1), len(ordered)):
        if ordered[count] > _GAP * (limit := max(floor, ordered[count - 1])):
            return limit
    return math.inf
