"""Posterior on Differentiable models: its answers, its refusals, and its runs."""

import math

import numpy as np
import pytest
import torch
from cases import decay, decay_problem
from exact_posteriors import DATA, decay_posterior, error
from pretend_gpu import DEVICE, PretendGpu
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal

import torch_eki as eki
from support.differentiable import Adjoint, population_problem
from torch_eki.posterior.hamiltonian import findings
from torch_eki.randomness import RandomStream

PRIOR = decay_problem().prior
BRIEF = eki.Posterior(draws=200)


def problem_with(model=decay, data=DATA, noise_std=0.02, **options):
    return eki.InverseProblem(eki.Differentiable(model), PRIOR, data, noise_std, **options)


def codes(result):
    return [found.code for found in result.findings]


def test_a_linear_field_gets_kriging_and_its_evidence():
    points, random = torch.linspace(0, 1, 100).double()[:, None], RandomStream(0, "field")
    covariance = (-torch.cdist(points, points) / 0.3).exp()
    data = (torch.linalg.cholesky(covariance) @ random.normal(100))[::10] + 0.1 * random.normal(10)
    prior = {"k": eki.GaussianField(points, length=0.3, smoothness=0.5)}
    problem = eki.InverseProblem(eki.Differentiable(lambda k: k[:, ::10]), prior, data, 0.1, keywords=True)
    result = eki.invert(problem, eki.Posterior(draws=1000))
    marginal = MultivariateNormal(0 * data, covariance[::10, ::10] + 0.01 * torch.eye(10))
    gain = covariance[:, ::10] @ marginal.precision_matrix
    std = (covariance - gain @ covariance[::10]).diagonal().sqrt()
    assert ((result.ensemble.mean(0) - gain @ data) / std).abs().max() < 0.2
    assert (result.ensemble.std(0) / std - 1).abs().max() < 0.15
    assert result.log_evidence == pytest.approx(float(marginal.log_prob(data)), abs=0.05)
    assert (result.ensemble.shape, result.r_hat.shape, result.divergences) == ((1000, 100), (100,), 0)
    assert 0 < result.gradient_evaluations < min(4000, result.model_evaluations)
    assert result.history[-2].diagnostics["r_hat"] < 1.1
    assert "R-hat" in str(result)


def test_a_populations_mean_and_spread_match_quadrature():
    problem, errors = population_problem()
    result = eki.invert(problem, eki.Posterior(draws=1000))
    assert np.abs(errors(result.ensemble)).max() < 0.45
    assert codes(result) == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_adjoint_with_a_backward_alone_is_enough(dtype):
    def solver(values):
        outputs = values[0] * np.exp(-values[1] * times)
        return outputs, lambda weights: np.array([weights @ outputs / values[0], -weights @ (times * outputs)])

    def model(parameters):
        assert parameters.dtype == dtype
        return Adjoint.apply(parameters, solver)

    times = -decay(torch.ones(1, 2).double())[0].log().numpy()
    result = eki.invert(problem_with(model, torch.tensor(DATA, dtype=dtype)))
    assert error(result, decay_posterior()) < 0.25
    assert (result.ensemble.dtype, result.stop_reason, codes(result)) == (dtype, "converged", [])


def test_heavy_tails_of_unknown_size_match_quadrature():
    result = eki.invert(problem_with(noise_std=LogNormal(-4.0, 0.5), noise_model="student_t"), eki.Posterior())
    known = decay_posterior(lambda fit, level: stats.t(4, fit, level), level_prior=stats.norm(-4, 0.5).logpdf)
    assert error(result, known) < 0.35


