"""A job's TensorBoard events."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ...inversion.result import Iteration
from ..reading.case import Case
from . import summary
from .figures import side_by_side

_TAGS = {
    "misfit": "fit/misfit",
    "target": "fit/target",
    "regularization": "ensemble/alpha",
    "spread": "ensemble/spread",
    "surrogate_error": "surrogate/error",
    "refinements": "surrogate/refinements",
    "model_evaluations": "cost/true_solves",
    "failures": "cost/failures",
}
_METRICS = ("relative_error", "misfit", "model_evaluations", "iterations", "seconds")
_BAND = ("mean", "q20", "q80")
# The HParams table needs the same keys, each of one type, in every run.
_NUMBERS = ("ensemble_size", "seed", "repeats")
_TEXTS = {
    "example": "example.name",
    "truth_seed": "example.truth_seed",
    "method": "method.name",
    "degree": "method.degree",
    "tolerance": "method.tolerance",
    "update": "update.name",
    "dtype": "dtype",
}


class Board:
    """Writes into the job's own folder, so that the folder's name is the run's name.

    Args:
        settings: Flattened, as in {"method.degree": 2}.
        varied: The overrides in which the jobs of the sweep differ.
    """

    def __init__(self, folder: Path, case: Case, settings: dict[str, Any], varied: dict[str, str]) -> None:
        self.case = case
        for stale in folder.glob("events.out.tfevents.*"):  # a resumed run writes its whole history again
            stale.unlink()
        self.writer = SummaryWriter(str(folder))
        layout = {"Fit": {"misfit and its target": ["Multiline", [_TAGS["misfit"] + "$", _TAGS["target"]]]}}
        if settings["repeats"] > 1:
            layout["Mean of the repeats, with 20 % and 80 % quantiles"] = {
                key: ["Margin", [f"band_{key}/{name}" for name in _BAND]]
                for key in summary.CURVES
                if key != "relative_error" or case.truth is not None
            }
        self.writer.add_custom_scalars(layout)

        table: dict[str, Any] = {key: settings[key] for key in _NUMBERS}
        table |= {name: "-" if settings.get(key) is None else str(settings[key]) for name, key in _TEXTS.items()}
        table |= {key: text for key, text in varied.items() if key not in table and key not in _TEXTS.values()}
        # add_hparams would open a second event file, after which TensorBoard stops following the first.
        assert self.writer.file_writer is not None
        for part in hparams(table, {f"final/{key}": 0 for key in _METRICS}):
            self.writer.file_writer.add_summary(part)

    def iteration(self, entry: Iteration) -> None:
        """Log one iteration of the first repeat."""
        values = {tag: getattr(entry, key) for key, tag in _TAGS.items()}
        self._scalars(values | {"fit/relative_error": self.case.relative_error(entry.estimate)}, entry.iteration)
        if self.case.field is not None:
            shown = (
                [entry.estimate] if self.case.truth is None else [self.case.truth.to(entry.estimate), entry.estimate]
            )
            tag = "field/estimate" if self.case.truth is None else "field/truth_and_estimate"
            self.image(tag, side_by_side(self.case.fields(torch.stack(shown))), entry.iteration)
        self.writer.flush()

    def repeat(self, number: int, run: dict[str, Any]) -> None:
        """Log the outcome of one of several repeats."""
        self._scalars({f"repeats/{key}": run[key] for key in _METRICS}, number)
        self.writer.flush()

    def image(self, tag: str, pixels: np.ndarray, step: int = 0) -> None:
        """Log a (height, width, 3) picture."""
        self.writer.add_image(tag, pixels, step, dataformats="HWC")

    def finish(self, runs: Sequence[dict[str, Any]]) -> None:
        """Log the means for the HParams table, the warnings, and the bands over the repeats."""
        self._scalars({f"final/{key}": summary.statistics([run[key] for run in runs])["mean"] for key in _METRICS}, 0)
        self._scalars({"final/warnings": sum(len(run["warnings"]) for run in runs)}, 0)
        if warnings := [f"Seed {run['seed']}: {text}" for run in runs for text in run["warnings"]]:
            self.writer.add_text("warnings", "\n\n".join(warnings), 0)
        for key in runs[0]["history"] if len(runs) > 1 else ():
            band = summary.band(runs, key)
            for step in range(len(band["mean"])):
                self._scalars({f"band_{key}/{name}": float(band[name][step]) for name in _BAND}, step)

    def close(self) -> None:
        self.writer.close()

    def _scalars(self, values: dict[str, float | None], step: int) -> None:
        for tag, value in values.items():
            if value is not None and math.isfinite(value):
                self.writer.add_scalar(tag, min(value, 1e38), step)  # events hold float32
