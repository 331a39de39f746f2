"""A run's curves in TensorBoard. TensorBoard itself is loaded only when the first event is written."""

import math
import os
import textwrap
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .ensemble.methods.base import Method
from .posterior import Posterior
from .problem.problem import InverseProblem
from .results import estimates
from .results.result import Iteration, Result
from .storage.files import PathLike

MISFIT, TARGET = "fit/misfit", "fit/target"
FRONT = "at_a_glance"  # TensorBoard opens on the group whose name sorts first
_TAGS = {
    "misfit": MISFIT,
    "target": TARGET,
    "regularization": "ensemble/alpha",
    "spread": "ensemble/spread",
    "refinements": "surrogate/refinements",
    "model_evaluations": "cost/true_solves",
    "failures": "cost/failures",
}
_OTHER_COSTS = {"low_fidelity_evaluations": "cost/low_fidelity_solves", "gradient_evaluations": "cost/gradients"}
_NOISE_IN_FRONT = 2
_LARGEST = 1e38  # events hold float32
_SUFFIX = ".torch_eki"


class TensorBoard:
    """A callback for `invert` that writes the misfit, the spread and the cost of each iteration as it ends.

    Args:
        log_dir: A folder for this run, in which it replaces the curves of an earlier run of torch_eki. Or your own
            `torch.utils.tensorboard.SummaryWriter`, which stays open.
        problem: If given, the curves of estimated noise levels get their names.
        method: If given, the curve of its own error gets the name that it has in the command's runs.
    """

    def __init__(
        self,
        log_dir: PathLike | Any,
        problem: InverseProblem | None = None,
        method: Method | Posterior | None = None,
    ) -> None:
        if not (isinstance(log_dir, str | os.PathLike) or hasattr(log_dir, "add_scalar")):
            raise TypeError(f'log_dir must be a folder such as "runs/first", or a SummaryWriter, got {log_dir!r}.')
        if not isinstance(problem, InverseProblem | None):
            raise TypeError(f"problem must be the InverseProblem of the run, or None, got {problem!r}.")
        if not isinstance(method, Method | Posterior | None):
            raise TypeError(f"method must be the run's method, such as Posterior(), or None, got {method!r}.")
        self._folder = Path(log_dir) if isinstance(log_dir, str | os.PathLike) else None
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)  # fails now, and not after the first solves
        self._writer: Any = log_dir if self._folder is None else EventFile(self._folder)
        self._problem, self._error_name = problem, (method or Method).error_name

    def __call__(self, entry: Iteration) -> None:
        if entry.iteration == 0 and self._folder is not None:  # a resumed run passes its whole history again
            for stale in self._folder.glob(f"events.out.tfevents.*{_SUFFIX}"):
                stale.unlink()
            self._writer = EventFile(self._folder)
        values = {tag: getattr(entry, key) for key, tag in _TAGS.items()} | {self._error_name: entry.surrogate_error}
        noise = self._noise(entry)
        front = [MISFIT, _TAGS["model_evaluations"], *list(noise)[:_NOISE_IN_FRONT]]
        front += [self._error_name] if self._error_name != Method.error_name else []
        values |= noise | {f"posterior/{name}": value for name, value in (entry.diagnostics or {}).items()}
        values |= {tag: getattr(entry, key) or None for key, tag in _OTHER_COSTS.items()}
        values |= {f"{FRONT}/{tag.partition('/')[2]}": values[tag] for tag in front}
        add_scalars(self._writer, values, entry.iteration)

    def add_result(self, result: Result) -> None:
        """Put the table of estimates and the warnings on TensorBoard's page Text."""
        self._writer.add_text("result", verbatim(estimates.describe(result)), 0)
        self._writer.flush()

    def _noise(self, entry: Iteration) -> dict[str, float]:
        if entry.noise_std is None:
            return {}
        unknowns = self._problem and self._problem.noise.unknowns
        names = unknowns.names if unknowns else [f"noise[{i}]" for i in range(len(entry.noise_std))]
        return {f"fit/{name}": level for name, level in zip(names, entry.noise_std.tolist(), strict=True)}


def add_scalars(writer: Any, values: Mapping[str, float | None], step: int) -> None:
    """Write those `values` that are known."""
    for tag, value in values.items():
        if value is not None and math.isfinite(value):
            writer.add_scalar(tag, max(-_LARGEST, min(value, _LARGEST)), step)
    writer.flush()


def verbatim(text: str) -> str:
    """Return Markdown that shows `text` as it is."""
    return textwrap.indent(text, "    ")


class EventFile:
    """The part of a `SummaryWriter` that we use. Events reach the file at `flush`.

    It has no thread and keeps no file open. So it needs no closing, and a full disk is an error of the caller's.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / f"events.out.tfevents.{int(time.time()):010d}.{uuid.uuid4().hex[:8]}{_SUFFIX}"
        self._waiting: list[Any] = []

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        self.add_summary(Summary(value=[Summary.Value(tag=tag, simple_value=value)]), step)

    def add_text(self, tag: str, text: str, step: int) -> None:
        from torch.utils.tensorboard import summary

        self.add_summary(summary.text(tag, text.encode(errors="backslashreplace").decode()), step)

    def add_summary(self, summary: Any, step: int) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        self._waiting.append(Event(wall_time=time.time(), step=step, summary=summary))

    def flush(self) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        events, self._waiting = self._waiting, []
        try:
            with self.path.open("ab") as file:
                header = [] if file.tell() else [Event(wall_time=time.time(), file_version="brain.Event:2")]
                for event in header + events:
                    RecordWriter(file).write(event.SerializeToString())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from None
