"""problem.data.split_by: one table, many problems, and a row for each."""

import shutil

import numpy as np
import pytest
import torch
import yaml
from cases import FIXTURES
from jobs import table
from torch.distributions import Normal

import torch_eki as eki
from torch_eki.app.reading import split as reading
from torch_eki.app.running import split as running
from torch_eki.app.writing.report import write_report

MODELS = """
import os, torch
def line(a, b, t): return a + b * t
def wide(a, b, t):
    open("dims.txt", "a").write(str(t.ndim))
    return a + b * t
def since_first(a, b, t): return a + b * (t - t[0])
def since_least(a, b, t): return a + b * (t - t.min())
def growth(a, b, t): return torch.exp(a + b * t)
def both(a, b, t): return {"v": a + b * t, "w": b + 0 * t}
def held(a, b, t, c): return a + b * t + c
def picky(a, b, t):
    if len(t) == 4: raise ArithmeticError("four is unlucky")
    return a + b * t
def counting(a, b, t):
    with open("calls.txt", "a") as file: file.write("x")
    if os.path.exists("full") and t.ndim == 2 and t.min() >= 4: raise OSError(28, "No space left on device")
    return a + b * t
def measured(a, b, t):
    with open("values.txt", "a") as file: file.write(f"{len(a) * t.shape[-1]} ")
    return a + b * t
def broken(a, b, t): return tt
"""
TIMES = {"B7": [0, 1, 2, 3, 5], "A1": [1, 2, 4, 6], "C3": [2, 3, 4, 7, 9], "A2": [0, 1, 2, 3, 5]}
NOISE = np.random.default_rng(0).normal(size=(4, 5))
WELLS = {
    well: (np.array(t, float), i + 0.3 * np.array(t) + 0.1 * NOISE[i, : len(t)])
    for i, (well, t) in enumerate(TIMES.items())
}


@pytest.fixture
def fit(cli, tmp_path):
    """Run the command on the wells, whose rows are interleaved. Returns problems.csv and what was printed."""

    def run(function, *arguments, wells=WELLS, model=None, data=None, **problem):
        rows = [(k, well, t[k], v[k]) for well, (t, v) in wells.items() for k in range(len(t))]
        lines = [f"{well},{t},{v},{np.exp(v)},0.3,{0.1 + k / 20}" for k, well, t, v in sorted(rows, key=lambda r: r[0])]
        (tmp_path / "d.csv").write_text("\n".join(["well,t,v,exp,w,sd", *lines]))
        (tmp_path / "m.py").write_text(MODELS)
        section = {
            "model": {"function": f"m.py:{function}", "batched": True} | (model or {}),
            "priors": {name: {"distribution": "normal", "loc": 0, "scale": 3} for name in "ab"},
            "data": {"file": "d.csv", "value": "v", "inputs": ["t"], "split_by": "well"} | (data or {}),
            "noise_std": 0.1,
        }
        (tmp_path / "p.yaml").write_text(yaml.safe_dump({"problem": section | problem}))
        printed = cli("p.yaml", "figures=false", "hydra.run.dir=out", *arguments)
        return table("out/problems.csv") if (tmp_path / "out/problems.csv").exists() else None, printed

    return run


def assert_exact(rows, wells=WELLS, shift=False, std=lambda t: 0.1 + 0 * t, slope_precision=0):
    assert [row["well"] for row in rows] == list(map(str, wells))
    for row, (t, v) in zip(rows, wells.values(), strict=True):
        design = np.stack([t * 0 + 1, t - t[0] * shift], 1) / std(t)[:, None]
        extra = np.array([0, slope_precision * len(t)])
        covariance = np.linalg.inv(design.T @ design + np.diag(1 / 9 + extra))
        expected = [*covariance @ (design.T @ (v / std(t)) + 0.3 * extra), *np.sqrt(covariance.diagonal())]
        assert [float(row[key]) for key in ("a", "b", "a_std", "b_std")] == pytest.approx(expected, abs=1e-4)
        assert (row["converged"], row["status"]) == ("True", "converged")


def test_each_problem_gets_its_row_and_a_batched_function_takes_them_all_at_once(fit, tmp_path):
    rows, printed = fit("wide", "figures=true")
    assert_exact(rows)
    assert "4 of 4 problems converged" in printed
    assert (tmp_path / "dims.txt").read_text().endswith("2" * 10)
    assert (tmp_path / "out/problems.png").stat().st_size > 5000
    stored = eki.ManyResult.load("out/many.pt")
    assert (stored.labels, stored.estimate[:, 0].tolist()) == (list(WELLS), [float(row["a"]) for row in rows])
    report = write_report(tmp_path / "out", tmp_path / "report")
    assert "4 of 4 problems converged" in report
    assert "median std" in report
    assert (tmp_path / "report/many-1.png").read_bytes() == (tmp_path / "out/problems.png").read_bytes()


@pytest.mark.parametrize("function", ["since_first", "since_least"])
def test_a_function_that_would_mix_up_the_problems_gets_them_one_by_one(fit, function):
    rows, printed = fit(function)
    assert_exact(rows, shift=True)
    assert "in turn" in printed


def test_a_function_of_one_member_may_fail_on_one_problem(fit):
    rows, printed = fit("picky", model={"batched": False})
    failed = rows.pop(1)
    assert (failed["a"], failed["status"]) == ("", "failed")
    assert_exact(rows, {well: WELLS[well] for well in ("B7", "C3", "A2")})
    assert "four is unlucky" in printed
    assert "first 'A1'" in printed
    assert "1 flagged" in printed


