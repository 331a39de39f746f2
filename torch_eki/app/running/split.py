"""A job whose table holds many problems: each is fitted alone, and all in one batch."""

import json
import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from torch import Tensor

from ...checks.finding import counted
from ...inversion.description import check_same, describe
from ...many.columns import where
from ...many.fit import Fit
from ...many.invert import Batch, result_of
from ...many.model import Members
from ...many.result import ManyResult
from ...many.scores import Scores
from ...problem.priors.prior import Prior
from ...solving.progress import LINE_SECONDS
from ...storage.checkpoint import Checkpoint
from ...storage.files import moved
from ..reading.case import Case
from ..reading.split import Split, SplitModel
from ..writing import many
from ..writing.console import shown
from .check import check_case

CHECKPOINT = Path("checkpoints", "many.pt")
_STATE_FORMAT = 1
# A block is what an interruption can lose. Its least and most problems, for a model that takes many rows at once and
# for one that does not. Within those, a run is cut into `_BLOCKS`.
_BLOCK_PROBLEMS, _BLOCKS = {True: (256, 20_000), False: (8, 64)}, 4
_SAVING_SHARE = 0.05  # of the run's time, that the checkpoint may take

log = logging.getLogger("torch_eki")


def run_split(case: Case, settings: dict[str, Any], folder: Path) -> None:
    """Fit the problems of a case with `groups`, and write a row for each into `folder`."""
    split, problem = Split(case, settings["problem"]), case.problem
    problems = counted(len(split.labels), "problem")
    if settings["check"]:
        log.info("Checking the first of %s, %s %s.", problems, split.column, split.labels[0])
        check_case(split.first_case(), folder)
        return
    if settings["repeats"] > 1:
        raise ValueError(f"problem.data.split_by takes repeats=1, got {settings['repeats']}. Sweep over seed instead.")
    named = {override.lstrip("+~").partition("=")[0].split(".")[0] for override in HydraConfig.get().overrides.task}
    if ignored := sorted(named & {"method", "update", "ensemble_size"}):
        log.warning("Note: problem.data.split_by has a method of its own, and ignores %s.", ", ".join(ignored))
    sizes = problems, split.column, counted(problem.prior.dimension, "parameter"), problem.model_device
    log.info("%s by %s: %s each, on %s", *sizes)
    started = time.perf_counter()
    result = _Fitting(split, settings, folder).run()
    seconds = time.perf_counter() - started
    many.write(folder, split.column, result, settings["figures"])
    with suppress(OSError):  # the result has taken its place, and a later run into this folder starts afresh
        (folder / CHECKPOINT).unlink()
        (folder / CHECKPOINT).parent.rmdir()
    log.info("\n%s", "\n".join([str(result), *(f"Warning: {doubt}" for doubt in case.doubts)]))
    log.info("\nFiles are in %s", shown(folder))
    flagged = len(result) - int(result.converged.sum())
    doubts = ["a doubt about the data"] if case.doubts else []
    doubts += ["a warning"] * (not flagged and bool(result.findings))
    verdict = " and ".join([f"{flagged} flagged in the column status of {many.TABLE}"] * (flagged > 0) + doubts)
    log.info("Done: %s in %.3g s, with %s.", problems, seconds, verdict or "no warnings")


