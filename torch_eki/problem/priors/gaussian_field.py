"""A Gaussian random field with a Matern covariance, as a prior."""

import math
import warnings
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ...arguments import as_float64, check_flag, check_integer, check_number
from .field_root import FieldRoot
from .matern import correlation
from .memory import check_cells

_SMOOTHEST = 30.0  # beyond it the Bessel function overflows, and the limit at infinity is within 0.01
_TOLERATED_ERROR = 0.05  # in a correlation: a tenth more or less of the length changes it as much


class GaussianField(Distribution):
    """A prior under which nearby cells have similar values.

    Args:
        points: (cells, dimensions) coordinates, in 1 to 3 dimensions.
        length: The correlation length, as scikit-learn's Matern kernel means it: one number, or one for each axis.
        mean: A number, or one for each cell.
        std: A number, or one for each cell.
        smoothness: 0.5 gives the exponential covariance and rough fields, and `math.inf` the squared exponential.
        log: The parameters are the exponential of the field. `mean` and `std` are then those of their logarithm.

    Attributes:
        points: (cells, dimensions), in float64 on the CPU.
        spacing: A grid's cell size along each axis. None for scattered points.
        loc: (cells,) the `mean` that was given.
        scale: (cells,) the `std` that was given.
    """

    has_rsample = True
    spacing: tuple[float, ...] | None = None

    def __init__(
        self, points: Any, *, length: Any, mean: Any = 0.0, std: Any = 1.0, smoothness: float = 1.5, log: bool = False
    ) -> None:
        points = as_float64("points", points, "cpu")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
            raise ValueError(
                f"points must have shape (cells, dimensions), with 1 to 3 coordinates a row, got {tuple(points.shape)}."
                " For a grid, use GaussianField.on_grid."
            )
        check_cells((len(points),), len(points))
        _check_distinct(points)
        self._set(points, (len(points),), length, mean, std, smoothness, log)

    @classmethod
    def on_grid(
        cls,
        shape: Any,
        spacing: Any,
        *,
        length: Any,
        mean: Any = 0.0,
        std: Any = 1.0,
        smoothness: float = 1.5,
        log: bool = False,
        origin: Any = 0.0,
        raster: bool = False,
    ) -> Self:
        """Return the field on a grid, whose cells are in row-major order.

        Args:
            shape: The cells along each of 1 to 3 axes.
            spacing: The size of a cell: one number, or one for each axis.
            origin: The grid's corner. Cell i of an axis has its centre at origin + (i + 0.5) spacing.
            raster: The axes are (layers, rows, columns), as in MODFLOW or an image: x runs along a row, and the first
                row and layer have the highest y and z. `spacing`, `length` and `origin` are then given as x, y, z.
        """
        shape = shape.tolist() if hasattr(shape, "tolist") else shape
        shape = tuple(shape) if isinstance(shape, list | tuple) else (shape,)
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"shape must give the cells along 1 to 3 axes, as in (24, 24), got {shape}.")
        for side in shape:
            check_integer("Each entry of shape", side, 1)
        shape = tuple(map(int, shape))
        check_cells(shape, math.prod(shape))
        spacing, origin = _by_axis("spacing", spacing, len(shape)), _by_axis("origin", origin, len(shape), False)
        places = torch.cartesian_prod(*(torch.arange(side, dtype=torch.float64, device="cpu") for side in shape))
        places = places.view(-1, len(shape))
        check_flag("raster", raster)
        if raster:
            places = torch.cat([places[:, -1:], (places[-1] - places)[:, :-1].flip(1)], 1)
        field = cls.__new__(cls)
        field.spacing = tuple(spacing.tolist())
        field._set(origin + (places + 0.5) * spacing, shape, length, mean, std, smoothness, log)
        return field

    def _set(
        self, points: Tensor, shape: tuple[int, ...], length: Any, mean: Any, std: Any, smoothness: float, log: bool
    ) -> None:
        check_flag("log", log)
        check_number("smoothness", smoothness, 0, math.inf, "(]")
        if _SMOOTHEST < smoothness < math.inf:
            raise ValueError(f"smoothness must be at most {_SMOOTHEST:g}, or infinity, got {smoothness}. Use math.inf.")
        self.points, self.length = points, _by_axis("length", length, points.shape[1])
        self.loc, self.scale = _by_cell("mean", mean, shape), _by_cell("std", std, shape)
        if not (self.scale > 0).all():
            raise ValueError(f"std must be above 0 in every cell, got {float(self.scale.min()):g}.")
        if log and (largest := float(self.loc.abs().max())) > math.log(torch.finfo(torch.float64).max):
            raise ValueError(f"With log=True, mean is that of the logarithm, got {largest:g}. Give log(median).")
        self.smoothness, self.log = float(smoothness), log
        super().__init__(event_shape=torch.Size(shape), validate_args=False)

    @cached_property
    def root(self) -> FieldRoot:
        """The map from latent variables to the field of unit variance. It is built on first use."""
        root = FieldRoot(self.scaled_points, self.smoothness)
        if root.error > _TOLERATED_ERROR:
            warnings.warn(
                f"The correlations of {self} are off by up to {root.error:.2f}, since a field of this size is built "
                "from each cell's nearest neighbours. A lower smoothness or fewer cells would make them more exact.",
                stacklevel=2,
            )
        return root

    @property
    def scaled_points(self) -> Tensor:
        """(cells, dimensions) the points in units of the length."""
        return (self.points - self.points.amin(0)) / self.length

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.positive if self.log else constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return ((self.loc + self.scale**2 / 2).exp() if self.log else self.loc).view(self.event_shape)

    @property
    def variance(self) -> Tensor:
        variance = self.scale.square().view(self.event_shape)
        return variance.expm1() * self.mean**2 if self.log else variance

    def covariance(self, cells: Any = slice(None)) -> Tensor:
        """Return the (chosen, cells) Matern covariance of the chosen `cells`, of the logarithm if `log`."""
        points = self.scaled_points
        rows = correlation(points[cells].view(-1, points.shape[1]), points, self.smoothness)
        return self.scale[cells].view(-1, 1) * rows * self.scale

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        latent = torch.randn(math.prod(sample_shape), len(self.loc), dtype=torch.float64, device="cpu")
        values = self.root(latent).mul_(self.scale).add_(self.loc).view(*sample_shape, *self.event_shape)
        return values.exp_() if self.log else values

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.flatten(-len(self.event_shape)).to(self.loc)
        rows = rows.log() if self.log else rows
        latent = self.root.inverse(((rows - self.loc) / self.scale).view(-1, len(self.loc))).reshape(rows.shape)
        constant = self.root.log_determinant + self.scale.log().sum() + len(self.loc) / 2 * math.log(math.tau)
        return (-latent.square().sum(-1) / 2 - constant - (rows.sum(-1) if self.log else 0)).to(value.device)

    def __repr__(self) -> str:
        lengths = ", ".join(f"{length:g}" for length in self.length.tolist())
        cells = " x ".join(map(str, self.event_shape))
        return f"GaussianField({cells} cells, length=({lengths}), smoothness={self.smoothness:g}, log={self.log})"


