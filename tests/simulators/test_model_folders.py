"""A program with a folder of files, which reads arrays and writes several tables."""

import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from cases import double
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import LogNormal, Normal

import torch_eki as eki
from torch_eki.problem.priors.prior import Prior
from torch_eki.simulators import model_folder, names
from torch_eki.simulators.blocks import block_average
from torch_eki.simulators.combined import Experiments, fix
from torch_eki.simulators.reading import OutputReader
from torch_eki.simulators.rounding import coarse_formats

ONE = double([[1.0]])
GRID = names.cells("k", (2, 3))
FIELD = double([[1, 2, 3, 4, 5, 6]])


def write(folder, **files):
    """Write files, with a dot in place of each underscore of their names."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text)
    return folder


def shell(script, tmp_path, **options):
    return eki.Command(["sh", "-c", script], base=tmp_path, work_dir="work", **options)


def test_a_solve_sees_the_models_files_and_cannot_change_them(tmp_path):
    folder = write(tmp_path / "model", a="1\n")
    write(folder / "deep", b="2\n")
    (folder / "linked").symlink_to(write(tmp_path / "outside", c="3\n"))
    (folder / "loop").symlink_to(folder)
    (folder / "a").chmod(0o444)
    script = "cat a deep/b linked/c > output.txt; echo 9 >> a; rm deep/b; echo 9 > linked/c"
    assert shell(script, tmp_path, folder="model")(ONE.repeat(2, 1)).tolist() == [[1, 2, 3]] * 2
    assert [(folder / name).read_text() for name in ("a", "deep/b", "linked/c")] == ["1\n", "2\n", "3\n"]


def test_a_script_in_the_folder_runs_as_a_copy(tmp_path):
    folder = write(tmp_path / "model", run='#!/bin/sh\ncd "$(dirname "$0")"; echo 4 > output.txt')
    (folder / "run").chmod(0o755)
    for arguments in (["./run"], ["sh", "run"], ["sh", "{here}/model/run"], ["model/run"]):
        with ThreadPoolExecutor(4) as pool:
            model = eki.Command(arguments, folder="model", base=tmp_path, executor=pool)
            assert model(ONE.repeat(8, 1)).tolist() == [[4]] * 8
    assert os.listdir(folder) == ["run"]


def test_an_old_output_is_never_taken_for_a_solves_own(tmp_path):
    write(tmp_path / "model", output_txt="1", other="2")
    with pytest.raises(eki.TooManyFailures, match=r"wrote no output.txt, in"):
        shell("true", tmp_path, folder="model")(ONE)


@pytest.mark.parametrize("change, copies", [("true", 1), ("echo 7 1<> big", 4), ("cp -p big b; mv b big", 4)])
def test_a_large_file_is_copied_again_only_if_a_solve_changed_it(tmp_path, monkeypatch, change, copies):
    write(tmp_path / "model", big="5\n" + " " * model_folder.LARGE_BYTES)
    made, copy = [], model_folder.shutil.copyfile
    monkeypatch.setattr(model_folder.shutil, "copyfile", lambda *paths: made.append(copy(*paths)))
    model = shell(f"head -n 1 big > output.txt; {change}", tmp_path, folder="model")
    assert [model(ONE.repeat(2, 1)).tolist() for _ in range(2)] == [[[5], [5]]] * 2
    assert len(made) == copies
    del model
    gc.collect()
    assert not os.listdir(tmp_path / "work")


def test_a_checkpoint_notices_a_changed_model_and_nothing_else(tmp_path):
    def run(folder):
        model = eki.Command(["sh", "-c", "cat a > output.txt"], folder=folder, work_dir=folder / "work")
        problem = eki.InverseProblem(model, Normal(0.0, 1.0), [1.0], 1.0)
        return eki.invert(problem, update=eki.ESMDA(1), ensemble_size=3, checkpoint=folder / "run.pt")

    run(folder := write(tmp_path / "model", a="1"))
    write(folder, output_txt="old", a="1", problem_yaml="problem:\n  priors: {}")
    write(folder / "outputs/first/.hydra", config_yaml="seed: 1")
    run(folder := folder.rename(tmp_path / "moved"))
    with pytest.raises(ValueError, match="differs in: model"):
        run(write(folder, a="2"))


def test_a_model_that_changes_in_mid_run_stops_it(tmp_path):
    folder = write(tmp_path / "model", a="1")
    model = shell("cat a > output.txt", tmp_path, folder="model")
    os.utime(folder / "a", (0, 0))
    assert model(ONE).tolist() == [[1]]
    write(folder, a="2")
    with pytest.raises(OSError, match="changed after it was read.*model/a"):
        model(ONE)


def test_templates_write_whole_arrays_a_line_a_row(tmp_path):
    write(tmp_path, k_tpl="{k}\n", more_tpl="{k:5.1f}\r\n{k[1,0]} {r:.0f} {c} {k:3.1f} {other}")
    model = shell(
        "true",
        tmp_path,
        template=["k.tpl", "more.tpl"],
        input_file=["k.txt", "in/more.txt"],
        output_file=["k.txt", "in/more.txt"],
        read_output=lambda paths: [len(found.extend(path.read_bytes() for path in paths) or found)],
    )
    found = []
    model(torch.cat([FIELD, double([[7, 8, 9]])], 1), [*GRID, "r", "c[0]", "c[1]"])
    assert found == [
        b"1.0 2.0 3.0\n4.0 5.0 6.0\n",
        b"  1.0  2.0  3.0\r\n  4.0  5.0  6.0\r\n4.0 7 8.0 9.0 1.0 2.0 3.0\r\n4.0 5.0 6.0 {other}",
    ]


def test_a_vector_becomes_an_argument_a_value():
    model = eki.Command(["sh", "-c", 'echo $# "$6"', "sh", "{k}"], output_file="stdout.txt")
    assert model(FIELD, GRID).tolist() == [[6, 6]]


@pytest.mark.parametrize(
    "average, expected", [(None, [2.5, 3.5, 4.5]), ("geometric", [2, 10**0.5, 18**0.5]), ("harmonic", [1.6, 20 / 7, 4])]
)
def test_a_coarser_grid_gets_block_averages(tmp_path, average, expected):
    write(tmp_path, t="{k} {r}")
    model = shell("cp parameters.txt output.txt", tmp_path, template="t", grid=[1, 3], average=average)
    torch.testing.assert_close(model(torch.cat([FIELD, ONE], 1), [*GRID, "r"]), double([[*expected, 1]]))


@given(st.lists(st.tuples(st.integers(1, 7), st.integers(1, 7)).map(sorted), min_size=1, max_size=3))
def test_blocks_that_cut_through_cells_equal_those_of_a_finer_grid(sizes):
    coarse, fine = zip(*sizes, strict=True)
    field = finer = np.random.default_rng(0).normal(size=fine)
    for axis, (blocks, cells) in enumerate(sizes):
        finer = np.stack([part.mean(axis) for part in np.split(finer.repeat(blocks, axis), blocks, axis)], axis)
        assert finer.shape[axis] == blocks <= cells
    np.testing.assert_allclose(block_average(field, coarse, "arithmetic"), finer, atol=1e-12)


def test_a_function_gets_a_field_in_its_shape():
    model = eki.Function(lambda k, r: k[1] + r, keywords=True)
    assert model(torch.cat([FIELD, ONE], 1), [*GRID, "r"]).tolist() == [[5, 6, 7]]
    prior = {"r": Normal(0.0, 1.0), "k": Normal(torch.zeros(6), 1.0)}
    plain, flat = eki.Function(lambda k, r: k[1] + r), names.cells("k", (6,))
    assert fix(plain, prior, r=1)[0].with_keywords({"k": (2, 3)})(FIELD, flat).tolist() == [[5, 6, 7]]
    both = Experiments({"a": plain}).with_keywords({"a.k": (3, 2), "r": ()})
    assert both(torch.cat([FIELD, ONE], 1), [*(f"a.{name}" for name in flat), "r"]).tolist() == [[4, 5]]


@pytest.mark.parametrize("listed", [["a", *names.cells("k", (300, 300))], ["k[b]", "a", "k[0]"], ["k[1,1]", "k"]])
def test_names_travel_to_a_worker_in_few_bytes(listed):
    sent = pickle.dumps(names.as_names(listed))
    assert list(pickle.loads(sent)) == listed
    assert len(sent) < 200


HEADS = "time,W1,P1,101\n1,20,21,5\n2,20,20.5,6\n4,20,19.5,7\n"
RIVER = "Reading well W1\nTIME RIV\n1 -100\n4 -70\n"


@pytest.fixture
def read(tmp_path):
    def read(columns=None, interpolate=None, sites=None, files=(HEADS, RIVER), **options):
        paths = [write(tmp_path, **{f"f{i}": text}) / f"f{i}" for i, text in enumerate(files)]
        return OutputReader.checked(columns, interpolate, sites, files=len(paths), **options)(paths).tolist()

    return read


def test_long_data_are_matched_with_wide_tables(read):
    assert read(None, {"time": [3, 1, 2, 1.5, 4]}, ["p1", "w1", "Riv", "P1", 101]) == [20, 20, -90, 20.75, 7]
    assert read(None, None, ["riv", "p1", "p1", "riv", "p1"]) == [-100, 21, 20.5, -70, 19.5]
    assert read(None, None, ["b", "a", "b"], files=["a b\n1 2"]) == [2, 1, 2]
    assert read(["riv", "p1"], {"time": [2]}) == [[-90, 20.5]]
    assert read(files=["1 2", "3"]) == [1, 2, 3]


def test_a_drawdown_is_a_difference_from_an_earlier_row(read):
    at, sites = {"time": [1, 3, 4, 4]}, ["w1", "p1", "p1", "riv"]
    assert read(None, at, sites, drawdown=True) == [0, 1, 1.5, -30]
    rules = {"drawdown": {"since": [np.nan, 1, 2, np.nan]}, "change": {"where": np.array(sites) == "riv"}}
    assert read(None, at, sites, **rules) == [20, 1, 1, 30]
    assert read("p1", {"time": [4]}, files=[HEADS], drawdown={"since": 2}) == [[1]]


@pytest.mark.parametrize(
    "options, message",
    [
        (
            {"sites": ["w1", "rivr"], "interpolate": {"time": [1, 1]}},
            r"'rivr' in f0 or f1, got none \(the nearest: riv",
        ),
        ({"sites": ["riv"], "interpolate": {"time": [5]}}, "of f1: expected it to cover 5 to 5, got 1 to 4"),
        ({"sites": ["riv"], "interpolate": {"time": [2]}, "drawdown": {"since": 0}}, "cover 0 to 0"),
        ({"sites": ["p1"]}, "as many rows in f0 as the data have for 'p1', so 1, got 3"),
        ({"sites": ["a"], "files": ["a\n1", "A\n2"]}, "got it in f0 and f1"),
        ({"columns": ["p1", "riv"]}, "got 3 in f0, 2 in f1"),
        ({"columns": [1]}, "must give names"),
        ({"sites": ["p1"], "drawdown": True}, "needs interpolate"),
        ({"sites": ["p1"], "interpolate": {"time": [1]}, "drawdown": True, "change": True}, "both for row 1"),
    ],
)
def test_tables_that_do_not_fit_the_data_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(**options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"folder": "absent"}, "folder must be .* got nothing at"),
        ({"template": ["k.tpl", "fixed.tpl"]}, "template and input_file must list as many"),
        ({"template": ["k.tpl", "fixed.tpl"], "input_file": ["a", "b"]}, r"fixed.tpl to name a parameter.*only \{K\}"),
        ({"template": "k.tpl", "input_file": [1]}, "input_file must be a file's name or a list"),
        ({"output_file": ["a", "./a"]}, "output_file must list each file once"),
        ({"template": "k.tpl", "grid": [3, 3]}, "no finer"),
        ({"template": "k.tpl", "grid": [2]}, "as many axes"),
        ({"template": "k.tpl", "grid": [1, 1], "average": "mean"}, "average must be one of"),
        ({"template": "fixed.tpl"}, r"got no \{k\}\."),
        ({"folder": ".", "template": "k.tpl", "input_file": "k.txt"}, "to have 2 cells.*got 2 x 3.*set grid"),
    ],
)
def test_a_set_up_that_cannot_work_is_refused_before_any_solve(tmp_path, options, message):
    write(tmp_path, k_tpl="{k}", fixed_tpl="{K}", k_txt="1 1")
    with pytest.raises((TypeError, ValueError), match=message):
        shell("true", tmp_path, **options)(FIELD, GRID)
    assert not (tmp_path / "work").exists()


def test_a_failure_shows_the_last_lines_that_the_program_printed(tmp_path):
    with pytest.raises(eki.TooManyFailures, match=r"(?s)status 2.*were:\n  \| 94\n.*\| mfsim.nam is not present"):
        shell("seq 100; echo; echo mfsim.nam is not present; exit 2", tmp_path)(ONE)


@pytest.mark.parametrize(
    "text, coarse",
    [
        ("{k} {s:.5f}", ["{s:.5f}"]),
        ("{k:.0f} {s:.1e} {s:.4e}", ["{k:.0f}", "{s:.1e}"]),
        ("{k:10.4f} {s:g}", []),
        ("{k[0]:.2g} {k[1]} {s}", ["{k[0]:.2g}"]),
    ],
)
def test_a_format_that_rounds_too_coarsely_is_named(tmp_path, text, coarse):
    write(tmp_path, t=text + " {held:.0f}")
    prior = {"held": Normal(0.0, 1.0), "k": LogNormal(torch.full((2,), 3.0), 1.0), "s": LogNormal(-9.0, 0.5)}
    model, free = fix(Experiments({"one": shell("true", tmp_path, template="t")}), prior, held=1)
    assert [found.placeholder for found in coarse_formats(model, Prior(free))] == coarse


def test_a_format_is_judged_again_by_the_answers_spread(tmp_path):
    model, prior = eki.Command(["echo", "{k:.3f}"]), Prior({"k": Normal(0.0, 1.0)})
    assert not coarse_formats(model, prior, double([1]), double([0.1]))
    assert "0.5 of the posterior" in coarse_formats(model, prior, double([1]), double([0.002]))[0].text


def test_a_command_that_an_earlier_release_pickled_still_works():
    template = "é {a}".encode().decode("latin-1")
    state = {"arguments": ("/bin/sh", "-c", "wc -c < in"), "input_file": "in", "output_file": "stdout.txt"}
    state |= {"template": template, "read_output": OutputReader(), "work_dir": None, "timeout": None}
    program = object.__new__(pickle.loads(b"ctorch_eki.models.command\n_Program\n."))
    program.__setstate__(state)
    assert program(np.array([1.5]), ["a"]).tolist() == [6]
