"""How much of a forecast's variance one measurement explains, judged on draws that the fit has not seen.

The best guess of a forecast after a measurement is its regression on the measured value. A straight line is right for
normal draws. A broken line is taken where it predicts better.
"""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

_OUTER_DRAWS = 12  # beyond each outer knot, so that no single draw sets the slope there
_RIDGE = 1e-10  # for a piece of the line on which no value falls, as between two counts


@dataclass(frozen=True)
class Explained:
    """The share of each target's variance that each candidate explains.

    Attributes:
        share: (candidates, targets) without the gain that any fit has by chance, so it may be negative.
        fitted: (candidates, targets) with that gain, as a test of significance expects it.
        deviations: (candidates, folds, targets) each fold's part in the error of `share`.
        slopes: (candidates, targets) how many the line has.
    """

    share: Tensor
    fitted: Tensor
    deviations: Tensor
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
    flat, line, broken = (_misses(gram[..., :n, :n], cross[..., :n, :], squares) for n in (1, 2, features.shape[1]))
    gain = line[0] - broken[0]
    bends = gain.sum(1) > gain.std(1) * folds**0.5
    unseen, seen = broken[0].where(bends[:, None], line[0]), broken[1].where(bends, line[1])
    total = flat[0].sum(1).clamp_min(1e-300)
    left = unseen.sum(1) / total
    slopes = 1 + bends * (features.shape[1] - 2)
    # A fit looks too good on its own draws by as much as it falls short of the true line on others.
    chance = ((left - seen / flat[1].clamp_min(1e-300)) / 2).clamp_min(0).minimum(left * slopes / draws)
    return Explained(
        1 - left + chance, 1 - left + 2 * chance, (left[:, None] * flat[0] - unseen) / total[:, None], slopes
    )


def best_guess(values: Tensor, targets: Tensor, draws: int, folds: int) -> Tensor:
    """Return the (rows, targets) regression of `targets` on one candidate's (rows,) `values`."""
    features = _features(values[None], draws)[0]
    line, broken = (part.T @ _solve(part @ part.T, part @ targets) for part in (features[:2], features))
    return broken.where(explained(values[None], targets, draws, folds).slopes > 1, line)


def _features(values: Tensor, draws: int) -> Tensor:
    """Map (candidates, rows) `values` to (candidates, features, rows): 1, the value, and a bend at each knot."""
    centered = values - values.mean(1, keepdim=True)
    scaled = (centered / centered.std(1, keepdim=True).clamp_min(1e-300))[:, None]
    count, law = round(draws ** (1 / 3)) - 1, NormalDist()
    edge = -law.inv_cdf(min(0.4, _OUTER_DRAWS / draws))
    places = [
        int(law.cdf(edge * (2 * i / (count - 1) - 1) if count > 1 else 0) * values.shape[1]) for i in range(count)
    ]
    knots = scaled.sort().values[..., places].mT
    return torch.cat([torch.ones_like(scaled), scaled, (scaled - knots).clamp_min_(0)], 1)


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
