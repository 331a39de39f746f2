"""The search for modes: its starts, its stopping rule, what it reports, and the evidence over all that it finds."""

import math
import pickle

import numpy as np
import pytest
import torch
from cases import DECAY_TRUTH, Recorded, decay, decay_problem, double, randn
from hypothesis import given
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy import stats
from torch.distributions import HalfCauchy, LogNormal, MultivariateNormal, Normal, Uniform

import torch_eki as eki
from support import references
from torch_eki.posterior.search.stopping import chance_of_one_more
from torch_eki.problem.priors.prior import Prior
from torch_eki.problem.priors.swaps import likely_swaps

TIMES = torch.linspace(0.25, 12, 16, dtype=torch.float64)
QUICK = {"draws": 1000}


def test_an_easy_problem_stops_after_a_few_starts_and_says_so():
    result = eki.invert(decay_problem(), eki.Posterior(**QUICK))
    starts, (basin,) = result.diagnostics["starts"], result.diagnostics["basins"]
    assert 2 <= starts == basin["starts"] <= 3
    assert list(basin["parameters"].values()) == pytest.approx(result.estimate.tolist(), rel=0.03)
    assert f"{starts} starts: {starts} reached the mode" in str(result)


def test_more_starts_can_be_asked_for():
    diagnostics = eki.invert(decay_problem(), eki.Posterior(starts=9, **QUICK)).diagnostics
    assert (diagnostics["starts"], diagnostics["missed_mode_chance"] < 1e-3) == (9, True)


@pytest.mark.parametrize("known, hits", [(1, 2), (3, 5)])
def test_the_stopping_rule_is_the_share_of_such_searches_that_missed_a_basin(known, hits):
    generator = np.random.default_rng(0)
    more = generator.random(200_000) < 0.5
    unseen = (generator.integers(0, known + more[:, None], (len(more), hits)) < known).all(1)
    assert chance_of_one_more(known, hits, 1.0) == pytest.approx(more[unseen].mean(), abs=0.01)


def test_a_guess_leads_to_a_basin_that_no_blind_start_would_find():
    def model(p):
        return 1 - (-(((p[:, :1] - 7.31 - TIMES / 600) / 0.02) ** 2) - (p[:, 1:] - TIMES / 12) ** 2).exp()

    prior, data = {"place": Uniform(0.0, 10.0), "shift": Normal(0.5, 0.3)}, model(double([[7.32, 0.4]]))[0]
    result = eki.invert(
        eki.InverseProblem(model, prior, data, 0.01), eki.Posterior(60, guesses={"place": 7.33}, **QUICK)
    )
    assert result.estimates["place"] == pytest.approx(7.32, abs=0.005)


