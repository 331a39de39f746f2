"""The checks of a fit give one verdict, whichever engine asks, and each finding has a code."""

import pickle

import numpy as np
import pytest
import torch
from cases import DECAY_TRUTH, decay, decay_problem, double, randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Normal

import torch_eki as eki
from torch_eki.checks.fit import Fit
from torch_eki.checks.judge import judge
from torch_eki.checks.model_noise import scatter

QUICK = eki.Posterior(draws=300)


def codes(result):
    return [found.code for found in result.findings]


def linear_verdict(design, data, std):
    """Judge the exact posterior of a linear model under a wide prior, and return its covariance too."""
    problem = eki.InverseProblem(None, Normal(torch.zeros(design.shape[1]), 30.0), data, std)
    scaled = design / problem.noise.std[:, None]
    covariance = (scaled.T @ scaled + torch.eye(design.shape[1]) / 900).inverse()
    mean = covariance @ scaled.T @ (data / problem.noise.std)
    return judge(Fit.at(problem, design @ mean), mean / 30, (design @ torch.linalg.cholesky(covariance)).T), covariance


def line(count):
    return torch.stack([torch.ones(count), torch.linspace(0, 1, count)], 1).double()


@pytest.mark.parametrize(
    "code, changes",
    [
        ("misfit_small", {"noise_std": 0.3}),
        ("misfit_large", {"noise_std": 0.002}),
        ("prior_conflict", {"prior": {"size": LogNormal(-2.2, 0.5), "rate": LogNormal(0.0, 0.5)}}),
    ],
)
def test_the_three_engines_agree(code, changes):
    problem = decay_problem(**changes)
    many = eki.invert_many(decay, problem.prior, problem.observations[None], problem.noise.std[0])
    for result in (eki.invert(problem, QUICK), eki.invert(problem, update=eki.UKI()), many):
        assert code in codes(result)
        assert result.warnings == tuple(found.text for found in result.findings)


def test_a_finding_keeps_its_numbers_in_a_file_and_a_pickle(tmp_path):
    result = eki.invert(decay_problem(noise_std=0.002), update=eki.UKI())
    result.save(tmp_path / "result.pt")
    (found,) = result.findings
    assert (found.value, found.limit) == pytest.approx((result.misfit, stats.chi2(12).isf(1e-3) ** 0.5))
    assert eki.Result.load(tmp_path / "result.pt").findings == pickle.loads(pickle.dumps(result)).findings == (found,)


@pytest.mark.parametrize("sensors", [1, 3])
def test_streaks_are_reported_with_the_sandwich_formulas_factor(sensors):
    steps, design = torch.arange(1200), line(1200)
    lags = (steps[:, None] - steps).abs()
    correlation = 0.9 ** (lags.double() / sensors) * (lags % sensors == 0)
    found, covariance = linear_verdict(design, torch.linalg.cholesky(correlation) @ randn(1200), 1.0)
    (streaks,) = (one for one in found if one.code == "serial_correlation")
    true = covariance @ design.T @ correlation @ design @ covariance
    assert 0.5 < streaks.value / float((true[0, 0] / covariance[0, 0]).sqrt()) < 1.6
    assert 'correlation_time="estimate"' in streaks.text


def test_a_share_of_the_measured_value_is_reported_with_its_bias():
    data = 10 * (1 + 0.05 * randn(1000))
    (found,), _ = linear_verdict(line(1000)[:, :1], data, "5%")
    assert (found.code, found.value) == ("measured_share", pytest.approx(2 * 0.05 * 1000**0.5, rel=0.1))
    assert "relative=0.05" in found.text
    assert linear_verdict(line(10)[:, :1], data[:10], "5%")[0] == []


