"""A Gaussian answer is right, or a warning names what the true model has against it."""

import math
import re

import numpy as np
import pytest
import torch
from cases import METHODS, Recorded, decay, decay_problem, double, example, randn, standard_normal
from exact_posteriors import grid_quantiles
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki
from support import differentiable, field_problems, references
from torch_eki.ensemble.final_check import findings, spread_test
from torch_eki.ensemble.final_check.ridges import follow_ridges
from torch_eki.randomness import RandomStream

RULES = {"default": eki.RegularizingEKI(), "tempered": eki.TemperedEKI(), "uki": eki.UKI(), "esmda": eki.ESMDA()}
TIMES = torch.linspace(0.1, 2, 15, dtype=torch.float64)
DESIGN = torch.stack([TIMES**0, TIMES])


def run(problem, pair, size=100, seed=0):
    """Return the result of a pair such as "direct uki", and its warnings as one text."""
    method, rule = pair.split()
    result = eki.invert(problem, METHODS[method], RULES[rule], size, seed)
    return result, " ".join(result.warnings)


def line(forward=lambda p: p @ DESIGN, noise=0.1, prior=None, data=None):
    data = double([1.0, -0.5]) @ DESIGN + noise * randn(15) if data is None else data
    return eki.InverseProblem(forward, prior or standard_normal(2), data, noise)


def test_a_thin_bent_ridge_is_followed_to_its_ends():
    def banana(u):  # u0 is standard normal, and u1 lies within 0.01 of its square
        return torch.stack([u[:, 0], (u[:, 1] - u[:, 0] ** 2) / 0.01, 0.5 * u[:, 0] - 1], 1)

    middle = torch.linspace(-0.2, 0.6, 50, dtype=torch.float64)
    draws = follow_ridges(banana, torch.stack([middle, middle**2], 1), 2000, RandomStream(0, "test"))
    law = stats.norm(0.5 / 1.25, 1.25**-0.5)
    np.testing.assert_allclose(law.cdf(np.quantile(draws[:, 0], [0.05, 0.5, 0.95])), [0.05, 0.5, 0.95], atol=0.02)
    assert float((draws[:, 1] - draws[:, 0] ** 2).std()) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("pair", ["direct tempered", "direct uki", "ampc esmda", "ampc uki", "local_pc tempered"])
def test_a_right_answer_gets_no_warning_and_a_linear_model_costs_one_check(pair):
    assert run(decay_problem(), pair)[1] == ""
    model = Recorded(lambda p: p @ DESIGN)
    result, said = run(line(model), pair)
    assert said == ""
    assert torch.equal(model.batches[-1], result.estimate[None])


@pytest.mark.parametrize("doubt, passes", [(0.5, True), (30.0, False)])
def test_a_comparison_counts_for_nothing_if_its_emulator_missed_fresh_solves_by_far(doubt, passes):
    found = spread_test.Comparison(None, randn(500, 2), torch.zeros(3, 2), torch.ones(2), 1, 0.0)
    verdict = spread_test.Verdict(found, doubt=doubt)
    said = findings.wrong_spread(line().prior, verdict)
    assert verdict.confirmed == passes
    assert said is None if passes else re.search("could not be confirmed.*by 30 in log density.*Posterior", said.text)


@pytest.mark.parametrize("pair", ["direct uki", "ampc uki"])
def test_a_bound_is_named_with_the_size_of_the_error(pair):
    prior = {"free": Normal(0.0, 1.0), "share": Uniform(0.0, 1.0)}
    result, said = run(eki.InverseProblem(lambda p: p, prior, [0.3, 1.0], 0.1), pair)
    known = stats.truncnorm(-10, 0, 1, 0.1).ppf([0.05, 0.5, 0.95])
    error = np.abs(result.quantiles()[:, 1].numpy() - known).max() / (known[2] - known[0]) * 3.29
    assert error > 1
    assert float(re.search(r"share is off by about ([\d.]+)", said)[1]) == pytest.approx(error, rel=0.25)
    assert re.search("against the bound at 1.*Posterior", said)


