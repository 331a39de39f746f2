"""Budgets, batches, earlier solves, AskTell, checkpoints and devices."""

import pickle
import shutil

import pytest
import torch
from cases import FIXTURES, Recorded, assert_same_result, decay, decay_problem
from exact_posteriors import decay_posterior, error
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu

import torch_eki as eki

KNOWN, QUICK = decay_posterior(), eki.Posterior(draws=300)
BOTH = pytest.mark.parametrize("method", [QUICK, eki.Posterior(draws=300, emulate=False)], ids=["emulated", "exact"])


def patchy(parameters):
    return decay(parameters).masked_fill((parameters[:, :1] * 1e6).long() % 7 == 0, torch.nan)


def test_the_seed_alone_decides_the_result():
    state, result = torch.get_rng_state(), eki.invert(decay_problem(), QUICK)
    assert torch.equal(state, torch.get_rng_state())
    assert_same_result(result, eki.invert(decay_problem(), QUICK))
    assert not torch.equal(result.ensemble, eki.invert(decay_problem(), QUICK, seed=1).ensemble)
    assert result.ensemble.shape == (300, 2)


def test_the_history_holds_the_tests_error_by_round():
    result = eki.invert(decay_problem(model := Recorded()), QUICK, callbacks=[(seen := []).append])
    errors = [entry.surrogate_error for entry in seen if entry.surrogate_error is not None]
    assert len(errors) == result.refinements > 1
    assert errors[-1] < 0.35
    assert model.rows == result.model_evaluations == seen[-1].model_evaluations


@settings(max_examples=8)
@given(st.integers(7, 45), st.integers(1, 5), st.integers(0, 99))
def test_a_budget_is_kept_and_a_cut_run_says_so(budget, batch, seed):
    result = eki.invert(decay_problem(model := Recorded()), eki.Posterior(budget, batch, draws=1000), seed=seed)
    assert model.rows == result.model_evaluations <= budget
    if result.stop_reason == "converged":
        assert error(result, KNOWN) < 0.3
    else:
        assert result.stop_reason == "budget"
        assert "Raise budget" in result.warnings[0]


def test_a_budget_cuts_the_exact_sampler_short_and_can_be_raised(tmp_path):
    def run(budget):
        return eki.invert(decay_problem(), eki.Posterior(budget, emulate=False), checkpoint=tmp_path / "run.pt")

    cut = run(20_000)
    assert (cut.stop_reason, cut.model_evaluations <= 20_000) == ("budget", True)
    assert "not the posterior's" in cut.warnings[0]
    assert error(run(None), KNOWN) < 0.15


def test_batches_fill_the_workers():
    result = eki.invert(decay_problem(model := Recorded()), eki.Posterior(batch=8))
    assert {len(batch) % 8 for batch in model.batches[:-1]} == {0}
    assert len(model.batches) < 16
    assert error(result, KNOWN) < 0.2


@pytest.mark.parametrize("earlier", [(QUICK,), (eki.LocalPC(), eki.TemperedEKI())], ids=["Posterior", "LocalPC"])
def test_earlier_solves_save_solves_and_are_handed_on(earlier):
    solves = eki.invert(decay_problem(), *earlier).solves
    torch.testing.assert_close(decay(solves[0]), solves[1])
    fresh = eki.invert(decay_problem(), QUICK, seed=1)
    result = eki.invert(decay_problem(), eki.Posterior(solves=solves), seed=1)
    assert result.model_evaluations < fresh.model_evaluations
    assert len(result.solves[0]) >= len(solves[0]) + result.model_evaluations - 1
    assert error(result, KNOWN) < 0.2


def test_solves_of_another_model_do_not_pass_for_this_ones():
    solves = eki.invert(decay_problem(lambda p: decay(1.1 * p)), QUICK).solves
    result = eki.invert(decay_problem(), eki.Posterior(solves=solves))
    assert result.warnings or error(result, KNOWN) < 0.5


@BOTH
def test_asktell_makes_the_same_run_also_through_a_copy(method):
    run = eki.AskTell(decay_problem(None, noise_std="estimate"), method)
    for turn in range(10_000):
        run = pickle.loads(pickle.dumps(run)) if turn in (3, 12) else run
        if run.done:
            break
        run.tell(patchy(run.ask()))
    assert_same_result(run.result(), eki.invert(decay_problem(patchy, noise_std="estimate"), method))


@BOTH
@pytest.mark.parametrize("share", [0.1, 0.6, 0.9, 1])
def test_a_checkpoint_resumes_identically_and_repeats_no_solve(method, share, tmp_path):
    expected = eki.invert(decay_problem(whole := Recorded(patchy)), method)

    def interrupted(parameters):
        if len(model.batches) == stop:
            model.batches.pop()
            raise KeyboardInterrupt
        return patchy(parameters)

    model, stop = Recorded(interrupted), int(share * len(whole.batches))
    with pytest.raises(KeyboardInterrupt):
        eki.invert(decay_problem(model), method, checkpoint=tmp_path / "run.pt")
    stop = None
    for _ in range(2):  # the second finds it finished
        assert_same_result(eki.invert(decay_problem(model), method, checkpoint=tmp_path / "run.pt"), expected)
    assert model.rows == whole.rows


def test_a_stored_checkpoint_resumes(tmp_path):
    """The fixture stopped between two test rounds, after 18 solves. It is never regenerated."""
    shutil.copytree(FIXTURES / "posterior1", tmp_path, dirs_exist_ok=True)
    result = eki.invert(decay_problem(model := Recorded()), eki.Posterior(), checkpoint=tmp_path / "run.pt")
    assert model.rows == result.model_evaluations - 18
    assert (result.stop_reason, error(result, KNOWN) < 0.2) == ("converged", True)


@pytest.mark.parametrize("emulate", [True, False], ids=["emulated", "exact"])
def test_a_run_stays_on_its_device(emulate):
    def forward(parameters):
        devices.add(parameters.device)
        return decay(parameters).masked_fill(parameters[:, :1] > 2.42, torch.nan)

    devices = set()
    with PretendGpu():
        problem = decay_problem(forward, observations=decay_problem().observations.to(DEVICE), noise_std="estimate")
        result = eki.invert(problem, eki.Posterior(budget=30 if emulate else 30_000, draws=200, emulate=emulate))
        assert {result.ensemble.device, result.noise_std.device, result.prediction.device} == devices == {DEVICE}
        assert "noise" in str(result)
