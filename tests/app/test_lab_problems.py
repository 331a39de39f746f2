"""Problem files with several columns and experiments, unknown noise, dates, fixed parameters and forecasts."""

import json
import math
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import published
import pytest
import torch
import yaml
from cases import TUTORIAL, double

import torch_eki as eki
from torch_eki.app.reading import config, problem_file
from torch_eki.app.reading.own_problem import own_case
from torch_eki.app.running.check import check_case

MODEL = """
import numpy as np
def line(a, b, t): return a + b * t
def both(a, b, t, gain=1): return {"v": gain * (a + b * t), "i": b * t, "unused": None}
def pair(a, b, t): return a + b * t, b * t
def transposed(a, b, t): return np.array(pair(a, b, t))
def only_a(a, t): return a + 0 * t
def sites(a, b, t, site): return a + b * t * (site == "north")
"""
NORMAL = {"distribution": "normal", "loc": 0, "scale": 5}
FILES = {
    "m.py": MODEL,
    "d.csv": "t,v,i,sd,site\n1,3,2,0.1,north\n2,5,,0.2,south\n4,9,8,0.6,north\n",
    "e.csv": "t,volts\n10,21\n20,41\n",
    "table.sh": 'awk \'{p[$1]=$2} END {print "T V(out) I"; '
    'for (t=0; t<=30; t+=15) print t, p["a"]+p["b"]*t, p["b"]*t}\' $1',
}
COMMAND = {
    "function": None,
    "command": ["sh", "table.sh", "{input}"],
    "output_file": "stdout.txt",
    "output_columns": {"v": "v(out)", "i": 3},
    "interpolate": {"t": "T"},
}
AT = double([[1, 2]])


