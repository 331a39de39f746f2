"""One fractional order a member, against a solver built for each order."""

import copy
import math

import pytest
import torch
from cases import FIXTURES, double, randn
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy.special import erfcx

import torch_eki as eki
from torch_eki.diffusion import orders as orders_module

SENSORS = [[0.1, 0.2], [0.7, 0.4], [0.25, 0.75]]
ORDERS = double([1e-3, 0.3, 0.75, 1.0])


def moving(points, t):
    return (-20 * (points[:, 0] - t).square()).exp()


def pulsing(points, t):
    """Its mean has another course in time than the rest."""
    return t + (5 * t).sin() * (math.pi * points[:, 0]).cos()


KINDS = {"fast": {}, "stepping": {"fast": False}, "moving": {"source": moving}, "pulsing": {"source": pulsing}}


def build(times=(0.105, 0.7), **options):
    return eki.FractionalDiffusion(SENSORS, times, degree=3, **options)


def diffusivities(solver, members=4):
    return eki.RadialBasisField(solver.points)(randn(members, 9).exp())


def assert_agrees(solver, kappa, orders, *arguments, **options):
    options |= {"fast": False}
    alone = [build(*arguments, order=a, **options)(k[None]) for a, k in zip(orders.tolist(), kappa, strict=True)]
    expected = torch.cat(alone)
    assert ((solver(kappa, order=orders) - expected).abs().amax((1, 2)) <= 1e-8 * expected.abs().amax((1, 2))).all()


@pytest.mark.parametrize("kind", KINDS)
def test_each_member_gets_its_own_order(kind):
    solver = build(**KINDS[kind])
    assert_agrees(solver, diffusivities(solver), ORDERS, **KINDS[kind])
    assert (solver.any_order.series is not None) == (kind in ("fast", "pulsing"))


@settings(max_examples=10)
@given(st.floats(1e-4, 1), st.floats(-4, 1), st.integers(1, 150), st.floats(-4, 4))
def test_the_series_holds_at_any_order_time_scale_and_diffusivity(order, log_step, steps, log_kappa):
    step = 10**log_step
    solver = build([step, steps * step], time_step=step)
    kappa = 10**log_kappa * diffusivities(solver, 1)
    assert_agrees(solver, kappa, double([order]), [step, steps * step], time_step=step)


def test_without_a_short_series_it_steps(monkeypatch):
    monkeypatch.setattr(orders_module, "_ORDER_COUNTS", (4,))
    solver = build()
    assert_agrees(solver, diffusivities(solver), ORDERS)
    assert solver.fast
    assert solver.any_order.series is None


def test_orders_one_half_and_one_approach_their_closed_forms():
    solver = eki.FractionalDiffusion([[0, 0]], [1], 0.2, 10, source=lambda p, t: (math.pi * p[:, 0]).cos())
    rate, kappa = 0.1 * math.pi**2, torch.full((2, len(solver.points)), 0.1, dtype=torch.float64)
    expected = [(1 - erfcx(rate)) / rate, (1 - math.exp(-rate)) / rate]
    assert solver(kappa, order=[0.5, 1.0]).flatten().tolist() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("fast", [True, False])
def test_it_is_differentiable_in_both_and_in_the_order_alone(fast):
    solver = build([0.05], fast=fast)
    field, weights, orders = eki.RadialBasisField(solver.points), randn(2, 9).exp(), double([0.2, 0.9])
    orders.requires_grad_()
    assert torch.autograd.gradcheck(lambda a: solver(field(weights), order=a), orders)
    both = (weights.requires_grad_(), orders)
    assert torch.autograd.gradcheck(lambda w, a: solver(field(w), order=a), both, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda w, a: solver(field(w), order=a), both, fast_mode=True)


@pytest.mark.parametrize("fast", [True, False])
def test_order_one_has_a_slope(fast):
    solver, one = build(fast=fast), double([1.0]).requires_grad_()
    kappa = diffusivities(solver, 1)
    difference = (solver(kappa, order=1.0) - solver(kappa, order=1 - 1e-6)).sum().item() / 1e-6
    assert torch.autograd.grad(solver(kappa, order=one).sum(), one)[0].item() == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("bad", [0.0, -0.5, 1.001, math.nan, math.inf])
