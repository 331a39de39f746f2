"""Reads `problem.noise`. The names of columns and groups become arrays, and the library's parser does the rest."""

import inspect
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...problem.noise.base import NoiseModel
from ...problem.noise.censored import Censored
from ...problem.noise.parser import KINDS, noise_from
from ...problem.noise.scaled import PARTS, ScaledNoise
from ...problem.noise.settings import ESTIMATE, SHARED, percentage
from ...tables.numbers import parse_number
from . import own_data, targets
from .measurements import Measured, Measurements, Needs, stacked
from .noise_groups import EXPERIMENT, WHERE, Groups, by_group, censored_cells, group_keys, is_by_group, medians
from .own_data import Inputs
from .own_priors import distribution
from .settings import check_choice, check_keys

log = logging.getLogger("torch_eki")

_STRUCTURE = ("kind", targets.KEY, "groups", "times", "censored")  # every other key is a setting of the kind
_SIDES = ("below", "above")


@dataclass(frozen=True)
class NoiseSection:
    """The section, with its keys checked. `experiments` says whether the problem has any."""

    given: dict[str, Any]
    experiments: bool
    base: Path

    @classmethod
    def checked(cls, given: Any, experiments: bool, base: Path) -> "NoiseSection":
        given = given if isinstance(given, dict) and "distribution" not in given else {"std": given}
        section = cls({key: value for key, value in given.items() if value is not None}, experiments, base)
        taken = inspect.signature(section._kind()).parameters
        if not any(one.kind is one.VAR_KEYWORD for one in taken.values()):
            try:
                check_keys(
                    WHERE, section.given, list(dict.fromkeys(["kind", *taken, "groups", "censored", targets.KEY]))
                )
            except ValueError as error:
                raise ValueError(f"{error} A setting's groups go inside it, as in std: {{head: 0.1}}.") from None
        if not isinstance(censored := section.given.get("censored", False), bool):
            check_keys(f"{WHERE}.censored", censored, _SIDES)
        if isinstance(times := section.given.get("times"), list | dict):
            raise TypeError(f"{WHERE}.times must name one column, got {times!r}.")
        return section

    @property
    def needs(self) -> Needs:
        """What has to be read from the tables."""
        texts = _texts([*self._settings.values(), self.given.get("censored")])
        labels = [name for name in self._by if not (self.experiments and name == EXPERIMENT)]
        times = [str(self.given["times"])] if "times" in self.given else []
        return Needs(list(dict.fromkeys(texts)), labels, times, self.given.get("censored", False) is not False)

    def read(self, table: Measurements) -> "_NoiseAtRows":
        groups = self._groups(table)
        return _NoiseAtRows(self, self._with_limits(table, groups), groups)

    def _groups(self, table: Measurements) -> Groups:
        """Readings of different experiments are never one series."""
        apart = self.experiments and "correlation_time" in self.given and EXPERIMENT not in self._by
        groups = Groups.of(table, [*[EXPERIMENT] * apart, *self._by])
        if self.experiments and EXPERIMENT not in groups.by and self._names_experiments(table, groups):
            return Groups.of(table, [EXPERIMENT, *self._by])
        return groups

    def _with_limits(self, table: Measurements, groups: Groups) -> Measurements:
        """Put the stated limits into the cells that have none, such as ND."""
        stated = self.given.get("censored", False)
        if stated is False:
            return table
        limits = {side: np.full(table.values.shape, np.nan) for side in _SIDES}
        for side, given in stated.items() if isinstance(stated, dict) else ():
            where = f"{WHERE}.censored.{side}"
            for label, entry in by_group(where, given, groups).items() if given is not None else ():
                value: Any = _column(entry, table) if isinstance(entry, str) else None
                if value is None and (value := parse_number(str(entry))) is None:
                    raise ValueError(f"{where} must be a number or a column of limits, got {entry!r}.")
                limits[side] = np.where(groups.labels == label, value, limits[side])
        parts = []
        for one, end in zip(table.parts, np.cumsum(table.rows), strict=True):
            data = one.data
            for name in one.data.values:
                cells = slice(end - one.rows, end), table.columns.index(name)
                data = data.with_limits(name, *(limits[side][cells] for side in _SIDES))
            parts.append(replace(one, data=data))
        return Measurements(parts, table.columns)

    def model(self, table: Measurements, groups: Groups, order: Any, typical: bool = False) -> NoiseModel:
        """Build the noise of the table's rows in this `order`.

        With `typical`, a column of the table stands for its median in each group, as it must for a new measurement.
        """

        def shaped(cells: np.ndarray) -> np.ndarray:
            cells = np.broadcast_to(cells, groups.labels.shape)[order]
            return cells if len(table.columns) > 1 else cells[:, 0]

        def read(where: str, given: Any, labels: list[str]) -> Any:
            value = self._value(where, given, table, np.isin(groups.labels, labels))
            if isinstance(value, np.ndarray):
                return shaped(medians(value, table, groups) if typical else value)
            return value

        options: dict[str, Any] = {}
        for name, given in self._settings.items():
            where = f"{WHERE}.{name}"
            if not is_by_group(given):
                options[name] = read(where, given, list(groups.keys))
            elif list(given) == [SHARED] and not any(SHARED in keys for keys in groups.keys.values()):
                options[name] = {SHARED: read(where, given[SHARED], list(groups.keys))}
            else:
                entries = by_group(where, given, groups)
                options[name] = {label: read(where, entry, [label]) for label, entry in entries.items()}
        if targets.KEY not in self.given and issubclass(self._kind(), ScaledNoise):
            _require_size({name: given for name, given in options.items() if name in PARTS}, groups)
        if groups.by or len(table.columns) > 1 or any(map(is_by_group, self._settings.values())):
            options["groups"] = shaped(groups.labels)
        if (times := self._times(table, quiet=typical)) is not None:
            options["times"] = shaped(times[:, None])
        noise = self._built(options)
        if not censored_cells(table).any():
            return noise
        masks = (table.by_column([getattr(one.data, side) for one in table.parts], False) for side in _SIDES)
        return Censored(noise, *map(shaped, masks))

    @property
    def _settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.given.items() if key not in _STRUCTURE}

    @property
    def _by(self) -> list[str]:
        if isinstance(given := self.given.get("groups"), dict):
            raise TypeError(f"{WHERE}.groups must name a column of labels, or list several, got {given!r}.")
        return list(own_data.headings(f"{WHERE}.groups", given))

    def _kind(self) -> Any:
        if targets.KEY in self.given:
            reference = self.given[targets.KEY]
            return targets.locate(f"{WHERE}.{targets.KEY}", targets.from_folder(reference, self.base))
        if (name := self.given.get("kind", "normal")) in ("poisson", "negative_binomial"):
            raise ValueError(f"{WHERE}.kind must be count, got {name}. With a dispersion, that is negative binomial.")
        check_choice(f"{WHERE}.kind", name, KINDS)
        return KINDS[name]

    def _built(self, options: dict[str, Any]) -> NoiseModel:
        if targets.KEY not in self.given:
            return noise_from({"kind": self.given.get("kind", "normal"), **options})
        kind = self._kind()
        groups = None if "groups" in inspect.signature(kind).parameters else options.pop("groups", None)
        if not isinstance(noise := kind(**options), NoiseModel):
            raise TypeError(f"{WHERE}.{targets.KEY} must give a torch_eki.NoiseModel, got {noise!r:.200}.")
        noise.groups = noise.groups if groups is None else groups
        return noise

    def _names_experiments(self, table: Measurements, groups: Groups) -> bool:
        names = {str(one.experiment.name) for one in table.parts}.difference(*groups.keys.values())
        limits = self.given["censored"].values() if isinstance(self.given.get("censored"), dict) else ()
        return any(key in names for given in (*self._settings.values(), *limits) for key in group_keys(given))

    def _value(self, where: str, given: Any, table: Measurements, cells: np.ndarray) -> Any:
        """Read a setting at the (rows, columns) `cells`. A column of the table comes as (rows, 1)."""
        if isinstance(given, dict):
            return distribution(where, given, self.base)
        if isinstance(given, str) and (column := _column(given, table)) is not None:
            if (bad := cells & ~np.isnan(table.values) & ~(column >= 0)).any():
                got = column[bad.any(1)][0, 0]
                raise ValueError(
                    f"{where} must be at least 0 in the column {given!r}, got {'nothing' if np.isnan(got) else got} "
                    f"for the {table.place(int(bad.argmax()))}. Correct the cell."
                )
            return np.nan_to_num(column)
        if isinstance(given, str):
            if given.strip().lower() == ESTIMATE:
                return ESTIMATE
            if (number := given if percentage(given) else parse_number(given)) is not None:
                return number
        if (isinstance(given, int | float) and not isinstance(given, bool)) or targets.KEY in self.given:
            return given
        raise ValueError(
            f'{where} must be a number, a column of {table.parts[0].data.table.place}, a percentage such as "5%", '
            f"estimate or a distribution, or one of these for each group, got {given!r}."
        )

    def _times(self, table: Measurements, quiet: bool) -> np.ndarray | None:
        """Return the (rows,) times of correlated noise. If the section names none, the one input that can be them."""
        if "times" in self.given:
            return table.coordinate(f"{WHERE}.times", str(self.given["times"]))
        if "correlation_time" not in self.given:
            return None
        inputs = [one.data.for_model(one.data.inputs) for one in table.parts]
        grouped = {table.parts[0].takes(name) for name in self._by}
        names = [name for name, column in inputs[0].items() if column.dtype.kind != "U" and name not in grouped]
        if not names:
            return None
        if len(names) > 1 or any(one.get(names[0], np.array("")).dtype.kind != "f" for one in inputs):
            raise ValueError(
                f"{WHERE}.correlation_time needs {WHERE}.times, got nothing. Name the column among {', '.join(names)}. "
                "For dates and clock times, also set problem.data.time_unit."
            )
        if not quiet:
            log.info("The noise's correlation_time is in the units of the input %s.", names[0])
        return np.concatenate([one[names[0]] for one in inputs])


