"""Each kind of noise, against SciPy's densities, dense matrices and grids."""

import numpy as np
import pytest
import torch
from cases import RULES, Recorded, decay, decay_problem, double, randn, standard_normal
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy import optimize, stats

import torch_eki as eki
from support import noisy_problems
from support.noisy_problems import KINDS
from torch_eki.problem.noise.likelihood import Likelihood

EVERY_KIND = pytest.mark.parametrize("name", KINDS)


def problem(noise, data=(1.0, 2.0, 3.0, 4.0)):
    return eki.InverseProblem(None, standard_normal(1), data, noise=noise)


def drawn(name, seed=0):
    truth, data = KINDS[name].draw(np.random.default_rng(seed))
    return truth, data, KINDS[name].problem(data)


@EVERY_KIND
@settings(max_examples=4)
@given(st.integers(0, 99))
def test_the_density_is_scipys_with_all_its_constants(name, seed):
    truth, data, stated = drawn(name, seed)
    points, likelihood = double(truth) * (0.1 * randn(3, 3, seed=seed)).exp(), Likelihood(stated.noise)
    latent = stated.noise.unknowns.prior.to_latent(points[:, 2:])
    found = likelihood.log_density(stated.residuals(noisy_problems.decay(points[:, :2])), latent) + likelihood.constant
    assert found.tolist() == pytest.approx(KINDS[name].log_likelihood(data, points.numpy()), rel=1e-6)


@EVERY_KIND
def test_the_weights_have_the_likelihoods_slope(name):
    truth, _, stated = drawn(name)
    likelihood, change = Likelihood(stated.noise), 1e-6 * randn(40)
    residuals = stated.residuals(noisy_problems.decay(1.1 * double(truth[None, :2])))[0]
    latent = likelihood.profile(residuals[None])[1]
    weights = likelihood.weights(residuals, latent[0])
    rise = likelihood.log_density(torch.stack([residuals + change, residuals - change]), latent.expand(2, 1)).diff() / 2
    assert float(weights.residuals(residuals) @ weights(change)) == pytest.approx(float(rise), rel=1e-4)


@EVERY_KIND
def test_residuals_at_the_truth_are_standard_normal(name):
    found = []
    for seed in range(25):
        truth, _, stated = drawn(name, seed)
        found.append(stated.noise.residuals(noisy_problems.decay(double(truth[None, :2]))[0], double(truth[2:])))
    assert stats.kstest(torch.cat(found), "norm").pvalue > 1e-4


@EVERY_KIND
def test_the_posterior_is_that_of_a_dense_grid_and_has_bands_and_figures(name):
    _, data, stated = drawn(name)
    result = eki.invert(stated, eki.Posterior(draws=1000))
    assert noisy_problems.error(result, KINDS[name].exact(data, noisy_problems.draws_of(result))) < 0.4
    assert (result.warnings, result.model_evaluations < 90) == ((), True)
    prediction = eki.predict(stated, result, solves=60)
    rows = noisy_problems.draws_of(result)[prediction.rows]
    law = (
        KINDS[name].law(prediction.draws.numpy(), rows[:, 2:])
        if name != "correlated"
        else stats.norm(prediction.draws, 0.4)
    )
    high = prediction.band(noise=True)[1].numpy()
    assert (law.cdf(high).mean(0) > 0.95 - 1e-5).all()
    assert (law.cdf(high - (1 if name == "negative binomial" else 1e-3)).mean(0) < 0.95).all()
    np.testing.assert_allclose(prediction.chance_above(3.0, noise=True), law.sf(3.0).mean(0), atol=1e-6)
    assert eki.plots.fit(stated, result).axes


def test_poisson_counts_give_the_gamma_posterior_where_their_root_is_biased():
    counts = np.random.default_rng(0).poisson(6.0, 200).astype(float)
    prior, model = torch.distributions.Gamma(2.0, 0.5), lambda p: p.expand(-1, 200)
    exact = stats.gamma(2 + counts.sum(), scale=1 / 200.5)
    result = eki.invert(eki.InverseProblem(model, prior, counts, noise=eki.CountNoise()))
    assert result.quantiles()[:, 0].tolist() == pytest.approx(exact.ppf([0.05, 0.5, 0.95]), abs=0.2 * exact.std())
    assert result.warnings == ()
    rooted = eki.invert(eki.InverseProblem(model, prior, counts + 1, np.sqrt(counts + 1)), eki.Posterior(draws=200))
    assert "measured_share" in [found.code for found in rooted.findings]