def test_a_bound_is_noticed_among_more_parameters_than_the_sampler_takes():
    problem = eki.InverseProblem(lambda p: p, Uniform(torch.zeros(50), 1.0), [0.5] * 49 + [1.05], 0.1)
    assert "theta[49] is pressed against a bound" in run(problem, "direct uki")[1]


@pytest.mark.parametrize("pair", ["direct tempered", "local_pc tempered", "local_pc uki", "ampc tempered"])
def test_a_saturating_curve_is_right_or_warned(pair):
    def model(p):
        return p[..., :1] * TIMES / (p[..., 1:] + TIMES)

    data = model(double([4.0, 6.0])) + 0.03 * randn(15)

    def log_density(*logs):
        fit = model(torch.from_numpy(np.exp(np.stack(logs, -1))))
        return -((fit - data) / 0.03).square().sum(-1).numpy() / 2 + sum(stats.norm(1, 1.5).logpdf(x) for x in logs)

    known = grid_quantiles(log_density, *[np.linspace(-1, 7, 500)] * 2)
    result, said = run(eki.InverseProblem(model, LogNormal(torch.ones(2), 1.5), data, 0.03), pair)
    error = references.Reference(None, known.exp()).error(result.quantiles())
    assert error <= 1 or "Posterior" in said
    assert error > 0.4 or not said


RIDGES = {  # the model, the prior, and a combination that the data do not see, with its spread
    "product": (lambda p: p[:, :1] * p[:, 1:] * TIMES, LogNormal, 2, lambda p: (p[:, 0] / p[:, 1]).log()),
    "ratio": (lambda p: p[:, :1] / p[:, 1:] * TIMES, LogNormal, 2, lambda p: p.prod(1).log()),
    "sum of three": (lambda p: (p.mean(1, keepdim=True) * TIMES).exp(), Normal, 3, lambda p: p[:, 0] - p[:, 1]),
}


@pytest.mark.parametrize("name", RIDGES)
@pytest.mark.parametrize("pair", ["local_pc tempered", "direct uki"])
def test_what_the_data_do_not_see_keeps_its_prior_spread_or_the_ridge_is_named(name, pair):
    model, law, size, unseen = RIDGES[name]
    data = model(double([[1.5, 1.4, 0.2]])[:, :size])[0] + 0.02 * randn(15)
    result, said = run(eki.InverseProblem(model, law(torch.zeros(size), 1.0), data, 0.02), pair)
    assert 0.8 < float(unseen(result.ensemble).std()) / math.sqrt(2) < 1.25 or "ridge" in said


def test_a_poor_basin_is_named_when_a_better_solve_was_seen():
    def model(p):  # a broad dip at -1, which draws the ensemble, and a narrow one that fits at 1
        return (4 + (p + 1) ** 2) * (1 - (-(((p - 1) / 0.1) ** 2)).exp())

    result, said = run(eki.InverseProblem(model, Normal(0.0, 1.0), [0.0], 0.5), "direct tempered")
    assert float(result.estimate) < 0
    assert float(re.search(r"better solve was seen.* at theta\[0\]=([\d.]+)\. ", said)[1]) == pytest.approx(1, abs=0.1)
    assert "basin" in said


@pytest.mark.skipif(not references.AVAILABLE, reason="the published data sets are not in ../shared/data")
@pytest.mark.parametrize(
    "name, pair",
    [
        ("Thurber", "direct tempered"),
        ("Thurber", "direct uki"),
        ("MGH17", "direct tempered"),
        ("MGH17", "local_pc tempered"),
        ("MGH17", "local_pc esmda"),
        ("MGH17", "ampc tempered"),
        ("Gauss3", "ampc tempered"),
        ("box", "direct uki"),
    ],
)
def test_published_posteriors_that_no_gaussian_fits_are_warned_of(name, pair):
    reference = references.load(name)
    result, said = run(reference.problem, pair)
    assert reference.error(result) <= 1 or re.search("contradicts.*Posterior", said)


def test_esmda_with_local_pc_on_example_2_is_right_or_says_so():
    problem = example(2).problem
    close, (result, said) = run(problem, "direct uki")[0], run(problem, "local_pc esmda")
    assert references.Reference(None, close.quantiles()).error(result) < 1 or "Posterior" in said


