"""Any continuous scalar distribution as a prior, held against closed forms in 60-digit arithmetic."""

import copy
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
import torch
from cases import double
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as d

import torch_eki as eki
from torch_eki.problem.priors.prior import Prior

DIGITS = 60


class Logistic(d.Distribution):
    """A user's own, with nothing but a density, narrow and far from 0."""

    support = d.constraints.real

    def __init__(self):
        super().__init__(validate_args=False)

    def log_prob(self, x):
        z = (x - 5000) * 64
        return math.log(64) - z.abs() - 2 * (-z.abs()).exp().log1p()


def gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True)


def beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def student(df, x):
    tail = beta(df / 2, 0.5, df / (df + x**2)) / 2
    return tail if x < 0 else 1 - tail


CDFS = {
    "gamma": (d.Gamma(3.0, 2.0), lambda x: gamma(3, 2 * x)),
    "sharp gamma": (d.Gamma(0.25, 2.0**-20), lambda x: gamma(0.25, x / 2**20)),
    "beta": (d.Beta(2.0, 5.0), lambda x: beta(2, 5, x)),
    "student": (d.StudentT(3.0, 1.0, 2.0), lambda x: student(3, (x - 1) / 2)),
    "chi2": (d.Chi2(3.0), lambda x: gamma(1.5, x / 2)),
    "inverse gamma": (d.InverseGamma(3.0, 2.0), lambda x: 1 - gamma(3, 2 / x)),
    "fisher": (d.FisherSnedecor(3.0, 8.0), lambda x: beta(1.5, 4, 3 * x / (3 * x + 8))),
    "exponential": (d.Exponential(2.0), lambda x: 1 - mp.exp(-2 * x)),
    "half normal": (d.HalfNormal(2.0), lambda x: 2 * mp.ncdf(x / 2) - 1),
    "half cauchy": (d.HalfCauchy(2.0), lambda x: 2 * mp.atan(x / 2) / mp.pi),
    "cauchy": (d.Cauchy(1.0, 2.0), lambda x: 0.5 + mp.atan((x - 1) / 2) / mp.pi),
    "laplace": (d.Laplace(0.0, 1.0), lambda x: mp.exp(x) / 2 if x < 0 else 1 - mp.exp(-x) / 2),
    "gumbel": (d.Gumbel(0.0, 1.0), lambda x: mp.exp(-mp.exp(-x))),
    "weibull": (d.Weibull(2.0, 0.5), lambda x: 1 - mp.exp(-mp.sqrt(x / 2))),
    "kumaraswamy": (d.Kumaraswamy(2.0, 4.0), lambda x: 1 - (1 - x**2) ** 4),
    "negated gamma": (
        d.TransformedDistribution(d.Gamma(3.0, 2.0), d.AffineTransform(0.0, -1.0)),
        lambda x: 1 - gamma(3, -2 * x),
    ),
    "mixture": (
        d.MixtureSameFamily(d.Categorical(double([1, 3])), d.Normal(double([-2, 3]), double([0.5, 2]))),
        lambda x: mp.ncdf(x, -2, 0.5) / 4 + 3 * mp.ncdf(x, 3, 2) / 4,
    ),
    "density only": (Logistic(), lambda x: 1 / (1 + mp.exp(-64 * (x - 5000)))),
    "scipy lognorm": (stats.lognorm(0.5, scale=3), lambda x: mp.ncdf(2 * mp.log(x / 3))),
    "scipy f": (stats.f(3, 8), lambda x: beta(1.5, 4, 3 * x / (3 * x + 8))),
    "scipy without ppf": (stats.exponnorm(1.0), lambda x: mp.ncdf(x) - mp.exp(0.5 - x) * mp.ncdf(x - 1)),
}


@pytest.mark.parametrize("given, cdf", CDFS.values(), ids=CDFS)
def test_both_tails_hold_their_probability(given, cdf):
    latent, prior = double([-9, -7, -4.5, -2, 0.3, 2, 4.5, 7, 9])[:, None], Prior(given)
    physical = prior.to_physical(latent)
    with mp.workdps(DIGITS):
        for z, x in zip(latent[:, 0].tolist(), physical[:, 0].tolist(), strict=True):
            tail = cdf(mp.mpf(x)) if z < 0 else 1 - cdf(mp.mpf(x))
            assert float(tail / mp.ncdf(-abs(z))) == pytest.approx(1, rel=1e-5), z
    torch.testing.assert_close(prior.to_latent(physical), latent, rtol=0, atol=1e-5)
    assert prior.standardize(physical).isfinite().all()


