"""An accident of the machine never becomes a failed solve, never changes the answer, and leaves nothing running."""

import errno
import itertools
import math
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import workers
from cases import assert_same_result, decay_problem, double
from machines import COMMAND, Simulator, default_signals, processes, started, until, working_in

import torch_eki as eki
from torch_eki.simulators import accidents, warden
from torch_eki.simulators import processes as programs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc")

POINTS = double([[1.0], [2.0], [3.0]])
# The decay model. It fails of its own accord at about one point in ten. The folder `doomed` has one solve killed
# halfway through its output.
DECAY = """\
echo $$ >> "${0%/*}/started"
[ -d "${0%/*}/doomed" ] && rmdir "${0%/*}/doomed" && echo 1 > output.txt && kill -KILL $$
exec awk -v a="$1" -v b="$2" 'BEGIN {
    if (int(a * 1e6) % 10 == 0) exit 3
    for (i = 0; i < 12; i++) printf "%.17g\\n", a * exp(-b * (0.2 + i * 2.8 / 11)) > "output.txt" }'
"""


@pytest.fixture
def simulator(tmp_path):
    yield (simulator := Simulator(tmp_path / "model"))
    simulator.let_go()


@contextmanager
def forked(function):
    """Run `function` in a copy of this process, in which SIGUSR2 raises SystemExit as under submitit."""

    def run():
        default_signals()
        signal.signal(signal.SIGUSR2, lambda *_: sys.exit(-1))
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        function()

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


@contextmanager
def handling(number, handler):
    earlier = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, earlier)


@pytest.mark.parametrize(
    "method, update",
    [(eki.Direct(), eki.ESMDA(5)), (eki.LocalPC(), eki.TemperedEKI()), (eki.Posterior(draws=200, budget=30), None)],
    ids=["direct", "local_pc", "posterior"],
)
def test_accidents_at_random_moments_do_not_change_the_answer(method, update, tmp_path):
    import resource

    script, log, chance = tmp_path / "decay.sh", tmp_path / "started", random.Random(type(method).__name__)
    script.write_text(DECAY)

    def invert(checkpoint, threads=1):
        with ThreadPoolExecutor(threads) as pool:
            executor = pool if threads > 1 else None
            model = eki.Command(["sh", script, "{size}", "{rate}"], executor=executor, work_dir=tmp_path / "members")
            return eki.invert(decay_problem(model), method, update, 10, checkpoint=checkpoint)

    def stumble(accident, threads, solves, delay, killed):
        """Let the accident happen `delay` seconds after so many `solves` have started, of which one is `killed`."""

        def happen():
            if accident == "full disk":
                resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
            else:
                os.kill(os.getpid(), accident)
            happened.set()

        def start(*arguments):
            number = next(numbers)
            if number == killed:
                (tmp_path / "doomed").mkdir(exist_ok=True)
            if number == solves:
                threading.Timer(delay, happen).start()
            if number > solves + 1:  # on a busy machine the run could otherwise end before the timer gets its turn
                happened.wait()
            return run(*arguments)

        numbers, happened, run = itertools.count(1), threading.Event(), programs._run
        programs._run = start
        invert(tmp_path / "run.pt", threads)

    clean = invert(None)
    kinds = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL, signal.SIGUSR2, "full disk"]
    for accident in chance.sample(kinds, len(kinds)):
        solves = chance.randint(1, clean.model_evaluations // 10)
        moment = chance.choice([1, 2]), solves, chance.random() / 200, chance.randint(1, solves)
        with forked(partial(stumble, accident, *moment)) as process:
            process.join(120)
            assert process.exitcode not in (None, 0)
        until(lambda: not working_in(tmp_path))
    (tmp_path / "doomed").mkdir(exist_ok=True)
    assert_same_result(invert(tmp_path / "run.pt"), clean)
    assert not (tmp_path / "doomed").exists()
    assert len(log.read_text().split()) <= 2 * clean.model_evaluations + 4 * len(kinds)  # killed, or in flight


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL, signal.SIGUSR2])
@pytest.mark.parametrize("pool", [None, "threads", "processes"])
def test_a_stopped_run_does_not_wait_for_its_programs_and_leaves_none(number, pool, simulator):
    def solve():
        os.chdir(simulator.folder)
        fork = multiprocessing.get_context("fork")
        with ProcessPoolExecutor(2, fork) if pool == "processes" else ThreadPoolExecutor(2) as executor:
            arguments = ["sh", simulator.script, "{k}", "{output}"]
            eki.Command(arguments, executor=pool and executor, work_dir=simulator.folder)(POINTS, ["k"])

    simulator.hold(after=0)
    with forked(solve) as process:
        simulator.wait_until_held(2 if pool else 1)
        os.kill(process.pid, number)
        until(lambda: not process.is_alive() and not working_in(simulator.folder))
    assert simulator.finished() == []


