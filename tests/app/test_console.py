"""Messages that must survive the console's encoding, the shell, and a folder that cannot be written."""

import errno
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from jobs import runs
from omegaconf import OmegaConf

from torch_eki.app.writing.console import resume_setting

PROBLEM = """
problem:
  model: {function: "model.py:line", batched: true}
  priors: {α: {distribution: normal, loc: 0, scale: 10}}
  data: {file: data.csv, inputs: [t]}
  noise_std: 0.1
update: uki
figures: false
"""


@pytest.fixture(autouse=True)
def problem(cli):
    Path("model.py").write_text("def line(α, t):\n    return α * t\n", encoding="utf-8")
    Path("data.csv").write_text("t,value\n1,2.1\n2,3.9\n3,6.0\n")
    Path("p.yaml").write_text(PROBLEM, encoding="utf-8")


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_greek_name_costs_no_table_on_a_console_that_lacks_it(cli, monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(io, "text_encoding", lambda given, *_: given or encoding)  # the locale's, for the log file
    cli("p.yaml", "hydra.run.dir=r")
    cli("report", "r")
    printed = console.buffer.getvalue().decode(encoding)
    assert re.search(r"^\\u03b1 +1\.99", printed, re.MULTILINE)
    assert ("+/-" if encoding == "ascii" else "±") in printed
    assert re.search(r"^α +1\.99", Path("r/torch-eki.log").read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
@pytest.mark.filterwarnings("ignore::hypothesis.errors.HypothesisWarning")
def test_the_resume_setting_names_its_folder_after_the_shell_and_hydra():
    @given(st.text("aß1 ()[]{},=:'\"$`!*~#&;\\.-", min_size=1).filter(lambda name: name.strip(".")))
    @example("010")
    @example("1e3")
    @example("true")
    @example("${x}")
    @example("a\\${x}")
    def check(name):
        command = f"printf %s {resume_setting(Path(name), None)}"
        pasted = subprocess.run(["sh", "-c", command], capture_output=True, check=True).stdout.decode()
        (override,) = OverridesParser.create().parse_overrides([pasted])
        assert OmegaConf.create({"dir": override.value()}).dir == name

    check()


@pytest.mark.parametrize("name", ["Größe (2)", "010"])
def test_a_folder_needs_only_the_shells_quotes_and_its_hint_resumes_it(cli, name):
    hint = re.search("resume by adding: (.*)", cli("p.yaml", f"hydra.run.dir={name}"))[1]
    first = runs(name)[0]["seconds"]
    cli("p.yaml", *shlex.split(hint))
    assert (runs(name)[0]["seconds"], Path("outputs").exists()) == (first, False)


def test_a_closed_pipe_neither_stops_the_run_nor_fills_the_terminal(cli, monkeypatch, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        cli("p.yaml", "hydra.run.dir=r")
    assert "Done" in Path("r/torch-eki.log").read_text(encoding="utf-8")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_sweeps_log_shows_every_kind_of_warning(cli, repeats):
    Path("data.csv").write_text("t,value\n1,2.1\n2,30\n3,6.0\n")
    cli("-m", "p.yaml", "update.max_iterations=1", "ensemble_size=5", f"repeats={repeats}", "hydra.sweep.dir=s")
    (folder,) = Path("s").glob("0*")
    warnings, log = runs(folder)[0]["warnings"], (folder / "torch-eki.log").read_text(encoding="utf-8")
    assert len(warnings) > 1
    assert [text for text in warnings if text not in log] == []


def test_other_text_that_hydra_cannot_read_gets_advice_on_quotes(cli):
    with pytest.raises(SystemExit, match="needs quotes inside the shell's"):
        cli("p.yaml", "problem.data.file=Größe.csv")


@pytest.mark.parametrize("number", [errno.EROFS, errno.EACCES])
def test_a_read_only_folder_is_named_with_what_to_do(cli, monkeypatch, number):
    def refuse(handler):
        raise OSError(number, "Not to be written", handler.baseFilename)

    monkeypatch.setattr("logging.FileHandler._open", refuse)
    with pytest.raises(SystemExit, match=r"Not to be written: .*/r/torch-eki.log. Choose a folder that can be written"):
        cli("p.yaml", "hydra.run.dir=r")


def test_a_disk_that_fills_at_any_moment_gives_one_message_and_no_cut_file(cli, capsys, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["unshare", "--mount", "sh", "-c", f"mount -t tmpfs -o size=1m none {disk} && echo ready && exec cat"]
    cli("p.yaml", "hydra.run.dir=whole")
    with subprocess.Popen(mount, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as keeper:
        if not keeper.stdout.readline():
            pytest.skip("needs the right to mount a small disk in a private namespace")
        disk = Path(f"/proc/{keeper.pid}/root{disk}")
        for pages in (0, 5, 9, 14):
            subprocess.run(["rm", "-rf", disk / "r"], check=True)
            (disk / "filler").write_bytes(bytes(2**20 - 4096 * pages))
            with pytest.raises(SystemExit, match="No space left on device.* Free some space"):
                cli("p.yaml", f"hydra.run.dir={disk}/r")
            assert "Traceback" not in "".join(capsys.readouterr())
            for written in disk.glob("r/*.csv"):
                assert written.read_bytes() == Path("whole", written.name).read_bytes()
