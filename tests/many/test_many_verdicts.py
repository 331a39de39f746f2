"""`converged` means that the intervals can be used, and the findings are those of the other engines."""

import numpy as np
import pytest
import torch
from cases import double, randn
from curves import PRIOR, TIMES, decay, simulated
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki
from torch_eki import invert_many

LONG = torch.linspace(0, 4, 150, dtype=torch.float64)
TRUTH = double([[2.4, 0.7, 0.1]])


def streaks(problems, size, correlation=0.9):
    noise = randn(problems, size)
    for k in range(1, size):
        noise[:, k] = correlation * noise[:, k - 1] + (1 - correlation**2) ** 0.5 * noise[:, k]
    return noise


def faulty(code):
    """Return a prior, (1, readings) data and their noise_std that have this fault alone."""
    noise = torch.special.ndtri((torch.arange(150.0) ** 2 * 0.381966 + 0.5) % 0.98 + 0.01).double()[None]
    clean, prior = decay(TRUTH, LONG), PRIOR | {"size": LogNormal(-2.2, 0.5)} if code == "prior_conflict" else PRIOR
    if code == "serial_correlation":
        return prior, clean + 0.03 * (9 * LONG).sin() + 0.005 * noise, "estimate"
    noise[0, 70] += 8 * (code == "outlier")
    stated = {"misfit_small": 0.2, "misfit_large": 0.005, "outlier": "estimate", "exact_fit": "estimate"}
    return prior, clean + 0.02 * noise * (code != "exact_fit"), stated.get(code, 0.02)


@pytest.mark.parametrize(
    "code", ["misfit_small", "misfit_large", "prior_conflict", "outlier", "serial_correlation", "exact_fit"]
)
def test_the_finding_is_that_of_posterior(code):
    prior, data, noise = faulty(code)
    many = invert_many(lambda p: decay(p, LONG), prior, data, noise)
    alone = eki.invert(eki.InverseProblem(lambda p: decay(p, LONG), prior, data[0], noise), eki.Posterior())
    assert [found.code for found in many.findings] == [code]
    assert code in [found.code for found in alone.findings]
    assert many.warnings == (many.findings[0].text,)
    assert many.having(code).tolist() == [True]
    assert bool(many.converged) == (code in ("misfit_small", "exact_fit"))
    if code.startswith("misfit"):
        same = next(found for found in alone.findings if found.code == code)
        assert (many.findings[0].value, many.findings[0].limit) == pytest.approx((same.value, same.limit), rel=0.01)


def test_an_unknown_code_is_refused():
    with pytest.raises(ValueError, match="misfit_large"):
        invert_many(decay, PRIOR, decay(TRUTH), 0.05).having("misfit")


def test_noise_free_data_converge_with_a_finding():
    many = invert_many(decay, PRIOR, simulated(200, 0)[1], 0.05)
    assert many.converged.all()
    assert [found.code for found in many.findings] == ["misfit_small"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_intervals_of_exact_data_hold_their_estimates(dtype):
    many = invert_many(decay, PRIOR, simulated(100, 0)[1].to(dtype), "estimate")
    low, high = many.quantiles([0.05, 0.95])
    assert ((low <= many.estimate) & (many.estimate <= high))[many.converged].double().mean() > 0.98


def test_a_fault_that_all_share_is_judged_as_in_one_alone():
    times = torch.linspace(0, 4, 50, dtype=torch.float64)
    _, clean = simulated(2000, 0, model := lambda p: decay(p, times))
    streaked = invert_many(model, PRIOR, clean + 0.02 * streaks(2000, 50), "estimate")
    assert streaked.having("serial_correlation").double().mean() > 0.8
    assert invert_many(model, PRIOR, clean + 0.02 * randn(2000, 50), "estimate").converged.double().mean() > 0.999


@pytest.mark.parametrize("with_inputs", [False, True])
def test_flat_and_unfinished_dose_responses_get_the_quantiles_of_a_grid(with_inputs):
    doses, low, high = torch.linspace(-9, -5, 12, dtype=torch.float64), double([0, -10]), double([110, -3])

    def response(p, x=doses):
        return p[:, :1] * (3 * (x - p[:, 1:])).sigmoid()

    truths = torch.rand(40, 2).double() * double([30, 4]) + double([0, -7])
    data = response(truths) + 5 * randn(40, 12)
    many = invert_many(response, Uniform(low, high), data, 5.0, doses.expand(40, -1) if with_inputs else None)
    edges = [torch.linspace(a, b, 201, dtype=torch.float64) for a, b in zip(low, high, strict=True)]
    curves = response(torch.cartesian_prod(*((edge[1:] + edge[:-1]) / 2 for edge in edges)))
    weights = ((data @ curves.T - curves.square().sum(1) / 2) / 25).softmax(1).view(40, 200, 200)
    assert many.converged.double().mean() > 0.8
    assert many.sampled.double().mean() > 0.5
    for k, edge in enumerate(edges):
        # Judged by probability, since a quantile jumps where a plateau holds about 5 %.
        shares, found = weights.sum(2 - k).cumsum(1), many.quantiles()[..., k]
        levels = np.array([np.interp(q, edge[1:], share) for q, share in zip(found.T, shares, strict=True)])
        assert np.quantile(np.abs(levels - [0.05, 0.5, 0.95])[many.converged].max(1), 0.9) < 0.1


def test_a_faint_wave_never_converges_at_a_wrong_frequency():
    days = 200 * torch.rand(80, dtype=torch.float64)

    def wave(p):
        return p[:, :1] * (2 * np.pi * p[:, 1:2] * (days - 100) + p[:, 2:]).sin()

    truths = torch.stack([torch.full((60,), 1.2), 0.02 + 0.46 * torch.rand(60), 0.5 * torch.randn(60)], 1).double()
    data = wave(truths) + randn(60, 80)
    many = invert_many(wave, [Uniform(0.0, 10.0), Uniform(0.0, 0.5), Normal(0.0, 1.0)], data, 1.0)
    gap = many.misfit.square() - (wave(truths) - data).square().sum(1)
    assert many.converged.double().mean() > 0.8
    assert (gap[many.converged] < 15).all()


def test_own_inputs_and_unknown_noise_cost_little_on_a_smooth_model():
    times = TIMES * (1 + 0.5 * torch.rand(10_000, 1))
    _, data = simulated(10_000, 0.02, lambda p: decay(p, times))
    assert invert_many(decay, PRIOR, data, "estimate", times).model_evaluations < 60 * 10_000


def test_one_problem_in_a_wrong_basin_is_found_among_many_with_unknown_noise():
    def model(p, turns):
        return (p * turns * TIMES).sin() + 0 * p

    turns = torch.full((3000, 1), 0.2, dtype=torch.float64).index_fill(0, torch.tensor([1234]), 10.0)
    data = model(torch.full((3000, 1), 1.35, dtype=torch.float64), turns) + 0.02 * randn(3000, 20)
    many = invert_many(model, Uniform(0.2, 1.5), data, "estimate", turns)
    assert abs(many.estimate[1234, 0] - 1.35) < 0.01
