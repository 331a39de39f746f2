"""An inversion in progress: it drives a loop from one request for solves to the next, and keeps the checkpoint."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import check_flag, check_integer, check_number
from ..ensemble.loop import EnsembleLoop
from ..ensemble.methods.base import Method
from ..ensemble.updates.base import UpdateRule
from ..errors import InversionError, TooManyFailures
from ..posterior import Posterior
from ..problem.problem import InverseProblem
from ..randomness import native_draws
from ..results.result import Result
from ..solving import answering
from ..solving.calls import Answer
from ..solving.model import Request, Solving, TrueModel, Wanted
from ..storage.checkpoint import Checkpoint
from ..storage.files import PathLike
from ..storage.journal import Journal, Solved
from .choice import check_kind, choose_loop
from .description import LIMITS, check_same, describe
from .trail import Trail

_NATIVE_TOLERANCE = 1e-5  # of points that come from another kind of CPU's float32 random numbers


class Run:
    """Call `advance` until `done`. Whenever that leaves a `request`, pass its answer to the next call.

    The run itself answers requests for the low fidelity and for gradients. It holds its checkpoint's lock until it
    is done or closed.

    Attributes:
        request: (rows, parameters) the physical points that the run is waiting for; None between two stages.
        journal: The solves of the stage under way, if they are kept.
    """

    def __init__(
        self,
        problem: InverseProblem,
        method: Method | Posterior | None,
        update: UpdateRule | None,
        ensemble_size: int,
        seed: int,
        checkpoint: PathLike | None,
        keep_ensembles: bool,
        max_failed_fraction: float,
        told: bool = False,
    ) -> None:
        """With `told`, the outputs come from outside, so there are no gradients."""
        check_kind("problem", problem, InverseProblem, "InverseProblem(...)")
        check_integer("ensemble_size", ensemble_size, 2, "An ensemble of one has no covariance.")
        check_integer("seed", seed, 0)
        check_flag("keep_ensembles", keep_ensembles)
        check_number("max_failed_fraction", max_failed_fraction, 0, 1, "[)")
        self.problem, self.model = problem, TrueModel(problem, max_failed_fraction)
        self.model.differentiable &= not told
        self.loop = choose_loop(self.model, method, update, ensemble_size, seed, keep_ensembles)
        self.request: Tensor | None = None
        self._stage: Solving[None] | None = None
        self._seconds = {"offline": 0.0, "online": 0.0}
        self._native_draws = False
        self._trail: Trail | None = None
        self._asked: tuple[Tensor, Answer] | None = None  # the loop's request, and the rows that the trail answered

        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, describe(problem, self.loop.settings))
        self.journal: Journal | None = self.checkpoint.journal if self.checkpoint else None
        if self.checkpoint:
            try:
                self._open(self.checkpoint)
            except BaseException:
                self.close()
                raise
        if self.done:
            self.close()

    @property
    def done(self) -> bool:
        return self.loop.done

    def advance(self, answer: Answer | None = None) -> None:
        """Go on, with the `answer` to the request if there is one, until solves are needed or a stage is saved."""
        stage = self._stage = self._stage or self.loop.stage()
        with self._working():
            try:
                while True:
                    request = next(stage) if answer is None else stage.send(self._completed(answer))
                    while request.wanted is not Wanted.OUTPUTS:
                        request = stage.send(self._answer(request))
                    asked = request.parameters
                    known = self._trail.reuse(asked) if self._trail else {}
                    self._asked, answer = (asked, known), {}
                    self.request = asked[[row for row in range(len(asked)) if row not in known]] if known else asked
                    if len(self.request) or not known:
                        return
            except StopIteration:
                self.request = self._stage = self._asked = None
        if self._trail:
            self._trail.end_stage()
        if self.checkpoint:
            self.checkpoint.save(self.state_dict())
        if self.journal:
            self.journal.clear()
        if self.done:
            self.close()

    def solve(self) -> Answer | None:
        """Answer the request, if there is one, with the problem's own model."""
        with self._working():
            return None if self.request is None else self._answer(Request(self.request))

    def charge(self, seconds: float) -> None:
        """Count time that was spent for this run elsewhere, such as its share of a joined model call."""
        part = self._part()
        self._seconds = self._seconds | {part: self._seconds[part] + seconds}

    def close(self) -> None:
        """Leave the checkpoint to other runs."""
        if self.checkpoint:
            self.checkpoint.lock.release()

    def result(self) -> Result:
        """Return the outcome of a run that is done."""
        return self.loop.result(self._seconds["offline"], self._seconds["online"])

    def state_dict(self) -> dict[str, Any]:
        """Return the state between two stages."""
        own = {"seconds": self._seconds, "native_draws": self._native_draws}
        return self.loop.state_dict() | own | {"trail": self._trail.state_dict() if self._trail else None}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.loop.load_state_dict(stored)
        self._seconds, self._stage, self.request = stored["seconds"], None, None
        self._native_draws = stored.get("native_draws", True)
        if self._trail and stored.get("trail"):
            self._trail.load_state_dict(stored["trail"])
        elif self._trail:
            self._trail.infer(stored)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stage": None}  # a generator cannot be copied, so a copy must load a state

    def _open(self, checkpoint: Checkpoint) -> None:
        """Resume from the checkpoint, or begin it."""
        problem, journal = self.problem, checkpoint.journal
        sides = problem.observations.new_tensor([[-1.0], [1.0]]).expand(2, problem.prior.dimension)
        ends = problem.prior.to_physical(sides).cpu()
        journal.scale = torch.where(ends[0] * ends[1] < 0, ends.abs().amin(0), 0)
        if isinstance(self.loop, EnsembleLoop) and any(key in checkpoint.description for key in LIMITS):
            self._trail = Trail(self.loop, journal)
        if (found := checkpoint.open()) is None:
            checkpoint.save(self.state_dict())  # fails now, not after the first solves
            return
        description, stored = found
        drawn_data = stored.get("native_draws", True) and isinstance(problem.forward, nn.Module)  # as the examples'
        update = self.loop.settings.get("update")
        raised = check_same(checkpoint.path, description, checkpoint.description, update, drawn_data)
        self.load_state_dict(stored)
        if self._native_draws:
            journal.tolerance = _NATIVE_TOLERANCE
        if raised and self._trail:
            self._trail.go_back()
            checkpoint.save(self.state_dict())
            journal.clear()

    def _answer(self, request: Request) -> Answer:
        # Runs in lockstep do their algebra in inference mode, whose tensors a model could not keep and change.
        with torch.inference_mode(False), torch.no_grad():
            return answering.answer(self.model, request, self.journal)

    def _completed(self, answer: Answer) -> Answer:
        """Join the answer to `request` with the rows that were known, for the loop."""
        assert self._asked is not None
        asked, known = self._asked
        if known:
            rows = (Solved(row.cpu(), part.cause) for part in answer.values() for row in part.outputs.split(1))
            answer = {row: known[row] if row in known else next(rows) for row in range(len(asked))}
        if self._trail:
            self._trail.note(asked, answer)
        return answer

    def _part(self) -> str:
        return "offline" if self.loop.offline_evaluations is None else "online"

    def clock(self) -> float:
        """Return the time in seconds, once the model's device has done its work."""
        device = self.problem.model_device or self.problem.device
        if device.type == "cuda" and torch.cuda.is_initialized():
            torch.cuda.synchronize(device)  # or queued work would be charged to whatever comes next
        return time.perf_counter()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Count the time, and let an error that ends the run carry what the run has."""
        part, started = self._part(), self.clock()
        try:
            with torch.no_grad(), native_draws(self._native_draws):
                yield
        except InversionError as error:
            ensemble, error.iterations = self.loop.latest()
            error.ensemble = self.problem.physical(ensemble)
            if isinstance(error, TooManyFailures) and self.journal:
                for index in self.model.failed_entries:
                    self.journal.forget(index)
            raise
        self._seconds = self._seconds | {part: self._seconds[part] + self.clock() - started}
