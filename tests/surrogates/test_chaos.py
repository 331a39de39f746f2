import math

import numpy as np
import pytest
import torch
from cases import Recorded, decay, decay_problem, double, randn, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e, legendre
from torch.distributions import LogNormal, MultivariateNormal, Normal, Uniform

import torch_eki as eki
from torch_eki.surrogates.basis import Basis


def test_the_basis_is_orthonormal():
    (x, u), (y, v) = hermite_e.hermegauss(8), legendre.leggauss(8)
    values = Basis(torch.tensor([False, True]), 5)(torch.cartesian_prod(double(x), double(y)))
    weights = double(np.kron(u / u.sum(), v / v.sum()))
    torch.testing.assert_close(values.T * weights @ values, torch.eye(21).double())


@given(st.integers(1, 5), st.integers(0, 4), st.booleans(), st.integers(0, 99))
def test_a_polynomial_is_recovered_exactly(dimension, degree, uniform, seed):
    ones = torch.ones(dimension).double()
    prior, slopes = Uniform(-ones, 3 * ones) if uniform else Normal(ones, 2.0), randn(dimension, 3, seed=seed)
    surrogate = eki.PolynomialChaos(prior, degree)
    assert surrogate.terms == math.comb(dimension + degree, degree)
    x, new = prior.sample([3 * surrogate.terms]), prior.sample([10])
    surrogate.fit(x, (1 + x @ slopes) ** degree)
    torch.testing.assert_close(surrogate(new), (1 + new @ slopes) ** degree, rtol=1e-7, atol=1e-7)


def weighted_fit(x, y):
    """The Christoffel-weighted cubic in one normal variable, by NumPy."""
    basis = hermite_e.hermevander(x, 3) / np.sqrt([1, 1, 2, 6])
    roots = np.sqrt(4 / (basis**2).sum(1))
    return np.linalg.lstsq(basis * roots[:, None], y * roots, rcond=None)[0]


def test_the_fit_and_its_leave_one_out_error_match_numpy():
    x = randn(15, 1)
    surrogate = eki.PolynomialChaos(standard_normal(1), 3).fit(x, x.exp())
    x, y = x[:, 0].numpy(), x[:, 0].exp().numpy()
    assert surrogate.coefficients[:, 0].numpy() == pytest.approx(weighted_fit(x, y))
    basis = hermite_e.hermevander(x, 3) / np.sqrt([1, 1, 2, 6])
    errors = [y[i] - basis[i] @ weighted_fit(np.delete(x, i), np.delete(y, i)) for i in range(15)]
    assert float(surrogate.leave_one_out_error()) == pytest.approx(np.mean(np.square(errors)) / y.var())


def test_a_correction_in_a_small_far_ball_is_accurate():
    def model(x):
        return (x.sum(1, keepdim=True) / 2).sin()

    x = randn(140, 4)
    surrogate = eki.PolynomialChaos(standard_normal(4), 4).fit(x, model(x))
    near = double([6, -5, 4, 7]) + 0.02 * torch.rand(160, 4).double()
    surrogate.correct(near[:140], model(near[:140]))
    assert (surrogate(near[140:]) - model(near[140:])).abs().max() < 1e-4


def test_a_correction_of_lower_degree_keeps_the_higher_terms():
    x = randn(20, 2)
    surrogate = eki.PolynomialChaos(standard_normal(2), 2).fit(x, x.square())
    surrogate.correct(2 + 0.1 * x, (2 + 0.1 * x).square() + 0.1 * x, degree=1)
    torch.testing.assert_close(surrogate(x), x.square() + x - 2)


@pytest.mark.parametrize("x", [randn(4, 2), randn(2, 2).repeat(10, 1), randn(20, 1).repeat(1, 2), torch.ones(20, 2)])
def test_a_rank_deficient_design_is_reported(x):
    with pytest.raises(ValueError, match="rank-deficient"):
        eki.PolynomialChaos(standard_normal(2), 2).fit(x, x)


def test_a_huge_basis_is_refused_before_any_solve():
    model = Recorded(lambda x: x[:, :1])
    with pytest.raises(ValueError, match=str(math.comb(106, 6))):
        eki.invert(eki.InverseProblem(model, standard_normal(100), [0.0], 1.0), eki.PC(6))
    assert model.rows == 0


def test_statistics_match_the_ishigami_function():
    prior = Uniform(-math.pi * torch.ones(3).double(), math.pi)
    x = prior.sample([1200])
    y = x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2
    surrogate = eki.PolynomialChaos(prior, 11).fit(x, y[:, None])
    first, second = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8
    joint = 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    variance = first + second + joint
    assert [float(surrogate.mean()), float(surrogate.variance())] == pytest.approx([3.5, variance], rel=1e-3)
    assert (variance * surrogate.sobol_first()[:, 0]).tolist() == pytest.approx([first, second, 0], abs=0.01)
    assert (variance * surrogate.sobol_total()[:, 0]).tolist() == pytest.approx(
        [first + joint, second, joint], abs=0.01
    )


def test_sobol_indices_refuse_dependent_parameters():
    prior = MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.5], [0.5, 1]]))
    with pytest.raises(ValueError, match="independent"):
        eki.PolynomialChaos(prior, 1).fit(randn(9, 2), randn(9, 1)).sobol_first()


@pytest.mark.parametrize("kind", [eki.PC, eki.AMPC])
def test_a_saved_surrogate_serves_new_data(kind, tmp_path):
    eki.invert(decay_problem(), kind(4)).surrogate.save(tmp_path / "s.pt")
    problem = decay_problem(observations=decay(double([[1.5, 1.0]]))[0])
    surrogate = eki.PolynomialChaos.load(tmp_path / "s.pt", problem.prior)
    before = surrogate.coefficients.clone()
    result = eki.invert(problem, kind(surrogate=surrogate), eki.TemperedEKI())
    assert result.offline_evaluations == 0
    assert result.estimate.tolist() == pytest.approx([1.5, 1.0], rel=0.02)
    assert torch.equal(surrogate.coefficients, before)
    with pytest.raises(ValueError, match="another prior"):
        eki.PolynomialChaos.load(tmp_path / "s.pt", LogNormal(torch.zeros(2), 1.0))
