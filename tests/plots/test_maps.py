"""Maps of fields, and the other figures when there is one."""

import numpy as np
import pytest
import torch
from matplotlib.text import Text
from torch.distributions import Normal

import torch_eki as eki
from torch_eki.plots.canvas import png

POINTS = torch.rand(60, 3, generator=torch.Generator().manual_seed(0))


def solved(field, update=None):
    """The field's second cell is measured, after a parameter that is not."""
    prior = {"rate": Normal(0.0, 1.0), "k": field}
    problem = eki.InverseProblem(lambda x: x[:, 2:3], prior, [1.0], 0.1, places=field.points[1:2])
    return problem, eki.invert(problem, None, update or eki.ESMDA(2), 200)


def words(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text))


def panel(figure, title):
    return next(axis for axis in figure.axes if axis.get_title().startswith(title))


def test_a_log_normal_grid_is_mapped_in_logarithms_with_its_first_axis_across():
    problem, result = solved(eki.GaussianField.on_grid((6, 4), (10, 5), length=20, std=0.5, log=True))
    truth = torch.arange(1.0, 25).view(6, 4)
    figure, logs = eki.plots.maps(problem, result, truth=truth), result.ensemble[:, 1:].log().view(-1, 6, 4)
    right = {"Geometric": logs.mean(0), "Standard": logs.std(0), "Narrowed": 100 - 200 * logs.std(0)}
    for title, values in (right | {"Truth": truth.double().log()}).items():
        (image,) = panel(figure, title).images
        np.testing.assert_allclose(image.get_array(), values.T, atol=1e-9)
        assert list(image.get_extent()) == [0, 60, 0, 20]
    drawn = torch.tensor(panel(figure, "Draw 3").images[0].get_array().data).T
    assert (logs - drawn).abs().amax((1, 2)).min() < 1e-12
    assert panel(figure, "Narrowed").lines[0].get_xydata().tolist() == [[5, 7.5]]


def test_a_scattered_point_colours_its_own_place():
    problem, result = solved(eki.GaussianField(POINTS[:, :2], length=0.3))
    (image,) = panel(eki.plots.maps(problem, result), "Mean").images
    left, right, bottom, top = image.get_extent()
    pixels = (POINTS[:, :2].numpy() - (left, bottom)) / (right - left, top - bottom) * image.get_array().shape[::-1]
    shown = image.get_array().T[tuple(pixels.astype(int).T)]
    assert np.isclose(shown, result.ensemble[:, 1:].mean(0)).mean() > 0.95


@pytest.mark.parametrize(
    "field, label",
    [
        (eki.GaussianField.on_grid((2, 4, 5), 1.0, length=2), "x = 1.5"),
        (eki.GaussianField(POINTS, length=0.3), "z = "),
        (eki.GaussianField.on_grid((1, 9), 1.0, length=2, log=True), "prior, 90 %"),
    ],
)
def test_three_dimensions_are_sliced_and_one_is_a_curve(field, label):
    figure = eki.plots.maps(*solved(field), draws=1)
    assert label in words(figure)
    assert png(figure).startswith(b"\x89PNG")


def test_a_point_estimate_claims_no_posterior_and_bad_arguments_are_named():
    problem, result = solved(eki.GaussianField.on_grid((3, 3), 1.0, length=2, log=True), eki.RegularizingEKI())
    text = words(eki.plots.maps(problem, result))
    assert "not an error bar" in text
    assert "by the data" not in text
    for arguments, message in (({"name": "rate"}, "fields k"), ({"truth": [1]}, "shape"), ({"truth": [-1] * 9}, "log")):
        with pytest.raises(ValueError, match=message):
            eki.plots.maps(problem, result, **arguments)


def test_marginals_show_the_other_parameters_and_a_few_telling_cells():
    problem, result = solved(eki.GaussianField.on_grid((6, 6), 1.0, length=1))
    figure = eki.plots.marginals(problem, result, truth={"rate": 0.5, "k": torch.arange(36.0).view(6, 6) / 10})
    assert [axis.get_title().split()[0] for axis in figure.axes[:2]] == ["rate", "k[0,1]"]
    assert len(figure.axes) == 4
    assert figure.axes[1].lines[-1].get_xdata()[0] == pytest.approx(0.1)
