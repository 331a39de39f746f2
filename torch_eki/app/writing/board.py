"""A job's TensorBoard events."""

import struct
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData, SessionEndInfo, SessionStartInfo
from torch.utils.tensorboard import summary as events

from ... import Method, Posterior
from ...board import FRONT, MISFIT, TARGET, EventFile, TensorBoard, add_scalars, verbatim
from ...results import estimates
from ...results.result import Iteration, Result
from ..reading.case import Case
from . import summary
from .figures import side_by_side

# HParams opens on the first few series.
_METRICS = ("relative_error", "misfit", "model_evaluations", "iterations", "seconds")
_BAND = ("mean", "q20", "q80")
# Every run has these columns in the HParams table, beside those that its sweep varies.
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

    def __init__(
        self, folder: Path, case: Case, settings: dict[str, Any], varied: dict[str, str], method: Method | Posterior
    ) -> None:
        self.case, settings = case, summary.applied(settings)
        for stale in folder.glob("events.out.tfevents.*"):  # a resumed run writes its whole history again
            stale.unlink()
        self.writer = EventFile(folder)
        self._curves = TensorBoard(self.writer, case.problem, method)
        layout = {"Fit": {"misfit and its target": ["Multiline", [MISFIT + "$", TARGET]]}}
        if settings["repeats"] > 1:
            layout["Mean of the repeats, with 20 % and 80 % quantiles"] = {
                key: ["Margin", [f"repeats_band_{key}/{name}" for name in _BAND]]
                for key in summary.CURVES
                if key != "relative_error" or case.truth is not None
            }
        self.writer.add_summary(events.custom_scalars(layout), 0)

        table: dict[str, Any] = {key: settings[key] for key in _NUMBERS if key in settings}
        table |= {name: "-" if settings.get(key) is None else str(settings[key]) for name, key in _TEXTS.items()}
        table |= {key: text for key, text in varied.items() if key not in table and key not in _TEXTS.values()}
        start = SessionStartInfo(start_time_secs=time.time())
        for key, value in table.items():
            setattr(start.hparams[key], "string_value" if isinstance(value, str) else "number_value", value)
        # There is no experiment summary: given one, TensorBoard shows only the columns of one run, and not all runs'.
        self._session(metadata.SESSION_START_INFO_TAG, HParamsPluginData(session_start_info=start))

    def iteration(self, entry: Iteration) -> None:
        """Log one iteration of the first repeat."""
        self._curves(entry)
        error = self.case.relative_error(entry.estimate)
        self._scalars(dict.fromkeys(["fit/relative_error", f"{FRONT}/relative_error"], error), entry.iteration)
        if self.case.field is not None:
            shown = (
                [entry.estimate] if self.case.truth is None else [self.case.truth.to(entry.estimate), entry.estimate]
            )
            tag = "field/estimate" if self.case.truth is None else "field/truth_and_estimate"
            pixels = side_by_side(self.case.fields(torch.stack(shown)))
            self.writer.add_summary(events.image(tag, pixels, dataformats="HWC"), entry.iteration)
        self.writer.flush()

    def repeat(self, number: int, run: dict[str, Any]) -> None:
        """Log the outcome of one of several repeats."""
        self._scalars({f"repeats/{key}": run[key] for key in _METRICS}, number)

    def image(self, tag: str, png: bytes) -> None:
        """Log a picture as it is on disk."""
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._add(Summary.Value(tag=tag, image=image))

    def finish(self, first: Result, runs: Sequence[dict[str, Any]]) -> None:
        """Log the first repeat's table, the means for HParams, the warnings, and the bands over the repeats."""
        self.writer.add_text("result", verbatim(estimates.describe(first, "method=posterior")), 0)
        self._scalars({f"final/{key}": summary.statistics([run[key] for run in runs])["mean"] for key in _METRICS}, 0)
        later = [key for key in summary.LATER_MEASURES[:3] if any(run[key] for run in runs)]
        self._scalars({f"final/{key}": summary.statistics([run[key] for run in runs])["mean"] for key in later}, 0)
        self._scalars({"final/warnings": sum(len(run["warnings"]) for run in runs)}, 0)
        if warnings := [f"Seed {run['seed']}: {text}" for run in runs for text in run["warnings"]]:
            self.writer.add_text("warnings", verbatim("\n".join(warnings)), 0)
        for key in runs[0]["history"] if len(runs) > 1 else ():
            band = summary.band(runs, key)
            for step in range(len(band["mean"])):
                self._scalars({f"repeats_band_{key}/{name}": float(band[name][step]) for name in _BAND}, step)

    def close(self, succeeded: bool) -> None:
        """End the run. Until then, and for ever if it is killed, HParams gives its status as unknown."""
        status = api_pb2.STATUS_SUCCESS if succeeded else api_pb2.STATUS_FAILURE
        end = SessionEndInfo(status=status, end_time_secs=time.time())
        self._session(metadata.SESSION_END_INFO_TAG, HParamsPluginData(session_end_info=end))

    def _session(self, tag: str, data: HParamsPluginData) -> None:
        self._add(Summary.Value(tag=tag, metadata=metadata.create_summary_metadata(data), tensor=metadata.NULL_TENSOR))

    def _add(self, value: Summary.Value) -> None:
        self.writer.add_summary(Summary(value=[value]), 0)
        self.writer.flush()

    def _scalars(self, values: Mapping[str, float | None], step: int) -> None:
        add_scalars(self.writer, values, step)
