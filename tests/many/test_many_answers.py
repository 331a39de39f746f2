"""invert_many against answers that are known in other ways."""

import csv

import numpy as np
import published
import pytest
import torch
from cases import double, randn
from curves import PRIOR, TIMES, coverage, decay, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from torch.distributions import Gamma, LogNormal, MultivariateNormal, Normal, Uniform

from torch_eki import invert_many

LEVELS = [0.001, 0.05, 0.3, 0.5, 0.95]


@given(st.integers(1, 7), st.integers(1, 12), st.floats(1e-3, 10), st.integers(0, 100))
def test_a_linear_model_gives_the_exact_gaussian_posterior(d, m, noise, seed):
    torch.manual_seed(seed)
    matrix, root, mean = (torch.randn(shape, dtype=torch.float64) for shape in ((m, d), (d, d), (d,)))
    prior = MultivariateNormal(mean, root @ root.T + 0.1 * torch.eye(d))
    _, data = simulated(5, noise, lambda p: p @ matrix.T, prior, seed)
    many = invert_many(lambda p: p @ matrix.T, prior, data, noise)

    covariance = torch.linalg.inv(prior.precision_matrix + matrix.T @ matrix / noise**2)
    center, std = (prior.precision_matrix @ mean + data @ matrix / noise**2) @ covariance, covariance.diag().sqrt()
    assert many.converged.all()
    assert ((many.estimate - center).abs() < 1e-3 * std).all()
    assert ((many.std / std - 1).abs() < 1e-3).all()
    expected = center + double(stats.norm.ppf(LEVELS))[:, None, None] * std
    assert ((many.quantiles(LEVELS) - expected).abs() < 5e-3 * std).all()
    torch.testing.assert_close(many.misfit, (many.estimate @ matrix.T - data).norm(dim=1) / noise)


def test_an_unknown_noise_level_gives_the_textbook_t_intervals():
    x = TIMES[:6]
    data = 2 + 3 * x + 0.1 * randn(4, 6)
    many = invert_many(lambda p: p[:, :1] + p[:, 1:] * x, Normal(torch.zeros(2).double(), 1e3), data, "estimate")
    for row, readings in enumerate(data):
        line = stats.linregress(x, readings)
        center, error = double([line.intercept, line.slope]), double([line.intercept_stderr, line.stderr])
        torch.testing.assert_close(many.std[row], error, rtol=1e-4, atol=0)
        expected = center + double(stats.t.ppf(LEVELS, 4))[:, None] * error
        torch.testing.assert_close(many.quantiles(LEVELS)[:, row], expected, rtol=0, atol=1e-4)
        assert abs(many.noise_std[row] / (readings - center[0] - center[1] * x).norm() - 1 / 2) < 1e-4


def test_the_estimates_are_those_of_scipy():
    def physical(z):
        return double([np.exp(0.5 + 0.5 * z[0]), np.exp(0.5 * z[1]), 0.5 * z[2]])

    _, data = simulated(20)
    many = invert_many(decay, PRIOR, data, 0.05)
    for row, y in enumerate(data):
        fit = optimize.least_squares(lambda z, y=y: [*(decay(physical(z)[None])[0] - y) / 0.05, *z], np.zeros(3))
        assert ((many.estimate[row] - physical(fit.x)).abs() < 0.02 * many.std[row]).all()


def peak(p):
    return p[:, :1] * (-0.5 * ((TIMES - p[:, 1:2]) / p[:, 2:]) ** 2).exp()


def wave(p):
    return p[:, :1] * (p[:, 1:2] * TIMES + p[:, 2:]).sin()


@pytest.mark.parametrize(
    "model, prior, noise, told",
    [
        (decay, PRIOR, 0.05, 0.05),
        (decay, PRIOR, 0.05, "estimate"),
        (decay, Uniform(double([0.5, 0.2, -1]), double([3, 3, 1])), 0.05, 0.05),
        (peak, [Gamma(4.0, 2.0), Normal(2.0, 0.6), LogNormal(-0.9, 0.3)], 0.1, 0.1),
        (wave, [LogNormal(0.0, 0.3), Uniform(1.0, 12.0), Normal(0.0, 0.7)], 0.1, 0.1),
    ],
    ids=["decay", "unknown noise", "bounds", "peak", "many basins"],
)
def test_intervals_cover_truths_from_the_prior(model, prior, noise, told):
    truths, data = simulated(4000, noise, model, prior, seed=1)
    many = invert_many(model, prior, data, told)
    assert ((coverage(many, truths) - 0.9).abs() < 0.025).all()
    assert many.converged.double().mean() > 0.98


def test_a_skewed_posterior_gets_the_quantiles_of_quadrature():
    data = double([[0.02], [0.1], [0.5], [0.93]])
    many = invert_many(lambda p: p, Uniform(0.0, 1.0), data, 0.05)
    exact = stats.truncnorm(-data / 0.05, (1 - data) / 0.05, data, 0.05)
    expected = double(exact.ppf(np.array([0.05, 0.5, 0.95])[:, None, None]))
    assert many.converged.all()
    assert ((many.quantiles() - expected).abs() < 0.3 * double(exact.std())).all()
    assert many.quantiles([0, 1]).flatten(1).tolist() == [pytest.approx([0] * 4, abs=1e-6), pytest.approx([1] * 4)]


