import itertools
import multiprocessing
import signal
import time

import pytest
import torch
from cases import METHODS, RULES, Recorded, assert_same_result, decay, decay_problem
from machines import default_signals
from torch.distributions import LogNormal
from workers import Logged

import torch_eki as eki


def start(model, method, path):
    def run():
        default_signals()
        eki.invert(decay_problem(eki.Function(model)), method, eki.TemperedEKI(), 10, checkpoint=path)

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGINT])
def test_a_run_killed_in_mid_batch_resumes_without_repeating_a_solve(method, signal_number, tmp_path):
    whole = Logged(tmp_path / "whole")
    expected = eki.invert(decay_problem(eki.Function(whole)), METHODS[method], eki.TemperedEKI(), 10)
    count, log, path = expected.model_evaluations, tmp_path / "log", tmp_path / "run.pt"
    for fatal in (0, 3, count // 2, count - 1):
        process = start(Logged(log, fatal, signal_number), METHODS[method], path)
        process.join()
        assert process.exitcode != 0
        assert len(Logged(log).finished()) == fatal
    result = eki.invert(
        decay_problem(eki.Function(Logged(log))), METHODS[method], eki.TemperedEKI(), 10, checkpoint=path
    )
    assert_same_result(result, expected)
    assert Logged(log).finished() == whole.finished()


def test_a_kill_from_outside_at_any_moment_leaves_a_checkpoint_that_resumes(tmp_path):
    model, path = Logged(tmp_path / "log"), tmp_path / "run.pt"
    delays = [0.005 * step for step in range(1, 9)]
    for delay in delays:
        process = start(model, eki.Direct(), path)
        time.sleep(delay)
        process.kill()
        process.join()
    result = eki.invert(decay_problem(eki.Function(model)), None, eki.TemperedEKI(), 10, checkpoint=path)
    assert_same_result(
        result, eki.invert(decay_problem(eki.Function(Logged(tmp_path / "other"))), None, eki.TemperedEKI(), 10)
    )
    assert len(model.finished()) <= result.model_evaluations + len(delays)  # at most the one in flight each time


@pytest.mark.parametrize("method, rule", list(itertools.product(METHODS, RULES)))
def test_every_combination_resumes_to_the_same_result(method, rule, tmp_path):
    def interrupt(entry):
        if entry.iteration == 1:
            raise KeyboardInterrupt

    model, path, seen = Recorded(), tmp_path / "run.pt", []
    arguments = decay_problem(model), METHODS[method], RULES[rule], 12
    with pytest.raises(KeyboardInterrupt):
        eki.invert(*arguments, checkpoint=path, callbacks=[interrupt])
    assert torch.load(path, weights_only=True)["format"] == 1
    result = eki.invert(*arguments, checkpoint=path, callbacks=[seen.append])
    assert_same_result(eki.invert(*arguments, checkpoint=path), result)
    assert model.rows == result.model_evaluations
    assert len(seen) == result.iterations + 1
    assert_same_result(result, eki.invert(*arguments))


def test_ask_tell_carries_on_from_its_file(tmp_path):
    while not (run := eki.AskTell(decay_problem(None), eki.AMPC(), checkpoint=tmp_path / "run.pt")).done:
        run.tell(decay(run.ask()))
    assert_same_result(run.result(), eki.invert(decay_problem(), eki.AMPC()))


def test_a_run_that_gave_up_resumes_once_the_model_is_mended(tmp_path):
    model = Recorded(lambda x: decay(x) * (1 if model.rows <= 100 else torch.nan))
    with pytest.raises(eki.TooManyFailures):
        eki.invert(decay_problem(model), checkpoint=tmp_path / "run.pt")
    model.model = decay
    assert_same_result(eki.invert(decay_problem(model), checkpoint=tmp_path / "run.pt"), eki.invert(decay_problem()))


@pytest.mark.parametrize(
    "problem, options, named",
    [
        ({"observations": decay_problem().observations + 1e-6}, {}, "observations"),
        ({"noise_std": 0.03}, {}, "noise"),
        ({"prior": {"size": LogNormal(0.6, 0.3), "rate": LogNormal(-0.2, 0.31)}}, {}, "prior"),
        ({"forward": Recorded()}, {}, "model"),
        ({}, {"seed": 1}, r"seed \(stored 0, now 1\)"),
        ({}, {"ensemble_size": 50}, "ensemble_size"),
        ({}, {"method": eki.AMPC()}, "method"),
        ({}, {"update": eki.RegularizingEKI(damping=0.5)}, "update.damping"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(problem, options, named, tmp_path):
    path = tmp_path / "run.pt"
    eki.invert(decay_problem(), checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in: {named}"):
        eki.invert(decay_problem(**problem), checkpoint=path, **options)
    assert path.read_bytes() == stored


@pytest.mark.parametrize("stored, now", [(1.0, -1.0), (True, False), (1j, -1j), (3, 4)])
def test_a_module_with_other_buffers_is_refused(stored, now, tmp_path):
    class Model(torch.nn.Module):
        def __init__(self, value):
            super().__init__()
            self.register_buffer("setting", torch.tensor([value]))

        def forward(self, parameters):
            return decay(parameters)

    first = eki.invert(decay_problem(Model(stored)), checkpoint=tmp_path / "run.pt")
    assert_same_result(first, eki.invert(decay_problem(Model(stored)), checkpoint=tmp_path / "run.pt"))
    with pytest.raises(ValueError, match="model's buffers"):
        eki.invert(decay_problem(Model(now)), checkpoint=tmp_path / "run.pt")


def test_the_same_outputs_cannot_be_told_twice():
    run = eki.AskTell(decay_problem())
    run.tell(outputs := decay(run.ask()))
    with pytest.raises(ValueError, match="second tell"):
        run.tell(outputs)
