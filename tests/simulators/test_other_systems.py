"""What macOS and Windows do otherwise, as far as it can be shown on Linux."""

import subprocess
import sys

import pytest
import torch
from machines import until, working_in

import torch_eki as eki
from torch_eki.simulators import processes, warden

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="looks into /proc for what is left")

STRAY = "setsid sh -c 'touch started; exec sleep 300' & wait"  # a child that leaves its session


@pytest.fixture
def no_proc(tmp_path, monkeypatch):
    pytest.importorskip("psutil")
    monkeypatch.setattr(warden, "_PROC", tmp_path / "absent")


def test_without_proc_a_timeout_ends_a_programs_stray_children(tmp_path, no_proc):
    with pytest.raises(eki.TooManyFailures, match="timed out"):
        eki.Command(["sh", "-c", STRAY], timeout=0.5, work_dir=tmp_path)(torch.ones(1, 1))
    until(lambda: not working_in(tmp_path), 30)


def test_without_proc_an_interrupt_ends_a_functions_children(tmp_path, no_proc):
    def interrupted():
        with warden.guarding():
            children.append(subprocess.Popen(["sh", "-c", STRAY], cwd=tmp_path))
            until((tmp_path / "started").exists)
            raise KeyboardInterrupt

    children = []
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert children[0].wait(30) < 0
    until(lambda: not working_in(tmp_path), 30)


def test_on_windows_a_program_is_found_without_its_suffix(tmp_path, monkeypatch):
    for name in ("simulate.exe", "simulate", "v1.2.bat"):
        (tmp_path / name).touch(0o755)
    monkeypatch.setenv("PATHEXT", ".COM;.EXE;.BAT;")
    assert processes.executable(tmp_path / "v1.2") is None
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        found = [eki.Command([name], base=tmp_path)._program.arguments[0] for name in ("./simulate", "./v1.2")]
    assert found == [str(tmp_path / "simulate.exe"), str(tmp_path / "v1.2.bat")]
