"""Three test problems for fields: a steady confined aquifer, from log conductivity in n x n cells to heads at wells.

They need only NumPy and SciPy, so that other packages can be measured on them too. To state one:

    case = aquifer.case("one-well")
    prior = eki.GaussianField.on_grid(**case.field)
    problem = eki.InverseProblem(eki.Function(case.model), prior, case.data, case.noise)
    error = aquifer.field_error(result.quantiles(aquifer.LEVELS), aquifer.reference("one-well"))
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.spatial.distance import cdist

LEVELS = [0.05, 0.5, 0.95]
CASES = {
    "one-well": {"wells": [[0.59, 0.41]], "sensors": 5, "smoothness": 1.5, "length": 0.25, "noise": 0.01, "seed": 1},
    "four-wells": {
        "wells": [[0.26, 0.26], [0.26, 0.74], [0.74, 0.26], [0.74, 0.74]],
        **{"sensors": 4, "smoothness": 0.5, "length": 0.3, "noise": 0.02, "seed": 2},
    },
    "patchy": {
        "wells": [[0.3, 0.62], [0.7, 0.38]],
        **{"sensors": 5, "smoothness": 0.5, "length": 0.25, "noise": 0.01, "seed": 3, "std": 2.0},
    },
}
_PUMPING_RATE = 0.5
_COARSENING = 3


class Aquifer:
    """Finite volumes on the unit square, with head 1 on the west side, 0 on the east, and no flow elsewhere.

    Each of the (wells, 2) pumps in an experiment of its own, and the outputs are the heads at the (sensors, 2) in each.
    """

    def __init__(self, n, sensors, wells):
        self.n, self.read = n, _bilinear(n, sensors)
        self.pump = -_PUMPING_RATE * _bilinear(n, wells).T

    def __call__(self, log_k):
        return self.with_adjoint(log_k)[0]

    def with_adjoint(self, log_k):
        """Return the flat heads, and the map from weights on them to the flat gradient in `log_k`."""
        k, across, along, solve, heads = self._solve(log_k)
        grid = heads.reshape(self.n, self.n, -1)

        def pull(weights):
            adjoint = solve(self.read.T @ np.reshape(weights, (heads.shape[1], -1)).T).reshape(grid.shape)
            in_x = -(np.diff(adjoint, axis=0) * np.diff(grid, axis=0)).sum(2) * across**2 / 2
            in_y = -(np.diff(adjoint, axis=1) * np.diff(grid, axis=1)).sum(2) * along**2 / 2
            gradient = _onto_cells(in_x, in_y) / k
            gradient[0] += 2 * k[0] * (adjoint[0] * (1 - grid[0])).sum(1)
            gradient[-1] -= 2 * k[-1] * (adjoint[-1] * grid[-1]).sum(1)
            return gradient.ravel()

        return (self.read @ heads).T.ravel(), pull

    def outflow(self, log_k):
        """The forecast: the logarithm of the flow through the east side, with no pumping."""
        k, _, _, solve, heads = self._solve(log_k)
        return np.log(2 * k[-1] @ (heads[:, 0] - solve(self.pump[:, 0]))[-self.n :])

    def _solve(self, log_k):
        n, k = self.n, np.exp(np.asarray(log_k, float)).reshape(self.n, self.n)
        across, along = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
        band = np.zeros((n + 1, n, n))
        band[0], band[1, :, :-1], band[n, :-1] = _onto_cells(across, along), -along, -across
        band[0, [0, -1]] += 2 * k[[0, -1]]
        factor = cholesky_banded(band.reshape(n + 1, -1), lower=True, check_finite=False), True

        def solve(source):
            return cho_solve_banded(factor, source, check_finite=False)

        source = self.pump.copy()
        source[:n] += 2 * k[0, :, None]
        return k, across, along, solve, solve(source)


class Case:
    """An aquifer, a truth that is drawn from the prior, and its noisy heads.

    Attributes:
        field: The prior on log conductivity, as the arguments of `GaussianField.on_grid`.
        points: (cells, 2) the cells' centres.
        places: (observations, 2) where each head was measured.
    """

    def __init__(self, wells, sensors, smoothness, length, noise, seed, std=1.0, n=24):
        rng, side = np.random.default_rng(seed), np.linspace(0.14, 0.86, sensors)
        spots = _square(side) + rng.uniform(-0.04, 0.04, (sensors**2, 2))
        self.n, self.noise, self.points = n, noise, _square((np.arange(n) + 0.5) / n)
        self.field = {"shape": (n, n), "spacing": 1 / n, "length": length, "std": std, "smoothness": smoothness}
        self.places = np.tile(spots, (len(wells), 1))
        self.model, self.small = (Aquifer(cells, spots, np.array(wells)) for cells in (n, n // _COARSENING))
        self.truth = np.linalg.cholesky(self.covariance()) @ rng.standard_normal(n * n)
        self.data = self.model(self.truth) + noise * rng.standard_normal(len(self.places))

    def covariance(self):
        """The prior's, as a dense matrix."""
        r = cdist(self.points, self.points) * (2 * self.field["smoothness"]) ** 0.5 / self.field["length"]
        return self.field["std"] ** 2 * np.exp(-r) * (1 if self.field["smoothness"] == 0.5 else 1 + r)

    def coarse(self, log_k):
        """The low fidelity: the same aquifer on a grid of a third the resolution."""
        return self.coarse_with_adjoint(log_k)[0]

    def coarse_with_adjoint(self, log_k):
        n, block = self.small.n, np.full((_COARSENING, _COARSENING), _COARSENING**-2)
        heads, pull = self.small.with_adjoint(np.asarray(log_k).reshape(n, _COARSENING, n, _COARSENING).mean((1, 3)))
        return heads, lambda weights: np.kron(pull(weights).reshape(n, n), block).ravel()


@cache
def case(name, n=24):
    """Return one of `CASES`. On another grid than 24 x 24 it has another truth, and no reference."""
    return Case(**CASES[name], n=n)


def reference(name, quantity="field"):
    """Return the (3, cells) quantiles at `LEVELS` of each cell's logarithm, or the (3,) of the "outflow".

    They are from HMC on the true model, and the two halves of each run differ by a field error of 0.03 to 0.06.
    "poisson64" has those of Aristoff and Bangerth's benchmark.
    """
    return np.array(json.loads(Path(__file__).with_name("field_posteriors.json").read_text())[name][quantity])


def field_error(quantiles, right):
    """Return the root mean square difference of two (3, cells) tables at `LEVELS`, in posterior SDs of `right`."""
    return float(np.sqrt(np.mean(((np.asarray(quantiles) - right) / ((right[2] - right[0]) / 3.29)) ** 2)))


def _square(side):
    return np.stack(np.meshgrid(side, side, indexing="ij"), -1).reshape(-1, 2)


def _bilinear(n, points):
    """Return the (points, cells) weights that interpolate between the cells' centres."""
    x, y = np.maximum(0, 1 - np.abs(points.T[..., None] * n - 0.5 - np.arange(n)))
    return (x[:, :, None] * y[:, None, :]).reshape(len(points), -1)


def _onto_cells(across, along):
    """Sum values on the (n - 1, n) and (n, n - 1) inner faces onto the cells on both their sides."""
    total = np.zeros((len(along), len(along)))
    total[1:] += across
    total[:-1] += across
    total[:, 1:] += along
    total[:, :-1] += along
    return total