@pytest.mark.parametrize(
    "number, overrides",
    [
        (signal.SIGTERM, ["problem.model.workers=2"]),
        (signal.SIGKILL, ["-m", "seed=0,1", "launcher=joblib", "hydra.launcher.n_jobs=2"]),
    ],
    ids=["run", "joblib"],
)
def test_a_stopped_command_leaves_no_process(number, overrides, simulator, tmp_path):
    if "-m" in overrides:
        pytest.importorskip("hydra_plugins.hydra_joblib_launcher", reason="needs the joblib extra")
    simulator.hold(after=0 if "-m" in overrides else 1)  # a run's first solve is made alone
    with started([*COMMAND, simulator.problem, *overrides], tmp_path) as command:
        simulator.wait_until_held(2, command)
        command.send_signal(number)
        until(lambda: not working_in(tmp_path))
        if number == signal.SIGTERM:
            assert (command.wait(), command.stdout.read().splitlines()[-1]) == (143, "Stopped by SIGTERM.")


def test_programs_that_a_function_starts_end_with_the_command(simulator, cli):
    (simulator.folder / "model.py").write_text(
        f"import subprocess\ndef model(k):\n    subprocess.run(['sh', '{simulator.script}', '1', 'out'])\n"
    )
    simulator.hold(after=0)
    with forked(lambda: cli(simulator.problem, "problem.model.command=null", "problem.model.function=model.py:model")):
        simulator.wait_until_held()
    until(lambda: not simulator.running())


def test_a_timeout_also_kills_children_that_left_the_session(simulator):
    simulator.hold(after=0)
    with pytest.raises(eki.TooManyFailures, match="timed out"):
        eki.Command(["sh", simulator.script, "1", "{output}"], timeout=0.3, work_dir=simulator.folder)(POINTS[:1])
    assert not simulator.running()


@pytest.mark.parametrize("swallowed", [False, True])
@pytest.mark.parametrize("raised", [SystemExit, RuntimeError])  # submitit's, when it requeues and when it gives up
def test_what_a_signal_handler_raises_ends_the_run(raised, swallowed):
    def stop(*_):
        raise raised

    def model(values):
        with suppress(BaseException if swallowed else ()):
            signal.raise_signal(signal.SIGUSR2)
        return values * torch.nan

    with handling(signal.SIGUSR2, stop):
        with pytest.raises(raised) as caught:
            eki.Function(model)(POINTS)
        assert type(caught.value) is raised
        assert signal.getsignal(signal.SIGUSR2) is stop


def test_a_function_that_exits_by_itself_fails_alone():
    assert eki.Function(lambda v: sys.exit(1) if v[0] == 2 else v)(POINTS).isnan().tolist() == [[0], [1], [0]]


