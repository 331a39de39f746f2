"""A cheap model saves true solves, and never spoils the answer."""

import pickle

import pytest
import torch
from cases import Recorded, assert_same_result, decay, decay_problem, double
from exact_posteriors import decay_posterior, error
from torch.distributions import Normal

import torch_eki as eki
from support import aquifer

KNOWN, QUICK = decay_posterior(), eki.Posterior(draws=1000)


def biased(parameters):
    return 1.05 * decay(parameters * double([1, 1.1])) + 0.03


CHEAP = {
    "biased": biased,
    "rough": lambda p: biased(p) + 0.01 * (1e5 * p.sum(1, True) * torch.arange(1, 13)).sin(),
    "fails where the answer is": lambda p: biased(p).masked_fill(p[:, :1] > 2.3, torch.nan),
    "always fails": lambda p: biased(p) * torch.nan,
    "unrelated": lambda p: decay(p.flip(1)).flip(1),
}


def codes(result):
    return [found.code for found in result.findings]


@pytest.mark.parametrize("name", CHEAP)
def test_the_answer_is_the_true_models(name):
    cheap = Recorded(CHEAP[name])
    result = eki.invert(decay_problem(true := Recorded(), low_fidelity=cheap), QUICK)
    assert error(result, KNOWN) < 0.5
    assert (result.model_evaluations, result.low_fidelity_evaluations) == (true.rows, cheap.rows)
    if name in ("biased", "rough"):
        assert (codes(result), true.rows < 30) == ([], True)
        assert result.diagnostics["low_fidelity_gap_corrected"] < 0.15 < 1 < result.diagnostics["low_fidelity_gap"]
        assert result.log_evidence == pytest.approx(eki.invert(decay_problem(), QUICK).log_evidence, abs=0.5)
    else:
        assert codes(result) == ["low_fidelity_unused"] or "failed in" in str(result)


def test_a_cheap_model_that_is_not_cheap_is_not_solved():
    result = eki.invert(decay_problem(low_fidelity=biased, low_fidelity_cost=0.8), QUICK)
    assert (codes(result), result.low_fidelity_evaluations) == (["low_fidelity_unused"], 0)


def test_a_mode_that_the_cheap_models_bias_hides_is_found():
    def square(p):
        return p**2 * double([1, 2, 3])

    problem = eki.InverseProblem(
        square, Normal(0.0, 1.0), [1.0, 2.0, 3.0], 0.05, low_fidelity=lambda p: square(p) + 0.2 * p + 0.2
    )
    assert float((eki.invert(problem, QUICK).ensemble > 0).double().mean()) == pytest.approx(0.5, abs=0.12)


def test_a_wrong_shape_is_refused_before_a_second_true_solve():
    with pytest.raises(ValueError, match="shape"):
        eki.invert(decay_problem(true := Recorded(), low_fidelity=lambda p: decay(p)[:, :5]), QUICK)
    assert true.rows <= 1


def test_a_budget_is_kept_and_a_cut_run_says_so():
    result = eki.invert(decay_problem(true := Recorded(), low_fidelity=biased), eki.Posterior(9, draws=200))
    assert (true.rows <= 9, result.stop_reason, codes(result)[0]) == (True, "budget", "unconfirmed")


@pytest.mark.parametrize("name", ["biased", "unrelated"])
@pytest.mark.parametrize(
    "method", [(eki.Posterior(draws=100),), (eki.AMPC(1), eki.ESMDA(3))], ids=["Posterior", "AMPC"]
)
def test_a_checkpoint_and_asktell_repeat_no_solve_of_either_model(name, method, tmp_path):
    def interrupted(parameters):
        if len(true.batches) == stop:
            true.batches.pop()
            raise KeyboardInterrupt
        return decay(parameters)

    expected = eki.invert(decay_problem(low_fidelity=CHEAP[name]), *method)
    true, cheap, stop = Recorded(interrupted), Recorded(CHEAP[name]), 4
    with pytest.raises(KeyboardInterrupt):
        eki.invert(decay_problem(true, low_fidelity=cheap), *method, checkpoint=tmp_path / "run.pt")
    stop = None
    assert_same_result(
        eki.invert(decay_problem(true, low_fidelity=cheap), *method, checkpoint=tmp_path / "run.pt"), expected
    )
    assert (true.rows, cheap.rows) == (expected.model_evaluations, expected.low_fidelity_evaluations)
    if name == "biased":
        run = eki.AskTell(decay_problem(None, low_fidelity=biased), *method)
        run.tell(decay(run.ask()))
        run = pickle.loads(pickle.dumps(run))
        while not run.done:
            run.tell(decay(run.ask()))
        assert_same_result(run.result(), expected)


@pytest.mark.parametrize("name", ["biased", "fails where the answer is", "unrelated"])
def test_ampc_corrects_the_cheap_model_in_place_of_its_polynomial(name):
    result = eki.invert(decay_problem(low_fidelity=CHEAP[name]), eki.AMPC(), eki.UKI())
    assert error(result, KNOWN) < 0.5
    assert ("low_fidelity_unused" in codes(result)) == (name == "unrelated")
    assert name == "unrelated" or (result.offline_evaluations == 3 and result.low_fidelity_evaluations > 0)


def test_a_method_that_cannot_use_one_says_so():
    assert "low-fidelity model was not used" in str(eki.invert(decay_problem(low_fidelity=biased), update=eki.UKI()))


def test_a_coarse_grid_halves_the_cost_of_an_aquifer():
    case = aquifer.case("four-wells")
    prior, cheap = eki.GaussianField.on_grid(**case.field), eki.Function(case.coarse)
    result = eki.invert(
        eki.InverseProblem(eki.Function(case.model), prior, case.data, case.noise, low_fidelity=cheap), QUICK
    )
    assert (aquifer.field_error(result.quantiles(), aquifer.reference("four-wells")) < 0.2, result.warnings) == (
        True,
        (),
    )
    assert result.model_evaluations + 0.01 * result.low_fidelity_evaluations <= 200


def test_a_network_keeps_its_own_precision_and_makes_posterior_the_default():
    network, point = torch.nn.Linear(2, 12), double([2.4, 0.7])
    network.weight.data = torch.func.jacrev(lambda p: decay(p[None])[0])(point).float()
    network.bias.data = decay(point[None])[0].float() - network.weight.data @ point.float()
    result = eki.invert(decay_problem(low_fidelity=network))
    assert (error(result, KNOWN) < 0.5, result.low_fidelity_evaluations > 0) == (True, True)