def test_numbered_problems_with_shared_inputs_and_unknown_noise(fit):
    wells = {10: WELLS["B7"], 2: WELLS["A2"]}
    rows, _ = fit("line", wells=wells, noise_std="estimate")
    t, data = torch.tensor(wells[2][0]), np.stack([v for _, v in wells.values()])
    expected = eki.invert_many(lambda p: p[:, :1] + p[:, 1:] * t, Normal(torch.zeros(2), 3.0), data, "estimate")
    assert [row["well"] for row in rows] == ["10", "2"]
    assert [float(row["noise_std"]) for row in rows] == pytest.approx(expected.noise_std.tolist())


def test_noise_may_be_a_column_or_log_normal_and_columns_may_be_several(fit):
    assert_exact(fit("line", noise_std="sd")[0], std=lambda t: 0.1 + np.arange(len(t)) / 20)
    assert_exact(fit("growth", data={"value": "exp"}, noise_model="lognormal")[0])
    assert_exact(fit("both", data={"value": ["v", "w"]}, noise_std={"v": 0.1, "w": 0.05})[0], slope_precision=400)


def test_a_parameter_may_be_fixed(fit):
    priors = {name: {"distribution": "normal", "loc": 0, "scale": 3} for name in "acb"}
    assert_exact(fit("held", priors=priors, model={"constants": {"c": 0}})[0])


def test_check_solves_the_first_problem(fit, tmp_path):
    rows, printed = fit("line", "check=true", noise_std="sd")
    assert rows is None
    assert "well B7" in printed
    assert "v: 5 values" in printed


@pytest.mark.parametrize(
    "function, arguments, keys, message",
    [
        ("broken", [], {}, "NameError"),
        ("broken", [], {"model": {"batched": False}}, "Every solve failed.*NameError"),
        ("line", ["repeats=2"], {}, "repeats=1"),
        ("line", [], {"noise_std": None, "noise": {"std": 0.1, "correlation_time": 1}}, "got a correlation_time"),
        ("both", [], {"noise_std": "estimate", "data": {"value": ["v", "w"]}}, "several measured columns"),
        ("line", [], {"data": {"split_by": "plate"}}, "plate"),
    ],
)
def test_what_cannot_be_done_is_refused(fit, function, arguments, keys, message):
    with pytest.raises(SystemExit, match=message):
        fit(function, *arguments, **keys)


def test_a_noise_model_gives_what_it_gives_from_python(fit):
    noise = {"std": 0.05, "relative": "estimate"}
    rows, _ = fit("growth", data={"value": "exp"}, noise_std=None, noise=noise)
    for row, (t, v) in zip(rows, WELLS.values(), strict=True):
        prior, times = Normal(torch.zeros(2), 3.0), torch.tensor(t)
        alone = eki.invert_many(lambda p, t=times: (p[:, :1] + p[:, 1:] * t).exp(), prior, np.exp(v)[None], noise=noise)
        assert abs(float(row["b"]) - alone.estimate[0, 1]) < 0.2 * alone.std[0, 1]
        assert float(row["noise_relative"]) == pytest.approx(float(alone.noise["relative"]), rel=0.2)
    assert "v: 5 values" in fit("line", "check=true", noise_std=None, noise=noise)[1]


def test_a_finding_that_leaves_the_status_is_in_the_table(fit):
    rows, printed = fit("line", wells={k: (np.arange(30.0), 0.1 * np.arange(30.0)) for k in "pq"})
    assert [(row["status"], row["findings"]) for row in rows] == [("converged", "misfit_small")] * 2
    assert "no warnings" not in printed


def test_short_problems_are_not_padded_to_a_long_one(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_FREE_ROWS", 10)
    t = np.linspace(0, 9, 200)
    wells = {"first": WELLS["A1"], "long": (t, 1 + 0.3 * t + 0.1 * np.sin(t * t * 99) * 2**0.5)} | WELLS
    rows, _ = fit("measured", wells=wells)
    assert_exact(rows, wells)
    parts = reading._of_like_length(np.array([4, 200, 5, 4, 5, 5]))
    assert [part.tolist() for part in parts] == [[1], [0, 2, 3, 4, 5]]


LATE = {f"w{k}": (np.array([0.0, 1, 3]) + k, np.array([1, 1.3, 1.9]) + k / 10) for k in range(6)}


def test_a_stopped_run_resumes_with_the_problems_that_are_left(fit, tmp_path, monkeypatch):
    monkeypatch.setitem(running._BLOCK_PROBLEMS, True, (2, 2))
    whole, printed = fit("counting", wells=LATE)
    assert "progress: 4 of 6 problems" in printed
    calls = (tmp_path / "calls.txt").stat().st_size
    shutil.rmtree(tmp_path / "out")
    (tmp_path / "full").touch()
    with pytest.raises(SystemExit, match="To resume"):
        fit("counting", wells=LATE)
    (tmp_path / "full").unlink()
    with pytest.raises(SystemExit, match="belongs to another run.*noise"):
        fit("counting", wells=LATE, noise_std=0.2)
    (tmp_path / "calls.txt").unlink()
    rows, printed = fit("counting", wells=LATE)
    assert "has 4 of 6 problems" in printed
    assert rows == whole
    assert (tmp_path / "calls.txt").stat().st_size < 0.7 * calls
    assert not (tmp_path / "out/checkpoints").exists()


def test_a_stored_checkpoint_still_resumes(fit, tmp_path):
    """The file holds the first four of the problems LATE."""
    shutil.copytree(FIXTURES / "split1", tmp_path / "out/checkpoints")
    rows, printed = fit("counting", wells=LATE)
    assert "has 4 of 6 problems" in printed
    assert_exact(rows, LATE)
