"""Posterior on fields without gradients, against kriging, quadrature and MCMC."""

import logging
import pickle

import numpy as np
import pytest
import torch
from cases import Recorded, assert_same_result, double, flaky, randn, standard_normal
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torch_eki as eki
from support import aquifer, field_problems

QUICK = eki.Posterior(draws=1000)
PLACES = (torch.arange(120).double() + 0.5) / 120
DISTANCES = 3**0.5 * (PLACES[:, None] - PLACES).abs() / 0.2
COVARIANCE = (1 + DISTANCES) * (-DISTANCES).exp()
BLUR = (-0.5 * ((torch.linspace(0.05, 0.95, 30).double()[:, None] - PLACES) / 0.04) ** 2).softmax(1)
DATA = BLUR @ torch.linalg.cholesky(COVARIANCE) @ randn(120) + 0.1 * randn(30, seed=1)


def blur(field):
    return field @ BLUR.T.to(field)


def bent(field):
    return blur(field + 0.05 * field**2)


def line_problem(model=blur, data=DATA, **changes):
    given = {"prior": {"f": eki.GaussianField.on_grid((120,), 1 / 120, length=0.2)}, "noise_std": 0.1} | changes
    return eki.InverseProblem(model, observations=data, **given)


def kriging(noise_cov, rows=slice(None)):
    """Return the (3, cells) quantiles, and the log evidence."""
    design = BLUR[rows]
    total = design @ COVARIANCE @ design.T + noise_cov
    gain = torch.linalg.solve(total, design @ COVARIANCE).T
    std = (COVARIANCE - gain @ design @ COVARIANCE).diagonal().sqrt()
    return (gain @ DATA[rows] + double([[-1.645], [0], [1.645]]) * std).numpy(), stats.multivariate_normal(
        cov=total
    ).logpdf(DATA[rows])


def error(result, right=None):
    return aquifer.field_error(result.quantiles(), kriging(0.01 * torch.eye(30))[0] if right is None else right)


def codes(result):
    return [found.code for found in result.findings]


@pytest.mark.parametrize("prior", ["field", "matrix"])
def test_a_linear_field_agrees_with_kriging_and_has_its_evidence(prior):
    changes = {"prior": MultivariateNormal(0 * PLACES, COVARIANCE)} if prior == "matrix" else {}
    result = eki.invert(line_problem(**changes), QUICK)
    assert (error(result) < 0.12, result.warnings, result.model_evaluations < 150) == (True, (), True)
    assert result.log_evidence == pytest.approx(kriging(0.01 * torch.eye(30))[1], abs=0.5)


def test_an_aquifer_is_right_in_500_solves():
    case = aquifer.case("one-well")
    prior = {"log_k": eki.GaussianField.on_grid(**case.field)}
    result = eki.invert(eki.InverseProblem(eki.Function(case.model), prior, case.data, case.noise), QUICK)
    assert (error(result, aquifer.reference("one-well")) < 0.2, result.warnings) == (True, ())
    assert (result.model_evaluations <= 500, result.draws["log_k"].shape) == (True, (1000, 24, 24))


def test_an_unknown_level_is_that_of_the_marginal_likelihood():
    levels = np.exp(np.linspace(-4.5, 0, 200))
    density = np.array([kriging(level**2 * torch.eye(30))[1] for level in levels]) + stats.norm(-2, 1).logpdf(
        np.log(levels)
    )
    weights = np.exp(density - density.max())
    result = eki.invert(line_problem(noise_std=LogNormal(-2.0, 1.0)), QUICK)
    right = np.interp([0.05, 0.5, 0.95], weights.cumsum() / weights.sum(), np.log(levels))
    assert np.quantile(result.noise["std"].log(), [0.05, 0.5, 0.95]) == pytest.approx(right, abs=np.ptp(right) / 6)
    assert result.log_evidence == pytest.approx(density.max() + np.log(weights.sum() * 4.5 / 199), abs=0.5)


def test_correlated_noise_and_missing_readings_are_kriged_too():
    steps, present = torch.arange(30).double(), torch.arange(30) % 7 != 3
    noise = eki.NormalNoise(0.1, correlation_time=0.6)
    result = eki.invert(line_problem(data=DATA.masked_fill(~present, torch.nan), noise_std=None, noise=noise), QUICK)
    cov = 0.01 * (-(steps[:, None] - steps).abs() / 0.6).exp()
    assert error(result, kriging(cov[present][:, present], present)[0]) < 0.12
    torch.testing.assert_close(result.prediction_std, blur(result.ensemble).std(0), rtol=0.5, atol=0)


@pytest.mark.parametrize("noise", ["Student-t", "censored"])
def test_other_noise_on_a_field_agrees_with_hamiltonian_draws(noise):
    below = DATA.median() > DATA
    stated = eki.StudentNoise(0.1) if noise == "Student-t" else eki.Censored(eki.NormalNoise(0.1), below)
    data = DATA + (torch.arange(30) == 9) if noise == "Student-t" else DATA.clamp_min(DATA.median())
    found, right = (
        eki.invert(line_problem(m, data, noise_std=None, noise=stated), QUICK) for m in (blur, eki.Differentiable(blur))
    )
    assert error(found, right.quantiles().numpy()) < 0.25