@given(st.integers(0, 999))
def test_correlation_within_groups_is_the_dense_covariance_in_any_order_and_with_gaps(seed):
    rng = np.random.default_rng(seed)
    times, groups, data = rng.uniform(0, 10, 12), rng.permutation(["a", "b"] * 6), rng.normal(size=12)
    data[seed % 12] = np.nan
    noise = eki.NormalNoise({"a": 0.5, "b": 2.0}, correlation_time={"a": 3.0, "b": 0.7}, times=times, groups=groups)
    std, time = np.where(groups == "a", 0.5, 2.0), np.where(groups == "a", 3.0, 0.7)
    cov = np.outer(std, std) * np.exp(-np.abs(times[:, None] - times) / time) * (groups[:, None] == groups)
    stated, dense = problem(noise, data), eki.InverseProblem(None, standard_normal(1), data, noise_cov=cov)
    outputs = randn(2, 12, seed=seed)
    torch.testing.assert_close(stated.residuals(outputs).norm(dim=1), dense.residuals(outputs).norm(dim=1))
    assert Likelihood(stated.noise).constant == pytest.approx(Likelihood(dense.noise).constant)
    torch.testing.assert_close(stated.noise.outputs(stated.residuals(outputs)), stated.observed(outputs))


def test_sampled_noise_has_its_correlation():
    noise = problem(eki.NormalNoise(2.0, correlation_time=1.5, times=[0, 3, 1, 1.2])).noise
    draws = noise.kind.sample(torch.zeros(20_000, 4).double(), noise.settings(None), eki.RandomStream(0, "test"))
    times = double([0, 3, 1, 1.2])
    torch.testing.assert_close(draws.T.cov(), 4 * (-(times[:, None] - times).abs() / 1.5).exp(), atol=0.2, rtol=0)


def test_a_hundred_thousand_correlated_rows_form_no_matrix():
    stated = problem(eki.NormalNoise("estimate", correlation_time=5.0), randn(100_000))
    assert stated.residuals(torch.zeros(1, 100_000).double()).shape == (1, 100_000)


@pytest.mark.parametrize("rule", ["uki", "tempered"])
def test_ensemble_rules_take_a_fixed_correlation(rule):
    steps = torch.arange(12.0).double()
    stated = decay_problem(noise_std=None, noise=eki.NormalNoise(0.012, jitter=0.016, correlation_time=0.8))
    dense = decay_problem(noise_std=None, noise_cov=0.02**2 * (-(steps[:, None] - steps).abs() / 0.8).exp())
    torch.testing.assert_close(*(eki.invert(one, update=RULES[rule]).ensemble for one in (stated, dense)))


@pytest.mark.parametrize("noise", [eki.NormalNoise(0.01, 0.05), eki.NormalNoise(0.02, correlation_time="estimate")])
def test_ensemble_rules_refuse_the_rest_with_advice_that_works(noise):
    stated = decay_problem(model := Recorded(), noise_std=None, noise=noise)
    with pytest.raises(ValueError, match="fixed covariance.*Use Posterior"):
        eki.invert(stated, update=eki.UKI())
    assert model.rows == 0
    assert eki.invert(stated, eki.Posterior(draws=100)).stop_reason == "converged"


def test_several_unknowns_in_several_groups_are_profiled_together():
    noise = eki.NormalNoise("estimate", {"all": "estimate"}, correlation_time="estimate", groups=[0] * 30 + [1] * 30)
    signal = double(np.linspace(1, 20, 60))
    stated = problem(noise, signal + (0.3 + 0.05 * signal) * (randn(60) + 0.7 * randn(60).roll(1)))
    likelihood, residuals = Likelihood(stated.noise), stated.residuals(signal[None])
    cost, latent = likelihood.profile(residuals)
    polished = optimize.minimize(
        lambda z: z @ z / 2 - float(likelihood.log_density(residuals, double(z[None]))), latent[0]
    )
    assert float(cost) == pytest.approx(polished.fun, abs=0.01)
    names = ("noise[0]", "noise[1]", "noise_relative", "noise_correlation_time[0]", "noise_correlation_time[1]")
    assert stated.noise.unknowns.names == names


def test_the_result_has_the_noise_and_the_misfit_by_group_and_a_forecast_follows_the_group(tmp_path):
    _, _, stated = drawn("groups")
    eki.invert(stated, eki.Posterior(draws=200)).save(tmp_path / "result.pt")
    result = eki.Result.load(tmp_path / "result.pt")
    assert (result.noise_groups, result.noise["std"].shape) == (("flux", "head"), (200, 2))
    assert torch.equal(result.noise["std"][:, 1:], result.noise_std)
    assert [count for _, count in result.group_misfits.values()] == [14, 26]
    assert "Misfit by group: flux" in str(result)
    found = eki.predict(stated, result, lambda p: p[:, :1].expand(-1, 2), 30, groups=["head", "flux"])
    torch.testing.assert_close(found.noise_std[:, 0], result.noise_std[found.rows, 0])
    torch.testing.assert_close(found.noise_std[:, 1], 0.05 * found.draws[:, 1])