@pytest.mark.parametrize("death", ["kill -KILL $$", "kill -TERM $$", "sh -c 'kill -HUP $$'; exit $?"])
def test_a_killed_program_is_run_again(death, tmp_path):
    script = f"if mkdir {tmp_path}/once; then {death}; fi; echo {{k}} > output.txt"
    with handling(signal.SIGHUP, signal.SIG_DFL), handling(signal.SIGTERM, signal.SIG_DFL):
        assert torch.equal(eki.Command(["sh", "-c", script], work_dir=tmp_path / "members")(POINTS, ["k"]), POINTS)
    assert not list((tmp_path / "members").iterdir())


def test_a_program_that_fails_as_the_scheduler_signals_the_job_is_run_again(tmp_path):
    script = f"if mkdir {tmp_path}/once; then kill -TERM {os.getpid()}; exit 1; fi; echo {{k}} > output.txt"
    with handling(signal.SIGTERM, lambda *_: None):  # as submitit has it
        assert torch.equal(eki.Command(["sh", "-c", script])(POINTS, ["k"]), POINTS)


@pytest.mark.parametrize("number, first", [(signal.SIGTERM, 1.0), (signal.SIGUSR1, 99.0)])
def test_what_a_program_writes_as_the_scheduler_ends_the_job_is_not_used(number, first, tmp_path):
    """A signal that this process merely answers, as with a line of progress, changes nothing."""
    early = f"kill -{int(number)} {os.getpid()}; echo 99 > output.txt; exit 0"
    script = f"if mkdir {tmp_path}/once; then {early}; fi; echo {{k}} > output.txt"
    with handling(number, lambda *_: None):
        assert eki.Command(["sh", "-c", script])(POINTS, ["k"]).flatten().tolist() == [first, 2, 3]


@pytest.mark.parametrize("status", [0, 1])
def test_a_program_that_slurm_signals_before_this_process_is_run_again(status, tmp_path, monkeypatch):
    monkeypatch.setattr(accidents, "_WARNING_SECONDS", 60)
    monkeypatch.setattr(accidents.signals, "_continued", accidents.signals._continued)  # to be restored

    def end(*_):
        accidents.signals._continued = -math.inf

    late = f"while kill -0 $$; do sleep 0.02; done; sleep 0.2; kill -TERM {os.getpid()}"
    early = f"kill -CONT {os.getpid()}; ({late}) & echo 99 > output.txt; exit {status}"
    script = f"if mkdir {tmp_path}/once; then {early}; fi; echo {{k}} > output.txt"
    with handling(signal.SIGTERM, end):
        assert torch.equal(eki.Command(["sh", "-c", script])(POINTS, ["k"]), POINTS)


@pytest.mark.parametrize("kind", ["program", "function"])
def test_the_time_that_a_job_is_suspended_is_no_timeout(kind, monkeypatch):
    def model(values):
        time.sleep(0.4)
        return values

    def clock():
        return time.monotonic() + 3600 * bool(next(looks))

    looks = itertools.count()
    monkeypatch.setattr(accidents, "time", SimpleNamespace(monotonic=clock, process_time=time.process_time))
    program = eki.Command(["sh", "-c", "sleep 0.4; echo {k} > output.txt"], timeout=60)
    adapter = program if kind == "program" else eki.Function(model, timeout=60)
    assert torch.equal(adapter(POINTS[:1], ["k"]), POINTS[:1])
    assert next(looks) > 1


def test_a_machine_that_cannot_start_another_process_ends_the_run(monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))

    monkeypatch.setattr(subprocess, "Popen", refuse)
    with pytest.raises(BlockingIOError):
        eki.Command(["true"])(POINTS)


@pytest.mark.parametrize("name, runs, cause", [("KILL", 3, "SIGKILL, 3 times"), ("SEGV", 1, "status -11")])
def test_a_program_that_always_dies_has_failed(name, runs, cause, tmp_path):
    script = f"echo >> {tmp_path}/log; ulimit -c 0; kill -{name} $$"
    with pytest.raises(eki.TooManyFailures, match=cause):
        eki.Command(["sh", "-c", script], work_dir=tmp_path)(POINTS[:1])
    assert (tmp_path / "log").read_text().count("\n") == runs


