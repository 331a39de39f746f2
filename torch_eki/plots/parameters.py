"""The parameters' draws in front of their priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..arguments import as_float64
from ..problem import labels
from ..problem.priors.prior import Prior
from ..problem.problem import InverseProblem
from ..randomness import RandomStream
from ..results import bands, estimates, fields
from ..results.marginals import marginal_table
from ..results.result import SCORES, Result
from . import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MARGINALS = 12
_MOST_IN_CORNER = 8
_MOST_POINTS = 1500
_MOST_VALUES = 10**7
_PRIOR = "0.82"
_TRUTH = {"color": "C3", "ls": ":"}


def marginals(
    problem: InverseProblem,
    result: Result,
    names: Sequence[str] | None = None,
    truth: Any = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw each parameter's draws against the whole of its prior, both scaled to the same height.

    Args:
        names: The parameters and noise levels to show. The default is the first 12, with only a few cells of a field.
        truth: (parameters,) values to mark, or the same by name, if the data are synthetic.
    """
    quantities, note = _quantities(problem, result, names, truth, _MOST_MARGINALS)
    across = len(quantities) if len(quantities) < 5 else 3 if len(quantities) < 10 else 4
    width, height = max(2.7, 7 / across), 1.85 if len(quantities) > 4 else 2.7
    lines = math.ceil(len(quantities) / across)
    sheet = canvas.Sheet(figure, across * width, lines * height, _title(result) + note, _legend(result, truth))
    for i, quantity in enumerate(quantities):
        axis = sheet.axis(0.15 + i % across * width, 0.27 + i // across * height, width - 0.3, height - 0.6)
        scale = quantity.scale(with_prior=True)
        quantity.draw(axis, scale)
        canvas.mark(axis.xaxis, *scale.ticks(4, room=9 * width))
        canvas.title(axis, quantity.caption(result, " ", int(13 * width)))
    return sheet.figure


def corner(
    problem: InverseProblem,
    result: Result,
    names: Sequence[str] | None = None,
    truth: Any = None,
    *,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw every pair of parameters, with the priors behind them. The axes span the draws.

    Args:
        names: The parameters and noise levels to show. The default is the first 8, with only a few cells of a field.
        truth: (parameters,) values to mark, or the same by name, if the data are synthetic.
    """
    quantities, note = _quantities(problem, result, names, truth, _MOST_IN_CORNER)
    count, scales = len(quantities), [quantity.scale(with_prior=False) for quantity in quantities]
    side = min(3.0, max(1.45, 5.5 / count))
    ticks = [scale.ticks(3 if side < 2 else 4) for scale in scales]
    longest = max(len(label) for _, labels in ticks for label in labels or [""])
    left, below = 0.45 + 0.075 * longest, 0.5 + 0.055 * longest
    size = left + count * side + 0.2, 0.45 + count * side + below
    sheet = canvas.Sheet(figure, *size, _title(result) + note, _legend(result, truth))
    shown = np.random.default_rng(0).permutation(len(result.ensemble))[:_MOST_POINTS]
    for row, (y, y_scale) in enumerate(zip(quantities, scales, strict=True)):
        for column, (x, x_scale) in enumerate(zip(quantities[: row + 1], scales, strict=False)):
            axis = sheet.axis(left + column * side, 0.45 + row * side, side - 0.08, side - 0.08)
            if row == column:
                x.draw(axis, x_scale)
                canvas.title(axis, x.caption(result, "\n", int(14 * side)), 9)
            else:
                _pair(axis, x, y, shown)
                x_scale.apply(axis, "x")
                y_scale.apply(axis, "y")
                canvas.mark(axis.yaxis, *(ticks[row] if column == 0 else ([], [])))
            canvas.mark(axis.xaxis, *(ticks[column] if row == count - 1 else ([], [])), rotation=45)
            if row == count - 1:
                axis.set_xlabel(canvas.literal(canvas.shortened(x.name, int(12 * side))), fontsize=9)
            if column == 0 and row:
                axis.set_ylabel(canvas.literal(canvas.shortened(y.name, int(12 * side))), fontsize=9)
    return sheet.figure


def _pair(axis: Any, x: "_Quantity", y: "_Quantity", shown: np.ndarray) -> None:
    """Scatter the rows `shown` of two quantities' draws."""
    axis.plot(x.prior_draws, y.prior_draws, ".", color=_PRIOR, ms=3, mew=0)
    style = {"ms": 3, "alpha": 0.3} if len(shown) > 300 else {"ms": 5, "alpha": 0.6}
    for mode in np.unique(x.modes):
        rows = shown[x.modes[shown] == mode]
        axis.plot(x.draws[rows], y.draws[rows], ".", color=_color(mode), mew=0, **style)
    if x.truth is not None:
        axis.axvline(x.truth, **_TRUTH)
    if y.truth is not None:
        axis.axhline(y.truth, **_TRUTH)
    axis.set_title("", y=1.0)


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    logarithmic: bool

    def apply(self, axis: Any, which: str) -> None:
        if self.logarithmic:
            getattr(axis, f"set_{which}scale")("log")
        getattr(axis, f"set_{which}lim")(self.low, self.high)

    def edges(self, low: float, high: float, bins: int) -> np.ndarray:
        return (np.geomspace if self.logarithmic else np.linspace)(low, high, bins + 1)

    def ticks(self, most: int, room: float = math.inf) -> tuple[list[float], list[str]]:
        """Return ticks whose labels fit into `room` letters."""
        while True:
            values, labels = canvas.ticks(self.low, self.high, self.logarithmic, most)
            if most <= 2 or sum(len(label) + 2 for label in labels) <= room:
                return values, labels
            most -= 1


@dataclass(frozen=True)
class _Quantity:
    """A parameter or a noise level.

    Attributes:
        draws: (samples,), with each one's mode in `modes`.
        prior: Its prior's quantiles at `SCORES`.
        prior_draws: (points,) in step with those of the other quantities.
        estimate: The result's, or a noise level's median.
    """

    name: str
    draws: np.ndarray
    modes: np.ndarray
    prior: np.ndarray
    prior_draws: np.ndarray
    estimate: float
    truth: float | None

    def scale(self, with_prior: bool) -> _Scale:
        """Return a range that holds the draws of every mode but their far tails, and the truth."""
        points = [np.quantile(self.draws[self.modes == mode], [0.002, 0.998]) for mode in np.unique(self.modes)]
        points += [] if self.truth is None else [np.array([self.truth])]
        bulk = np.interp([-2.58, -1, 0, 1, 2.58], SCORES.numpy(), self.prior)
        if with_prior:
            reach = 0 if bulk[0] > 0 or bulk[4] < 0 else 4 * (bulk[3] - bulk[1])  # cuts heavy tails on a linear axis
            points.append(bulk[::4].clip(bulk[2] - reach, bulk[2] + reach) if reach else bulk[::4])
        low, high = float(min(map(np.min, points))), float(max(map(np.max, points)))
        middle = bulk[2] if with_prior else float(np.median(self.draws))
        logarithmic = min(low, self.prior[0]) >= 0 < low and high > (5 if with_prior else 8) * middle
        if logarithmic:
            margin = (high / low) ** 0.05
            return _Scale(low / margin, high * margin, True)
        margin = max(0.08 * (high - low), 1e-11 * abs(high)) or 1.0
        return _Scale(low - margin, high + margin, False)

    def draw(self, axis: Any, scale: _Scale) -> None:
        """Draw histograms of the prior and of the draws, each as high as the panel."""
        edges = scale.edges(scale.low, scale.high, 80)
        if self.prior[0] > 0 and self.prior[-1] > 10 * self.prior[0]:  # a wide prior is smoother in the logarithm
            scores = np.interp(np.log(edges.clip(self.prior[0])), np.log(self.prior), SCORES.numpy())
        else:
            scores = np.interp(edges, self.prior, SCORES.numpy())
        # By symmetry, from the nearer tail, where differences of probabilities keep their digits.
        tails = torch.special.ndtr(torch.from_numpy(-scores if scores[0] > 0 else scores)).numpy()
        mass = np.abs(np.diff(tails))
        _stairs(axis, edges, mass / (mass.max() or 1), _PRIOR)

        found = []
        for mode in np.unique(self.modes):
            draws = self.draws[self.modes == mode]
            low, high = np.clip([draws.min(), draws.max()], scale.low, scale.high)
            if low < high:
                edges = scale.edges(low, high, int(np.clip(len(draws) ** 0.45, 6, 30)))
                found.append((mode, edges, np.histogram(draws, np.sort(edges))[0] / _width(edges, scale)))
            else:
                axis.axvline(low, color=_color(mode))
        for mode, edges, density in found:
            _stairs(axis, edges, density / max(other.max() for _, _, other in found), _color(mode), alpha=0.85)
        if self.truth is not None:
            axis.axvline(self.truth, **_TRUTH)
        scale.apply(axis, "x")
        axis.set_ylim(0, 1.06)
        canvas.mark(axis.yaxis, [], [])

    def caption(self, result: Result, gap: str, letters: int) -> str:
        """Give the estimate, unless there are several, and its error bar if it has one."""
        value, std = self.estimate, float(estimates.deviations(torch.from_numpy(self.draws)))
        text = estimates.with_error(value, std) if result.has_error_bars else f"{value:.4g}"
        text = f" ={gap}{text}" if result.modes is None else ""
        return canvas.shortened(self.name, max(10, letters - len(text.partition("\n")[0]))) + text


def _width(edges: np.ndarray, scale: _Scale) -> float:
    ends = np.log(edges[[0, -1]]) if scale.logarithmic else edges[[0, -1]]
    return max(float(ends[1] - ends[0]) / (len(edges) - 1), 1e-300)


def _stairs(axis: Any, edges: np.ndarray, heights: np.ndarray, color: str, alpha: float = 1.0) -> None:
    from matplotlib.patches import Polygon

    corners = np.stack([edges.repeat(2), np.pad(heights.repeat(2), 1)], 1)
    axis.add_artist(Polygon(corners, color=color, lw=1, alpha=alpha))  # add_patch would trace it for the limits


def _color(mode: int) -> str:
    return ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")[mode % 8]  # red marks the truth, and grey the prior


def _title(result: Result) -> str:
    if not result.has_error_bars:
        return "Prior and final ensemble, whose spread is not an error bar"
    return "Prior and posterior" + (". See the result's warnings" if result.warnings else "")


def _legend(result: Result, truth: Any) -> dict[str, dict[str, Any]]:
    legend: dict[str, dict[str, Any]] = {"prior": {"facecolor": _PRIOR}}
    if result.modes is None:
        legend["posterior" if result.has_error_bars else "final ensemble"] = {"facecolor": _color(0)}
    else:
        for mode, count in zip(*(part.tolist() for part in result.modes.unique(return_counts=True)), strict=True):
            legend[f"mode {mode}: {100 * count / len(result.modes):.3g} %"] = {"facecolor": _color(mode)}
    return legend | ({} if truth is None else {"truth": _TRUTH})


def _quantities(
    problem: InverseProblem, result: Result, names: Sequence[str] | None, truth: Any, most: int
) -> tuple[list[_Quantity], str]:
    """Return what is to be shown, and a note for the title if that is not all."""
    bands.check_pair(problem, result)
    known, draws = estimates.draws(result)
    if names is None:
        chosen, note = _default_columns(problem.prior, result, len(known), most)
    else:
        names = [names] if isinstance(names, str) else list(names)
        if not names or any(name not in known for name in names):
            raise ValueError(f"names must be among {', '.join(known[:20])}{', ...' * (len(known) > 20)}, got {names}.")
        chosen, note = [known.index(name) for name in names], ""
    count = len(result.names)
    if isinstance(truth, Mapping) and set(truth) == set(problem.prior.shapes):
        truth = torch.cat(
            [as_float64(f"truth[{name!r}]", truth[name], "cpu").flatten() for name in problem.prior.shapes]
        )
    elif isinstance(truth, Mapping):
        truth = list(labels.aligned_mapping("truth", truth, labels.Axis.labelled(result.names)).values())
    truth = None if truth is None else labels.aligned("truth", truth, [labels.Axis.labelled(result.names)], "cpu")
    if truth is not None and (truth.shape != (count,) or not truth.isfinite().all()):
        raise ValueError(f"truth must be {count} finite numbers, one a parameter, got shape {tuple(truth.shape)}.")

    priors = _prior_columns(problem.prior, [i for i in chosen if i < count], "parameters", 0, count)
    if problem.noise.unknowns is not None:
        levels = [i - count for i in chosen if i >= count]
        priors |= _prior_columns(problem.noise.unknowns.prior, levels, "levels", count, count)
    modes = np.zeros(len(draws), int) if result.modes is None else result.modes.cpu().numpy()
    return [
        _Quantity(
            known[i],
            draws[:, i].to("cpu", torch.float64).numpy(),
            modes,
            *priors[i],
            float(result.estimate[i] if i < count else draws[:, i].quantile(0.5)),
            float(truth[i]) if truth is not None and i < count else None,
        )
        for i in chosen
    ], note


def _default_columns(prior: Prior, result: Result, count: int, most: int) -> tuple[list[int], str]:
    """Choose at most `most` of `count` columns. A field's first cells would all lie in one corner, and look alike."""
    if count <= most or not prior.fields:
        return list(range(min(count, most))), f" (first {most} of {count})" * (count > most)
    cells: list[int] = []
    for field in prior.fields.values():
        ranked = fields.cells(field, result.ensemble).narrowing.argsort(descending=True, stable=True) + field["start"]
        cells += dict.fromkeys(ranked[[0, len(ranked) // 2, -1]].tolist())
    others = fields.other_columns(prior.fields, count)
    chosen = [*others[: max(most // 2, most - len(cells))], *cells][:most]
    return chosen, f"\n{len(chosen)} of {count:,}, with a field's most, typically and least narrowed cells"


def _prior_columns(
    prior: Prior, columns: list[int], stream: str, first: int, largest: int
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return the quantiles at `SCORES` and draws of some columns, numbered from `first`.

    Args:
        largest: The most parameters of any prior in the figure, which sets how many draws memory allows.
    """
    device, rows = prior.uniform.device, max(1, _MOST_VALUES // largest)
    zeros = torch.zeros(prior.dimension, dtype=torch.float64, device=device)
    table = torch.cat([marginal_table(prior, zeros, None, scores)[:, columns] for scores in SCORES.split(rows)])
    draws = prior.to_physical(RandomStream(0, stream, device).normal(min(rows, _MOST_POINTS), prior.dimension))
    pairs = zip(table.T.cpu().numpy(), draws[:, columns].T.cpu().numpy(), strict=True)
    return dict(zip([first + column for column in columns], pairs, strict=True))
