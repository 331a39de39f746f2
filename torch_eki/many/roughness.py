"""Tells whether the model's rounding, or its own noise, has spoilt the slopes that were taken by differences."""

import torch
from torch import Tensor

from ..checks.model_noise import scatter
from .columns import invert, pick, spread_out, where
from .descent import Optimum, Slopes
from .objective import Objective

_TRIED = 64  # problems of an even sample, and as many with the narrowest error bars, that speak for the others
_SLOPE_ERROR = 0.03  # that a slope may have, in units of the noise over the parameter's standard deviation
_MARGIN = 10  # by which those that were tried must stay under that
_SPACING_MATTERS = 0.1  # the change in the logarithm of an error bar between two spacings
_REPEATS = 6
NOISY = 0.05  # the norm of the model's own noise, in deviations of the data's, from which the test of error bars fails


def too_rough(objective: Objective, which: Tensor, best: Optimum, suspect: Tensor, fine: Slopes) -> Tensor:
    """Return (n,) true where the `fine` slopes at `best` were spoilt. The (n,) `suspect` have failed some check."""
    solved, spacing = best.value.isfinite(), fine.spacing(best.std)

    def error(places: Tensor) -> Tensor:
        steps = pick(spacing, places)
        size = _own_noise(objective, which[places], pick(best.point, places), steps, (-1.5, -0.5, 0.5, 1.5), 2)
        return (size / (steps / pick(best.std, places)).amin(0)).nan_to_num(0, 0, 0)

    rough, tried = torch.zeros_like(solved), where(solved)
    if len(tried) > 2 * _TRIED:
        narrowest = best.log_det[tried].topk(_TRIED).indices
        scouts = tried[torch.cat([spread_out(_TRIED, len(tried), which.device), narrowest])]
        tried = tried if error(scouts).max() > _SLOPE_ERROR / _MARGIN else tried[:0]
    if len(tried):
        rough[tried] = error(tried) > _SLOPE_ERROR
    # Outputs that are rounded more coarsely show no scatter, and no slope either, which the checks have noticed.
    if len(places := where(solved & ~rough & suspect)):
        rough[places] = _spacing_matters(objective, which[places], pick(best.point, places), fine)
    return rough


def noisy(objective: Objective, which: Tensor, point: Tensor) -> Tensor:
    """Return (n,) true where repeated solves at a (parameters, n) `point` differ enough to upset error bars."""
    return _own_noise(objective, which, point, point, (0.0,) * _REPEATS, 0) > NOISY


def _own_noise(
    objective: Objective, which: Tensor, point: Tensor, steps: Tensor, multiples: tuple[float, ...], degree: int
) -> Tensor:
    """Return the (n,) norms, in noise deviations, of what no polynomial explains along (parameters, n) `steps`."""
    places, likelihood = torch.tensor(multiples, dtype=torch.float64, device="cpu")[:, None], objective.likelihood
    sizes = []
    for outputs, part in objective.solved(torch.stack([point + k * steps for k in multiples], 1), which):
        scaled = likelihood.scaled(outputs)
        sizes.append(scatter(places, likelihood.whitened(scaled - scaled[0], outputs[0], part), degree))
    return torch.cat(sizes) * objective.model.size**0.5


def _spacing_matters(objective: Objective, which: Tensor, point: Tensor, fine: Slopes) -> Tensor:
    """Return (n,) true where the error bars at a (parameters, n) `point` depend on the spacing of the differences."""

    def deviations(spacing: Tensor, central: bool) -> Tensor:
        return invert(objective.linearize(point, which, spacing, central)[2])[0].diagonal().T.sqrt()

    narrow = deviations(torch.full_like(point, fine.first), False)
    narrow = deviations(fine.spacing(narrow), False)
    wide = deviations(0.03 * narrow + 7 * fine.least, True)
    return ((narrow / wide).log().abs() > _SPACING_MATTERS).any(0)
