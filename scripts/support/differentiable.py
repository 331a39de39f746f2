"""Test problems with gradients: the aquifers and Aristoff and Bangerth's benchmark by adjoints, and a population.

Each builder returns a problem, and a function that gives the errors of (draws, parameters) in posterior deviations.
"""

from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from torch.distributions import HalfNormal, LogNormal, Normal

import torch_eki as eki

from . import aquifer

POISSON_DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "poisson64" / "measurements.csv"
_ELEMENT = np.array([[4, -1, -2, -1], [-1, 4, -1, -2], [-2, -1, 4, -1], [-1, -2, -1, 4]]) / 6


class Adjoint(torch.autograd.Function):
    """A NumPy `solver` that returns one member's outputs and the map from weights on them to its gradient."""

    @staticmethod
    def forward(ctx, parameters, solver):
        outputs, ctx.pulls = zip(*map(solver, parameters.cpu().double().numpy()), strict=True)
        return torch.from_numpy(np.stack(outputs)).to(parameters)

    @staticmethod
    def backward(ctx, weights):
        rows = [pull(row) for pull, row in zip(ctx.pulls, weights.cpu().double().numpy(), strict=True)]
        return torch.from_numpy(np.stack(rows)).to(weights), None


class Poisson:
    """-div(a grad u) = 10 on the unit square with u = 0 on its edge, by bilinear elements on `cells` x `cells` squares.

    It maps 64 diffusivities on an 8 x 8 grid, x fastest, to 169 values of u, y fastest.
    """

    def __init__(self, cells=32):
        def node(i, j):
            return (j - 1) * (cells - 1) + i - 1 if 0 < i < cells and 0 < j < cells else -1

        self.size, entries = (cells - 1) ** 2, []
        for i, j in np.ndindex(cells, cells):
            corners = [node(i, j), node(i, j + 1), node(i + 1, j + 1), node(i + 1, j)]
            block = i * 8 // cells + 8 * (j * 8 // cells)
            entries += [(corners[a], corners[b], block, _ELEMENT[a, b]) for a, b in np.ndindex(4, 4)]
        row, column, block, value = map(np.array, zip(*(e for e in entries if min(e[:2]) >= 0), strict=True))
        low, place = row >= column, column * (cells + 1) + row - column
        self.band = sparse.csc_matrix((value[low], (place[low], block[low])), ((cells + 1) * self.size, 64))
        self.blocks = sparse.csr_matrix((value, (block * self.size + row, column)), (64 * self.size, self.size))
        along = np.maximum(0, 1 - np.abs(np.arange(1, 14)[:, None] / 14 * cells - np.arange(1, cells)))
        self.read = sparse.csr_matrix(np.einsum("xi,yj->xyji", along, along).reshape(169, self.size))
        self.spread, self.load = self.read.T.tocsr(), np.full(self.size, 10 / cells**2)

    def with_adjoint(self, a):
        factor = cholesky_banded((self.band @ a).reshape(self.size, -1).T, lower=True, check_finite=False), True
        u = cho_solve_banded(factor, self.load, check_finite=False)

        def pull(weights):
            adjoint = cho_solve_banded(factor, self.spread @ weights, check_finite=False)
            return -(self.blocks @ u).reshape(64, -1) @ adjoint

        return self.read @ u, pull


def errors_against(right, columns=lambda draws: draws):
    """Return the function that compares the quantiles of some `columns` of draws with the (3, columns) `right` ones."""
    scale = (right[2] - right[0]) / 3.29
    return lambda draws: (np.quantile(columns(np.asarray(draws, float)), aquifer.LEVELS, 0) - right) / scale


def aquifer_problem(name):
    case = aquifer.case(name)
    model = eki.Differentiable(lambda log_k: Adjoint.apply(log_k, case.model.with_adjoint))
    problem = eki.InverseProblem(model, eki.GaussianField.on_grid(**case.field), case.data, case.noise)
    return problem, errors_against(aquifer.reference(name))


def poisson_problem(cells=32, data=POISSON_DATA):
    """The benchmark is defined at 32 cells. Its measurements are its authors', and are read from `data`."""
    solver, measured = Poisson(cells), np.loadtxt(data, delimiter=",", skiprows=1)[:, 3]
    model = eki.Differentiable(lambda a: Adjoint.apply(a, solver.with_adjoint))
    problem = eki.InverseProblem(model, LogNormal(torch.full((64,), 4.0), 2.0), measured, 0.05)
    return problem, errors_against(aquifer.reference("poisson64"), np.log)


def population_problem(subjects=60, seed=0):
    """Each subject decays at its own rate. The mean and the spread of the log rates are known by quadrature."""
    rng, times = np.random.default_rng(seed), np.array([0.5, 1, 2, 4])
    data = 2 * np.exp(-np.exp(-0.5 + 0.5 * rng.normal(size=(subjects, 1))) * times)
    data = data + 0.1 * rng.normal(size=data.shape)
    log_rate, mu, tau = np.linspace(-4, 3, 500), np.linspace(-1.2, 0.2, 141), np.linspace(0.1, 1.3, 161)
    fits = np.exp(-0.5 * (((data[:, None] - 2 * np.exp(-np.exp(log_rate)[:, None] * times)) / 0.1) ** 2).sum(2))
    spread = np.exp(-0.5 * ((log_rate - mu[:, None, None]) / tau[:, None]) ** 2) / tau[:, None]
    density = np.log(spread @ fits.T + 1e-300).sum(2) - mu[:, None] ** 2 / 2 - tau**2 / 2
    weight = np.exp(density - density.max())
    margins = ((weight.sum(1), mu), (weight.sum(0), tau))
    right = np.stack([np.interp(aquifer.LEVELS, (w.cumsum() - w / 2) / w.sum(), axis) for w, axis in margins], 1)

    def model(p):
        return (2 * (-(p[:, :1] + p[:, 1:2] * p[:, 2:]).exp()[..., None] * torch.from_numpy(times)).exp()).flatten(1)

    prior = {"mu": Normal(0.0, 1.0), "tau": HalfNormal(1.0), "eta": Normal(torch.zeros(subjects), 1.0)}
    problem = eki.InverseProblem(eki.Differentiable(model), prior, data.ravel(), 0.1)
    return problem, errors_against(right, lambda draws: draws[:, :2])


def load(name):
    if name in aquifer.CASES:
        return aquifer_problem(name)
    return {"poisson64": poisson_problem, "population": population_problem}[name]()
