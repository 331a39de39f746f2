"""Reads a noise model's settings at a problem's rows: what is known of each, and what is to be estimated."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, TransformedDistribution, Uniform

from ...arguments import as_float64
from ...tables.numbers import parse_number
from .. import labels
from ..priors.prior import Prior
from .base import NoiseModel
from .rows import Rows

ESTIMATE = "estimate"
SHARED = "all"  # as the only key of a mapping: one value for every group
_PERCENTAGE = re.compile(r"([^%]+)%\s*(?:\+(.+))?")


class Part(NamedTuple):
    """What a setting is in one `group` with this `label`, or in all if that is None."""

    label: str | None
    group: int | None
    value: Any

    def name(self, stem: str) -> str:
        return stem if self.label is None else f"{stem}[{self.label}]"

    def rows(self, rows: Rows) -> Tensor:
        """Return (present,) booleans."""
        return rows.group >= 0 if self.group is None else rows.group == self.group


class Unknowns:
    """The settings that are estimated. They enter as standard-normal latent variables, like the parameters.

    Attributes:
        names: "noise" for std and "noise_jitter" for jitter, with "[label]" if a group has its own.
        parts: For each, its setting and its group, which is None for one value on all observations.
        owners: For each setting among them, (present,) each observation's unknown, or `len(names)` if it has none.
        vague: Whether each was given as "estimate".
    """

    def __init__(self, kind: NoiseModel, parts: list[tuple[str, Part]], rows: Rows, known: dict[str, Tensor]) -> None:
        self.names = tuple(part.name("noise" if name == "std" else f"noise_{name}") for name, part in parts)
        self.parts = tuple((name, part.group) for name, part in parts)
        self.vague = tuple(isinstance(part.value, str) for _, part in parts)
        self.owners = {name: torch.full_like(rows.group, len(parts)) for name, _ in parts}
        blocks = []
        for index, (name, part) in enumerate(parts):
            value, where = part.value, part.rows(rows)
            self.owners[name].masked_fill_(where, index)
            if isinstance(value, str):
                if not where.any():
                    label = part.name(kind.label(name))
                    raise ValueError(f"{label} needs observations to be estimated from, got none. Give it a number.")
                own = {key: values[where] for key, values in known.items()}
                value = _log_uniform(*kind.estimate_range(name, rows.data[where], own))
            if not (
                _size(value) > 1 and index and (name, id(value)) == (parts[index - 1][0], id(parts[index - 1][1].value))
            ):
                blocks.append(value)
        self.prior = Prior(blocks).to(rows.data.device)
        if self.prior.dimension != len(parts):
            raise ValueError(
                f"Expected a prior of one number for each group, got {self.prior.dimension} in {len(parts)}."
            )
        ends = self.prior.to_physical(rows.data.new_tensor([[-6.0], [6.0]]).expand(2, len(parts)))
        if not (positive := (ends > 0).all(0)).all():
            raise ValueError(
                f"The prior of {self.names[int(positive.int().argmin())]} must be positive, got one that reaches "
                'below 0. Use LogNormal, HalfNormal or "estimate".'
            )

    def __len__(self) -> int:
        return len(self.names)


def read_settings(kind: NoiseModel, rows: Rows) -> tuple[dict[str, Tensor], Unknowns | None]:
    """Return each setting's (present,) values, with NaN where it is estimated, and those unknowns."""
    known = {name: torch.zeros_like(rows.data) for name in kind.settings}
    unknown = []
    for name, given in kind.settings.items():
        for part in _parts(kind, name, given, rows):
            label, where = part.name(kind.label(name)), part.rows(rows)
            if is_unknown(part.value, label):
                unknown.append((name, part))
                values: dict[str, Any] = {name: math.nan}
            elif isinstance(part.value, str):
                share, floor = percentage(part.value) or (0.0, 0.0)
                values = kind.percentage(name, share, floor, rows.data[where])
            else:
                values = {name: _numbers(label, part, rows, name in kind.may_be_zero)}
            for key, value in values.items():
                # A percentage as std adds to the setting `relative`, whatever else that holds.
                held = known.setdefault(key, torch.zeros_like(rows.data))
                held[where] = held[where].hypot(torch.as_tensor(value).to(held)) if held.any() else value
    known |= kind.constants(rows)
    kind.check(rows, known)
    return known, Unknowns(kind, unknown, rows, known) if unknown else None


def percentage(text: str) -> tuple[float, float] | None:
    """Read "5%" or "5% + 0.01" as a share of the value and a floor."""
    if (match := _PERCENTAGE.fullmatch(text.strip())) is None:
        return None
    percent, floor = (parse_number(part, "," if "," in part else ".") for part in (match[1], match[2] or "0"))
    if percent is None or floor is None or percent <= 0 or floor < 0:
        return None
    return percent / 100, floor


