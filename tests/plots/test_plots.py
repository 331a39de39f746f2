"""The figures hold the numbers that they claim to."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from answers import point_estimate, posterior, two_modes, with_draws
from cases import decay, decay_problem, double, randn
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import torch_eki as eki
from torch_eki.plots import canvas
from torch_eki.plots.series import as_inputs, split

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.linspace(0.2, 3, 12)


def words(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text))


def test_each_measured_column_gets_its_fit_and_residuals_under_its_own_labels():
    pandas = pytest.importorskip("pandas")
    data = decay_problem().observations.view(6, 2).clone()
    data[1, 1] = math.nan
    frame = pandas.DataFrame(data.numpy(), pandas.date_range("2024-03-01", periods=6, name="day"), [r"$\x$", "_b"])
    figure = eki.plots.fit(decay_problem(observations=frame, noise_std=[0.02, 0.04]), posterior())
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert len(figure.axes) == 4
    top, bottom = figure.axes[2:]
    rows, fit = [0, 2, 3, 4, 5], posterior().prediction.view(6, 2)
    assert (top.get_ylabel(), bottom.get_xlabel()) == ("_b", "day")
    np.testing.assert_array_equal(top.lines[0].get_xdata(), frame.index[rows])
    np.testing.assert_allclose([line.get_ydata() for line in top.lines], [fit[rows, 1], data[rows, 1]])
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), (data - fit)[rows, 1] / 0.04)


def test_log_normal_residuals_are_of_logarithms_in_units_of_the_estimates_noise():
    _, result = two_modes()
    problem = decay_problem(noise_std="estimate", noise_model="lognormal")
    figure = eki.plots.fit(problem, result, TIMES)
    expected = (problem.observations / result.prediction).log() / 0.02
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), expected, rtol=0.01)
    assert "mode 0 of 2" in words(figure)


def test_thinning_a_long_record_keeps_its_outlier():
    data = torch.zeros(50_000).double()
    data[31_337] = 9
    result = with_draws(posterior().ensemble, lambda x: 0 * data[None])
    residuals = eki.plots.fit(decay_problem(observations=data, noise_std=1), result).axes[1].lines[0].get_ydata()
    assert (residuals.max(), len(residuals) < 6000) == (9, True)


def test_a_forecast_is_drawn_with_both_bands_beside_the_data():
    later = torch.linspace(3, 6, 7).double()
    prediction = eki.predict(decay_problem(), posterior(), lambda x: x[:, :1] * (-x[:, 1:] * later).exp())
    (axis,) = eki.plots.forecast(decay_problem(), prediction, {"t": TIMES}, later).axes
    np.testing.assert_allclose(axis.lines[0].get_xydata(), torch.stack([later, prediction.estimate], 1))
    np.testing.assert_allclose(axis.lines[1].get_xdata(), TIMES)
    for shade, noise in zip(axis.collections, (True, False), strict=True):
        assert set(shade.get_paths()[0].vertices[:, 1]) == set(prediction.band(noise=noise).flatten().tolist())


def test_the_truth_may_be_given_by_name():
    figure = eki.plots.marginals(decay_problem(), posterior(), truth={"rate": 0.7, "size": 2.4})
    assert [axis.lines[-1].get_xdata()[0] for axis in figure.axes[:2]] == [2.4, 0.7]


def test_the_corner_has_every_pair_and_the_priors_density_behind_the_draws():
    draws = double([1.8, 0.8]) * (0.2 * randn(800, 2)).exp()
    figure = eki.plots.corner(decay_problem(), with_draws(draws), figure=(own := Figure(layout="constrained")))
    assert figure is own
    first, pair, _ = figure.axes
    assert set(map(tuple, pair.lines[-1].get_xydata())) == set(map(tuple, draws.tolist()))
    corners = first.patches[0].get_xy()[1:-2]
    density = stats.lognorm(0.3, scale=math.exp(0.6)).pdf(corners[:, 0].reshape(-1, 2).mean(1))
    np.testing.assert_allclose(corners[::2, 1], density / density.max(), atol=0.01)


@pytest.mark.parametrize("draw", [eki.plots.corner, eki.plots.marginals])
def test_no_error_bar_is_claimed_for_a_point_estimate_or_across_modes(draw):
    assert "±" in words(draw(decay_problem(), posterior()))
    point, modes = words(draw(decay_problem(), point_estimate())), words(draw(*two_modes(), ["size", "noise"]))
    assert "not an error bar" in point
    assert "mode 1: 30 %" in modes
    assert "±" not in point + modes
    assert "=" not in modes


def test_a_point_estimates_fit_has_only_the_noises_band():
    assert len(eki.plots.fit(decay_problem(), point_estimate()).axes[0].collections) == 1
    assert len(eki.plots.fit(decay_problem(), posterior()).axes[0].collections) == 2


def test_a_collapsed_ensemble_and_a_failed_last_solve_can_be_drawn():
    result = with_draws(double([[2.0, 0.7]]).repeat(5, 1), lambda x: decay(x) * math.nan, misfit=math.nan)
    for draw in (eki.plots.fit, eki.plots.corner):
        assert canvas.png(draw(decay_problem(), replace(result, has_error_bars=False))).startswith(b"\x89PNG")


@given(st.floats(-100, 100), st.floats(-9, 6), st.booleans())
def test_ticks_lie_in_range_and_say_their_value(power, width, logarithmic):
    low = 10**power
    high = low * (1 + 10**width)
    values, labels = canvas.ticks(low, high, logarithmic, 4)
    assert 1 <= len(values) == len(set(labels)) <= 6
    assert all(low <= value <= high for value in values)
    assert [float(label) for label in labels] == pytest.approx(values, rel=1e-11, abs=0)


@pytest.mark.parametrize(
    "inputs, name, curves",
    [
        ({"r": [30, 90] * 3, "t": [3, 3, 1, 1, 2, 2]}, "t", {"r = 30": [2, 4, 0], "r = 90": [3, 5, 1]}),
        ({"t": [1, 2, 3, 4, 5, 6], "heat": [9, 7, 8, 5, 6, 4]}, "t", {"": [0, 1, 2, 3, 4, 5]}),
        ({"t": [1, 2, 3] * 2, "run": list("aaabbb")}, "t", {"run = a": [0, 1, 2], "run = b": [3, 4, 5]}),
        ({"t": np.arange(6) * np.timedelta64(1, "h")}, "t (hours)", {"": [0, 1, 2, 3, 4, 5]}),
        ({"t": [1, 2, 3] + [None] * 3, "run": list("aaabbb")}, "row", {"run = a": [0, 1, 2], "run = b": [3, 4, 5]}),
    ],
)
def test_rows_are_split_into_curves_along_the_richest_input(inputs, name, curves):
    series = split(as_inputs("inputs", inputs, (6,), 6), np.zeros(6, int))
    assert (series.name, {label: rows.tolist() for label, rows in series.curves.items()}) == (name, curves)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda p, r: eki.plots.fit(p, r, TIMES[1:]), "one value a row"),
        (lambda p, r: eki.plots.fit(p, r, columns=["a", "b"]), "columns must name"),
        (lambda p, r: eki.plots.corner(r, p), "InverseProblem and then"),
        (lambda p, r: eki.plots.corner(p, r, ["sise"]), "among size, rate"),
        (lambda p, r: eki.plots.forecast(p, eki.predict(p, r, lambda x: x), TIMES), "new_inputs"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(decay_problem(), posterior())
