"""A problem that is wrong is flagged, and leaves the others as they were."""

import errno
import math

import pytest
import torch
from cases import double, randn
from curves import PRIOR, TIMES, decay, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Normal, Uniform

from torch_eki import invert_many
from torch_eki.many import invert


def assert_same(first, second, rows=slice(None)):
    assert first.status[rows].tolist() == second.status.tolist()
    for own, other in ((first.estimate[rows], second.estimate), (first.quantiles()[:, rows], second.quantiles())):
        torch.testing.assert_close(own, other, rtol=1e-7, atol=1e-9, equal_nan=True)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.integers(5, 300), st.sampled_from([0.2, "estimate"]), st.booleans())
def test_an_answer_depends_neither_on_the_neighbours_nor_on_the_batch_size(seed, batch_size, noise, with_inputs):
    _, data = simulated(12, 0.2, seed=seed)
    data[seed % 12, ::3], sizes = math.nan, []
    rows = torch.randperm(12)[:3].tolist()

    def model(parameters, *times):
        sizes.append(len(parameters))
        return decay(parameters, *times)

    whole = invert_many(decay, PRIOR, data, noise, TIMES.expand(12, -1) if with_inputs else None)
    some = invert_many(model, PRIOR, data[rows], noise, TIMES.expand(3, -1) if with_inputs else None, 0, batch_size)
    assert_same(whole, some, rows)
    assert max(sizes) <= batch_size
    assert sum(sizes) == some.model_evaluations


@pytest.mark.parametrize("noise", [0.05, torch.linspace(0.04, 0.08, 20), "estimate"])
def test_problems_that_share_their_first_solves_get_the_answers_that_they_get_alone(noise):
    _, data = simulated(1100)
    if isinstance(noise, str):
        data[::2, 3] = math.nan
    assert_same(invert_many(decay, PRIOR, data, noise), invert_many(decay, PRIOR, data[:4], noise), slice(4))


def test_blocks_keep_each_problem_with_its_inputs_and_noise(monkeypatch):
    times, noise = TIMES * (1 + torch.rand(30, 1)), 0.01 + 0.1 * torch.rand(30, 20).double()
    _, data = simulated(30, noise, lambda p: decay(p, times))
    whole = invert_many(decay, PRIOR, data, noise, times)
    monkeypatch.setitem(invert._BLOCK_VALUES, "cpu", 900)
    monkeypatch.setitem(invert._CHUNK_VALUES, "cpu", 300)
    assert whole.converged.all()
    assert_same(whole, invert_many(decay, PRIOR, data, noise, times))


def test_each_hopeless_problem_gets_its_status_and_harms_no_other():
    def model(parameters, kind):
        if (kind == 1).any():
            raise ArithmeticError("the mesh is tangled")
        return decay(parameters).masked_fill(kind[:, None] == 2, math.nan)

    _, data = simulated(40)
    kind, noise = torch.zeros(40, dtype=torch.long), torch.full((40,), 0.05, dtype=torch.float64)
    clean = invert_many(model, PRIOR, data[9:], noise[9:], kind[9:])
    kind[0], kind[1], data[2], data[3, 4], noise[4] = 1, 2, math.nan, math.inf, 0
    data[5], data[6, 7], data[7], data[8] = 5 * randn(20), 3, 1e12, 1e300
    many = invert_many(model, PRIOR, data, noise, kind)

    assert many.status[:9].tolist() == ["failed"] * 2 + ["no_data"] * 3 + ["misfit"] * 3 + ["failed"]
    assert all(x[:5].isnan().all() for x in (many.estimate, many.std, many.misfit, many.quantiles([0.5])[0]))
    assert clean.converged.all()
    assert_same(many, clean, slice(9, None))
    assert "ArithmeticError: the mesh is tangled" in str(many)
    assert "3 of 40 problems, first row 5, have the status misfit" in str(many)


def test_a_hopeless_problem_costs_only_its_own_solves():
    _, data = simulated(2000)
    clean = invert_many(decay, PRIOR, data, 0.05)
    data[0] = 100 * randn(20)
    assert invert_many(decay, PRIOR, data, 0.05).model_evaluations < 1.1 * clean.model_evaluations


def test_missing_readings_are_left_out_whatever_the_model_gives_there():
    _, data = simulated(10)
    padded = torch.cat([data, torch.full((10, 2), math.nan)], 1)
    times = torch.cat([TIMES, double([math.nan, -1e9])])
    assert_same(invert_many(lambda p: decay(p, times), PRIOR, padded, 0.05), invert_many(decay, PRIOR, data, 0.05))


def test_a_noise_level_needs_more_readings_than_parameters():
    _, data = simulated(2)
    data[0, 3:] = math.nan
    assert invert_many(decay, PRIOR, data, "estimate").status.tolist() == ["no_data", "converged"]
    assert invert_many(decay, PRIOR, data, 0.05).estimate.isfinite().all()


def test_a_region_where_the_model_fails_is_avoided():
    truths, data = simulated(60)
    many = invert_many(lambda p: decay(p).masked_fill(p[:, :1] < 1.8, math.nan), PRIOR, data, 0.05)
    assert many.converged[truths[:, 0] > 2.2].all()
    assert set(many.status[truths[:, 0] < 1.6]) == {"failing_region"}
    assert (many.quantiles([0.02])[0, many.sampled, 0] > 1.8 - 1e-6).all()
    assert "NaN" in many.first_failure


