"""Observations of different kinds get their own axes, and no line joins two sensors."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import torch_eki as eki
from torch_eki.plots.data import comparison
from torch_eki.plots.series import into_panels

SITES = np.array(["w1", "w2", "w3", "riv", *["p1"] * 3, *["p2"] * 3])
KINDS = np.array([*["head"] * 3, "flux", *["drawdown"] * 6])
TIMES = np.array([1, 1, 1, 1, 2, 3, 4, 2, 3, 4.0])
VALUES = np.array([21, 22, 20, -1200, 0.5, 1, 2, 0.2, 0.6, 0.9])


@pytest.mark.parametrize(
    "more, groups, titles",
    [
        ({"kind": KINDS}, None, ["head", "flux", "drawdown"]),
        ({}, KINDS, ["head", "flux", "drawdown"]),
        ({}, None, ["w1, w2, w3", "riv", "p1, p2"]),
    ],
)
def test_each_group_has_its_own_axes(more, groups, titles):
    problem = eki.InverseProblem(None, Normal(0.0, 1.0), VALUES, noise=eki.NormalNoise(0.1, groups=groups))
    figure = comparison(problem, torch.tensor(VALUES), {"site": SITES, "time": TIMES} | more, None, "")
    assert [axis.get_ylabel() for axis in figure.axes] == titles
    assert [axis.get_xlabel() for axis in figure.axes] == ["site", "site", "time"]
    joined = [line.get_ydata().tolist() for axis in figure.axes for line in axis.lines if line.get_ls() == "-"]
    assert joined == [[0.5, 1, 2], [0.2, 0.6, 0.9]]


@given(st.lists(st.tuples(st.integers(0, 14), st.integers(0, 40), st.floats(-1e3, 1e3)), min_size=1, max_size=60))
def test_every_row_is_drawn_once_and_no_curve_has_two_sensors(rows):
    sites, times, values = map(np.array, zip(*rows, strict=True))
    inputs = {"site": sites.astype(str), "time": times.astype(float)}
    panels = into_panels(inputs, np.zeros(len(rows), int), values[:, None], ["value"])
    curves = [(curve, panel.series.names) for panel in panels for curve in panel.series.curves.values()]
    assert sorted(np.concatenate([curve for curve, _ in curves])) == list(range(len(rows)))
    assert all(names is not None or len(set(sites[curve])) == 1 for curve, names in curves)
