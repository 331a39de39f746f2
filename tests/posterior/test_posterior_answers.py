"""Posterior's draws against closed forms, quadrature and published runs."""

import numpy as np
import pytest
import torch
from cases import decay, decay_problem, double, linear_gaussian, randn, standard_normal
from exact_posteriors import DATA, LEVELS, decay_posterior, error, grid_quantiles
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki
from support import references

BOTH = pytest.mark.parametrize("emulate", [True, False], ids=["emulated", "exact"])
TIMES = torch.linspace(0.1, 2, 15, dtype=torch.float64)


def confirmed(problem, emulate=True, seed=0):
    result = eki.invert(problem, eki.Posterior(emulate=emulate), seed=seed)
    assert (result.stop_reason, result.warnings) == ("converged", ())
    return result


def gaussian_quantiles(mean, covariance):
    return mean + torch.outer(double(stats.norm.ppf(LEVELS)), covariance.diagonal().sqrt())


@BOTH
def test_a_linear_problem_with_correlated_noise_gives_the_closed_form(emulate):
    problem, mean, covariance = linear_gaussian()
    result = confirmed(problem, emulate)
    assert error(result, gaussian_quantiles(mean, covariance), logarithms=False) < 0.15
    torch.testing.assert_close(result.correlation, covariance / result.std / result.std[:, None], atol=0.1, rtol=0)
    matrix = problem.forward(torch.eye(3).double())
    torch.testing.assert_close(
        result.prediction_std, (matrix.T @ covariance @ matrix).diagonal().sqrt(), atol=0, rtol=0.15
    )
    assert result.misfit == pytest.approx(problem.misfit(problem.forward(result.estimate[None])[0]))


@settings(max_examples=6)
@given(st.integers(-12, 12), st.integers(-12, 12), st.integers(0, 99))
def test_units_do_not_matter(parameter_digits, data_digits, seed):
    problem, mean, covariance = linear_gaussian(10.0**parameter_digits, 10.0**data_digits)
    known = gaussian_quantiles(mean, covariance) * 10.0**parameter_digits
    assert error(confirmed(problem, seed=seed), known, logarithms=False) < 0.2


MISTYPED = DATA + (np.arange(12) == 4)


@BOTH
@pytest.mark.parametrize(
    "given, known",
    [
        ({}, {}),
        ({"noise_std": "estimate"}, {"noise": stats.norm, "level_prior": np.zeros_like}),
        ({"noise_std": LogNormal(-3.0, 0.3)}, {"noise": stats.norm, "level_prior": stats.norm(-3, 0.3).logpdf}),
        ({"noise_std": 0.03, "noise_model": "lognormal"}, {"noise": lambda fit: stats.lognorm(0.03, scale=fit)}),
        (
            {"observations": MISTYPED, "noise_model": "student_t"},
            {"noise": lambda fit: stats.t(4, fit, 0.02), "data": MISTYPED},
        ),
    ],
    ids=["known", "estimated", "with a prior", "lognormal", "student_t"],
)
def test_each_kind_of_noise_gives_the_posterior_of_quadrature(given, known, emulate):
    result = confirmed(decay_problem(**given), emulate)
    assert error(result, decay_posterior(**known, width=2)) < 0.25
    assert (result.noise_std is None) == ("level_prior" not in known)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_each_column_gets_students_law_and_its_own_level(unit):
    data = (randn(9, 2) * double([0.01, 0.3]) + 1) * double([unit, 1])
    model, prior = (lambda p: (p * double([unit, 1]))[:, None].expand(-1, 9, 2)), Normal(double([1, 1]), 5.0)
    result = eki.invert(eki.InverseProblem(model, prior, data, ["estimate", "estimate"]))
    means = (data.mean(0) + torch.outer(double(stats.t(8).ppf(LEVELS)), data.std(0) / 3)) / double([unit, 1])
    levels = torch.outer((8 / double(stats.chi2(8).isf(LEVELS))).sqrt(), data.std(0))
    assert error(result, torch.cat([means, levels], 1).log()) < 0.25
    assert (result.noise_names, result.warnings) == (("noise[0]", "noise[1]"), ())


@BOTH
def test_a_posterior_at_a_bound_is_a_cut_normal(emulate):
    data = double([0.98, 1.1, 0.4])
    result = confirmed(eki.InverseProblem(lambda p: p, Uniform(torch.zeros(3).double(), 1.0), data, 0.1), emulate)
    known = stats.truncnorm(-data / 0.1, (1 - data) / 0.1, data, 0.1).ppf(np.array(LEVELS)[:, None])
    assert error(result, double(known), logarithms=False) < 0.25


def test_a_bent_ridge_is_covered():
    data = 6 * TIMES + 0.05 * randn(15)
    problem = eki.InverseProblem(lambda p: p.prod(1, True) * TIMES, Normal(double([2, 3]), 0.5), data, 0.05)
    slope, spread = float(data @ TIMES / (TIMES @ TIMES)), 0.05 / float(TIMES.norm())
    known = grid_quantiles(
        lambda a, b: stats.norm(slope, spread).logpdf(a * b) - 2 * (a - 2) ** 2 - 2 * (b - 3) ** 2,
        np.linspace(1, 4, 1200),
        np.linspace(1.3, 5, 1200),
    )
    assert error(confirmed(problem), known, logarithms=False) < 0.3


