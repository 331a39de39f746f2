"""What the command works out before and after a fit, on a line whose posterior is known exactly."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from jobs import events, runs, table
from problem_files import build, solves, write_problem
from scipy import stats

from torch_eki.app.running import check

T, Y, NOISE = np.array([1, 2, 3.0]), np.array([2.1, 3.9, 6.3]), 0.5
TABLE = "t,value\n" + "".join(f"{t},{y}\n" for t, y in zip(T, Y, strict=True))
STD = (0.01 + T @ T / NOISE**2) ** -0.5
SLOPE = STD**2 * T @ Y / NOISE**2
FIT = ["p.yaml", "method.draws=1000", "hydra.run.dir=r"]


@pytest.fixture(autouse=True)
def folder(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def column(rows, key):
    return np.array([float(row[key]) for row in rows])


def test_a_threshold_gets_its_chance_and_a_saved_fit_gives_another_forecast(cli):
    write_problem(TABLE, noise=NOISE, forecast={"inputs": {"t": [1, 2]}, "threshold": 4, "solves": 401})
    printed = cli(*FIT)
    rows, times = table("r/forecast.csv"), np.array([1, 2])
    for key, spread in (("chance_above", STD * times), ("chance_above_with_noise", np.hypot(STD * times, NOISE))):
        np.testing.assert_allclose(column(rows, key), stats.norm(SLOPE * times, spread).sf(4), atol=0.1)
    draws = np.array([[float(row[f"draw_{i}"]) for i in range(400)] for row in table("r/forecast_draws.csv")])
    np.testing.assert_allclose((draws > 4).mean(1), column(rows, "chance_above"))
    assert "t=1, above 4: under 0.75 %" in printed
    assert f"In at least one of the 2: {100 * (draws > 4).any(0).mean():.3g} %" in printed

    before, stored = len(solves()), Path("r/summary.json").read_bytes()
    again = ["p.yaml", "from_result=r", "problem.forecast.inputs.t=[10]", "problem.forecast.solves=30"]
    for folder in ("again", "r"):
        assert "Done, with no new fit" in cli(*again, f"hydra.run.dir={folder}")
        assert column(table(f"{folder}/forecast.csv"), "estimate") == pytest.approx(10 * SLOPE, abs=2 * STD)
    assert solves()[before:] == [("line1", "1")] * 60
    assert Path("r/summary.json").read_bytes() == stored

    for arguments, message in (
        (["from_result=absent"], "no file"),
        (["from_result=r", "problem.forecast=null"], "needs problem.forecast or problem.candidates"),
        (["from_result=r", "+problem.priors.gain={distribution:normal,loc:1,scale:1}"], "whose parameters are"),
        (["from_result=r", "problem.data.value=t"], "got one to other data"),
    ):
        with pytest.raises(SystemExit, match=message):
            cli("p.yaml", *arguments)
    assert len(solves()) == before + 60


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("problem.noise=estimate method=direct", "Use Posterior"),
        ("method=local_pc method.batch=0", "batch must be"),
        ("ensemble_size=1", "ensemble of one"),
        ("problem.forecast.threshold=1 method=direct", "threshold needs error bars"),
        ("problem.forecast.threshold=high", "must be a number"),
        ("problem.forecast.threshold={valu:1}", "Did you mean value?"),
        ("problem.forecast.treshold=1", "Did you mean threshold?"),
        ("problem.low_fidelity.cost=0.1", "must differ from problem.model"),
        ("problem.low_fidelity.constants={slope:1}", "must not set a parameter"),
        ("problem.low_fidelity.cost=2", "problem.low_fidelity.cost must"),
        ("problem.low_fidelity.fnction=m.py:f", "Did you mean function?"),
        ("problem.candidates.inputs={t:[5]} method=direct", "candidates needs error bars"),
        ("problem.candidates={inputs:{t:[5]},best:2}", "at most the 1 candidates"),
        ("problem.candidates={inputs:{t:[5]},solves:5}", "problem.candidates.solves"),
        ("problem.candidates={inputs:{t:[5]},noise_std:0}", "must be positive"),
        ("problem.candidates={inputs:{t:[5]},places:[t,x]}", "problem.candidates.places must"),
        ("prior_draws=3", "0 for none"),
        ("problem.data.places=[t]", "field"),
    ],
)
def test_check_refuses_before_any_solve_what_the_run_would(cli, arguments, message):
    write_problem(TABLE, noise=NOISE, forecast={"inputs": {"t": [4]}})
    with pytest.raises(SystemExit, match=re.escape(message)):
        cli("check", "p.yaml", *arguments.split())
    assert solves() == []


def test_candidates_are_worth_what_the_closed_form_says(cli):
    Path("wells.csv").write_text("t,east,north\n1,0,0\n8,10,0\n4,0,10\n")
    candidates = {"file": "wells.csv", "places": ["east", "north"], "best": 2, "noise_std": 0.4, "solves": 100}
    write_problem(TABLE, noise=NOISE, forecast={"inputs": {"t": [10]}, "solves": 20}, candidates=candidates)
    printed = cli(*FIT, "figures=true")
    rows, ratio = table("r/candidates.csv"), (np.array([1, 8, 4]) * STD / 0.4) ** 2
    np.testing.assert_allclose(column(rows, "information"), np.log1p(ratio) / 2, atol=0.1)
    np.testing.assert_allclose(column(rows, "variance_cut"), ratio / (1 + ratio), atol=0.06)
    assert [(row["east"], row["rank"], row["pick"]) for row in rows] == [
        ("0.0", "3", ""),
        ("10.0", "1", "1"),
        ("0.0", "2", "2"),
    ]
    assert printed.splitlines()[-1].endswith("with no warnings.")
    assert Path("r/candidates.png").exists()


def test_a_candidate_whose_noise_cannot_be_known_is_refused_before_the_fit():
    text, data = "t,site,kind,value\n1,a,head,2\n2,b,flux,4\n", {"inputs": ["t", "site"]}
    keys = {"data": data, "noise": {"groups": "kind", "std": "estimate"}}
    with pytest.raises(ValueError, match="no group of the data's for t=3, site=c"):
        build(text, candidates={"inputs": {"t": 3, "site": ["a", "c"]}}, **keys)
    found = build(text, candidates={"inputs": {"t": 3, "site": ["a", "c"]}, "noise_std": {"c": 2}}, **keys).candidates
    np.testing.assert_equal(found.rows.noise_std, [np.nan, 2])


def test_check_names_what_the_prior_cannot_reach_unless_that_would_take_long(cli, monkeypatch):
    write_problem(TABLE.replace("3.9", "3900"), noise=NOISE)
    printed = cli("check", "p.yaml", "hydra.run.dir=c")
    assert "value in data.csv, line 3" in next(line for line in printed.splitlines() if line.startswith("Warning"))
    assert Path("c/prior.png").exists()
    before = len(solves())
    monkeypatch.setattr(check, "_QUICK_SECONDS", 0)
    assert "add prior_draws=20" in cli("check", "p.yaml")
    assert len(solves()) == before + 1


def test_both_kinds_of_solve_are_counted_wherever_costs_are_shown(cli):
    write_problem(TABLE, noise=NOISE, low_fidelity={"constants": {"gain": 1.2}})
    printed = cli(*FIT)
    fine, cheap = (solves().count((name, "3")) for name in ("line1", "line1.2"))
    (run,) = runs("r")
    assert (run["model_evaluations"], run["low_fidelity_evaluations"]) == (fine, cheap)
    assert f"{fine} true solves and {cheap} low-fidelity solves, with no warnings" in printed
    assert events("r").Scalars("cost/low_fidelity_solves")[-1].value == cheap
    assert run["estimates"][0]["q50"] == pytest.approx(SLOPE, abs=0.25 * STD)


def test_check_measures_the_cheap_model_against_the_fine_one(cli):
    prior = {"slope": {"distribution": "normal", "loc": 2, "scale": 1}}
    write_problem(TABLE, priors=prior, noise=NOISE, low_fidelity={"constants": {"gain": 1.5}, "cost": 0.2})
    printed = cli("check", "p.yaml", "prior_draws=0")
    assert solves() == [("line1", "3"), ("line1.5", "3")]
    assert "whose stated cost is 0.2" in printed
    assert f"by {np.sqrt(np.mean((T / NOISE) ** 2)):.3g} noise deviations" in printed