@pytest.mark.parametrize("rule", ["tempered", "esmda"])
@pytest.mark.parametrize("count, size, observed", [(20, 15, 3), (80, 60, 15), (50, 120, 25), (50, 500, 4)])
def test_too_few_members_are_warned_of_with_the_size_of_their_error(rule, count, size, observed):
    design, data = randn(count, observed) / math.sqrt(count), randn(observed, seed=1)
    covariance = (design @ design.T / 0.01 + torch.eye(count)).inverse()
    known = covariance @ design @ data / 0.01 + double([[-1.645], [0], [1.645]]) * covariance.diagonal().sqrt()
    result, said = run(
        eki.InverseProblem(lambda p: p @ design, standard_normal(count), data, 0.1), f"direct {rule}", size
    )
    error = references.Reference(None, known, positive=False).error(result)
    if error > 1:
        assert float(re.search(r"too small.* by about ([\d.]+)", said)[1]) == pytest.approx(error, rel=0.5)
    assert error > 0.6 or not said


NOISES = {
    "independent": lambda p: torch.randn(len(p), 15),
    "shared": lambda p: torch.randn(len(p), 1),
    "rough": lambda p: 12**0.5 * ((1e7 * (1e7 * p @ randn(2, 15)).sin()) % 1 - 0.5),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("pair", ["direct default", "direct uki", "pc tempered", "ampc esmda", "local_pc default"])
def test_a_model_with_noise_of_its_own_is_named(noise, pair):
    found = {one.code: one.value for one in run(line(lambda p: p @ DESIGN + NOISES[noise](p)), pair, 30)[0].findings}
    if "ripple" not in found:
        assert 4 < found["model_noise"] < 18 if noise == "independent" else "model_noise" in found


def test_a_rule_that_sinks_into_one_ripple_of_a_model_is_warned_of():
    result, said = run(line(lambda p: p @ DESIGN + 0.3 * (1e7 * p @ randn(2, 15)).sin()), "direct uki")
    assert result.std.min() > 0.01 or "rough" in said
    assert run(line(noise=1e-7), "direct uki")[1] == ""


@pytest.mark.parametrize(
    "model", [lambda p: (300 * p @ DESIGN).sin(), lambda p: 1e3 * (50 * p @ DESIGN).tanh() + 2e3 * TIMES]
)
@pytest.mark.parametrize("pair", ["direct esmda", "pc default"])
def test_a_steep_model_is_not_taken_for_a_rough_one(model, pair):
    said = run(line(model), pair, 30)[1]
    assert "implausibly large" in said
    assert "rough" not in said


def test_the_check_spends_at_most_eight_solves_and_the_papers_rule_only_one():
    problem = line(lambda p: (p @ DESIGN).exp(), 0.3, data=0.3 * randn(15))
    result = run(problem, "direct esmda", 30)[0]
    assert 1 < result.model_evaluations - 8 * 30 <= 8
    paper = eki.RegularizingEKI(discrepancy_factor=1e-3, max_iterations=2)
    assert eki.invert(problem, None, paper, 30).model_evaluations == 2 * 30 + 1


@given(st.integers(0, 14), st.sampled_from([100.0, -3.0]), st.sampled_from(["direct uki", "local_pc default"]))
def test_a_mistyped_observation_is_named_by_its_place_among_all(row, wrong, pair):
    data = line().observations.clone()
    data[row], data[row - 1] = wrong, math.nan
    assert f"is at observation {row} (" in run(line(data=data), pair, 10)[1]


def test_a_mistyped_observation_is_named_by_its_labels_even_if_the_total_is_plausible():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(randn(400, 2).numpy(), columns=["north", "south"]).rename_axis(index="day")
    table.loc[123, "south"] = 7.5
    said = run(eki.InverseProblem(lambda p: p.expand(-1, 800), Normal(0.0, 1.0), table, 1.0), "direct uki")[1]
    assert re.match(r"An observation lies far beyond its noise.* observation 247 \[day=123, south\]", said)


@pytest.mark.parametrize("width", [0.08, 0.01])
def test_the_prior_that_the_answer_strains_is_named(width):
    said = run(line(prior={"offset": Normal(0.0, 2.0), "slope": Normal(0.1, width)}), "direct tempered")[1]
    assert re.search(r"strains the prior of slope \(only .* below", said)
    assert "offset" not in said


@pytest.mark.parametrize("level", [1e-6, 0.05, 0.5, 0.999])
def test_ukis_quantiles_are_the_gaussians_own_whatever_the_ensembles_size(level):
    problem = line(lambda p: p.log() @ DESIGN, prior=LogNormal(torch.zeros(2).double(), 1.0))
    covariance = (DESIGN @ DESIGN.T / 0.01 + torch.eye(2)).inverse()
    mean = covariance @ DESIGN @ problem.observations / 0.01
    result = eki.invert(problem, None, eki.UKI(tolerance=1e-9), 5)
    expected = (mean + stats.norm.ppf(level) * covariance.diagonal().sqrt()).exp()
    torch.testing.assert_close(result.quantiles([level])[0], expected, rtol=1e-6, atol=0)


def test_a_model_that_fails_all_around_the_answer_still_gives_it():
    clean = Recorded()
    expected = run(decay_problem(clean), "ampc esmda")[0]
    last = max(i for i, batch in enumerate(clean.batches) if torch.equal(batch, expected.estimate[None]))
    model = Recorded(lambda p: decay(p) * (1 if len(model.batches) <= last + 1 else math.nan))
    result = run(decay_problem(model), "ampc esmda")[0]
    assert result.failures > 0
    assert torch.equal(result.ensemble, expected.ensemble)


@pytest.mark.parametrize("symmetric", [True, False])
def test_the_less_probable_order_of_two_terms_is_named(symmetric):
    """The rule keeps the peaks in the order of their priors' places, where their heights do not suit."""
    places = torch.linspace(-4, 4, 40, dtype=torch.float64)

    def model(p):
        first, second = (p[:, i, None] * (-((places - p[:, i + 1, None]) ** 2)).exp() for i in (0, 2))
        return first + second * (1 if symmetric else 1.02)

    data = model(double([[1.0, -1.0, 1.2, 1.0]]))[0] + 0.02 * randn(40)
    prior = Normal(double([1.17, -0.8, 1.03, 0.8]), double([0.06, 1, 0.06, 1]))
    result, warnings = run(eki.InverseProblem(model, prior, data, 0.02), "direct uki")
    assert result.estimate[1] < 0
    assert ("swapping theta[0] with theta[2], theta[1] with theta[3]" in warnings) == symmetric


def test_a_correlated_prior_raises_no_false_alarm_and_an_untested_spread_says_so():
    def run(side, rule, size):
        field = eki.GaussianField.on_grid((side, side), 1.0, length=3, log=True)
        problem = eki.InverseProblem(lambda k: k[:, ::9].log(), field, torch.zeros(-(-(side**2) // 9)), 0.1)
        return eki.invert(problem, None, rule, size)

    small, large = run(6, eki.ESMDA(2), 1000), run(7, eki.TemperedEKI(), 200)
    assert small.warnings == small.notes == large.warnings == ()
    assert "not tested" in str(large)
    assert "localization removes only part" in run(7, eki.ESMDA(localization=True), 20).warnings[-1]


def test_a_populations_spread_is_right_or_warned_of():
    given, errors_of = differentiable.population_problem()
    problem = eki.InverseProblem(given.forward, given.prior, given.observations, 0.1)
    result = eki.invert(problem, eki.Direct(), eki.TemperedEKI(), 500)
    named = [found.subject for found in result.findings if found.code == "coupled_parameter"]
    assert np.abs(errors_of(result.ensemble)).max() < 1 or named == ["tau"]


def test_many_small_bends_do_not_make_a_right_answer_a_misfit():
    result = eki.invert(field_problems.rays().problem(), eki.Direct(), eki.TemperedEKI(), 1000)
    assert result.warnings == ()


def test_a_single_parameter_that_only_adds_to_a_field_draws_no_warning():
    prior = {"field": eki.GaussianField.on_grid((7, 7), 1.0, length=3), "offset": Normal(0.0, 1.0)}
    problem = eki.InverseProblem(lambda p: p[:, :49:5] + p[:, 49:], prior, 0.5 * randn(10), 0.3)
    assert eki.invert(problem, eki.Direct(), eki.UKI()).warnings == ()
