"""What the launchers ask for, where a sweep's jobs go, and which device each gets."""

import os
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
import yaml
from machines import Simulator

from torch_eki.app.reading import devices
from torch_eki.app.running import job


@pytest.fixture
def simulator(tmp_path):
    return Simulator(tmp_path / "model")


@pytest.mark.parametrize(
    "overrides, expected",
    [
        ([], (1, None, 20)),
        (["threads=2", "problem.model.workers=3", "device=cuda"], (6, 1, 20)),
        (["problem.model.workers=50", "problem.model.slurm=true", "checkpoint=false"], (1, None, 0)),
        (["problem.model.workers=1,4,2", "device=cpu,cuda"], (4, 1, 20)),
    ],
)
def test_the_slurm_preset_asks_for_what_the_jobs_use(overrides, expected, simulator, cli, monkeypatch, capsys):
    plugin = pytest.importorskip("submitit", reason="needs the slurm extra")
    asked = {}

    class Engine:
        def __init__(self, **settings):
            asked.update(settings)

        def update_parameters(self, **settings):
            asked.update(settings)
            raise KeyboardInterrupt

    monkeypatch.setattr(plugin, "AutoExecutor", Engine)
    with pytest.raises(SystemExit):
        cli(simulator.problem, "launcher=slurm", *overrides)  # without -m
    assert (asked["cpus_per_task"], asked["gpus_per_node"], asked["slurm_max_num_timeout"]) == expected
    printed = capsys.readouterr()
    assert "Jobs that were submitted go on" in printed.err
    assert re.search(f"asks Slurm for {expected[0]} cores?, {expected[1] or 'no'} GPU, 8 GB, 120 minutes", printed.out)


@pytest.mark.parametrize(
    "override, message",
    [
        ("launcher=slurm", "launcher=slurm needs Slurm"),
        ("problem.model.slurm=true", "problem.model.slurm needs Slurm"),
        ("problem.model.slurm=4", "must be true or settings"),
    ],
)
def test_slurm_is_refused_where_there_is_none(override, message, simulator, cli, monkeypatch, tmp_path):
    pytest.importorskip("submitit", reason="needs the slurm extra")
    (tmp_path / "sh").symlink_to(shutil.which("sh"))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match=message):
        cli(simulator.problem, override)


def test_a_sweep_resumed_with_more_values_solves_only_the_new_jobs(simulator, cli):
    def sweep(*overrides):
        """Return the number of new jobs, which alone may have made solves."""
        before, solves = set(Path("s").glob("*/result.pt")), len(simulator.finished())
        cli("-m", simulator.problem, "hydra.sweep.dir=s", "update.schedule=1", *overrides)
        new = set(Path("s").glob("*/result.pt")) - before
        assert len(simulator.finished()) - solves == sum(torch.load(path)["model_evaluations"] for path in new)
        return len(new)

    assert sweep("seed=1,2") == 2
    assert sweep("seed=0,1,2") == 1  # other numbers
    assert sweep("update.inflation=1.1,1.0", "seed=2,0", "problem.model.workers=2") == 2  # other names
    folders = sorted(Path("s").glob("[0-9]*"))
    settings = [yaml.safe_load((folder / ".hydra/config.yaml").read_text()) for folder in folders]
    assert len({(one["seed"], one["update"]["inflation"]) for one in settings}) == len(folders) == 5


def test_jobs_get_a_free_gpu_in_whatever_order_they_end(monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "_gpu_count", lambda name: 2)
    monkeypatch.delitem(os.environ, "SLURM_JOB_ID", raising=False)

    def device(number, stack):
        return devices.choose_device("auto", devices.claim_gpu("auto", number, tmp_path, stack)).index

    with ExitStack() as slow:
        assert device(0, slow) == 0
        for number in (1, 2, 3):
            with ExitStack() as quick:
                assert device(number, quick) == 1


def test_auto_falls_back_to_the_cpu_for_a_numpy_function(simulator, cli, monkeypatch):
    from pretend_gpu import PretendGpu

    monkeypatch.setattr(devices, "_gpu_count", lambda name: 1)
    monkeypatch.setattr(job.torch.cuda, "set_device", lambda device: None)
    text = "import numpy as np\ndef model(k):\n    return np.hstack([k.numpy(), k.numpy() ** 2])\n"
    (simulator.folder / "model.py").write_text(text)
    model = ["problem.model.command=null", "problem.model.function=model.py:model", "problem.model.batched=true"]
    with PretendGpu():
        assert "runs on the CPU" in cli(simulator.problem, *model, "hydra.run.dir=r")
        with pytest.raises(SystemExit, match="CUDA tensor to NumPy"):
            cli(simulator.problem, *model, "device=cuda")
    assert torch.load("r/result.pt")["iterations"] == 2
