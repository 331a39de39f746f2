"""The paper's solver on a user's own measurements."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ... import FractionalDiffusion
from ...problem.priors.prior import Prior
from ...simulators.combined import with_fixed
from .fractional_parts import WithoutOrder, field_on_grid, forward_model, order_prior
from .own_data import Data, Inputs
from .own_priors import distribution, read_parameters
from .settings import check_keys

_SOLVER_KEYS = ("order", "degree", "time_step", "amplitude")
_ORDER = "problem.model.fractional.order"


def check_places(data: Data, headings: dict[str, str]) -> None:
    """Require every row's x and y in the unit square, and its t from 0 on."""
    for name, numbers in data.inputs.items():
        if name == "t":
            data.require(headings[name], numbers >= 0, "a time of at least 0", "Count time from the source's start")
        else:
            inside = (numbers >= 0) & (numbers <= 1)
            data.require(headings[name], inside, "a number in [0, 1]", "Rescale to the unit square")


def field_section(model: dict[str, Any]) -> Any:
    """Return the settings of the fractional model's field."""
    check_keys("problem.model.fractional", model["fractional"], ["field", *_SOLVER_KEYS])
    given = model["fractional"].get("field", "radial_basis")
    return {"name": given} if isinstance(given, str) else given


def unknowns(section: dict[str, Any]) -> tuple[Prior, dict[str, float], Any]:
    """Return the `problem` section's prior, the row for `with_fixed`, and the map from the prior's parameters to the
    field on the grid. An unknown order comes last."""
    field, default = field_on_grid(field_section(section["model"]))
    order, priors = _order_prior(section["model"]), section["priors"]
    shown = WithoutOrder(field) if order else field
    if not priors:
        return Prior({"theta": default, "order": distribution(_ORDER, order)} if order else default), {}, shown
    named = isinstance(priors, dict) and "order" in priors
    parameters = read_parameters(priors | {"order": order} if order and isinstance(priors, dict) else priors, {}, ())
    if (count := len(parameters.row) - bool(order)) != field.dimension or (order and named):
        advice = f"Write size: {field.dimension} in one prior, or leave the priors out."
        raise ValueError(
            f"problem.priors must give the field's {field.dimension} parameters, got "
            + (f"one called order. Give the order's prior in {_ORDER}." if named else f"{count}. {advice}")
        )
    return parameters.prior, parameters.row, with_fixed(shown, parameters.row)


def _order_prior(model: dict[str, Any]) -> dict[str, Any] | None:
    return order_prior(_ORDER, model["fractional"]["order"]) if "order" in model["fractional"] else None


def fractional(
    model: dict[str, Any], inputs: Inputs, device: torch.device, dtype: torch.dtype
) -> tuple[nn.Module, int]:
    """Return the solver read at each row's x, y and t, and a batch size that bounds its memory."""
    sensors, sensor = np.unique(np.stack([inputs["x"], inputs["y"]], 1), axis=0, return_inverse=True)
    times, time = np.unique(inputs["t"], return_inverse=True)
    options = {key: value for key, value in model["fractional"].items() if key in _SOLVER_KEYS}
    if unknown := _order_prior(model) is not None:
        del options["order"]
    forward = forward_model(field_section(model), FractionalDiffusion(sensors, times, **options), unknown)
    forward.append(_Columns(torch.from_numpy(time * len(sensors) + sensor.reshape(-1))))
    return forward.to(device, dtype), model["batch_size"] or max(1, 2**25 // (len(sensors) * len(times)))


class _Columns(nn.Module):
    index: Tensor

    def __init__(self, index: Tensor) -> None:
        super().__init__()
        self.register_buffer("index", index)

    def forward(self, values: Tensor) -> Tensor:
        """Pick from (members, times * sensors) `values`."""
        return values[:, self.index]
