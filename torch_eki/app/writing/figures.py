"""Pictures of one run. They use no pyplot, so they need no display and keep no global state."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib import colormaps
from PIL import Image

from ...inversion.result import Result
from ...randomness import RandomStream
from ..reading.case import Case

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PARAMETERS = 12
_MOST_POINTS = 5000
_MOST_SERIES = 8


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple["Figure", list[Any]]:
    """Return a figure and its axes in reading order; `width` and `height` are inches a panel."""
    from matplotlib.figure import Figure  # half a second, which figures=false saves

    figure = Figure((width * columns, height * rows), dpi=110, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def save(figure: "Figure", path: Path) -> np.ndarray:
    """Write a PNG, and return its (height, width, 3) pixels."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    path.write_bytes(buffer.getvalue())
    return np.asarray(Image.open(buffer).convert("RGB"))


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def draw_fields(
    figure: "Figure", axes: Sequence[Any], fields: Mapping[str, np.ndarray], top: float, **options: Any
) -> None:
    """Draw titled (x, y) `fields` on one colour scale from 0 to `top`."""
    for axis, (title, field) in zip(axes, fields.items(), strict=True):
        image = axis.imshow(
            field.T, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=top, interpolation="bilinear", **options
        )
        axis.set(xticks=[0, 1], yticks=[0, 1])
        axis.set_title(literal(title), fontsize=10)
    clipped = any(field.max() > top for field in fields.values())
    figure.colorbar(image, ax=list(axes), shrink=0.85, extend="max" if clipped else "neither")


def side_by_side(fields: np.ndarray) -> np.ndarray:
    """Return (height, width, 3) pixels of (count, x, y) `fields` on the first one's scale, far faster than a figure."""
    scaled = np.nan_to_num(fields / max(fields[0].max(), 1e-300)).clip(0, 1).transpose(0, 2, 1)[:, ::-1]
    tiles = colormaps["viridis"](scaled, bytes=True)[..., :3].repeat(4, 1).repeat(4, 2)
    return np.hstack(list(np.pad(tiles, ((0, 0), (0, 0), (3, 3), (0, 0)), constant_values=255)))


def field_figure(fields: Mapping[str, np.ndarray], error: float | None) -> "Figure":
    """The true field if there is one, the estimate, and the ensemble's standard deviation; each is (x, y)."""
    shown = {"True diffusivity": fields["truth"]} if "truth" in fields else {}
    shown["Estimate" + ("" if error is None else f", relative error {error:.3f}")] = fields["estimate"]
    figure, axes = panels(1, len(shown) + 1, 3.4, 3.1)
    draw_fields(figure, axes[:-1], shown, max(field.max() for field in shown.values()))
    draw_fields(figure, axes[-1:], {"Ensemble standard deviation": fields["std"]}, fields["std"].max(), cmap="magma")
    return figure


def fit_figure(case: Case, result: Result) -> "Figure":
    """Data against the prediction and its bands, above the residuals."""
    problem = case.problem
    data, fit, spread = (
        problem.observed(v).double().cpu().numpy()
        for v in (problem.observations, result.prediction, result.prediction_std)
    )
    noise, present = problem.noise.std.cpu().numpy(), ~problem.observations.isnan().cpu().numpy()
    x_name, x, series = _series({name: column[present] for name, column in case.inputs.items()}, present)
    figure, (top, bottom) = panels(2, 1, 8, 2.7, sharex=True, height_ratios=[2.5, 1])
    for number, (label, rows) in enumerate(series.items()):
        rows = rows[np.argsort(x[rows], kind="stable")][:: math.ceil(len(data) / _MOST_POINTS)]
        color, first = f"C{number}", number == 0
        for width, alpha, name in ((np.hypot(spread, noise), 0.15, "with noise"), (spread, 0.4, "of the prediction")):
            low, high = (fit - 2 * width)[rows], (fit + 2 * width)[rows]
            top.fill_between(x[rows], low, high, color=color, alpha=alpha, lw=0, label=f"±2 std {name}" * first)
        top.plot(x[rows], fit[rows], color=color, lw=1, label="fit" * first)
        top.plot(x[rows], data[rows], ".", color=color, ms=5, mec="black", mew=0.3, label=literal(label))
        bottom.plot(x[rows], ((data - fit) / noise)[rows], ".", color=color, ms=4)
    bottom.axhspan(-2, 2, color="0.9", zorder=0)
    bottom.set(xlabel=literal(x_name), ylabel="residual / noise")
    if case.inputs and x.min() > 0 and x.max() > 200 * x.min() and np.median(x) < 0.2 * x.max():
        bottom.set_xscale("log")
    top.set(
        ylabel=literal(case.value_name),
        title=f"Misfit {result.misfit:.4g}; noise alone gives {problem.noise_level:.4g}",
    )
    top.legend(fontsize=8, loc="best")
    return figure


