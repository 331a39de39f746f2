"""From cells of text to labels."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from .layout import name_key
from .messages import LEAVE_OUT, refusal, shown
from .numbers import is_number


def spelt(label: str) -> str:
    """A label with single spaces, and with its accents joined to their letters."""
    return " ".join(unicodedata.normalize("NFC", label).split())


def to_labels(place: Path | str, name: str, cells: list[str], lines: list[int], declared: bool) -> np.ndarray:
    labels = {}
    for cell, line in zip(cells, lines, strict=True):
        if cell not in labels:
            label = spelt(cell)
            labels[cell] = label[1:-1].strip() if len(label) > 1 and label[0] == label[-1] in "\"'" else label
            if not labels[cell]:
                raise refusal(place, line, f"a label in column {name!r}", "an empty cell", f"Fill it, or {LEAVE_OUT}")
            if not declared and is_number(cell):
                fix = f"If the numbers are labels too, list {name!r} in problem.data.labels"
                raise refusal(place, line, f"text like the rest of column {name!r}", f"the number {shown(cell)}", fix)
    return np.array([labels[cell] for cell in cells], dtype=str)


def respelt_labels(place: Path | str, name: str, labels: np.ndarray) -> list[str]:
    """Doubt two labels such as "control" and "Control.". Short ones, such as Aa and AA, differ on purpose."""
    seen: dict[str, str] = {}
    for label in dict.fromkeys(labels.tolist()):
        key = re.sub(r"[\s_]", "", name_key(label)).rstrip(".")
        if len(key) > 3 and seen.setdefault(key, label) != label:
            return [
                f"{place}: {shown(seen[key])} and {shown(label)} in column {name!r} are read as two labels. "
                f"Spell them alike, or list {name!r} in problem.data.labels if they do differ."
            ]
    return []