def test_parameters_without_a_smooth_prior_are_served_at_a_stated_cost(caplog):
    design = randn(50, 70)
    covariance = (design @ design.T + torch.eye(50)).inverse()
    right = covariance @ design @ randn(70, seed=2) + double([[-1.645], [0], [1.645]]) * covariance.diagonal().sqrt()

    def model(parameters):
        assert "expect about" in caplog.text
        return parameters @ design

    with caplog.at_level(logging.INFO, "torch_eki"):
        result = eki.invert(eki.InverseProblem(model, standard_normal(50), randn(70, seed=2), 1.0), QUICK)
    assert error(result, right.numpy()) < 0.12


@pytest.mark.parametrize("name", ["population", "blur of two facies"])
def test_a_posterior_that_is_far_from_gaussian_is_warned_of(name):
    result = eki.invert(field_problems.PROBLEMS[name]().problem(), eki.Posterior(draws=100))
    assert {"linearization_off", "skewed_parameter"} & set(codes(result))


@pytest.mark.parametrize(
    "model",
    [
        flaky(blur, 0.1),
        lambda f: flaky(blur, 0.1, int(1e9 * f[0, 0].abs()))(f).nan_to_num(-9999.0),
        lambda f: blur(f).round(decimals=4),
    ],
    ids=["crashes", "sentinel", "4 decimals"],
)
def test_small_faults_leave_the_answer_right(model):
    result = eki.invert(line_problem(model), QUICK)
    assert (error(result) < 0.15, codes(result)) in [(True, []), (True, ["failed_at_estimate"])]


def test_a_region_that_fails_among_the_draws_is_reported():
    edge = kriging(0.01 * torch.eye(30))[0][1, 60] + 0.03
    assert "failing_draws" in codes(
        eki.invert(line_problem(lambda f: blur(f).masked_fill(f[:, 60:61] > edge, torch.nan)), QUICK)
    )


def test_a_model_that_never_works_ends_the_run():
    with pytest.raises(eki.TooManyFailures):
        eki.invert(line_problem(lambda f: blur(f) * torch.nan), QUICK)


@settings(max_examples=8)
@given(st.integers(40, 130), st.integers(1, 6), st.integers(0, 99))
def test_a_budget_is_kept(budget, batch, seed):
    result = eki.invert(line_problem(model := Recorded(bent)), eki.Posterior(budget, batch, draws=50), seed=seed)
    assert model.rows == result.model_evaluations <= budget
    assert result.stop_reason == "converged" or "Raise budget" in result.warnings[0]


def test_batches_fill_the_workers():
    eki.invert(line_problem(model := Recorded(bent)), eki.Posterior(batch=8, draws=50))
    assert {len(batch) % 8 for batch in model.batches[:-1]} == {0}


@pytest.mark.parametrize("share", [0.2, 0.7])
def test_a_checkpoint_and_asktell_make_the_same_run(share, tmp_path):
    def interrupted(field):
        if len(model.batches) == stop:
            model.batches.pop()
            raise KeyboardInterrupt
        return bent(field)

    method = eki.Posterior(draws=50)
    expected = eki.invert(line_problem(whole := Recorded(bent)), method)
    model, stop = Recorded(interrupted), int(share * len(whole.batches))
    with pytest.raises(KeyboardInterrupt):
        eki.invert(line_problem(model), method, checkpoint=tmp_path / "run.pt")
    stop, run = None, eki.AskTell(line_problem(None), method)
    assert_same_result(eki.invert(line_problem(model), method, checkpoint=tmp_path / "run.pt"), expected)
    assert model.rows == whole.rows
    for turn in range(len(whole.batches)):
        run = pickle.loads(pickle.dumps(run)) if turn == int(share * len(whole.batches)) else run
        run.tell(bent(run.ask()))
    assert_same_result(run.result(), expected)


def test_a_run_that_its_budget_cut_short_goes_on_with_a_larger_one(tmp_path):
    case, recorded = (
        aquifer.case("one-well"),
        Recorded(lambda fields: np.stack([case.model(f) for f in fields.numpy()])),
    )
    problem = eki.InverseProblem(recorded, eki.GaussianField.on_grid(**case.field), case.data, case.noise)
    cut = eki.invert(problem, eki.Posterior(50, draws=500), checkpoint=tmp_path / "run.pt")
    assert (cut.stop_reason, "Raise budget" in cut.warnings[0]) == ("budget", True)
    result = eki.invert(problem, eki.Posterior(600, draws=500), checkpoint=tmp_path / "run.pt")
    assert (result.warnings, recorded.rows) == ((), result.model_evaluations)


@pytest.mark.parametrize(
    "method, message",
    [(eki.Posterior(30), "first slopes take 20"), (eki.Posterior(draws=10**10), "Set draws to at most")],
)
def test_what_cannot_work_is_refused_before_any_solve(method, message):
    with pytest.raises(ValueError, match=message):
        eki.invert(line_problem(model := Recorded(blur)), method)
    assert model.rows == 0


def test_a_run_stays_on_its_device():
    with PretendGpu():
        prior = {"f": eki.GaussianField.on_grid((120,), 1 / 120, length=0.2), "gain": Normal(1.0, 0.05)}
        problem = line_problem(
            lambda p: p[:, -1:] * bent(p[:, :-1]), DATA.to(DEVICE), prior=prior, low_fidelity=lambda p: blur(p[:, :-1])
        )
        assert eki.invert(problem, eki.Posterior(draws=50)).ensemble.device == DEVICE