@dataclass(frozen=True)
class _NoiseAtRows:
    section: NoiseSection
    table: Measurements
    groups: Groups

    @property
    def labels(self) -> Inputs:
        first = self.table.parts[0]
        names = [name for name in self.groups.by if name in first.extras and not first.takes(name)]
        return stacked([{name: one.extras[name] for name in names} for one in self.table.parts], self.table.rows)

    def arguments(self, order: Any, typical: bool) -> dict[str, Any]:
        return {"noise": self.section.model(self.table, self.groups, order, typical)}

    def at(self, measured: Measured, inputs: Inputs, rows: int) -> dict[str, np.ndarray]:
        labels = self.groups.at(measured, inputs, rows)
        return {"groups": np.where(np.isin(labels, list(self.groups.keys)), labels, "")}


def _require_size(parts: dict[str, Any], groups: Groups) -> None:
    for label in groups.keys:
        if not any(not isinstance(given, dict) or {label, SHARED} & set(given) for given in parts.values()):
            got = f"none for {label}" if parts else "none"
            raise ValueError(f"{WHERE} must give every group a std, got {got}. If you do not know it, write estimate.")


def _texts(given: Any) -> Iterator[str]:
    if isinstance(given, str):
        yield given
    elif isinstance(given, list) or is_by_group(given):
        for entry in given if isinstance(given, list) else given.values():
            yield from _texts(entry)


def _column(heading: str, table: Measurements) -> np.ndarray | None:
    """Return (rows, 1) numbers under a heading, with NaN for a table that lacks it; None if all do."""
    word = heading.strip().lower() == ESTIMATE
    found = [
        None if word and heading in one.data.headings.values() else one.data.table.values.get(heading)
        for one in table.parts
    ]
    if all(column is None for column in found):
        return None
    blocks = zip(found, table.rows, strict=True)
    return np.concatenate([np.full(rows, np.nan) if column is None else column for column, rows in blocks])[:, None]