@pytest.mark.parametrize(
    "noise",
    [
        eki.CountNoise(dispersion=LogNormal(2.0, 0.5)),
        eki.NormalNoise(1.0, relative=LogNormal(-2.0, 0.5), correlation_time=LogNormal(0.0, 0.5), times=np.arange(8)),
        eki.Censored(eki.NormalNoise(3.0), below=np.arange(8) > 5),
    ],
    ids=["counts", "correlated", "censored"],
)
def test_other_noise_gives_what_tempering_gives(noise):
    def model(parameters):
        return parameters * (-0.2 * torch.arange(8)).exp()

    data, prior = [52, 37, 36, 25, 24, 17, 16, 16], LogNormal(3.5, 1.0)
    problem = eki.InverseProblem(eki.Differentiable(model), prior, data, noise=noise)
    found, known = eki.invert(problem, BRIEF), eki.invert(problem, eki.Posterior(draws=2000, emulate=False))
    assert (found.ensemble.mean() - known.ensemble.mean()).abs() < 0.35 * known.ensemble.std()
    assert found.log_evidence == pytest.approx(known.log_evidence, abs=0.4)
    assert known.gradient_evaluations == 0


def test_two_modes_get_their_shares_and_their_summed_evidence():
    problem = eki.InverseProblem(eki.Differentiable(lambda x: x**2), Normal(0.3, 1.0), [2.0], 0.05)
    result, grid = eki.invert(problem, eki.Posterior(draws=2000)), np.linspace(-3, 3, 60_001)
    density = stats.norm(0.3, 1).pdf(grid) * stats.norm(grid**2, 0.05).pdf(2)
    assert (result.ensemble > 0).double().mean() == pytest.approx(density[grid > 0].sum() / density.sum(), abs=0.08)
    assert result.log_evidence == pytest.approx(math.log(density.sum() * 1e-4), abs=0.1)
    assert codes(result) == ["several_modes"]


@pytest.mark.parametrize("count, code", [(6, "modes_left"), (50, "chains_disagree")])
def test_more_modes_than_the_chains_can_cover_are_reported(count, code):
    problem = eki.InverseProblem(eki.Differentiable(torch.square), Normal(torch.zeros(count), 1.0), [1.0] * count, 0.02)
    result = eki.invert(problem, eki.Posterior(budget=6000))
    assert code in codes(result)
    assert result.log_evidence is None


def test_a_failing_region_is_left_out_and_reported_but_chance_failures_are_not():
    edge, chance = float(decay_posterior()[1, 0].exp()), torch.Generator().manual_seed(0)
    result = eki.invert(problem_with(lambda p: decay(p).masked_fill(p[:, :1] > edge, math.nan)))
    assert error(result, decay_posterior(works=lambda size, rate: size < edge)) < 0.35
    assert codes(result) == ["failing_region"]
    flaky = problem_with(lambda p: decay(p).masked_fill(torch.rand(len(p), 1, generator=chance) < 0.1, math.nan))
    result = eki.invert(flaky, BRIEF)
    assert result.failures > 0
    assert codes(result) == []
    with pytest.raises(eki.TooManyFailures):
        eki.invert(problem_with(lambda p: decay(p) * math.nan))


def test_divergences_warn_only_if_short_steps_meet_them_or_they_are_many():
    assert findings.divergences(findings.Tally(2000, 30, 0, 200, 1)) is None
    assert "30 of" in findings.divergences(findings.Tally(2000, 30, 0, 200, 5)).text
    assert findings.divergences(findings.Tally(2000, 200, 0, 200, 0)).value == 0.1


def scaled_gradient(values, factor):
    return factor * values + (1 - factor) * values.detach()


@pytest.mark.parametrize(
    "model, words",
    [
        (lambda p: decay(p).detach(), "detached"),
        (lambda p: decay(p).detach().numpy(), "got ndarray"),
        (lambda p: decay(torch.from_numpy(p.numpy())), "not while its gradient is recorded"),
        (lambda p: decay(torch.stack([p[:, 0], p[:, 1].detach()], 1)), "wrong in rate. .* got 0 for rate"),
        (lambda p: scaled_gradient(decay(p), 2), "got 2 times as much"),
        (lambda p: scaled_gradient(decay(p.float()), -1), "got -.* times as much"),
        (lambda p: decay(p) + (0 * p[:, :1]).sqrt(), "finite gradient"),
    ],
)
def test_a_wrong_gradient_is_refused_before_any_sampling(model, words):
    rows = []
    with pytest.raises(ValueError, match=words):
        eki.invert(problem_with(lambda p: rows.append(len(p)) or model(p)))
    assert sum(rows) < 600


