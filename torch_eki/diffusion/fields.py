"""Diffusivity fields on the unit square: modules from (members, parameters) to (members, points)."""

import functools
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
        values, side, weighted_modes = _eigenpairs(self.dimension, float(rate))
        # Nystrom's formula, phi(x) = integral of kernel(x, .) phi / lambda, extends the modes to any point.
        blocks = as_points("points", points).split(256)
        extended = torch.cat([weighted_modes @ _kernel(side, side, block, rate) for block in blocks], 1)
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


@functools.lru_cache(2)  # an example builds one field at three sets of points
def _eigenpairs(modes: int, rate: float) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the eigenproblem of exp(-rate r) on a Gauss grid, one symmetry class at a time.

    A mode is even or odd in x and in y, so a quarter of the grid holds it, with the kernel summed over mirror images.

    Returns:
        (modes,) eigenvalues, the grid's (n,) side, and (modes, n * n) eigenfunctions times quadrature weights.
    """
    half = 16 if modes <= 128 else 32
    side, weights = gauss_rule(2 * half)
    roots, near, far = torch.outer(weights, weights).sqrt(), side[:half], side[half:].flip(0)
    quarter, scale = square_grid(near), roots[:half, :half].flatten()
    plain, in_x, in_y, in_both = (_kernel(x, y, quarter, rate) for y in (near, far) for x in (near, far))
    # A function with no symmetry and content at every scale, on which each mode projects positively.
    probe = roots.flatten() / (square_grid(side) + side.new_tensor([0.05, 0.13])).square().sum(1)

    values, vectors = [], []
    # The signs under mirroring x, mirroring y, and swapping the two. The first class has no symmetry under a swap.
    for sign_x, sign_y, swap in ((-1, 1, 0), (1, 1, 1), (1, 1, -1), (-1, -1, 1), (-1, -1, -1)):
        operator = (plain + sign_x * in_x + sign_y * (in_y + sign_x * in_both)) * torch.outer(scale, scale)
        found, part = _leading(operator, modes) if swap == 0 else _leading_under_swap(operator, modes, swap)
        part = part.reshape(-1, half, half)
        part = torch.cat([part, sign_x * part.flip(1)], 1)
        vector = torch.cat([part, sign_y * part.flip(2)], 2).flatten(1) / 2
        values.append(found)
        vectors.append(vector * (vector @ probe).sign()[:, None])
    # Each mode that is odd in x and even in y has a twin with the same eigenvalue, which follows it.
    values.append(values[0])
    vectors.append(vectors[0].view(-1, 2 * half, 2 * half).mT.flatten(1))
    ranked = torch.cat(values).sort(descending=True, stable=True)
    return ranked.values[:modes], side, torch.cat(vectors)[ranked.indices[:modes]] * roots.flatten()


def _leading(operator: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return up to `count` of the largest eigenvalues of a symmetric (n, n) `operator`, and their vectors as rows."""
    values, vectors = torch.linalg.eigh(operator)
    return values[-count:], vectors[:, -count:].T


def _leading_under_swap(operator: Tensor, count: int, sign: int) -> tuple[Tensor, Tensor]:
    """Like `_leading` for an (n * n, n * n) `operator` on a grid, among the functions with f(y, x) = sign f(x, y)."""
    n = math.isqrt(len(operator))
    i, j = torch.triu_indices(n, n, int(sign < 0), device="cpu")
    upper, lower = n * i + j, n * j + i
    norms = (2.0 + 2 * (i == j)).double().rsqrt()  # of the basis, which is one node plus or minus its image
    rows = operator[upper]
    values, coordinates = _leading(2 * (rows[:, upper] + sign * rows[:, lower]) * torch.outer(norms, norms), count)
    vectors = operator.new_zeros(len(values), n * n)
    return values, vectors.index_add_(1, upper, coordinates * norms).index_add_(1, lower, sign * coordinates * norms)


def _kernel(x: Tensor, y: Tensor, points: Tensor, rate: float) -> Tensor:
    """Return exp(-rate r) between the grid of (n,) `x` and (n,) `y` and (k, 2) `points`, as (n * n, k)."""
    squares = (x[:, None, None] - points[:, 0]).square() + (y[:, None] - points[:, 1]).square()
    return squares.flatten(0, 1).sqrt_().mul_(-rate).exp_()


def _distances(first: Tensor, second: Tensor) -> Tensor:
    """Return (n, k) distances between (n, 2) and (k, 2) points, without the cancellation of cdist's default."""
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _device_of(points: Any) -> torch.device:
    return points.device if isinstance(points, Tensor) else torch.device("cpu")
