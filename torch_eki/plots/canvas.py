"""Figures that are quick to draw. Most of matplotlib's time goes into automatic layout, ticks and formulas."""

import functools
import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 110
_LEGEND_ROW = 0.22  # inches, as all lengths here
_LETTER = 0.075


def new_figure(figure: "Figure | None", width: float, height: float) -> "Figure":
    """Return an empty figure of this size: the user's, or else one that a notebook can show."""
    from matplotlib.figure import Figure

    if figure is None:
        figure = Figure((width, height), dpi=DPI)
        figure._repr_png_ = functools.partial(png, figure)  # type: ignore[attr-defined]
    elif not isinstance(figure, Figure):
        raise TypeError(f"figure must be a matplotlib Figure, such as pyplot.figure(), got {type(figure).__name__}.")
    else:
        figure.clear()
    if figure.get_layout_engine() is not None:  # a placeholder for none would still cost a second pass
        figure.set_layout_engine("none")
    figure.set_size_inches(width, height)
    return figure


def png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


class Sheet:
    """A figure with a title on top, a legend at the bottom, and between them an area that is laid out in inches.

    Args:
        legend: Each label's style: a line's properties, or with `facecolor` a patch's.
    """

    def __init__(
        self, figure: "Figure | None", width: float, height: float, title: str, legend: Mapping[str, dict[str, Any]]
    ) -> None:
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        labels = [shortened(label, 60) for label in legend]
        lines = title.splitlines()
        self.width = max(width, 0.4 + 1.15 * _LETTER * max(map(len, lines), default=0))
        self._left, self._top = (self.width - width) / 2, 0.12 + 0.22 * len(lines)
        across = max(1, int(self.width / (0.6 + _LETTER * max(map(len, labels), default=0))))
        across = len(labels) if sum(0.6 + _LETTER * len(label) for label in labels) < self.width else across
        self.height = self._top + height + (_LEGEND_ROW * math.ceil(len(labels) / across) + 0.1 if labels else 0)
        self.figure = new_figure(figure, self.width, self.height)
        self.figure.suptitle(literal(title), y=1 - 0.08 / self.height, fontsize=11)
        if labels:
            handles = [Patch(**style) if "facecolor" in style else Line2D([], [], **style) for style in legend.values()]
            # A space in front keeps matplotlib from hiding a label that starts with an underscore.
            texts = [" " + literal(label) for label in labels]
            options: dict[str, Any] = {"frameon": False, "fontsize": 9, "handletextpad": 0.3, "columnspacing": 1.2}
            self.figure.legend(handles, texts, loc="lower center", ncols=across, borderaxespad=0.2, **options)

    def axis(self, left: float, top: float, width: float, height: float, **options: Any) -> Any:
        """Add axes, placed from the area's top left corner."""
        bottom = self.height - self._top - top - height
        box = ((self._left + left) / self.width, bottom / self.height, width / self.width, height / self.height)
        return self.figure.add_axes(box, **options)


def title(axis: Any, text: str, size: float = 10) -> None:
    """Set a title at a fixed height, since finding a free one measures every tick."""
    axis.set_title(literal(text), fontsize=size, y=1.0, pad=5)


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def shortened(text: str, length: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[length // 2 + 1 - length :]}"


def ticks(low: float, high: float, logarithmic: bool, most: int) -> tuple[list[float], list[str]]:
    """Return up to about `most` round values between two ends, and their labels as plain text."""
    from matplotlib.ticker import MaxNLocator

    if logarithmic and high > 8 * low:
        first, last = math.ceil(math.log10(low)), math.floor(math.log10(high))
        values = [10.0**power for power in range(first, last + 1, math.ceil((last - first + 1) / most) or 1)]
        if len(values) < 2:
            values = [step * 10.0**power for power in range(first - 1, last + 1) for step in (1, 3)]
    else:
        scale = 10.0 ** math.floor(math.log10(high - low))  # the locator gives up on very small ranges
        values = [value * scale for value in MaxNLocator(most, steps=[1, 2, 5]).tick_values(low / scale, high / scale)]
    values = [value for value in values if low <= value <= high]
    return values, [_label(value) for value in values]


def _label(value: float) -> str:
    plain = f"{value:.12g}"
    power = np.format_float_scientific(value, 11, trim="-", exp_digits=1).replace("e+", "e").replace(".e", "e")
    return plain if len(plain) <= max(6, len(power)) and "e" not in plain else power


def mark(ruler: Any, values: Sequence[float], labels: Sequence[str], **style: Any) -> None:
    """Fix the ticks of an x or y axis, with no minor ones."""
    from matplotlib.ticker import FixedFormatter, FixedLocator, NullLocator

    ruler.set_major_locator(FixedLocator(values))
    ruler.set_major_formatter(FixedFormatter(list(labels)))
    ruler.set_minor_locator(NullLocator())
    if values:
        ruler.set_tick_params(labelsize=9, **style)