@pytest.mark.parametrize("noise", [0.05, "estimate"])
def test_scattered_failures_cost_only_solves(noise):
    _, data = simulated(400)
    many = invert_many(
        lambda p: decay(p).masked_fill((p.sum(1) * 1e9 % 1 < 0.1)[:, None], math.nan), PRIOR, data, noise
    )
    sound = invert_many(decay, PRIOR, data, noise)
    assert many.converged.double().mean() > 0.99
    assert ((many.estimate - sound.estimate).abs() < 0.3 * sound.std)[many.converged].all()
    assert "NaN" in many.first_failure


@pytest.mark.parametrize("noise", [0.05, "estimate"])
def test_a_second_mode_is_reported(noise):
    def even(p):
        return p[:, :1] ** 2 + p[:, 1:] * TIMES

    data = even(torch.stack([0.7 + torch.rand(200), torch.randn(200)], 1).double()) + 0.05 * randn(200, 20)
    assert set(invert_many(even, Normal(torch.zeros(2), 1.0), data, noise).status) == {"ambiguous"}
    assert invert_many(even, [LogNormal(0.0, 1.0), Normal(0.0, 1.0)], data, noise).converged.all()


@pytest.mark.parametrize("noise", [0.1, "estimate"])
def test_a_poor_basin_does_not_pass(noise):
    times = torch.linspace(0, 4, 80, dtype=torch.float64)

    def wave(p):
        return (p[:, :1] * times + p[:, 1:]).sin()

    prior = [Uniform(1.0, 50.0), Normal(0.0, 0.8)]
    truths, data = simulated(300, 0.1, wave, prior)
    many = invert_many(wave, prior, data, noise)
    assert ((many.estimate - truths).abs() < 6 * many.std)[many.converged].all()
    assert many.converged.double().mean() > 0.95


def test_a_posterior_far_from_gaussian_is_sampled_or_does_not_pass():
    data = 1 + 0.02 * randn(20, 1)
    ring = invert_many(lambda p: p.norm(dim=1, keepdim=True), Normal(torch.zeros(2), 1.0), data, 0.02)
    assert ((ring.quantiles([0.05, 0.95]).abs() - 0.99).abs() < 0.15)[:, ring.converged].all()
    # Flat at the optimum, so that the curvature there is the prior's, and walled in on both sides.
    walled = invert_many(lambda p: p**8, Normal(0.0, 10.0), 0 * data, 0.02)
    end = stats.gennorm(16, scale=(2**0.5 * 0.02) ** (1 / 8)).ppf(0.95)
    assert walled.converged.all()
    assert ((walled.quantiles([0.05, 0.95]).abs() - end).abs() < 0.1).all()
    assert not invert_many(lambda p: p**8, Normal(0.0, 10.0), 0 * data, 0.02, max_draws=0).converged.any()


def test_a_model_with_random_outputs_is_named():
    many = invert_many(lambda p: decay(p) + 0.01 * torch.randn(len(p), 20), PRIOR, simulated(20)[1], 0.05)
    assert set(many.status) == {"noisy"}


def test_a_wrong_model_shows_in_the_residuals_when_the_noise_is_unknown():
    times = torch.linspace(0, 4, 100, dtype=torch.float64)
    _, data = simulated(20, 0.02, lambda p: decay(p, times))
    data[:10] += 0.1 * (8 * times).sin()
    many = invert_many(lambda p: decay(p, times), PRIOR, data, "estimate")
    assert many.status.tolist() == ["misfit"] * 10 + ["converged"] * 10


def test_a_parameter_that_the_data_say_nothing_about_keeps_its_prior():
    _, data = simulated(20)
    many = invert_many(lambda p: decay(p[:, :3]), PRIOR | {"idle": Uniform(2.0, 4.0)}, data, "estimate")
    assert many.converged.all()
    torch.testing.assert_close(many.quantiles()[..., 3], double([[2.1], [3], [3.9]]).expand(3, 20), rtol=0, atol=0.01)


@pytest.mark.parametrize("with_inputs", [False, True])
def test_peaks_that_can_trade_places_are_ambiguous_though_each_fit_is_perfect(with_inputs):
    def peaks(p, times=TIMES):
        return (p[:, :2, None] * (-(((times[..., None, :] - p[:, 2:, None]) / 0.3) ** 2)).exp()).sum(1)

    prior = [LogNormal(0.0, 0.4)] * 2 + [Uniform(0.4, 3.6)] * 2
    truths, data = simulated(200, 0.03, peaks, prior)
    many = invert_many(peaks, prior, data, 0.03, TIMES.expand(200, -1) if with_inputs else None)
    assert many.converged[(truths[:, 2] - truths[:, 3]).abs() > 0.5].double().mean() < 0.02


def test_missing_readings_can_make_a_second_mode_that_the_whole_data_rule_out():
    def model(p):
        return torch.cat([p**2, 30 * p], 1)

    data = double([[1, 30], [1, math.nan]])
    assert invert_many(model, Normal(0.0, 1.0), data, 0.02).status.tolist() == ["converged", "ambiguous"]


def test_a_model_with_one_basin_is_spared_the_wide_search():
    assert invert_many(decay, PRIOR, simulated(10_000)[1], 0.05).model_evaluations < 35 * 10_000


def test_a_full_disk_is_no_fault_of_a_problem():
    def model(parameters):
        if len(parameters) > 50:
            raise OSError(errno.ENOSPC, "No space left on device")
        return decay(parameters)

    with pytest.raises(OSError, match="No space"):
        invert_many(model, PRIOR, simulated(5)[1], 0.05)
