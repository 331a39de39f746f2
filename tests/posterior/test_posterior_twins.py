"""A symmetry of the model gives a mode a twin, whose share of the draws follows from the prior alone."""

import math

import pytest
import torch
from cases import double, randn
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki

HOURS = torch.linspace(0.25, 12, 16, dtype=torch.float64)
PLACES = HOURS / 12


def dose(absorption, elimination, volume):
    difference = (-elimination * HOURS).exp() - (-absorption * HOURS).exp()
    return absorption / volume * difference / (absorption - elimination)


def chain(size, first, second, offset):
    return offset + dose(first, second, 1 / size)


def source(x, y, strength, background):
    return background + strength / (0.05 + (PLACES - x) ** 2 + (y - 0.4) ** 2)


def peak(size, place, width, offset):
    return offset + size * (-((PLACES - place) ** 2) / (2 * width**2 + 0.002)).exp()


def crack(place, depth):
    return 1 - depth * (math.pi * place * torch.arange(1, 7)).sin() ** 2


def positive(*medians):
    return [LogNormal(math.log(median), 0.8) for median in medians]


UNIT = Uniform(0.0, 1.0)
# The model, the priors, a truth, its twin and the noise. Each symmetry keeps volumes, in logarithms where positive.
TWINS = {
    "volume": (dose, positive(0.9, 0.35, 1), [0.8, 0.25, 1.5], [0.25, 0.8, 0.46875], 0.002),
    "size": (chain, [*positive(1.5, 0.7, 0.5), Normal(0.0, 0.2)], [1, 0.8, 0.2, 0.1], [4, 0.2, 0.8, 0.1], 0.002),
    "clearance": (
        lambda absorption, clearance, volume: dose(absorption, clearance / volume, volume),
        positive(0.8, 1.5, 4),
        [0.9, 1.8, 6],
        [0.3, 1.8, 2],
        0.0005,
    ),
    "side": (source, [UNIT, UNIT, *positive(1), Normal(0.0, 0.5)], [0.3, 0.62, 1, 0.2], [0.3, 0.18, 1, 0.2], 0.01),
    "sign": (peak, [*positive(1), UNIT, Normal(0.1, 0.3), Normal(0.0, 0.3)], [1, 0.4, 0.2, 0], [1, 0.4, -0.2, 0], 0.01),
    "end": (crack, [UNIT, Uniform(0.05, 0.3)], [0.43, 0.2], [0.57, 0.2], 0.002),
}


def log_prior(priors, point):
    pairs = zip(priors, point, strict=True)
    return sum(law.log_prob(x) + (x.log() if isinstance(law, LogNormal) else 0) for law, x in pairs)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", TWINS)
def test_a_twin_gets_the_share_that_the_prior_gives_it(name, seed):
    function, priors, truth, twin, noise = TWINS[name]
    points = double([truth, twin])

    def model(parameters):
        return function(*parameters.T[..., None])

    clean, same = model(points)
    torch.testing.assert_close(clean, same)
    result = eki.invert(
        eki.InverseProblem(model, priors, clean + noise * randn(len(clean), seed=seed), noise),
        eki.Posterior(),
        seed=seed,
    )
    share = torch.cdist(result.ensemble, points).argmin(1).double().mean()
    expected = (log_prior(priors, points[1]) - log_prior(priors, points[0])).sigmoid()
    assert expected > 0.1
    assert float(share) == pytest.approx(float(expected), abs=0.06)
    assert len(result.warnings) == 1
    assert "2 modes" in result.warnings[0]


def test_a_model_that_fails_where_a_twin_would_be_is_no_cause_for_alarm():
    def model(parameters):
        outputs = peak(*parameters.T[..., None])
        return outputs.masked_fill(parameters[:, 2:3] < 0, math.nan)

    _, priors, truth, _, noise = TWINS["sign"]
    problem = eki.InverseProblem(model, priors, model(double([truth]))[0] + noise * randn(16), noise)
    result = eki.invert(problem, eki.Posterior())
    assert result.stop_reason == "converged"
    assert ((result.estimate - double(truth)).abs() < 3 * result.std).all()
    assert not any("modes" in text for text in result.warnings)
