"""torch-eki report: the tables and figures of a sweep."""

import argparse
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import figures, report_estimates, report_figures, summary
from .spreadsheets import write_records
from .sweeps import NOT_COMPARED, Row, read_jobs, studies

_COLUMNS = {
    "ensemble_size": ("Members", "d"),
    "runs": ("Runs", "d"),
    "relative_error": ("Relative error", ".4f"),
    "misfit": ("Misfit", ".4g"),
    "iterations": ("Iterations", ".1f"),
    "refinements": ("Refinements", ".1f"),
    "offline_evaluations": ("Offline solves", ".0f"),
    "online_evaluations": ("Online solves", ".0f"),
    "offline_seconds": ("Offline s", ".3f"),
    "online_seconds": ("Online s", ".3f"),
    "warned_runs": ("Warned", "d"),
    "stop_reasons": ("Stopped by", "s"),
}


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("torch-eki report", description="Write the tables and figures of a sweep.")
    parser.add_argument("folder", type=Path, help="a sweep, a run, or any folder above them")
    parser.add_argument("--output", type=Path, help="where to write (default: FOLDER/report)")
    given = parser.parse_args(arguments)
    output = given.output or given.folder / "report"
    text = write_report(given.folder, output)
    print(re.sub(r"!\[.*\n\n", "", text) + f"The report is in {output}")


def write_report(root: Path, output: Path) -> str:
    """Write report.md, table.csv, estimates.csv and the figures, and return the Markdown."""
    jobs, troubles = read_jobs(root)
    if not jobs and not troubles:
        got = "none" if root.is_dir() else "no such folder"
        raise ValueError(f"Expected jobs of torch-eki under {root}, got {got}. Give a sweep's folder.")
    output.mkdir(parents=True, exist_ok=True)
    blocks = ["# Report", "Values are means over the runs, with the 20 % and 80 % quantiles in brackets."]
    table, estimates, stems = [], [], Counter[str]()
    for study in studies(root, jobs):
        records = [{"study": study.title} | _record(row) for row in study.rows]
        table += records
        blocks += [f"## {study.title}", _markdown(records)]
        if (truths := max(row.truths for row in study.rows)) > 1:
            blocks.append(f"Rows pool up to {truths} true fields.")
        if any(record["shared_surrogate"] for record in records):
            blocks.append("Repeats share one prior surrogate, and each is charged its solves and seconds.")
        estimates += report_estimates.records(study)
        if lines := report_estimates.cells(study):
            blocks += ["### Estimates", _aligned(lines), report_estimates.note(study)]
        stem = re.sub(r"[^\w.]+", "-", study.title, flags=re.ASCII).strip("-.")[:100]
        stems[stem] += 1
        stem += f"-{stems[stem]}" if stems[stem] > 1 else ""
        for name, figure in report_figures.draw(study).items():
            figures.save(figure, output / f"{stem}-{name}.png")
            blocks.append(f"![{name}]({stem}-{name}.png)")
    for heading, split in (("Jobs of many problems", True), ("Failed or unfinished jobs", False)):
        if listed := [f"- `{name}`: {why}" for name, why in troubles if (why == NOT_COMPARED) == split]:
            blocks += [f"## {heading}", "\n".join(listed)]
    write_records(output / "table.csv", table, ["study"])
    write_records(output / "estimates.csv", estimates, report_estimates.HEADER)
    text = "\n\n".join(blocks) + "\n\n"
    (output / "report.md").write_text(text, encoding="utf-8")
    return text


def _record(row: Row) -> dict[str, Any]:
    runs = [run | {"online_evaluations": run["model_evaluations"] - run["offline_evaluations"]} for run in row.runs]
    record: dict[str, Any] = {"method": row.label, "ensemble_size": row.size, "runs": len(runs), "truths": row.truths}
    for key in (*summary.MEASURES, "online_evaluations"):
        found = summary.statistics([run[key] for run in runs])
        record |= {key if name == "mean" else f"{key}_{name}": value for name, value in found.items()}
    stops = Counter(run["stop_reason"] for run in runs).most_common()
    return record | {
        "stop_reasons": ", ".join(f"{stop} {count}" for stop, count in stops),
        "warned_runs": sum(bool(run.get("warnings")) for run in runs),
        "shared_surrogate": len(runs) > len(row.jobs) and any(run.get("shared_surrogate") for run in runs),
    }


def _markdown(records: Sequence[dict[str, Any]]) -> str:
    known = any(not math.isnan(record["relative_error"]) for record in records)
    columns = {key: column for key, column in _COLUMNS.items() if known or key != "relative_error"}
    lines = [["Method", *(title for title, _ in columns.values())]]
    for record in records:
        lines.append([record["method"]])
        for key, (_, style) in columns.items():
            text = "-" if record[key] is None else format(record[key], style)
            if key == ("relative_error" if known else "misfit") and record["runs"] > 1:
                text += f" ({record[f'{key}_q20']:{style}} to {record[f'{key}_q80']:{style}})"
            lines[-1].append(text)
    return _aligned(lines)


def _aligned(cells: Sequence[Sequence[str]]) -> str:
    """Return a Markdown table, whose first line is its header."""
    lines = [[re.sub(r"([|<])", r"\\\1", " ".join(cell.split())) for cell in line] for line in cells]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
