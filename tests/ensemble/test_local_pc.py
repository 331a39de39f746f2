import published
import pytest
import torch
from cases import (
    DECAY_TRUTH,
    RULES,
    Recorded,
    decay,
    decay_problem,
    example,
    flaky,
    randn,
    standard_normal,
    with_forward,
)
from hypothesis import given
from hypothesis import strategies as st

import torch_eki as eki
from benchmarks import count_operations
from torch_eki.ensemble.methods.archive import Archive
from torch_eki.surrogates.local import LocalFit


def fit(offsets, outputs):
    d = offsets.shape[1]
    return LocalFit(offsets, outputs, randn(20, d, seed=9), torch.eye(d).double())


@given(st.integers(1, 8), st.integers(1, 20), st.integers(-6, 1))
def test_a_linear_model_is_exact_at_any_scale(dimension, spare, exponent):
    offsets, slopes = 10.0**exponent * randn(dimension + 1 + spare, dimension), randn(dimension, 3, seed=1)
    torch.testing.assert_close(fit(offsets, 1 + offsets @ slopes).slopes, slopes, rtol=1e-5, atol=1e-6)


def test_the_fit_is_universal_kriging():
    offsets, queries, outputs = randn(7, 3), randn(4, 3, seed=1), randn(7, 2, seed=2)

    def kernel(a, b):
        return (a @ b.T / 2.5**2) ** 2 + (a @ b.T / 2.5**2) ** 3

    def linear(a):
        return torch.cat([torch.ones(len(a), 1), a], 1)

    covariance = kernel(offsets, offsets) + torch.diag(0.02 * (offsets.norm(dim=1) / 2.5) ** 6)
    system = torch.cat(
        [torch.cat([covariance, linear(offsets)], 1), torch.cat([linear(offsets).T, torch.zeros(4, 4)], 1)]
    )
    expected = torch.cat([kernel(queries, offsets), linear(queries)], 1) @ system.inverse()[:, :7]
    torch.testing.assert_close(fit(offsets, outputs).weights(queries), expected, rtol=0, atol=2e-3)


def test_the_most_informative_point_lowers_the_variance_most():
    offsets, candidates = randn(6, 3), randn(12, 3, seed=1)
    after = [fit(torch.cat([offsets, point[None]]), randn(7, 1)).slope_variance for point in candidates]
    chosen = fit(offsets, randn(6, 1)).most_informative(candidates, 3)
    assert torch.equal(chosen[0], candidates[torch.stack(after).argmin()])
    assert len(chosen.unique(dim=0)) == 3
    assert torch.equal(fit(offsets, randn(6, 1)).most_informative(candidates, 1), chosen[:1])


def test_the_error_is_a_norm_under_the_steps_noise_and_the_spread_of_the_predictions():
    made, members = fit(randn(9, 3), randn(9, 5, seed=1)), randn(20, 3, seed=9)
    spread = members @ made.slopes
    metric = (spread.T @ spread / 20 + 4 * torch.eye(5)).inverse()
    expected = (0.3 * (made.innovations @ metric * made.innovations).sum(1).mean()).sqrt()
    assert made.error(torch.tensor(0.3).double(), 4.0) == pytest.approx(float(expected), rel=1e-6)


def test_a_fit_takes_only_the_nearest_solves_however_many_are_kept():
    members, latent = randn(10, 2), randn(5000, 2, seed=1)
    archive = Archive(decay_problem(), members, True)
    archive.add(latent, decay(latent))
    used = archive.fit(torch.zeros(2), members, torch.eye(2).double())[1]
    assert len(used) < 100
    assert torch.equal(used, decay(latent)[latent.norm(dim=1).argsort()[: len(used)]])


@pytest.mark.parametrize("number, size, most", [(1, 100, 100), (2, 100, 60), (3, 300, 110)])
def test_the_examples_take_about_a_hundred_solves_at_most(number, size, most):
    case = example(number)
    local, direct = (eki.invert(case.problem, method, ensemble_size=size) for method in (eki.LocalPC(), None))
    assert local.model_evaluations <= most
    assert case.relative_error(local.estimate) < 2 * case.relative_error(direct.estimate)


@given(st.integers(0, 1000), st.sampled_from([0.002, 0.01, 0.02]), st.sampled_from([0, 0.2]))
def test_the_discrepancy_is_claimed_only_when_the_true_model_meets_it(seed, noise, share):
    problem = decay_problem(flaky(decay, share, seed), noise_std=noise)
    result = eki.invert(problem, eki.LocalPC(), ensemble_size=20, seed=seed)
    misfit = problem.misfit(decay(result.estimate[None])[0])
    assert result.misfit == pytest.approx(misfit, rel=1e-4)
    assert (result.stop_reason == "discrepancy") == (misfit <= problem.noise_level / 0.7)


@pytest.mark.parametrize("rule", ["tempered", "esmda", "uki"])
def test_a_model_that_no_surrogate_can_follow_is_never_called_converged(rule):
    problem = decay_problem(lambda x: decay(x) + 0.3 * torch.randn(len(x), 12))
    result = eki.invert(problem, eki.LocalPC(budget=150), RULES[rule], 20)
    assert result.stop_reason in ("stalled", "budget", "max_iterations")
    assert any("before its rule had finished" in text for text in result.warnings)


