"""One run at a time on a checkpoint, and files that outlast a crash."""

import multiprocessing
import os
import stat
import time

import pytest
import torch
from cases import assert_same_result, decay, decay_problem
from machines import Simulator, until

import torch_eki as eki
from torch_eki.storage import files
from torch_eki.storage.lock import Lock


def test_a_second_process_is_refused_until_the_first_dies_though_its_child_lives(tmp_path):
    def hold():
        run = eki.AskTell(decay_problem(), checkpoint=tmp_path / "run.pt")
        if os.fork() == 0:  # as a forked worker
            until(lambda: (tmp_path / "over").exists())
            os._exit(0)
        (tmp_path / "held").touch()
        time.sleep(600)
        return run

    (holder := multiprocessing.get_context("fork").Process(target=hold)).start()
    try:
        until((tmp_path / "held").exists)
        with pytest.raises(ValueError, match=rf"run.pt is in use by another run \(process {holder.pid} on"):
            eki.invert(decay_problem(), checkpoint=tmp_path / "run.pt")
        holder.kill()
        holder.join()
        assert_same_result(eki.invert(decay_problem(), checkpoint=tmp_path / "run.pt"), eki.invert(decay_problem()))
    finally:
        holder.kill()
        (tmp_path / "over").touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["held", "over", "run.pt"]


def test_a_second_run_of_the_same_process_is_refused_by_any_path(tmp_path):
    def second(entry):
        eki.invert(decay_problem(), checkpoint=tmp_path / "link" / "run.pt")

    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(ValueError, match="in use"):
        eki.invert(decay_problem(), checkpoint=tmp_path / "run.pt", callbacks=[second])
    second(None)  # the failure has released it


def test_a_later_ask_tell_takes_over_from_an_idle_one(tmp_path):
    first, second = (eki.AskTell(decay_problem(), checkpoint=tmp_path / "run.pt") for _ in range(2))
    second.tell(outputs := decay(second.ask()))
    with pytest.raises(ValueError, match="taken it over"):
        first.tell(outputs)


def test_a_second_command_leaves_the_first_ones_folder_alone(cli, tmp_path):
    simulator = Simulator(tmp_path / "model")
    (lock := Lock(tmp_path / "run" / "job")).acquire()
    with pytest.raises(SystemExit, match="Error: run is in use by another run"):
        cli(simulator.problem, "hydra.run.dir=run")
    lock.release()
    assert not (tmp_path / "run" / "error.txt").exists()
    assert not simulator.finished()


def test_the_folder_is_synced_after_a_rename(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda d: synced.append((stat.S_ISDIR(os.fstat(d).st_mode), path.exists())))
    files.save(path := tmp_path / "file.pt", "solve", {})
    assert synced == [(False, False), (True, True)]


def test_what_a_crash_left_half_written_is_made_again(tmp_path):
    path = tmp_path / "run.pt"
    eki.AskTell(decay_problem(), checkpoint=path)
    (tmp_path / "run.pt.solves").mkdir()
    (tmp_path / "run.pt.solves" / "0.pt").touch()
    (tmp_path / f".run.pt.{'a' * 32}.partial").touch()
    assert torch.equal(eki.invert(decay_problem(), checkpoint=path).ensemble, eki.invert(decay_problem()).ensemble)
    assert list(tmp_path.iterdir()) == [path]
