"""The command with a user's own classes and configs."""

import json
import re
import sys
from pathlib import Path

import pytest
import torch
from cases import ROOT, example
from jobs import runs, table

import torch_eki as eki

OWN = """
from dataclasses import dataclass
import torch_eki as eki

@dataclass(frozen=True)
class Steps:
    count: int

@dataclass(frozen=True)
class Short(eki.ESMDA):
    schedule: int = 2

def nested(steps, **others):
    return eki.ESMDA(steps.count)

@dataclass(frozen=True)
class Mine(eki.Direct):
    solves: int = 3

class Sampler(eki.Posterior):
    pass
"""
PROBLEM = """
problem:
  model: {function: "model.py:line", batched: true}
  priors: {slope: {distribution: normal, loc: 0, scale: 10}}
  data: {file: data.csv, inputs: [t]}
  noise_std: 0.1
figures: false
"""
QUICK = ["example=example2", "figures=false", "ensemble_size=10", "hydra.run.dir=r"]


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def settings(folder="r"):
    return json.loads(Path(folder, "summary.json").read_text())["settings"]


@pytest.fixture(autouse=True)
def own_module(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write("own_rules.py", OWN)
    write("lab/model.py", "def line(slope, t):\n    return slope * t\n")
    write("lab/data.csv", "t,value\n1,2.1\n2,3.9\n3,6.0\n")
    yield
    for name in ("own_rules", "rules"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "arguments",
    [
        "update._target_=own_rules.Short",
        "+update._target_=own_rules.py:Short +update.schedule=2",
        "update._target_=torch_eki.ESMDA update.schedule=2",
        "update=esmda +update._target_=own_rules.Short update.schedule=2",
        "~update +update={_target_:own_rules.Short}",
        "update._target_=own_rules.nested update.steps={_target_:own_rules.Steps,count:2}",
        "--config-dir conf update=short",
    ],
)
def test_a_rule_chosen_by_its_target_gives_what_it_gives_in_python(cli, arguments):
    write("conf/update/short.yaml", "_target_: own_rules.Short\n")
    cli(*QUICK, "method=direct", *arguments.split())
    expected = eki.invert(example(2).problem, eki.Direct(), eki.ESMDA(2), 10)
    assert torch.equal(eki.Result.load("r/result.pt").ensemble, expected.ensemble)
    assert settings()["update"]["name"] == ("Short" if "hort" in arguments else "esmda")


def test_a_problem_file_finds_classes_beside_it_and_a_report_names_them(cli):
    Path("own_rules.py").rename("lab/own_rules.py")
    own = "method: {_target_: 'own_rules.py:Mine', solves: 5}\nupdate: {_target_: own_rules.Short, name: two steps}\n"
    write("lab/p.yaml", PROBLEM + own)
    assert "Mine with Short" in cli("lab/p.yaml", "+update.schedule=3", "hydra.run.dir=s/a")
    assert (runs("s/a")[0]["iterations"], settings("s/a")["method"]["solves"]) == (3, 5)
    printed = cli("lab/p.yaml", "method._target_=own_rules.Sampler", "~method.solves", "hydra.run.dir=s/b")
    assert "round   0" in printed
    assert "update does not apply to method=Sampler" in printed
    cli("report", "s")
    labels = {row["method"].split(" (")[0]: row["ensemble_size"] for row in table("s/report/table.csv")}
    assert labels.pop("Sampler") == ""
    assert next(iter(labels)).startswith("Mine")


def test_a_config_dir_adds_an_example_and_an_experiment(cli):
    write("conf/example/slow.yaml", "defaults: [example2, _self_]\nname: slow\nrate: 0.9\norder: ${.rate}\n")
    write(
        "conf/experiment/orders.yaml",
        "# @package _global_\ndefaults:\n  - override /example: slow\n  - override /method: direct\n"
        "figures: false\nupdate: {max_iterations: 1}\n"
        "hydra: {mode: MULTIRUN, sweeper: {params: {example.rate: '0.3,0.9'}}}\n",
    )
    cli("--config-dir", "conf", "experiment=orders", "hydra.sweep.dir=s")
    folders = sorted(Path("s").glob("?_*"))
    assert [settings(folder)["example"]["order"] for folder in folders] == [0.3, 0.9]
    assert runs(folders[0])[0]["misfit"] != runs(folders[1])[0]["misfit"]


def test_the_manuals_configs_and_commands_run(cli):
    page = (ROOT / "docs" / "extending.md").read_text()
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    write("rules.py", blocks[0][1].partition("\nprior =")[0])
    for _, text in blocks:
        if path := re.search(r"^# (conf/\S+)", text, re.MULTILINE):
            write(path[1], text)
    for line in "".join(text for language, text in blocks if language == "sh").splitlines():
        cli(*line.split()[1:], "figures=false", "ensemble_size=20")
    found = [settings(path.parent) for path in Path("outputs").rglob("summary.json")]
    assert sorted((one["example"]["order"], one["update"]["name"]) for one in found) == [
        *[(0.3, "HalfGain")] * 2,
        (0.3, "esmda"),
        (0.5, "HalfGain"),
    ]


def test_a_problem_file_takes_the_method_of_a_config_dir_or_of_an_experiment(cli):
    write("conf/method/few.yaml", "defaults: [posterior, _self_]\ndraws: 50\n")
    write("conf/experiment/sampled.yaml", "# @package _global_\ndefaults:\n  - override /method: few\n")
    write("lab/named.yaml", PROBLEM + "method: few\n")
    write("lab/p.yaml", PROBLEM)
    for folder, arguments in (("a", ["lab/named.yaml"]), ("b", ["lab/p.yaml", "experiment=sampled"])):
        cli(*arguments, "--config-dir=conf", f"hydra.run.dir={folder}")
        assert len(eki.Result.load(f"{folder}/result.pt").ensemble) == 50


def test_a_key_that_resembles_no_setting_labels_the_run(cli):
    assert "trial is no setting of torch-eki" in cli(*QUICK, "+trial=2", "update.max_iterations=1")
    assert settings()["trial"] == 2


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("+example.ordr=0.9", "Did you mean order?"),
        ("+example.field.widht=0.9", "Did you mean width?"),
        ("+order=0.9", "Did you mean example.order?"),
        ("+sead=1", "Did you mean seed?"),
        ("+budget=10", "Did you mean method.budget?"),
        ("+launcher.mem_gb=1", "Did you mean hydra.launcher?"),
        ("--config-dir conf example=typo", "Did you mean noise_std?"),
        ("--config-dir conf experiment=typo", "Did you mean repeats?"),
        ("--config-dir conf update=uki", "Give yours another name"),
        ("lab/p.yaml +problem.data.vale=v", "Did you mean value?"),
        ("lab/p.yaml +problem.noise_sd=1", "Did you mean noise_std?"),
        ("update._target_=own_rules.Short update.shedule=2", "Did you mean schedule?"),
        ("update._target_=own_rules.Shrt", "none called 'Shrt' in own_rules"),
        ("update._target_=own_ruls.Short", "Put its file in the current folder"),
        ("update._target_=absent.py:Short", "Check the path"),
        ("update._target_=Short", "package.module.Name or file.py:Name"),
        ("update._target_=own_rules.Mine", "Choose it as method._target_"),
        ("method._target_=own_rules.Short", "Choose it as update._target_"),
        ("update._target_=broken.Rule", "No module named 'not_installed'"),
        ("update=by_target", "Missing mandatory value: _target_"),
    ],
)
def test_a_mistake_is_refused_with_what_was_meant(cli, arguments, message):
    write("lab/p.yaml", PROBLEM)
    write("broken.py", "import not_installed\n")
    write("conf/example/typo.yaml", "defaults: [example2, _self_]\nnoise_sd: 0.1\n")
    write("conf/experiment/typo.yaml", "# @package _global_\nrepeets: 2\n")
    write("conf/update/uki.yaml", "name: uki\nmax_iterations: 3\n")
    with pytest.raises(SystemExit) as caught:
        cli(*arguments.split(), "hydra.run.dir=r")
    assert message in caught.value.code
    assert not Path("r/result.pt").exists()
