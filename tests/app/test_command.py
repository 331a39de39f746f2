"""The torch-eki command on the paper's examples."""

import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import ROOT, example
from jobs import events, runs

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.settings import METHODS, UPDATES, build


def test_the_default_run_recovers_example_1_and_fills_its_folder(cli):
    printed = cli()
    (folder,) = Path("outputs").iterdir()
    (run,), result, logged = runs(folder), eki.Result.load(folder / "result.pt"), events(folder)
    assert f"Files are in {folder}" in printed
    assert printed.splitlines()[-1].startswith("Done: fitted the data")
    assert "Stopped" not in printed
    assert run["relative_error"] < 0.06
    assert (run["offline_evaluations"], run["model_evaluations"]) == (110, result.model_evaluations)
    assert torch.equal(result.ensemble, eki.invert(example(1).problem, eki.AMPC()).ensemble)
    with np.load(folder / "fields.npz") as stored:
        error = np.linalg.norm(stored["estimate"] - stored["truth"]) / np.linalg.norm(stored["truth"])
    assert run["relative_error"] == pytest.approx(error)
    assert {path.stem for path in folder.glob("*.png")} == {"field", "fit", "posterior"}

    assert [event.value for event in logged.Scalars("fit/misfit")] == pytest.approx([e.misfit for e in result.history])
    assert logged.Scalars("cost/true_solves")[-1].value == result.model_evaluations
    wanted = "fit/target fit/relative_error ensemble/alpha ensemble/spread surrogate/error surrogate/refinements"
    assert set(wanted.split()) < set(logged.Tags()["scalars"])
    assert len(logged.Images("field/truth_and_estimate")) == len(result.history)


@pytest.mark.parametrize("number, offline", [(1, [0, 1430, 110]), (2, [0, 1430, 110]), (3, [0, 552, 46])])
def test_every_example_runs_with_the_papers_methods(cli, number, offline):
    cli(
        "-m",
        f"example=example{number}",
        "method=direct,pc,ampc",
        "update.max_iterations=2",
        "figures=false",
        "hydra.sweep.dir=s",
    )
    found = [runs(folder)[0] for folder in sorted(Path("s").glob("?_*"))]
    assert [run["offline_evaluations"] for run in found] == offline
    assert found[0]["model_evaluations"] == 2 * (300 if number == 3 else 100) + 1


@pytest.mark.parametrize("group, kinds", [("method", METHODS), ("update", UPDATES)])
def test_configs_have_the_librarys_defaults(group, kinds):
    for name, kind in kinds.items():
        built = build(group, config.compose("~example", f"{group}={name}")[group], kinds)
        assert all(getattr(built, field.name) == getattr(kind(), field.name) for field in fields(kind))


def test_a_truth_seed_draws_another_truth_and_its_noise(cli):
    cli("-m", "example.truth_seed=1,2", "update=esmda", "update.schedule=[2,2]", "figures=false", "hydra.sweep.dir=s")
    first, second = (np.load(path)["truth"] for path in Path("s").glob("*/fields.npz"))
    assert not np.allclose(first, second)
    assert "Rows pool up to 2 true fields" in cli("report", "s")


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("method=amcp", "Could not find 'method/amcp'"),
        ("method.degre=2", "degre"),
        ("+method.degre=2", "Did you mean degree"),
        ("method.degree=two", "degree must be a whole number"),
        ("method=pc method.degree=30", "GB"),
        ("ensemble_size=1", "ensemble of one"),
        ("repeats=0", "repeats"),
        ("device=gpu", "auto, cpu, cuda"),
        ("dtype=half", "float64, float32"),
        ("example.order=2", "order"),
        ("example.truth=[1,2]", "9 numbers"),
        ("seed=${absent}", "absent"),
        ("seed=1,2", "--multirun"),
        ("seed", "a setting such as seed=1, got 'seed'"),
        ("method.surrogate=absent.pt", "no file"),
        ("example.truth={a:1}", "To replace that"),
        ("absent.yaml", "Check the path"),
        ("report absent", "no such folder"),
    ],
)
def test_a_bad_override_gets_a_short_message(cli, arguments, message):
    with pytest.raises(SystemExit) as caught:
        cli(*arguments.split())
    assert message in caught.value.code
    assert "traceback" not in caught.value.code.lower()
    assert caught.value.code.count("\n") < 14


def test_it_runs_from_a_wheel_and_from_a_git_url(tmp_path):
    def run(*command, **options):
        subprocess.run(list(map(str, command)), check=True, capture_output=True, **{"cwd": tmp_path} | options)

    (tmp_path / "source").mkdir()
    run(
        "cp",
        "-r",
        *(ROOT / name for name in ("pyproject.toml", "README.md", ".gitignore", "conf", "torch_eki")),
        "source",
    )
    for command in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "Add"]):
        run("git", *command, cwd=tmp_path / "source")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", "source")  # by way of an sdist
    for name, origin in (("wheel", *tmp_path.glob("dist/*.whl")), ("git", f"git+{(tmp_path / 'source').as_uri()}")):
        flags = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--disable-pip-version-check"]
        run(sys.executable, "-m", "pip", "install", *flags, "--target", name, origin)
        overrides = ["figures=false", "update.max_iterations=1", f"hydra.run.dir={name}-run"]
        run(tmp_path / name / "bin" / "torch-eki", *overrides, env={"PYTHONPATH": str(tmp_path / name)})
        assert str(tmp_path / name / "torch_eki" / "conf") in (tmp_path / f"{name}-run/.hydra/hydra.yaml").read_text()
        assert runs(tmp_path / f"{name}-run")[0]["iterations"] == 1
