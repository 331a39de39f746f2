"""A field's line in the printed result, and its files."""

import numpy as np
import torch
from jobs import table
from torch.distributions import Normal

from torch_eki.problem.priors.gaussian_field import GaussianField
from torch_eki.problem.priors.prior import Prior
from torch_eki.results import fields

PRIOR = {
    "rate": Normal(0.0, 1.0),
    "file": GaussianField.on_grid((2, 3), 10, length=20, std=2.0, log=True),
    "head": GaussianField([0, 1], length=1, mean=1500),
}
# Each column's mean is its centre, and its SD is 0.5.
CENTRES = torch.tensor([9, 0, 1, 2, 3, 4, 5, 1500, 1502.5], dtype=torch.float64)
ENSEMBLE = CENTRES + torch.tensor([[-0.5], [0], [0.5]])
ENSEMBLE[:, 1:7] = ENSEMBLE[:, 1:7].exp()


def test_a_field_is_summed_up_in_a_line():
    found = Prior(PRIOR).fields
    assert fields.summary("k", found["file"], ENSEMBLE) == (
        "k, a field of 2 x 3 cells: geometric mean 1 to 148, SD of the log 0.5, typically 75 % narrower than the prior."
    )
    line = fields.summary("h", found["head"], ENSEMBLE, has_error_bars=False)
    assert line == "h, a field of 2 points: mean 1500 to 1502, spread 0.5."
    assert fields.other_columns(found, 10) == [0, 9]


def test_draws_and_statistics_are_saved_with_their_coordinates(tmp_path):
    found = Prior(PRIOR).fields
    fields.save_draws(tmp_path / "draws.npz", found, ENSEMBLE)
    with np.load(tmp_path / "draws.npz") as saved:
        assert saved["file"][2, 1, 0] == ENSEMBLE[2, 4]
        assert saved["file/points"][1, 0].tolist() == [15, 5]
        assert saved["head"].shape == (3, 2)
    fields.save_cells(tmp_path / "k.csv", found["file"], ENSEMBLE)
    row = table(tmp_path / "k.csv")[3]
    assert list(row) == ["x", "y", "geometric_mean", "std_of_log", "narrowing"]
    assert np.allclose(list(map(float, row.values())), [15, 5, np.exp(3), 0.5, 0.75])
