"""The groups of `problem.noise`: which one each measurement is in, and which one a new row belongs to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .case import as_words
from .measurements import Measured, Measurements
from .own_data import Inputs
from .settings import check_choice

WHERE = "problem.noise"
EXPERIMENT = "experiment"  # among the group columns: each experiment's name


@dataclass(frozen=True)
class Groups:
    """A group is one measured column in the rows that agree in the columns `by`.

    Attributes:
        labels: (rows, columns) the name of each measurement's group.
        keys: For each group, the words by which a setting may pick it: its column, its labels, its experiment.
    """

    by: tuple[str, ...]
    columns: tuple[str, ...]
    labels: np.ndarray
    keys: dict[str, set[str]]

    @classmethod
    def of(cls, table: Measurements, by: Sequence[str]) -> "Groups":
        words = [np.concatenate([_words(one, name) for one in table.parts]) for name in by]
        labels = _joined(words, table.columns, sum(table.rows))
        keys: dict[str, set[str]] = {}
        for column, name in enumerate(table.columns):
            rows = np.flatnonzero(~np.isnan(table.values[:, column]) | censored_cells(table)[:, column])
            for row in rows[np.sort(np.unique(labels[rows, column], return_index=True)[1])]:
                keys[str(labels[row, column])] = {name, str(labels[row, column]), *(str(one[row]) for one in words)}
        # An empty cell needs no noise, so it must not make a group that has no measurement.
        return cls(tuple(by), table.columns, np.where(np.isin(labels, list(keys)), labels, next(iter(keys))), keys)

    def at(self, measured: Measured, inputs: Inputs, rows: int) -> np.ndarray:
        """Return the (rows, columns) labels of an experiment's new `inputs`. Some may be of no group of the data."""
        words = []
        for name in self.by:
            if name not in measured.extras:
                words.append(np.full(rows, str(measured.experiment.name)))
            elif (given := inputs.get(measured.takes(name) or name)) is not None:
                words.append(as_words(given))
            else:
                words.append(_inferred(measured.data.inputs, _words(measured, name), inputs, rows))
        return _joined(words, self.columns, rows)


def censored_cells(table: Measurements) -> np.ndarray:
    """Return the (rows, columns) mask of the readings that are only a limit."""
    below, above = ([getattr(one.data, side) for one in table.parts] for side in ("below", "above"))
    return table.by_column(below, False) | table.by_column(above, False)


def is_by_group(given: Any) -> bool:
    return isinstance(given, dict) and "distribution" not in given


def by_group(where: str, given: Any, groups: Groups) -> dict[str, Any]:
    """Return the entry for each group that has one. A key may be any word of a group's, and mappings may be nested."""
    known = list(dict.fromkeys(sorted(word for words in groups.keys.values() for word in words)))
    for key in group_keys(given):
        try:
            check_choice(f"A key of {where}", key, known)
        except ValueError as error:
            advice = "" if groups.by else f" For the labels in a column of the table, name that in {WHERE}.groups."
            raise ValueError(f"{error!s:.600}{advice}") from None
    found = {}
    for label, words in groups.keys.items():
        entry = given
        while is_by_group(entry):
            keys = [key for key in entry if str(key) == label] or [key for key in entry if str(key) in words]
            if len(keys) > 1:
                raise ValueError(f"{where} must have one entry for the group {label}, got {keys[0]} and {keys[1]}.")
            entry = entry[keys[0]] if keys else None
        if entry is not None:
            found[label] = entry
    return found


def group_keys(given: Any) -> Iterator[str]:
    """Yield the keys of a setting that is given by group, the nested ones too."""
    for key, entry in given.items() if is_by_group(given) else ():
        yield str(key)
        yield from group_keys(entry)


def medians(column: np.ndarray, table: Measurements, groups: Groups) -> np.ndarray:
    """Map a (rows, 1) column to (rows, columns) medians over the measurements of each group."""
    cells = np.broadcast_to(column, groups.labels.shape).copy()
    for label in groups.keys:
        own = groups.labels == label
        cells[own] = np.median(cells[own & ~np.isnan(table.values)])
    return cells


def _words(measured: Measured, name: str) -> np.ndarray:
    if name not in measured.extras:
        return np.full(measured.rows, str(measured.experiment.name))
    return as_words(measured.extras[name])


def _joined(words: Sequence[np.ndarray], columns: Sequence[str], rows: int) -> np.ndarray:
    """Return (rows, columns) labels, which name the measured column only where that tells groups apart."""
    found = []
    for name in columns:
        parts = [np.full(rows, name), *words] if len(columns) > 1 or not words else words
        found.append([" ".join(row) for row in zip(*(part.tolist() for part in parts), strict=True)])
    return np.array(found).T


def _inferred(old: Inputs, words: np.ndarray, new: Inputs, rows: int) -> np.ndarray:
    """Give new rows the `words` of the data's rows that share an input which decides them, as a site does its kind."""
    if len(set(words.tolist())) == 1:
        return np.full(rows, words[0])
    found = np.full(rows, "", object)
    for name in sorted(old, key=lambda name: old[name].dtype.kind != "U"):
        pairs = set(zip(old[name].tolist(), words.tolist(), strict=True))
        known = dict(pairs)
        # A number that never repeats, such as a time, decides them only by accident.
        if len(known) == len(pairs) and (old[name].dtype.kind == "U" or len(known) < len(words)):
            found = np.where(found == "", [known.get(value, "") for value in new[name].tolist()], found)
    return found.astype(str)
