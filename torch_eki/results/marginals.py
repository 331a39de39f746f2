"""The exact marginals, in physical units, of a Gaussian in the latent variables."""

from torch import Tensor

from ..problem.priors.prior import Prior
from .record import SCORES


def marginal_table(prior: Prior, mean: Tensor, factor: Tensor | None = None, scores: Tensor = SCORES) -> Tensor:
    """Return the (scores, parameters) quantiles at the standard-normal (scores,) `scores`.

    Args:
        mean: (parameters,) of the latent variables.
        factor: (rows, parameters), whose Gram matrix is their covariance. None means the identity, as in the prior.
    """
    std = 1.0 if factor is None else prior.mix(factor).norm(dim=0)
    return prior.from_scores(prior.mix(mean[None]) + scores.to(mean)[:, None] * std)
