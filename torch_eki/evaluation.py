"""The one place where the true model is called: it counts solves, checks shapes and marks failures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from .checks import as_float64
from .errors import TooManyFailures
from .journal import Journal, Solved
from .problem import InverseProblem

FAILURE_WINDOW = 40  # the share of failures is judged over at least this many solves
OPENING_FAILURES = 10  # a model whose first solves all fail is taken to be broken
CHECK_ATTEMPTS = 4


class MemberModel(ABC):
    """A forward model that solves members one by one, so that each can fail and be saved on its own."""

    @abstractmethod
    def solve_each(
        self, members: Mapping[int, Tensor], names: Sequence[str], size: int | None, journal: Journal | None
    ) -> Generator[tuple[int, Solved], None, None]:
        """Solve (1, parameters) `members`, journal each under its key, and yield (1, size) outputs as they come."""


class TrueModel:
    """A problem's forward model as a method sees it: latent variables in, float64 outputs out."""

    def __init__(self, problem: InverseProblem, journal: Journal | None, max_failed_fraction: float) -> None:
        self.problem, self.journal, self.max_failed_fraction = problem, journal, max_failed_fraction
        self.budget: float = math.inf
        self.evaluations = 0
        self.failures = 0
        self.first_cause: str | None = None
        self._recent: list[bool] = []
        self._last_check: list[Tensor | None] = [None, None]
        self._failed_entries: list[int] = []

    def solve(self, latent: Tensor) -> tuple[Tensor, Tensor | None]:
        """Solve (members, parameters) `latent`.

        Returns:
            (members, observations) outputs, and the indices of the rows that succeeded, or None if all did.
        """
        parameters = self.problem.physical(latent)
        parts = self._run(parameters)
        outputs = torch.cat([p.outputs for p in parts.values()]) if len(parts) > 1 else parts[0].outputs
        outputs = outputs.to(self.problem.device)
        # A sum is NaN or infinite if any term is, and costs no full-size mask.
        failed = (~self.problem.observed(outputs).sum(1).isfinite()).tolist()
        self._count(parameters, parts, failed)
        if not any(failed):
            return outputs, None
        good = [row for row, bad in enumerate(failed) if not bad]
        return outputs, torch.tensor(good, dtype=torch.long, device=outputs.device)

    def solve_good(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Solve (members, parameters) `latent`, and return the latents and outputs that succeeded."""
        outputs, good = self.solve(latent)
        return (latent, outputs) if good is None else (latent[good], outputs[good])

    def check(self, ensemble: Tensor) -> Tensor | None:
        """Return (observations,) outputs at the mean of a (members, parameters) ensemble; None if it fails.

        Asking twice for a mean that succeeds costs one solve. A failed solve is retried a millionth of the way
        towards a member, which gets past both chance crashes and isolated bad points.
        """
        mean = ensemble.mean(0)
        if self.checked(mean) is None:
            found = None
            for attempt in range(int(min(CHECK_ATTEMPTS, self.budget - self.evaluations))):
                outputs, good = self.solve(mean.lerp(ensemble[-1], 1e-6 * attempt)[None])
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
        if self.journal is not None:
            for index in self._failed_entries:
                self.journal.forget(index)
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
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.evaluations, self.failures = state["evaluations"], state["failures"]
        self.first_cause = state["first_cause"]
        self._recent, self._last_check = state["recent"], state["last_check"]

    def _run(self, parameters: Tensor) -> dict[int, Solved]:
        """Solve (members, parameters) physical values in parts, keyed by each part's first row."""
        forward, rows = self.problem.forward, len(parameters)
        assert forward is not None
        if isinstance(forward, MemberModel):
            return self._run_members(forward, parameters.cpu())
        starts = list(range(0, rows, self.problem.batch_size or rows))
        if self.evaluations == 0 and [*starts, rows][1] == len(self.problem.observations) > 1:
            starts.insert(1, 1)  # a square batch could not reveal a transposed output
        parts = {}
        for start, stop in zip(starts, [*starts[1:], rows], strict=True):
            index, batch = self.evaluations + start, parameters[start:stop]
            solved = self.journal.find(index, batch) if self.journal else None
            if solved is None:
                solved = Solved(as_outputs(self.problem, forward(batch.clone()), len(batch)))
                if self.journal:
                    self.journal.record(index, batch, solved)
            parts[start] = Solved(solved.outputs.to(self.problem.device))
        return parts

    def _run_members(self, forward: MemberModel, parameters: Tensor) -> dict[int, Solved]:
        members = dict(enumerate(parameters.split(1), self.evaluations))
        found = {index: self.journal.find(index, row) for index, row in members.items()} if self.journal else {}
        done = {index: solved for index, solved in found.items() if solved is not None}
        waiting = {index: row for index, row in members.items() if index not in done}
        size = len(self.problem.observations)
        with closing(forward.solve_each(waiting, self.problem.prior.names, size, self.journal)) as solves:
            for index, solved in solves:
                done[index] = solved
                if all(i in done and done[i].cause for i in range(OPENING_FAILURES)):
                    self.first_cause = done[0].cause
                    self._failed_entries = [i for i, entry in done.items() if entry.cause]
                    raise self.give_up(f"The first {OPENING_FAILURES} solves all failed.")
        return {index - self.evaluations: done[index] for index in members}

    def _count(self, parameters: Tensor, parts: dict[int, Solved], failed: list[bool]) -> None:
        for start, part in parts.items():
            rows = failed[start : start + len(part.outputs)]
            if any(rows):
                self._failed_entries.append(self.evaluations + start)
                if self.first_cause is None:
                    values = parameters[start + rows.index(True)].tolist()
                    place = ", ".join(
                        f"{n}={v:.6g}" for n, v in zip(self.problem.prior.names[:10], values, strict=False)
                    )
                    self.first_cause = f"{part.cause or 'the model gave NaN or infinity'} (at {place})"
        self.evaluations += len(failed)
        self.failures += sum(failed)
        window = max(FAILURE_WINDOW, len(failed))
        self._recent = (self._recent + failed)[-window:]
        if sum(self._recent) > self.max_failed_fraction * window:
            raise self.give_up(
                f"{sum(self._recent)} of the last {len(self._recent)} solves failed, "
                f"more than max_failed_fraction={self.max_failed_fraction} allows."
            )


def as_outputs(problem: InverseProblem, given: Any, rows: int) -> Tensor:
    """Copy what the model returned for `rows` members into a (rows, observations) float64 tensor."""
    outputs = as_float64("The model's output", given, problem.device)
    size, shape = len(problem.observations), tuple(outputs.shape)
    flat_data = len(problem.shape) <= 1 or size in problem.shape
    if shape in ((rows, size), (rows, *problem.shape)) or (
        flat_data and shape[:1] == (rows,) and outputs.numel() == rows * size
    ):
        return outputs.reshape(rows, size)
    advice = "Return one row a member; wrap a function of one member in torch_eki.Function."
    if outputs.numel() == rows * size and len(shape) > 1:
        advice = "It looks transposed: members are rows, and the other axes follow the observations."
    raise ValueError(
        f"The model's output must have shape (members, observations) = {(rows, size)}, got {shape}. {advice}"
    )