@pytest.mark.parametrize("rough", [lambda y: y.round(decimals=3), lambda y: y + 1e-3 * torch.randn_like(y)])
def test_a_slightly_rough_simulator_does_no_harm(rough):
    exact = eki.invert(decay_problem(), update=eki.TemperedEKI())
    result = eki.invert(decay_problem(lambda x: rough(decay(x))), eki.LocalPC(), eki.TemperedEKI())
    assert ((result.estimate - exact.estimate).abs() < 0.5 * exact.std).all()
    assert result.model_evaluations < 40


@pytest.mark.parametrize("budget, batch, share", [(13, 1, 0), (20, 1, 0), (30, 4, 0), (30, 1, 0.2)])
def test_a_budget_is_hard_and_returns_the_best_checked_estimate(budget, batch, share):
    problem = example(1).problem
    model = Recorded(flaky(problem.forward, share))
    result = eki.invert(with_forward(problem, model), eki.LocalPC(budget=budget, batch=batch))
    assert (result.stop_reason, result.model_evaluations, model.rows) == ("budget", budget, budget)
    assert result.misfit == pytest.approx(problem.misfit(problem.forward(result.estimate[None])[0]), rel=1e-4)
    solved = torch.cat(model.batches)
    checked = [entry.estimate for entry in result.history if (solved == entry.estimate).all(1).any()]
    assert result.misfit <= min(map(problem.misfit, problem.forward(torch.stack(checked)))) * (1 + 1e-4)


def test_too_small_a_budget_is_refused_before_any_solve():
    model = Recorded()
    with pytest.raises(ValueError, match="budget must be a whole number of at least 6"):
        eki.invert(decay_problem(model), eki.LocalPC(budget=5))
    assert model.rows == 0


def test_batches_fill_the_workers():
    model = Recorded()
    result = eki.invert(decay_problem(model), eki.LocalPC(batch=4), eki.TemperedEKI())
    assert {len(batch) % 4 for batch in model.batches} == {0}
    torch.testing.assert_close(result.estimate, DECAY_TRUTH, rtol=0.03, atol=0)


def test_an_earlier_runs_solves_are_not_paid_again(tmp_path):
    problem = example(2).problem
    eki.invert(problem, eki.LocalPC()).save(tmp_path / "result.pt")
    cold = eki.Result.load(tmp_path / "result.pt")
    torch.testing.assert_close(problem.forward(cold.solves[0]), cold.solves[1])
    warm = eki.invert(problem, eki.LocalPC(solves=cold.solves), seed=1)
    assert warm.model_evaluations < cold.model_evaluations / 2
    assert warm.misfit < 1.2 * cold.misfit
    assert len(warm.solves[0]) == cold.model_evaluations + warm.model_evaluations
    with pytest.raises(ValueError, match="solves must have shape"):
        eki.invert(decay_problem(), eki.LocalPC(solves=cold.solves))


def test_a_small_ensemble_of_many_parameters_needs_only_its_own_span():
    matrix = randn(5000, 6) / 70
    problem = eki.InverseProblem(lambda x: x @ matrix, standard_normal(5000), randn(6, seed=1), 0.1)
    local, direct = (eki.invert(problem, method, eki.ESMDA(), 20) for method in (eki.LocalPC(), None))
    torch.testing.assert_close(local.estimate, direct.estimate, rtol=0, atol=1e-6)
    assert local.model_evaluations < 30


@published.needs_data
@pytest.mark.parametrize("name", published.NAMES)
def test_real_data_take_under_a_tenth_of_directs_solves(name):
    problem, values, deviations = published.load(name)
    local, direct = (eki.invert(problem, method, eki.TemperedEKI()) for method in (eki.LocalPC(), None))
    assert ((local.estimate - values).abs() < deviations).all()
    assert ((local.std / deviations).log().abs().exp() < 1.5).all()
    assert local.model_evaluations < direct.model_evaluations / 10


@pytest.mark.parametrize("seed", range(6))
def test_a_model_that_levels_off_strands_no_member(seed):
    problem = eki.InverseProblem(lambda x: x.expand(-1, 4), torch.distributions.Uniform(0.0, 1.0), [0.9] * 4, 0.02)
    result = eki.invert(problem, eki.LocalPC(), eki.TemperedEKI(square_root=False), seed=seed)
    assert float(result.estimate) == pytest.approx(0.9, abs=0.01)
    assert float(result.std) < 2 * 0.01


def test_filling_a_batch_leaves_a_solve_for_the_check():
    result = eki.invert(decay_problem(), eki.LocalPC(budget=7, batch=4))
    assert result.model_evaluations == 7
    assert result.misfit < result.history[0].misfit / 2


def test_an_iteration_takes_few_operations_and_waits():
    operations, waits, waits_for_the_model_alone = count_operations.counts(eki.LocalPC())
    assert operations < 850
    assert waits < 24
    assert waits_for_the_model_alone < 5
