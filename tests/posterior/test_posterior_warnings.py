"""Models and data that are at fault end in a right answer, or in a warning that names the fault."""

import re

import numpy as np
import pytest
import torch
from cases import DECAY_TRUTH, Recorded, decay, decay_problem, flaky, randn, standard_normal
from exact_posteriors import DATA, decay_posterior, error
from torch.distributions import LogNormal, Normal

import torch_eki as eki

KNOWN = decay_posterior()


def posterior(forward=decay, seed=0, **changes):
    return eki.invert(decay_problem(forward, **changes), eki.Posterior(draws=2000), seed=seed)


def only_warning(result):
    (warning,) = result.warnings
    return warning


def rounded(digits):
    return lambda p: p.new_tensor([[float(f"{value:.{digits}g}") for value in row] for row in decay(p).tolist()])


def stochastic(size):
    generator = torch.Generator().manual_seed(0)
    return lambda p: decay(p) + size * torch.randn(len(p), 12, generator=generator, dtype=p.dtype)


def rough(size):
    return lambda p: decay(p) + size * (1e5 * p.sum(1, True) * torch.arange(1, 13)).sin()


def sentinel(value):
    model = flaky(decay, 0.1)
    return lambda p: model(p).nan_to_num(value)


@pytest.mark.parametrize(
    "model",
    [rounded(5), stochastic(1e-4), rough(2e-3), flaky(decay, 0.3), sentinel(1e30), sentinel(-999.0)],
    ids=["5 digits", "stochastic", "rough", "crashes", "1e30", "-999"],
)
def test_small_faults_leave_the_answer_right(model):
    result = posterior(model)
    assert (result.stop_reason, result.warnings) == ("converged", ())
    assert error(result, KNOWN) < 0.25


@pytest.mark.parametrize("model", [rounded(2), stochastic(0.08), rough(0.03)], ids=["2 digits", "stochastic", "rough"])
def test_a_noisy_model_is_named(model):
    result = posterior(model)
    assert result.stop_reason == "stalled"
    assert "stochastic, rough or rounded" in result.warnings[0]


def test_a_region_that_fails_far_from_the_posterior_does_no_harm():
    result = posterior(lambda p: decay(p).masked_fill(p[:, :1] < 2, torch.nan))  # the prior's centre too
    assert (result.warnings, result.failures > 0) == ((), True)
    assert error(result, KNOWN) < 0.25


REGIONS = {  # in standard deviations from the medians
    "edge": lambda size, rate: size > 0.2,
    "most": lambda size, rate: size > -1.5,
    "two edges": lambda size, rate: (size > 0.5) | (rate > 0.5),
    "corner": lambda size, rate: (size > -0.3) & (rate > -0.3),
    "band": lambda size, rate: abs(rate - 0.9) < 0.7,
}


@pytest.mark.parametrize("name", REGIONS)
def test_a_region_that_fails_inside_the_posterior_is_cut_off_and_reported(name):
    middle, spread = KNOWN[1].exp().tolist(), ((KNOWN[2].exp() - KNOWN[0].exp()) / 3.29).tolist()

    def fails(size, rate):
        return REGIONS[name]((size - middle[0]) / spread[0], (rate - middle[1]) / spread[1])

    result = posterior(lambda p: decay(p).masked_fill(fails(*p.T)[:, None], torch.nan))
    assert {finding.code for finding in result.findings} - {"several_modes"} == {"failing_region"}
    assert fails(*result.ensemble.T).double().mean() < 0.1
    assert error(result, decay_posterior(works=lambda size, rate: ~fails(size, rate))) < 0.7


@pytest.mark.parametrize("good", [0, 5, 16])
def test_a_model_that_breaks_down_ends_the_run_with_its_cause(good):
    def model(values):
        calls.append(values)
        if len(calls) > good:
            raise RuntimeError("no licence")
        return decay(torch.tensor(values)[None])[0]

    calls = []
    with pytest.raises(eki.TooManyFailures, match="no licence"):
        posterior(eki.Function(model))
    assert len(calls) < 80


@pytest.mark.parametrize("stated, word", [(0.002, "large"), (2e-5, "large"), (0.2, "small")])
def test_a_wrong_noise_level_is_reported_with_the_one_that_the_residuals_suggest(stated, word):
    times = torch.linspace(0, 1, 200, dtype=torch.float64)
    problem = eki.InverseProblem(lambda p: p * times, Normal(0.0, 3.0), times + 0.02 * randn(200), stated)
    warning = only_warning(eki.invert(problem, eki.Posterior(draws=100)))
    assert f"implausibly {word}" in warning
    assert float(re.search(r"noise level of ([\d.]+)", warning)[1]) == pytest.approx(0.02, rel=0.15)


def test_a_level_that_is_slightly_too_high_raises_no_alarm():
    problem = eki.InverseProblem(lambda p: p.expand(-1, 5000), Normal(0.0, 3.0), 0.9 * randn(5000), 1.0)
    assert eki.invert(problem, eki.Posterior(draws=100)).warnings == ()


@pytest.mark.parametrize("noise", [0.02, "estimate"])
def test_a_mistyped_reading_is_named(noise):
    assert "observation 4 (+" in posterior(observations=DATA + 2 * (np.arange(12) == 4), noise_std=noise).warnings[0]