def test_a_kind_from_outside_needs_only_a_density_and_a_distribution_function():
    class Logistic(eki.NoiseModel):
        def log_prob(self, data, outputs, settings):
            z = (data - outputs) / settings["scale"]
            return -z - 2 * torch.nn.functional.softplus(-z) - settings["scale"].log()

        def cdf(self, data, outputs, settings):
            return ((data - outputs) / settings["scale"]).sigmoid()

    kind = noisy_problems.Kind(stats.logistic, lambda s, below: eki.Censored(Logistic(scale=s), below), 0.3, True)
    _, data = kind.draw(np.random.default_rng(0))
    result = eki.invert(kind.problem(data), eki.Posterior(draws=1000))
    assert noisy_problems.error(result, kind.exact(data, noisy_problems.draws_of(result))) < 0.4
    assert (list(result.noise), result.warnings) == (["scale"], ())


def test_censored_counts_take_the_tail_below_and_above_their_limits():
    noise = problem(eki.Censored(eki.CountNoise(), [1, 0, 0], [0, 0, 1]), [5.0, 3.0, 9.0]).noise
    found = noise.kind.log_prob(noise.rows.data, double([4.0] * 3), noise.settings(None))
    law = stats.poisson(4)
    assert found.tolist() == pytest.approx([law.logcdf(4), law.logpmf(3), law.logsf(9)])


@pytest.mark.parametrize(
    "build, data, message",
    [
        (lambda: eki.CountNoise(), [1, -2, 3], "whole numbers of at least 0, got -2 at observation 1"),
        (lambda: eki.CountNoise(), [1, 2.5, 3], "whole numbers"),
        (lambda: eki.Censored(eki.NormalNoise(1), [0, 0, 1]), [1, 2, np.nan], "must hold its limit, got NaN for 1"),
        (lambda: eki.Censored(eki.NormalNoise(1), [1, 2]), [1, 2, 3], r"below must be .* got shape \(2,\)\.$"),
        (lambda: eki.NormalNoise(1, correlation_time=1, times=[0, 1, 1]), [1, 2, 3], "time 1 again"),
        (lambda: eki.NormalNoise(1, correlation_time=1, times=[0, np.nan, 1]), [1, 2, 3], "times must be finite"),
        (lambda: eki.NormalNoise(1, correlation_time="estimate", groups=[0, 1]), [1, 2], "two readings"),
        (lambda: eki.NormalNoise(1, times=[0, 1]), [1, 2], "correlation_time"),
        (lambda: eki.NormalNoise(), [1, 2], "std must be positive"),
        (lambda: eki.NormalNoise(1, relative=-0.1), [1, 2], "relative must be positive"),
        (lambda: eki.NormalNoise(relative=0.1), [1, 0], "Give std too"),
        (lambda: eki.NormalNoise("estimate", jitter="estimate"), [1, 2], "no data can tell apart"),
        (lambda: eki.NormalNoise({"a": 1, "c": 1}, groups=["a", "b"]), [1, 2], "groups a, b as its keys"),
        (lambda: eki.NormalNoise({"a": 1}, groups=["a", "b"]), [1, 2], r"got 0 for the value 2 at observation 1 \[b\]"),
        (lambda: eki.NormalNoise(1, groups=["a", "b", "a"]), [1, 2], "groups must be one label"),
        (lambda: eki.Censored(eki.NormalNoise(1), [True, True]), [1, 2], "only censored readings"),
        (lambda: eki.Censored(eki.NormalNoise(1), [0.05, 0]), [1, 2], "limit itself goes into the observations"),
        (lambda: eki.Censored(eki.NormalNoise(1), [1, 0], [1, 0]), [1, 2], "got both"),
        (lambda: eki.Censored(eki.NormalNoise(1, correlation_time=1), [1, 0]), [1, 2], "independent"),
        (lambda: {"kind": "count", "dispersoin": 1}, [1, 2], "Did you mean dispersion"),
        (lambda: 0.1, [1, 2], "use noise_std"),
    ],
)
def test_an_impossible_setting_is_refused(build, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem(build(), data)


def test_a_checkpoint_notices_another_noise(tmp_path):
    def run(time):
        noise = eki.NormalNoise(0.02, correlation_time=time)
        return eki.invert(
            decay_problem(noise_std=None, noise=noise), update=eki.ESMDA(), checkpoint=tmp_path / "run.pt"
        )

    run(0.5)
    with pytest.raises(ValueError, match="noise settings"):
        run(0.6)


def test_the_noise_stays_on_its_device():
    with PretendGpu():
        noise = eki.NormalNoise("estimate", 0.01, correlation_time=0.5, groups=list("ab" * 6))
        stated = decay_problem(decay, observations=decay_problem().observations.to(DEVICE), noise_std=None, noise=noise)
        result = eki.invert(stated, eki.Posterior(budget=25, draws=100))
        assert result.noise["std"].device == eki.predict(stated, result, solves=20).band(noise=True).device == DEVICE
