"""A job's summary.json, and statistics over runs."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...results import estimates
from ...results.fields import other_columns
from ...results.result import Result
from ...storage.files import replacing
from ..reading.case import Case
from ..reading.settings import METHODS

FILE = "summary.json"
FORMAT = 1
MEASURES = (
    "relative_error",
    "misfit",
    "iterations",
    "model_evaluations",
    "offline_evaluations",
    "refinements",
    "failures",
    "offline_seconds",
    "online_seconds",
    "seconds",
)
# Summaries of earlier releases lack these, and each warning's code under "findings".
LATER_MEASURES = ("low_fidelity_evaluations", "gradient_evaluations", "log_evidence", "log_evidence_error")
CURVES = ("relative_error", "misfit", "spread", "model_evaluations")
MOST_ESTIMATES = 100


def describe(case: Case, seed: int, result: Result) -> dict[str, Any]:
    """Return the entry of one repeat."""
    computed = {
        "relative_error": case.relative_error(result.estimate),
        "seconds": result.offline_seconds + result.online_seconds,
    }
    history = {key: [getattr(entry, key) for entry in result.history] for key in CURVES[1:]}
    if case.truth is not None:
        history["relative_error"] = [case.relative_error(entry.estimate) for entry in result.history]
    return {
        "seed": seed,
        "stop_reason": result.stop_reason.value,
        **{key: computed[key] if key in computed else getattr(result, key) for key in (*MEASURES, *LATER_MEASURES)},
        "warnings": list(result.warnings),
        "findings": [found.code for found in result.findings],
        "diagnostics": {key: value for key, value in result.diagnostics.items() if isinstance(value, int | float)},
        "estimates": estimates_of(result),
        "history": history,
    }


def estimates_of(result: Result) -> list[dict[str, Any]]:
    """Return the rows of parameters.csv, for the noise and the first parameters that are no cells of a field."""
    left_out = {result.names[i] for i in other_columns(result.fields, len(result.names))[MOST_ESTIMATES:]}
    return [row for row in estimates.table(result, cells=False) if row["parameter"] not in left_out]


def applied(settings: dict[str, Any]) -> dict[str, Any]:
    """Return flattened `settings` without those that their method ignores."""
    if settings.get("update", True) is not None and getattr(
        METHODS.get(settings.get("method.name", "")), "takes_rule", True
    ):
        return settings
    return {key: value for key, value in settings.items() if key.partition(".")[0] not in ("update", "ensemble_size")}


def statistics(values: Sequence[float | None]) -> dict[str, float]:
    """Return the mean, median and 20 % and 80 % quantiles of those `values` that are known."""
    known = [value for value in values if value is not None and math.isfinite(value)] or [math.nan]
    low, median, high = np.quantile(known, [0.2, 0.5, 0.8]).tolist()
    return {"mean": float(np.mean(known)), "median": median, "q20": low, "q80": high}


def band(runs: Sequence[dict[str, Any]], key: str) -> dict[str, np.ndarray]:
    """Return `statistics` of a curve at each iteration. A run that has stopped keeps its last value."""
    curves = [run["history"][key] for run in runs]
    steps = [statistics([curve[min(i, len(curve) - 1)] for curve in curves]) for i in range(max(map(len, curves)))]
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}


def write(folder: Path, settings: dict[str, Any], runs: Sequence[dict[str, Any]]) -> None:
    """Replace the summary, with the repeats that have finished so far."""
    content = {
        "format": FORMAT,
        "finished": len(runs) == settings["repeats"],
        "settings": settings,
        "statistics": {key: statistics([run[key] for run in runs]) for key in (*MEASURES, *LATER_MEASURES[:3])},
        "runs": runs,
    }
    with replacing(folder / FILE) as file:
        file.write(json.dumps(_finite(content), indent=1).encode())


def read(folder: Path) -> dict[str, Any]:
    """Read a job's summary. Raises ValueError with the reason if it cannot be used."""
    try:
        content = json.loads((folder / FILE).read_bytes())
        version = content["format"]
        if version == FORMAT:
            for run in content["runs"]:
                run["seed"], run["stop_reason"], statistics([run[key] for key in MEASURES]), band([run], "misfit")
                for row in run.get("estimates", ()):
                    row["parameter"], row["spread"], [float(row[key] or 0) for key in estimates.NUMBERS]
            content["settings"]["method"]["name"], (content["settings"]["update"] or {"name": None})["name"]
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OSError) as error:
        raise ValueError(f"{FILE} is damaged ({type(error).__name__}: {error})") from None
    if version != FORMAT:
        raise ValueError(f"expected {FILE} in format {FORMAT}, got format {version!r}. Upgrade torch_eki")
    return content


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
