"""The paper's examples, and the parts that they share with a user's own fractional-diffusion problem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, LogNormal, Normal

from ... import FractionalDiffusion, InverseProblem, KarhunenLoeveField, RadialBasisField
from ...arguments import as_float64, check_integer, check_number
from ...diffusion.galerkin import square_grid
from ...problem.priors.prior import Prior
from ...randomness import RandomStream
from .case import GRID_SIDE, Case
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


def forward_model(section: Any, solver: FractionalDiffusion) -> nn.Sequential:
    """Chain the field and the solver into a map from (members, parameters) to (members, times * sensors)."""
    return nn.Sequential(build("field", section, _FIELDS, solver.points), solver, nn.Flatten())


def example_case(
    example: dict[str, Any],
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
    algebra_device: torch.device | None = None,
) -> Case:
    """Build an example from its config. The data come from a finer solver, in float64 on the CPU."""
    check_integer("example.sensors_per_side", example["sensors_per_side"], 1)
    check_number("example.noise_std", example["noise_std"])
    sensors = uniform_grid(example["sensors_per_side"])
    options = {key: example[key] for key in ("times", "order", "time_step", "amplitude")}
    coarse, fine = (
        forward_model(example["field"], FractionalDiffusion(sensors, degree=example[key], **options))
        for key in ("degree", "data_degree")
    )
    field, prior = field_on_grid(example["field"])
    truth = Prior(prior).to_physical(_latent_truth(example, field.dimension)[None])
    clean = fine(truth)[0]
    noise = RandomStream(example["truth_seed"] or 0, "noise").normal(len(clean))
    problem = InverseProblem(
        coarse.to(device, dtype),
        prior,
        (clean + example["noise_std"] * noise).to(device, dtype),
        example["noise_std"],
        noise_level=float(noise.norm()),
        algebra_device=algebra_device,
    )
    return Case(problem, ("u",), field=field, truth=truth[0])


def _latent_truth(example: dict[str, Any], dimension: int) -> Tensor:
    if example["truth_seed"] is None:
        truth = as_float64("example.truth", example["truth"] or [])
        if truth.shape != (dimension,) or not truth.isfinite().all():
            raise ValueError(
                f"example.truth must be {dimension} numbers, got {example['truth']}. Or set example.truth_seed."
            )
        return truth
    check_integer("example.truth_seed", example["truth_seed"], 0)
    random = RandomStream(example["truth_seed"], "truth")
    if example["truth_range"] is None:
        return random.normal(dimension)
    check_number("example.truth_range", example["truth_range"])
    return example["truth_range"] * random.uniform(dimension)
