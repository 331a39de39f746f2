"""Problems of two parameters, whose evidence and data worth a grid gives exactly, and linear ones in closed form."""

import math
from dataclasses import dataclass

import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

import torch_eki as eki
from torch_eki.randomness import RandomStream

TIMES = torch.linspace(0.1, 1.0, 8, dtype=torch.float64)
LATER = torch.linspace(0.25, 6.0, 24, dtype=torch.float64)


@dataclass
class Small:
    """`curve(parameters, times)` is fitted at TIMES, and may be measured next at LATER."""

    curve: object
    prior: list
    truth: tuple
    noise: float
    forecast: object

    def problem(self, seed):
        clean = self.curve(torch.tensor([self.truth], dtype=torch.float64), TIMES)[0]
        data = clean + self.noise * RandomStream(seed, "data").normal(len(TIMES))
        return eki.InverseProblem(lambda parameters: self.curve(parameters, TIMES), self.prior, data, self.noise)

    def candidates(self, parameters):
        return self.curve(parameters, LATER)


SMALL = {
    "decay": Small(
        lambda p, t: p[:, :1] * (-p[:, 1:] * t).exp(),
        [LogNormal(0.5, 0.5), LogNormal(-1.0, 0.8)],
        (2.0, 0.4),
        0.2,
        lambda p: p[:, :1] / p[:, 1:],
    ),
    # The early data leave the ceiling open, so late outputs are strongly skewed.
    "growth": Small(
        lambda p, t: p[:, :1] / (1 + (10 * p[:, :1] - 1).abs() * (-p[:, 1:] * t).exp()),
        [LogNormal(1.5, 0.8), LogNormal(0.0, 0.5)],
        (5.0, 1.0),
        0.05,
        lambda p: p[:, 1:],
    ),
    # The data see only the square of the first parameter. Its sign shows after t = 1, and fades again.
    "two modes": Small(
        lambda p, t: p[:, :1] ** 2 + p[:, 1:] * t + 6 * p[:, :1] * (t - 1).clamp_min(0) * (1 - t).exp(),
        [Normal(0.3, 1.0), Normal(0.0, 1.0)],
        (1.0, 0.5),
        0.1,
        lambda p: p[:, :1] ** 2 + 10 * p[:, 1:],
    ),
    # Late readings of a wave vary most, but have turned too often to tell its frequency.
    "wave": Small(
        lambda p, t: p[:, :1] * (p[:, 1:] * t**2).cos(),
        [LogNormal(0.0, 0.3), Uniform(0.0, 2.0)],
        (1.0, 0.6),
        0.15,
        lambda p: p[:, 1:],
    ),
    # A reading tells how far a peak is, but not on which side.
    "peak": Small(
        lambda p, t: p[:, :1] * (0.1 + 3 * (-((t - p[:, 1:]) ** 2)).exp()),
        [LogNormal(0.0, 0.3), Normal(4.0, 0.6)],
        (1.0, 4.0),
        0.05,
        lambda p: (p[:, 1:] - 4) ** 2,
    ),
}


def on_grid(problem, side=500, likelihood=None):
    """Return (points, 2) parameters, their (points,) posterior weights, and the log evidence.

    Args:
        likelihood: Maps (points, observations) outputs and the data to (points,) logarithms, if not normal.
    """
    line = torch.linspace(-6, 6, side, dtype=torch.float64)
    latent = torch.cartesian_prod(line, line)
    points = problem.physical(latent)
    outputs, data = problem.forward(points), problem.observations
    density = likelihood(outputs, data) if likelihood else Normal(outputs, problem.noise.std).log_prob(data).sum(1)
    density = density + Normal(0.0, 1.0).log_prob(latent).sum(1) + 2 * (line[1] - line[0]).log()
    weights = density.softmax(0)
    kept = weights > 1e-7 * weights.max()
    return points[kept], weights[kept] / weights[kept].sum(), float(density.logsumexp(0))


def refitted(outputs, forecast, weights, noise):
    """Return one candidate's information and variance cut, from an exact fit to each value that it could have.

    Args:
        outputs, forecast, weights: (points,) over the posterior.
    """
    step = noise / 2
    values = torch.arange(outputs.min() - 6 * noise, outputs.max() + 6 * noise, step, dtype=torch.float64)
    # Only the values within 6 standard deviations of a point's output get any of its weight.
    near = ((outputs - values[0]) / step).round().long()[:, None] + torch.arange(-11, 12)
    joint = weights[:, None] * step * Normal(outputs[:, None], noise).log_prob(values[near]).exp()
    centered = forecast - weights @ forecast
    chance, moment = (0 * values).index_add(0, near.flatten(), joint.flatten()), 0 * values
    moment.index_add_(0, near.flatten(), (joint * centered[:, None]).flatten())
    information = -torch.xlogy(chance, chance / step).sum() - math.log(noise * math.sqrt(math.tau * math.e))
    return float(information), float((moment**2 / chance.clamp_min(1e-300)).sum() / (weights @ centered**2))


class Linear:
    """A linear problem under a normal prior with this (parameters, parameters) `covariance`."""

    def __init__(self, prior, covariance, matrix, noise, seed):
        random = RandomStream(seed, "linear")
        spread = matrix @ covariance @ matrix.T + noise**2 * torch.eye(len(matrix), dtype=torch.float64)
        data = torch.linalg.cholesky(spread) @ random.normal(len(matrix))
        self.problem = eki.InverseProblem(lambda parameters: parameters @ matrix.T, prior, data, noise)
        self.log_evidence = float(MultivariateNormal(0 * data, spread).log_prob(data))
        gain = torch.linalg.solve(spread, matrix @ covariance).T
        self.mean, self.covariance = gain @ data, covariance - gain @ matrix @ covariance

    def worth(self, candidates, noise, forecasts):
        """Return the (candidates,) information and (candidates, forecasts) cuts, for two matrices of such rows."""
        across = candidates @ self.covariance
        variances, wanted = (across * candidates).sum(1), (forecasts @ self.covariance * forecasts).sum(1)
        return (variances / noise**2).log1p() / 2, (across @ forecasts.T) ** 2 / (variances + noise**2)[
            :, None
        ] / wanted

    def joint_worth(self, candidates, noise, forecasts):
        """Return the information and the (forecasts,) cuts of all `candidates` together."""
        across, unit = candidates @ self.covariance, torch.eye(len(candidates), dtype=torch.float64)
        spread, shared = across @ candidates.T + noise**2 * unit, across @ forecasts.T
        cuts = (shared * torch.linalg.solve(spread, shared)).sum(0) / (forecasts @ self.covariance * forecasts).sum(1)
        return float((spread / noise**2).logdet() / 2), cuts


def blurred(points, places, width=0.06):
    """Return the (places, cells) weights of local averages over a field with (cells, 2) `points`."""
    return (-(torch.cdist(places, points) ** 2) / (2 * width**2)).softmax(1)


def linear_field(side, seed, sensors=25):
    """Return a field on the unit square that is seen through local averages, and its (cells, 2) points."""
    line = (torch.arange(side, dtype=torch.float64) + 0.5) / side
    points = torch.cartesian_prod(line, line)
    scaled = 3**0.5 * torch.cdist(points, points) / 0.25
    places = (RandomStream(seed, "sensors").uniform(sensors, 2) + 1) / 2
    prior = eki.GaussianField.on_grid((side, side), 1 / side, length=0.25)
    return Linear(prior, (1 + scaled) * (-scaled).exp(), blurred(points, places), 0.05, seed), points
