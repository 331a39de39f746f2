"""The true model as a method sees it: it passes on requests for solves, counts them and marks failures."""

import math
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from ..errors import TooManyFailures
from ..problem.problem import InverseProblem
from ..storage.journal import Solved
from .screen import Screen

FAILURE_WINDOW = 40  # the share of failures is judged over at least this many solves
CHECK_ATTEMPTS = 4
_NUDGE, _OUTLIER_NUDGE = 1e-6, 1e-2  # of the way to a member; outlying solves are no chance, and fill small regions

T = TypeVar("T")
Answer: TypeAlias = dict[int, Solved]  # the outputs of one request in parts, keyed by each part's first row
# Code that needs solves is a generator, called with `yield from`. It yields (rows, parameters) physical points and
# is sent their answer, so whoever drives it decides how they are solved: by a model, by a user, or with other runs'.
Solving: TypeAlias = Generator[Tensor, Answer, T]


class TrueModel:
    """A problem's forward model as a method sees it: latent variables in, float64 outputs out.

    Attributes:
        screen: If there is one, an outlying solve counts as failed. It never makes the run give up.
    """

    screen: Screen | None = None

    def __init__(self, problem: InverseProblem, max_failed_fraction: float) -> None:
        self.problem, self.max_failed_fraction = problem, max_failed_fraction
        self.budget: float = math.inf
        self.evaluations = 0
        self.failures = 0
        self.first_cause: str | None = None
        self._recent: list[bool] = []
        self._last_check: list[Tensor | None] = [None, None]
        self.failed_entries: list[int] = []  # where the journal holds failures, for a resumed run to retry
        self.on_solved: Callable[[int, int, bool], None] | None = None  # told (rows, failed, from the journal)

    @property
    def outliers(self) -> int:
        """How many solves were left out as outlying."""
        return self.screen.outliers if self.screen else 0

    def solve(self, latent: Tensor, needed: bool = True) -> Solving[tuple[Tensor, Tensor | None]]:
        """Solve (members, parameters) `latent`. Only those that are `needed` count towards giving up.

        Returns:
            (members, observations) outputs, and the indices of the rows that succeeded, or None if all did.
        """
        parameters = self.problem.physical(latent)
        parts = yield parameters
        outputs = torch.cat([p.outputs for p in parts.values()]) if len(parts) > 1 else parts[0].outputs
        outputs = outputs.to(self.problem.device)
        if self.screen is None:
            # A sum is NaN or infinite if any term is, and costs no full-size mask.
            failed, outlying = (~self.problem.observed(outputs).sum(1).isfinite()).tolist(), [False] * len(outputs)
        else:
            failed, outlying = self.screen.sort(latent, outputs)
        self._count(parameters, parts, failed, needed)
        if self.screen is not None and any(outlying):
            self.failures += sum(outlying)
            cause = f"an outlying output of size {self.screen.largest:.3g}, far beyond all others, was left out"
            self._note_cause(cause, parameters[outlying.index(True)])
            failed = [bad or far for bad, far in zip(failed, outlying, strict=True)]
        if not any(failed):
            return outputs, None
        good = [row for row, bad in enumerate(failed) if not bad]
        return outputs, torch.tensor(good, dtype=torch.long, device=outputs.device)

    def solve_good(self, latent: Tensor, needed: bool = True) -> Solving[tuple[Tensor, Tensor]]:
        """Solve (members, parameters) `latent`, and return the latents and outputs that succeeded."""
        outputs, good = yield from self.solve(latent, needed)
        return (latent, outputs) if good is None else (latent[good], outputs[good])

    def check(self, ensemble: Tensor) -> Solving[Tensor | None]:
        """Return (observations,) outputs at the mean of a (members, parameters) ensemble; None if it fails.

        Asking twice for a mean that succeeds costs one solve. A failed solve is retried a little way
        towards a member, which gets past both chance crashes and isolated bad points.
        """
        mean = ensemble.mean(0)
        if self.checked(mean) is None:
            found, outliers = None, self.outliers
            for attempt in range(int(min(CHECK_ATTEMPTS, self.budget - self.evaluations))):
                nudge = _OUTLIER_NUDGE if self.outliers > outliers else _NUDGE
                outputs, good = yield from self.solve(mean.lerp(ensemble[-1], nudge * attempt)[None])
                if good is None:
                    found = outputs[0]
                    break
            self.remember(mean, found)
        return self._last_check[1]

    def checked(self, mean: Tensor) -> Tensor | None:
        """Return the (observations,) outputs at a (parameters,) latent `mean` if the last check was there."""
        known = self._last_check[0] is not None and torch.equal(self._last_check[0], mean)
        return self._last_check[1] if known else None

    def remember(self, mean: Tensor, outputs: Tensor | None) -> None:
        """Note the (observations,) outputs at a (parameters,) latent `mean`, for `check` to return."""
        self._last_check = [mean, outputs]

    def give_up(self, reason: str) -> TooManyFailures:
        """Return the error that ends the run. A resumed run will try the latest failed solves again."""
        return TooManyFailures(
            f"{reason} First cause: {self.first_cause or 'the surrogate gave NaN or infinity'}\n"
            "Mend the model, or narrow the prior to where it works. With a checkpoint the run can be resumed.",
            self.first_cause,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "evaluations": self.evaluations,
            "failures": self.failures,
            "first_cause": self.first_cause,
            "recent": self._recent,
            "last_check": self._last_check,
            "screen": self.screen.state_dict() if self.screen else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.evaluations, self.failures = state["evaluations"], state["failures"]
        self.first_cause = state["first_cause"]
        self._recent, self._last_check = state["recent"], state["last_check"]
        if self.screen:
            self.screen.load_state_dict(state.get("screen") or {})  # earlier releases kept none

    def _note_cause(self, cause: str, parameters: Tensor) -> None:
        """Keep the first cause of a failure, with the (parameters,) physical point where it happened."""
        if self.first_cause is None:
            self.first_cause = f"{cause} (at {self.problem.point(parameters)})"

    def _count(self, parameters: Tensor, parts: Answer, failed: list[bool], needed: bool) -> None:
        for start, part in parts.items():
            rows = failed[start : start + len(part.outputs)]
            if any(rows):
                self.failed_entries.append(self.evaluations + start)
                self._note_cause(part.cause or "the model gave NaN or infinity", parameters[start + rows.index(True)])
        self.evaluations += len(failed)
        self.failures += sum(failed)
        if not needed:
            return
        window = max(FAILURE_WINDOW, len(failed))
        self._recent = (self._recent + failed)[-window:]
        if sum(self._recent) > self.max_failed_fraction * window:
            raise self.give_up(
                f"{sum(self._recent)} of the last {len(self._recent)} solves failed, "
                f"more than max_failed_fraction={self.max_failed_fraction} allows."
            )