@pytest.mark.parametrize(
    "given",
    [
        d.VonMises(0.0, 2.0),
        d.ContinuousBernoulli(0.3),
        d.RelaxedBernoulli(double(1.5), double(0.3)),
        d.Gamma(double([0.5, 2, 30]), 2.0),
        d.Independent(d.Beta(double([0.5, 2]), 0.5), 1),
        d.MixtureSameFamily(d.Categorical(torch.ones(2, 3)), d.Gamma(torch.arange(1.0, 7).view(2, 3), 1.0)),
        stats.triang(0.3, 1, 4),
        stats.gamma([1, 5], scale=2),
        stats.vonmises(2.0),
        stats.norm(1, 2),
        stats.uniform(1, 2),
        stats.multivariate_normal([0, 1], [[2, -1], [-1, 3]]),
        stats.rv_histogram(([1, 3, 2], [0, 1, 2, 4]), density=False),
    ],
    ids=lambda given: type(getattr(given, "dist", given)).__name__,
)
def test_a_prior_has_the_law_of_its_own_sampler(given):
    prior, count = pickle.loads(pickle.dumps(copy.deepcopy(Prior(given)))), 20_000
    size = prior.dimension
    if isinstance(given, d.Distribution):
        draws = given.sample((count,)).numpy()
    else:
        draws = given.rvs(size=(count, size) if hasattr(given, "ppf") else count, random_state=0)
    latent = prior.to_latent(double(draws).reshape(count, size))
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in latent.T)
    some = latent[:20].clamp(-3, 3)
    torch.testing.assert_close(prior.to_latent(prior.to_physical(some)), some, rtol=0, atol=1e-5)


@given(st.floats(0.05, 200), st.floats(0.05, 200), st.floats(-60, 60), st.sampled_from([torch.float32, torch.float64]))
def test_values_rise_and_stay_strictly_inside(a, b, z, dtype):
    prior = Prior([d.Beta(a, b), d.Gamma(a, b), d.StudentT(a), d.Exponential(a)])
    values = prior.to_physical(double([[z] * 4, [z + 0.5] * 4]), dtype)
    assert values.isfinite().all()
    assert (values[0] <= values[1]).all()
    assert (values[:, [0, 1, 3]] > 0).all()
    assert (values[:, 0] < 1).all()


def test_the_maps_have_gradients():
    prior = Prior([d.Gamma(3.0, 2.0), d.Exponential(1.0)])
    latent = double([[0.3, 5.0], [-1.0, 0.5]]).requires_grad_()
    assert torch.autograd.gradcheck(prior.to_physical, latent)
    assert torch.autograd.gradcheck(prior.to_latent, prior.to_physical(latent).detach().requires_grad_())


@pytest.mark.parametrize("given", [d.Gamma(3.0, 2.0), stats.gamma(3.0, scale=0.5)], ids=["torch", "scipy"])
def test_data_that_say_nothing_leave_the_priors_quantiles(given):
    problem = eki.InverseProblem(torch.tanh, {"k": given}, [0.5], noise_std=1e3)
    found = eki.invert(problem, update=eki.TemperedEKI(), ensemble_size=2000).quantiles([0.05, 0.5, 0.95])
    np.testing.assert_allclose(stats.gamma(3.0, scale=0.5).cdf(found[:, 0]), [0.05, 0.5, 0.95], atol=0.03)


@pytest.mark.parametrize(
    "given, message",
    [
        (stats.poisson(2), "continuous.*poisson"),
        (stats.gamma, "frozen"),
        (stats.gamma(-1), "invalid"),
        (d.TransformedDistribution(d.Gamma(1.0, 1.0), d.AbsTransform()), "continuous"),
        (d.MultivariateNormal(torch.ones(2, 2), torch.eye(2)), "Flatten"),
        (2.5, "torch_eki.fix"),
    ],
)
def test_what_is_no_prior_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Prior({"k": given})
