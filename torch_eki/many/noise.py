"""The noise of many problems: what the parser makes of the user's statement, as tables with one row a problem."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..problem import labels
from ..problem.noise.base import NoiseModel
from ..problem.noise.lognormal import LogNormalNoise
from ..problem.noise.noise import Noise
from ..problem.noise.normal import NormalNoise
from ..problem.noise.parser import noise_from
from ..problem.noise.rows import Rows
from ..problem.noise.settings import ESTIMATE, is_unknown
from ..problem.priors.prior import Prior

_ONE_BY_ONE = "For such noise, fit each problem alone with Posterior."


@dataclass(frozen=True)
class BatchNoise:
    """Independent noise, with at most one setting that each problem estimates for itself.

    Attributes:
        known: Each setting and constant as (problems or 1, m or 1), with NaN where it is estimated.
        unknown: The name of the setting that is estimated, if there is one.
        prior: Its prior. None stands for 1 / level, on the one level of `plain` noise.
        plain: Whether the noise is normal, on the outputs or their logarithms, with `std` as its only setting.
    """

    kind: NoiseModel
    known: dict[str, Tensor]
    unknown: str | None = None
    prior: Prior | None = None
    plain: bool = True

    def of_rows(self, rows: slice) -> dict[str, Tensor]:
        """Return what is `known` for these problems."""
        return {name: values if len(values) == 1 else values[rows] for name, values in self.known.items()}


def read_noise(noise: Any, noise_std: Any, observations: Tensor, axes: tuple[labels.Axis, ...]) -> BatchNoise:
    """Read the arguments of `invert_many`, for (problems, m) `observations` with these `axes`."""
    if noise is None and not isinstance(noise_std, NoiseModel) and not _is_plain(noise_std):
        raise TypeError(
            f'noise_std must be numbers or "estimate", got {noise_std!r}. For anything else give a noise model, such '
            "as noise=torch_eki.NormalNoise(relative=0.05) for 5 % of the prediction."
        )
    kind, device = noise_from(noise, noise_std), observations.device
    _refuse_correlation(kind, "invert_many")
    simple = type(kind) is NormalNoise or (type(kind) is LogNormalNoise and not (observations <= 0).any())
    if simple and list(kind.settings) == ["std"] and kind.groups is None and _is_plain(std := kind.settings["std"]):
        # The commonest noise needs no table of settings, and a bad level then flags only its own problem.
        if isinstance(std, str):
            return BatchNoise(kind, {}, "std")
        return BatchNoise(kind, {"std": _levels(kind.label("std"), std, axes, device)})

    kind = copy.copy(kind)
    kind.settings = {
        name: _table(name, given, axes, device).expand_as(observations) if _is_numbers(name, given) else given
        for name, given in kind.settings.items()
    }
    rows = Rows(observations.masked_fill(observations.isinf(), math.nan), axes, kind.groups)
    check_supported(found := Noise(kind, rows), "invert_many")
    return tabulated(found, lambda values: observations.masked_scatter(rows.present, values), device)


def check_supported(noise: Noise, caller: str) -> None:
    """Refuse `noise` that many problems cannot have at once."""
    _refuse_correlation(noise.kind, caller)
    if noise.factor.ndim > 1:
        raise ValueError(f"{caller} needs independent noise, got noise_cov. {_ONE_BY_ONE}")
    if noise.unknowns is not None and len(names := noise.unknowns.names) > 1:
        raise ValueError(
            f"{caller} can estimate one setting of the noise for each problem, got {', '.join(names[:5])}, for several "
            f"settings, groups or several measured columns. Give all but one as numbers. {_ONE_BY_ONE}"
        )


def tabulated(noise: Noise, spread: Callable[[Tensor], Tensor], device: torch.device) -> BatchNoise:
    """Return the `noise` on all readings as that of many problems. `spread` maps (present,) values to (problems, m)."""
    kind, unknowns = noise.kind, noise.unknowns

    def table(values: Tensor) -> Tensor:
        same = (values == values[0]).all() or values.isnan().all()
        return values[:1, None].to(device) if same else spread(values)

    if unknowns is None:
        known = {"std": noise.factor} if noise.quadratic else noise.known
        return BatchNoise(kind, {name: table(values) for name, values in known.items()}, plain=noise.quadratic)
    name = unknowns.parts[0][0]
    if noise.quadratic and unknowns.vague[0] and noise.known[name].isnan().all():
        return BatchNoise(kind, {}, name)
    known = {key: table(values) for key, values in noise.known.items()}
    return BatchNoise(kind, known, name, Prior(unknowns.prior).to(device), False)


def _refuse_correlation(kind: NoiseModel, caller: str) -> None:
    if "correlation_time" in kind.settings:
        raise ValueError(f"{caller} needs independent noise, got a correlation_time. {_ONE_BY_ONE}")


def _is_plain(given: Any) -> bool:
    """Say whether a level is given as numbers or as "estimate"."""
    return given == ESTIMATE if isinstance(given, str) else _is_numbers("noise_std", given)


def _is_numbers(name: str, given: Any) -> bool:
    entries = given[:1000] if isinstance(given, list | tuple) else [given]
    by_group = isinstance(given, Mapping) and not hasattr(given, "data_vars")
    return not (given is None or by_group or any(isinstance(x, str) or is_unknown(x, name) for x in entries))


def _table(name: str, given: Any, axes: tuple[labels.Axis, ...], device: torch.device) -> Tensor:
    """Return a setting's numbers as (problems or 1, m or 1)."""
    problems, size = (axis.size for axis in axes)
    values = labels.aligned(name, given, axes, device, spread=True)
    if values.ndim == 1 and len(values) == problems == size > 1:
        raise ValueError(
            f"{name} has {size} values, which could be one a problem or one a reading. "
            f"Give it the shape ({size}, 1) for the first or (1, {size}) for the second."
        )
    shape = tuple(values.shape)
    values = values[:, None] if shape == (problems,) else torch.atleast_2d(values)
    if values.ndim != 2 or values.shape[0] not in (1, problems) or values.shape[1] not in (1, size):
        raise ValueError(
            f"{name} must be one number, or have shape ({problems},) for one a problem, ({size},) for one a "
            f"reading or {(problems, size)}, got {shape}."
        )
    return values


def _levels(name: str, given: Any, axes: tuple[labels.Axis, ...], device: torch.device) -> Tensor:
    std = _table(name, given, axes, device)
    usable = (std > 0) & (std < math.inf)
    if (std < 0).any() or not usable.any() or (len(std) == 1 and (std == 0).any()):
        raise ValueError(
            f"{name} must be positive and finite, got {float(std[~usable].min())}. "
            "For exact data, give the size of misfit that you would accept."
        )
    return std