def is_unknown(value: Any, name: str) -> bool:
    """Say whether the setting `name` is to be estimated, and not read as numbers."""
    if isinstance(value, str):
        if value != ESTIMATE and percentage(value) is None:
            raise ValueError(f'{name} must be numbers, a share such as "5%", a prior or "estimate", got {value!r}.')
        return value == ESTIMATE
    return isinstance(value, Distribution) or callable(getattr(value, "ppf", None))


def _parts(kind: NoiseModel, name: str, given: Any, rows: Rows) -> list[Part]:
    """Split a setting by group, if it is given by group."""
    label, count = kind.label(name), len(rows.names)
    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        if list(given) == [SHARED] and SHARED not in rows.names:
            return [Part(None, None, given[SHARED])]
        entries = _by_label(label, given, rows, name in kind.may_be_zero)
    elif isinstance(given, list | tuple) and any(isinstance(v, str) or is_unknown(v, label) for v in given):
        if len(given) == 1 and (count > 1 or len(rows.shape) < 2):
            return [Part(None, None, given[0])]
        entries = [(group, None, value) for group, value in enumerate(given)]
    elif _size(given) > 1 or (rows.labelled and is_unknown(given, label)):
        entries = [(group, None, given) for group in range(_size(given) if _size(given) > 1 else count)]
    elif rows.labelled and not isinstance(given, str) and _is_one_a_group(label, given, rows):
        entries = [(group, None, value) for group, value in enumerate(as_float64(label, given))]
    else:
        return [Part(None, None, given)]
    if len(entries) != count and not (isinstance(given, Mapping) and _has_labels(rows) and len(entries) < count):
        if rows.labelled:
            raise ValueError(f"{label} must have one entry for each of {_listed(rows)}, got {len(entries)}.")
        raise ValueError(
            f"{label} must have one entry a column of the observations, whose shape is {tuple(rows.shape)}, got "
            f"{len(entries)}. Give the observations as (rows, columns), with NaN to pad a short column, or give "
            "the noise model groups."
        )
    return [Part(rows.names[group] if key is None else key, group, value) for group, key, value in entries]


def _by_label(label: str, given: Mapping[Any, Any], rows: Rows, optional: bool) -> list[tuple[int, str | None, Any]]:
    """Return the group, the key and the value of each entry. Columns without labels go by position."""
    places = {labels.loose(name): group for group, name in enumerate(rows.names)}
    found = {places.get(labels.loose(key)): (str(key), value) for key, value in given.items()}
    matched = None not in found and len(found) == len(given)
    if matched and (len(found) == len(places) or (optional and _has_labels(rows) and not label.startswith("noise_"))):
        return [(group, *found[group]) for group in range(len(rows.names)) if group in found]
    if rows.labelled:
        raise ValueError(f"{label} must have the groups {_listed(rows)} as its keys, got {', '.join(map(str, given))}.")
    ordered = labels.aligned_mapping(label, given, rows.axes[-1]) if len(rows.axes) > 1 else given
    return [(group, str(key), value) for group, (key, value) in enumerate(ordered.items())]


def _has_labels(rows: Rows) -> bool:
    return rows.labelled or (len(rows.axes) > 1 and rows.axes[-1].labels is not None and not rows.axes[-1].counted)


def _listed(rows: Rows) -> str:
    return ", ".join(rows.names[:10]) + ", ..." * (len(rows.names) > 10)


def _is_one_a_group(label: str, given: Any, rows: Rows) -> bool:
    return as_float64(label, given).shape == (len(rows.names),) and len(rows.names) != rows.present.numel()


def _numbers(label: str, part: Part, rows: Rows, may_be_zero: bool) -> Tensor:
    """Return a part's values at its own rows."""
    given = part.value
    if part.group is not None and not rows.labelled and len(rows.shape) > 1:  # one a row of this column
        given = labels.aligned(label, given, rows.axes[:-1], rows.data.device, spread=True)
        given = given[..., None].expand(rows.shape) if given.shape == rows.shape[:-1] else given
    values = rows.read(label, given)[part.rows(rows)]
    if (bad := ~(values.isfinite() & (values >= 0 if may_be_zero else values > 0))).any():
        raise ValueError(f"{label} must be positive and finite, got {float(values[bad][0])}.")
    return values


def _size(value: Any) -> int:
    """Return how many numbers a distribution describes; 0 for anything else."""
    return (value.batch_shape + value.event_shape).numel() if isinstance(value, Distribution) else 0


def _log_uniform(low: float, high: float) -> Distribution:
    ends = torch.tensor([low, high], dtype=torch.float64, device="cpu").log()
    return TransformedDistribution(Uniform(ends[0], ends[1], validate_args=False), ExpTransform(), validate_args=False)
