"""The command on a real Slurm, with two nodes of two CPUs and no GPU."""

import json
import signal
from pathlib import Path

import pytest
from cases import assert_same_result
from machines import COMMAND, Simulator, private_slurm, until, working_in

import torch_eki as eki


@pytest.fixture(scope="module")
def cluster():
    with private_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(cluster):
    yield cluster
    if jobs := cluster.jobs():
        cluster.run("scancel", *jobs)
        until(lambda: not cluster.jobs())


@pytest.fixture
def simulator(tmp_path):
    yield (simulator := Simulator(tmp_path / "model"))
    simulator.let_go()


def clean_result(cli, *overrides):
    cli(Simulator(Path("clean").absolute()).problem, "hydra.run.dir=clean/run", *overrides)
    return eki.Result.load("clean/run/result.pt")


def test_a_sweep_needs_no_override_but_the_launcher(slurm, simulator, cli, tmp_path):
    slurm.run(*COMMAND, "-m", simulator.problem, "seed=0,1", "launcher=slurm", folder=tmp_path)
    (sweep,) = Path("outputs").iterdir()
    assert_same_result(eki.Result.load(sweep / "1_seed=1/result.pt"), clean_result(cli, "seed=1"))
    assert json.loads((sweep / "0_seed=0/summary.json").read_text())["finished"]
    assert len({job for _, job in simulator.finished()} - {"here"}) == 2


def test_a_requeued_job_ends_as_if_nothing_had_happened(slurm, simulator, cli, tmp_path):
    def restarted(count):
        return lambda: f"Restarts={count}" in slurm.run("scontrol", "show", "job", job) and not simulator.running()

    simulator.hold(after=1)  # where both workers are held, so that no solve is between its end and its record
    with slurm.start([*COMMAND, simulator.problem, "launcher=slurm", "problem.model.workers=2"], tmp_path) as command:
        simulator.wait_until_held(2, command)
        (job,) = slurm.jobs()
        assert "NumCPUs=2" in slurm.run("scontrol", "show", "job", job)
        slurm.run("scontrol", "requeue", job)  # as a pre-emption does
        until(restarted(1))
        simulator.hold(after=4)
        simulator.wait_until_held(2, command)
        slurm.run("scancel", "--signal=USR2", job)  # the warning before the time limit
        until(restarted(2))
        simulator.let_go()
        printed = command.communicate(timeout=300)[0]
    assert command.returncode == 0, printed
    (path,) = Path("outputs").glob("*/0/result.pt")
    result = eki.Result.load(path)
    assert_same_result(result, clean_result(cli))
    assert len(simulator.finished()) == result.model_evaluations


def test_scancel_leaves_no_process(slurm, simulator, tmp_path):
    simulator.hold(after=1)
    with slurm.start([*COMMAND, simulator.problem, "launcher=slurm", "problem.model.workers=2"], tmp_path) as command:
        simulator.wait_until_held(2, command)
        slurm.run("scancel", *slurm.jobs())
        printed = command.communicate(timeout=300)[0]
    assert command.returncode == 1
    assert "Slurm ended the job.\nTo resume, add: hydra.sweep.dir=" in printed
    until(lambda: not slurm.jobs() and not working_in(tmp_path))
    assert len(list(tmp_path.glob("outputs/*/0/checkpoints/*.solves/*"))) == 1  # the killed ones are not recorded


def test_solves_run_as_slurm_jobs_which_end_with_the_command(slurm, simulator, cli, tmp_path):
    small = ["update=regularizing", "update.max_iterations=1", "ensemble_size=2"]
    on_slurm = ["problem.model.slurm={partition:cpu,timeout_min:5}", "problem.model.workers=2", "hydra.run.dir=run"]
    simulator.hold(after=2)
    with slurm.start([*COMMAND, simulator.problem, *small, *on_slurm], tmp_path) as command:
        simulator.wait_until_held(1, command)
        command.send_signal(signal.SIGKILL)
    until(lambda: not slurm.jobs() and not working_in(tmp_path))
    simulator.let_go()
    slurm.run(*COMMAND, simulator.problem, *small, *on_slurm, folder=tmp_path)
    assert_same_result(result := eki.Result.load("run/result.pt"), clean_result(cli, *small))
    solves = simulator.finished()
    assert len({job for _, job in solves} - {"here"}) == len(solves) == result.model_evaluations
    assert len(list(Path("run/slurm").iterdir())) <= 4  # the folder and the script of each job that was cancelled


def test_a_solve_may_take_two_nodes(slurm, tmp_path):
    (tmp_path / "data.csv").write_text("value\n2\n")
    (tmp_path / "problem.yaml").write_text(
        """problem:
  model:
    command: [sh, -c, "srun printenv SLURMD_NODENAME | sort -u | wc -l"]
    output_file: stdout.txt
    slurm: {partition: pair, nodes: 2, timeout_min: 5}
  priors: {k: {distribution: normal, loc: 1, scale: 1}}
  data: {file: data.csv}
  noise_std: 1
"""
    )
    assert "the model's are all 2" in slurm.run(*COMMAND, "check", "problem.yaml", folder=tmp_path)
