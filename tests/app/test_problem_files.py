"""torch-eki on a user's own YAML file."""

import shutil
from pathlib import Path

import numpy as np
import published
import pytest
import torch
import yaml
from cases import TUTORIAL, double
from jobs import runs

import torch_eki as eki
from torch_eki.app.reading.examples import uniform_grid
from torch_eki.app.reading.settings import build_method

FUNCTION = (TUTORIAL / "function.yaml").read_text()
QUICK = ["figures=false", "ensemble_size=10"]


@pytest.fixture
def solve(cli, tmp_path):
    """Run YAML text from a folder with the tutorial's files, under the name of a packaged config."""
    folder = tmp_path / "my site"
    shutil.copytree(TUTORIAL, folder)

    def run(text=FUNCTION, *overrides, encoding="utf-8"):
        (folder / "config.yaml").write_text(text, encoding=encoding)
        output = f"run{len(list(tmp_path.glob('run*')))}"
        cli(folder / "config.yaml", *QUICK, f"hydra.run.dir={output}", *overrides)
        return eki.Result.load(Path(output, "result.pt"))

    run.folder = folder
    return run


@published.needs_data
@pytest.mark.parametrize("method", ["direct", "ampc"])
def test_the_tutorial_fits_the_real_pumping_test(solve, method):
    np.savetxt(solve.folder / "real.txt", published.pumping_rows().T, header="time distance drawdown")
    result = solve(
        FUNCTION, "problem.data.file=real.txt", "update=regularizing", f"method={method}", "ensemble_size=100"
    )
    assert result.stop_reason == "discrepancy"
    assert result.misfit < 69**0.5 / 0.7
    assert float(result.estimate[0]) == pytest.approx(66.09, rel=0.25)


def test_equivalent_files_give_one_result(solve):
    lines = (TUTORIAL / "pumping.csv").read_text().splitlines()[2:]
    rows = [line.replace(",", ";").replace(".", ",") + ";0,05" for line in lines]
    (solve.folder / "excel.csv").write_text(
        "\r\n".join(["Brunnen Süd", "Zeit;DISTANCE;Drawdown;sd", *rows, "9;9;;"]), "utf-16"
    )
    np.savetxt(solve.folder / "cov.txt", 0.05**2 * np.eye(30))
    (solve.folder / "batched.py").write_text(
        "import theis\ndef drawdown(**given):\n    return theis.drawdown(**{k: v.numpy() for k, v in given.items()})"
    )
    expected = solve().estimate
    excel = FUNCTION.replace("[time, distance]", "{time: Zeit, distance: distance}").replace("pumping", "excel")
    for result in (
        solve(excel, "problem.noise_std=sd", encoding="utf-16"),
        solve(FUNCTION, "problem.noise_std=null", "problem.noise_cov=cov.txt"),
        solve(FUNCTION, "problem.model.function=batched.py:drawdown", "problem.model.batched=true"),
        solve(FUNCTION, "+problem.model.constants={rate:1576,thickness:7}", "problem.model.constants.rate=788"),
        solve(FUNCTION, "problem.model.workers=2"),
    ):
        torch.testing.assert_close(result.estimate, expected)


def test_the_files_method_yields_to_the_command_line(solve):
    text = FUNCTION + "method: {name: ampc, degree: 1}\n"
    assert [solve(text, *more).offline_evaluations for more in ([], ["method.degree=3"], ["method=direct"])] == [
        6,
        20,
        0,
    ]


def test_earlier_runs_are_reused_and_another_problem_is_not_resumed(solve):
    first = solve(FUNCTION, "method=pc")
    again = solve(FUNCTION, "method=pc", "method.surrogate=run0/surrogate.pt")
    assert again.model_evaluations == first.model_evaluations - first.offline_evaluations
    cold = solve(FUNCTION, "method=local_pc")
    assert solve(FUNCTION, "method=local_pc", "method.solves=run2/result.pt").model_evaluations < cold.model_evaluations
    swapped = eki.InverseProblem(None, dict.fromkeys(["ss", "k"], torch.distributions.Normal(0, 1)), [0], 1)
    reused = build_method({"name": "local_pc", "solves": "run2/result.pt"}, swapped)
    assert torch.equal(reused.solves[0], cold.solves[0].flip(1))
    data = solve.folder / "pumping.csv"
    data.write_text(data.read_text().replace(",80,", ",81,"))
    with pytest.raises(SystemExit, match="belongs to another run.*inputs"):
        solve(FUNCTION, "method=pc", "hydra.run.dir=run0")
    assert runs("run0")[0]["misfit"] == first.misfit
    assert runs("run0")[0]["relative_error"] is None


