"""How much of a forecast's variance one measurement explains, judged on draws that the fit has not seen.

The best guess of a forecast after a measurement is its regression on the measured value. A straight line is right for
normal draws. A broken line is taken where it predicts better, with flat ends if a long tail would tilt it.
"""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

_OUTER_DRAWS = 12  # beyond each outer knot, so that no single draw sets the slope there
_GAPS, _CELLS = 2, 64  # the emptiest cells of equal mass get a knot at each end, so the line can jump between modes
_RIDGE = 1e-10  # for a piece of the line on which no value falls, as between two counts
_BEND_COST = 0.5  # in draws' worth of squared miss: what each further slope must save on unseen draws


@dataclass(frozen=True)
class Explained:
    """The share of each target's variance that each candidate explains.

    Attributes:
        share: (candidates, targets) without the gain that any fit has by chance, so it may be negative.
        fitted: (candidates, targets) with that gain, as a test of significance expects it.
        deviations: (candidates, folds, targets) each fold's part in the error of `share`.
        form: (candidates, targets) which of `_forms` the line has, and `slopes` how many those are.
    """

    share: Tensor
    fitted: Tensor
    deviations: Tensor
    form: Tensor
    slopes: Tensor


def explained(values: Tensor, targets: Tensor, draws: int, folds: int) -> Explained:
    """Regress (rows, targets) `targets` on each of the (candidates, rows) `values`.

    The rows are copies of so many `draws`, and each of the `folds` is a block of rows with all copies of its draws.
    """
    features = _features(values, draws)
    blocks = features.view(len(values), -1, folds, values.shape[1] // folds).transpose(1, 2)
    parts = targets.view(folds, -1, targets.shape[1])
    gram, cross = blocks @ blocks.mT, torch.einsum("cfkr,frt->cfkt", blocks, parts)
    squares = parts.square().sum(1)
    forms = _forms(features.shape[1])
    flat, *lines = (_misses(gram[..., own, :][..., own], cross[..., own, :], squares) for own in ([0], *forms))
    unseen, seen = (torch.stack(part) for part in zip(*lines, strict=True))
    counts = torch.tensor([len(own) - 1 for own in forms], device=values.device)
    form = (unseen.sum(2) * (1 + _BEND_COST * counts / draws)[:, None, None]).argmin(0)
    unseen, seen = unseen.take_along_dim(form[None, :, None], 0)[0], seen.take_along_dim(form[None], 0)[0]
    total, slopes = flat[0].sum(1).clamp_min(1e-300), counts[form]
    left = unseen.sum(1) / total
    # A fit looks too good on its own draws by as much as it falls short of the true line on others.
    chance = ((left - seen / flat[1].clamp_min(1e-300)) / 2).clamp_min(0).minimum(left * slopes / draws)
    deviations = (left[:, None] * flat[0] - unseen) / total[:, None]
    return Explained(1 - left + chance, 1 - left + 2 * chance, deviations, form, slopes)


def best_guess(values: Tensor, targets: Tensor, draws: int, folds: int) -> Tensor:
    """Return the (rows, targets) regression of `targets` on one candidate's (rows,) `values`."""
    features, form = _features(values[None], draws)[0], explained(values[None], targets, draws, folds).form[0]
    guess = torch.empty_like(targets)
    for number, own in enumerate(_forms(len(features))):
        part = features[own]
        guess[:, form == number] = part.T @ _solve(part @ part.T, part @ targets[:, form == number])
    return guess


def _forms(features: int) -> list[list[int]]:
    """Return the features of the straight line, of the broken one with flat ends, and of that with sloping ends."""
    return [[0, 1], [0, *range(3, features - 1)], [0, *range(2, features)]]


def _features(values: Tensor, draws: int) -> Tensor:
    """Map (candidates, rows) `values` to (candidates, features, rows): 1, the value, and a ramp for each piece."""
    centered = values - values.mean(1, keepdim=True)
    scaled = centered / centered.std(1, keepdim=True).clamp_min(1e-300)
    ordered, edge = scaled.sort().values, min(0.3, _OUTER_DRAWS / draws)

    def at(levels: Tensor) -> Tensor:
        return ordered[:, (levels * ordered.shape[1]).long()]

    steps = torch.linspace(1, -1, max(2, round(draws ** (1 / 3)) - 2), device=values.device)
    levels = torch.linspace(edge, 1 - edge, min(_CELLS, draws // 4) + 1, device=values.device)
    cells = at(levels)
    emptiest = (cells.diff() / torch.special.ndtri(levels).diff()).topk(min(_GAPS, draws // 50)).indices
    even = at(torch.special.ndtr(steps * NormalDist().inv_cdf(edge)))
    knots = torch.cat([ordered[:, [0, -1]], even, cells.gather(1, emptiest), cells.gather(1, emptiest + 1)], 1)
    knots, scaled = knots.sort().values[..., None], scaled[:, None]
    ramps = scaled.clamp(knots[:, :-1], knots[:, 1:]).sub_(knots[:, :-1]).div_(knots.diff(dim=1).clamp_min(1e-9))
    return torch.cat([torch.ones_like(scaled), scaled, ramps], 1)


def _misses(gram: Tensor, cross: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (candidates, folds, targets) squared misses of fits without each fold, and the sum of one with all.

    Args:
        gram, cross: (candidates, folds, features, features or targets) each fold's part of the normal equations.
        squares: (folds, targets).
    """
    all_gram, all_cross = gram.sum(1, keepdim=True), cross.sum(1, keepdim=True)
    without = _solve(all_gram - gram, all_cross - cross)
    unseen = squares + (without * (gram @ without - 2 * cross)).sum(2)
    seen = squares.sum(0) - (_solve(all_gram, all_cross) * all_cross).sum((1, 2))
    return unseen.clamp_min(0), seen.clamp_min(0)


def _solve(gram: Tensor, cross: Tensor) -> Tensor:
    ridge = _RIDGE * gram[..., :1, :1] * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve(gram + ridge, cross)