def _by_axis(name: str, given: Any, axes: int, positive: bool = True) -> Tensor:
    values = as_float64(name, given, "cpu")
    if values.shape not in ((), (1,), (axes,)) or not values.isfinite().all() or (positive and (values <= 0).any()):
        number = "a positive, finite number" if positive else "a finite number"
        raise ValueError(f"{name} must be {number}, or one for each of the {axes} axes, got {given!r}.")
    return values.expand(axes)


def _by_cell(name: str, given: Any, shape: tuple[int, ...]) -> Tensor:
    """Return (cells,) values. An array with as many axes as the grid may have 1 along some, as for one a layer."""
    values, cells = as_float64(name, given, "cpu"), math.prod(shape)
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, got {float(values[~values.isfinite()][0])}.")
    if values.shape in ((), (cells,)):
        return values.expand(cells).contiguous()
    if values.ndim == len(shape) and all(got in (1, side) for got, side in zip(values.shape, shape, strict=True)):
        return values.expand(shape).flatten().contiguous()
    raise ValueError(f"{name} must be a number, or have the field's shape {shape}, got shape {tuple(values.shape)}.")


def _check_distinct(points: Tensor) -> None:
    if not points.isfinite().all():
        row = int((~points.isfinite()).any(1).nonzero()[0])
        raise ValueError(f"points must be finite, got {points[row].tolist()} in row {row}.")
    _, places, counts = points.unique(dim=0, return_inverse=True, return_counts=True)
    if (counts > 1).any():
        first, second = (places == counts.argmax()).nonzero()[:2, 0].tolist()
        raise ValueError(
            f"points must be distinct, got {points[first].tolist()} in rows {first} and {second}. "
            "Drop the repeats, or add the coordinate that tells them apart."
        )
