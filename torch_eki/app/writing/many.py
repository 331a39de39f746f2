"""The files of a job with many problems."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...many.result import ManyResult, headline, overview
from ...plots import canvas
from ...results.estimates import free_name
from ...storage.files import replacing
from . import figures, spreadsheets
from .report_page import Page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULT, TABLE, FIGURE = "many.pt", "problems.csv", "problems.png"
_MOST_PANELS, _MOST_NAMED, _MOST_BARS, _MOST_POINTS = 8, 40, 400, 20_000
_COLORS = {"converged": "C0", "flagged": "C3"}


def labels_of(values: np.ndarray) -> list[Any]:
    """Return (problems,) `values` as labels: as integers if all are written so, and times as text."""
    labels = [cell if isinstance(cell, float) else str(cell) for cell in spreadsheets._cells(values)]
    if all(
        re.fullmatch(r"0|-?[1-9][0-9]{0,14}", str(label).removesuffix(".0" * (type(label) is float)))
        for label in labels
    ):
        return [int(label) for label in labels]
    return labels


def write(folder: Path, column: str, result: ManyResult, figure: bool) -> None:
    """Write the result, its table, whose first `column` holds the labels, and perhaps its figure."""
    result.save(folder / RESULT)
    table = result.table()
    codes = np.full(len(result), "", object)
    for found in result.findings:
        codes[result.having(found.code).cpu().numpy()] += f" {found.code}"
    table[free_name("findings", list(table))] = np.array([text[1:] for text in codes], object)
    spreadsheets.write_columns(folder / TABLE, {free_name(column, list(table)): result.labels} | table)
    (folder / FIGURE).unlink(missing_ok=True)
    if figure:
        with figures.drawing():
            figures.save(_draw(column, result), folder / FIGURE)


def report(page: Page, name: str, folder: Path, picture: Path) -> None:
    """Describe the job with this `name` and `folder` on a report's `page`, and copy its figure to `picture`."""
    page.heading(3, name)
    try:
        result = ManyResult.load(folder / RESULT)
    except ValueError as error:
        page.paragraph(str(error))
        return
    page.paragraph(f"{headline(result)} Each has a row in the job's {TABLE}.")
    if cells := overview(result):
        page.table(cells)
    told = [(found.code, found.text) for found in result.findings]
    if told := told + ([("First failure", result.first_failure)] if result.first_failure else []):
        page.bullets(told)
    if (folder / FIGURE).is_file():
        with replacing(picture) as file:
            file.write((folder / FIGURE).read_bytes())
        page.image("estimates", picture.name)


def _draw(column: str, result: ManyResult) -> "Figure":
    """A panel a parameter, with the problems along it."""
    assert result.labels is not None
    names, places = result.names[:_MOST_PANELS], np.arange(0, len(result), 1 + (len(result) - 1) // _MOST_POINTS)
    estimate, good = result.estimate.cpu().numpy()[places], result.converged.cpu().numpy()[places]
    bars = result.quantiles((0.05, 0.95)).cpu().numpy() if len(result) <= _MOST_BARS else None
    kinds = {kind: mask for kind, mask in zip(_COLORS, (good, ~good), strict=True) if mask.any()}
    legend = {kind: {"color": _COLORS[kind], "marker": "o", "linestyle": ""} for kind in kinds}
    title = f"Estimates{'' if bars is None else ' and 90 % intervals'} for each {column}"
    sheet = canvas.Sheet(None, 9.0, 1.75 * len(names) + 0.75, title, legend)
    named = places[:: 1 + (len(places) - 1) // _MOST_NAMED].tolist()
    for i, name in enumerate(names):
        axis = sheet.axis(0.9, 0.25 + 1.75 * i, 7.9, 1.4, xlim=(-0.5 - len(result) / 100, len(result) * 1.01 - 0.5))
        canvas.title(axis, name)
        for kind, mask in kinds.items():
            axis.plot(places[mask], estimate[mask, i], "o", color=_COLORS[kind], markersize=1 if bars is None else 3)
            if bars is not None:
                axis.vlines(places[mask], *bars[:, mask, i], color=_COLORS[kind], linewidth=1)
        sound = (estimate[None] if bars is None else bars)[:, good, i]
        if sound.size and sound.min() > 0 and sound.max() > 100 * sound.min():
            axis.set_yscale("log")
        texts = [canvas.literal(canvas.shortened(str(result.labels[at]), 10)) for at in named]
        canvas.mark(axis.xaxis, named, texts if name == names[-1] else [""] * len(named), labelrotation=90)
    return sheet.figure
