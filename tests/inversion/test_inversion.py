import itertools
import math

import pytest
import torch
from cases import (
    DECAY_TRUTH,
    METHODS,
    RULES,
    Recorded,
    assert_same_result,
    decay,
    decay_problem,
    example,
    flaky,
    standard_normal,
    with_forward,
)

import torch_eki as eki

every_method = pytest.mark.parametrize("method", METHODS)
every_rule = pytest.mark.parametrize("rule", RULES)


@every_method
@every_rule
def test_the_result_tells_the_truth_and_ask_tell_gives_the_same(method, rule):
    model, entries, state = Recorded(flaky(decay, 0.15)), [], torch.get_rng_state()
    problem = decay_problem(model)
    result = eki.invert(problem, METHODS[method], RULES[rule], 30, 4, callbacks=[entries.append])
    assert torch.equal(state, torch.get_rng_state())
    assert result.model_evaluations == model.rows == result.history[-1].model_evaluations
    residual = (decay(result.estimate[None])[0] - problem.observations) / 0.02
    assert result.misfit == pytest.approx(float(residual.norm()), rel=1e-4)
    assert entries == list(result.history)
    assert [entry.iteration for entry in entries] == list(range(result.iterations + 1))
    assert all(entry.ensemble is None for entry in entries)
    torch.testing.assert_close(result.estimate, DECAY_TRUTH, rtol=0.08, atol=0)

    run, model = eki.AskTell(decay_problem(None), METHODS[method], RULES[rule], 30, 4), flaky(decay, 0.15)
    while not run.done:
        assert torch.equal(run.ask(), run.ask())
        run.tell(model(run.ask()))
    assert_same_result(run.result(), result)


def test_another_seed_gives_another_ensemble():
    assert not torch.equal(*(eki.invert(decay_problem(), seed=seed).ensemble for seed in (0, 1)))


def test_a_bad_tell_loses_nothing():
    run = eki.AskTell(decay_problem(None))
    points = run.ask()
    with pytest.raises(ValueError, match="shape"):
        run.tell(decay(points)[:5])
    with pytest.raises(ValueError, match="in progress"):
        run.result()
    assert torch.equal(run.ask(), points)


@pytest.mark.parametrize(
    "number, method, size, offline, design",
    [
        (1, eki.AMPC(), 100, 110, 110),
        (1, eki.AMPC(correction_degree=1), 100, 110, 20),
        (3, eki.AMPC(1, 1e-2), 300, 46, 46),
    ],
)
def test_ampc_spends_what_the_paper_says(number, method, size, offline, design):
    result = eki.invert(example(number).problem, method, ensemble_size=size)
    assert result.offline_evaluations == offline
    assert result.refinements > 0
    assert result.model_evaluations - (offline + result.iterations + design * result.refinements) in (0, 1)


def test_ampc_refines_in_the_cube_around_the_mean_when_the_error_is_above_tolerance():
    model = Recorded()
    problem = decay_problem(model)
    history = eki.invert(problem, eki.AMPC(1, tolerance=2e-3, radius=0.05)).history
    for before, entry in itertools.pairwise(history[:-1]):
        assert entry.refinements - before.refinements == (entry.surrogate_error > 2e-3)
    for check, design in zip(model.batches[1:], model.batches[2:], strict=False):
        if len(design) > 1:
            assert 0.02 < (problem.prior.to_latent(design) - problem.prior.to_latent(check)).abs().max() <= 0.05


def test_the_papers_findings_hold_on_example_1():
    case = example(1)
    direct, pc, ampc = (eki.invert(case.problem, method) for method in (eki.Direct(), eki.PC(4), eki.AMPC()))
    errors = [case.relative_error(result.estimate) for result in (direct, pc, ampc)]
    assert max(errors[0], errors[2]) < min(0.055, errors[1] / 4)
    assert ampc.model_evaluations < direct.model_evaluations / 2
    assert pc.model_evaluations == 1431


@pytest.mark.parametrize("method", ["direct", "ampc"])
def test_a_fifth_of_the_solves_may_fail_on_example_2(method):
    case = example(2)
    errors = {}
    for share in (0, 0.2):
        problem = with_forward(case.problem, flaky(case.problem.forward, share))
        results = [eki.invert(problem, METHODS[method], seed=seed) for seed in range(2)]
        errors[share] = sum(case.relative_error(result.estimate) for result in results)
        assert results[0].failures / results[0].model_evaluations == pytest.approx(share, abs=0.06)
    assert errors[0.2] < 1.5 * errors[0]


@every_method
def test_too_many_failures_give_the_first_cause_and_the_last_good_state(method):
    model = Recorded(lambda x: decay(x) * (1 if model.rows <= good else math.inf))
    good = {"direct": 200, "pc": 0, "ampc": 13, "local_pc": 0}[method]
    with pytest.raises(eki.TooManyFailures, match=r"NaN or infinity \(at size=") as caught:
        eki.invert(decay_problem(model), METHODS[method])
    assert caught.value.ensemble.shape == (100, 2)
    assert caught.value.ensemble.isfinite().all()


DEGENERATE = {
    "constant": lambda x: torch.ones(len(x), 4),
    "duplicate": lambda x: x[:, :1].repeat(1, 4),
    "steep": lambda x: 1e12 * x[:, :1].repeat(1, 4),
    "steps": lambda x: x.round().repeat(1, 2),
}


@every_method
@every_rule
@pytest.mark.parametrize("model", DEGENERATE)
def test_degenerate_models_give_a_finite_result(method, rule, model):
    problem = eki.InverseProblem(DEGENERATE[model], standard_normal(2), [0.5, 0.1, 0.9, 0.5], 0.01)
    update = RULES[rule]
    if hasattr(update, "max_iterations"):
        update = type(update)(**(vars(update) | {"max_iterations": 8}))
    result = eki.invert(problem, METHODS[method], update, 10)
    assert result.ensemble.isfinite().all()
    assert any("implausibly large" in text for text in result.warnings)


def test_warnings_name_what_is_wrong():
    def warnings(method=None, update=RULES["tempered"], **changes):
        return " ".join(eki.invert(decay_problem(**changes), method, update).warnings)

    assert warnings() == ""
    assert "implausibly large" in warnings(noise_std=0.002)
    assert "implausibly small" in warnings(noise_std=0.2)
    assert "surrogate claims" in warnings(
        eki.PC(1), eki.RegularizingEKI(), observations=decay(2 * DECAY_TRUTH[None])[0]
    )
    assert "before its rule had finished" in warnings(update=eki.TemperedEKI(max_iterations=1))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"ensemble_size": 1}, "ensemble of one"),
        ({"ensemble_size": 2.5}, "ensemble_size"),
        ({"method": "ampc"}, "method must be an object"),
        ({"method": eki.AMPC}, "method must be an object"),
        ({"update": eki.Direct()}, "update must be an object"),
        ({"callbacks": print}, "list of functions"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused_before_any_solve(options, message):
    model = Recorded()
    with pytest.raises((ValueError, TypeError), match=message):
        eki.invert(decay_problem(model), **options)
    assert model.rows == 0
