"""Synthetic sets of many small problems, with truths drawn from the prior."""

import torch
from torch.distributions import LogNormal, Normal

from torch_eki.problem.priors.prior import Prior

TIMES = torch.linspace(0, 4, 20, dtype=torch.float64)
PRIOR = {"size": LogNormal(0.5, 0.5), "rate": LogNormal(0.0, 0.5), "offset": Normal(0.0, 0.5)}


def decay(parameters, times=TIMES):
    size, rate, offset = parameters.split(1, 1)
    return size * (-rate * times.to(parameters)).exp() + offset


def simulated(count, noise=0.05, model=decay, prior=PRIOR, seed=0):
    """Return (count, parameters) truths and their (count, m) noisy readings."""
    prior, generator = Prior(prior), torch.Generator().manual_seed(seed)
    truths = prior.to_physical(torch.randn(count, prior.dimension, generator=generator, dtype=torch.float64))
    clean = model(truths)
    return truths, clean + noise * torch.randn(clean.shape, generator=generator, dtype=torch.float64)


def coverage(many, truths):
    """Return the (parameters,) shares of the truths that lie in their 90 % intervals."""
    low, high = many.quantiles([0.05, 0.95])
    return ((low < truths) & (truths < high)).double().mean(0)
