"""The true model as a method sees it: it passes on requests for solves, counts them and marks failures."""

import math
from collections.abc import Callable, Generator
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from ..errors import TooManyFailures
from ..problem.problem import InverseProblem
from .calls import Answer
from .differentiable import is_differentiable
from .screen import Screen

FAILURE_WINDOW = 40  # the share of failures is judged over at least this many solves
CHECK_ATTEMPTS = 4
_NUDGE, _OUTLIER_NUDGE = 1e-6, 1e-2  # of the way to a member; outlying solves are no chance, and fill small regions
# Checkpoints of earlier releases lack these.
_LATER_STATE = ("gradient_evaluations", "low_fidelity_evaluations", "low_fidelity_failures", "low_fidelity_cause")


class Wanted(Enum):
    """What a request asks for."""

    OUTPUTS = auto()
    LOW_FIDELITY = auto()
    GRADIENT = auto()  # outputs that are still attached to the graph of the points


class Request(NamedTuple):
    """A wish for solves at (rows, parameters) physical `parameters`."""

    parameters: Tensor
    wanted: Wanted = Wanted.OUTPUTS


class Gradients(NamedTuple):
    """A function's (rows,) `values` and (rows, unknowns) `gradients`, and the (rows, observations) `outputs` in it.

    Where the solve failed, or the function or its gradient is not finite, the value is NaN and the gradient is 0.
    """

    values: Tensor
    gradients: Tensor
    outputs: Tensor


T = TypeVar("T")
# Code that needs solves is a generator, called with `yield from`. It yields requests and is sent their answers, so
# whoever drives it decides how they are solved: by a model, by a user, or together with those of other runs.
Solving: TypeAlias = Generator[Request, Answer, T]


class TrueModel:
    """A problem's forward model as a method sees it: latent variables in, float64 outputs out.

    Attributes:
        screen: If there is one, an outlying solve counts as failed. It never makes the run give up.
        differentiable: Whether `solve_with_gradient` may be used.
        evaluations: The rows that the forward model has solved. `gradient_evaluations` of them were differentiated.
        low_fidelity_evaluations: The rows that the low-fidelity model has solved. `low_fidelity_failures` of them
            failed, the first because of `low_fidelity_cause`.
    """

    # Pickles of earlier releases lack these.
    screen: Screen | None = None
    differentiable = False
    gradient_evaluations = low_fidelity_evaluations = low_fidelity_failures = 0
    low_fidelity_cause: str | None = None

    def __init__(self, problem: InverseProblem, max_failed_fraction: float) -> None:
        self.problem, self.max_failed_fraction = problem, max_failed_fraction
        self.differentiable = is_differentiable(problem.forward)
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
        parts = yield Request(parameters)
        outputs = self._joined(parts)
        if self.screen is None:
            failed, outlying = self._failed(outputs).tolist(), [False] * len(outputs)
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

    def solve_low_fidelity(self, latent: Tensor) -> Solving[Tensor]:
        """Return the low-fidelity model's (members, observations) outputs at (members, parameters) `latent`.

        A row that failed is all NaN. These solves never end the run, and its budget does not count them.
        """
        if not len(latent):
            return latent.new_empty(0, len(self.problem.observations))
        parameters = self.problem.physical(latent)
        parts = yield Request(parameters, Wanted.LOW_FIDELITY)
        outputs = self._joined(parts)
        rows = (failed := self._failed(outputs)).tolist()
        self.low_fidelity_evaluations += len(rows)
        self.low_fidelity_failures += sum(rows)
        if not any(rows):
            return outputs
        if self.low_fidelity_cause is None:
            cause = next((part.cause for part in parts.values() if part.cause), "it gave NaN or infinity")
            self.low_fidelity_cause = f"{cause} (at {self.problem.point(parameters[rows.index(True)])})"
        return outputs.masked_fill(failed[:, None], math.nan)

    def solve_with_gradient(
        self, points: Tensor, function: Callable[[Tensor, Tensor, slice], Tensor]
    ) -> Solving[Gradients]:
        """Differentiate a function of the outputs, by one forward and one backward pass for each row.

        Failures are counted, but never end the run, since a sampler is bound to try points beyond its posterior.

        Args:
            points: (rows, unknowns) latent variables, of which the parameters come first.
            function: Maps (n, observations) outputs, their (n, unknowns) points and the slice of `points` that these
                are to (n,) values. It is given at most the problem's `batch_size` rows at once.
        """
        problem, found = self.problem, []
        step = problem.batch_size or len(points)
        for rows in (slice(start, start + step) for start in range(0, len(points), step)):
            with torch.enable_grad():
                some = points[rows].detach().requires_grad_()
                parameters = problem.physical(some[:, : problem.prior.dimension])
            outputs = (yield Request(parameters, Wanted.GRADIENT))[0].outputs
            with torch.enable_grad():
                values = function(outputs, some, rows)
                (gradients,) = torch.autograd.grad(values.sum(), some, materialize_grads=True)
            outputs, values = outputs.detach(), values.detach()
            failed = self._failed(outputs)
            if any(flags := failed.tolist()):
                self._note_cause("the model gave NaN or infinity", parameters[flags.index(True)].detach())
            self.evaluations += len(flags)
            self.gradient_evaluations += len(flags)
            self.failures += sum(flags)
            unusable = failed | ~(values + gradients.sum(1)).isfinite()
            found.append((values.masked_fill(unusable, math.nan), gradients.masked_fill(unusable[:, None], 0), outputs))
        return Gradients(*(found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))))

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
            **{name: getattr(self, name) for name in _LATER_STATE},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.evaluations, self.failures = state["evaluations"], state["failures"]
        self.first_cause = state["first_cause"]
        self._recent, self._last_check = state["recent"], state["last_check"]
        for name in _LATER_STATE:
            setattr(self, name, state.get(name, getattr(TrueModel, name)))
        if self.screen:
            self.screen.load_state_dict(state.get("screen") or {})  # earlier releases kept none

    def _joined(self, parts: Answer) -> Tensor:
        """Return the (rows, observations) outputs of an answer."""
        outputs = torch.cat([part.outputs for part in parts.values()]) if len(parts) > 1 else parts[0].outputs
        return outputs.to(self.problem.device)

    def _failed(self, outputs: Tensor) -> Tensor:
        """Say which rows of (rows, observations) `outputs` failed."""
        return ~self.problem.observed(outputs).sum(1).isfinite()  # a sum costs no full-size mask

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