def test_a_bad_order_spoils_only_its_own_row_and_no_gradient(fast, bad):
    solver = build([0.05], fast=fast)
    kappa, orders = diffusivities(solver).requires_grad_(), ORDERS.index_fill(0, torch.tensor(0), bad).requires_grad_()
    found = solver(kappa, order=orders)
    assert found[0].isnan().all()
    torch.testing.assert_close(found[1:], solver(kappa, order=ORDERS)[1:])
    assert all(slope.isfinite().all() for slope in torch.autograd.grad(found[1:].sum(), (kappa, orders)))


@pytest.mark.parametrize("order", [1.5, True, "half", ORDERS[:3], ORDERS[:, None]])
def test_a_bad_argument_is_named(order):
    solver = build([0.05])
    with pytest.raises((TypeError, ValueError), match="order must"):
        solver(diffusivities(solver), order=order)


def test_the_first_call_may_come_from_inference_mode_or_a_transform():
    reference = build()
    kappa, orders = diffusivities(reference), ORDERS.clone().requires_grad_()
    (expected,) = torch.autograd.grad(reference(kappa, order=orders).sum(), orders)
    inferred, transformed = build(), build()
    with torch.inference_mode():
        inferred(kappa, order=ORDERS)
    torch.testing.assert_close(torch.func.grad(lambda a: transformed(kappa, order=a).sum())(ORDERS), expected)
    for solver in (inferred, copy.deepcopy(transformed)):
        torch.testing.assert_close(torch.autograd.grad(solver(kappa, order=orders).sum(), orders)[0], expected)
    mapped = torch.func.vmap(lambda a: reference(kappa, order=a))(ORDERS)
    torch.testing.assert_close(mapped[1], reference(kappa, order=0.3))


@pytest.mark.parametrize("fast", [True, False])
def test_it_follows_the_dtype_and_device_and_serves_grids_and_chunks(fast):
    solver = build([0.1], fast=fast)
    kappa = diffusivities(solver)
    expected = solver(kappa, order=ORDERS)
    single = build([0.1], fast=fast).float()(kappa.float(), order=ORDERS)
    torch.testing.assert_close(single, expected.float(), rtol=1e-4, atol=0)
    assert build([0.1], fast=fast).to("meta")(kappa.to("meta"), order=ORDERS.to("meta")).shape == expected.shape
    torch.testing.assert_close(solver.on_grid(kappa, 5, ORDERS)[..., 1, 3], expected[..., 2])
    torch.testing.assert_close(solver(kappa.repeat(2000, 1), order=ORDERS.repeat(2000)), expected.repeat(2000, 1, 1))
    assert solver(kappa[:0], order=ORDERS[:0]).shape == (0, 1, 3)


def test_a_solver_that_does_not_know_its_source_refuses():
    solver = build()
    kappa, state = diffusivities(solver), copy.deepcopy(solver.state_dict())
    expected = solver(kappa, order=ORDERS)
    assert solver.state_dict().keys() == state.keys()
    solver.load_state_dict(state)
    assert torch.equal(solver(kappa, order=ORDERS), expected)
    solver.load_state_dict(build(amplitude=2).state_dict())
    released = torch.load(FIXTURES / "release1" / "modules.pt", weights_only=False)["fast"][1]
    for other in (solver, released):
        with pytest.raises(ValueError, match="Build it anew"):
            other(diffusivities(other), order=ORDERS)


@pytest.mark.parametrize("fast", [True, False])
def test_on_a_gpu_it_never_waits_after_the_first_call(fast):
    solver = build([0.1], fast=fast)
    kappa = diffusivities(solver)
    expected = solver(kappa, order=ORDERS)
    with PretendGpu() as gpu:
        solver, kappa, orders = build([0.1], fast=fast).to(DEVICE), kappa.to(DEVICE), ORDERS.to(DEVICE)
        solver(kappa, order=orders)
        gpu.waits.clear()
        found = solver(kappa, order=orders)
        assert gpu.waits == []
        torch.testing.assert_close(found.cpu(), expected)
