"""A checkpoint's limit can be raised, and the run is then the one that had the larger limit from the start."""

import shutil
from collections import Counter
from dataclasses import replace

import pytest
import torch
import workers
from cases import FIXTURES, METHODS, RULES, Recorded, assert_same_result, decay, decay_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from machines import Simulator

import torch_eki as eki


def points(model):
    return [tuple(row) for batch in model.batches for row in batch.tolist()]


def assert_goes_on(path, stages, size=12, forward=decay):
    """Run each (method, update) of `stages` on one checkpoint, and compare each with a fresh run."""
    model, needed = Recorded(forward), Counter()
    for method, update in stages:
        result = eki.invert(decay_problem(model), method, update, size, checkpoint=path)
        assert_same_result(result, eki.invert(decay_problem(fresh := Recorded(forward)), method, update, size))
        needed |= Counter(points(fresh))  # a method may try a failed point twice
    assert Counter(points(model)) == needed
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", ["regularizing", "perturbed", "uki", "aldi"])
def test_max_iterations_can_be_raised_again_and_again(method, rule, tmp_path):
    stages = [(METHODS[method], replace(RULES[rule], max_iterations=limit)) for limit in (1, 2, 7)]
    assert assert_goes_on(tmp_path / "run.pt", stages).iterations > 2


def patchy(parameters):
    return decay(parameters).masked_fill((parameters[:, :1] * 1e6).long() % 7 == 0, torch.nan)


@settings(max_examples=8)
@given(st.integers(9, 20), st.integers(1, 9), st.integers(1, 4), st.sampled_from(["regularizing", "tempered"]))
def test_a_budget_can_be_raised(tmp_path_factory, budget, more, batch, rule):
    stages = [(eki.LocalPC(budget=limit, batch=batch), RULES[rule]) for limit in (budget, budget + more, None)]
    assert_goes_on(tmp_path_factory.mktemp("run") / "run.pt", stages, forward=patchy)


def test_a_posteriors_budget_can_be_raised(tmp_path):
    model, path = Recorded(), tmp_path / "run.pt"
    assert (
        eki.invert(decay_problem(model), eki.Posterior(budget=12, draws=200), checkpoint=path).stop_reason == "budget"
    )
    result = eki.invert(decay_problem(model), eki.Posterior(draws=200), checkpoint=path)
    assert result.stop_reason == "converged"
    assert len(set(points(model))) == model.rows


def test_the_limit_of_an_interrupted_run_can_be_raised(tmp_path):
    def model(values):
        if len(solved) == stop:
            raise KeyboardInterrupt
        solved.append(tuple(values))
        return workers.crashing(values)

    def run(limit, **options):
        update = eki.RegularizingEKI(max_iterations=limit)
        return eki.invert(decay_problem(eki.Function(model)), None, update, 12, **options)

    solved = []
    for limit, stop in (2, 18), (3, 30):  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            run(limit, checkpoint=tmp_path / "run.pt")
    stop = None
    result = run(30, checkpoint=tmp_path / "run.pt")
    assert len(solved) == result.model_evaluations
    assert_same_result(result, run(30))


def test_ask_tell_goes_on_too(tmp_path):
    model = Recorded()
    for budget in (11, 40):
        arguments = decay_problem(), eki.LocalPC(budget=budget, batch=3), eki.TemperedEKI()
        while not (run := eki.AskTell(*arguments, checkpoint=tmp_path / "run.pt")).done:
            run.tell(model(run.ask()))
    assert_same_result(run.result(), eki.invert(*arguments))
    assert len(set(points(model))) == model.rows


@pytest.mark.parametrize(
    "first, second",
    [
        ({"update": eki.UKI(max_iterations=3)}, {"update": eki.UKI(max_iterations=2)}),
        ({"method": eki.LocalPC()}, {"method": eki.LocalPC(budget=500)}),
        ({"update": eki.ALDI(max_iterations=900)}, {"update": eki.ALDI()}),
    ],
)
def test_a_limit_cannot_be_lowered(first, second, tmp_path):
    eki.AskTell(decay_problem(), checkpoint=tmp_path / "run.pt", **first)
    with pytest.raises(ValueError, match="can be raised, but not lowered"):
        eki.AskTell(decay_problem(), checkpoint=tmp_path / "run.pt", **second)


STORED = {"direct": (eki.Direct(), eki.RegularizingEKI()), "local_pc": (eki.LocalPC(), eki.TemperedEKI())}


@pytest.mark.parametrize("name", ["direct-without-trail", "local_pc-without-trail", "direct", "local_pc"])
def test_stored_checkpoints_go_on(name, tmp_path):
    """They stopped at max_iterations=2 and budget=9. Those without a trail were written by version 0.1."""
    method, update = STORED[name.partition("-")[0]]
    whole, rest = Recorded(), Recorded()
    expected = eki.invert(decay_problem(whole), method, update, 12)
    path = shutil.copy(FIXTURES / "stopped_at_a_limit" / f"{name}.pt", tmp_path)
    result = eki.invert(decay_problem(rest), method, update, 12, checkpoint=path)
    torch.testing.assert_close(result.ensemble, expected.ensemble, rtol=1e-5, atol=0)
    assert whole.rows - rest.rows >= (24 if "direct" in name else 8)


def test_the_command_goes_on_in_the_same_folder(cli, tmp_path):
    simulator = Simulator(tmp_path / "model")
    arguments = [simulator.problem, "update=uki", "hydra.run.dir=run"]
    cli(*arguments, "update.max_iterations=1")
    first = simulator.finished()
    cli(*arguments, "update.max_iterations=3")
    assert set(first).isdisjoint(simulator.finished()[len(first) :])
    cli(simulator.problem, "update=uki", "update.max_iterations=3", "hydra.run.dir=fresh")
    assert_same_result(result := eki.Result.load("run/result.pt"), eki.Result.load("fresh/result.pt"))
    assert result.iterations == 3