def test_the_fractional_model_takes_scattered_rows_in_any_order(solve):
    solver = eki.FractionalDiffusion(uniform_grid(4), [0.25, 1.0], amplitude=50)
    truth = double([[1.3, 0.8, 1.1, 0.7, 1.5, 1.0, 0.9, 1.2, 0.6]])
    values = solver(eki.RadialBasisField(solver.points)(truth)).flatten()
    times = double([0.25, 1.0]).repeat_interleave(16)
    rows = torch.column_stack([values, times, uniform_grid(4).repeat(2, 1)])[3:].numpy()
    problem = {"model": {"fractional": {"amplitude": 50}}, "data": {"file": "u.txt"}, "noise_std": 1e-3}
    results = []
    for order in (rows, np.random.default_rng(0).permutation(rows)):
        np.savetxt(solve.folder / "u.txt", order, header="value t x y")
        results.append(solve(yaml.dump({"problem": problem, "update": "uki"})))
    assert torch.equal(results[0].ensemble, results[1].ensemble)
    assert ((results[0].estimate - truth[0]).abs() < results[0].std).all()
    assert results[0].misfit < 1
    np.savetxt(solve.folder / "u.txt", 2 * rows, header="value t x y")
    with pytest.raises(SystemExit, match=r"line 7: expected a number in \[0, 1\] in 'x'"):
        solve(yaml.dump({"problem": problem}))


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("noise_std", "noise_sd", "Did you mean noise_std"),
        ("update:", "updates:", "Did you mean update"),
        ("tempered", "temperd", "Did you mean tempered"),
        ("  priors:", "\tpriors:", "line 4"),
        ("    ss:", "    k:", "duplicate key"),
        ("lognormal, median: 30", "lognorml, median: 30", "Did you mean lognormal"),
        ("median: 30", "mean: 30", "problem.priors.k"),
        ("median: 30, scale: 1.0", "median: 30, scale: -1", "problem.priors.k"),
        ("    k:", "    kk:", "must take the priors"),
        ("[time, distance]", "[time]", "problem.data.inputs"),
        ("value: drawdown", "value: head", "head"),
        ("theis.py", "absent.py", "must name a file"),
        (":drawdown", ":absent", "none called 'absent'"),
        ("    function:", "    template: deck\n    function:", "does not apply"),
        ("    function:", "    command: [ls]\n    function:", "function and command"),
        ("  noise_std: 0.05\n", "", "exactly one of noise_std"),
        (FUNCTION, "", "Expected a problem section"),
        (FUNCTION, "- a list", "must hold keys"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_in_the_file_is_named(solve, old, new, message):
    with pytest.raises(SystemExit, match=message):
        solve(FUNCTION.replace(old, new))


@pytest.mark.parametrize(
    "prior",
    [
        "gumbel, loc: 45, scale: 5",
        "loguniform, low: 1, high: 1000",
        "weibull, scale: 50, concentration: 3",
        "pareto, scale: 20, alpha: 1",
    ],
)
def test_priors_that_torch_builds_from_transforms_work(solve, prior):
    result = solve(FUNCTION.replace("lognormal, median: 30, scale: 1.0", prior), "update=uki")
    assert float(result.estimate[0]) == pytest.approx(45, rel=0.05)


def test_a_files_method_settings_apply_whenever_that_method_runs(solve):
    text = FUNCTION + "method: {name: local_pc, budget: 7}\n"
    assert solve(text).model_evaluations == solve(text, "method=local_pc").model_evaluations == 7
    assert solve(text, "method.budget=8").model_evaluations == 8
    assert solve(text, "method=direct").model_evaluations > 20


def test_a_refused_resumption_leaves_a_finished_run_finished(solve, cli):
    solve()
    with pytest.raises(SystemExit, match="belongs to another run"):
        cli(solve.folder / "config.yaml", *QUICK, "hydra.run.dir=run0", "seed=0", "problem.noise_std=0.1")
    assert "failed" not in cli("report", "run0")
