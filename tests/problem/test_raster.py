"""A grid whose axes are layers, rows and columns."""

import pytest
import torch

import torch_eki as eki
from torch_eki.plots.views import views
from torch_eki.problem.priors.prior import Prior


def test_the_first_cell_is_at_the_top_in_the_north_west():
    field = eki.GaussianField.on_grid((2, 3, 4), (100, 10, 1), length=(200, 5, 4), origin=(1000, 0, -2), raster=True)
    assert field.points[[0, 1, 4, 12]].tolist() == [
        [1050, 25, -0.5],
        [1150, 25, -0.5],
        [1050, 15, -0.5],
        [1050, 25, -1.5],
    ]
    plain = eki.GaussianField.on_grid((2, 3, 4), (1, 10, 100), length=(4, 5, 200))
    mixing = Prior(field).mix(torch.eye(24))
    torch.testing.assert_close(mixing.T @ mixing, plain.covariance())


@pytest.mark.parametrize("raster, expected", [(True, [[3, 0], [4, 1], [5, 2]]), (False, [[0, 1, 2], [3, 4, 5]])])
def test_its_map_has_north_up(raster, expected):
    (view,) = views(Prior({"k": eki.GaussianField.on_grid((2, 3), 1, length=1, raster=raster)}).fields["k"])
    assert (view.cells.tolist(), view.extent) == (expected, (0, len(expected), 0, len(expected[0])))
