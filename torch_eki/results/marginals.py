"""The exact marginals, in physical units, of a Gaussian in the latent variables."""

import torch
from torch import Tensor

from ..problem.priors.prior import Prior
from ..problem.priors.transforms import CorrelatedTransform, Transform
from .result import SCORES


def marginal_table(prior: Prior, mean: Tensor, factor: Tensor | None = None, scores: Tensor = SCORES) -> Tensor:
    """Return the (scores, parameters) quantiles at the standard-normal (scores,) `scores`.

    Args:
        mean: (parameters,) of the latent variables.
        factor: (rows, parameters), whose Gram matrix is their covariance. None means the identity, as in the prior.
    """
    scores, columns, start = scores.to(mean)[:, None], [], 0
    for block in prior.blocks:
        assert isinstance(block, Transform)
        part, start = slice(start, start + block.size), start + block.size
        if isinstance(block, CorrelatedTransform):  # linear, but each parameter mixes the latent variables
            mixed = block.factor.T if factor is None else factor[:, part] @ block.factor.T
            columns.append(block(mean[None, part], torch.float64) + scores * mixed.norm(dim=0))
        else:  # increasing, so quantiles map to quantiles
            std = 1.0 if factor is None else factor[:, part].norm(dim=0)
            columns.append(block(mean[part] + scores * std, torch.float64))
    return torch.cat(columns, 1)
