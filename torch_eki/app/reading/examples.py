"""The paper's examples."""

import logging
from typing import Any

import torch
from torch import Tensor, nn

from ... import FractionalDiffusion, InverseProblem
from ...arguments import as_float64, check_flag, check_integer, check_number
from ...diffusion.work import work
from ...problem.priors.prior import Prior
from ...randomness import RandomStream
from ...solving.differentiable import Differentiable
from .case import Case
from .fractional_parts import WithoutOrder, field_on_grid, forward_model, order_prior, uniform_grid
from .own_priors import distribution
from .settings import check_keys

log = logging.getLogger("torch_eki")

_KEYS = (
    *("name", "field", "order", "time_step", "degree", "data_degree", "amplitude", "sensors_per_side", "times"),
    *("noise_std", "truth", "truth_seed", "truth_range", "ensemble_size", "pc_degree", "ampc_degree", "ampc_tolerance"),
)
# A user's own example may lack these.
_DEFAULTS = {"data_order": None, "low_fidelity": None, "differentiable": False}
_PAPER_ORDER = 0.5
_DEAR = 0.5  # a low fidelity that costs more than this cannot halve a run's cost


def example_case(
    example: dict[str, Any],
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
    algebra_device: torch.device | None = None,
) -> Case:
    """Build an example from its config. The data come from a finer solver, in float64 on the CPU."""
    check_keys("example", example, [*_KEYS, *_DEFAULTS])
    example = _DEFAULTS | example
    check_integer("example.sensors_per_side", example["sensors_per_side"], 1)
    check_number("example.noise_std", example["noise_std"])
    check_flag("example.differentiable", example["differentiable"])
    unknown = order_prior("example.order", example["order"])
    order = _PAPER_ORDER if unknown else example["order"]
    data_order = order if example["data_order"] is None else example["data_order"]
    check_number("example.data_order", data_order, 0, 1, "(]")

    sensors = uniform_grid(example["sensors_per_side"])
    options = {key: example[key] for key in ("times", "degree", "time_step", "amplitude")}
    options["order"] = order

    def solver_with(**changes: Any) -> FractionalDiffusion:
        return FractionalDiffusion(sensors, **options | changes)

    def model(solver: FractionalDiffusion) -> nn.Module:
        forward = forward_model(example["field"], solver, bool(unknown)).to(device, dtype)
        return Differentiable(forward) if example["differentiable"] else forward

    solver = solver_with()
    cheap: dict[str, Any] = {}
    if changes := _low_fidelity_changes(example):
        low = solver_with(**changes)
        cheap["low_fidelity"] = model(low)
        cheap["low_fidelity_cost"] = _cost(example["low_fidelity"].get("cost"), low, solver)

    field, prior = field_on_grid(example["field"])
    truth = Prior(prior).to_physical(_latent_truth(example, field.dimension)[None])[0]
    finer = solver_with(degree=example["data_degree"], order=data_order)
    clean = forward_model(example["field"], finer)(truth[None])[0]
    noise = RandomStream(example["truth_seed"] or 0, "noise").normal(len(clean))
    problem = InverseProblem(
        model(solver),
        {"theta": prior, "order": distribution("example.order", unknown)} if unknown else prior,
        (clean + example["noise_std"] * noise).to(device, dtype),
        example["noise_std"],
        noise_level=float(noise.norm()),
        algebra_device=algebra_device,
        **cheap,
    )
    if unknown:
        return Case(
            problem, ("u",), field=WithoutOrder(field), truth=torch.cat([truth, truth.new_tensor([data_order])])
        )
    return Case(problem, ("u",), field=field, truth=truth)


def _low_fidelity_changes(example: dict[str, Any]) -> dict[str, Any]:
    """Return the settings in which the low fidelity's solver differs from the model's; none if there is to be none."""
    section = {} if example["low_fidelity"] is None else example["low_fidelity"]
    check_keys("example.low_fidelity", section, ["degree", "time_step", "cost"])
    given = {key: value for key, value in section.items() if value is not None}
    if "degree" in given:
        check_integer("example.low_fidelity.degree", given["degree"], 1)
        check_number("example.low_fidelity.degree", given["degree"], 1, example["degree"], "[]")
    if "time_step" in given:
        check_number("example.low_fidelity.time_step", given["time_step"], example["time_step"], ends="[)")
    changes = {key: value for key, value in given.items() if key != "cost" and value != example[key]}
    if given and not changes:
        raise ValueError(
            f"example.low_fidelity must give a degree below {example['degree']} or a time_step above "
            f"{example['time_step']}, got {given}."
        )
    return changes


def _cost(given: Any, low: FractionalDiffusion, fine: FractionalDiffusion) -> float:
    """Return the cost of a solve of `low` in solves of `fine`, counted from their work unless it is `given`."""
    if given is not None:
        check_number("example.low_fidelity.cost", given, 0, 1, "[]")
        return float(given)
    cost = min(1.0, float(f"{work(low) / work(fine):.2g}"))
    advice = " A lower degree saves much more than a longer time step." if cost > _DEAR else ""
    log.info("A solve of the low fidelity is counted as %g fine solves.%s", cost, advice)
    return cost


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
