"""What becomes of a solve whose Slurm job ends without a result. Shell scripts stand in for Slurm's commands."""

import os
import sys

import pytest
from cases import double
from machines import until

import torch_eki as eki
from torch_eki.simulators import slurm

pytest.importorskip("submitit", reason="needs the slurm extra")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")

SCRIPTS = {
    "sbatch": 'echo >> submitted; echo "Submitted batch job $(grep -c "" submitted)"',
    "squeue": 'echo "$(grep -c "" submitted) $(cat state)"',
    "scancel": 'echo "$@" >> cancelled',
    "srun": "exit 1",
}


@pytest.fixture
def queue(tmp_path, monkeypatch):
    for name, text in SCRIPTS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\ncd '{tmp_path}'\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "submitted").touch()
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "_QUEUE_SECONDS", (0, 0))
    monkeypatch.setattr(slurm, "_LATE_SECONDS", 0)
    return tmp_path


def submitted(queue):
    return (queue / "submitted").read_text().count("\n")


@pytest.mark.parametrize(
    "state, jobs, message",
    [
        ("NODE_FAIL", 3, "ended as NODE_FAIL, in attempt 3"),
        ("COMPLETED", 3, "ended as COMPLETED, in attempt 3"),
        ("CANCELLED", 1, "was cancelled"),
        ("TIMEOUT", 1, "needed more than timeout_min"),
    ],
)
def test_a_lost_job_stops_the_run_and_is_no_failure(state, jobs, message, queue):
    (queue / "state").write_text(state)
    with slurm.SlurmJobs(1, queue / "jobs", {}) as executor:
        with pytest.raises(eki.InversionError, match=f"job {jobs} {message}.*does not count against the model"):
            eki.Function(abs, executor=executor)(double([[1.0]]))
    assert submitted(queue) == jobs


def test_no_more_jobs_are_queued_than_asked_for_and_shutting_down_cancels_them(queue):
    (queue / "state").write_text("PENDING")
    with slurm.SlurmJobs(2, queue / "jobs", {}) as executor:
        futures = [executor.submit(abs, number) for number in range(5)]
        until(lambda: submitted(queue) == 2)
        futures[0].cancel()
        until(lambda: submitted(queue) == 3)
    assert submitted(queue) == 3
    assert all(future.cancelled() for future in futures)
    one, rest = (queue / "cancelled").read_text().split()
    assert (one, rest[:17]) == ("1", "--name=torch-eki-")


def test_a_job_that_slurm_refuses_stops_the_run_with_slurms_words(queue):
    (queue / "sbatch").write_text("#!/bin/sh\necho 'invalid partition specified' >&2; exit 1\n")
    with slurm.SlurmJobs(1, queue / "jobs", {"partition": "absent"}) as executor:
        with pytest.raises(eki.InversionError, match="Slurm refused.*invalid partition"):
            eki.Function(abs, executor=executor)(double([[1.0]]))


@pytest.mark.parametrize(
    "settings, message",
    [({"partiton": "cpu"}, "got 'partiton'"), ({"timeout_min": "1h"}, "timeout_min"), ({"setup": "ml x"}, "a list")],
)
def test_bad_settings_are_refused(settings, message, queue):
    with pytest.raises((TypeError, ValueError), match=message):
        slurm.SlurmJobs(1, queue / "jobs", settings)
