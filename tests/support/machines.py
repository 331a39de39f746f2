"""Real processes for tests: the command, a simulator that can be held in mid-solve, and a Slurm of one node."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, "-m", "torch_eki"]

# Logs each solve as it finishes. While the file `hold` exists, solves after the number in it wait, with a child that
# has left their session.
SIMULATOR = """\
cd "$(dirname "$0")"
if [ -e hold ] && [ "$(cat finished | wc -l)" -ge "$(cat hold)" ]; then
    setsid sh -c 'while [ -e hold ]; do sleep 0.05; done' "$0" &
    echo >> held
    wait $! || exit
fi
awk -v k="$1" 'BEGIN { printf "%.17g %.17g\\n", k, k * k }' > "$2"
echo "$1 ${SLURM_JOB_ID:-here}" >> finished
"""
PROBLEM = """\
problem:
  model: {command: [sh, simulate.sh, "{k}", "{output}"]}
  priors: {k: {distribution: normal, loc: 1, scale: 0.2}}
  data: {file: data.csv}
  noise_std: 0.05
update: {name: esmda, schedule: 2}
ensemble_size: 4
figures: false
"""


class Simulator:
    """A problem file in `folder`, whose model is a program."""

    def __init__(self, folder):
        self.folder, self.script, self.problem = folder, folder / "simulate.sh", folder / "problem.yaml"
        folder.mkdir(exist_ok=True)
        self.script.write_text(SIMULATOR)
        self.problem.write_text(PROBLEM)
        (folder / "data.csv").write_text("value\n1.1\n1.2\n")
        (folder / "finished").touch()

    def hold(self, after):
        (self.folder / "held").write_text("")
        (self.folder / "hold").write_text(str(after))

    def wait_until_held(self, count=1, command=None):
        def held():
            assert command is None or command.poll() is None, command.stdout.read()
            return (self.folder / "held").read_text().count("\n") >= count

        until(held)

    def let_go(self):
        (self.folder / "hold").unlink(missing_ok=True)

    def finished(self):
        """Return the parameter and the Slurm job of each solve."""
        return [tuple(line.split()) for line in (self.folder / "finished").read_text().splitlines()]

    def running(self):
        return processes(lambda place: str(self.script).encode() in (place / "cmdline").read_bytes())


def processes(chosen):
    """Return the live processes whose folder in /proc is `chosen`."""
    found = []
    for place in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (place / "cmdline").read_bytes() and chosen(place):
                found.append(int(place.name))
    return found


def working_in(folder):
    """Return the other processes whose working folder is in `folder`."""
    return processes(lambda place: int(place.name) != os.getpid() and (place / "cwd").readlink().is_relative_to(folder))


def until(condition, seconds=180):
    """Wait for `condition`. The limit only ends a hang, and is far above what a busy machine needs."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def default_signals():
    """Undo what a suite inherits as a background job or under nohup."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def started(arguments, folder, environment=None):
    """Start a process in `folder`, and see that it is gone afterwards."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "preexec_fn": default_signals}
    with subprocess.Popen(list(map(str, arguments)), cwd=folder, env=environment, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Slurm:
    """Runs commands in the network namespace of a private Slurm."""

    def __init__(self, process, configuration):
        self.prefix = ["nsenter", f"--net=/proc/{process}/ns/net"]
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))}
        self.environment = kept | {"SLURM_CONF": configuration}

    def start(self, arguments, folder):
        return started([*self.prefix, *arguments], folder, self.environment)

    def run(self, *arguments, folder="/"):
        with self.start(arguments, folder) as process:
            printed = process.communicate(timeout=300)[0]
        assert process.returncode == 0, printed
        return printed

    def jobs(self):
        return self.run("squeue", "--noheader", "--format=%i").split()


@contextmanager
def private_slurm():
    if sys.platform != "linux":
        pytest.skip("Slurm needs Linux")
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher", reason="needs the slurm extra")
    waiting = ["sh", "-c", 'echo "ready $$ $SLURM_CONF"; exec cat']  # until this process closes the pipe, or dies
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(["bash", ROOT / "tests/support/with-slurm", *waiting], cwd="/", **options) as keeper:
        line = keeper.stdout.readline()
        if not line.startswith("ready "):
            line += keeper.communicate()[0]
            assert keeper.returncode == 77, line
            pytest.skip(line.strip())
        yield Slurm(*line.strip().split(" ", 2)[1:])
