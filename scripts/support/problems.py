"""The test problems of the benchmarks. Each builder returns a problem and the error of an estimate."""

import functools

import torch
from torch.distributions import LogNormal, Normal

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.examples import example_case
from torch_eki.randomness import RandomStream


@functools.cache
def example_settings(number):
    return config.compose(f"example=example{number}")["example"]


def example(number, truth_seed=None, **changes):
    """An example of the paper, with its preset truth unless `truth_seed` is given."""
    if truth_seed is not None:
        changes["truth_seed"] = truth_seed
    case = example_case(example_settings(number) | changes)
    return case.problem, case.relative_error


def hundred_modes(truth_seed):
    """Example 3 with 100 Karhunen-Loeve modes."""
    return example(3, truth_seed, field=example_settings(3)["field"] | {"modes": 100})


def lotka_volterra(truth_seed):
    """Four rates and two initial populations, from 20 counts of each species over about two cycles."""

    def populations(parameters):
        a, b, c, d = parameters[:, :4].T

        def rate(logs):
            return torch.stack([a - b * logs[1].exp(), d * logs[0].exp() - c])

        logs, step, path = parameters[:, 4:].T.log(), 0.125, []
        for _ in range(80):  # Runge-Kutta in the logarithms, which keeps the populations positive
            k1 = rate(logs)
            k2 = rate(logs + step / 2 * k1)
            k3 = rate(logs + step / 2 * k2)
            logs = logs + step / 6 * (k1 + 2 * k2 + 2 * k3 + rate(logs + step * k3))
            path.append(logs.exp())
        return torch.cat(path[3::4]).T

    medians = torch.tensor([1.0, 0.5, 1.2, 0.4, 6.0, 1.0], dtype=torch.float64)
    prior, random = LogNormal(medians.log(), 0.3), RandomStream(truth_seed, "lotka-volterra")
    truth, noise = medians * (0.3 * random.normal(6)).exp(), random.normal(40)
    data = populations(truth[None])[0] + 0.1 * noise
    problem = eki.InverseProblem(populations, prior, data, 0.1, noise_level=float(noise.norm()))
    return problem, lambda estimate: float((estimate / truth - 1).square().mean().sqrt())


def deblurring(truth_seed, size=1000):
    """`size` independent parameters, seen through local averages at every fifth one."""
    places = torch.arange(size, dtype=torch.float64)
    kernel = (-0.5 * ((places[:, None] - places[::5]) / 1.5) ** 2).exp()
    random = RandomStream(truth_seed, "deblurring")
    truth, noise = random.normal(size), random.normal(kernel.shape[1])
    prior = Normal(torch.zeros_like(places), 1.0)
    problem = eki.InverseProblem(lambda x: x @ kernel, prior, truth @ kernel + 0.2 * noise, 0.2)
    return problem, lambda estimate: float((estimate - truth).norm() / truth.norm())