@pytest.mark.parametrize(
    "model",
    [
        lambda p: scaled_gradient(decay(p), 1.02),
        lambda p: decay(p.float()) + 1000 - 1000,
        lambda p: decay(p).clamp(0.3, 2.2) + 0 * p[:, :1],
    ],
    ids=["inexact", "rounded", "kinked"],
)
def test_a_gradient_that_is_good_enough_passes(model):
    assert eki.invert(problem_with(model), eki.Posterior(budget=2000, draws=200)).gradient_evaluations > 500


def test_what_cannot_be_differentiated_is_refused_at_once():
    with pytest.raises(TypeError, match="outside torch"):
        eki.Differentiable(eki.Function(print))
    with pytest.raises(TypeError, match=r"Adjoint\.apply"):
        eki.Differentiable(Adjoint)
    with pytest.raises(ValueError, match="budget must"):
        eki.invert(problem_with(), eki.Posterior(budget=500))


def test_budget_batch_and_batch_size_hold_and_a_raised_budget_goes_on(tmp_path):
    rows = []
    problem = problem_with(lambda p: rows.append(len(p)) or decay(p), batch_size=20)
    first = eki.invert(problem, eki.Posterior(budget=2000, batch=10), checkpoint=tmp_path / "run.pt")
    assert (first.stop_reason, max(rows)) == ("budget", 20)
    assert sum(rows) == first.model_evaluations <= 2000
    assert not any(count % 10 for count in rows[:-1])
    longer = eki.invert(problem, eki.Posterior(budget=20_000, batch=10), checkpoint=tmp_path / "run.pt")
    assert (longer.stop_reason, len(longer.ensemble), longer.model_evaluations) == ("converged", 4000, sum(rows))


def test_an_interrupted_run_resumes_exactly(tmp_path):
    def model(parameters):
        calls.append(1)
        if len(calls) in stops:
            raise KeyboardInterrupt
        return decay(parameters)

    calls, stops = [], []
    problem = problem_with(model, noise_std="estimate")
    whole = eki.invert(problem, BRIEF)
    stops += [len(calls) + 8, 2 * len(calls) - 30, 2 * len(calls)]
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            eki.invert(problem, BRIEF, checkpoint=tmp_path / "run.pt")
    resumed = eki.invert(problem, BRIEF, checkpoint=tmp_path / "run.pt")
    assert torch.equal(resumed.ensemble, whole.ensemble)
    assert (resumed.gradient_evaluations, resumed.log_evidence) == (whole.gradient_evaluations, whole.log_evidence)
    resumed.save(tmp_path / "result.pt")
    assert torch.equal(eki.Result.load(tmp_path / "result.pt").r_hat, whole.r_hat)


def test_a_modules_own_weights_are_left_alone_and_asktell_uses_no_gradient():
    layer = torch.nn.Linear(2, 5)
    problem = eki.InverseProblem(eki.Differentiable(layer), Normal(torch.zeros(2), 1.0), np.zeros(5), 0.5)
    with torch.no_grad():
        result = eki.invert(problem, eki.Posterior(draws=2))
    assert (result.ensemble.dtype, len(result.ensemble), layer.weight.grad) == (torch.float32, 2, None)
    run = eki.AskTell(problem, BRIEF)
    while not run.done:
        run.tell(layer(run.ask()))
    assert run.result().gradient_evaluations == 0


def test_the_chains_live_on_the_models_device():
    def model(parameters):
        assert parameters.device == DEVICE
        return parameters[:, :2].square()

    for count in (2, 70):
        with PretendGpu():
            data, prior = torch.ones(2).double().to(DEVICE), Normal(torch.full((count,), 0.2), 1.0)
            problem = eki.InverseProblem(eki.Differentiable(model), prior, data, 0.2)
            assert eki.invert(problem, eki.Posterior(budget=2000, draws=50)).ensemble.device == DEVICE
