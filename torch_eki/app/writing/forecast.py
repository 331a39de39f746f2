"""A job's forecast: its solves, its files, and what is said of its threshold."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ... import plots
from ...results.prediction import Prediction, predict_with
from ...results.result import Result
from ...solving.progress import Progress
from ...storage.files import replacing
from ...storage.fingerprint import fingerprint
from ...storage.journal import Journal
from ..reading.case import Case
from . import spreadsheets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE = "forecast.csv"
DRAWS = "forecast_draws"
_PRINTED_ROWS = 12


def solve(
    case: Case, key: str, result: Result, settings: dict[str, Any], folder: Path, progress: Progress
) -> Prediction:
    """Predict at the rows of the case's "forecast" or "candidates". With checkpoints, no solve is made twice."""
    wanted = case.new_rows.get(key)
    assert wanted is not None

    def noise_std(outputs: Tensor) -> Tensor:
        """Return the given noise on (draws, *shape) `outputs`, with NaN where it is left to the problem's."""
        parts = (wanted.noise_std, wanted.relative_noise)
        fixed, share = (outputs.new_tensor(0 if part is None else part) for part in parts)
        return fixed + share * outputs.abs().nan_to_num()

    journal = None
    if settings["checkpoint"]:
        # A journal knows solves by their parameters alone, so each set of inputs and constants gets its own.
        section = settings["problem"].get(key) or {}
        asked = {name: value for name, value in section.items() if name in ("file", "inputs", "constants")}
        inputs = {name: column.astype(str).tolist() for name, column in wanted.inputs.items()}
        described = json.dumps([asked, inputs, getattr(wanted.model, "label", None)], default=str)
        journal = Journal(folder / "checkpoints" / f"{key}-{fingerprint(described.encode())}.solves")
    given = None if wanted.noise_std is None and wanted.relative_noise is None else noise_std
    problem, model, seed = wanted.problem or case.problem, wanted.model, settings["seed"]
    return predict_with(
        problem,
        result,
        model,
        wanted.solves,
        given,
        wanted.shape,
        seed,
        progress,
        wanted.batch_size,
        journal,
        wanted.groups,
    )


def write(folder: Path, case: Case, prediction: Prediction) -> None:
    """Write the quantiles and the chances, and each draw's forecast."""
    wanted = case.forecast
    more: dict[str, Any] = {}
    assert wanted is not None
    if wanted.threshold is not None:
        more = {"threshold": torch.from_numpy(wanted.threshold), "chance_above": None, "chance_above_with_noise": None}
        if len(prediction.draws):
            more["chance_above"] = prediction.chance_above(wanted.threshold)
        if len(prediction.draws) and not prediction.noise_std.isnan().all():
            more["chance_above_with_noise"] = prediction.chance_above(wanted.threshold, noise=True)
    spreadsheets.write_forecast(folder / TABLE, case, prediction, more)
    for suffix in (".csv", ".npy"):
        (folder / DRAWS).with_suffix(suffix).unlink(missing_ok=True)
    if prediction.draws.numel() > spreadsheets.MOST_DRAWN_VALUES:
        with replacing(folder / f"{DRAWS}.npy") as file:
            np.save(file, prediction.draws.cpu().numpy())
    elif len(prediction.draws):
        draws = {f"draw_{number}": values for number, values in enumerate(prediction.draws)}
        spreadsheets.write_long(
            folder / f"{DRAWS}.csv", wanted.inputs, case.columns, draws, prediction.estimate.numel()
        )


def draw(case: Case, prediction: Prediction) -> "Figure":
    """Draw the forecast beside the data."""
    wanted = case.forecast
    assert wanted is not None
    shared = [name for name in case.inputs if name in wanted.inputs]
    old, new = ({name: columns[name] for name in shared} for columns in (case.inputs, wanted.inputs))
    if not shared:  # the rows only follow one another
        rows = len(case.problem.observations) // len(case.columns)
        old, new = {"row": np.arange(rows)}, {"row": rows + np.arange(wanted.shape[0])}
    return plots.forecast(case.problem, prediction, old, new, case.columns)


def chances(case: Case, prediction: Prediction) -> list[str]:
    """Return lines that give the chance of passing the threshold, for the likeliest rows and for any of them."""
    wanted = case.forecast
    if wanted is None or wanted.threshold is None:
        return []
    if not len(prediction.draws):
        return ["The chance of passing the threshold needs error bars. Use method=posterior."]
    limits, count = wanted.threshold.ravel(), len(prediction.draws)
    found = prediction.chance_above(wanted.threshold).flatten().cpu().numpy()
    stated = np.flatnonzero(~np.isnan(found))
    shown = np.sort(stated[np.argsort(-found[stated], kind="stable")[:_PRINTED_ROWS]])
    names = wanted.names(case.columns, shown)
    lines = [f"The chance of passing the threshold, from {count} draws:"]
    lines += [
        f"  {name}, above {limits[i]:g}: {_percent(found[i], count)}" for i, name in zip(shown, names, strict=True)
    ]
    if len(stated) > len(shown):
        lines.append(f"  These are the likeliest of {len(stated):,}. All are in {TABLE}.")
    if len(stated) > 1:
        anywhere = (prediction.draws.flatten(1).cpu().numpy() > limits).any(1).mean()
        lines.append(f"  In at least one of the {len(stated):,}: {_percent(anywhere, count)}")
    return lines


def _percent(chance: float, draws: int) -> str:
    """None of n draws leaves a chance of up to 3 / n, at 95 % confidence."""
    bound = min(100, 300 / draws)
    if chance in (0, 1):
        return f"over {100 - bound:.3g} %" if chance else f"under {bound:.2g} %"
    return f"{100 * chance:.3g} % ± {100 * (chance * (1 - chance) / draws) ** 0.5:.2g}"