def test_a_parameter_that_the_data_do_not_see_keeps_its_prior():
    prior = {"size": LogNormal(0.6, 0.3), "rate": LogNormal(-0.2, 0.3), "idle": LogNormal(1.0, 2.0)}
    result = confirmed(decay_problem(lambda p: decay(p[:, :2]), prior=prior))
    assert error(result, torch.cat([decay_posterior(), double(stats.norm(1, 2).ppf(LEVELS))[:, None]], 1)) < 0.2


@BOTH
def test_two_modes_get_their_shares_and_the_estimate_lies_in_one(emulate):
    problem = eki.InverseProblem(lambda p: p**2 * TIMES, Normal(0.3, 1.5), 4 * TIMES + 0.1 * randn(15), 0.1)
    result = eki.invert(problem, eki.Posterior(emulate=emulate))
    odds = stats.norm(0.3, 1.5).pdf(2) / stats.norm(0.3, 1.5).pdf(-2)
    assert float((result.ensemble > 0).double().mean()) == pytest.approx(odds / (1 + odds), abs=0.05)
    assert float(result.estimate) == pytest.approx(2, abs=0.03)
    assert len(result.warnings) == 1
    assert "2 modes" in result.warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_basin_is_left_although_an_estimated_level_would_absorb_it(seed):
    data = (9 * TIMES).sin() + 0.1 * randn(15, seed=seed)
    result = confirmed(eki.InverseProblem(lambda p: (p * TIMES).sin(), Uniform(1.0, 10.0), data, "estimate"), seed=seed)
    assert float(result.estimate) == pytest.approx(9, abs=0.15)


def test_many_observations_are_compressed_without_loss():
    matrix = randn(3, 20_000)
    data = double([0.5, -1, 0.2]) @ matrix + 0.5 * randn(20_000, seed=1)
    covariance = (matrix @ matrix.T / 0.25 + torch.eye(3)).inverse()
    result = confirmed(eki.InverseProblem(lambda p: p @ matrix, standard_normal(3), data, 0.5))
    assert error(result, gaussian_quantiles(covariance @ matrix @ data / 0.25, covariance), logarithms=False) < 0.15


def test_a_float32_model_gives_a_float32_answer():
    result = confirmed(decay_problem(observations=torch.tensor(DATA).float(), forward=lambda p: decay(p.float())))
    assert error(result, decay_posterior()) < 0.2
    assert result.ensemble.dtype == result.prediction.dtype == torch.float32


@pytest.mark.skipif(not references.AVAILABLE, reason="the published data sets are absent")
@pytest.mark.parametrize("name", ["BoxBOD", "MGH10", "MGH17", "Eckerle4", "predator_prey_1", "box", "lynx_hare"])
def test_published_posteriors_are_met(name):
    reference = references.load(name)
    assert reference.error(confirmed(reference.problem)) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_close_twins_beside_a_loose_parameter_are_not_taken_for_one_mode(seed):
    def model(p):
        return p[:, :1] ** 2 * (-p[:, 1:] * TIMES).exp()

    data = model(double([[0.35, 0.5]]))[0] + 0.02 * randn(15, seed=seed)
    problem = eki.InverseProblem(model, [Normal(0.3, 1.5), LogNormal(-0.5, 0.3)], data, 0.02)
    assert 0.35 < float((eki.invert(problem, eki.Posterior(), seed=seed).ensemble[:, 0] < 0).double().mean()) < 0.6


@pytest.mark.parametrize("noise", [0.1, "estimate"])
def test_a_rate_is_found_although_its_amplitude_is_zero_at_the_priors_centre(noise):
    def model(p):
        return p[:, :1] + p[:, 1:2] * (-p[:, 2:] * TIMES).exp()

    truth, prior = double([13, 52, 2.5]), [Normal(0.0, 100.0), Normal(0.0, 100.0), LogNormal(0.3, 0.7)]
    result = confirmed(eki.InverseProblem(model, prior, model(truth[None])[0] + 0.1 * randn(15), noise))
    assert ((result.estimate - truth).abs() < 3 * result.std).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_sampler_follows_a_funnel_to_its_bottom(seed):
    """Tempering finds a sharp peak late, when the level is still far too high. Given the rest, its law is known."""
    places = torch.linspace(0.5, 10, 16, dtype=torch.float64)

    def model(p):
        return p[:, :1] * (-(((places - p[:, 1:2]) / p[:, 2:]) ** 2)).exp()

    data = model(double([[3.9, 6.1, 0.55]]))[0] + 0.05 * randn(16)
    prior = [LogNormal(0.0, 0.5), Uniform(0.0, 10.0), LogNormal(-0.3, 0.3)]
    result = confirmed(eki.InverseProblem(model, prior, data, "estimate"), emulate=False, seed=seed)
    squares = ((model(result.ensemble) - data) / result.noise_std).square().sum(1)
    assert stats.kstest(squares, stats.chi2(16).cdf).statistic < 0.04


@pytest.mark.parametrize("seed", range(2))
def test_a_phase_that_wraps_round_its_range_is_covered_at_both_ends(seed):
    data = (5 * TIMES + 3.12).sin() + 0.2 * randn(15, seed=seed + 1)
    problem = eki.InverseProblem(lambda p: (5 * TIMES + p).sin(), Uniform(-np.pi, np.pi), data, 0.2)
    phases = np.linspace(-np.pi, np.pi, 4000)
    density = stats.norm(np.sin(5 * TIMES.numpy() + phases[:, None]), 0.2).pdf(data).prod(1)
    share = float((eki.invert(problem, eki.Posterior(), seed=seed).ensemble > 0).double().mean())
    assert 0.02 < share < 0.98
    assert share == pytest.approx(density[phases > 0].sum() / density.sum(), abs=0.06)
