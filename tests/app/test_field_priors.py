"""Fields and covariance files among a problem file's priors."""

import math

import numpy as np
import pytest
import torch

from torch_eki.app.reading.own_priors import read_parameters
from torch_eki.problem.priors.gaussian_field import GaussianField
from torch_eki.problem.priors.prior import Prior

GRID = {"distribution": "field", "grid": [4, 3], "spacing": 100, "median": 10, "scale": 0.5, "length": 600}
POINTS = {"distribution": "field", "points": "wells.csv", "loc": 2, "scale": 1, "length": [5, 1]}
MATRIX = {"distribution": "multivariate_normal", "loc": 1, "covariance_matrix": "c.txt"}


@pytest.fixture
def read(tmp_path):
    (tmp_path / "wells.csv").write_text("name,y,x,depth\na,0,1,7\nb,2,3,8\nc,1,1.5,9\n")
    (tmp_path / "c.txt").write_text("# covariance\n4, 1\n1, 2\n")
    (tmp_path / "bad.txt").write_text("1 2\n2 1\n")
    np.savetxt(tmp_path / "k.txt", 1 + np.arange(12).reshape(4, 3))
    np.save(tmp_path / "c.npy", [[4, 1], [1, 2]])
    return lambda given, **constants: read_parameters(
        {"k": given, "r": {"distribution": "normal", "loc": 0, "scale": 1}}, constants, (), tmp_path
    )


def same(parameters, right):
    return torch.allclose(
        parameters.prior.signature()[:, :-1], Prior([right, torch.distributions.Normal(0.0, 1.0)]).signature()[:, :-1]
    )


def test_a_median_gives_a_log_normal_grid(read):
    parameters = read(GRID | {"smoothness": 0.5})
    right = GaussianField.on_grid((4, 3), 100, length=600, mean=math.log(10), std=0.5, smoothness=0.5, log=True)
    assert same(parameters, right)
    assert tuple(parameters.row) == parameters.prior.names
    assert read(GRID, k=3).row["k[3,2]"] == 3


@pytest.mark.parametrize("grid", [[4, 3], [2, 2, 3]])
def test_a_file_gives_each_cell_its_median(read, grid):
    prior = read(GRID | {"grid": grid, "median": "k.txt"}).prior
    assert torch.allclose(prior.fields["k"]["mean"].exp(), torch.arange(1, 13).double())


def test_points_come_from_a_table(read):
    assert same(read(POINTS), GaussianField([[1, 0], [3, 2], [1.5, 1]], length=[5, 1], mean=2))
    assert read(POINTS | {"columns": ["depth", "x"]}).prior.fields["k"]["points"][1].tolist() == [8, 3]


@pytest.mark.parametrize("file", ["c.txt", "c.npy"])
def test_a_covariance_comes_from_a_file(read, file):
    right = torch.distributions.MultivariateNormal(torch.ones(2), torch.tensor([[4.0, 1], [1, 2]]))
    assert same(read(MATRIX | {"covariance_matrix": file}), right)


@pytest.mark.parametrize(
    "given, message",
    [
        (GRID | {"loc": 1}, "one of median and loc, got both"),
        (GRID | {"points": "wells.csv"}, "one of grid and points"),
        (GRID | {"spacing": None}, "must give spacing"),
        (GRID | {"median": 0}, "k.median must be above 0"),
        (GRID | {"grid": [3, 4], "median": "k.txt"}, r"median must .* shape \(3, 4\)"),
        (GRID | {"grid": [10**6, 10**6]}, "would fit"),
        (GRID | {"grid": "4x3"}, "grid must be a whole number"),
        (GRID | {"lenght": 3}, "lenght"),
        (POINTS | {"spacing": 1}, "goes with grid"),
        (POINTS | {"columns": ["east"]}, "east"),
        (MATRIX | {"covariance_matrix": "none.txt"}, "is no file"),
        (MATRIX | {"covariance_matrix": "wells.csv"}, "only numbers"),
        (MATRIX | {"covariance_matrix": "k.txt"}, "square"),
        (MATRIX | {"covariance_matrix": "bad.txt"}, "positive definite"),
        (MATRIX | {"loc": [1, 2, 3]}, "1 or 2 finite"),
    ],
)
def test_a_fault_is_named(read, given, message):
    with pytest.raises(ValueError, match=message):
        read(given)
