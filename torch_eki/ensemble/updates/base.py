"""What every update rule provides, and what the rules with a free ensemble share."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...arguments import check_number
from ...problem.problem import InverseProblem
from ...randomness import RandomStream
from .kalman import Localization, anomalies
from .localization import IndependentTaper, localization_for
from .state import State, Step


@dataclass(frozen=True, kw_only=True)
class UpdateRule(ABC):
    """Settings of a rule. It works on standard-normal latent variables and whitened residuals.

    Attributes:
        localization: Ignore correlations between parameters and observations that chance could explain. For a field
            whose observations have places, a number is the distance at which their influence ends.
        inflation: Multiply the members' distances from their mean by this after each update.
    """

    localization: bool | float = False
    inflation: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.localization, bool):
            check_number("localization, unless it is true or false,", self.localization)
        check_number("inflation", self.inflation, 1, ends="[)")

    @abstractmethod
    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        """Return the state before the first update."""

    @abstractmethod
    def step(
        self, state: State, residuals: Tensor, good: Tensor | None, noise_level: float, random: RandomStream
    ) -> Step:
        """Make one iteration.

        Args:
            residuals: (members, observations) whitened data minus predictions.
            good: (solved,) indices of the rows that did not fail, or None if none did.
        """

    def target(self, noise_level: float, observations: int | None = None) -> float | None:
        """Return the misfit at which the rule stops, among so many `observations`. None: it aims at the posterior."""
        return None

    def fewest_members(self, dimension: int) -> int:
        """Return how many members must have been solved for a step to be possible."""
        return 2

    def _fitted_to(self, problem: InverseProblem) -> Self:
        """Return the rule for a run on this `problem`, whose prior and places its localization follows."""
        if not self.localization:
            return self
        rule = copy.copy(self)
        object.__setattr__(rule, "_fitted_taper", localization_for(problem, self.localization))
        return rule

    @property
    def _taper(self) -> Localization | None:
        return getattr(self, "_fitted_taper", IndependentTaper()) if self.localization else None

    def _as_published(self, noise_level: float, observations: int) -> bool:
        """Say whether this is the paper's rule to the letter, whose cost in solves no final check may raise."""
        return False

    def _gaussian(self, state: State) -> tuple[Tensor, Tensor] | None:
        """Return the (parameters,) mean and a factor F of the covariance F^T F, if the answer is exactly Gaussian."""
        return None

    def _has_exact_moments(self, state: State) -> bool:
        """Say whether a linear model's answer would have no sampling error in its mean and covariance."""
        return self._gaussian(state) is not None

    def _refuse_localization_and_inflation(self, reason: str) -> None:
        if self.localization or self.inflation != 1:
            raise ValueError(
                f"{type(self).__name__} takes neither localization nor inflation, got localization="
                f"{self.localization} and inflation={self.inflation}: {reason}. Leave them off, or use ESMDA."
            )


@dataclass(frozen=True, kw_only=True)
class EnsembleRule(UpdateRule):
    """A rule whose members are interchangeable, so that a failed one can be left out and redrawn."""

    def start(self, dimension: int, observations: int, size: int, random: RandomStream) -> State:
        return State(random.normal(size, dimension))

    @abstractmethod
    def move(
        self, state: State, residuals: Tensor, rows: Tensor | slice, noise_level: float, random: RandomStream
    ) -> Step:
        """Like `step`, where `state.ensemble` and `residuals` hold only the solved `rows`."""

    def step(
        self, state: State, residuals: Tensor, good: Tensor | None, noise_level: float, random: RandomStream
    ) -> Step:
        rows = slice(None) if good is None else good
        solved = replace(state, ensemble=state.ensemble[rows])
        step = self.move(solved, residuals[rows], rows, noise_level, random)
        members = step.state.ensemble
        if self.inflation != 1 and step.state.iteration > state.iteration:
            members = members.mean(0).lerp(members, self.inflation)
        if good is not None:
            members = _refill(members, good, len(state.ensemble), random)
        return replace(step, state=replace(step.state, ensemble=members))


def _refill(members: Tensor, rows: Tensor, size: int, random: RandomStream) -> Tensor:
    """Put (solved, parameters) `members` back in their `rows`, and draw the rest from their Gaussian."""
    spread = anomalies(members)
    if len(spread) > spread.shape[1]:
        spread = torch.linalg.qr(spread, mode="r").R
    drawn = members.mean(0) + random.normal(size, len(spread)) @ spread
    return drawn.index_copy(0, rows, members)


def mean_misfit(residuals: Tensor) -> float:
    """Return the misfit of the mean prediction, from (members, observations) whitened `residuals`."""
    return float(residuals.mean(0).norm())


def fresh_perturbations(residuals: Tensor, random: RandomStream) -> Tensor:
    """Draw noise in the shape of (members, observations) `residuals`, centred so that it moves no mean."""
    draws = random.normal(*residuals.shape, dtype=torch.float32)
    return draws.sub_(draws.mean(0))
