import json
import math

import numpy as np
import pytest
import torch
from cases import FIXTURES, double, randn
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfcx

import torch_eki as eki
from torch_eki.app.reading.examples import uniform_grid

REFERENCE = json.loads((FIXTURES / "solver.json").read_text())
SENSORS = uniform_grid(3)


def constant(solver, value):
    return torch.full((1, len(solver.points)), value, dtype=torch.float64)


def rough(solver, members=3):
    return eki.RadialBasisField(solver.points)(randn(members, 9).exp())


def cosine(points):
    return (math.pi * points[:, 0]).cos()


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
@pytest.mark.parametrize("degree, key, tolerance", [(6, "degree_6", 1e-4), (20, "converged", 2e-5)])
def test_matches_the_reference(case, degree, key, tolerance):
    solver = eki.FractionalDiffusion(REFERENCE["sensors"], REFERENCE["times"], case["fractional_order"], degree)
    x, y = solver.points.numpy().T
    kappa = eval(case["diffusivity"], vars(np) | {"np": np, "x": x, "y": y}) + 0 * x
    expected = double(case[key])
    assert (solver(double(kappa)[None])[0] - expected).abs().max() < tolerance * expected.abs().max()


def test_converges_to_the_mittag_leffler_solution_at_first_order():
    # D^(1/2) a + lambda a = 1 has a(1) = (1 - E_(1/2)(-lambda)) / lambda, and E_(1/2)(-z) = erfcx(z).
    rate, errors = 0.1 * math.pi**2, []
    for step in (1 / 50, 1 / 100, 1 / 200, 1 / 400):
        solver = eki.FractionalDiffusion([[0, 0.3]], [1], 0.5, 10, time_step=step, source=lambda p, t: cosine(p))
        errors.append(abs(float(solver(constant(solver, 0.1))) - (1 - erfcx(rate)) / rate))
    assert errors[-1] < 3e-4
    assert np.log2(np.array(errors[:-1]) / errors[1:]) == pytest.approx(1, abs=0.1)


def manufactured(order, power):
    """The source for u = t^power cos(pi x) under kappa = 1 + x. It does not separate in space and time."""

    def source(points, t):
        x = points[:, 0]
        caputo = math.gamma(power + 1) / math.gamma(power + 1 - order) * t ** (power - order)
        return caputo * cosine(points) + t**power * math.pi * ((math.pi * x).sin() + math.pi * (1 + x) * cosine(points))

    return source


def manufactured_error(order, power, degree, step):
    solver = eki.FractionalDiffusion(SENSORS, [1], order, degree, time_step=step, source=manufactured(order, power))
    assert not solver.fast
    return float((solver(1 + solver.points[None, :, 0])[0, 0] - cosine(SENSORS)).abs().max())


@pytest.mark.parametrize("order", [0.4, 0.8, 1.0])
def test_a_smooth_solution_converges_at_two_minus_the_order(order):
    coarse, fine = (manufactured_error(order, 2, 12, step) for step in (1 / 40, 1 / 80))
    assert math.log2(coarse / fine) == pytest.approx(2 - order, abs=0.08)


def test_converges_spectrally_in_space():
    errors = [manufactured_error(0.5, 1, degree, 0.1) for degree in (4, 8, 12)]  # L1 is exact for linear time
    assert errors[1] < 1e-3 * errors[0]
    assert errors[2] < 1e-8