@settings(max_examples=5)
@given(st.integers(-25, 25), st.sampled_from([0.05, "estimate"]))
def test_units_do_not_matter(power, noise):
    unit, (_, data) = 10.0**power, simulated(10)
    plain = invert_many(decay, PRIOR, data, noise)
    scaled = invert_many(lambda p: unit * decay(p), PRIOR, unit * data, noise if noise == "estimate" else unit * noise)
    torch.testing.assert_close(scaled.quantiles(), plain.quantiles(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("noise", [0.05, 1e-3, "estimate"])
def test_float32_agrees_with_float64(noise):
    _, data = simulated(500, 0.05 if noise == "estimate" else noise)
    single, full = (invert_many(decay, PRIOR, data.to(dtype), noise) for dtype in (torch.float32, torch.float64))
    assert {x.dtype for x in (single.estimate, single.std, single.misfit, single.quantiles())} == {torch.float32}
    assert single.converged.all()
    assert ((single.estimate - full.estimate).abs() < 0.1 * full.std).all()
    assert ((single.std / full.std - 1).abs() < 0.2).all()


@pytest.mark.parametrize(
    "rough",
    [
        lambda p: decay(p).round(decimals=3),
        lambda p: decay(p.float()),
        lambda p: decay(p) + 3e-4 * (1e7 * p.sum(1, keepdim=True) * (1 + TIMES)).sin(),
    ],
    ids=["three decimals", "float32 inside", "solver noise"],
)
def test_a_rough_model_gives_the_smooth_ones_answer(rough):
    _, data = simulated(200)
    many, smooth = invert_many(rough, PRIOR, data, 0.05), invert_many(decay, PRIOR, data, 0.05)
    good = many.converged
    assert good.double().mean() > 0.97
    assert ((many.quantiles() - smooth.quantiles()).abs() < 0.6 * smooth.std)[:, good].all()


@pytest.mark.parametrize("digits, with_inputs", [(5, False), (6, False), (6, True), (7, True)])
def test_a_model_that_prints_few_digits_keeps_its_error_bars(digits, with_inputs):
    def printed(parameters, *times):
        outputs = decay(parameters, *times)
        scale = 10 ** (digits - 1 - outputs.abs().log10().floor())
        return (outputs * scale).round() / scale

    _, data = simulated(100)
    many = invert_many(printed, PRIOR, data, 0.05, TIMES.expand(100, -1) if with_inputs else None)
    smooth = invert_many(decay, PRIOR, data, 0.05)
    assert many.converged.all()
    assert ((many.quantiles() - smooth.quantiles()).abs() < 0.4 * smooth.std).all()


@pytest.mark.parametrize("noise", [1e-9, "estimate"])
def test_exact_data_give_the_truth(noise):
    truths, data = simulated(50, 0)
    many = invert_many(decay, PRIOR, data, noise)
    assert many.converged.all()
    torch.testing.assert_close(many.estimate, truths, rtol=0, atol=1e-8)


@published.needs_data
@pytest.mark.parametrize("name", published.NIST)
def test_nists_certified_values_and_errors_are_found(name):
    problem, values, deviations = published.load(name, 2.0)
    many = invert_many(problem.forward, problem.prior, problem.observations[None], "estimate")
    assert many.converged.all()
    assert ((many.estimate[0] - values).abs() < 0.1 * deviations).all()
    torch.testing.assert_close(many.std[0], deviations, rtol=0.1, atol=0)


@published.needs_data
def test_every_real_voxel_is_within_osipis_tolerance():
    rows = []
    for tissue, unit in (("brain", 1), ("prostate", 1e-3)):
        with (published.FOLDER / "mri_t1" / f"t1_{tissue}_data.csv").open() as file:
            for row in csv.DictReader(file, skipinitialspace=True):
                rate = float(row["R1"]) if tissue == "brain" else 1e3 / float(row["T1 nonlinear"])
                angle, time, signal = (np.array(row[key].split(), float) for key in ("FA", "TR", "s"))
                columns = np.stack([np.radians(angle), unit * time, signal])
                rows.append((np.pad(columns, ((0, 0), (0, 5 - len(signal))), constant_values=np.nan), rate))
    angle, time, signal = np.stack([columns for columns, _ in rows], 1)

    def spoiled_gradient_echo(p, scan):
        relaxed = (-scan["time"] * p[:, 1:]).exp()
        return p[:, :1] * scan["angle"].sin() * (1 - relaxed) / (1 - relaxed * scan["angle"].cos())

    prior = {"s0": LogNormal(14.0, 5.0), "r1": LogNormal(0.0, 1.5)}
    many = invert_many(spoiled_gradient_echo, prior, signal, "estimate", {"angle": angle, "time": time})
    reference = double([rate for _, rate in rows])
    assert len(many) == 126
    assert ((many.estimate[:, 1] - reference).abs() < 0.05 + 0.05 * reference).all()
    assert many.converged.all()
