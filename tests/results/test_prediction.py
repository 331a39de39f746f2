"""Predictions at new inputs."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from answers import point_estimate, posterior, two_modes, with_draws
from cases import Recorded, decay, decay_problem, double, linear_gaussian, randn
from hypothesis import given
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy import stats

import torch_eki as eki


def two_columns(x):
    return decay(x).view(-1, 6, 2)


def test_bands_at_new_inputs_are_those_of_linear_gaussian_theory():
    problem, mean, covariance = linear_gaussian()
    result = eki.invert(problem, update=eki.UKI(), ensemble_size=4000)
    new = randn(5, 3, seed=7)
    model = Recorded(lambda x: x @ new.T)
    prediction = eki.predict(problem, result, model, 3000, noise_std=0.1)
    assert prediction.solves == model.rows == 3000
    own = (new @ covariance @ new.T).diagonal().sqrt()
    for noise, std in ((False, own), (True, own.hypot(double(0.1)))):
        scores = (prediction.band(0.9, noise=noise) - new @ mean) / std
        np.testing.assert_allclose(scores, [[-1.645] * 5, [1.645] * 5], atol=0.1)


@given(st.sampled_from(["normal", "lognormal", "student_t"]), st.floats(0.02, 0.98), st.floats(-3, 0), st.booleans())
def test_the_band_with_noise_holds_its_share_of_the_mixture(law, level, power, wild):
    problem, size = decay_problem(noise_std=10**power, noise_model=law), 10**power
    draws = posterior().ensemble.clone()
    draws[0, 0] *= 1e30 if wild and 0.1 < level < 0.9 else 1
    prediction = eki.predict(problem, with_draws(draws), lambda x: x[:, :1])
    end, centers = float(prediction.quantiles([level], noise=True)), draws[:, 0].numpy()
    z = (np.log(end / centers) if law == "lognormal" else end - centers) / size
    assert (stats.t(4) if law == "student_t" else stats.norm).cdf(z).mean() == pytest.approx(level, abs=1e-6)


def test_each_draw_keeps_its_own_noise_level_and_each_column_its_own_noise():
    _, result = two_modes()
    problem = decay_problem(two_columns, observations=two_columns(double([[2, 1]]))[0], noise_std=[0.5, "estimate"])
    prediction = eki.predict(problem, result, eki.Function(lambda v: np.full((3, 2), v[0])), 50)
    assert prediction.draws.shape == prediction.noise_std.shape == (49, 3, 2)
    assert (prediction.noise_std[..., 0] == 0.5).all()
    assert torch.equal(prediction.noise_std[..., 1] > 0.1, prediction.draws[..., 1] > 3)
    assert (prediction.estimate == 1).all()


def test_noise_that_differs_by_row_is_known_only_at_the_datas_inputs():
    stated = torch.linspace(0.01, 0.05, 12).double()
    problem = decay_problem(noise_std=stated)
    assert torch.equal(eki.predict(problem, posterior()).noise_std[0], stated)
    elsewhere = eki.predict(problem, posterior(), lambda x: 2 * decay(x))
    with pytest.raises(ValueError, match="Pass noise_std"):
        elsewhere.band(noise=True)
    relative = eki.predict(problem, posterior(), lambda x: 2 * decay(x), noise_std=lambda y: 0.05 * y)
    assert torch.equal(relative.noise_std, 0.05 * elsewhere.draws)


def test_a_point_estimate_gets_one_solve_and_no_band():
    model = Recorded()
    prediction = eki.predict(decay_problem(), point_estimate(), model)
    assert model.rows == 1
    torch.testing.assert_close(prediction.estimate, point_estimate().prediction)
    with pytest.raises(ValueError, match="no error bar"):
        prediction.band()


def test_failed_solves_are_left_out_and_told_of_but_an_absent_output_is_no_failure():
    limit = float(posterior().ensemble[:, 0].quantile(0.8))

    def model(values):
        assert values[0] < limit, "too large"
        return [values[0], np.nan]

    result = replace(posterior(), warnings=("Beware.",))
    prediction = eki.predict(decay_problem(), result, eki.Function(model))
    assert (prediction.solves, prediction.failures, len(prediction.draws)) == (61, 12, 48)
    assert prediction.warnings[0] == "Beware."
    assert "too large" in prediction.warnings[1]
    assert prediction.band(noise=True).isnan().tolist() == [[False, True]] * 2


@pytest.mark.parametrize(
    "model, options, message, most",
    [
        (lambda x: decay(x).T, {}, "one row a member", 1),
        (lambda x: two_columns(x).mT, {"shape": (6, 2)}, "one row a member", 1),
        (decay, {"noise_std": [1, 2]}, "broadcast", 1),
        (decay, {"noise_std": -1}, "negative", 0),
        (decay, {"solves": 0}, "solves", 0),
        (decay, {"progress": "yes"}, "progress", 0),
    ],
)
def test_bad_input_is_refused_before_the_solves_are_spent(model, options, message, most):
    model = Recorded(model)
    with pytest.raises((ValueError, TypeError), match=message):
        eki.predict(decay_problem(), posterior(), model, **options)
    assert model.rows <= most


def test_a_broken_model_and_another_problems_result_are_refused():
    calls = []
    with pytest.raises(eki.TooManyFailures, match="ZeroDivisionError"):
        eki.predict(decay_problem(), posterior(), eki.Function(lambda v: calls.append(v) or 1 / 0))
    assert len(calls) == 10
    with pytest.raises(ValueError, match="problem that was inverted"):
        eki.predict(linear_gaussian()[0], posterior())


@pytest.mark.parametrize("algebra", [None, "cpu"])
def test_a_stored_result_predicts_with_a_model_on_the_gpu(algebra):
    _, result = two_modes()
    expected = eki.predict(decay_problem(noise_std="estimate"), result, solves=30).band(noise=True)
    with PretendGpu():
        data = decay_problem().observations.to(DEVICE)
        problem = decay_problem(model := Recorded(), observations=data, noise_std="estimate", algebra_device=algebra)
        band = eki.predict(problem, result, solves=30).band(noise=True)
        assert (model.batches[-1].device, band.device) == (DEVICE, problem.device)
    torch.testing.assert_close(band, expected)


def test_labelled_outputs_follow_the_datas_order_and_a_transposed_one_is_refused():
    pandas = pytest.importorskip("pandas")

    def frame(values, index=(7, 8, 9, 10, 11, 12)):
        return pandas.DataFrame({"b": values[1] * np.array(index), "a": values[0] * np.array(index)}, index)

    problem = decay_problem(eki.Function(frame), observations=frame([2.4, 0.7]).iloc[::-1, ::-1])
    estimate = posterior().estimate
    torch.testing.assert_close(eki.predict(problem, posterior(), solves=2).estimate[0], 12 * estimate)
    for later in (eki.Function(lambda v: frame(v, [1, 2, 3])), lambda x: [frame(v, [1, 2, 3]) for v in x.numpy()]):
        torch.testing.assert_close(eki.predict(problem, posterior(), later, 3).estimate[2], 3 * estimate)
    with pytest.raises(eki.TooManyFailures, match="transposed"):
        eki.predict(problem, posterior(), eki.Function(lambda v: np.ones((2, 5))))


def test_a_programs_columns_follow_the_datas_order():
    pandas = pytest.importorskip("pandas")

    def program(rows):
        script = f"(echo b a; for i in $(seq {rows}); do echo $1 $0; done) > output.txt"
        return eki.Command(["sh", "-c", script, "{size}", "{rate}"], output_columns={"b": "b", "a": "a"})

    problem = decay_problem(program(6), observations=pandas.DataFrame({"a": [2.4] * 6, "b": [0.7] * 6}))
    for model, rows in ((None, 6), (program(3), 3)):
        found = eki.predict(problem, posterior(), model, 2).estimate
        torch.testing.assert_close(found, posterior().estimate.expand(rows, 2))
