"""What the paper's examples share with a user's own fractional-diffusion problem: the field, the order, the model."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, LogNormal, Normal

from ... import FractionalDiffusion, KarhunenLoeveField, RadialBasisField
from ...arguments import check_number
from ...diffusion.galerkin import square_grid
from ...problem.priors.prior import Prior, extent
from .case import GRID_SIDE
from .own_priors import distribution
from .settings import build

Field = RadialBasisField | KarhunenLoeveField
_FIELDS: dict[str, Callable[..., Field]] = {"radial_basis": RadialBasisField, "karhunen_loeve": KarhunenLoeveField}


def uniform_grid(side: int) -> Tensor:
    """Return (side * side, 2) evenly spaced points of the unit square."""
    return square_grid(torch.linspace(0, 1, side, dtype=torch.float64))


def field_on_grid(section: Any) -> tuple[Field, Distribution]:
    """Build the field that errors and pictures use, and the paper's prior for its parameters."""
    field = build("field", section, _FIELDS, uniform_grid(GRID_SIDE))
    zeros = torch.zeros(field.dimension, dtype=torch.float64)
    return field, (LogNormal if isinstance(field, RadialBasisField) else Normal)(zeros, zeros + 1)


def order_prior(where: str, given: Any) -> dict[str, Any] | None:
    """Read an order. Return its prior as a problem file writes one, or None if it is a known number."""
    if given == "estimate":
        return {"distribution": "uniform", "low": 0, "high": 1}
    if isinstance(given, dict):
        low, high, _ = extent(Prior(distribution(where, given)))
        if len(low) != 1 or low < 0 or high > 1:
            raise ValueError(
                f"{where} must be a distribution of one number within [0, 1], got {given}. "
                "Take uniform, beta, or truncated_normal with low and high."
            )
        return given
    try:
        check_number(where, given, 0, 1, "(]")
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error} If it is unknown, write estimate or a distribution.") from None
    return None


def forward_model(section: Any, solver: FractionalDiffusion, unknown_order: bool = False) -> nn.Sequential:
    """Chain the field and the solver into a map from (members, parameters) to (members, times * sensors).

    An unknown order is the last parameter.
    """
    field = build("field", section, _FIELDS, solver.points)
    return nn.Sequential(*([_WithOrder(field, solver)] if unknown_order else [field, solver]), nn.Flatten())


class _WithOrder(nn.Module):
    def __init__(self, field: Field, solver: FractionalDiffusion) -> None:
        super().__init__()
        self.field, self.solver = field, solver

    def forward(self, parameters: Tensor) -> Tensor:
        """Map (members, the field's parameters and the order) to (members, times, sensors)."""
        return self.solver(self.field(parameters[:, :-1]), order=parameters[:, -1])


class WithoutOrder(nn.Module):
    """A field that takes the model's parameters, of which the last is the order."""

    def __init__(self, field: Field) -> None:
        super().__init__()
        self.field = field

    def forward(self, parameters: Tensor) -> Tensor:
        """Map (members, the field's parameters and the order) to (members, points)."""
        return self.field(parameters[:, :-1])