@pytest.fixture
def build(tmp_path):
    """Build the case of a small problem, with these keys laid over its sections."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    defaults = yaml.safe_load((config.FOLDER / "own_problem.yaml").read_text())["problem"]

    def build(model=(), data=(), table=None, **keys):
        if table:
            (tmp_path / "d.csv").write_text(table)
        section = defaults | {"base": tmp_path, "priors": {"a": NORMAL, "b": NORMAL}, "noise_std": 0.1} | keys
        section["model"] = defaults["model"] | {"function": "m.py:both"} | dict(model)
        section["data"] = defaults["data"] | {"file": "d.csv", "inputs": ["t"], "value": ["v", "i"]} | dict(data)
        return own_case(section, torch.device("cpu"), torch.float64, tmp_path, ExitStack())

    return build


def outputs(case, parameters=AT, model=None):
    model = model or case.problem.forward
    arguments = [case.problem.prior.names] if hasattr(model, "solve_each") else []
    return model(parameters, *arguments).reshape(-1, len(case.columns)).numpy()


KINDS = pytest.mark.parametrize("model", [{}, {"batched": True}, COMMAND], ids=["function", "batched", "command"])


@pytest.mark.parametrize("model", [{}, {"function": "m.py:pair"}, {"batched": True}, COMMAND])
def test_several_columns_line_up_with_the_data(build, model):
    case = build(model)
    np.testing.assert_array_equal(case.problem.observations.view(case.problem.shape), [[3, 2], [5, math.nan], [9, 8]])
    np.testing.assert_allclose(outputs(case), [[3, 2], [5, 4], [9, 8]])


def test_transposed_columns_are_not_read_in_the_wrong_order(build):
    with pytest.raises(eki.TooManyFailures, match=r"shape \(3, 2\), got shape \(2, 3\)"):
        outputs(build({"function": "m.py:transposed"}))


@pytest.mark.parametrize(
    "given, expected",
    [
        ({"i": 0.5, "v": "sd"}, [0.1, 0.5, 0.2, 0.6, 0.5]),
        ({"v": "0.25", "i": "1e-3"}, [0.25, 1e-3, 0.25, 0.25, 1e-3]),
        ("10%", [0.3, 0.2, 0.5, 0.9, 0.8]),
        (["10 % + 1", "2,5%"], [1.3, 0.05, 1.5, 1.9, 0.2]),
    ],
)
def test_each_column_has_its_own_noise(build, given, expected):
    assert build(noise_std=given).problem.noise.std.tolist() == pytest.approx(expected)


def test_noise_levels_to_estimate(build):
    prior = {"distribution": "lognormal", "median": 0.25, "scale": 1}
    assert build(noise_std="estimate").problem.noise.unknowns.names == ("noise[v]", "noise[i]")
    levels = build(noise_std={"v": 0.1, "i": prior}).problem.noise.unknowns
    assert (levels.names, float(levels.prior.to_physical(torch.zeros(1, 1)))) == (("noise[i]",), pytest.approx(0.25))
    assert build(noise_std="5%", noise_model="lognormal").problem.noise.std.tolist() == [0.05] * 5


def test_a_column_named_estimate_keeps_its_meaning(build):
    case = build(table=FILES["d.csv"].replace("sd", "Estimate"), noise_std="estimate")
    assert case.problem.noise.std.tolist() == [0.1, 0.1, 0.2, 0.6, 0.6]


@KINDS
def test_a_parameter_is_fixed_by_a_number_or_a_constant(build, model):
    for case in (build(model, priors={"a": 1, "b": NORMAL}), build(model | {"constants": {"a": 1}})):
        assert case.problem.prior.names == ("b",)
        np.testing.assert_allclose(outputs(case, double([[2]]))[:, 0], [3, 5, 9])


@KINDS
def test_experiments_are_stacked_with_their_own_columns_and_parameters(build, model):
    hot = {"data": {"file": "e.csv", "value": {"v": "volts"}}, "noise_std": 2, "priors": {"a": NORMAL}}
    forecast = {"inputs": {"t": [30]}}
    case = build(model, experiments={"cold": {"forecast": None}, "hot": hot}, forecast=forecast)
    assert case.problem.prior.names == ("a", "b", "hot.a")
    assert case.inputs["experiment"].tolist() == ["cold"] * 3 + ["hot"] * 2
    assert case.problem.noise.std.tolist() == [0.1] * 5 + [2, 2]
    at = double([[1, 2, 100]])
    np.testing.assert_allclose(outputs(case, at), [[3, 2], [5, 4], [9, 8], [120, math.nan], [140, math.nan]])
    np.testing.assert_allclose(outputs(case, at, case.forecast.model), [[160, math.nan]])


def test_experiments_may_differ_in_constants_and_in_their_function(build):
    other = {"model": {"function": "m.py:only_a"}, "data": {"value": "v"}}
    case = build(experiments={"x2": {"model": {"constants": {"gain": 2}}}, "flat": other})
    assert outputs(case)[:, 0].tolist() == [6, 10, 18, 1, 1, 1]


def test_a_list_of_files_is_a_list_of_experiments(build, tmp_path):
    (tmp_path / "f.csv").write_text("i;v;t\n0;1;0")
    case = build(data={"file": ["d.csv", "f.csv"]})
    assert (case.inputs["experiment"].tolist(), outputs(case)[:, 0].tolist()) == (["d", "d", "d", "f"], [3, 5, 9, 1])


DATED = "day,clock,v,site\n2024-02-28,12:00,1,North well\n2024-03-01,18:00,2,b\n"


@pytest.mark.parametrize(
    "inputs, options, expected",
    [
        (["day", "clock"], {"time_unit": "days", "time_origin": "2024-02-28"}, [0.5, 2.75]),
        ("day", {"time_unit": "hours", "time_origin": "first"}, [0, 48]),
        ("clock", {"time_unit": "minutes"}, [720, 1080]),
    ],
)
def test_dates_and_clock_times_reach_the_model_as_numbers(build, inputs, options, expected):
    case = build({"function": "m.py:line"}, {"value": "v", "inputs": {"t": inputs}} | options, DATED)
    assert outputs(case, double([[0, 1]]))[:, 0].tolist() == expected
    assert case.inputs["t"].dtype.kind in "mM"


def test_a_spreadsheets_count_of_days_is_doubted_until_it_is_declared(build, caplog):
    table, data = "date,v\n45352,1\n45354.5,2", {"value": "v", "inputs": {"t": "date"}}
    build({"function": "m.py:line"}, data, table)
    assert "may stand for 2024-03-01" in caplog.text
    case = build({"function": "m.py:line"}, data | {"dates": ["t"], "time_unit": "days", "time_origin": "2024-02-29"})
    assert outputs(case, double([[0, 1]]))[:, 0].tolist() == [1, 3.5]


def test_a_doubt_about_the_data_stays_with_the_result(cli, build):
    Path("d.csv").write_text("t,site,v\n1,north,3\n2,North,1\n")
    problem = {"model": {"function": "m.py:sites"}, "priors": {"a": 1, "b": NORMAL}, "noise_std": 1}
    problem["data"] = {"file": "d.csv", "value": "v", "inputs": ["t", "site"]}
    Path("p.yaml").write_text(yaml.safe_dump({"problem": problem, "figures": False, "ensemble_size": 5}))
    assert "no warnings" not in cli("p.yaml", "hydra.run.dir=run")
    assert "two labels" in eki.Result.load("run/result.pt").warnings[0]


def test_a_program_gets_labels_and_dates_in_its_table(build, tmp_path):
    model = {"function": None, "command": ["sh", "-c", f"cp {{inputs}} {tmp_path}/got; seq 2 > {{output}}"]}
    outputs(build(model, {"value": "v", "inputs": ["day", "clock", "site"]}, DATED))
    lines = ["# day clock site", '2024-02-28 12:00:00 "North well"', "2024-03-01 18:00:00 b"]
    assert (tmp_path / "got").read_text().splitlines() == lines


@pytest.mark.parametrize(
    "forecast, times, sites",
    [
        ({"inputs": {"t": {"from": 0.1, "to": 0.3, "step": 0.1}}}, [0.1, 0.2, 0.3] * 2, ["north"] * 3 + ["south"] * 3),
        ({"inputs": {"t": [7, 8], "site": "north"}}, [7, 8], ["north"] * 2),
        ({"file": "e.csv", "inputs": {"site": "east"}}, [10, 20], ["east"] * 2),
    ],
)
def test_a_forecasts_rows(build, forecast, times, sites):
    case = build({"function": "m.py:sites"}, {"value": "v", "inputs": ["t", "site"]}, forecast=forecast, noise_std="5%")
    assert {name: column.tolist() for name, column in case.forecast.inputs.items()} == {"t": times, "site": sites}
    expected = [1 + 2 * t * (site == "north") for t, site in zip(times, sites, strict=True)]
    assert outputs(case, AT, case.forecast.model)[:, 0].tolist() == expected
    assert ({*case.forecast.noise_std}, {*case.forecast.relative_noise}) == ({0}, {0.05})


def test_each_experiments_forecast_has_its_own_noise(build):
    experiments = {"fine": {}, "coarse": {"noise_std": {"v": 2, "i": "10%"}}}
    forecast = build(experiments=experiments, forecast={"inputs": {"t": [5, 6]}}).forecast
    assert forecast.noise_std.tolist() == [[0.1, 0.1]] * 2 + [[2, 0]] * 2
    assert forecast.relative_noise.tolist() == [[0, 0]] * 2 + [[0, 0.1]] * 2


def test_a_warning_points_to_the_line_of_the_data_file(build):
    case = build(experiments={"cold": {}, "hot": {"data": {"file": "e.csv", "value": {"v": "volts"}}}})
    assert [case.problem.describe(index) for index in (8, 5)] == ["v in e.csv, line 3", "i in d.csv, line 4"]
    labelled = build({"function": "m.py:sites"}, {"value": "v", "inputs": ["t", "site"]})
    assert labelled.problem.describe(1) == "v of south, in d.csv, line 3"


@pytest.mark.parametrize("days, doubts", [("12", 0), ("21", 1)])
def test_an_origin_at_a_first_row_that_is_not_the_earliest_is_doubted(build, days, doubts):
    table = "t,v\n" + "".join(f"2024-03-0{day},1\n" for day in days)
    case = build({"function": "m.py:line"}, {"value": "v", "time_unit": "days", "time_origin": "first"}, table)
    assert ["line 3 is earlier" in doubt for doubt in case.doubts] == [True] * doubts


def test_a_forecast_of_dates_counts_from_the_datas_origin(build):
    data = {"value": "v", "inputs": {"t": "day"}, "time_unit": "days", "time_origin": "first"}
    forecast = {"inputs": {"t": {"from": "2024-03-02", "to": "2024-03-03", "step": "12 hours"}}}
    case = build({"function": "m.py:line"}, data, DATED, forecast=forecast)
    assert outputs(case, double([[0, 1]]), case.forecast.model)[:, 0].tolist() == [3, 3.5, 4]


@pytest.mark.parametrize(
    "prior, median",
    [
        ({"distribution": "gamma", "concentration": 1, "rate": 2}, math.log(2) / 2),
        ({"distribution": "Beta", "concentration1": 2, "concentration0": 1}, 0.5**0.5),
        ({"distribution": "StudentT", "df": 3, "loc": 7}, 7),
        ({"distribution": "scipy.triang", "c": 0, "scale": 2}, 2 - 2**0.5),
    ],
)
def test_more_priors(build, prior, median):
    found = build(priors={"a": prior, "b": 1}).problem.physical(torch.zeros(1, 1))
    assert float(found) == pytest.approx(median)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"noise_std": "estimated"}, "a column of .*d.csv.*Did you mean estimate"),
        ({"noise_std": "0.2 mA"}, "a number in the units of 'v'"),
        ({"priors": {"a": NORMAL | {"size": 10**9}, "b": 1}}, "at most 1,000,000"),
        ({"noise_std": {"v": 1}}, "got no i"),
        ({"noise_std": {"v": 1, "ii": 1}}, "Did you mean i"),
        ({"noise_std": "5%", "table": "t,v,i\n1,0,1"}, "line 2: .*floor"),
        ({"noise_model": "lognormal", "table": "t,v,i\n1,1,1\n1,1,-1"}, "line 3: .*positive"),
        ({"experiments": {"a": {}, "b": {"noise_std": "estimate"}}}, "shared by all experiments"),
        ({"experiments": {"a": {"file": "d.csv"}}}, "A key of problem.experiments.a"),
        ({"experiments": {"x": {"model": {"constants": {"a": 1}}}}}, "no constant for a parameter"),
        (
            {"experiments": {"x": {}, "y": {}}, "priors": dict.fromkeys("abc", NORMAL)},
            "some experiment's model, got no c",
        ),
        ({"priors": {"a": 1, "b": NORMAL}, "model": {"constants": {"a": 2}}}, "one value for a, got 1 .* and 2"),
        ({"priors": {"a": 1, "b": 2}}, "all of them fixed"),
        ({"forecast": {"inputs": {"time": [1]}}}, "problem.forecast.inputs"),
        ({"forecast": {"inputs": {"t": {"from": 0, "to": 1, "step": 1e-12}}}}, "at most 100,000 rows"),
        ({"forecast": {"solves": 50}}, "must give new inputs"),
        ({"data": {"time_unit": "days"}}, "never converted"),
        ({"data": {"time_unit": "days"}, "table": "t,v,i\n2024-03-01,1,1"}, "time_origin"),
        ({"data": {"time_unit": "hours", "time_origin": 750}, "table": "t,v,i\n12:30,1,1"}, "with the quotes"),
        ({"data": {"time_unit": "hours", "time_origin": "23:50"}, "table": "t,v,i\n0:10,1,1"}, "midnight"),
        ({"model": COMMAND, "table": "t,v,i\n12:30,1,1"}, "time_unit"),
        ({"model": {"output_columns": [1, 2]}}, "does not apply"),
    ],
)
def test_a_mistake_is_named_before_any_solve(build, keys, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build(**keys)


def doubling(first, step, count=40):
    lines = [
        f"k0: {first}",
        *(f"k{i + 1}: {step}".replace("THIS", f"k{i + 1}").replace("LAST", f"k{i}") for i in range(count)),
    ]
    return "problem:\n  model:\n    constants:\n" + "".join(f"      {line}\n" for line in lines)


@pytest.mark.parametrize(
    "text",
    [
        doubling("&k0 [1]", "&THIS [*LAST, *LAST]"),
        doubling("&k0 {a: 1}", "&THIS {<<: [*LAST, *LAST]}"),
        doubling("ab", "${.LAST}${.LAST}"),
        doubling("ab", "${.LAST}${.LAST}", 25),
        doubling("${seed}", "['${..LAST}', '${problem.model.constants.LAST}']", 20),
        doubling("ab", "${oc.select:.LAST}${oc.select:problem.model.constants.LAST,x}", 25),
        doubling("x" * 500_000, "${.LAST}${.LAST}", 8),
        doubling("a", "'" + "${" * 2000 + "}" * 2000 + "'", 1),
        doubling("ab", "${${.key}.LAST}${${.key}.LAST}") + "      key: problem.model.constants",
        "problem:\n  k0: ab\n"
        + "".join(f"  p{i}: problem.k{i}\n  k{i + 1}: {f'${{${{.p{i}}}}}' * 2}\n" for i in range(40)),
        doubling("$", "${oc.decode:'${.k0}{.LAST}${.k0}{.LAST}'}"),
        doubling("a", "${oc.create:'[&a [1,1],&b [*a,*a]]'}", 1),
        doubling("create", "${oc.${.k0}:'[&a [1,1],&b [*a,*a]]'}", 1),
        "problem: &a [*a]",
        "problem: {a: '${problem}'}",
        "problem: " + "[" * 100_000 + "]" * 100_000,
    ],
    ids=range(16),
)
def test_a_file_that_blows_up_is_refused_in_a_line(tmp_path, text):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(ValueError, match="expected (at most|an? .* to something else)") as caught:
        problem_file.register(tmp_path / "p.yaml")
    assert len(str(caught.value)) < 250 + len(str(tmp_path))


def test_ordinary_interpolations_pass(tmp_path):
    constants = (
        "{n: '${oc.decode:${oc.env:N,3}}', pick: a, sets: {a: 1}, x: '${.sets.${.pick}}', y: '${.sets.${.pick}}'}"
    )
    (tmp_path / "p.yaml").write_text(f"problem: {{model: {{constants: {constants}}}}}")
    assert problem_file.register(tmp_path / "p.yaml")


def test_the_check_finds_a_forecast_beyond_the_programs_range(build, tmp_path):
    with pytest.raises(eki.TooManyFailures, match="cover 31 to 31, got 0 to 30"):
        check_case(build(COMMAND, forecast={"inputs": {"t": [31]}}), tmp_path)


def test_overrides_aliases_and_the_default_method(cli, build):
    Path("p.yaml").write_text(
        "problem:\n  model: {function: 'm.py:line'}\n"
        "  priors: {a: &wide {distribution: normal, loc: 0, scale: 5}, b: {<<: *wide, loc: '${.scale}'}}\n"
        "  data: {file: d.csv, value: v, inputs: t}\n  noise_std: estimate\nfigures: false\n"
    )

    def run(name, *overrides):
        printed = cli("p.yaml", f"hydra.run.dir={name}", *overrides)
        settings = json.loads(Path(name, "summary.json").read_text())["settings"]
        return (
            settings["method"]["name"],
            eki.Result.load(f"{name}/result.pt").names,
            "update does not apply" in printed,
        )

    assert run("known", "problem.noise_std=5%", "problem.priors.a=1", "ensemble_size=5") == ("direct", ("b",), False)
    assert run("unknown", "method.budget=12", "method.draws=100", "update=uki") == ("posterior", ("a", "b"), True)
    assert "v: 3 values from 3 to 9; the model's are from 5 to 20" in cli("check", "p.yaml", "hydra.run.dir=check")
    assert {"check.png"} == {path.name for path in Path("check").iterdir()} & {"check.png", "summary.json"}


def block(page, language, after=""):
    text = (TUTORIAL.parent / page).read_text()
    return re.search(rf"^```{language}\n(.*?)^```", text[text.index(after) :], re.MULTILINE | re.DOTALL)[1]


def test_the_manuals_experiments_recover_their_truth(cli):
    openpyxl = pytest.importorskip("openpyxl", reason="needs the excel extra")
    Path("p.yaml").write_text(block("problem-file.md", "yaml", "## Experiments"))
    Path("kinetics.py").write_text(
        "import numpy as np\n"
        "def concentration(rate, start, time, temperature): return start * np.exp(-rate * temperature / 283 * time)"
    )
    time, noise = np.arange(12.0), np.random.default_rng(0).normal(0, 0.01, (2, 12))
    np.savetxt("cold.csv", np.c_[time, np.exp(-0.2 * time) + noise[0]], header="time concentration")
    book = openpyxl.Workbook()
    book.active.title = "warm"
    for row in [["time", "concentration"], *np.c_[time, 1.1 * np.exp(-0.2 * 303 / 283 * time) + noise[1]].tolist()]:
        book.active.append(row)
    book.save("runs.xlsx")
    cli("p.yaml", "hydra.run.dir=run", "figures=false", "method.draws=500")
    result = eki.Result.load("run/result.pt")
    assert result.estimates == pytest.approx({"rate": 0.2, "warm.start": 1.1}, rel=0.03)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.parametrize("language", ["yaml", "py"])
def test_the_circuit_tutorial_agrees_with_least_squares_on_the_closed_form(cli, language):
    shutil.copytree(TUTORIAL / "circuit", ".", dirs_exist_ok=True)
    if language == "yaml":
        assert block("circuit.md", "yaml") == Path("circuit.yaml").read_text()
        cli("circuit.yaml", "hydra.run.dir=run", "figures=false")
        result = eki.Result.load("run/result.pt")
    else:
        exec(block("circuit.md", "py"), names := {})
        result = names["result"]
    expected, std = double([46.947, 9.9890e-3, 469.93e-9]), double([0.144, 0.0316e-3, 1.44e-9])
    assert ((result.estimate - expected).abs() < 0.5 * std).all()
    torch.testing.assert_close(result.std, std, rtol=0.2, atol=0)
    torch.testing.assert_close(result.noise_std.median(0).values, double([0.02, 2e-4]), rtol=0.2, atol=0)
    assert (result.stop_reason, list(result.warnings)) == ("converged", [])


@published.needs_data
def test_lynx_and_hare_have_the_published_posterior_and_a_forecast(cli):
    data = published.FOLDER / "posteriors"
    problem = TUTORIAL / "lynx_hare" / "lynx_hare.yaml"
    cli(
        problem,
        f"problem.data.file={data / 'lynx_hare.csv'}",
        "+problem.forecast.solves=40",
        "hydra.run.dir=run",
        "figures=false",
    )
    result = eki.Result.load("run/result.pt")
    reference = double(
        [json.loads((data / "quantiles.json").read_text())["lynx_hare"][name] for name in result.names]
    ).T.log()
    assert (
        (result.quantiles([0.05, 0.5, 0.95]).log() - reference).abs() < 0.5 * (reference[2] - reference[0]) / 3.29
    ).all()
    columns = ["q05_with_noise", "q05", "q95", "q95_with_noise"]
    table = eki.read_table("run/forecast.csv", columns, ["year", "column"])
    assert (table["year"].max(), set(table["column"])) == (1925, {"hare", "lynx"})
    assert (np.diff([table[name] for name in columns], axis=0) > 0).all()
