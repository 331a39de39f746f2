import os
import sys

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run torch-eki in this process and in tmp_path. Returns what it printed; a failure raises SystemExit."""
    from torch_eki.app.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["torch-eki", *map(str, arguments)])
        monkeypatch.setitem(os.environ, "HYDRA_FULL_ERROR", "0")
        capsys.readouterr()
        main()
        return capsys.readouterr().out

    return run