def _series(inputs: Mapping[str, np.ndarray], present: np.ndarray) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """Plot against the input with most values, and split the rows by the others if that gives few curves."""
    everything = {"data": np.arange(present.sum())}
    if inputs:
        name = max(inputs, key=lambda key: len(np.unique(inputs[key])))
        others = [key for key in inputs if key != name]
        if not others:
            return name, inputs[name], everything
        groups, group = np.unique(np.stack([inputs[key] for key in others], 1), axis=0, return_inverse=True)
        if len(groups) <= _MOST_SERIES:
            labels = [", ".join(f"{key} = {v:.10g}" for key, v in zip(others, row, strict=True)) for row in groups]
            return name, inputs[name], {label: np.flatnonzero(group == i) for i, label in enumerate(labels)}
    return "observation", np.flatnonzero(present), everything


def posterior_figure(case: Case, result: Result, is_posterior: bool) -> "Figure":
    """Each parameter's prior against its final ensemble, both scaled to the same height."""
    prior, count = case.problem.prior, min(len(result.names), _MOST_PARAMETERS)
    latent = RandomStream(0, "figure", case.problem.device).normal(
        max(50, min(4000, 10**7 // prior.dimension)), prior.dimension
    )
    draws = prior.to_physical(latent)[:, :count].cpu().numpy()
    final = result.ensemble[:, :count].to("cpu", torch.float64).numpy()
    columns = count if count < 5 else 3 if count < 10 else 4
    figure, axes = panels(math.ceil(count / columns), columns, max(2.7, 7 / columns), 2.0 if count > 4 else 3.0)
    for i, axis in enumerate(axes[:count]):
        low, middle, high = np.quantile(draws[:, i], [0.005, 0.5, 0.995])
        logarithmic = min(draws[:, i].min(), final[:, i].min()) > 0 and high > 5 * middle
        space = np.geomspace if logarithmic else np.linspace
        for values, edges, color, label in (
            (draws[:, i], space(low, high, 25), "0.8", "prior"),
            (final[:, i], space(final[:, i].min(), final[:, i].max(), 13), "C0", "final ensemble"),
        ):
            heights = np.histogram(values, np.sort(edges))[0]
            axis.stairs(heights / max(1, heights.max()), edges, fill=True, color=color, ec=color, lw=1, label=label)
        if case.truth is not None:
            axis.axvline(float(case.truth[i]), color="C3", ls=":", label="truth")
        axis.set(xscale="log" if logarithmic else "linear", yticks=[])
        axis.set_title(
            literal(f"{result.names[i]} = {result.estimate[i]:.4g} ± {final[:, i].std(ddof=1):.2g}"), fontsize=10
        )
        if logarithmic:
            axis.set_xticks([], minor=True)  # unreadable at this size, and slow to draw
    for axis in axes[count:]:
        axis.remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    title = "Prior and posterior" if is_posterior else "Prior and final ensemble, whose spread is not a posterior"
    figure.suptitle(title + (f" (first {count} parameters)" if count < len(result.names) else ""))
    return figure