@pytest.mark.parametrize(
    "guesses",
    [{"rate": 0.7, "size": 2.4}, [{"size": 2.4, "rate": 0.7}, {"size": 1}], [2.4, 0.7], np.array([[2.4, 0.7], [1, 1]])],
)
def test_guesses_are_solved_first_in_any_form(guesses):
    method = pickle.loads(pickle.dumps(eki.Posterior(12, draws=50, guesses=guesses)))
    eki.invert(decay_problem(model := Recorded()), method)
    torch.testing.assert_close(model.batches[0][0], double([2.4, 0.7]))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"guesses": {"sise": 1.0}}, "among size, rate, got 'sise'"),
        ({"guesses": {"rate": -1.0}}, "within the prior, got rate=-1"),
        ({"guesses": {"rate": [1.0, 2.0]}}, "rate must have 1 numbers"),
        ({"guesses": [1.0, 2.0, 3.0]}, "2 numbers in a guess, got 3"),
        ({"guesses": [1.0, math.nan]}, "finite"),
        ({"guesses": [1.0, 1.0], "emulate": False}, "emulate=False"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_guesses_are_refused_before_any_solve(settings, message):
    model = Recorded()
    with pytest.raises(ValueError, match=message):
        eki.invert(decay_problem(model), eki.Posterior(**settings))
    assert model.rows == 0


def test_a_checkpoint_tells_other_guesses_apart(tmp_path):
    eki.invert(decay_problem(), eki.Posterior(12, draws=50, guesses={"rate": 0.7}), checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match=r"method\.guesses"):
        eki.invert(decay_problem(), eki.Posterior(12, draws=50, guesses={"rate": 0.8}), checkpoint=tmp_path / "run.pt")


@given(st.permutations(range(5)), st.integers(0, 99))
def test_the_exchanges_that_are_tried_do_not_depend_on_the_order_of_the_parameters(order, seed):
    loc, latent, spreads = randn(5, seed=seed), randn(5, seed=seed + 100), torch.full((5,), 0.01).double()

    def places(columns):
        prior = Prior(LogNormal(loc[columns], 1.0))
        points = likely_swaps(prior, latent[columns], spreads, 8.0)[1]
        return {tuple(row) for row in prior.to_physical(points)[:, np.argsort(columns)].round(decimals=7).tolist()}

    assert places(list(order)) == places(list(range(5)))


def test_a_twin_is_found_although_its_parameters_are_listed_far_apart():
    def model(p):
        ka, base, drift, clearance, volume = p.T[..., None]
        k = clearance / volume
        return base + drift * TIMES + ka / volume * ((-k * TIMES).exp() - (-ka * TIMES).exp()) / (ka - k)

    prior = [LogNormal(-0.22, 0.8), Normal(0.0, 0.01), Normal(0.0, 0.001), LogNormal(0.4, 0.8), LogNormal(1.39, 0.8)]
    data = model(double([[0.9, 0, 0, 1.8, 6]]))[0] + 5e-4 * randn(16)
    result = eki.invert(eki.InverseProblem(model, prior, data, 5e-4), eki.Posterior(**QUICK))
    assert 0.15 < float((result.ensemble[:, 4] < 3.5).double().mean()) < 0.4


def test_a_centre_where_the_slopes_vanish_by_symmetry_is_left():
    def model(p):
        return p[:, :1] * TIMES + (p[:, 1:2] * p[:, 2:]) * TIMES.sin() + p[:, 1:2] ** 2 * TIMES.cos()

    data = model(double([[2, 0.5, 0.6]]))[0] + 0.02 * randn(16)
    result = eki.invert(eki.InverseProblem(model, Normal(torch.zeros(3).double(), 1.0), data, "estimate"))
    assert result.ensemble[:, 1].abs().median() == pytest.approx(0.5, abs=0.05)
    assert float((result.ensemble[:, 1] > 0).double().mean()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("place", [0.51, 0.533, 0.56])
def test_twins_on_both_sides_of_a_saddle_at_the_priors_centre_are_found(place):
    def model(p):
        return 1 - p[:, 1:] * (math.pi * p[:, :1] * torch.arange(1, 7)).sin() ** 2

    data = model(double([[place, 0.11]]))[0] + 0.002 * randn(6)
    problem = eki.InverseProblem(model, [Uniform(0.0, 1.0), Uniform(0.05, 0.3)], data, 0.002)
    draws = eki.invert(problem, eki.Posterior(**QUICK)).ensemble
    assert float((draws[:, 0] > 0.5).double().mean()) == pytest.approx(0.5, abs=0.1)


@pytest.mark.skipif(not references.AVAILABLE, reason="the published data sets are absent")
def test_two_arcs_that_can_trade_places_are_both_kept():
    """Its noise is estimated, and an emulator from the search's solves alone misjudges the second mode's mass."""
    reference = references.real("impedance")
    both = double(
        [[0.0165, 0.0053, 0.2204, 0.0091, 0.14, 1262, 2.765], [0.0165, 0.0088, 3.407, 0.0055, 0.143, 1298, 0.2232]]
    )
    result = eki.invert(
        reference.problem, eki.Posterior(400, draws=1000, solves=(both, reference.problem.forward(both)))
    )
    assert float((result.ensemble[:, 2] > 1).double().mean()) == pytest.approx(0.7, abs=0.12)


@pytest.mark.parametrize("emulate", [True, False], ids=["emulated", "exact"])
def test_the_evidence_of_two_modes_is_that_of_quadrature(emulate):
    data, grid = 4 * TIMES / 12 + 0.1 * randn(16), np.linspace(-3, 3, 20_001)
    problem = eki.InverseProblem(lambda p: p**2 * TIMES / 12, Normal(0.3, 1.5), data, 0.1)
    density = stats.norm(grid[:, None] ** 2 * TIMES.numpy() / 12, 0.1).pdf(data).prod(1) * stats.norm(0.3, 1.5).pdf(
        grid
    )
    result = eki.invert(problem, eki.Posterior(emulate=emulate))
    miss = abs(result.log_evidence - math.log(density.sum() * (grid[1] - grid[0])))
    assert miss < 4 * result.log_evidence_error < 0.8


def test_the_evidence_counts_the_orders_of_terms_that_the_draws_leave_out():
    """Given the rates, the sizes can be integrated out in closed form."""
    times, sizes = TIMES / 2, Normal(1.2, 0.5)

    def model(p):
        a, k, b, m = p.T[..., None]
        return a * (-k * times).exp() + b * (-m * times).exp()

    data = model(double([[1, 0.3, 1.5, 2.5]]))[0] + 0.005 * randn(16)
    result = eki.invert(
        eki.InverseProblem(model, [sizes, LogNormal(-0.1, 1.0), sizes, LogNormal(0.0, 1.0)], data, 0.005),
        eki.Posterior(**QUICK),
    )
    offsets = torch.linspace(-0.3, 0.3, 81, dtype=torch.float64)
    logs = torch.cartesian_prod(math.log(0.3) + offsets, math.log(2.5) + offsets)
    terms = (-logs.exp()[:, None] * times[:, None]).exp()
    law = MultivariateNormal(1.2 * terms.sum(2), 0.25 * terms @ terms.mT + 0.005**2 * torch.eye(16))
    priors = sum(Normal(double([-0.1, 0]), 1.0).log_prob(order).sum(1).exp() for order in (logs, logs.flip(1)))
    known = (law.log_prob(data) + priors.log()).logsumexp(0) + 2 * offsets.diff()[0].log()
    assert [finding.code for finding in result.findings] == ["swapped_terms"]
    assert result.log_evidence == pytest.approx(float(known), abs=0.2)


def test_the_exact_sampler_fills_the_tail_of_a_hierarchical_scale():
    data, noise = double([28, 8, -3, 7, -1, 1, 18, 12]), 0.3 * double([15, 10, 16, 11, 9, 11, 10, 18])
    prior = [Normal(0.0, 5.0), HalfCauchy(5.0), Normal(0 * data, 1.0)]
    problem = eki.InverseProblem(lambda p: p[:, :1] + p[:, 1:2] * p[:, 2:], prior, data, noise)
    scales = torch.linspace(0.01, 100, 4000, dtype=torch.float64)
    law = MultivariateNormal(0 * data, torch.diag_embed(noise**2 + scales[:, None] ** 2) + 25)
    weights = (law.log_prob(data) + HalfCauchy(5.0).log_prob(scales)).softmax(0)
    known = (weights @ scales**2 - (weights @ scales) ** 2).sqrt()
    assert float(eki.invert(problem, eki.Posterior(emulate=False)).std[1]) == pytest.approx(float(known), rel=0.12)


def test_the_host_waits_only_a_few_times_a_call_of_a_model_on_a_gpu():
    def model(parameters):
        calls.append(parameters.device)
        return decay(parameters)

    calls = []
    with PretendGpu() as gpu:
        data = decay_problem().observations.masked_fill(torch.arange(12) == 3, math.nan).to(DEVICE)
        problem, before = decay_problem(model, observations=data), len(gpu.waits)
        result = eki.invert(problem, eki.Posterior(draws=200))
        assert set(calls) == {result.ensemble.device, result.solves[0].device} == {DEVICE}
        assert len(gpu.waits) - before < 5 * len(calls) + 150  # the rest is for the result's checks
    torch.testing.assert_close(result.estimate.cpu(), DECAY_TRUTH, rtol=0.05, atol=0)
