"""Diffusivity fields on the unit square: modules from (members, parameters) to (members, points)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import as_points, check_integer, check_number, check_rows
from .galerkin import gauss_rule, square_grid

_MAX_MODES = 400


class RadialBasisField(nn.Module):
    """kappa(x) = sum of weight_i exp(-|x - center_i|^2 / (2 width^2)).

    Args:
        points: (points, 2) where the field is evaluated, such as `solver.points`.
        centers: (parameters, 2). The default is {0.25, 0.5, 0.75} squared, x varying slowest.
        width: Of each bump.

    Attributes:
        dimension: The number of parameters.
    """

    basis: Tensor

    def __init__(self, points: Any, centers: Any = None, width: float = 0.15) -> None:
        super().__init__()
        check_number("width", width)
        default = square_grid(torch.tensor([0.25, 0.5, 0.75]))
        centers = as_points("centers", default if centers is None else centers)
        distances = _distances(centers, as_points("points", points))
        self.dimension = len(centers)
        self.register_buffer("basis", (-0.5 * (distances / width) ** 2).exp().to(_device_of(points)))

    def forward(self, weights: Tensor) -> Tensor:
        """Map (members, parameters) weights to (members, points) diffusivities."""
        check_rows("weights", weights, self.dimension, "a centre")
        return weights @ self.basis.to(weights)


class KarhunenLoeveField(nn.Module):
    """log kappa(x) = sum of theta_i sqrt(lambda_i) phi_i(x), for the kernel variance exp(-r / (2 length_scale^2)).

    The modes are the same on every machine: each belongs to one symmetry class of the square and has a fixed sign.

    Args:
        points: (points, 2) where the field is evaluated, such as `solver.points`.
        modes: The number of parameters.

    Attributes:
        dimension: The number of parameters.
        eigenvalues: (modes,) lambda, in falling order.
    """

    basis: Tensor
    eigenvalues: Tensor

    def __init__(self, points: Any, modes: int = 22, variance: float = 1.0, length_scale: float = 0.5) -> None:
        super().__init__()
        check_integer("modes", modes, 1)
        check_number("modes", modes, 1, _MAX_MODES, "[]")
        check_number("variance", variance)
        check_number("length_scale", length_scale)
        self.dimension, self.variance = int(modes), float(variance)
        rate = 1 / (2 * length_scale**2)
        values, nodes, weighted_modes = _eigenpairs(self.dimension, rate)
        # Nystrom's formula, phi(x) = integral of kernel(x, .) phi / lambda, extends the modes to any point.
        blocks = as_points("points", points).split(2048)
        extended = torch.cat([weighted_modes @ (-rate * _distances(nodes, block)).exp() for block in blocks], 1)
        self.register_buffer("basis", (extended * (variance / values[:, None]).sqrt()).to(_device_of(points)))
        self.register_buffer("eigenvalues", (variance * values).to(_device_of(points)))

    @property
    def captured_variance(self) -> float:
        """The share of the process's variance that the modes hold."""
        return float(self.eigenvalues.sum()) / self.variance

    def forward(self, coefficients: Tensor) -> Tensor:
        """Map (members, modes) coefficients to (members, points) diffusivities."""
        check_rows("coefficients", coefficients, self.dimension, "a mode")
        return (coefficients @ self.basis.to(coefficients)).exp()


def _eigenpairs(modes: int, rate: float) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the eigenproblem of exp(-rate r) on a Gauss grid, one symmetry class at a time.

    Returns:
        (modes,) eigenvalues, (nodes, 2) the grid, and (modes, nodes) eigenfunctions times quadrature weights.
    """
    half = 16 if modes <= 128 else 32
    side, weights = gauss_rule(2 * half)
    nodes, roots = square_grid(side), torch.outer(weights, weights).sqrt()
    operator = roots.view(-1, 1) * (-rate * _distances(nodes, nodes)).exp() * roots.view(1, -1)

    # Orthonormal grid functions that are even or odd in x, in y, and under swapping x and y.
    unit = torch.eye(half, 2 * half, dtype=torch.float64, device="cpu")
    even, odd = (unit + unit.flip(1)) / math.sqrt(2), (unit - unit.flip(1)) / math.sqrt(2)
    classes = [torch.kron(odd, even)]
    for line in (even, odd):
        products = torch.kron(line, line).view(half, half, -1)
        for sign in (1, -1):
            i, j = torch.triu_indices(half, half, int(sign < 0), device="cpu")
            classes.append(nn.functional.normalize(products[i, j] + sign * products[j, i], dim=1))

    # A function with no symmetry and content at every scale, on which each mode projects positively.
    probe = (roots.flatten() / (nodes + nodes.new_tensor([0.05, 0.13])).square().sum(1))[:, None]
    values, vectors = [], []
    for functions in classes:
        found, coordinates = torch.linalg.eigh(functions @ operator @ functions.T)
        vector = coordinates[:, -modes:].T @ functions
        values.append(found[-modes:])
        vectors.append(vector * (vector @ probe).sign())
    # Each mode that is odd in x and even in y has a twin with the same eigenvalue, which follows it.
    values.append(values[0])
    vectors.append(vectors[0].view(-1, 2 * half, 2 * half).mT.flatten(1))
    ranked = torch.cat(values).sort(descending=True, stable=True)
    return ranked.values[:modes], nodes, torch.cat(vectors)[ranked.indices[:modes]] * roots.flatten()


def _distances(first: Tensor, second: Tensor) -> Tensor:
    """Return (n, k) distances between (n, 2) and (k, 2) points, without the cancellation of cdist's default."""
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _device_of(points: Any) -> torch.device:
    return points.device if isinstance(points, Tensor) else torch.device("cpu")