def test_a_prior_that_the_data_contradict_is_named():
    data, prior = 1 + 0.01 * randn(400), {"gain": Normal(0.0, 0.2)}
    result = eki.invert(eki.InverseProblem(lambda p: p.expand(-1, 400), prior, data, 0.01), eki.Posterior(draws=100))
    assert "strains the prior of gain" in only_warning(result)


def test_an_estimated_level_does_not_hide_a_wrong_model():
    times = torch.linspace(0, 6, 80, dtype=torch.float64)
    problem = eki.InverseProblem(lambda p: p * times, Normal(0.0, 1.0), times.sin() + 0.02 * randn(80), "estimate")
    assert "run in streaks" in only_warning(eki.invert(problem))


def test_exact_data_have_no_level_to_estimate():
    result = posterior(observations=decay(DECAY_TRUTH[None])[0], noise_std="estimate")
    assert "fits the data exactly" in only_warning(result)
    torch.testing.assert_close(result.estimate, DECAY_TRUTH)


def test_a_model_that_jumps_inside_the_posterior_is_right_or_says_so():
    edge = float(KNOWN[1, 0].exp())
    result = posterior(lambda p: decay(p) + 0.2 * (p[:, :1] > edge))
    assert result.warnings or error(result, decay_posterior(works=lambda size, rate: size < edge)) < 1


@pytest.mark.parametrize(
    "changes, method, update, message",
    [
        ({}, eki.Posterior(), eki.UKI(), "takes no update rule"),
        ({"prior": standard_normal(101)}, eki.Posterior(emulate=False), None, "at most 100 .* Differentiable"),
        ({}, eki.Posterior(budget=6), None, "budget"),
        ({}, eki.Posterior(budget=500, emulate=False), None, "leave it on"),
        ({"prior": LogNormal(torch.zeros(12), 1.0), "noise_std": "estimate"}, None, None, "more observations than"),
    ],
)
def test_what_cannot_work_is_refused_before_any_solve(changes, method, update, message):
    with pytest.raises(ValueError, match=message):
        eki.invert(decay_problem(model := Recorded(), **changes), method, update)
    assert model.rows == 0


@pytest.mark.parametrize("settings", [{"budget": 0}, {"batch": 1.5}, {"draws": 1}, {"emulate": "no"}, {"solves": 3}])
def test_bad_settings_are_refused(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        eki.Posterior(**settings)


def test_the_exact_sampler_says_that_a_stochastic_model_keeps_it_from_mixing():
    result = eki.invert(decay_problem(stochastic(0.08)), eki.Posterior(draws=100, emulate=False))
    assert "may be stochastic" in result.warnings[0]


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 2, 1, 3]], ids=["by term", "by kind"])
def test_terms_that_can_swap_are_named_and_the_draws_keep_one_order(order):
    def model(p):
        a, k, b, m = p[:, order].T[..., None]
        return a * (-k * times).exp() + b * (-m * times).exp()

    times, names = torch.linspace(0.1, 6, 30, dtype=torch.float64), ["a", "k", "b", "m"]
    data = (-0.4 * times).exp() + 1.5 * (-2.5 * times).exp() + 0.003 * randn(30)
    result = eki.invert(eki.InverseProblem(model, {names[i]: LogNormal(0.0, 1.0) for i in order}, data, "estimate"))
    assert "swapping a with b, k with m" in only_warning(result)
    assert 35 < int(re.search(r"(\d+)%", result.warnings[0])[1]) <= 50
    assert sorted([result.estimates["k"], result.estimates["m"]]) == pytest.approx([0.4, 2.5], rel=0.03)
    assert result.std.max() < 0.05


@pytest.mark.parametrize("second, warns", [(0.1, False), (0.15, False), (0.01, True)])
def test_columns_with_unlike_noise_must_not_share_a_level(second, warns):
    data = 1 + randn(20, 2) * torch.tensor([0.1, second])
    result = eki.invert(eki.InverseProblem(lambda p: p.expand(-1, 40), Normal(0.0, 2.0), data, "estimate"))
    assert ['["estimate"] * 2' in text for text in result.warnings] == [True] * warns
    assert float(result.history[-1].noise_std) == pytest.approx(float(data.std()), rel=0.05)


def test_an_estimated_level_does_not_hide_a_bound_that_excludes_the_truth():
    prior = {"size": torch.distributions.Uniform(0.0, 1.8), "rate": LogNormal(-0.2, 0.5)}
    assert any("strains the prior of size" in text for text in posterior(prior=prior, noise_std="estimate").warnings)


def test_an_estimated_level_does_not_hide_outputs_in_the_wrong_order():
    times = torch.linspace(0, 3, 60, dtype=torch.float64)
    data = (-times).exp()[torch.randperm(60)] + 0.01 * randn(60)
    problem = eki.InverseProblem(
        lambda p: p[:, :1] * (-p[:, 1:] * times).exp(), [LogNormal(0.0, 1.0)] * 2, data, "estimate"
    )
    assert "explains almost none" in only_warning(eki.invert(problem, eki.Posterior(draws=200)))
