"""Synthetic problems of other kinds than the published ones. Each seed draws its own noise, and often its own truth."""

import math

import torch
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki
from support.references import double
from torch_eki.randomness import RandomStream


def grid(start, stop, count):
    return torch.linspace(start, stop, count, dtype=torch.float64)


def _rational(b, x, top):
    return sum(b[i] * x**i for i in range(top)) / (1 + sum(b[top + i] * x ** (i + 1) for i in range(len(b) - top)))


def _waves(b, x):
    angles = [2 * math.pi * x / period for period in (12, b[3], b[6])]
    return b[0] + sum(b[i] * a.cos() + b[i + 1] * a.sin() for i, a in zip((1, 4, 7), angles, strict=True))


# The model, its inputs, typical parameters and the noise. The prior is log-normal, about one width off the truth.
CURVES = {
    "three decays": (
        lambda b, x: sum(b[i] * (-b[i + 1] * x).exp() for i in (0, 2, 4)),
        grid(0, 1.15, 24),
        [0.087, 0.95, 0.84, 2.95, 1.58, 4.99],
        3e-5,
    ),
    "power law": (lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]), grid(7.4, 12.3, 154), [2523, 46.7, 0.93], 1.9e-3),
    "enzyme": (
        lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        4 / double([1, 2, 4, 8, 16, 24, 32, 40, 48, 56, 64]),
        [0.193, 0.191, 0.123, 0.136],
        6.6e-3,
    ),
    "growth": (
        lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()) ** (1 / b[3]),
        grid(1, 15, 15),
        [700, 5.3, 0.76, 1.3],
        28,
    ),
    "quadratic ratio": (
        lambda b, x: _rational(b * double([1, -1, 1, -1, 1])[:, None, None], x, 3),
        grid(10, 370, 151),
        [1.67, 0.139, 2.6e-3, 1.72e-3, 2.17e-5],
        0.16,
    ),
    "arc tangent": (
        lambda b, x: b[0] + b[1] * x - (b[2] / (x + b[3])).atan() / math.pi,
        -grid(8.5, 6.14, 25).exp(),
        [0.2, 6.2e-6, 1204, 181],
        4.9e-3,
    ),
    "three cycles": (_waves, grid(1, 168, 168), [10.5, 3.1, 0.53, 44.3, 1.6, 0.53, 26.9, 0.21, 1.5], 2.2),
    "emax": (lambda b, x: b[0] + b[1] / (1 + (b[2] / x) ** b[3]), grid(-2, 2, 12).exp(), [1, 5, 6, 1.2], 0.2),
}


def curve(name, seed, **noise):
    function, inputs, truth, std = CURVES[name]
    random, truth = RandomStream(seed, name), double(truth)

    def model(parameters):
        return function(parameters.T[..., None], inputs)

    prior = LogNormal(truth.log() + 0.2 * random.normal(len(truth)), 0.3)
    data = model(truth[None])[0] + std * random.normal(len(inputs))
    return eki.InverseProblem(model, prior, data, **({"noise_std": std} | noise))


def from_prior(name, model, prior, std, seed, **noise):
    """A problem whose truth is drawn from its prior. Returns both."""
    random = RandomStream(seed, name)
    blank = eki.InverseProblem(None, prior, [0.0], 1.0)
    truth = blank.physical(random.normal(1, blank.prior.dimension))
    clean = model(truth)[0]
    return eki.InverseProblem(
        model, prior, clean + std * random.normal(len(clean)), **({"noise_std": std} | noise)
    ), truth[0]


TIMES = grid(0.1, 4, 20)
# The model, the prior and the noise.
SHAPES = {
    "product": (lambda p: p[:, :1] * p[:, 1:] * TIMES, Normal(double([2, 3]), 0.5), 0.05),
    "sign": (lambda p: p[:, :1] ** 2 * (-p[:, 1:] * TIMES).exp(), [Normal(0.3, 1.5), LogNormal(-0.5, 0.3)], 0.02),
    "swapped decays": (
        lambda p: p[:, :1] * (-p[:, 1:2] * TIMES).exp() + p[:, 2:3] * (-p[:, 3:] * TIMES).exp(),
        LogNormal(double([0, 0, 0, 0]), double([0.5, 1, 0.5, 1])),
        0.005,
    ),
    "frequency": (
        lambda p: p[:, :1] * (p[:, 1:2] * TIMES + p[:, 2:]).sin(),
        [LogNormal(0.0, 0.3), Uniform(1.0, 8.0), Normal(0.0, 0.7)],
        0.1,
    ),
    "unused": (lambda p: p[:, :1] * (-p[:, 1:2] * TIMES).exp(), LogNormal(torch.zeros(5).double(), 0.7), 0.05),
    "bound": (lambda p: p[:, :1] + p[:, 1:2] * TIMES + p[:, 2:] * TIMES.sqrt(), Uniform(torch.zeros(3), 1.0), 0.3),
    "saturation": (lambda p: p[:, :1] * TIMES / (p[:, 1:] + TIMES), LogNormal(double([1, 1.5]), 1.5), 0.1),
    "ring": (lambda p: p.square().sum(1, keepdim=True).expand(-1, 3), Normal(double([0.5, 0.2]), 1.0), 0.1),
}


def _dose(absorption, elimination, volume):
    hours = 3 * TIMES
    return (
        absorption / volume * ((-elimination * hours).exp() - (-absorption * hours).exp()) / (absorption - elimination)
    )


def _columns(function):
    return lambda p: function(*p.T[..., None])


# Models with a symmetry, so that a second mode fits exactly as well as the first.
TWINS = {
    "rates that flip": (_columns(_dose), LogNormal(double([0, -1, -0.7]), 0.8), 0.02),
    "clearance": (_columns(lambda k, c, v: _dose(k, c / v, v)), LogNormal(double([0, -1.7, -0.7]), 0.8), 0.02),
    "side of the sensors": (
        _columns(lambda x, y, strength: strength / (0.05 + (TIMES / 4 - x) ** 2 + (y - 0.4) ** 2)),
        [Uniform(0.0, 1.0), Uniform(0.0, 1.0), LogNormal(0.0, 0.5)],
        0.05,
    ),
    "signed width": (
        _columns(lambda size, place, width: size * (-((TIMES - place) ** 2) / (2 * width**2 + 0.02)).exp()),
        [LogNormal(0.0, 0.5), Normal(2.0, 0.5), Normal(0.4, 1.0)],
        0.03,
    ),
    "crack": (
        _columns(lambda place, depth: 1 - depth * (math.pi * place * grid(1, 6, 6)).sin() ** 2),
        [Uniform(0.0, 1.0), Uniform(0.05, 0.3)],
        0.005,
    ),
}


def load(name, seed, **noise):
    if name in CURVES:
        return curve(name, seed, **noise)
    return from_prior(name, *(SHAPES | TWINS)[name], seed, **noise)[0]


NAMES = [*CURVES, *SHAPES]
