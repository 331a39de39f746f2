"""Matrices are inverted in place, and whole where a derivative is wanted. Both must be right, and agree."""

import math

import pytest
import torch
from cases import randn
from hypothesis import given
from hypothesis import strategies as st

import torch_eki as eki
from torch_eki.app.reading.examples import uniform_grid
from torch_eki.diffusion.inverse import inverse


@given(st.integers(1, 110), st.sampled_from([1, 20]), st.booleans())
def test_the_inverse_inverts_and_marks_an_indefinite_matrix(size, members, followed):
    factors, identity = randn(members + 1, size, size), torch.eye(size, dtype=torch.float64)
    matrices = factors @ factors.mT + identity
    matrices[0, size // 3, size // 3] = -1
    found, failed = inverse(matrices.clone().requires_grad_(followed))
    assert failed.tolist() == [True] + [False] * members
    assert (found[1:] @ matrices[1:] - identity).abs().max() < 1e-11


@pytest.fixture(scope="module")
def solver():
    return eki.FractionalDiffusion(uniform_grid(3), [0.25, 1.0])


def test_a_large_batch_keeps_its_digits_at_high_contrast(solver):
    x, y = solver.points.T
    disc = torch.where((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.05, 1e4, 1e-4)
    kappa = torch.stack([10 ** (8 * x - 4), 10 ** (8 * y - 4), 10 ** (6 * x * y - 2), disc])
    stepped = eki.FractionalDiffusion(uniform_grid(3), [0.25, 1.0], fast=False)(kappa)
    errors = (solver(kappa.repeat(25, 1))[:4] - stepped).abs().amax((1, 2))
    assert (errors < 1e-8 * stepped.abs().amax((1, 2))).all()


def test_a_bad_member_of_a_large_batch_spoils_only_its_own_row(solver):
    kappa = randn(100, len(solver.points)).exp()
    clean = solver(kappa)
    kappa[0, 7] = math.nan
    assert solver(kappa)[0].isnan().all()
    assert torch.equal(solver(kappa)[1:], clean[1:])


@pytest.mark.filterwarnings("error:.*batching rule")
def test_a_large_batch_has_the_right_slopes_and_can_be_transformed(solver):
    kappa, direction = (0.3 * randn(2, 100, len(solver.points))).exp()
    difference = (solver(kappa + 1e-5 * direction) - solver(kappa - 1e-5 * direction)) / 2e-5
    gradient = torch.func.grad(lambda k: solver(k).sum())(kappa)
    torch.testing.assert_close((gradient * direction).sum(1), difference.sum((1, 2)), rtol=1e-6, atol=1e-9)
    torch.testing.assert_close(torch.func.jvp(solver, (kappa,), (direction,))[1], difference, rtol=1e-6, atol=1e-9)
    torch.testing.assert_close(torch.func.vmap(solver)(torch.stack([kappa, direction]))[1], solver(direction))
    assert torch.autograd.grad(solver(kappa.requires_grad_()).sum(), kappa)[0].allclose(gradient)


@given(st.floats(0.01, 1), st.integers(1, 6), st.floats(-3, 3))
def test_the_adjoint_gives_the_gradient_of_stepping(order, degree, log_kappa):
    fast, slow = (eki.FractionalDiffusion(uniform_grid(2), [0.02, 0.1], order, degree, fast=f) for f in (True, False))
    kappa, weights = (10**log_kappa * randn(3, len(fast.points)).exp()).requires_grad_(), randn(3, 2, 4)
    found, expected = (torch.autograd.grad(solver(kappa), kappa, weights)[0] for solver in (fast, slow))
    assert (found - expected).abs().max() < 1e-6 * expected.abs().max()


def test_the_adjoint_serves_a_whole_jacobian(solver):
    kappa = randn(1, len(solver.points)).exp()
    for vectorize in (False, True):
        found = torch.autograd.functional.jacobian(solver, kappa, vectorize=vectorize)
        torch.testing.assert_close(found, torch.func.jacrev(solver)(kappa))
