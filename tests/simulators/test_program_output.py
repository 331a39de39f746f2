"""A program's own table, the first solve, constants, and models made of models."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from cases import double
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import torch_eki as eki
from torch_eki.simulators.combined import Experiments, fix
from torch_eki.simulators.reading import OutputReader

ONE = torch.ones(1, 1, dtype=torch.float64)
PRIOR = {"a": Normal(0.0, 1.0)}


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, interpolate=None):
        (tmp_path / "out").write_text(text)
        return OutputReader.checked(columns, interpolate)(tmp_path / "out").tolist()

    return read


TABLES = {
    "aligned": " time   v(out)  i(v1)\n 0.0  1.5  -2.5\n 1.0  3.5  4.0\n",
    "csv": '"time","v(out)","i(v1)"\r\n0,1.5,-2.5\r\n1,3.5,4\r\n',
    "commented": "# made today, 3 columns\n# time v(out) i(v1)\n0 1.5 -2.5\n\n1 3.5 4 # last\n",
    "decimal commas": "time;v(out);i(v1)\n0;1,500;-2,500\n1;3,500;4,000\n",
    "fortran": "TIME V(OUT) I(V1)\n0.0D+00 0.15D+01-0.25D+01\n1.0D0 3.5Q+00 0.4+001\n",
    "log": "Solver 2.1\nPoints: 2\ntime v(out) i(v1)\n-----\n0 1.5 -2.5\nWarning: step 3 was cut in half\n"
    "\ftime v(out) i(v1)\n-----\n1 3.5 4\nTotal time = 0.2 seconds\n",
}


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("columns", [["i(v1)", "v(out)"], [3, 2], ["i(v1)", 2]])
def test_a_table_is_read_by_name_or_by_number(read, text, columns):
    assert read(text, columns) == [[-2.5, 1.5], [4, 3.5]]


DIALECTS = {
    "spaces in names": ("% Model: a\n% Time (s)    Mean head (m)   Flux\n0 1 9\n1 3 9", "Mean head", "Time"),
    "braces": ("Index   TIME   V(OUT)   {I(V1)*2}\n0 0 9 1\n1 1 9 3\nEnd of Simulation", "{I(V1)*2}", "time"),
    "variables": ('TITLE = "a"\nVARIABLES = "x", "u", "v"\nZONE T="a", I=2, F=POINT\n0 9 1\n1 9 3', "v", "x"),
    "plot commands": ("@ view 0.15, 0.15, 0.75, 0.85\n@ legend 0.78, 0.8\n0.0 1\n1.0 3", 2, 1),
    "vectors": ("# Time U\n0 (9 1 9)\n1 (9 3 9)", 3, 1),
    "timings": ("Step T P\n0 1 9\n1 3 9\nLoop time of 0.6\nPair | 0.5 | 0.5 | 84.9\nHistogram: 1 0 0 0", "T", "Step"),
    "last words": ("t q\n0 1\n1 3\n\n12 iterations", "q", "t"),
}


@pytest.mark.parametrize("text, column, grid", DIALECTS.values(), ids=DIALECTS)
def test_the_habits_of_other_programs(read, text, column, grid):
    assert read(text, column, {grid: [0.5]}) == [[2]]


def test_a_grid_may_be_repeated_beside_each_column_if_its_copies_agree(read):
    assert read("t v t i\n0 1 0 10\n2 3 2 30", ["v", "i"], {"t": [1]}) == [[2, 20]]
    with pytest.raises(ValueError, match="duplicates"):
        read("t v t i\n0 1 0 10\n2 3 4 30", ["v", "i"], {"t": [1]})


@pytest.mark.parametrize("text", ['"1,200.5",3', "1.200,5;3", "1 200,5; 3", "1200,5 3;", "1200.5,3"])
def test_a_plain_list_keeps_groups_of_digits_together(read, text):
    assert read(text) == [1200.5, 3]


def test_fortrans_longest_exponents(read):
    assert read("0.15-100 -2.5+100 1.0E-100") == [0.15e-100, -2.5e100, 1e-100]


@pytest.mark.parametrize("row", ["1 NaN", "1 -nan(ind)", "1 *******", "1 Infinity"])
def test_a_number_that_was_not_computed_is_not_interpolated_over(read, row):
    assert not math.isfinite(read(f"t v\n0 0\n{row}\n2 2\n", "v", {"t": [0.5]})[0][0])


@given(
    steps=st.lists(st.floats(0.01, 1), min_size=2, max_size=8),
    shares=st.lists(st.floats(0, 1), min_size=1),
    sign=st.sampled_from([1, -1]),
)
def test_a_straight_line_is_interpolated_exactly_on_any_grid(tmp_path_factory, steps, shares, sign):
    grid, path = sign * np.cumsum(steps), tmp_path_factory.getbasetemp() / "line"
    points = grid[0] + np.array(shares) * (grid[-1] - grid[0])
    np.savetxt(path, np.column_stack([3 - 2 * grid, grid]))
    np.testing.assert_allclose(OutputReader.checked(1, {2: points})(path)[:, 0], 3 - 2 * points, atol=1e-12)


@pytest.mark.parametrize(
    "text, message",
    [
        ("t v\n0 0\n0.9 1\n", "cover 0 to 1, got 0 to 0.9"),
        ("t v\n0 0\n1 1\n0 2\n1 3\n", "only rise or only fall, got 0 after 1"),
        ("t v\n0 0\n0.9 1\n1 oops\n", "cover 0 to 1, got 0 to 0.9"),
        ("t u\n0 0\n1 1\n", "got no 'v'"),
        ("t v\n0 0\n0.5\n1 1\n", "line 3: expected 2 cells"),
        ("t v\n0 0\n0.5 oops\n1 1\n", "line 3: expected a number"),
        ("t v\n0 0\nt w\n1 1\n", "line 3: expected a row of numbers"),
    ],
)
def test_a_table_that_would_mislead_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "v", {"t": [0, 1]})


def counted(tmp_path, script, **options):
    """A shell script as a model, and a function that counts its runs."""
    arguments = ["sh", "-c", f"echo >> {tmp_path}/runs; {script}"]
    model = eki.Command(arguments, work_dir=tmp_path, **options)
    return eki.InverseProblem(model, PRIOR, [1.0, 2.0], 1.0), lambda: len((tmp_path / "runs").read_text())


@pytest.mark.parametrize(
    "script, options, runs, message",
    [
        ("printf 't v\\n0 1\\n1 2' > output.txt", {}, 1, r"\| t v\n  \| 0 1.*Set output_columns"),
        ("seq 5 > output.txt", {}, 1, r"expected 2 outputs.*got 5.*\| 1"),
        ("seq 5 > output.txt", {"output_columns": 1}, 1, "Set interpolate"),
        ("echo 't v\n0 1' > output.txt", {"output_columns": "v", "interpolate": {"s": [0, 0]}}, 1, "Set interpolate"),
        ("seq 2 > result.dat", {}, 1, "only result.dat.*Set output_file"),
        ("echo diverged > output.txt", {}, 3, r"\| diverged"),
    ],
)
def test_unreadable_output_stops_the_run_at_once(tmp_path, script, options, runs, message):
    with ThreadPoolExecutor(4) as pool:
        problem, count = counted(tmp_path, script, executor=pool, **options)
        with pytest.raises(eki.TooManyFailures, match=f"(?s){message}"):
            eki.invert(problem)
    assert count() == runs


@pytest.mark.parametrize("failure", ["exit 1", "echo diverged > output.txt", "echo 1 > output.txt", "true"])
def test_a_first_solve_that_merely_fails_does_not(tmp_path, failure):
    problem, _ = counted(
        tmp_path, f"if [ $(wc -l < {tmp_path}/runs) = 1 ]; then {failure}; else seq 2 > output.txt; fi"
    )
    assert eki.invert(problem, update=eki.ESMDA(1), ensemble_size=4).failures == 1


def test_doubts_add_up_over_requests_of_one_solve(tmp_path):
    problem, count = counted(tmp_path, "echo diverged > output.txt")
    held, prior = fix(problem.forward, PRIOR | {"b": PRIOR["a"]}, b=1)
    with pytest.raises(eki.TooManyFailures, match="Stopped at once"):
        eki.invert(eki.InverseProblem(held, prior, [1.0, 2.0], "estimate"))
    assert count() == 3


def test_a_mended_program_resumes_with_no_failure(tmp_path):
    problem, _ = counted(tmp_path, f"cp {tmp_path}/answer output.txt")
    settings = {"update": eki.ESMDA(1), "ensemble_size": 4, "checkpoint": tmp_path / "run.pt"}
    (tmp_path / "answer").write_text("v = 1 2")
    with pytest.raises(eki.TooManyFailures):
        eki.invert(problem, **settings)
    (tmp_path / "answer").write_text("1 2")
    assert eki.invert(problem, **settings).failures == 0


def test_constants_fill_the_template_and_are_compared(tmp_path):
    (tmp_path / "deck").write_text("{a} {c:.1e} {n} # {mode}")

    def model(**more):
        constants = {"c": 470e-9, "n": 3, "mode": "fast"} | more
        return eki.Command(["cp", "{input}", "{output}"], template=tmp_path / "deck", constants=constants)

    assert model()(ONE, ["a"]).tolist() == [[1, 4.7e-7, 3]]
    assert model().label != model(n=4).label
    with pytest.raises(ValueError, match="got no {typo}"):
        model(typo=1)(ONE, ["a"])


def test_a_fixed_parameter_keeps_its_place_in_every_kind_of_model():
    prior = {"a": Normal(0.0, 1.0), "b": Normal(torch.zeros(2), 1.0), "c": Normal(0.0, 1.0)}
    for model in (
        torch.nn.Identity(),
        eki.Function(lambda c, b, a: [a, *b, c], keywords=True),
        eki.Command(["awk", "{print $2}", "{input}"], output_file="stdout.txt"),
    ):
        held, rest = fix(model, prior, b=[5, 6])
        assert (list(rest), held(double([[1, 2]])).tolist()) == (["a", "c"], [[1, 5, 6, 2]])
        assert held.label != fix(model, prior, b=5)[0].label
    for values, message in [
        ({"d": 1}, "among a, b, c"),
        ({"a": [1, 2]}, "finite number"),
        (dict.fromkeys(prior, 1), "all"),
    ]:
        with pytest.raises(ValueError, match=message):
            fix(abs, prior, **values)


def test_experiments_share_some_parameters_and_own_others():
    one = eki.Function(lambda k, start: [start, start + k], keywords=True)
    both = Experiments({"cold": one, "warm": one})
    assert both(double([[1, 10, 20]]), ["k", "warm.start", "cold.start"]).tolist() == [[20, 21, 10, 11]]


def test_a_fixed_model_takes_its_other_parameters_by_name():
    held, _ = fix(eki.Function(lambda values: values), dict.fromkeys("abc", PRIOR["a"]), b=5)
    assert held(double([[1, 2]]), ["c", "a"]).tolist() == [[2, 5, 1]]


def test_columns_follow_the_labels_of_the_observations():
    pandas = pytest.importorskip("pandas")
    prior, data = PRIOR | {"b": PRIOR["a"]}, pandas.DataFrame({"v": [1.0, 3.0], "i": [2.0, 4.0]})
    arguments = ["printf", "i v\\n2 1\\n4 3"]
    for model in (
        eki.Command(arguments, output_file="stdout.txt", output_columns={"i": 1, "v": 2}),
        eki.Command(arguments, output_file="stdout.txt", output_columns=["i", "v"]),
        eki.Function(lambda _: data[["i", "v"]]),
    ):
        for one, its_prior in [(model, prior), fix(model, prior, b=1)]:
            result = eki.invert(eki.InverseProblem(one, its_prior, data, 1.0), ensemble_size=3)
            assert result.fitted.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_columns_that_are_not_side_by_side_are_refused(shape):
    model = eki.Command(["true"], output_columns=["v", "i"])
    with pytest.raises(ValueError, match=r"shape \(rows, 2\)"):
        eki.invert(eki.InverseProblem(model, PRIOR, np.ones(shape), 1.0))
