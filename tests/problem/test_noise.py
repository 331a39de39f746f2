"""Noise laws and unknown levels, against SciPy's densities."""

import numpy as np
import pytest
import torch
from cases import METHODS, Recorded, decay_problem, double, randn, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from torch.distributions import HalfNormal, LogNormal, Normal

import torch_eki as eki
from torch_eki.problem.noise.likelihood import Likelihood

DATA = randn(6, 2).exp()
LAWS = {
    "normal": stats.norm,
    "lognormal": lambda fit, scale: stats.lognorm(scale, scale=fit),
    "student_t": lambda fit, scale: stats.t(3, fit, scale),
}


def problem(noise, data=DATA, **options):
    return eki.InverseProblem(None, standard_normal(1), data, noise, **options)


@given(st.sampled_from(list(LAWS)), st.integers(0, 99))
def test_log_densities_differ_as_scipys_do(model, seed):
    data = DATA.clone()
    data[seed % 6, seed % 2] = torch.nan
    given = problem([0.5, LogNormal(double(-1.0), 0.5)], data, noise_model=model, noise_dof=3)
    fits, latent = randn(2, 6, 2, seed=seed).exp(), randn(2, 1, seed=seed + 1)
    found = Likelihood(given.noise).log_density(given.residuals(fits.flatten(1)), latent)
    expected = [
        np.nansum(LAWS[model](fit, np.array([0.5, np.exp(-1 + 0.5 * float(level))])).logpdf(data))
        for fit, level in zip(fits.numpy(), latent, strict=True)
    ]
    assert float(found[0] - found[1]) == pytest.approx(expected[0] - expected[1])


@pytest.mark.parametrize("model", ["normal", "student_t"])
def test_the_profile_finds_the_likeliest_level(model):
    likelihood = Likelihood(problem(LogNormal(double(0.0), 1.0), noise_model=model, noise_dof=3).noise)
    residuals = 0.1 * randn(1, 12)
    best = optimize.minimize_scalar(lambda z: z**2 / 2 - LAWS[model](0, np.exp(z)).logpdf(residuals).sum())
    assert float(likelihood.profile(residuals)[1]) == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(
    "noise, names",
    [
        ("estimate", ("noise",)),
        (HalfNormal(1.0), ("noise",)),
        (stats.invgamma(2), ("noise",)),
        (LogNormal(-torch.ones(2), 1.0), ("noise[0]", "noise[1]")),
        (["estimate", "estimate"], ("noise[0]", "noise[1]")),
        ({"volts": 0.1, "amps": "estimate"}, ("noise[amps]",)),
    ],
)
def test_levels_are_named_by_their_columns(noise, names):
    assert problem(noise).noise.unknowns.names == names


@pytest.mark.parametrize(
    "noise, options, message",
    [
        (None, {}, 'noise_std="estimate"'),
        ("guess", {}, "got 'guess'"),
        (Normal(0.0, 1.0), {}, "must be positive"),
        (LogNormal(torch.zeros(3), 1.0), {}, "one entry a column"),
        (0.1, {"noise_model": "poisson"}, "normal, lognormal, student_t"),
        (0.1, {"noise_model": "lognormal", "data": DATA - 1}, "positive observations"),
        (0.1, {"noise_model": "student_t", "noise_dof": 0}, "noise_dof"),
        (None, {"noise_model": "student_t", "noise_cov": torch.eye(12)}, "independent"),
        ([0.1, "estimate"], {"data": DATA * double([1, torch.nan])}, "needs observations"),
    ],
)
def test_bad_noise_is_refused(noise, options, message):
    with pytest.raises(ValueError, match=message):
        problem(noise, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [{"noise_std": "estimate"}, {"noise_model": "student_t"}])
def test_other_methods_refuse_before_any_solve_and_name_posterior(method, noise):
    with pytest.raises(ValueError, match="Use Posterior"):
        eki.invert(decay_problem(model := Recorded(), **noise), METHODS[method])
    assert model.rows == 0


def test_a_percentage_is_a_share_of_each_value():
    expected = torch.stack([0.05 * DATA[:, 0] + 0.5, torch.full_like(DATA[:, 1], 0.1)], 1)
    torch.testing.assert_close(problem(["5% + 0.5", 0.1], -DATA).noise.std, expected.flatten())
    assert problem("5%", noise_model="lognormal").noise.std.tolist() == [0.05] * 12
    with pytest.raises(ValueError, match="Give it a floor"):
        problem("5%", DATA.floor())
