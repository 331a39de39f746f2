"""What a result tells, by name, in print and through its exports."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from answers import point_estimate, posterior, two_modes, with_draws
from cases import decay, decay_problem, double, randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torch_eki as eki
from torch_eki.results import estimates
from torch_eki.results.result import SCORES


def test_estimates_have_names_and_predictions_the_observations_shape():
    problem = decay_problem(lambda x: decay(x).view(-1, 4, 3), observations=decay_problem().observations.view(4, 3))
    result = eki.invert(problem, update=eki.UKI())
    assert result.estimates == {"size": float(result.estimate[0]), "rate": float(result.estimate[1])}
    assert (result.prediction.shape, result.fitted_std.shape) == ((12,), (4, 3))
    torch.testing.assert_close(result.fitted, problem.forward(result.estimate[None])[0])


@given(st.floats(-200, 200), st.floats(-200, 200))
def test_correlations_are_numpys_in_any_units(first, second):
    draws = posterior().ensemble
    found = replace(posterior(), ensemble=draws * double([10**first, 10**second])).correlation
    np.testing.assert_allclose(found, np.corrcoef(draws.T.numpy()), atol=1e-9)


@given(st.floats(1e-9, 1 - 1e-9), st.floats(0.01, 2))
def test_stored_marginals_give_exact_quantiles_at_any_level(level, width):
    result = replace(posterior(), marginals=torch.stack([(width * SCORES).exp(), 3 + width * SCORES], 1))
    expected = [stats.lognorm(width).ppf(level), stats.norm(3, width).ppf(level)]
    assert result.quantiles([level])[0].tolist() == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("result", [point_estimate, lambda: replace(posterior(), has_error_bars=False)])
def test_a_spread_that_is_no_error_bar_is_never_shown_as_one(result):
    result = result()
    text = str(result)
    assert not result.has_error_bars
    assert text.splitlines()[1].split() == ["parameter", "estimate", "spread"]
    assert "not an error bar" in text
    with pytest.raises(ValueError, match="no error bar"):
        result.to_arviz()
    pytest.importorskip("pandas")
    assert set(result.to_pandas()["spread"]) == set(result.to_pandas(draws=True)["spread"]) == {"no error bar"}


def test_only_a_run_without_warnings_gets_words_of_success():
    limit = replace(point_estimate(), stop_reason=eki.StopReason.MAX_ITERATIONS)
    target = limit.history[-1].target
    assert str(replace(limit, misfit=1.01 * target)).startswith("Fitted the data")
    assert str(replace(limit, misfit=2 * target)).startswith("Stopped (max_iterations)")
    assert str(replace(posterior(), warnings=("Beware.",))).startswith("Stopped (completed)")


def test_each_mode_has_its_own_rows_and_nothing_lies_between_them():
    _, result = two_modes()
    rows = {(row["mode"], row["parameter"]): row for row in estimates.table(result)}
    for mode, size, noise, share in ((0, 1, 0.02, 0.7), (1, 5, 0.2, 0.3)):
        assert [rows[mode, "size"][key] for key in ("estimate", "q05", "q95")] == pytest.approx([size] * 3, abs=0.03)
        assert (rows[mode, "size"]["std"], rows[mode, "size"]["share"]) == pytest.approx((0.01, share), rel=0.15)
        assert rows[mode, "noise"]["estimate"] == pytest.approx(noise, rel=0.01)
    printed = [float(line.split()[1]) for line in str(result).splitlines() if line.startswith("size")]
    assert printed == pytest.approx([1, 5], abs=0.01)


def test_print_gives_a_precise_estimate_its_digits_and_names_a_ridge():
    common = randn(500, 1)
    result = with_draws(double([123456.789, 0.7]) + 1e-3 * (common * double([1, -1]) + 0.01 * randn(500, 2, seed=1)))
    assert float(str(result).splitlines()[2].split()[1]) == pytest.approx(float(result.estimate[0]), abs=1e-4)
    assert "size and rate (-1.000)" in str(result)


@pytest.mark.parametrize(
    "value, std, text",
    [(46.947, 0.144, "46.95 ± 0.14"), (4.6993e-7, 1.44e-9, "4.699e-07 ± 1.4e-09"), (15321.0, 420.0, "15320 ± 420")],
)
def test_a_value_is_rounded_to_its_error(value, std, text):
    assert estimates.with_error(value, std) == text


def test_pandas_gets_the_table_and_the_draws_even_if_a_parameter_is_called_noise():
    pytest.importorskip("pandas")
    result = replace(two_modes()[1], names=("mode", "noise"))
    draws = result.to_pandas(draws=True)
    assert list(draws) == ["mode", "noise", "_noise", "_mode"]
    np.testing.assert_array_equal(draws, torch.cat([result.ensemble, result.noise_std, result.modes[:, None]], 1))
    assert result.to_pandas().loc[(1, "mode"), "std"] == pytest.approx(draws[draws["_mode"] == 1]["mode"].std())
    assert posterior().to_pandas()["estimate"].to_dict() == posterior().estimates


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_vectors_and_noise_levels():
    pytest.importorskip("arviz")
    levels = randn(60, 2).exp()
    result = replace(posterior(), names=("k[0]", "k[1]"), noise_std=levels, noise_names=("noise[hare]", "noise[lynx]"))
    found = result.to_arviz().posterior
    np.testing.assert_array_equal(found["k"].sel(chain=0), result.ensemble)
    np.testing.assert_array_equal(found["noise"].sel(chain=0, noise_dim_0="lynx"), levels[:, 1])


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        posterior().to_pandas()
