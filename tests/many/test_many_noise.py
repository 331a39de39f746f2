"""invert_many with each kind of noise, against quadrature with SciPy's densities."""

import math

import numpy as np
import pytest
import torch
from cases import double, randn
from curves import PRIOR, TIMES, decay, simulated
from scipy import stats
from torch.distributions import LogNormal

import torch_eki as eki
from torch_eki import invert_many

SHAPE = np.exp(-np.linspace(0, 3, 14))
LIMIT, SETTING = 4.0, LogNormal(math.log(0.2), 0.5)
# Each kind from its one setting, and the law of a reading at these outputs.
KINDS = {
    "relative": (lambda s: eki.NormalNoise(relative=s), lambda f, s: stats.norm(f, s * f)),
    "with a floor": (lambda s: eki.NormalNoise(1.0, s), lambda f, s: stats.norm(f, np.hypot(1, s * f))),
    "lognormal": (lambda s: {"kind": "lognormal", "std": s}, lambda f, s: stats.lognorm(s, scale=f)),
    "poisson": (lambda s: eki.CountNoise(), lambda f, s: stats.poisson(f + 0 * s)),
    "dispersed": (eki.CountNoise, lambda f, s: stats.nbinom(1 / s, 1 / (1 + s * f))),
    "student": (lambda s: {"kind": "student_t", "std": s}, lambda f, s: stats.t(4, f, s)),
}


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("name", KINDS)
def test_quantiles_are_those_of_quadrature(name, estimated, censored):
    make, law = KINDS[name]
    rng = np.random.default_rng(int(torch.randint(1000, ())))
    data = law(rng.uniform(15, 30, (4, 1)) * SHAPE, 0.2).rvs(random_state=rng).astype(float)
    below = censored & (data < LIMIT)
    data[below], data[0, 2] = LIMIT, np.nan
    noise = make(SETTING if estimated else 0.2)
    if censored:
        noise = noise | {"below": below} if isinstance(noise, dict) else eki.Censored(noise, below)
    many = invert_many(lambda p: p * double(SHAPE), LogNormal(3.0, 1.0), data, noise=noise)

    nodes = np.linspace(-3, 3, 13) if estimated else np.zeros(1)
    for row, readings in enumerate(data):
        sizes = float(many.estimate[row]) * np.exp(np.linspace(-8, 8, 201) * float((many.std / many.estimate)[row]))
        laws = law(sizes[:, None, None] * SHAPE, 0.2 * np.exp(0.5 * nodes)[:, None])
        counted = hasattr(laws.dist, "pmf")
        terms = laws.logpmf(readings) if counted else laws.logpdf(readings)
        terms = np.where(below[row], laws.logcdf(LIMIT - counted), terms)[..., ~np.isnan(readings)]
        density = np.exp(terms.sum(2) - nodes**2 / 2).sum(1) * stats.norm.pdf(np.log(sizes), 3)
        expected = np.interp([0.05, 0.5, 0.95], (density.cumsum() - density / 2) / density.sum(), sizes)
        error = np.abs(many.quantiles()[:, row, 0].numpy() - expected).max() / ((expected[2] - expected[0]) / 3.29)
        assert error < 0.7
    assert len(many.noise) == (estimated and name != "poisson")


def test_counts_from_the_prior_are_covered_and_raise_no_alarm():
    prior = {"size": LogNormal(4.0, 0.5), "rate": LogNormal(0.0, 0.3)}
    truths, means = simulated(2000, 0, model := lambda p: p[:, :1] * (-p[:, 1:] * TIMES).exp(), prior)
    many = invert_many(model, prior, torch.poisson(means), noise=eki.CountNoise())
    low, high = many.quantiles([0.05, 0.95])
    assert ((((low < truths) & (truths < high)).double().mean(0) - 0.9).abs() < 0.03).all()
    assert many.converged.double().mean() > 0.998


def test_a_share_of_the_prediction_is_unbiased_where_one_of_the_data_is_flagged():
    data = 10 * (1 + 0.2 * randn(50, 100)).abs()
    fit = {"forward": lambda p: p.expand(-1, 100), "prior": LogNormal(2.0, 1.0), "observations": data}
    right, wrong = invert_many(**fit, noise=eki.NormalNoise("20%")), invert_many(**fit, noise_std=0.2 * data)
    assert abs(right.estimate.mean() - 10) < 0.15
    assert right.converged.double().mean() > 0.9
    assert not wrong.converged.any()
    assert wrong.having("measured_share").any()


def test_settings_may_differ_by_problem_and_a_wholly_censored_one_has_no_data():
    shares, data = double([0.1, 0.2, 0.1]), torch.full((3, 8), 5.0, dtype=torch.float64)
    noise = eki.Censored(eki.NormalNoise(relative=shares), torch.arange(3)[:, None].expand(3, 8) == 2)
    many = invert_many(lambda p: p.expand(-1, 8), LogNormal(1.6, 1.0), data, noise=noise)
    assert many.status.tolist() == ["converged", "converged", "no_data"]
    torch.testing.assert_close(many.std[:2, 0], 5 * shares[:2] / 8**0.5, rtol=0.1, atol=0)


def test_a_kind_of_ones_own_works():
    class Logistic(eki.NoiseModel):
        def log_prob(self, data, outputs, settings):
            z = (data - outputs) / settings["scale"]
            return -z - 2 * torch.nn.functional.softplus(-z) - settings["scale"].log()

        def cdf(self, data, outputs, settings):
            return ((data - outputs) / settings["scale"]).sigmoid()

    truths, clean = simulated(30, 0)
    many = invert_many(decay, PRIOR, clean + 0.02 * torch.rand_like(clean).logit(), noise=Logistic(scale=0.02))
    assert many.converged.double().mean() > 0.9
    assert 0.6 < ((many.estimate - truths) / many.std).square().mean().sqrt() < 1.5


def test_exact_data_leave_any_estimated_noise_nothing_to_find():
    _, data = simulated(20, 0)
    many = invert_many(decay, PRIOR, data.clamp_min(-0.5), noise=eki.Censored(eki.NormalNoise("estimate"), data < -0.5))
    assert many.converged.all()
    assert many.having("exact_fit").all()
