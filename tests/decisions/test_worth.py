"""data_worth against closed forms and exact refits, with few draws, and with bad input."""

import dataclasses
import functools
import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy import stats
from torch.distributions import Normal

import torch_eki as eki
from support.decision_problems import SMALL, Linear, blurred, linear_field, on_grid, refitted
from torch_eki.plots.canvas import png


def normals(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def free(parameters, **noise):
    """A problem whose one datum says nothing, so that any draws can stand for its posterior."""
    prior = Normal(torch.zeros(parameters, dtype=torch.float64), 1.0)
    return eki.InverseProblem(lambda p: 0 * p[:, :1] + 1, prior, [1.0], **(noise or {"noise_std": 1.0}))


@functools.cache
def any_result():
    return eki.invert(free(1), update=eki.ESMDA(1), ensemble_size=20)


def holding(problem, draws):
    """Return a result with these draws."""
    own = {"names": problem.prior.names, "prediction": problem.observations, "shapes": problem.prior.shapes}
    return dataclasses.replace(any_result(), ensemble=draws, estimate=draws.mean(0), warnings=(), **own)


def rank(draws, *arguments, noise=None, **options):
    problem = free(draws.shape[1], **(noise or {}))
    return eki.data_worth(problem, holding(problem, draws), *arguments, **options)


def codes(worth):
    return [found.code for found in worth.findings]


def test_a_fit_gives_the_linear_closed_forms_from_few_solves():
    unit, rows, wanted = (
        torch.eye(4, dtype=torch.float64),
        normals(7, 4) * torch.logspace(-2, 1, 7)[:, None],
        normals(2, 4),
    )
    case, seen = Linear(Normal(0 * unit[0], 1.0), unit, normals(3, 4), 0.3, 0), []

    def candidates(parameters):
        seen.append(len(parameters))
        return parameters @ rows.T

    result = eki.invert(case.problem, eki.Posterior())
    worth = eki.data_worth(case.problem, result, candidates, 0.2, lambda p: p @ wanted.T, solves=40)
    information, cut = case.worth(rows, 0.2, wanted)
    torch.testing.assert_close(worth.information, information, atol=0.06, rtol=0)
    torch.testing.assert_close(worth.variance_cut, cut, atol=0.05, rtol=0)
    chosen = worth.best(3)
    information, cut = case.joint_worth(rows[chosen.indices], 0.2, wanted)
    assert float(chosen.information[-1]) == pytest.approx(information, abs=0.12)
    torch.testing.assert_close(chosen.variance_cut[-1], cut, atol=0.05, rtol=0)
    assert (sum(seen), worth.solves, worth.draws) == (40, 80, 4000)


def test_a_field_gives_the_closed_forms_within_the_stated_errors():
    case, points = linear_field(16, 0)
    rows, wanted = blurred(points, points[::8]), blurred(points, points[100:101], 0.2)
    draws = case.mean + normals(500, 256) @ torch.linalg.cholesky(case.covariance).T
    worth = eki.data_worth(
        case.problem, holding(case.problem, draws), lambda p: p @ rows.T, 0.1, lambda p: p @ wanted.T
    )
    information, cut = case.worth(rows, 0.1, wanted)
    assert ((worth.information - information).abs() < 5 * worth.information_error).all()
    assert ((worth.variance_cut - cut).abs() < 4 * worth.variance_cut_error + 0.02).all()
    assert worth.information_error.max() < 0.06
    assert worth.variance_cut_error.max() < 0.07


@pytest.mark.parametrize("name", ["two modes", "peak"])
def test_the_first_candidate_is_near_the_best_of_exact_refits(name):
    small = SMALL[name]
    problem = small.problem(0)
    points, weights, _ = on_grid(problem, 300)
    wanted = small.forecast(points)[:, 0]
    exact = torch.tensor([refitted(one, wanted, weights, small.noise) for one in small.candidates(points).T]).T
    latent = problem.prior.to_latent(points[weights.multinomial(2000, True)]) + 0.04 * (torch.rand(2000, 2) - 0.5)
    result = holding(problem, problem.physical(latent))
    worth = eki.data_worth(problem, result, small.candidates, small.noise, small.forecast, solves=2001)
    assert exact[0, worth.information.argmax()] > 0.9 * exact[0].max()
    assert exact[1, worth.ranking[0]] > 0.9 * exact[1].max()
    assert (worth.information - exact[0]).abs().max() < 0.15


def test_telling_two_modes_apart_is_one_bit_however_far_apart_they_are():
    worth = rank(normals(500, 1), lambda p: torch.cat([100 * p.sign(), 3 * p], 1), 1.0)
    assert worth.information.tolist() == pytest.approx([math.log(2), math.log(10) / 2], abs=0.15)
    assert worth.ranking.tolist() == [1, 0]
    assert worth.variance_cut is None


def test_a_measurement_that_is_uncorrelated_with_the_forecast_can_still_decide_it():
    worth = rank(normals(500, 2), lambda p: p, 0.01, lambda p: p[:, 0].abs())
    assert worth.variance_cut[0, 0] > 0.9
    assert worth.variance_cut[1, 0] < 0.06


def test_a_set_skips_what_repeats_an_earlier_pick_in_another_form():
    def candidates(p):
        return torch.stack([3 * p[:, 0], 2 * p[:, 0].abs(), p[:, 1]], 1)

    worth = rank(normals(1000, 2), candidates, 0.02, lambda p: 3 * p[:, 0].abs() + p[:, 1], solves=1001)
    chosen = worth.best(2)
    assert worth.ranking[-1] == 2
    assert chosen.indices[1] == 2
    assert chosen.variance_cut[-1] > 0.95


def test_a_set_finds_a_reading_and_its_baseline_which_are_good_only_together():
    rows = torch.tensor([[1.0, 0, 1], [1, 3, 0], [0, 3, 0], [1, 0, 1.2]], dtype=torch.float64)
    worth = rank(normals(4000, 3), lambda p: p @ rows.T, 0.2, lambda p: p[:, 0])
    assert worth.ranking[0] == 0
    assert sorted(worth.best(2).indices.tolist()) == [1, 2]


def test_a_set_is_as_good_as_the_best_of_all_sets_for_each_aim():
    unit, rows, wanted = torch.eye(5, dtype=torch.float64), normals(9, 5), normals(2, 5)
    case = Linear(Normal(0 * unit[0], 1.0), unit, 0 * unit[:1], 1.0, 0)
    worth = rank(normals(4000, 5), lambda p: p @ rows.T, 0.5, lambda p: p @ wanted.T, forecast_names=["a", "b"])
    for aim, value in (("information", lambda found: found[0]), ("b", lambda found: found[1][1])):
        best = max(value(case.joint_worth(rows[[*own]], 0.5, wanted)) for own in itertools.combinations(range(9), 3))
        assert value(case.joint_worth(rows[worth.best(3, aim).indices], 0.5, wanted)) > 0.95 * best


def test_a_small_ensemble_invents_no_worth():
    runs = [rank(normals(30, 61), lambda p: p[:, 1:], 0.01, lambda p: p[:, 0]) for _ in range(8)]
    sound = [worth for worth in runs if not worth.variance_cut.any()]
    assert len(sound) >= 6
    assert all(codes(worth) == ["no_worth"] for worth in sound)
    assert sorted(float(worth.best(4).variance_cut[-1]) for worth in sound[:3])[0] == 0


def test_it_warns_of_an_unsure_ranking_but_not_of_equals():
    assert codes(rank(normals(20, 30), lambda p: p, 3.0)) == ["unsure_ranking"]
    equals = rank(normals(400, 1), lambda p: p.expand(-1, 4), 1.0)
    assert codes(equals) == []
    assert equals.chance_best.tolist() == pytest.approx([0.25] * 4)


@settings(max_examples=5)
@given(st.integers(-12, 12), st.integers(-12, 12), st.floats(-100, 100))
def test_units_and_offsets_do_not_matter(first, second, offset):
    draws = torch.randn(60, 30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def worth(a, b, shift):
        return rank(draws, lambda p: a * (p[:, :3].exp() + shift), 0.3 * a, lambda p: b * (p[:, 0] + shift))

    plain, scaled = worth(1, 1, 0), worth(10.0**first, 10.0**second, offset)
    torch.testing.assert_close(scaled.information, plain.information, atol=1e-5, rtol=0)
    torch.testing.assert_close(scaled.variance_cut, plain.variance_cut, atol=1e-5, rtol=0)


def mixture_information(chances, step=1.0):
    """From (draws, values) densities on a grid of values."""
    return float((stats.entropy(chances * step, (chances * step).mean(0, keepdims=True), axis=1)).mean())


def test_candidates_have_the_problems_kind_of_noise():
    draws, values = normals(1000, 1), np.linspace(-40, 40, 1601)
    x, options = draws.numpy(), {"solves": 1001}
    counts = rank(draws, lambda p: 3 * (p / 2).exp(), noise={"noise": eki.CountNoise()}, **options)
    exact = mixture_information(stats.poisson.pmf(np.arange(60), 3 * np.exp(x / 2)))
    assert float(counts.information) == pytest.approx(exact, abs=0.06)
    student = rank(draws, lambda p: torch.cat([2 * p, 0 * p], 1), noise={"noise": eki.StudentNoise(1.0)}, **options)
    assert student.information.tolist() == pytest.approx(
        [mixture_information(stats.t.pdf(values - 2 * x, 4)), 0], abs=0.06
    )
    logarithmic = rank(draws, lambda p: (2 * p).exp(), noise={"noise": eki.LogNormalNoise(0.5)}, **options)
    assert float(logarithmic.information) == pytest.approx(math.log1p(16 * x.var()) / 2, abs=0.06)
    added = rank(draws, lambda p: p, 0.5, noise={"noise": eki.CountNoise()})
    assert float(added.information) == pytest.approx(math.log1p(4 * x.var()) / 2, abs=0.06)
    shared = rank(draws, lambda p: 10 + p, "5%")
    exact = mixture_information(stats.norm.pdf(values, 10 + x, 0.05 * (10 + x)) + 1e-300)
    assert float(shared.information) == pytest.approx(exact, abs=0.06)


def test_an_estimated_noise_is_used_at_its_median():
    problem, draws = free(1, noise_std="estimate"), normals(401, 1)
    levels = torch.logspace(-2, 2, 401, dtype=torch.float64)[:, None]
    result = dataclasses.replace(holding(problem, draws), noise_std=levels)
    worth = eki.data_worth(problem, result, lambda p: torch.cat([p, 0 * p], 1))
    assert worth.information.tolist() == pytest.approx([math.log1p(draws.var()) / 2, 0], abs=0.05)


def test_failed_solves_and_absent_outputs_leave_the_rest_paired():
    def member(p):
        if p[1] > 1:
            raise RuntimeError("no convergence")
        return [p[0], p[2]]

    def forecast(p):
        return torch.stack([p[:, 0], 0 * p[:, 0] + 7], 1).masked_fill(p[:, 1:2] < -1, math.nan)

    worth = rank(normals(200, 3), eki.Function(member), 0.01, forecast)
    assert worth.variance_cut[0, 0] > 0.99
    assert worth.variance_cut[:, 1].isnan().all()
    assert codes(worth) == ["worth_failures"] * 2
    assert "no convergence" in worth.warnings[0]
    absent = rank(normals(100, 2), lambda p: torch.cat([math.nan * p[:, :1], p], 1), 0.1, lambda p: p[:, 1])
    assert absent.ranking.tolist() == [2, 1, 0]
    assert absent.information[0].isnan()
    assert absent.best(2).indices[0] == 2
    assert codes(rank(normals(400, 1), lambda p: p, 0.1, lambda p: 0 * p + 0.1)) == ["constant_forecast"]
    with pytest.raises(eki.TooManyFailures, match="no convergence"):
        rank(torch.cat([normals(30, 3) + 7, normals(5, 3) - 7]), eki.Function(member), 0.1)


def test_a_forecast_that_is_already_solved_is_not_solved_again():
    problem = free(30)
    result = holding(problem, normals(100, 30))
    prediction = eki.predict(problem, result, lambda p: p[:, 0], 51)
    worth = eki.data_worth(problem, result, lambda p: p[:, :2], 0.01, prediction)
    assert (worth.solves, worth.draws) == (101, 50)
    assert worth.variance_cut[0, 0] > 0.99


def never(parameters):
    raise AssertionError("solved before the arguments were checked")


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((3, 0.1), {}, "candidates must be a model"),
        ((never, 0.1, [1.0]), {}, "forecast must be a model"),
        ((never, 0.0), {}, "must be positive"),
        ((never, -1.0), {}, "not negative"),
        ((never, "estimate"), {}, "numbers or a share"),
        ((never, 0.1), {"solves": 5}, "at least 11"),
        ((never,), {"noise_model": "normal"}, "Give noise_std too"),
        ((never, 0.1), {"noise_model": "gamma"}, "noise_model must be one of"),
        ((lambda p: p, 0.1), {"noise_model": "lognormal"}, "needs positive values"),
        ((lambda p: p, [0.1] * 3), {}, "must broadcast"),
        ((lambda p: p, 0.1), {"names": ["a"]}, "each of the 2 outputs"),
    ],
)
def test_bad_arguments_are_explained(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rank(normals(40, 2), *arguments, **options)


def test_it_refuses_what_cannot_be_ranked():
    problem = eki.InverseProblem(lambda p: p, Normal(torch.zeros(2), 1.0), [0.0, 0.0], [0.1, 0.2])
    result = holding(problem, normals(20, 2))
    with pytest.raises(ValueError, match="Give noise_std"):
        eki.data_worth(problem, result, never)
    with pytest.raises(ValueError, match="error bars"):
        eki.data_worth(problem, dataclasses.replace(result, has_error_bars=False), never, 0.1)
    worth = eki.data_worth(problem, result, lambda p: p.repeat(1, 3), 0.1)
    for arguments, message in (((7,), "at most the 6"), ((5,), "5 draws for each"), ((1, 0), "aim must be")):
        with pytest.raises(ValueError, match=message):
            worth.best(*arguments)


def test_the_table_and_the_figures_show_the_ranking():
    sizes = torch.arange(1.0, 19, dtype=torch.float64).view(9, 2)
    worth = rank(normals(200, 1), lambda p: p[:, :, None] * sizes, 10.0, lambda p: p, names=[*"abcdefghijklmnopqr"])
    chosen, table = worth.best(2), worth.to_pandas()
    assert str(worth).splitlines()[2].startswith("r ")
    assert "8 more candidates" in str(worth)
    assert table.loc["r", "rank"] == 1
    assert table["variance_cut"].tolist() == worth.variance_cut[:, 0].tolist()
    assert chosen.columns()["candidate"] == ["r", "q"]
    assert str(chosen).splitlines()[-1].startswith("q ")
    lattice = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0))
    drawn = worth.plot(places=lattice, chosen=chosen, columns=["head", "flow"])
    assert drawn.axes[4].get_title().startswith("flow")
    assert drawn.axes[4].lines[0].get_xydata()[0].tolist() == [2, 2]
    np.testing.assert_allclose(drawn.axes[0].collections[0].get_array(), worth.information[::2].view(3, 3).T)
    assert png(drawn)
    assert png(worth.plot({"time": np.arange(9)}, columns=["head", "flow"]))
    with pytest.raises(ValueError, match="places must have shape"):
        worth.plot(places=torch.zeros(9, 3))


def test_it_follows_the_results_device_and_dtype():
    draws = torch.randn(300, 2)
    with PretendGpu():
        problem = eki.InverseProblem(lambda p: p, Normal(torch.zeros(2), 1.0), torch.zeros(2, device=DEVICE), 0.1)
        worth = eki.data_worth(
            problem, holding(problem, draws.to(DEVICE)), lambda p: p, 0.1, lambda p: p[:, 0], solves=50
        )
        chosen = worth.best(2)
        assert worth.information.device == worth.ranking.device == chosen.variance_cut.device == DEVICE
        assert worth.variance_cut.dtype == torch.float32
        assert worth.draws == 300
        assert chosen.indices.tolist() == [0, 1]
        assert "candidate[0]" in str(worth)
        assert worth.plot().axes
