"""Posteriors by quadrature, written with SciPy's laws and none of the package's code."""

import numpy as np
import torch
from cases import decay, decay_problem
from scipy import stats

LEVELS = (0.05, 0.5, 0.95)
DATA = decay_problem().observations.numpy()


def grid_quantiles(log_density, *axes):
    """Return the (3, axes) quantiles of a density that is given on the grid of evenly spaced `axes`."""
    density = log_density(*np.meshgrid(*axes, indexing="ij"))
    density = np.exp(density - density.max())
    found = []
    for index, axis in enumerate(axes):
        masses = np.moveaxis(density, index, 0).reshape(len(axis), -1).sum(1)
        found.append(np.interp(LEVELS, (masses.cumsum() - masses / 2) / masses.sum(), axis))
    return torch.from_numpy(np.stack(found, 1))


def decay_posterior(noise=lambda fit: stats.norm(fit, 0.02), data=DATA, level_prior=None, width=1.0, works=None):
    """Return the quantiles of the logarithms of `decay_problem`'s parameters, and of a level if it has a prior.

    `noise` gives the data's law from the fit and that level, and `works` says where the model does.
    """

    def log_density(size, rate, *level):
        fit = decay(torch.from_numpy(np.exp(np.stack([size, rate], -1))).reshape(-1, 2)).numpy()
        law = noise(fit.reshape(*size.shape, -1), *(np.exp(part)[..., None] for part in level))
        total = law.logpdf(data).sum(-1) + stats.norm(0.6, 0.3).logpdf(size) + stats.norm(-0.2, 0.3).logpdf(rate)
        total = total + (level_prior(*level) if level else 0)
        return total if works is None else np.where(works(np.exp(size), np.exp(rate)), total, -np.inf)

    count = 51 if level_prior else 201
    axes = [np.log(center) + width * np.linspace(-half, half, count) for center, half in ((2.4, 0.06), (0.7, 0.09))]
    return grid_quantiles(log_density, *axes, *([np.linspace(-5.5, -2, 41)] if level_prior else []))


def error(result, known, logarithms=True):
    """Return the largest error in a result's quantiles, its noise levels' too, in standard deviations."""
    draws = result.ensemble if result.noise_std is None else torch.cat([result.ensemble, result.noise_std], 1)
    draws = draws.double().log() if logarithms else draws.double()
    found = draws.quantile(draws.new_tensor(LEVELS), 0)
    return float(((found - known).abs() / ((known[2] - known[0]) / 3.29)).max())
