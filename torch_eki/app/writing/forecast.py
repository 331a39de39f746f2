"""The solves of a job's forecast."""

import json
from pathlib import Path
from typing import Any

from torch import Tensor

from ...results.prediction import Prediction, predict_with
from ...results.result import Result
from ...solving.progress import Progress
from ...storage.fingerprint import fingerprint
from ...storage.journal import Journal
from ..reading.case import Case


def solve(case: Case, result: Result, settings: dict[str, Any], folder: Path, progress: Progress) -> Prediction:
    """Predict at the case's new inputs. With checkpoints, a resumed job repeats none of these solves."""
    wanted = case.forecast
    assert wanted is not None

    def noise_std(outputs: Tensor) -> Tensor:
        """Return the given noise on (draws, *shape) `outputs`, with NaN where it is estimated."""
        parts = (wanted.noise_std, wanted.relative_noise)
        fixed, share = (outputs.new_tensor(0 if part is None else part) for part in parts)
        return fixed + share * outputs.abs().nan_to_num()

    journal = None
    if settings["checkpoint"]:
        # A journal knows solves by their parameters alone, so each set of inputs and constants gets its own.
        asked = {key: value for key, value in (settings["problem"].get("forecast") or {}).items() if key != "solves"}
        inputs = {name: column.astype(str).tolist() for name, column in wanted.inputs.items()}
        key = json.dumps([asked, inputs, getattr(wanted.model, "label", None)], default=str)
        journal = Journal(folder / "checkpoints" / f"forecast-{fingerprint(key.encode())}.solves")
    given = None if wanted.noise_std is None and wanted.relative_noise is None else noise_std
    model, solves, seed = wanted.model, wanted.solves, settings["seed"]
    return predict_with(
        case.problem, result, model, solves, given, wanted.shape, seed, progress, wanted.batch_size, journal
    )