@pytest.mark.parametrize("order", [0.1, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("step, times", [(1e-4, [1e-4, 2e-3]), (0.01, [0.01, 0.255, 1]), (0.5, [0.5, 100])])
def test_the_fast_path_equals_stepping(order, step, times):
    fast, slow = (eki.FractionalDiffusion(SENSORS, times, order, time_step=step, fast=f) for f in (True, False))
    contrast = 10 ** (8 * fast.points[None, :, 0] - 4)
    kappa = torch.cat([contrast, *(scale * rough(fast, 1) for scale in np.logspace(-4, 4, 9))])
    assert fast.fast
    assert ((fast(kappa) - slow(kappa)).abs().amax((1, 2)) < 1e-8 * slow(kappa).abs().amax((1, 2))).all()


@given(st.floats(0.1, 1), st.integers(1, 8), st.integers(1, 130))
def test_a_member_does_not_depend_on_the_others(order, degree, members):
    solver = eki.FractionalDiffusion(SENSORS, [0.1], order, degree)
    kappa = rough(solver, members)
    torch.testing.assert_close(solver(kappa)[-1:], solver(kappa[-1:]), rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("bad", [math.nan, math.inf, -1e-3])
def test_a_bad_member_gives_nan_in_its_own_row(fast, bad):
    solver = eki.FractionalDiffusion(SENSORS, [0.1], fast=fast)
    kappa = rough(solver)
    clean = solver(kappa)
    kappa[1, 7] = bad
    assert solver(kappa)[1].isnan().all()
    assert torch.equal(solver(kappa)[::2], clean[::2])


def test_the_grid_agrees_with_the_sensors():
    solver = eki.FractionalDiffusion(SENSORS, [0, 0.5])
    kappa = rough(solver)
    torch.testing.assert_close(solver.on_grid(kappa, 5)[..., ::2, ::2].flatten(2), solver(kappa))
    assert not solver(kappa)[:, 0].any()


def test_degree_30_agrees_with_degree_20():
    high, low = (eki.FractionalDiffusion(SENSORS, [0.5], degree=degree) for degree in (30, 20))
    torch.testing.assert_close(high(constant(high, 0.5)), low(constant(low, 0.5)), rtol=1e-3, atol=0)


def test_works_under_vmap_jacrev_and_compile():
    solver = eki.FractionalDiffusion(SENSORS, [0.5], degree=4)
    kappa = rough(solver, 4)
    torch.testing.assert_close(torch.func.vmap(solver)(kappa.view(2, 2, -1)).flatten(0, 1), solver(kappa))
    direction = kappa[1:2]
    slope = (torch.func.jacrev(solver)(kappa[:1]) * direction).sum((-1, -2))
    difference = (solver(kappa[:1] + 1e-6 * direction) - solver(kappa[:1] - 1e-6 * direction)) / 2e-6
    torch.testing.assert_close(slope, difference, rtol=1e-5, atol=1e-9)
    if torch.__version__ >= "2.13":  # 2.6 cannot compile it, and those between are untested
        torch.testing.assert_close(torch.compile(solver, backend="eager", fullgraph=True)(kappa), solver(kappa))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"order": 0}, "order"),
        ({"order": 1.5}, "order"),
        ({"degree": 0}, "degree"),
        ({"time_step": 0}, "time_step"),
        ({"time_step": 1e-9}, "Raise time_step"),
        ({"times": [-1]}, "times"),
        ({"sensors": [[2, 0]]}, "unit square"),
        ({"source": lambda p, t: p}, "source"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        eki.FractionalDiffusion(**({"sensors": SENSORS, "times": [1]} | change))


def test_radial_basis_field_is_its_formula():
    weights = torch.zeros(1, 9).double().index_fill(1, torch.tensor(1), 2)  # the centre (0.25, 0.5)
    assert float(eki.RadialBasisField([[0.4, 0.5]])(weights)) == pytest.approx(2 * math.exp(-0.5))


def test_karhunen_loeve_modes_solve_the_eigenproblem():
    middles = (torch.arange(40).double() + 0.5) / 40
    points = torch.cartesian_prod(middles, middles)
    field = eki.KarhunenLoeveField(points)
    modes = field(torch.eye(22).double()).log()
    kernel = (-2 * torch.cdist(points, points)).exp() / 1600
    assert (modes @ kernel - field.eigenvalues[:, None] * modes).abs().max() < 2e-3 * modes.abs().max()
    torch.testing.assert_close(modes @ modes.T / 1600, field.eigenvalues.diag(), rtol=0.02, atol=1e-4)
    assert field.captured_variance == pytest.approx(0.87, abs=0.005)
    # Twins with one eigenvalue are fixed by symmetry, not by LAPACK.
    torch.testing.assert_close(modes[1].view(40, 40), modes[2].view(40, 40).T)