class _Fitting:
    """Fits a split's problems block by block, tells how far it is, and keeps the finished blocks in a checkpoint."""

    def __init__(self, split: Split, settings: dict[str, Any], folder: Path) -> None:
        self.split, self.problem, self.seed = split, split.case.problem, settings["seed"]
        self.device, self.members = self.problem.model_device, Members(self.problem.prior.names)
        self.scores = Scores(Prior(self.problem.prior), self.device)
        self.checkpoint = (
            Checkpoint(folder / CHECKPOINT, _described(split, settings)) if settings["checkpoint"] else None
        )
        self.batches: list[Batch] = []
        self.blocks: list[tuple[Tensor, Fit]] = []
        self.done = torch.zeros(len(split.labels), dtype=torch.bool, device=self.device)
        self.earlier: dict[str, Any] = {"solves": 0, "gradients": 0, "failure": None}
        self._told, self._next_save, self._saved = time.monotonic(), 0.0, 0

    def run(self) -> ManyResult:
        with self._saving():
            with torch.no_grad():
                models = [SplitModel(part, self.members, self._tick) for part in self.split.parts]
            if any(model.in_turn for model in models):
                log.info(
                    "Note: the function is called for each %s in turn. It is far faster if it also takes inputs of "
                    "shape (members, rows).",
                    self.split.column,
                )
            for model in models:
                data = model.part.data(model.inputs)
                self.batches.append(
                    Batch(model, self.scores, data, self.problem.dtype, self.seed, self.problem.batch_size)
                )
            # One part that the model cannot solve is a fault of its problems. Only all of them are one of the model.
            sound = self._tried_first()
            for number in [sound, *(k for k in range(len(models)) if k != sound)]:
                self._fit(models[number], self.batches[number])
        places, fits = zip(*self.blocks, strict=True)
        totals, unknown = self._totals(), self.batches[0].data.noise.unknown
        found, labels = Fit.joined(fits, torch.cat(places)), many.labels_of(self.split.labels)
        counts = totals["solves"], totals["gradients"]
        return result_of(found, self.scores, unknown, self.problem.dtype, labels, counts, totals["failure"])

    def _tried_first(self) -> int:
        """Return the first part that the model can solve, or raise what it raised for the first of all."""
        errors = []
        for number, batch in enumerate(self.batches):
            try:
                batch.try_out()
            except Exception as error:
                errors.append(error)
            else:
                return number
        raise errors[0]

    def _fit(self, model: SplitModel, batch: Batch) -> None:
        least, most = _BLOCK_PROBLEMS[model.batched and not model.in_turn]
        places, total = torch.from_numpy(model.part.places).to(self.device), len(self.done)
        for rows in batch.blocks(min(most, max(least, math.ceil(total / _BLOCKS)))):
            if not len(new := where(~self.done[places[rows]])):
                continue
            before = int(self.done.sum())
            self.blocks.append((places[rows][new], batch.fit(rows).only(new)))
            self.done[places[rows]] = True
            if (after := before + len(new)) < total:
                self._save(when_due=True)
                self._tick(now=total > least and 10 * after // total > 10 * before // total)

    def _tick(self, now: bool = False) -> None:
        if now or time.monotonic() - self._told > LINE_SECONDS:
            self._told, figures = time.monotonic(), (int(self.done.sum()), len(self.done), self._totals()["solves"])
            log.info("progress: %d of %d problems, %d solves", *figures)

    def _totals(self) -> dict[str, Any]:
        models = [batch.model for batch in self.batches]
        failures = [self.earlier["failure"], self.members.first_failure, *(model.first_failure for model in models)]
        return {
            "solves": self.earlier["solves"] + sum(model.evaluations for model in models),
            "gradients": self.earlier["gradients"] + sum(model.gradients for model in models),
            "failure": next(filter(None, failures), None),
        }

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Take up what an earlier run left, and keep what this one has finished if it is stopped."""
        if self.checkpoint is not None and self.checkpoint.path.exists():
            self._resume(self.checkpoint)
        try:
            yield
        except BaseException:
            with suppress(OSError):
                self._save(when_due=False)
            raise

    def _resume(self, checkpoint: Checkpoint) -> None:
        try:
            description, state = checkpoint.open() or ({}, {})
        finally:
            checkpoint.lock.release()  # the job holds the lock of its whole folder
        if state.get("format") != _STATE_FORMAT:
            raise ValueError(
                f"Expected a checkpoint of split_by in format {_STATE_FORMAT} at {checkpoint.path}, got format "
                f"{state.get('format')}. Upgrade torch_eki, or delete it to start afresh."
            )
        check_same(checkpoint.path, description, checkpoint.description, None, False)
        self.earlier = state["totals"]
        for block in moved(state["blocks"], self.device):
            self.blocks.append((block["places"], Fit(**block["fit"])))
            self.done[block["places"]] = True
        self._saved = len(self.blocks)
        log.info("Resuming from the checkpoint, which has %d of %d problems.", int(self.done.sum()), len(self.done))

    def _save(self, when_due: bool) -> None:
        started = time.monotonic()
        if self.checkpoint is None or len(self.blocks) == self._saved or (when_due and started < self._next_save):
            return
        blocks = [{"places": places, "fit": found._asdict()} for places, found in self.blocks]
        self.checkpoint.save({"format": _STATE_FORMAT, "totals": self._totals(), "blocks": blocks})
        self._saved, self._next_save = len(self.blocks), started + (time.monotonic() - started) / _SAVING_SHARE


def _described(split: Split, settings: dict[str, Any]) -> dict[str, Any]:
    """Return what a checkpoint must share with this run."""
    case = split.case
    constants = json.dumps(settings["problem"]["model"].get("constants"), sort_keys=True, default=str)
    texts = {"constants": constants.encode(), "split_by": _as_bytes(case.groups)}
    texts |= {f"input {name}": _as_bytes(column) for name, column in case.model_inputs.items()}
    return describe(case.problem, {"seed": settings["seed"]} | texts)


def _as_bytes(column: Any) -> bytes:
    return np.asarray(column, str if column.dtype.kind == "O" else None).tobytes()
