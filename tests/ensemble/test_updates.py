import math

import numpy as np
import published
import pytest
import torch
from cases import METHODS, RULES, double, linear_gaussian, randn, standard_normal
from hypothesis import given
from hypothesis import strategies as st

import torch_eki as eki
from torch_eki.ensemble.updates.kalman import perturbed_update
from torch_eki.randomness import RandomStream


def covariances(x, y):
    joint = torch.cat([x, y], 1).T.cov()
    return joint[: x.shape[1], x.shape[1] :], joint[x.shape[1] :, x.shape[1] :]


@pytest.mark.parametrize("size", [6, 40], ids=["ensemble space", "observation space"])
def test_one_regularizing_update_is_the_papers_dense_formula(size):
    x, root = randn(size, 3), randn(10, 10, seed=1)
    noise = 1e-3 * (root @ root.T + torch.eye(10))
    half, data = torch.linalg.cholesky(noise), torch.sin(double([0.5, -1, 1]) @ randn(3, 10, seed=2) / 3)
    rule, problem = eki.RegularizingEKI(), eki.InverseProblem(None, standard_normal(3), data, noise_cov=noise)
    state = rule.start(3, 10, size, RandomStream(0, "test"))
    x = state.ensemble
    outputs = torch.sin(x @ randn(3, 10, seed=2) / 3)
    step = rule.step(state, problem.residuals(outputs), None, 1.0, RandomStream(0, "test"))

    cross, own = covariances(x, outputs)
    residual, alpha = data - outputs.mean(0), 1.0
    while (
        alpha * (half.T @ (own + alpha * noise).inverse() @ residual).norm() < 0.7 * (half.inverse() @ residual).norm()
    ):
        alpha *= 2
    perturbed = data + state.memory["perturbations"].double() @ half.T
    assert step.regularization == alpha > 1
    torch.testing.assert_close(
        step.state.ensemble, x + (perturbed - outputs) @ (own + alpha * noise).inverse() @ cross.T
    )


@given(st.integers(2, 30), st.integers(1, 40), st.integers(1, 40), st.floats(0.1, 100))
def test_the_perturbed_update_is_the_dense_formula(size, parameters, observations, alpha):
    x, y, noise = randn(size, parameters), randn(size, observations, seed=1), randn(size, observations, seed=2)
    cross, own = covariances(x, y)
    expected = x + (math.sqrt(alpha) * noise - y) @ (own + alpha * torch.eye(observations).double()).inverse() @ cross.T
    torch.testing.assert_close(perturbed_update(x, -y, noise, alpha), expected)


@pytest.mark.parametrize("observations", [10, 5000])
def test_an_esmda_step_equals_iterative_ensemble_smoothers(observations):
    peer = pytest.importorskip("iterative_ensemble_smoother", reason="needs the benchmark extra")
    x, y, noise = randn(30, 5), randn(30, observations, seed=1), randn(30, observations, seed=2)
    data, std = randn(observations, seed=3), 0.5 + torch.rand(observations).double()
    smoother = peer.ESMDA(std.square().numpy(), data.numpy(), alpha=4)
    smoother.prepare_assimilation(Y=y.T.numpy(), truncation=1.0, observation_perturbations=(noise * std).T.numpy())
    ours = perturbed_update(x, (data - y) / std, noise, 4.0)
    assert np.abs(ours.T.numpy() - smoother.assimilate_batch(X=x.T.numpy())).max() < 1e-10