def test_noise_that_is_as_stated_seldom_draws_a_warning():
    sizes = [8, 15, 40, 200] * 50
    bars = [0.5 + randn(size, seed=1000 + seed).abs() for seed, size in enumerate(sizes)]
    found = [
        linear_verdict(line(len(bar)), 3 + bar * randn(len(bar), seed=seed), bar)[0] for seed, bar in enumerate(bars)
    ]
    assert sum(map(bool, found)) <= 4


def test_stating_the_correlation_ends_the_warning_and_gives_the_exact_error_bars():
    steps, design = torch.arange(200), line(200)
    cov = 0.05**2 * 0.9 ** (steps[:, None] - steps).abs().double()
    data, prior = design.sum(1) + torch.linalg.cholesky(cov) @ randn(200), Normal(torch.zeros(2), 3.0)
    assert codes(eki.invert(eki.InverseProblem(lambda p: p @ design.T, prior, data, "estimate"), QUICK)) == [
        "serial_correlation"
    ]
    noise = eki.NormalNoise("estimate", correlation_time="estimate")
    result = eki.invert(eki.InverseProblem(lambda p: p @ design.T, prior, data, noise=noise), eki.Posterior(draws=1000))
    # Under these wide priors, the parameters and the level integrate out in closed form at each correlation time.
    logs, laws = [], []
    for time in torch.logspace(-1, np.log10(199), 40):
        precision = (-(steps[:, None] - steps).abs().double() / time).exp().inverse()
        information = design.T @ precision @ design
        mean = torch.linalg.solve(information, design.T @ precision @ data)
        left = (data - design @ mean) @ precision @ (data - design @ mean)
        logs.append((precision.logdet() - information.logdet() - 198 * left.log()) / 2)
        laws.append(stats.t(198, mean, (left / 198 * information.inverse().diagonal()).sqrt()))
    below = sum(
        float(w) * law.cdf(result.quantiles()) for w, law in zip(torch.stack(logs).softmax(0), laws, strict=True)
    )
    assert result.warnings == ()
    assert np.abs(stats.norm.ppf(below) - [[-1.645], [0], [1.645]]).max() < 0.4


def test_a_warning_names_a_row_by_its_group():
    data, noise = decay_problem().observations + (torch.arange(12) == 5), eki.NormalNoise(0.02, groups=list("ab" * 6))
    result = eki.invert(decay_problem(observations=data, noise_std=None, noise=noise), update=eki.UKI())
    assert (result.findings[0].subject, "observation 5 [b] (+" in result.warnings[0]) == ("b", True)


def test_a_constant_and_a_relative_part_cannot_be_told_apart_on_a_constant():
    noise = eki.NormalNoise(LogNormal(-1.0, 1.0), LogNormal(-3.0, 1.0))
    result = eki.invert(
        eki.InverseProblem(lambda p: p.expand(-1, 30), Normal(10.0, 3.0), 10 + randn(30) / 2, noise=noise), QUICK
    )
    assert codes(result) == ["inseparable_noise"]


def test_small_noise_on_a_large_offset_is_no_exact_fit():
    data = decay_problem().observations + 1e7
    assert (
        eki.invert(decay_problem(lambda p: decay(p) + 1e7, observations=data, noise_std="estimate"), QUICK).warnings
        == ()
    )


def test_exact_data_in_float32_have_one_mode():
    result = eki.invert(decay_problem(observations=decay(DECAY_TRUTH[None])[0].float(), noise_std="estimate"), QUICK)
    assert ("exact_fit" in codes(result), result.modes) == (True, None)


@given(st.integers(1, 3), st.integers(0, 99))
def test_a_models_own_noise_is_what_no_polynomial_explains(degree, seed):
    places = double([0.0, 1.0, 1.7, -1.2, 0.4])[:, None]
    smooth = 1e3 * places ** torch.arange(degree + 1) @ randn(degree + 1, 2000, seed=seed)
    assert float(scatter(places, smooth + 0.1 * randn(5, 2000, seed=seed + 1), degree)) == pytest.approx(0.1, rel=0.1)
