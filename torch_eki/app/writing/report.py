"""torch-eki report: the tables and figures of a sweep."""

import argparse
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...storage.files import replacing
from . import figures, many, report_estimates, report_evidence, report_figures, summary
from .report_page import Page
from .spreadsheets import write_records
from .sweeps import NOT_COMPARED, Row, Study, read_jobs, studies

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
    print(f"{_write(given.folder, output).plain}The report is in {output}")


def write_report(root: Path, output: Path) -> str:
    """Write report.md, the CSV tables and the figures, and return the Markdown."""
    return _write(root, output).markdown


def _write(root: Path, output: Path) -> Page:
    jobs, troubles = read_jobs(root)
    if not jobs and not troubles:
        got = "none" if root.is_dir() else "no such folder"
        raise ValueError(f"Expected jobs of torch-eki under {root}, got {got}. Give a sweep's folder.")
    output.mkdir(parents=True, exist_ok=True)
    page = Page()
    page.heading(1, "Report")
    if jobs:
        page.paragraph("Values are means over the runs, with the 20 % and 80 % quantiles in brackets.")
    table, estimates, stems = [], [], Counter[str]()
    found = studies(root, jobs)
    models = report_evidence.describe(page, root, found)
    for study in found:
        records = [{"study": study.title} | _record(row) for row in study.rows]
        table += records
        estimates += report_estimates.records(study)
        _describe(page, study, records)
        stem = re.sub(r"[^\w.]+", "-", study.title, flags=re.ASCII).strip("-.")[:100]
        stems[stem] += 1
        stem += f"-{stems[stem]}" if stems[stem] > 1 else ""
        for name, figure in report_figures.draw(study).items():
            figures.save(figure, output / f"{stem}-{name}.png")
            page.image(name, f"{stem}-{name}.png")
    if split := [name for name, why in troubles if why == NOT_COMPARED]:
        page.heading(2, "Jobs of many problems")
    for number, name in enumerate(split, 1):
        many.report(page, root.resolve().name if name == "." else name, root / name, output / f"many-{number}.png")
    if failed := [(name, why) for name, why in troubles if why != NOT_COMPARED]:
        page.heading(2, "Failed or unfinished jobs")
        page.bullets(failed)
    write_records(output / "table.csv", table, ["study"])
    write_records(output / "estimates.csv", estimates, report_estimates.HEADER)
    if models:
        write_records(output / "models.csv", models, report_evidence.HEADER)
    else:
        (output / "models.csv").unlink(missing_ok=True)
    with replacing(output / "report.md") as file:
        file.write(page.markdown.encode("utf-8", "backslashreplace"))
    return page


def _describe(page: Page, study: Study, records: Sequence[dict[str, Any]]) -> None:
    page.heading(2, study.title)
    page.table(_cells(records))
    if (truths := max(row.truths for row in study.rows)) > 1:
        page.paragraph(f"Rows pool up to {truths} true fields.")
    if any(record["shared_surrogate"] for record in records):
        page.paragraph("Repeats share one prior surrogate, and each is charged its solves and seconds.")
    if lines := report_estimates.cells(study):
        page.heading(3, "Estimates")
        page.table(lines)
        page.paragraph(report_estimates.note(study))
    several_sizes = len({row.size for row in study.rows} - {None}) > 1
    if warned := [item for row in study.rows for item in _warnings(row, several_sizes)]:
        page.heading(3, "Warnings")
        page.bullets(warned)


def _warnings(row: Row, with_size: bool) -> list[tuple[str, str]]:
    """Each warning of a row's runs. Those that differ only in their figures are counted, and shown once."""
    alike: dict[tuple[str, int], list[tuple[int, str]]] = {}
    for run in row.runs:
        seen = Counter[str]()
        for text in run.get("warnings") or ():
            seen[form := re.sub(r"\d[\d.,]*(e[+-]?\d+)?", "0", text)] += 1
            alike.setdefault((form, seen[form]), []).append((run["seed"], text))
    name, runs = row.label + (f", {row.size} members" if with_size and row.size else ""), len(row.runs)
    return [
        (name, text if runs == 1 else f"In {len(others) + 1} of {runs} runs, first with seed {seed}: {text}")
        for (seed, text), *others in alike.values()
    ]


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


def _cells(records: Sequence[dict[str, Any]]) -> list[list[str]]:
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
    return lines
