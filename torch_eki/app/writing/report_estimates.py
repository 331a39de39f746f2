"""The estimates in a report."""

import math
from typing import Any

from ...results import estimates
from .sweeps import Row, Study

HEADER = ("study", "method", "ensemble_size", "truth_seed", "seed", "parameter", *estimates.NUMBERS, "spread")

_MOST_PARAMETERS = 10


def records(study: Study) -> list[dict[str, Any]]:
    """Return a record for each parameter of each run."""
    found = {}
    for row in study.rows:
        for job in row.jobs:
            truth, base = job.settings.get("example.truth_seed"), job.settings.get("problem.base")
            for run in job.runs:
                head = dict(zip(HEADER, (study.title, row.label, row.size, truth, run["seed"]), strict=False))
                found[*head.values(), base] = [head | entry for entry in run.get("estimates", ())]
    return [record for run in found.values() for record in run]


def cells(study: Study) -> list[list[str]]:
    """Return a header and a line for each mode of each row's typical run; nothing if rows pool several truths."""
    chosen = [(row, run) for row in study.rows if row.truths == 1 and (run := _typical(row))]
    if not chosen:
        return []
    names = list(dict.fromkeys(entry["parameter"] for _, run in chosen for entry in run["estimates"]))
    shown = names[:_MOST_PARAMETERS]
    lines = [["Method", "Members", *shown]]
    for row, run in chosen:
        for mode, share in {entry.get("mode"): entry.get("share") for entry in run["estimates"]}.items():
            own = {entry["parameter"]: entry for entry in run["estimates"] if entry.get("mode") == mode}
            label = row.label + ("" if mode is None else f", mode {mode} ({100 * share:.3g} %)")
            label += ", warned" if run.get("warnings") else ""
            lines.append([label, str(row.size or "-"), *(_cell(own.get(name)) for name in shown)])
    return lines


def note(study: Study) -> str:
    runs = [run for row in study.rows for run in row.runs]
    entries = [entry for run in runs for entry in run.get("estimates", ())]
    text = "Each line is the run with the median misfit. " if len(runs) > len(study.rows) else ""
    spreads = {entry["spread"] for entry in entries}
    text += "± is a standard deviation. " if estimates.POSTERIOR in spreads else ""
    text += "A bare number has no error bar. " if estimates.NO_ERROR_BAR in spreads else ""
    more = " and more parameters" if len({entry["parameter"] for entry in entries}) > _MOST_PARAMETERS else ""
    return f"{text}estimates.csv has every run{more}."


def _typical(row: Row) -> dict[str, Any] | None:
    """Return one real run. An average over runs could lie between their answers."""
    runs = [run for run in row.runs if run.get("estimates")]
    runs.sort(key=lambda run: math.inf if run["misfit"] is None else run["misfit"])
    return runs[(len(runs) - 1) // 2] if runs else None


def _cell(entry: dict[str, Any] | None) -> str:
    if entry is None or entry["estimate"] is None:
        return "-"
    if entry["spread"] != estimates.POSTERIOR or entry["std"] is None:
        return f"{entry['estimate']:.4g}"
    return estimates.with_error(entry["estimate"], entry["std"])
