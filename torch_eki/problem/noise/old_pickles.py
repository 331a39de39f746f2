"""Rebuilds the noise of a problem that was pickled before version 0.3."""

from typing import Any

from torch import Tensor
from torch.distributions import LogNormal

from .. import labels
from .base import NoiseModel
from .noise import Noise
from .parser import noise_from
from .rows import Rows


def old_kind(old: Any, std: Any = 1.0, cov: Any = None) -> NoiseModel:
    """Return the kind of an `old` noise's attributes, with the size `std` or `cov`."""
    state = vars(old)
    return noise_from(None, std, cov, state.get("model", "normal"), state.get("dof", 4.0))


def rebuilt(old: Any, observations: Tensor, axes: tuple[labels.Axis, ...]) -> Noise:
    """Return the noise that `old` was, on `observations` in their own shape."""
    rows, factor, levels = Rows(observations, axes), old.factor, vars(old).get("levels")
    if factor.ndim == 2:
        cov, present = factor.new_zeros(observations.numel(), observations.numel()), rows.present.flatten()
        cov[present[:, None] & present] = (factor @ factor.T).flatten()
        return Noise(old_kind(old, None, cov), rows)
    std: Any = observations.masked_scatter(rows.present, factor)
    if levels is None:
        return Noise(old_kind(old, std), rows)
    given = ["estimate" if vague else LogNormal(0.0, 1.0) for vague in levels.scale_free]
    if levels.columns == (None,):
        std = given[0]
    else:
        std = list(std.unbind(-1))
        for column, value in zip(levels.columns, given, strict=True):
            std[column] = value
    noise = Noise(old_kind(old, std), rows)
    assert noise.unknowns is not None
    noise.unknowns.names, noise.unknowns.prior = levels.names, levels.prior
    return noise
