"""The model on a GPU, and the algebra on the CPU."""

import pytest
import torch
from cases import METHODS, RULES, assert_same_result, decay, decay_problem
from machines import Simulator
from pretend_gpu import DEVICE, PretendGpu

import torch_eki as eki
from torch_eki.app.reading import devices

PAIRS = {name: (method, RULES["tempered"]) for name, method in METHODS.items()}
PAIRS["posterior"] = eki.Posterior(draws=200, budget=30), None


class OnTheGpu:
    def __init__(self):
        self.calls = 0

    def __call__(self, parameters):
        assert parameters.device == DEVICE
        self.calls += 1
        return decay(parameters)


def split(model):
    return decay_problem(model, observations=decay_problem().observations.to(DEVICE), algebra_device="cpu")


@pytest.mark.parametrize("name", PAIRS)
def test_only_the_model_is_on_the_gpu_and_the_answer_is_the_same(name, tmp_path):
    def interrupt(entry):
        raise KeyboardInterrupt

    with PretendGpu():
        problem = split(OnTheGpu())
        with pytest.raises(KeyboardInterrupt):
            eki.invert(problem, *PAIRS[name], 20, checkpoint=tmp_path / "run.pt", callbacks=[interrupt])
        result = eki.invert(problem, *PAIRS[name], 20, checkpoint=tmp_path / "run.pt")
        assert {tensor.device.type for tensor in (result.estimate, result.ensemble, result.prediction)} == {"cpu"}
    assert_same_result(result, eki.invert(decay_problem(), *PAIRS[name], 20))


@pytest.mark.parametrize("name", ["direct", "local_pc"])
def test_the_host_waits_twice_a_model_call(name):
    with PretendGpu() as gpu:
        problem, before = split(model := OnTheGpu()), len(gpu.waits)
        eki.invert(problem, *PAIRS[name], 20)
    assert len(gpu.waits) - before == 2 * model.calls  # the points go up, and the outputs come down


def test_further_solves_are_made_on_the_gpu():
    result = eki.invert(decay_problem(), update=RULES["tempered"], ensemble_size=20)
    with PretendGpu():
        found = eki.predict(split(OnTheGpu()), result, solves=10)
    assert torch.equal(found.draws, eki.predict(decay_problem(), result, solves=10).draws)


def test_a_checkpoint_moves_between_placements(tmp_path):
    options = {"ensemble_size": 20, "checkpoint": tmp_path / "run.pt"}
    with PretendGpu():
        problem = decay_problem(observations=decay_problem().observations.to(DEVICE))
        eki.invert(problem, update=eki.RegularizingEKI(max_iterations=2), **options)
        result = eki.invert(split(decay), **options)
    torch.testing.assert_close(result.ensemble, eki.invert(decay_problem(), ensemble_size=20).ensemble)


@pytest.fixture
def one_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_gpu_count", lambda name: 1)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)


@pytest.mark.parametrize("place", ["null", "cpu"])
@pytest.mark.parametrize("own", [False, True], ids=["example", "own"])
def test_the_command_writes_the_cpus_result(place, own, one_gpu, cli, tmp_path):
    settings = ["method=direct", "update.max_iterations=2", "ensemble_size=10", "figures=false"]
    if own:
        simulator = Simulator(tmp_path / "model")
        text = "import torch\ndef model(k):\n    print('model on', k.device)\n    return torch.hstack([k, k * k])\n"
        (simulator.folder / "model.py").write_text(text)
        model = ["problem.model.command=null", "problem.model.function=model.py:model", "problem.model.batched=true"]
        settings = [simulator.problem, *model]
    with PretendGpu():
        printed = cli(*settings, "device=cuda", f"algebra_device={place}", "hydra.run.dir=gpu")
    assert "model on cpu" not in printed
    assert ("model on cuda:0" in printed) == own
    cli(*settings, "device=cpu", "hydra.run.dir=cpu")
    torch.testing.assert_close(*(eki.Result.load(f"{name}/result.pt").ensemble for name in ("gpu", "cpu")))


def test_work_that_the_gpu_still_has_queued_is_timed(monkeypatch):
    clock = {"now": 0.0, "queued": 0.0}

    def model(parameters):
        clock["queued"] += len(parameters)
        return decay(parameters)

    monkeypatch.setattr("time.perf_counter", lambda: clock["now"])
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "synchronize", lambda device: clock.update(now=clock["queued"]))
    with PretendGpu():
        result = eki.invert(split(model), eki.AMPC(), ensemble_size=20)
    assert result.offline_seconds == result.offline_evaluations
    assert result.online_seconds == result.model_evaluations - result.offline_evaluations


def test_a_bad_place_is_refused(cli):
    with pytest.raises(ValueError, match="algebra_device"):
        decay_problem(algebra_device="processor")
    with pytest.raises(SystemExit, match="algebra_device.*cpu"):
        cli("algebra_device=cuda")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("name", ["direct", "local_pc"])
def test_real_cuda_gives_the_cpus_result(name):
    there, here = (eki.invert(problem, *PAIRS[name]) for problem in (split(OnTheGpu()), decay_problem()))
    torch.testing.assert_close(there.estimate, here.estimate, rtol=1e-5, atol=0)
