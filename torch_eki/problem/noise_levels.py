"""Noise levels that are estimated with the parameters."""

import re
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, ExpTransform, TransformedDistribution, Uniform

from ..tables.numbers import parse_number
from .priors.prior import Prior

# "estimate" is uniform in the logarithm between these shares of the data's size. The lower end keeps the posterior
# proper when a model fits exactly, and lies above the rounding of float64 outputs.
SMALLEST, LARGEST = 1e-10, 1e3
_PERCENTAGE = re.compile(r"([^%]+)%\s*(?:\+(.+))?")


def percentage(text: str) -> tuple[float, float] | None:
    """Read "5%" or "5% + 0.01" as a share of the value and a floor."""
    if (match := _PERCENTAGE.fullmatch(text.strip())) is None:
        return None
    percent, floor = (parse_number(part, "," if "," in part else ".") for part in (match[1], match[2] or "0"))
    if percent is None or floor is None or percent <= 0 or floor < 0:
        return None
    return percent / 100, floor


def is_by_column(given: Any) -> bool:
    """Say whether noise_std is a list with an entry a column, and not an array of numbers."""
    return isinstance(given, list | tuple) and any(isinstance(value, str) or is_unknown(value) for value in given)


def is_unknown(value: Any) -> bool:
    """Say whether an entry of noise_std asks for a level to be estimated, and not for numbers to be read."""
    if isinstance(value, str):
        if value != "estimate" and percentage(value) is None:
            raise ValueError(f'noise_std must be numbers, a share such as "5%", a prior or "estimate", got {value!r}.')
        return value == "estimate"
    return isinstance(value, Distribution) or callable(getattr(value, "ppf", None))


class Levels:
    """The unknown levels and their prior.

    Args:
        parts: For each level, a suffix for its name, "estimate" or a distribution, and its index into `observations`.
            A vector distribution stands in as many parts as it has entries.
        observations: In their own shape, with NaN where one is missing.
        relative: Whether a level is that of a logarithm, and so has no unit.

    Attributes:
        names: "noise", or "noise[column]" for each column that has its own.
        columns: The column of each level, or None for one level on all observations.
        group: (present,) each observation's level, or `len(names)` where its noise is known.
        scale_free: Whether each level was given as "estimate".
    """

    def __init__(self, parts: list[tuple[str, Any, Any]], observations: Tensor, relative: bool) -> None:
        self.names = tuple(f"noise{suffix}" for suffix, _, _ in parts)
        self.columns = tuple(None if where is ... else where[1] for _, _, where in parts)
        self.scale_free = tuple(isinstance(value, str) for _, value, _ in parts)
        group = torch.full_like(observations, len(parts), dtype=torch.long)
        blocks = []
        for index, (suffix, value, where) in enumerate(parts):
            group[where] = index
            if isinstance(value, str):
                value = _scale_free(f"noise_std{suffix}", observations[where], relative)
            vector = isinstance(value, Distribution) and (value.batch_shape + value.event_shape).numel() > 1
            if not (vector and index and value is parts[index - 1][1]):
                blocks.append(value)
        self.group = group[~observations.isnan()]
        self.prior = Prior(blocks).to(observations.device)
        if self.prior.dimension != len(parts):
            raise ValueError(f"noise_std must give one level an entry, got {self.prior.dimension} in {len(parts)}.")
        if not (self.prior.to_physical(observations.new_tensor([[-6.0], [6.0]]).expand(2, len(parts))) > 0).all():
            raise ValueError(
                "The prior of a noise level must be positive, got one that reaches below 0. "
                'Use LogNormal, HalfNormal or "estimate".'
            )

    def __len__(self) -> int:
        return len(self.names)


def _scale_free(name: str, data: Tensor, relative: bool) -> Distribution:
    """Return the prior of "estimate" for `data` of any shape."""
    if data.isnan().all():
        raise ValueError(f"{name} needs observations to be estimated from, got none. Give it a number.")
    size = 1.0 if relative else float(data.nan_to_num().abs().max()) or 1.0
    ends = torch.tensor([SMALLEST * size, LARGEST * size], dtype=torch.float64, device="cpu").log()
    return TransformedDistribution(Uniform(ends[0], ends[1], validate_args=False), ExpTransform(), validate_args=False)
