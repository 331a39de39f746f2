"""The figures of one study."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ...plots.canvas import DPI, literal, mark, ticks
from . import summary
from .figures import draw_field
from .outputs import read_fields
from .sweeps import Row, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FIELDS = 14
_NAMES = {
    "relative_error": "relative error",
    "misfit": "misfit",
    "iterations": "iterations",
    "model_evaluations": "true solves",
    "online_seconds": "online seconds",
    "refinements": "refinements",
}


def draw(study: Study) -> dict[str, "Figure"]:
    """Return the figures that the study's jobs allow, by name."""
    measure = "relative_error" if "relative_error" in study.rows[0].runs[0]["history"] else "misfit"
    sizes = sorted({row.size for row in study.rows if row.size is not None})
    size = sizes[len(sizes) // 2] if sizes else None
    rows = [row for row in study.rows if row.size in (size, None)]
    title = study.title + (f", {size} members" if sizes else "")
    drawn = {"fields": _fields(title, rows), "convergence": _convergence(title, rows, measure)}
    drawn["sizes"] = _sizes(study, measure, sizes) if len(sizes) > 1 else None
    return {name: figure for name, figure in drawn.items() if figure is not None}


def _panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple["Figure", list[Any]]:
    """Return a figure and its axes in reading order; `width` and `height` are inches a panel."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), dpi=DPI, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def _fields(title: str, rows: Sequence[Row]) -> "Figure | None":
    """The truth, the initial mean and each row's first reconstruction of that truth, on one colour scale."""
    truth_seed = rows[0].jobs[0].settings.get("example.truth_seed")
    first: dict[str, Any] = {}
    shown: dict[str, Any] = {}
    for row in rows[:_MOST_FIELDS]:
        job = next((job for job in row.jobs if job.settings.get("example.truth_seed") == truth_seed), None)
        if job is None or not (fields := read_fields(job.folder)):
            continue
        first |= {"True field": fields["truth"]} if "truth" in fields else {}
        if row.size is not None:  # without members, the first estimate is already a fit
            first.setdefault("Initial mean", fields["initial"])
        error = job.runs[0]["relative_error"]
        shown[row.label.replace("), ", "),\n") + ("" if error is None else f"\nerror {error:.3f}")] = fields["estimate"]
    if not shown:
        return None
    shown = first | shown
    lines = math.ceil(len(shown) / 4)
    figure, axes = _panels(lines, math.ceil(len(shown) / lines), 3.0, 3.4)
    for axis in axes[len(shown) :]:
        axis.remove()
    top = shown["True field"].max() if "True field" in shown else max(field.max() for field in shown.values())
    images = [draw_field(axis, name, field, top) for axis, (name, field) in zip(axes, shown.items(), strict=False)]
    clipped = any(field.max() > top for field in shown.values())
    figure.colorbar(images[0], ax=axes[: len(shown)], shrink=0.85, extend="max" if clipped else "neither")
    _title(figure, f"{title}: first run of each method")
    return figure


def _convergence(title: str, rows: Sequence[Row], measure: str) -> "Figure":
    figure, axes = _panels(1, 2, 4.8, 4.2, sharey=True)
    # Scales come first: set later, they keep linear limits around 0 if no value is known.
    axes[1].set(xlabel="true solves, offline ones included", xscale="log", yscale="log")
    for number, row in enumerate(rows):
        band = summary.band(row.runs, measure)
        solves = summary.band(row.runs, "model_evaluations")["mean"]
        _line(axes[0], range(len(solves)), band, number, row.label)
        _line(axes[1], solves.clip(1), band, number, row.label)
        axes[1].plot(solves[-1], band["mean"][-1], "o", color=f"C{number}")
    step = "iteration or round" if any(row.size is None for row in rows) else "iteration"
    axes[0].set(xlabel=step, ylabel=_NAMES[measure])
    low, high = axes[1].get_xlim()
    mark(axes[1].xaxis, *ticks(low, high, True, 5))
    return _finished(figure, axes, title)


def _sizes(study: Study, measure: str, sizes: Sequence[int]) -> "Figure":
    keys = (measure, "iterations", "model_evaluations", "online_seconds", "refinements")
    figure, axes = _panels(2, 3, 3.5, 3.1)
    axes.pop().remove()
    for axis, key in zip(axes, keys, strict=True):
        for number, label in enumerate(dict.fromkeys(row.label for row in study.rows)):
            rows = sorted((row for row in study.rows if row.label == label), key=lambda row: row.size or 0)
            found = [summary.statistics([run[key] for run in row.runs]) for row in rows]
            if rows[0].size is None:  # a method without members is a level line
                _line(axis, [sizes[0], sizes[-1]], {name: [v, v] for name, v in found[0].items()}, number, label)
            else:
                band = {name: [entry[name] for entry in found] for name in found[0]}
                _line(axis, [row.size for row in rows], band, number, label, marker="o", ms=4)
        scale = "linear" if key in ("iterations", "refinements") else "log"
        axis.set(xlabel="ensemble size", ylabel=_NAMES[key], xscale="log", yscale=scale)
        axis.set_xticks(sizes, [str(size) for size in sizes])
        axis.set_xticks([], minor=True)
    return _finished(figure, axes, study.title)


def _line(axis: Any, x: Any, band: dict[str, Any], number: int, label: str, **style: Any) -> None:
    axis.plot(x, band["mean"], color=f"C{number}", ls=("-", "--", ":")[number // 10 % 3], label=literal(label), **style)
    axis.fill_between(x, band["q20"], band["q80"], color=f"C{number}", alpha=0.2, lw=0)


def _finished(figure: "Figure", axes: Sequence[Any], title: str) -> "Figure":
    handles, labels = axes[0].get_legend_handles_labels()
    columns = 3 if max(map(len, labels)) < 40 else 2
    figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(labels) / columns))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    _title(figure, f"{title}: mean, with 20 % to 80 % band")
    for axis in axes:
        axis.grid(alpha=0.3)
        if axis.get_yscale() == "log":
            low, high = axis.get_ylim()
            mark(axis.yaxis, *ticks(low, high, True, 6))
    return figure


def _title(figure: "Figure", text: str) -> None:
    """A study's title lists all that sets it apart, and so may take several lines."""
    lines = textwrap.wrap(text, int(10 * figure.get_figwidth()), max_lines=4)
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(lines) - 1))
    figure.suptitle(literal("\n".join(lines)))
