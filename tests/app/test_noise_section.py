"""problem.noise: each way to state it gives the likelihood that SciPy gives."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from jobs import runs, table
from problem_files import build, write_problem
from scipy import stats

LONG = """t,site,kind,value,sd
1,W1,head,2.1,0.1
2,W1,head,3.9,0.2
5,W1,head,10.2,0.3
1,W2,head,1.8,0.2
3,W2,head,6.1,0.2
1,river,flux,3,10
4,river,flux,7,30
"""
T, Y = np.array([1, 2, 5, 1, 3, 1, 4.0]), np.array([2.1, 3.9, 10.2, 1.8, 6.1, 3, 7])
SD, SITE, FLUX = np.array([0.1, 0.2, 0.3, 0.2, 0.2, 10, 30]), np.array([0, 0, 0, 1, 1, 2, 2]), np.arange(7) > 4
FIT = 2 * T
SITES = {"inputs": ["t", "site"]}


@pytest.fixture(autouse=True)
def folder(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def log_likelihood(case, outputs=FIT, unknowns=None):
    problem, noise = case.problem, case.problem.noise
    outputs = problem.observed(torch.tensor(outputs).flatten().double())[None]
    values = None if unknowns is None else torch.tensor([unknowns], dtype=torch.float64)
    return float(noise.kind.log_prob(noise.rows.data, outputs, noise.settings(values)).sum())


def normal(std):
    return stats.norm(FIT, std).logpdf(Y).sum()


def correlated(std, time, same):
    covariance = np.outer(std, std) * np.exp(-abs(T[:, None] - T) / time) * (same[:, None] == same)
    return stats.multivariate_normal(FIT, covariance).logpdf(Y)


@pytest.mark.parametrize(
    "noise, unknowns, expected",
    [
        (0.5, {}, normal(0.5)),
        ("estimate", {"noise": 0.3}, normal(0.3)),
        ({"distribution": "half_normal", "scale": 1}, {"noise": 0.3}, normal(0.3)),
        ({"std": "20%"}, {}, normal(0.2 * FIT)),
        (
            {"std": "sd", "jitter": "estimate", "relative": 0.1},
            {"noise_jitter": 1},
            normal(np.sqrt(SD**2 + 1 + (FIT / 10) ** 2)),
        ),
        (
            {"groups": "kind", "std": {"head": "estimate", "flux": "5%"}},
            {"noise[head]": 0.3},
            normal(np.where(FLUX, 0.05 * FIT, 0.3)),
        ),
        ({"groups": "kind", "std": "estimate"}, {"noise[head]": 1, "noise[flux]": 2}, normal(1 + FLUX)),
        ({"groups": "kind", "std": {"all": "estimate"}}, {"noise": 2}, normal(2)),
        ({"groups": "kind", "std": {"head": 1}, "relative": {"flux": 0.5}}, {}, normal(np.where(FLUX, FIT / 2, 1))),
        ({"groups": "site", "std": "sd", "correlation_time": 2}, {}, correlated(SD, 2, SITE)),
        (
            {
                "groups": ["kind", "site"],
                "std": {"head": 0.3, "flux": "sd"},
                "correlation_time": {"all": "estimate"},
                "times": "t",
            },
            {"noise_correlation_time": 3},
            correlated(np.where(FLUX, SD, 0.3), 3, SITE),
        ),
        ({"kind": "student_t", "std": 0.5, "dof": 3}, {}, stats.t(3, FIT, 0.5).logpdf(Y).sum()),
        ({"kind": "lognormal", "std": 0.2}, {}, stats.lognorm(0.2, scale=FIT).logpdf(Y).sum()),
    ],
)
def test_the_likelihood_is_the_stated_one(noise, unknowns, expected):
    case = build(LONG, noise=noise)
    assert getattr(case.problem.noise.unknowns, "names", ()) == tuple(unknowns)
    assert log_likelihood(case, FIT, list(unknowns.values()) or None) == pytest.approx(expected)


def test_counts():
    case = build("t,value\n1,0\n2,5\n", noise={"kind": "count"})
    assert log_likelihood(case, [2, 4]) == pytest.approx(stats.poisson([2, 4]).logpmf([0, 5]).sum())


def test_measured_columns_are_groups_and_labels_split_them_further():
    text, outputs = "t,site,v,i\n1,a,2,\n2,b,5,3\n3,b,6,4\n", [[2, 4], [4, 4], [6, 4]]
    two = {"function": "model.py:two"}, {"value": ["v", "i"]}
    case = build(text, *two, noise={"groups": "site", "std": {"v": {"a": 1, "b": "estimate"}, "i": 3}})
    assert case.problem.noise.unknowns.names == ("noise[v b]",)
    expected = stats.norm([2, 4, 4, 6, 4], [1, 2, 3, 2, 3]).logpdf([2, 5, 3, 6, 4]).sum()
    assert log_likelihood(case, outputs, [2]) == pytest.approx(expected)
    assert build(text, *two, noise="estimate").problem.noise.unknowns.names == ("noise[v]", "noise[i]")


def test_experiments_are_separate_series_and_may_have_their_own_settings():
    experiments, same = {"cold": {}, "hot": {}}, "t,value\n1,2.5\n2,4.5\n"
    case = build(same, experiments=experiments, noise={"std": 1, "correlation_time": 1})
    one = stats.multivariate_normal([2, 4], [[1, np.exp(-1)], [np.exp(-1), 1]]).logpdf([2.5, 4.5])
    assert log_likelihood(case, [2, 4, 2, 4]) == pytest.approx(2 * one)
    case = build(same, experiments=experiments, noise={"std": {"cold": 1, "hot": 2}})
    assert case.problem.noise.std.tolist() == [1, 1, 2, 2]


def test_times_may_be_dates_that_the_model_does_not_take():
    text = "t,day,value\n1,2024-03-01,2.5\n2,2024-03-04,4.5\n"
    noise = {"std": 1, "correlation_time": 6, "times": "day"}
    case = build(text, data={"time_unit": "days", "time_origin": "first"}, noise=noise, forecast={"inputs": {"t": [3]}})
    expected = stats.multivariate_normal([2, 4], [[1, np.exp(-0.5)], [np.exp(-0.5), 1]]).logpdf([2.5, 4.5])
    assert log_likelihood(case, [2, 4]) == pytest.approx(expected)


@pytest.mark.parametrize("limit, below", [(0.5, 0.5), ("lod", 0.7), ({"a": 0.9}, 0.9)])
def test_censored_cells_hold_their_own_limit_or_the_stated_one(limit, below):
    text = "t,lab,value,lod\n1,a,<0.05,\n2,a,ND,0.7\n3,b,2.5,\n4,b,>3,\n"
    case = build(text, noise={"std": 1, "groups": "lab", "censored": {"below": limit}})
    law = stats.norm([0.5, 1, 2, 4], 1)
    expected = law.logcdf([0.05, below, 0, 0])[:2].sum() + law.logpdf(2.5)[2] + law.logsf(3)[3]
    assert log_likelihood(case, [0.5, 1, 2, 4]) == pytest.approx(expected)


def test_a_kind_of_the_users_own():
    Path("laplace.py").write_text(
        "import torch_eki as eki\n"
        "class Laplace(eki.NoiseModel):\n"
        "    def __init__(self, scale): super().__init__(scale=scale)\n"
        "    def log_prob(self, y, x, s): return -(y - x).abs() / s['scale'] - (2 * s['scale']).log()\n"
        "    def cdf(self, y, x, s): return 0.5 - 0.5 * (y - x).sign() * (-(y - x).abs() / s['scale']).expm1()\n"
    )
    case = build(LONG, noise={"_target_": "laplace.py:Laplace", "groups": "kind", "scale": {"head": 1, "flux": "sd"}})
    assert log_likelihood(case) == pytest.approx(stats.laplace(FIT, np.where(FLUX, SD, 1)).logpdf(Y).sum())


@pytest.mark.parametrize(
    "noise, expected",
    [
        ({"noise": {"groups": "kind", "std": {"head": "sd", "flux": "sd"}}}, [0.2, 20, np.nan]),
        ({"noise": {"groups": "site", "std": 2, "correlation_time": 1}}, [2, 2, 2]),
        ({"noise": {"groups": "kind", "std": {"head": 1, "flux": "50%"}}}, [1, 10, np.nan]),
        ({"noise_std": "sd"}, [0.2, 20, 0.2]),
    ],
)
def test_a_forecasts_noise_is_that_of_its_rows_group(cli, noise, expected):
    forecast = {"inputs": {"t": 10, "site": ["W1", "river", "new"]}, "solves": 20}
    narrow = {"slope": {"distribution": "normal", "loc": 2, "scale": 1e-4}}
    write_problem(LONG, data=SITES, priors=narrow, forecast=forecast, **noise)
    cli("p.yaml", "method=posterior", "method.draws=100", "hydra.run.dir=r")
    half = [float(row["q95_with_noise"] or "nan") - 20 for row in table("r/forecast.csv")]
    np.testing.assert_allclose(np.array(half) / 1.645, expected, rtol=0.02)


def test_a_forecast_may_name_the_group_of_a_new_site():
    forecast = {"inputs": {"t": 10, "site": "new", "kind": "flux"}}
    case = build(LONG, data=SITES, forecast=forecast, noise={"groups": "kind", "std": "sd"})
    assert case.forecast.groups.tolist() == ["flux"]


def test_the_run_takes_posterior_by_itself_and_reports_by_group(cli):
    write_problem(LONG, noise={"groups": "kind", "std": {"head": "estimate", "flux": "sd"}})
    printed = cli("p.yaml", "method.draws=200", "figures=true", "hydra.run.dir=r")
    assert "head" in next(line for line in printed.splitlines() if "by group" in line)
    assert [row["parameter"] for row in runs("r")[0]["estimates"]] == ["slope", "noise[head]"]
    assert [row["kind"] for row in table("r/fit.csv")] == ["head"] * 5 + ["flux"] * 2
    with pytest.raises(SystemExit, match="Use Posterior"):
        cli("check", "p.yaml", "method=direct")


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"noise": {"sdt": 1}}, "Did you mean std?"),
        ({"noise": {"groups": "kind", "head": 1}}, "as in std: {head: 0.1}"),
        ({"noise": {"kind": "poisson"}}, "must be count"),
        ({"noise": {"kind": "count"}}, "whole"),
        ({"noise": {"std": "sigma"}}, "a column of .*data.csv"),
        ({"noise": {"std": [1, 2]}}, "must be a number"),
        ({"noise": {"std": {"head": 1}}}, "name that in problem.noise.groups"),
        ({"noise_std": {"head": 1}}, "noise: {groups: COLUMN"),
        ({"noise": {"groups": "kind", "std": {"head": 1, "flx": 1}}}, "Did you mean flux?"),
        ({"noise": {"groups": "kind", "std": {"head": 1}}}, "every group a std, got none for flux"),
        ({"noise": {"groups": "value", "std": 1}}, "columns of labels"),
        ({"noise": {"groups": ["kind", "site"], "std": {"head": 1, "W1": 2}}}, "one entry for the group head W1"),
        ({"noise": {"groups": "knd", "std": 1}}, "knd"),
        ({"noise": {"std": 1, "correlation_time": 1}}, "group"),
        ({"noise": {"std": 1, "correlation_time": 1, "times": "site"}}, "column of numbers"),
        ({"noise": {"std": 1, "correlation_time": 1}, "data": {"inputs": ["t", "sd"]}}, "needs problem.noise.times"),
        ({"noise": {"std": "sd"}, "table": LONG.replace(",0.3", ",")}, "nothing for the value in data.csv, line 4"),
        ({"noise": {"std": 1}, "table": LONG.replace("3.9", "<4")}, "problem.noise.censored"),
        ({"noise": {"std": 1, "censored": True}, "table": LONG.replace("3.9", "ND")}, "problem.noise.censored.below"),
        ({"noise": {"std": 1, "censored": {"under": 1}}}, "one of below, above"),
        ({"noise": {"std": 1, "correlation_time": 1}, "data": {"split_by": "site"}}, "needs independent noise"),
        ({"noise": 1, "noise_std": 1}, "got noise_std too"),
        ({"noise": 1, "experiments": {"a": {"noise": 2}}}, "one problem.noise for all experiments"),
    ],
)
def test_bad_noise_is_refused(keys, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**{"table": LONG} | keys)
