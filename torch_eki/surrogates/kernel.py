"""Kriging: a linear trend plus a Matern kernel, for many outputs at once."""

import torch
from torch import Tensor

# The polynomial factor of the Matern kernel, by its smoothness, highest power first.
_POLYNOMIALS = {2.5: (1 / 3, 1.0, 1.0), 4.5: (1 / 105, 2 / 21, 3 / 7, 1.0, 1.0)}
_FLAT = 1e3  # the trend's variance over the kernel's: enough to leave it free, while any design stays solvable


class KernelFit:
    """Fit (n, k) `values` at (n, d) `points`, whose unit of length is the kernel's.

    Args:
        smoothness: 2.5 or 4.5.
        nugget: The variance of noise in the values, as a share of the kernel's.
    """

    def __init__(self, points: Tensor, values: Tensor, smoothness: float, nugget: float) -> None:
        self.points, self.polynomial, self.nugget = points, _POLYNOMIALS[smoothness], nugget
        count, dimension = points.shape
        self.spreads = points.square().mean(0).sqrt().clamp_min(1e-300)
        system = points.new_zeros(count + dimension + 1, count + dimension + 1)
        system[:count] = self._basis(points, exact=True)
        system[:, :count] = system[:count].T.clone()
        system.diagonal()[:count] += nugget
        system.diagonal()[count:] = -1e-13 / _FLAT
        self._factors = torch.linalg.lu_factor_ex(system)[:2]
        self.coefficients = self._solve(torch.cat([values, values.new_zeros(dimension + 1, values.shape[1])]))

    def left_out(self, rows: Tensor) -> Tensor:
        """Return the (chosen, k) errors, at the points where (n,) `rows` is true, of the fit to all other points."""
        places = rows.nonzero()[:, 0]
        units = (torch.arange(len(self.coefficients), device=rows.device)[:, None] == places).double()
        return self.coefficients[places] / (units * self._solve(units)).sum(0)[:, None]

    def __call__(self, points: Tensor, exact: bool = False) -> Tensor:
        """Map (rows, d) `points` to (rows, k). `exact` distances are slower, and smooth enough for differences."""
        count = len(self.points)
        kernel = self._kernel(points, self.points, exact) @ self.coefficients[:count]
        return kernel.addmm_(self._trend(points), self.coefficients[count:])

    def least_known(self, candidates: Tensor, counts: list[tuple[slice, int]]) -> list[int]:
        """Choose among (rows, d) `candidates`: a count from each slice, each where the fit is then least sure."""
        basis = self._basis(candidates, exact=True)
        solved = self._solve(basis.T)
        variance = 1 - (basis * solved.T).sum(1)
        chosen: list[int] = []
        columns = candidates.new_zeros(len(candidates), 0)
        for rows, count in counts:
            for _ in range(count):
                row = (rows.start or 0) + int(variance[rows].argmax())
                shared = self._kernel(candidates, candidates[row : row + 1], True)[:, 0] - basis @ solved[:, row]
                column = (shared - columns @ columns[row]) / (variance[row].clamp_min(1e-14) + self.nugget).sqrt()
                columns, variance = torch.cat([columns, column[:, None]], 1), variance - column**2
                variance[row] = -torch.inf
                chosen.append(row)
        return chosen

    def _solve(self, right: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, right)

    def _basis(self, points: Tensor, exact: bool) -> Tensor:
        return torch.cat([self._kernel(points, self.points, exact), self._trend(points)], 1)

    def _trend(self, points: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(points[:, :1]), points / self.spreads], 1)

    def _kernel(self, first: Tensor, second: Tensor, exact: bool = False) -> Tensor:
        mode = "donot_use_mm_for_euclid_dist" if exact else "use_mm_for_euclid_dist"
        distance = torch.cdist(first, second, compute_mode=mode)
        factor = distance * self.polynomial[0]
        for coefficient in self.polynomial[1:-1]:
            factor.add_(coefficient).mul_(distance)
        return factor.add_(1).mul_(distance.neg_().exp_())
