"""The default rule stops neither too soon nor never."""

import math
import re

import pytest
import torch
from cases import METHODS, Recorded, double, randn, standard_normal
from scipy import stats
from torch.distributions import LogNormal, Normal

import torch_eki as eki
from support import references


def regression(count, size, noise, **options):
    """Return a problem whose prior mean already fits within the paper's allowance, and its posterior's moments."""
    design = randn(size, count)
    data = 0.5 * noise / math.sqrt(size) * design.sum(0) + noise * randn(count, seed=1)
    covariance = (design @ design.T / noise**2 + torch.eye(size)).inverse()
    problem = eki.InverseProblem(lambda p: p @ design, standard_normal(size), data, noise, **options)
    return problem, covariance @ design @ data / noise**2, covariance.diagonal().sqrt()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count, size, noise", [(200, 1, 1.0), (1000, 6, 0.5), (10_000, 2, 3.0)])
def test_many_observations_are_used(method, count, size, noise):
    problem, mean, std = regression(count, size, noise)
    result = eki.invert(problem, METHODS[method], ensemble_size=40)
    assert ((result.estimate - mean).abs() < 3 * std).all()
    assert result.history[0].target ** 2 == pytest.approx(stats.chi2(count).isf(1e-3))
    assert (result.stop_reason, result.warnings) == ("discrepancy", ())


@pytest.mark.parametrize("factor, level", [(1 / 0.7, None), (None, 31.0)])
def test_the_papers_rule_stays_for_those_who_ask_and_says_what_it_left(factor, level):
    problem = regression(1000, 2, 1.0, noise_level=level)[0]
    result = eki.invert(problem, update=eki.RegularizingEKI(discrepancy_factor=factor))
    assert result.history[0].target == pytest.approx((level or math.sqrt(1000)) / 0.7)
    assert result.iterations == 0
    assert "stopped early" in result.warnings[0]


def test_without_a_count_of_observations_the_target_is_the_papers():
    assert eki.RegularizingEKI().target(70.0) == pytest.approx(100)
    assert eki.UKI().target(70.0) is None


def test_a_target_out_of_reach_ends_the_run_at_the_best_fit():
    problem, mean, std = regression(2000, 2, 1.0)
    result = eki.invert(eki.InverseProblem(problem.forward, problem.prior, problem.observations, 0.85))
    assert ((result.estimate - mean).abs() < 2 * std).all()
    assert result.stop_reason == "converged"
    assert float(re.search(r"noise level of ([\d.]+), not 0.85", result.warnings[0])[1]) == pytest.approx(1, abs=0.06)


TIMES = torch.linspace(0.2, 3, 40, dtype=torch.float64)


def rational(p):
    return (p[:, :1] * TIMES + p[:, 1:2]) / (1 + TIMES * (p[:, 3:] + p[:, 2:3] * TIMES))


@pytest.mark.parametrize(
    "model, truth, law, noise, rule",
    [
        (lambda p: p[:, :1] * p[:, 1:] * TIMES, [3, 2], LogNormal, 0.002, eki.ALDI()),
        (rational, [2, 1, 0.4, -1], Normal, 0.01, eki.TemperedEKI()),
    ],
)
def test_local_pc_ends_on_a_thin_ridge_and_among_poles(model, truth, law, noise, rule):
    model, data = Recorded(model), model(double([truth]))[0] + noise * randn(40)
    prior = law(torch.zeros(len(truth)), 1.0 if law is LogNormal else 2.0)
    result = eki.invert(eki.InverseProblem(model, prior, data, noise), eki.LocalPC(), rule)
    assert model.rows <= 500 + 50 * (len(truth) + 1)
    assert result.misfit < 8 or result.warnings


@pytest.mark.skipif(not references.AVAILABLE, reason="the published data sets are not in ../shared/data")
@pytest.mark.parametrize("name", ["MGH10", "Eckerle4"])
def test_local_pc_ends_on_published_problems_that_it_cannot_solve(name):
    reference = references.load(name)
    result = eki.invert(reference.problem, eki.LocalPC(), eki.TemperedEKI())
    assert result.model_evaluations <= 700
    assert reference.error(result) <= 1 or result.warnings
