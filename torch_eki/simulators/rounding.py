"""Finds the formats in a program's input that round a parameter too coarsely for slopes to be measured."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..problem.priors.prior import Prior

# Slopes are differences over about a hundredth of the prior's spread, which a coarser format may not even show.
PRIOR_SHARE = 0.01
# Steps of a tenth of the answer's own spread make the posterior a visible staircase.
POSTERIOR_SHARE = 0.1
_PROBES = 64  # prior draws, from which each parameter's typical value and spread are taken
_DEFAULT_DIGITS = 6


class Format(NamedTuple):
    """A `placeholder` such as {k:.2f}, its `form` ".2f", and the (cells,) `columns` that it writes.

    What is written is `factors` * parameter + `offsets`, each a number or (cells,).
    """

    placeholder: str
    form: str
    columns: np.ndarray
    remedy: str = "Give it more digits, or no format at all."
    factors: np.ndarray | float = 1.0
    offsets: np.ndarray | float = 0.0


class Rounding(NamedTuple):
    """A `placeholder` whose last digit is worth `share` of a standard deviation, above the `limit`."""

    placeholder: str
    share: float
    limit: float
    text: str


def coarse_formats(
    model: Any, prior: Prior, estimate: Tensor | None = None, std: Tensor | None = None
) -> list[Rounding]:
    """Judge a model's formats by the prior, and by a posterior's (parameters,) `estimate` and `std` if there is one."""
    if not (formats := model.formats(prior.names) if hasattr(model, "formats") else []):
        return []
    latent = torch.randn(_PROBES, prior.dimension, generator=torch.Generator().manual_seed(0), device="cpu")
    draws = prior.to_physical(latent.to(prior.uniform.device)).cpu().numpy()
    low, centre, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    scales = [("prior", centre, (high - low) / 2, PRIOR_SHARE)]
    if estimate is not None and std is not None:
        scales.append(("posterior", estimate.cpu().numpy(), std.cpu().numpy(), POSTERIOR_SHARE))
    found: dict[str, Rounding] = {}
    for placeholder, form, columns, remedy, factors, offsets in formats:
        for kind, values, spread, limit in scales:
            steps = _last_digit(form, factors * values[columns] + offsets) / np.abs(factors)
            share = float(np.median(steps / spread[columns].clip(1e-300)))
            if share > limit and placeholder not in found:
                text = (
                    f"The placeholder {placeholder} rounds its parameter to steps of {np.median(steps):.2g}, which is "
                    f"{share:.2g} of the {kind} standard deviation. That is too coarse for the slopes, so the answer "
                    f"may be wrong. {remedy}"
                )
                found[placeholder] = Rounding(placeholder, share, limit, text)
    return list(found.values())


def _last_digit(form: str, values: np.ndarray) -> np.ndarray:
    """Return what the last digit is worth when (cells,) `values` are written in `form`."""
    digits = int(form[:-1].partition(".")[2] or _DEFAULT_DIGITS)
    if form[-1] == "f":
        return np.full(len(values), 10.0**-digits)
    decimals = digits if form[-1] in "eE" else max(digits, 1) - 1
    return 10.0 ** (np.floor(np.log10(np.abs(values).clip(1e-250))) - decimals)
