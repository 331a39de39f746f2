"""The report's comparison of models that were fitted to the same data."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...decisions.comparison import Comparison, compare, has_evidence
from ...results.basis import same_data
from ...results.result import Result
from .report_page import Page
from .sweeps import Job, Study, problem_differences

HEADER = ["comparison", "model", "log_evidence", "log_evidence_error", "probability", "probability_error"]
_LONGEST_NAME = 70  # models that differ in more settings than fit into this go by their folders


def describe(page: Page, root: Path, studies: Sequence[Study]) -> list[dict[str, Any]]:
    """Add a table for each set of models that share their sweep and their data, and return the tables' rows."""
    records = []
    for number, (place, found) in enumerate(_comparisons(studies), 1):
        inside = place != root and place.is_relative_to(root)
        page.heading(2, f"{place.relative_to(root).as_posix()}: " * inside + "Which model the data favour")
        heads, *rows = found.cells()
        page.table([[head.capitalize() for head in heads], *rows])
        page.paragraph(found.verdict)
        if found.warnings:
            page.bullets([("Warning", text) for text in found.warnings])
        records += [
            dict(zip(HEADER, (number, *row), strict=True)) for row in zip(*found.columns().values(), strict=True)
        ]
    return records


def _comparisons(studies: Sequence[Study]) -> Iterator[tuple[Path, Comparison]]:
    jobs = [job for study in studies if (job := _soundest(study))]
    for place in dict.fromkeys(job.folder.parent for job in jobs):
        peers = [job for job in jobs if job.folder.parent == place]
        groups: list[list[tuple[Job, Result]]] = []
        for job in peers if len(peers) > 1 else ():
            with suppress(ValueError, OSError):  # the job's own table stands without its result
                if has_evidence(result := Result.load(job.folder / "result.pt")):
                    group = next((group for group in groups if same_data(group[0][1].basis, result.basis)), [])
                    groups += [] if group else [group]
                    group.append((job, result))
        for group in (group for group in groups if len(group) > 1):
            names = problem_differences([job for job, _ in group])
            if max(map(len, names)) > _LONGEST_NAME or not all(names) or len(set(names)) < len(names):
                names = [job.folder.name for job, _ in group]
            yield place, compare({name: result for name, (_, result) in zip(names, group, strict=True)})


def _soundest(study: Study) -> Job | None:
    """Return the job whose first repeat has the fewest warnings, and then the most exact evidence."""
    jobs = [job for row in study.rows for job in row.jobs if job.runs[0].get("log_evidence") is not None]
    return min(
        jobs,
        key=lambda job: (len(job.runs[0].get("warnings") or ()), job.runs[0].get("log_evidence_error") or 0),
        default=None,
    )
