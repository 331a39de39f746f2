"""Whether Markov chains agree, and how many independent draws they are worth.

These are the rank-normalised, split R-hat and the bulk and tail effective sample sizes that Stan and ArviZ report.
For the R-hat of the spread, the ranks are folded and not the values, which saves a sort. Ranks need only float32.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_TAIL = 0.05
_CHUNK = 2**20  # values at a time


class Convergence(NamedTuple):
    """Each is (quantities,).

    Attributes:
        bulk: The effective sample size; `tail` is that for the 5 and 95 % quantiles.
        error: The standard error of the less certain of those quantiles, in units of their distance / 3.29.
    """

    r_hat: Tensor
    bulk: Tensor
    tail: Tensor
    error: Tensor


def convergence(draws: Tensor) -> Convergence:
    """Judge (length, chains, quantities) `draws`; length >= 4."""
    half = len(draws) // 2
    width = max(1, _CHUNK // (len(draws) * draws.shape[1]))
    parts = [_judged(torch.cat([some[:half], some[-half:]], 1).permute(2, 1, 0)) for some in draws.split(width, 2)]
    return Convergence(*map(torch.cat, zip(*parts, strict=True)))


def effective_size(series: Tensor) -> Tensor:
    """Return the (quantities,) effective sizes for the means of (quantities, chains, length) `series`.

    The autocorrelations are summed in pairs for as long as those are positive and fall, as Geyer proposed.
    """
    chains, length = series.shape[1:]
    means = series.mean(2, keepdim=True)
    size = 2 ** math.ceil(math.log2(2 * length))
    power = torch.view_as_real(torch.fft.rfft(series - means, size)).square().mean(1).sum(2)
    covariance = torch.fft.irfft(power, size)[:, : length - length % 2] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + (means.var(1) if chains > 1 else 0)
    correlation = (1 - (within - covariance) / total).nan_to_num(1, 1, 1)
    correlation[:, 0] = 1
    pairs = (correlation[:, ::2] + correlation[:, 1::2]).cummin(1).values.clamp_min(0)
    return chains * length / (2 * pairs.sum(1) - 1).clamp_min(1 / math.log10(max(10, chains * length)))


def _judged(series: Tensor) -> Convergence:
    """Judge (quantities, chains, length) `series`."""
    ordered, order = series.flatten(1).contiguous().sort(1)
    ranks = _ranks(ordered, order).view(series.shape)
    scores, folded = _normal_scores(ranks), _normal_scores((2 * ranks - 1).abs().clamp_min(0.5 / order.shape[1]))
    tails = torch.stack([effective_size(side.to(ranks.dtype)) for side in (ranks < _TAIL, ranks > 1 - _TAIL)], 1)
    # A long, thin tail turns a small error in the share below a quantile into a large one in the quantile.
    levels, reach = tails.new_tensor([_TAIL, 1 - _TAIL]), 2 * (_TAIL * (1 - _TAIL) / tails).sqrt()
    places = (((levels + side * reach).clamp(0, 1) * (order.shape[1] - 1)).long() for side in (-1, 0, 1))
    below, at, above = (ordered.gather(1, place) for place in places)
    error = ((above - below).amax(1) / 4 / (at.diff()[:, 0] / 3.29)).nan_to_num(math.inf, math.inf)
    return Convergence(_r_hat(scores).maximum(_r_hat(folded)), effective_size(scores), tails.amin(1), error)


def _normal_scores(shares: Tensor) -> Tensor:
    """Map `shares` of any shape to standard-normal quantiles. This form is several times faster than ndtri."""
    return math.sqrt(2) * (2 * shares - 1).erfinv()


def _ranks(ordered: Tensor, order: Tensor) -> Tensor:
    """Return the ranks, between 0 and 1, of (quantities, n) values that were sorted so. Rejected moves make ties."""
    count = order.shape[1]
    places = torch.arange(count, dtype=torch.float32, device=order.device).expand_as(order)
    tied = ordered[:, 1:] == ordered[:, :-1]
    edge = torch.zeros_like(tied[:, :1])
    first = places.masked_fill(torch.cat([edge, tied], 1), 0).cummax(1).values
    last = places.masked_fill(torch.cat([tied, edge], 1), count).flip(1).cummin(1).values.flip(1)
    return torch.empty_like(first).scatter_(1, order, ((first + last) / 2 + 5 / 8) / (count + 1 / 4))


def _r_hat(series: Tensor) -> Tensor:
    """Return (quantities,) for (quantities, chains, length) `series`; infinity where no chain has moved."""
    length = series.shape[2]
    return ((length - 1) / length + series.mean(2).var(1) / series.var(2).mean(1)).sqrt().nan_to_num(math.inf, math.inf)