def test_a_full_disk_under_the_model_ends_the_run(tmp_path):
    def model(values):
        try:
            Path("/dev/full").write_text("1")
        except OSError as error:
            raise RuntimeError("could not write the mesh") from error

    for adapter in eki.Function(model), eki.Command(["env", "LC_ALL=C", "cp", "{input}", "/dev/full"]):
        with pytest.raises(OSError, match="No space left") as caught:
            adapter(POINTS)
        assert caught.value.errno == errno.ENOSPC


def test_a_disk_that_really_fills_up_stops_the_command_until_there_is_room(simulator, cli, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["unshare", "--mount", "sh", "-c", f"mount -t tmpfs -o size=1m none {disk} && echo ready && exec cat"]
    with subprocess.Popen(mount, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as keeper:
        if not keeper.stdout.readline():
            pytest.skip("needs the right to mount a small disk in a private namespace")
        disk = Path(f"/proc/{keeper.pid}/root{disk}")
        # The sixth solve fills it, and then writes nothing but exits with 0.
        fill = f'[ "$(wc -l < finished)" = 5 ] && mkdir once && cat /dev/zero > {disk}/filler\nawk'
        simulator.script.write_text(simulator.script.read_text().replace("awk", fill))
        with pytest.raises(SystemExit, match="No space left on device.*\nTo resume, add: hydra.run.dir="):
            cli(simulator.problem, f"hydra.run.dir={disk}/run")
        assert all(path.stat().st_size for path in disk.glob("run/error.txt"))
        (disk / "filler").unlink()
        cli(simulator.problem, f"hydra.run.dir={disk}/run")
        result = eki.Result.load(disk / "run/result.pt")
    assert len(simulator.finished()) == result.model_evaluations + 1
    cli(simulator.problem, "hydra.run.dir=clean")
    assert_same_result(result, eki.Result.load("clean/result.pt"))


def test_a_finished_run_leaves_no_helper_process():
    def children():
        return processes(lambda place: f"PPid:\t{os.getpid()}\n" in (place / "status").read_text())

    before = children()
    eki.Command(["echo", "1"], output_file="stdout.txt")(POINTS)
    assert set(children()) <= set(before)


def test_a_solve_that_dask_cancels_stops_the_run_and_is_no_failure():
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}

    def cancel():
        until(lambda: len(client.futures) == len(POINTS))
        client.cancel([distributed.Future(key, client) for key in list(client.futures)])

    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        threading.Thread(target=cancel, daemon=True).start()
        with pytest.raises(eki.InversionError, match="lost a solve"):
            eki.Function(workers.decay, executor=client.get_executor())(POINTS)


def test_on_windows_a_programs_whole_tree_is_killed(monkeypatch):
    commands = []
    monkeypatch.setattr(warden, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    warden.end(leader=2**30)
    assert commands == [["taskkill", "/F", "/T", "/PID", str(2**30)]]


def test_a_cancelled_solve_stops_the_run_and_is_no_failure(tmp_path):
    class Pool(ThreadPoolExecutor):
        def submit(self, *arguments):
            submitted.append(future := super().submit(*arguments))
            return future

    def model(values):
        until(lambda: len(submitted) >= 12)
        pool.shutdown(wait=False, cancel_futures=True)
        return workers.decay(values)

    options = {"update": eki.ESMDA(2), "ensemble_size": 12, "checkpoint": tmp_path / "run.pt"}
    submitted = []
    with Pool(1) as pool:
        with pytest.raises(eki.InversionError, match="lost a solve.*cancelled"):
            eki.invert(decay_problem(eki.Function(model, executor=pool)), **options)
    assert eki.invert(decay_problem(eki.Function(model)), **options).failures == 0
