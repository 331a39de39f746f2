"""A field in a problem file, from its model's arguments to the files of its run."""

import sys
from pathlib import Path

import numpy as np
import pytest
from jobs import events, runs, table
from problem_files import build, write_problem

import torch_eki as eki

PROBE = """
def probe(k, offset, x, y):
    assert k.shape[1:] == (3, 2)
    heads = k[:, (x // 10).long(), (y // 10).long()] + offset
    return {"head": heads, "twice": 2 * heads}
"""
TABLE = "x,y,head,twice\n5,5,1.0,2.1\n25,15,-0.5,\n15,5,0.3,0.5\n"
PRIORS = {
    "k": {"distribution": "field", "grid": [3, 2], "spacing": 10, "loc": 0, "scale": 1, "length": 20},
    "offset": {"distribution": "normal", "loc": 0, "scale": 0.1},
}
MODEL = {"function": "probe.py:probe", "differentiable": True}
DATA = {"inputs": ["x", "y"], "value": ["head", "twice"], "places": ["x", "y"]}


@pytest.fixture(autouse=True)
def folder(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("probe.py").write_text(PROBE)


def test_a_differentiable_field_is_sampled_mapped_and_saved_with_its_coordinates(cli):
    write_problem(TABLE, MODEL, DATA, priors=PRIORS, noise=0.2)
    printed = cli("p.yaml", "figures=true", "method.draws=1000", "hydra.run.dir=r")
    result, (run,) = eki.Result.load("r/result.pt"), runs("r")
    assert run["gradient_evaluations"] == result.gradient_evaluations > 0
    assert f"{result.gradient_evaluations} gradients, with no warnings" in printed
    assert [row["parameter"] for row in run["estimates"]] == ["offset"]
    assert events("r").Images("result/map_k")[0].encoded_image_string == Path("r/map_k.png").read_bytes()

    with np.load("r/field_draws.npz") as stored:
        draws, points = stored["k"], stored["k/points"].reshape(6, 2)
    distance = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 20
    prior, read = (1 + distance) * np.exp(-distance), np.eye(6)[[0, 0, 5, 2, 2]]
    gain = np.array([1, 2, 1, 1, 2.0])[:, None]
    data = (gain * read) @ prior @ (gain * read).T + 0.01 * gain * gain.T + 0.04 * np.eye(5)
    mean = prior @ (gain * read).T @ np.linalg.solve(data, [1, 2.1, -0.5, 0.3, 0.5])
    assert (abs(draws.mean(0).ravel() - mean) < 0.25 * draws.std(0).ravel()).all()
    np.testing.assert_allclose([float(row["mean"]) for row in table("r/cells_k.csv")], draws.mean(0).ravel())


def test_check_finds_a_gradient_that_misses_a_parameter(cli):
    write_problem(TABLE, MODEL, DATA, priors=PRIORS, noise=0.2)
    assert "Its gradient is not contradicted" in cli("check", "p.yaml", "prior_draws=0")
    Path("cut.py").write_text(PROBE.replace("+ offset", "+ offset.detach()"))
    with pytest.raises(SystemExit, match="offset"):
        cli("check", "p.yaml", "problem.model.function=cut.py:probe")


def test_every_measured_column_of_a_row_has_its_place():
    places = build(TABLE, MODEL, DATA, priors=PRIORS, noise=0.2).problem.places
    assert places.reshape(-1, 2).unique_consecutive(dim=0).tolist() == [[5, 5], [25, 15], [15, 5]]
