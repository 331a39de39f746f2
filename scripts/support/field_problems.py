"""Problems of other kinds than an aquifer, each with a field for its unknown and a batched torch model."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch.distributions import HalfNormal, LogNormal, Normal

import torch_eki as eki
from torch_eki.problem.priors import Prior


class FieldProblem(NamedTuple):
    """A model of named parameters, their prior, and the noise's standard deviation."""

    model: Callable
    prior: dict
    noise: float

    def problem(self, truth_seed=0, differentiable=False):
        """Return the problem whose truth is this seed's draw from the prior."""
        prior, generator = Prior(self.prior), torch.Generator().manual_seed(truth_seed)
        truth = prior.to_physical(torch.randn(1, prior.dimension, generator=generator, dtype=torch.float64))
        data = self.model(**prior.split(truth))[0]
        data = data + self.noise * torch.randn(len(data), generator=generator, dtype=torch.float64)
        model = eki.Differentiable(self.model) if differentiable else self.model
        return eki.InverseProblem(model, self.prior, data, self.noise, keywords=True)


def _line(count, low=0.0, high=1.0):
    return torch.linspace(low, high, count, dtype=torch.float64)


def _grid(side, **options):
    return eki.GaussianField.on_grid((side, side), 1 / side, **options)


def _cells(side, count):
    return torch.randperm(side * side, generator=torch.Generator().manual_seed(0))[:count]


def rays(std=0.3, noise=0.01):
    """Travel times along straight rays between two boreholes, through a log-normal slowness."""
    side, along = 20, _line(200, 0.0025, 0.9975)
    starts, ends = (part.flatten()[:, None] for part in torch.meshgrid(*[_line(7, 0.06, 0.94)] * 2, indexing="ij"))
    cells = (along * side).long() * side + ((starts + along * (ends - starts)) * side).long()
    pieces = ((1 + (ends - starts) ** 2).sqrt() / len(along)).expand_as(cells)
    lengths = torch.zeros(len(cells), side * side, dtype=torch.float64).scatter_add(1, cells, pieces)
    slowness = _grid(side, length=0.2, std=std, log=True)
    return FieldProblem(lambda slowness: slowness.flatten(1) @ lengths.T, {"slowness": slowness}, noise)


def transport(std=0.4, noise=0.03):
    """A pulse of unknown mass passes three wells in a column whose retardation varies."""
    times = _line(14, 0.1, 1.8)

    def model(retardation, mass):
        arrival, variance = (
            part.cumsum(1)[:, [29, 64, 99], None] / 100 for part in (retardation, 0.04 * retardation**2)
        )
        return (
            mass[:, None, None] * (-0.5 * (times - arrival) ** 2 / variance).exp() * (0.02 / variance).sqrt()
        ).flatten(1)

    field = eki.GaussianField.on_grid((100,), 0.01, length=0.15, std=std, log=True)
    return FieldProblem(model, {"retardation": field, "mass": LogNormal(0.0, 0.3)}, noise)


def rough(link=torch.sinh, noise=0.1):
    """A rough field is read at 30 cells, through a `link`."""
    cells, field = _cells(20, 30), _grid(20, length=0.15, smoothness=0.5)
    return FieldProblem(lambda field: link(field.flatten(1)[:, cells]), {"field": field}, noise)


def layers(std=1.0, noise=0.02):
    """Steady heads in a column of layers, under a recharge that is unknown too."""
    depth = _line(120)

    def model(conductivity, recharge):
        return (recharge[:, None] * (1 - depth) / conductivity).cumsum(1)[:, 9::10] / 120

    field = eki.GaussianField.on_grid((120,), 1 / 120, length=0.2, std=std, smoothness=0.5, log=True)
    return FieldProblem(model, {"conductivity": field, "recharge": LogNormal(0.5, 0.4)}, noise)


def blurred(link, noise):
    """A smooth field passes a `link`, and is seen through a blur at 36 places."""
    field, places = _grid(16, length=0.25), torch.cartesian_prod(*[_line(6, 0.1, 0.9)] * 2)
    blur = (-0.5 * (torch.cdist(places, field.points) / 0.08) ** 2).softmax(1)
    return FieldProblem(lambda field: link(field.flatten(1)) @ blur.T, {"field": field}, noise)


def population():
    """Sixty subjects decay at their own rates, whose mean and spread are unknown."""
    times = torch.tensor([0.5, 1, 2, 4], dtype=torch.float64)

    def model(mu, tau, eta):
        return (2 * (-(mu[:, None] + tau[:, None] * eta).exp()[..., None] * times).exp()).flatten(1)

    return FieldProblem(
        model, {"mu": Normal(-0.5, 0.3), "tau": HalfNormal(0.6), "eta": Normal(torch.zeros(60), 1.0)}, 0.1
    )


PROBLEMS = {
    "rays": rays,
    "rays, strong contrast": lambda: rays(1.0, 0.03),
    "transport": transport,
    "transport, strong contrast": lambda: transport(0.8, 0.05),
    "rough field": rough,
    "rough log-normal field": lambda: rough(torch.exp, 0.3),
    "layers": layers,
    "blur": lambda: blurred(lambda field: field, 0.02),
    "blur of an exponential": lambda: blurred(torch.exp, 0.1),
    "blur of two facies": lambda: blurred(lambda field: (4 * field).sigmoid(), 0.03),
    "blur of a square": lambda: blurred(lambda field: (field + 0.5) ** 2, 0.1),
    "population": population,
}