# The rule, its members, and the errors allowed in the whitened mean and covariance.
CONFORMANCE = {
    "tempered": (eki.TemperedEKI(), 20, 1e-6, 1e-6),
    "uki": (eki.UKI(tolerance=1e-6), 20, 1e-5, 1e-5),
    "perturbed": (eki.TemperedEKI(square_root=False), 4000, 0.08, 0.1),
    "esmda": (eki.ESMDA([9.333, 7, 4, 2]), 4000, 0.08, 0.1),
    "aldi": (eki.ALDI(20, 60, 0.3), 400, 0.08, 0.1),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", RULES)
def test_every_method_with_every_rule_solves_the_linear_gaussian_problem(method, rule):
    problem, mean, covariance = linear_gaussian()
    if rule == "regularizing":
        result = eki.invert(problem, METHODS[method])
        assert result.stop_reason == "discrepancy"
        assert result.misfit <= math.sqrt(8) / 0.7
        return
    update, size, mean_error, covariance_error = CONFORMANCE[rule]
    result = eki.invert(problem, METHODS[method], update, size)
    whiten = torch.linalg.cholesky(covariance).inverse()
    assert (whiten @ (result.estimate - mean)).abs().max() < mean_error
    assert (whiten @ result.ensemble.T.cov() @ whiten.T - torch.eye(3)).abs().max() < covariance_error
    assert result.stop_reason in ("completed", "converged")
    assert not result.warnings
    matrix = problem.forward(torch.eye(3).double())
    expected = (matrix.T @ covariance @ matrix).diagonal().sqrt()
    torch.testing.assert_close(result.prediction_std, expected, rtol=covariance_error, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", RULES)
def test_units_do_not_matter(method, rule):
    units = double([1e-9, 1, 1e9])
    plain, scaled = linear_gaussian()[0], linear_gaussian(units, torch.logspace(-8, 8, 8).double())[0]
    first, second = (eki.invert(problem, METHODS[method], RULES[rule], 20) for problem in (plain, scaled))
    torch.testing.assert_close(second.ensemble / units, first.ensemble, rtol=1e-5, atol=1e-6)


def test_tempering_takes_the_step_of_iglesias_and_yang():
    problem = linear_gaussian()[0]
    history = eki.invert(problem, update=eki.TemperedEKI(), keep_ensembles=True).history
    phi = problem.residuals(problem.forward(history[0].ensemble)).square().sum(1) / 2
    assert 1 / history[0].regularization == pytest.approx(
        float(max(8 / (2 * phi.mean()), (8 / (2 * phi.var())).sqrt()))
    )
    assert sum(1 / entry.regularization for entry in history[:-1]) == pytest.approx(1)


def test_the_costs_of_the_rules():
    problem = linear_gaussian()[0]
    uki, esmda, aldi = (eki.invert(problem, update=RULES[name], ensemble_size=30) for name in ("uki", "esmda", "aldi"))
    assert uki.model_evaluations == 7 * uki.iterations + 1
    assert esmda.model_evaluations == 4 * 30 + 1
    assert len(aldi.ensemble) >= 10 * 30
    assert torch.equal(uki.ensemble, eki.invert(problem, update=RULES["uki"], ensemble_size=30, seed=5).ensemble)


@pytest.mark.parametrize("make", [eki.ESMDA, lambda **given: eki.TemperedEKI(square_root=False, **given)])
def test_localization_lowers_the_error_with_many_parameters(make):
    truth = randn(1000)
    problem = eki.InverseProblem(lambda x: x[:, ::5], standard_normal(1000), truth[::5] + 0.1 * randn(200, seed=1), 0.1)
    plain, local = (eki.invert(problem, None, make(localization=flag), 50) for flag in (False, True))
    best = (truth.square().sum() - truth[::5].square().sum()).sqrt()  # the unobserved ones cannot be known
    assert (local.estimate - truth).norm() - best < 0.3 * ((plain.estimate - truth).norm() - best)
    assert any("collapsed" in text for text in plain.warnings)


def test_inflation_widens_the_ensemble_and_keeps_its_mean():
    plain, wide = (eki.invert(linear_gaussian()[0], None, eki.ESMDA(1, inflation=factor)) for factor in (1.0, 1.5))
    torch.testing.assert_close(wide.estimate, plain.estimate)
    torch.testing.assert_close(wide.std, 1.5 * plain.std)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: eki.UKI(localization=True), "neither localization nor inflation"),
        (lambda: eki.ALDI(inflation=1.1), "neither localization nor inflation"),
        (lambda: eki.TemperedEKI(localization=True), "square_root=False"),
        (lambda: eki.ESMDA([1, 2]), "sum to 1"),
        (lambda: eki.ESMDA(0), "schedule"),
        (lambda: eki.RegularizingEKI(damping=1), "damping"),
        (lambda: eki.invert(linear_gaussian()[0], None, eki.ALDI(), 4), "two more members"),
    ],
)
def test_unsuitable_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@published.needs_data
@pytest.mark.parametrize("name", published.NAMES)
@pytest.mark.parametrize("rule", [eki.TemperedEKI(), eki.UKI()], ids=["tempered", "uki"])
def test_published_values_and_deviations_are_reproduced(name, rule):
    problem, values, deviations = published.load(name)
    result = eki.invert(problem, update=rule)
    assert ((result.estimate - values).abs() < 0.5 * deviations).all()
    assert ((result.std / deviations - 1).abs() < 0.3).all()
