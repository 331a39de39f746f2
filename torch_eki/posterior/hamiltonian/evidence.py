"""What fresh solves at draws of the modes' Gaussians show: the evidence, and a region where the model fails."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...randomness import RandomStream
from ...sampling.bridge import bridge
from ...sampling.hmc import log_shares
from ...sampling.metric import Metric
from ...solving.model import Solving
from .target import Target

_VALUES = 2**22  # of the points that are held at once
_RETRIED = 0.1  # of the solves; a failure that does not come again is chance, and cuts nothing off


def weigh(
    target: Target, metrics: Sequence[Metric], draws: Tensor, density: Tensor, solves: int, random: RandomStream
) -> Solving[tuple[tuple[float, float] | None, float]]:
    """Return the evidence as `Outcome` has it, or None, and the share of the Gaussians where the model fails.

    Args:
        draws: (length, chains, unknowns) that the `metrics` were not fitted to, with their (length, chains) `density`.
        solves: The most to spend.
    """
    count = int(solves / (1 + _RETRIED)) // target.batch * target.batch - target.batch
    if count < 2 or len(draws) < 4:
        return None, 0.0
    points = draws.flatten(0, 1)
    shares = log_shares(metrics, points).exp().mean(0) + 0.01  # so that no mode is without draws
    shares = shares / shares.sum()

    def mixture(points: Tensor) -> Tensor:
        each = [-0.5 * metric.whiten(points).square().sum(1) - metric.log_volume for metric in metrics]
        return (torch.stack(each, 1) + shares.log()).logsumexp(1)

    ratios, failed, rows = [], [], max(1, _VALUES // target.unknowns // target.batch) * target.batch
    for start in range(0, count, rows):
        standard = random.normal(min(rows, count - start), target.unknowns)
        mode = (shares.cumsum(0)[:-1] < 0.5 + 0.5 * random.uniform(len(standard), 1)).sum(1, keepdim=True)
        proposals = metrics[0].unwhiten(standard)
        for index, metric in enumerate(metrics[1:], 1):
            proposals = metric.unwhiten(standard).where(mode == index, proposals)
        ratios.append((yield from target.density(proposals)) - mixture(proposals))
        failed.append(proposals[ratios[-1].isnan()])
    at_proposals, again = torch.cat(ratios), torch.cat(failed)[: int(_RETRIED * count)]
    lasting = float((yield from target.density(again)).isnan().double().mean()) if len(again) else 0.0
    cut = lasting * float(at_proposals.isnan().double().mean())
    at_proposals = (
        at_proposals.nan_to_num(-math.inf, neginf=-math.inf) if lasting > 0.5 else at_proposals[~at_proposals.isnan()]
    )
    at_draws = density - torch.cat([mixture(some) for some in points.split(rows)]).view_as(density)
    return bridge(at_draws, at_proposals), cut
