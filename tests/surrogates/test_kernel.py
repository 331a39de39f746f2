"""Kriging against its dense formulas."""

import numpy as np
import pytest
import torch
from cases import randn
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from torch_eki.surrogates.kernel import KernelFit


def matern(first, second, smoothness):
    distance = torch.cdist(first, second).clamp_min(1e-9).numpy()
    scale = 2 ** (1 - smoothness) / special.gamma(smoothness)
    return scale * distance**smoothness * special.kv(smoothness, distance)


def trend(points):
    return np.c_[np.ones(len(points)), points.numpy()]


@pytest.mark.parametrize("smoothness", [2.5, 4.5])
def test_it_is_universal_kriging(smoothness):
    points, values, new = 2 * randn(15, 2), randn(15, 3, seed=1).numpy(), randn(4, 2, seed=2)
    inverse, basis = np.linalg.inv(matern(points, points, smoothness) + 1e-3 * np.eye(15)), trend(points)
    linear = np.linalg.solve(basis.T @ inverse @ basis, basis.T @ inverse @ values)
    expected = trend(new) @ linear + matern(new, points, smoothness) @ inverse @ (values - basis @ linear)
    assert KernelFit(points, torch.tensor(values), smoothness, 1e-3)(new).numpy() == pytest.approx(expected, abs=1e-7)


@given(st.integers(1, 6), st.integers(0, 99))
def test_a_linear_function_is_exact_everywhere(dimension, seed):
    points, matrix = randn(dimension + 4, dimension, seed=seed), randn(dimension, 2)
    far = 30 * randn(3, dimension)
    torch.testing.assert_close(KernelFit(points, points @ matrix + 1, 2.5, 1e-10)(far), far @ matrix + 1)


def test_left_out_errors_are_those_of_refits():
    points, rows = 2 * randn(12, 2), torch.arange(12) % 3 == 0
    values, refits = points.sin(), []
    for row in rows.nonzero()[:, 0]:
        others = torch.arange(12) != row
        refits.append(values[row] - KernelFit(points[others], values[others], 2.5, 1e-6)(points[row][None])[0])
    torch.testing.assert_close(KernelFit(points, values, 2.5, 1e-6).left_out(rows), torch.stack(refits))


def test_the_least_known_candidates_are_far_from_the_points_and_from_each_other():
    points = torch.linspace(-1, 1, 5, dtype=torch.float64)[:, None]
    candidates = points.new_tensor([[0.1], [4.0], [3.99], [-3.0], [0.6]])
    assert KernelFit(points, points, 2.5, 1e-10).least_known(candidates, [(slice(5), 2)]) == [1, 3]
