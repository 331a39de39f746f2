"""Repeats share their model calls, and each is what its seed gives alone."""

from contextlib import closing

import pytest
import torch
import yaml
from curves import PRIOR, TIMES, decay, simulated
from jobs import runs as stored_runs
from pretend_gpu import DEVICE, PretendGpu

import torch_eki as eki
from torch_eki.inversion.lockstep import in_lockstep, width
from torch_eki.inversion.run import Run

DATA = simulated(1)[1][0]
SEEDS = range(4)


def problem_with(model=decay, **options):
    """Return a problem, and the list of the rows in each of its model's calls."""
    calls = []

    def counted(parameters):
        calls.append(len(parameters))
        return model(parameters)

    return eki.InverseProblem(counted, PRIOR, DATA, 0.05, **options), calls


def started(problem, method=None, update=None, size=30, folder=None):
    return [Run(problem, method, update, size, seed, folder and folder / f"{seed}.pt", False, 0.5) for seed in SEEDS]


def assert_as_alone(results, problem, method=None, update=None, size=30):
    for seed, result in zip(SEEDS, results, strict=True):
        alone = eki.invert(problem, method, update, size, seed)
        torch.testing.assert_close(result.ensemble, alone.ensemble, rtol=1e-7, atol=1e-9)
        for key in ("model_evaluations", "failures", "iterations", "stop_reason", "warnings"):
            assert getattr(result, key) == getattr(alone, key)


@pytest.mark.parametrize(
    "method, update",
    [
        (eki.Direct(), None),
        (eki.Direct(), eki.ESMDA(3)),
        (eki.Direct(), eki.UKI()),
        (eki.AMPC(), None),
        (eki.LocalPC(), eki.TemperedEKI()),
        (eki.Posterior(draws=200), None),
    ],
    ids=lambda part: type(part).__name__,
)
def test_runs_share_calls_and_equal_their_seeds_alone(method, update):
    problem, calls = problem_with(lambda p: decay(p).masked_fill(p[:, 2:] > 0.8, torch.nan))
    results = list(in_lockstep(started(problem, method, update), [], False))
    together = len(calls)
    assert sum(calls) == sum(result.model_evaluations for result in results)
    assert_as_alone(results, problem, method, update)
    assert together < 0.5 * (len(calls) - together)


def test_no_call_is_longer_than_the_batch_size():
    problem, calls = problem_with(batch_size=70)
    assert_as_alone(list(in_lockstep(started(problem), [], False)), problem)
    assert 30 < max(calls) <= 70


def test_a_joined_call_cannot_hide_a_transposed_output():
    problem, _ = problem_with(lambda p: decay(p).T)
    with pytest.raises(ValueError, match="transposed"):
        next(in_lockstep(started(problem, size=len(TIMES) // len(SEEDS)), [], False))


def test_a_model_that_refuses_a_long_batch_gets_each_run_alone():
    problem, calls = problem_with(lambda p: decay(p) if len(p) <= 100 else 1 / 0)
    assert_as_alone(list(in_lockstep(started(problem), [], False)), problem)
    assert sum(rows > 100 for rows in calls) == 1


def test_an_error_waits_for_the_results_of_earlier_seeds():
    third = started(problem_with()[0])[2]
    while third.request is None:
        third.advance()
    problem, _ = problem_with(lambda p: decay(p).masked_fill(torch.isin(p[:, :1], third.request), torch.nan))
    results = in_lockstep(started(problem), [], False)
    assert torch.equal([next(results), next(results)][1].estimate, eki.invert(problem, None, None, 30, 1).estimate)
    with pytest.raises(eki.TooManyFailures) as caught:
        next(results)
    assert caught.value.ensemble.shape == (30, 3)


def test_interrupted_runs_resume_alone_without_solving_again(tmp_path):
    def interrupted(parameters):
        if len(calls) == 4:
            raise KeyboardInterrupt
        return decay(parameters)

    problem, calls = problem_with(interrupted, batch_size=70)
    runs = started(problem, folder=tmp_path)
    with pytest.raises(KeyboardInterrupt), closing(in_lockstep(runs, [], False)) as results:
        list(results)
    for run in runs:
        run.close()
    resumed = [eki.invert(problem, None, None, 30, seed, checkpoint=tmp_path / f"{seed}.pt") for seed in SEEDS]
    assert sum(calls) - calls[3] == sum(result.model_evaluations for result in resumed)
    assert_as_alone(resumed, problem)


def test_large_problems_and_programs_run_one_at_a_time():
    assert width(problem_with()[0], eki.Direct(), 100) >= 50
    assert width(eki.InverseProblem(decay, PRIOR, torch.zeros(10**6), 1.0), eki.Direct(), 100) == 1
    assert width(eki.InverseProblem(eki.Function(print), PRIOR, DATA, 1.0), eki.Direct(), 100) == 1


@pytest.mark.parametrize("algebra_device", [None, "cpu"])
def test_joined_calls_are_made_on_the_models_device(algebra_device):
    with PretendGpu():
        times = TIMES.to(DEVICE)
        problem = eki.InverseProblem(
            lambda p: p[:, :1] * times, PRIOR, DATA.to(DEVICE), 0.05, algebra_device=algebra_device
        )
        results = list(in_lockstep(started(problem, update=eki.ESMDA(2)), [], False))
        assert {result.ensemble.device for result in results} == {problem.device}


def test_the_commands_repeats_share_their_calls(cli, tmp_path):
    (tmp_path / "m.py").write_text("def f(a, t):\n    open('calls', 'a').write('.')\n    return (a * t).sin()\n")
    (tmp_path / "d.csv").write_text("t,value\n0.2,0.21\n0.5,0.46\n1,0.85\n")
    problem = {
        "model": {"function": "m.py:f", "batched": True},
        "priors": {"a": {"distribution": "normal", "loc": 0.8, "scale": 0.3}},
        "data": {"file": "d.csv", "inputs": ["t"]},
        "noise_std": 0.02,
    }
    (tmp_path / "p.yaml").write_text(yaml.safe_dump({"problem": problem, "figures": False}))
    cli("p.yaml", "repeats=8", "hydra.run.dir=all")
    together = (tmp_path / "calls").stat().st_size
    cli("p.yaml", "seed=5", "hydra.run.dir=one")
    assert together < 2 * ((tmp_path / "calls").stat().st_size - together)
    assert [run["seed"] for run in stored_runs("all")] == list(range(8))
    assert torch.equal(eki.Result.load("all/repeats/seed-5.pt").ensemble, eki.Result.load("one/result.pt").ensemble)
