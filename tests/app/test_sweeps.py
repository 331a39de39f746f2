import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT
from jobs import events, runs
from tensorboard.plugins.hparams import metadata

from torch_eki.app.reading import config
from torch_eki.app.writing import summary
from torch_eki.app.writing.board import Board

QUICK = ["example=example2", "figures=false", "update.max_iterations=3"]
DECIMAL = re.compile(r"-?\d+\.\d+(e[+-]\d+)?")


def outcome(folder):
    return [{key: value for key, value in run.items() if "seconds" not in key} for run in runs(folder)]


def test_a_repeat_is_the_run_of_its_seed(cli):
    cli(*QUICK, "seed=4", "repeats=3", "hydra.run.dir=many")
    cli(*QUICK, "seed=6", "hydra.run.dir=one")
    joined, alone = (json.dumps(run) for run in (outcome("many")[2], outcome("one")[0]))
    assert DECIMAL.sub("", joined) == DECIMAL.sub("", alone)
    numbers = [[float(found[0]) for found in DECIMAL.finditer(text)] for text in (joined, alone)]
    assert numbers[0] == pytest.approx(numbers[1], rel=1e-9)  # BLAS rounds a row by its place in the batch
    errors = [run["relative_error"] for run in runs("many")]
    stated = json.loads(Path("many/summary.json").read_text())["statistics"]["relative_error"]
    assert [stated["mean"], stated["q20"], stated["q80"]] == pytest.approx(
        [np.mean(errors), *np.quantile(errors, [0.2, 0.8])]
    )
    assert events("many").Scalars("repeats_band_relative_error/q80")[-1].value == pytest.approx(stated["q80"])


def test_a_shared_surrogate_is_declared_and_charged_to_each(cli):
    assert "each is charged its 110 solves" in cli(
        *QUICK, "method=pc", "method.degree=2", "repeats=2", "share_surrogate=true", "hydra.run.dir=r"
    )
    for run in runs("r"):
        assert (run["offline_evaluations"], run["model_evaluations"], run["history"]["model_evaluations"][0]) == (
            110,
            111,
            110,
        )


def test_a_run_that_stopped_early_stays_in_the_band():
    band = summary.band([{"history": {"misfit": [4, 2]}}, {"history": {"misfit": [8, 6, 4, 0]}}], "misfit")
    assert band["mean"].tolist() == [6, 4, 3, 1]


def test_curves_are_on_disk_while_the_job_runs(cli, monkeypatch):
    counts, log = [], Board.iteration
    monkeypatch.setattr(
        Board, "iteration", lambda *given: log(*given) or counts.append(len(events("r").Scalars("fit/misfit")))
    )
    cli(*QUICK, "hydra.run.dir=r")
    assert counts == [1, 2, 3, 4]


def test_output_folders_never_collide(cli):
    for _ in range(3):
        with pytest.raises(SystemExit):
            cli("repeats=0")  # fast enough to start within one second
    assert len(list(Path("outputs").iterdir())) == 3


def test_a_report_covers_a_sweep_with_failed_killed_and_unstarted_jobs(cli):
    with pytest.raises(SystemExit, match="ensemble_size"):
        cli("-m", *QUICK, "repeats=2", "method=direct,ampc", "ensemble_size=1,20,30,40", "hydra.sweep.dir=s")
    names = [path.name for path in sorted(Path("s").glob("?_*"))]
    assert names[1] == "1_method=direct,ensemble_size=20"
    tables = [
        metadata.parse_session_start_info_plugin_data(
            events(f"s/{name}").PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        ).hparams
        for name in (names[1], names[5])
    ]
    assert set(tables[0]) == set(tables[1])
    assert [table["method"].string_value for table in tables] == ["direct", "ampc"]

    Path("s", names[3], "summary.json").write_text('{"format": 1, "ru')
    shutil.rmtree(Path("s", names[7]))
    Path("s", names[6], "summary.json").unlink()
    printed = cli("report", "s")
    for text in (f"{names[0]}`: failed: ensemble_size", "is damaged", "1 of the sweep's 8 jobs", "running, or killed"):
        assert text in printed
    with Path("s/report/table.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["ensemble_size"], row["offline_evaluations"]) for row in rows] == [
        ("20", "0.0"),
        ("30", "0.0"),
        ("20", "110.0"),
    ]
    assert float(rows[0]["online_evaluations"]) == 61
    assert float(rows[0]["relative_error"]) == pytest.approx(
        np.mean([r["relative_error"] for r in runs(f"s/{names[1]}")])
    )
    assert {path.stem for path in Path("s/report").glob("*.png")} == {
        f"example2-{n}" for n in ("fields", "convergence", "sizes")
    }


@pytest.mark.parametrize("launcher, plugin", [("joblib", "joblib"), ("submitit_local", "submitit")])
def test_a_launcher_does_not_change_the_results(cli, launcher, plugin):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher", reason="needs the launcher's extra")
    sweep = ["-m", *QUICK, "method=ampc,local_pc"]
    cli(*sweep, "hydra.sweep.dir=plain")
    subprocess.run([sys.executable, "-m", "torch_eki", *sweep, f"launcher={launcher}"], check=True, capture_output=True)
    (folder,) = Path("outputs").iterdir()
    for name in ("0_method=ampc", "1_method=local_pc"):
        assert outcome(folder / name) == outcome(f"plain/{name}")


@pytest.mark.parametrize("name", [path.stem for path in (ROOT / "conf" / "experiment").iterdir()])
def test_every_experiment_composes(name):
    settings = config.compose(f"experiment={name}")
    assert settings["repeats"] == (1 if name == "truths" else 50)


def test_an_experiment_is_a_sweep_whose_values_can_be_replaced(cli):
    cli("+experiment=table2", "method=direct,ampc", "repeats=1", *QUICK[1:], "hydra.sweep.dir=s")
    assert runs("s/1_method=ampc")[0]["offline_evaluations"] == 46


def test_a_report_counts_each_seed_once(cli):
    cli("-m", *QUICK, "seed=0,1", "repeats=2", "hydra.sweep.dir=s")
    cli("report", "s")
    with open("s/report/table.csv", encoding="utf-8-sig") as file:
        assert [row["runs"] for row in csv.DictReader(file)] == ["3"]


def test_the_wrong_folder_key_is_pointed_out(cli):
    assert "Use hydra.run.dir" in cli(*QUICK, "hydra.sweep.dir=s")
