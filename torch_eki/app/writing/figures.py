"""The pictures of one job."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ... import plots
from ...plots import canvas
from ...plots.data import comparison
from ...results.result import Result
from ...storage.files import replacing
from ..reading.case import Case
from .outputs import file_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def drawing() -> Iterator[None]:
    """Hold off the garbage collector, which matplotlib's many small objects would send over all of torch's."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def save(figure: "Figure", path: Path) -> bytes:
    """Write a PNG, and return its content."""
    content = canvas.png(figure)
    with replacing(path) as file:
        file.write(content)
    return content


def draw(case: Case, result: Result, fields: Mapping[str, np.ndarray]) -> dict[str, "Figure"]:
    """Return a result's pictures by name. `fields` are (x, y), if the model has any."""
    drawn = {
        "fit": plots.fit(case.problem, result, case.inputs, case.columns),
        "posterior": plots.marginals(case.problem, result, truth=case.truth),
    }
    if result.has_error_bars and len(result.names) + len(result.noise_names) > 1:
        drawn["corner"] = plots.corner(case.problem, result, truth=case.truth)
    for name, part in file_names(result.fields).items():
        drawn[f"map_{part}"] = plots.maps(case.problem, result, name, case.truth)
    if fields:
        drawn["field"] = _field_figure(fields, case.relative_error(result.estimate), result)
    return drawn


def write_check(path: Path, case: Case, outputs: Tensor) -> None:
    """Draw the (observations,) `outputs` of one solve at the prior's centre against the data."""
    save(comparison(case.problem, outputs, case.inputs, case.columns, "One solve at the prior's centre"), path)


def draw_field(axis: Any, title: str, field: np.ndarray, top: float, **options: Any) -> Any:
    """Draw an (x, y) `field` on a colour scale from 0 to `top`, and return its image."""
    canvas.title(axis, title)
    for ruler in (axis.xaxis, axis.yaxis):
        canvas.mark(ruler, [0, 1], ["0", "1"])
    return axis.imshow(
        field.T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=top, interpolation="bilinear", **options
    )


def side_by_side(fields: np.ndarray) -> np.ndarray:
    """Return (height, width, 3) pixels of (count, x, y) `fields` on the first one's scale, far faster than a figure."""
    from matplotlib import colormaps

    scaled = np.nan_to_num(fields / max(fields[0].max(), 1e-300)).clip(0, 1).transpose(0, 2, 1)[:, ::-1]
    tiles = colormaps["viridis"](scaled, bytes=True)[..., :3].repeat(4, 1).repeat(4, 2)
    return np.hstack(list(np.pad(tiles, ((0, 0), (0, 0), (3, 3), (0, 0)), constant_values=255)))


def _field_figure(fields: Mapping[str, np.ndarray], error: float | None, result: Result) -> "Figure":
    """The true field if there is one, the estimate, and the ensemble's standard deviation; each is (x, y)."""
    shown = {"True diffusivity": fields["truth"]} if "truth" in fields else {}
    shown["Estimate" + ("" if error is None else f", relative error {error:.3f}")] = fields["estimate"]
    spread = "Standard deviation" if result.has_error_bars else "Ensemble's spread: not an error bar"
    spread += "" if result.modes is None else " in mode 0"
    side, left = 2.5, 0.35
    sheet = canvas.Sheet(None, (len(shown) + 1) * (side + 0.35) + 2.0, side + 0.65, "", {})
    for group, colors in ((shown, "viridis"), ({spread: fields["std"]}, "magma")):
        top = float(max(np.nan_to_num(field, posinf=0).max() for field in group.values())) or 1.0
        for title, field in group.items():
            draw_field(sheet.axis(left, 0.25, side, side), title, field, top, cmap=colors)
            left += side + 0.35
        bar = sheet.axis(left - 0.22, 0.25, 0.12, side)
        bar.imshow(np.arange(64)[:, None], colors, origin="lower", extent=(0, 1, 0, top), aspect="auto")
        bar.yaxis.tick_right()
        canvas.mark(bar.xaxis, [], [])
        canvas.mark(bar.yaxis, *canvas.ticks(0, top, False, 5))
        canvas.title(bar, "")
        left += 0.85
    return sheet.figure
