import itertools

import pytest
import torch
from cases import METHODS, RULES, decay_problem, example
from pretend_gpu import DEVICE, PretendGpu

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.devices import choose_device, parallel_jobs
from torch_eki.app.reading.examples import example_case

COMBINATIONS = [*itertools.product(["direct"], RULES), *itertools.product(list(METHODS)[1:], ["regularizing"])]


def on(device, **changes):
    return decay_problem(observations=decay_problem().observations.to(device), **changes)


def test_the_pretence_catches_what_cuda_would():
    with PretendGpu() as gpu:
        there = torch.ones(2, device=DEVICE)
        with pytest.raises(RuntimeError, match="both devices"):
            there + torch.ones(2)
        assert float((there * 2).sum()) == 4
    assert gpu.waits == ["__float__"]


@pytest.mark.parametrize("method, rule", COMBINATIONS)
def test_a_run_stays_on_its_device_through_failures_and_a_resumption(method, rule, tmp_path):
    def forward(x):
        return decay_problem().forward(x).masked_fill(x[:, :1] > 3.0, torch.nan)

    expected = eki.invert(on("cpu", forward=forward), METHODS[method], RULES[rule], 40)
    with PretendGpu():
        run = eki.AskTell(on(DEVICE), METHODS[method], RULES[rule], 40, checkpoint=tmp_path / "run.pt")
        for _ in range(2):
            run.tell(forward(run.ask())) if not run.done else None
        run = eki.AskTell(on(DEVICE), METHODS[method], RULES[rule], 40, checkpoint=tmp_path / "run.pt")
        while not run.done:
            run.tell(forward(run.ask()))
        result = run.result()
        assert result.estimate.device == result.ensemble.device == result.prediction.device == DEVICE
        assert "rate" in str(result)
    torch.testing.assert_close(result.ensemble, expected.ensemble)


def waits_per_iteration(problem, method, rule, size):
    with PretendGpu() as gpu:
        counts = []
        result = eki.invert(problem(), method, rule, size, callbacks=[lambda _: counts.append(len(gpu.waits))])
    assert result.iterations > 2
    return [after - before for before, after in itertools.pairwise(counts[:-2] or counts)]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("size", [10, 200])
def test_an_iteration_synchronises_a_few_times_whatever_the_size(rule, size):
    assert max(waits_per_iteration(lambda: on(DEVICE, noise_std=0.002), eki.Direct(), RULES[rule], size)) <= 7


@pytest.mark.parametrize("method, most", [("direct", 7), ("pc", 7), ("ampc", 22), ("local_pc", 70)])
def test_the_papers_example_synchronises_a_few_times(method, most):
    settings = config.compose("example=example2")["example"]
    rule = eki.RegularizingEKI(max_iterations=6)
    assert max(waits_per_iteration(lambda: example_case(settings, DEVICE).problem, METHODS[method], rule, 100)) <= most


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("method, rule", COMBINATIONS)
def test_real_cuda_gives_the_cpus_result(method, rule):
    there, here = (eki.invert(on(device), METHODS[method], RULES[rule]) for device in ("cuda", "cpu"))
    torch.testing.assert_close(there.estimate.cpu(), here.estimate, rtol=1e-5, atol=0)


@pytest.mark.parametrize("method", [eki.Direct(), eki.PC(4), eki.AMPC()], ids=["direct", "pc", "ampc"])
def test_float32_is_as_good_as_float64_on_example_1(method):
    cases = example(1, torch.float32), example(1)
    single, full = (eki.invert(case.problem, method) for case in cases)
    assert single.estimate.dtype == single.ensemble.dtype == torch.float32
    assert cases[0].relative_error(single.estimate) == pytest.approx(cases[1].relative_error(full.estimate), rel=0.2)


def test_auto_deals_jobs_over_the_gpus_that_the_scheduler_granted(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    for name in ("SLURM_JOB_ID", "CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    assert [choose_device("auto", job).index for job in range(4)] == [0, 1, 2, 0]
    assert choose_device("cuda:2", 0).index == 2
    assert parallel_jobs(1, "auto") == 3
    assert parallel_jobs(10_000, "cpu") == 1
    with pytest.raises(ValueError, match="sees 3"):
        choose_device("cuda:3", 0)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert choose_device("auto", 1).type == "cpu"
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert choose_device("auto", 2) == torch.device("cuda", 0)
