"""What a job shows and writes: its last words, its tables, its events, and its place in a report."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from answers import posterior, two_modes
from cases import decay_problem, randn
from jobs import events, hparams, runs, table

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.case import Case
from torch_eki.app.reading.settings import build_method
from torch_eki.app.writing import report_figures, spreadsheets
from torch_eki.app.writing.board import Board
from torch_eki.app.writing.recorder import Recorder
from torch_eki.app.writing.sweeps import read_jobs

QUICK = ["example=example2", "figures=false", "update.max_iterations=1"]
MODEL = """
import numpy as np

def lines(slope, t, site):
    with open("solves.txt", "a") as file:
        print(len(t), file=file)
    return np.stack([slope * t, 2 * slope + 0 * t], 1)
"""
PROBLEM = """
problem:
  model: {function: "model.py:lines"}
  priors: {slope: {distribution: normal, loc: 0, scale: 10}}
  data: {file: data.csv, value: [up, flat], inputs: [t, site]}
  noise_std: {up: 0.1, flat: NOISE}
  forecast: {inputs: {t: [20, 40], site: ["=1+1", "=1+1"]}, solves: 100}
figures: false
"""


def write_problem(noise):
    t, errors = np.arange(1.0, 13), randn(12, 2).numpy()
    data = np.stack([3 * t + 0.1 * errors[:, 0], 6 + 0.5 * errors[:, 1]], 1)
    Path("data.csv").write_text(
        "t,site,up,flat\n" + "".join(f"{x},=1+1,{a},{b}\n" for x, (a, b) in zip(t, data, strict=True))
    )
    Path("model.py").write_text(MODEL)
    Path("problem.yaml").write_text(PROBLEM.replace("NOISE", noise))
    return t, data


def numbers(rows, key):
    return np.array([float(row[key]) for row in rows])


def test_the_tables_of_a_linear_problem_hold_its_exact_answer_and_a_resumed_job_solves_nothing(cli):
    t, data = write_problem("0.5")
    cli("problem.yaml", "update=uki", "hydra.run.dir=r")
    variance = 1 / (0.01 + (t**2).sum() / 0.1**2 + 12 * 4 / 0.5**2)
    slope, std = variance * (t @ data[:, 0] / 0.1**2 + 2 * data[:, 1].sum() / 0.5**2), variance**0.5

    (row,) = table("r/parameters.csv")
    assert list(row) == ["parameter", "estimate", "std", "q05", "q50", "q95", "spread"]
    assert (float(row["q95"]) - slope, row["spread"]) == (pytest.approx(1.645 * std, rel=0.01), "posterior")
    assert numbers(table("r/draws.csv"), "slope").tolist() == eki.Result.load("r/result.pt").ensemble[:, 0].tolist()

    fit = table("r/fit.csv")
    assert [(row["t"], row["site"], row["column"]) for row in fit[1:3]] == [
        ("1.0", "'=1+1", "flat"),
        ("2.0", "'=1+1", "up"),
    ]
    expected = (data - slope * np.stack([t, 2 + 0 * t], 1)) / [0.1, 0.5]
    np.testing.assert_allclose(numbers(fit, "residual_over_noise"), expected.ravel(), atol=0.01)

    forecast, gain = table("r/forecast.csv"), np.array([20, 2, 40, 2])
    np.testing.assert_allclose(numbers(forecast, "estimate"), slope * gain, rtol=1e-4)
    for key, spread in (("q95", std * gain), ("q95_with_noise", np.hypot(std * gain, [0.1, 0.5] * 2))):
        np.testing.assert_allclose(numbers(forecast, key) - slope * gain, 1.645 * spread, rtol=0.15)

    solves = Path("solves.txt").read_text()
    assert solves.split().count("2") == 100
    cli("problem.yaml", "update=uki", "hydra.run.dir=r")
    assert (Path("solves.txt").read_text(), table("r/forecast.csv")) == (solves, forecast)
    cli("problem.yaml", "update=uki", "hydra.run.dir=r", "problem.forecast.inputs.t=[30,50]")
    assert float(table("r/forecast.csv")[0]["estimate"]) == pytest.approx(30 * slope, rel=1e-4)


def test_a_point_estimate_has_no_error_bar_in_any_file(cli):
    write_problem("0.5")
    printed = cli("problem.yaml", "ensemble_size=10", "hydra.run.dir=r")
    assert ": 1 parameter, 24 observations" in printed
    assert list(eki.Result.load("r/result.pt").group_misfits) == ["up", "flat"]
    assert "not an error bar. For error bars, use method=posterior" in printed
    assert {row["spread"] for name in ("parameters", "draws") for row in table(f"r/{name}.csv")} == {"no error bar"}
    assert {row["fit_std"] for row in table("r/fit.csv")} == {row["q05"] for row in table("r/forecast.csv")} == {""}
    assert "±" not in cli("report", "r")


def test_a_failed_forecast_says_that_the_fit_is_kept(cli, capsys):
    write_problem("0.5")
    Path("model.py").write_text(MODEL.replace("    return", "    assert max(t) < 20\n    return"))
    with pytest.raises(SystemExit, match="AssertionError"):
        cli("problem.yaml", "update=uki", "hydra.run.dir=r")
    assert "without fitting again, add: hydra.run.dir=r" in capsys.readouterr().out
    assert eki.Result.load("r/result.pt").estimates["slope"] == pytest.approx(3, abs=0.02)


def test_posterior_shows_its_noise_and_its_test_and_has_no_update_rule(cli):
    write_problem("estimate")
    printed = cli("problem.yaml", "method=posterior", "method.draws=500", "figures=true", "hydra.run.dir=r")
    result, logged = eki.Result.load("r/result.pt"), events("r")
    assert printed.splitlines()[-1].startswith("Done: converged")
    assert "test error" in printed
    assert {path.stem for path in Path("r").glob("*.png")} == {"fit", "posterior", "corner", "forecast"}
    assert logged.Images("result/corner")[0].encoded_image_string == Path("r/corner.png").read_bytes()
    tested = {entry.iteration: entry.surrogate_error for entry in result.history if entry.surrogate_error is not None}
    assert {event.step: event.value for event in logged.Scalars("posterior/test_error")} == pytest.approx(tested)
    level = table("r/parameters.csv")[1]
    assert level["parameter"] == "noise[flat]"
    assert float(level["q05"]) < 0.5 * float(randn(12, 2)[:, 1].square().mean().sqrt()) < float(level["q95"])
    assert numbers(table("r/fit.csv"), "noise_std")[:2] == pytest.approx([0.1, float(level["q50"])])
    assert "ensemble_size" not in hparams("r")[0]


def record(folder, problem, result, *overrides, varied=None):
    settings = config.compose("figures=false", *overrides)
    Path(folder).mkdir(parents=True)
    method = build_method(settings["method"], problem)
    with Recorder(Case(problem), settings, Path(folder), None, varied or {}, method) as recorder:
        recorder.add(0, result, False)
        recorder.finish()


def test_a_report_gives_estimates_by_mode_and_pools_what_posterior_ignores(cli):
    for size in (20, 40):
        record(f"s/p{size}", *two_modes(), "method=posterior", f"ensemble_size={size}", f"update.damping=0.{size}")
        record(f"s/t{size}", decay_problem(), posterior(), "method=direct", "update=tempered", f"ensemble_size={size}")
    Path("s/check/.hydra").mkdir(parents=True)
    Path("s/check/check.png").touch()
    assert read_jobs(Path("s"))[1] == []
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in cli("report", "s").splitlines()]
    assert [(row["method"], row["ensemble_size"]) for row in table("s/report/table.csv")] == [
        ("Posterior", ""),
        ("Direct, TemperedEKI", "20"),
        ("Direct, TemperedEKI", "40"),
    ]
    sizes = {line[0]: line[2].split(" ± ") for line in lines if len(line) == 5 and "±" in line[2]}
    assert float(sizes["Posterior, mode 1 (30 %)"][0]) == pytest.approx(5, abs=0.01)
    assert [*map(float, sizes["Direct, TemperedEKI"])] == pytest.approx(
        [posterior().estimates["size"], float(posterior().std[0])], rel=0.05
    )
    assert len(table("s/report/estimates.csv")) == 2 * 3 + 2 * 2


def test_a_run_with_warnings_does_not_end_on_words_of_success(cli):
    assert cli(*QUICK).splitlines()[-1].startswith("Done, with ")


def test_dates_and_clock_times_stay_values_and_a_users_column_keeps_its_name(tmp_path):
    inputs = {
        "day": np.datetime64("2024-02-28", "us") + np.arange(12) * np.timedelta64(1, "D"),
        "clock": np.arange(12) * np.timedelta64(90_000_500_000, "us"),
        "fit": np.array(["007", "2024-01-01", "@x"] * 4),
    }
    data = decay_problem().observations.index_fill(0, torch.tensor(1), torch.nan)
    spreadsheets.write_fit(tmp_path / "fit.csv", Case(decay_problem(observations=data), inputs=inputs), posterior())
    row = table(tmp_path / "fit.csv")[1]
    assert [row[key] for key in (*inputs, "observed", "residual")] == [
        "2024-02-29",
        "25:00:00.5",
        "'2024-01-01",
        "",
        "",
    ]
    assert float(row["_fit"]) == float(posterior().prediction[1])


def test_tensorboard_opens_on_the_misfit(cli):
    cli(*QUICK, "repeats=2", "hydra.run.dir=r")
    logged = events("r")
    assert min(logged.Tags()["scalars"]) == "at_a_glance/misfit"
    assert [e.value for e in logged.Scalars("at_a_glance/misfit")] == pytest.approx(runs("r")[0]["history"]["misfit"])


def test_hparams_keeps_the_columns_of_every_sweep(cli):
    for key in ("update.damping", "example.noise_std"):
        record(f"all/{key}/0", decay_problem(), posterior(), f"{key}=0.5", varied={key: "0.5"})
    columns, statuses = hparams("all")
    assert {"update.damping", "example.noise_std", "method"} < columns
    assert list(statuses.values()) == ["STATUS_SUCCESS"] * 2


def test_hparams_gives_a_status_only_when_the_run_ends(cli, monkeypatch):
    seen, log = [], Board.iteration

    def crash(*given):
        log(*given)
        seen.append(hparams("r")[1])
        raise RuntimeError("crashed")

    monkeypatch.setattr(Board, "iteration", crash)
    with pytest.raises(SystemExit, match="crashed"):
        cli(*QUICK, "hydra.run.dir=r")
    assert [*seen, hparams("r")[1]] == [{".": "STATUS_UNKNOWN"}, {".": "STATUS_FAILURE"}]


@pytest.mark.filterwarnings("ignore:Data has no positive values")
@pytest.mark.parametrize("misfits", [[5.48, 5.17], [3.0, 3.0], [0.0, 0.0], [None, None], [1e30, 1e-12]])
def test_a_reports_figure_keeps_a_long_title_in_view_for_any_misfits(misfits):
    run = {"history": {"misfit": misfits, "model_evaluations": [10, 20]}}
    row = SimpleNamespace(runs=[run], label="Posterior", size=None)
    figure = report_figures._convergence("priors.rate.distribution lognormal, " * 7, [row], "misfit")
    figure.draw_without_rendering()
    title = figure.texts[0].get_window_extent()
    assert 0 < title.x0 < title.x1 < figure.bbox.x1
    assert figure.axes[0].get_yticklabels()
