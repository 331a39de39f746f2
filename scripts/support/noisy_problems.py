"""A decay under each kind of noise, with a log likelihood that is written apart from the library's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch.distributions import LogNormal

import torch_eki as eki

TIMES = np.sort(np.random.default_rng(0).uniform(0.1, 4, 40))
ERROR_BARS = np.linspace(0.2, 0.5, 40)
FLUX = np.arange(40) % 3 == 0
LIMIT = 2.5
LOCATIONS, SCALES = (2.5, -0.4), (0.3, 0.3)  # of the logarithms of size and rate
SETTING_SCALE = 0.4


def decay(parameters):
    return parameters[:, :1] * (-parameters[:, 1:] * torch.from_numpy(TIMES)).exp()


class Kind(NamedTuple):
    """Attributes:
    law: Maps (n, 40) predictions and (n, 1) values of the unknown setting to a SciPy distribution of the data.
    noise: Maps that setting's prior, and a mask of censored readings, to the library's noise.
    median: Of the setting's log-normal prior.
    """

    law: Callable
    noise: Callable
    median: float
    censored: bool = False

    def draw(self, rng):
        """Return a truth from the prior, with the setting last, and its data."""
        truth = np.exp(rng.normal([*LOCATIONS, np.log(self.median)], [*SCALES, SETTING_SCALE]))
        data = np.ravel(self.law(decay(torch.tensor(truth[None, :2])).numpy(), truth[None, 2:]).rvs(random_state=rng))
        return truth, data.clip(LIMIT) if self.censored else data.astype(float)

    def problem(self, data, model=decay):
        prior = {
            name: LogNormal(*torch.tensor(pair))
            for name, *pair in zip(("size", "rate"), LOCATIONS, SCALES, strict=True)
        }
        noise = self.noise(LogNormal(torch.tensor(self.median).double().log(), SETTING_SCALE), data <= LIMIT)
        return eki.InverseProblem(model, prior, data, noise=noise)

    def log_likelihood(self, data, points):
        """Return (n,) at (n, 3) physical `points`."""
        law = self.law(decay(torch.tensor(points[:, :2])).numpy(), points[:, 2:])
        terms = law.logpmf(data) if hasattr(law, "logpmf") else law.logpdf(data)
        return (np.where(data <= LIMIT, law.logcdf(data), terms) if self.censored else terms).sum(1)

    def exact(self, data, around, side=25):
        """Return the (3, 3) 5, 50 and 95 % quantiles of the logarithms, from a grid that covers (n, 3) draws."""
        logs = np.log(around)
        axes = [np.linspace(m - 5.5 * s, m + 5.5 * s, side) for m, s in zip(logs.mean(0), logs.std(0), strict=True)]
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
        prior = stats.norm([*LOCATIONS, np.log(self.median)], [*SCALES, SETTING_SCALE]).logpdf(grid).sum(1)
        density = self.log_likelihood(data, np.exp(grid)) + prior
        weights = np.exp(density - density.max()).reshape(side, side, side)
        margins = [weights.sum(tuple({0, 1, 2} - {axis})) / weights.sum() for axis in range(3)]
        scores = [stats.norm.ppf(margin.cumsum().clip(1e-15, 1 - 1e-15)) for margin in margins]
        edges = [axis + (axis[1] - axis[0]) / 2 for axis in axes]
        return np.array([np.interp([-1.645, 0, 1.645], *pair) for pair in zip(scores, edges, strict=True)]).T


class _Correlated:
    """Normal noise of 0.4 with a dense covariance, for each of (n, 1) correlation times."""

    def __init__(self, mean, time):
        self.mean, (self.times, self.which) = mean, np.unique(time[:, 0], return_inverse=True)

    def _law(self, time):
        return stats.multivariate_normal(cov=0.4**2 * np.exp(-np.abs(TIMES[:, None] - TIMES) / time))

    def rvs(self, random_state):
        return self.mean + self._law(self.times[0]).rvs(random_state=random_state)

    def logpdf(self, data):
        found = np.empty(len(self.mean))
        for number, time in enumerate(self.times):
            found[self.which == number] = self._law(time).logpdf(data - self.mean[self.which == number])
        return found[:, None]


KINDS = {
    "plain": Kind(stats.norm, lambda std, _: eki.NormalNoise(std), 0.4),
    "relative": Kind(lambda m, s: stats.norm(m, np.hypot(0.1, s * m)), lambda s, _: eki.NormalNoise(0.1, s), 0.15),
    "jitter": Kind(
        lambda m, s: stats.norm(m, np.hypot(ERROR_BARS, s)), lambda s, _: eki.NormalNoise(ERROR_BARS, jitter=s), 0.4
    ),
    "correlated": Kind(_Correlated, lambda s, _: eki.NormalNoise(0.4, correlation_time=s, times=TIMES), 0.5),
    "groups": Kind(
        lambda m, s: stats.norm(m, np.where(FLUX, 0.05 * m, s)),
        lambda s, _: eki.NormalNoise({"head": s, "flux": "5%"}, groups=np.where(FLUX, "flux", "head")),
        0.4,
    ),
    "log-normal": Kind(lambda m, s: stats.lognorm(s, scale=m), lambda s, _: eki.LogNormalNoise(s), 0.2),
    "Student-t": Kind(lambda m, s: stats.t(4, m, s), lambda s, _: eki.StudentNoise(s), 0.4),
    "negative binomial": Kind(lambda m, s: stats.nbinom(1 / s, 1 / (1 + s * m)), lambda s, _: eki.CountNoise(s), 0.15),
    "censored": Kind(stats.norm, lambda s, below: eki.Censored(eki.NormalNoise(s), below), 0.6, censored=True),
}


def draws_of(result):
    """Return a result's (draws, 3) parameters and setting."""
    return torch.cat([result.ensemble, result.noise_std], 1).numpy()


def error(result, right):
    """Return the largest difference from (3, 3) `right` quantiles of the logarithms, in standard deviations."""
    found = np.quantile(np.log(draws_of(result)), [0.05, 0.5, 0.95], 0)
    return float((np.abs(found - right) / (right[2] - right[0]) * 3.29).max())
