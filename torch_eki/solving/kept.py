"""Solves that a method keeps."""

from typing import Any

from torch import Tensor

from ..arguments import check_rows
from ..problem.labels import Solves
from ..problem.problem import InverseProblem


def usable_solves(problem: InverseProblem, solves: Any) -> tuple[Tensor, Tensor]:
    """Return the (n, parameters) latent points and (n, observations) outputs of the usable earlier `solves`."""
    prior = problem.prior
    parameters, outputs = (part.to(problem.device) for part in Solves.of(solves).aligned(prior.names, problem.axes))
    check_rows("The parameters of solves", parameters, prior.dimension, "a parameter")
    expected = (len(parameters), len(problem.observations))
    if outputs.shape != expected:
        raise ValueError(f"The outputs of solves must have shape {expected}, got {tuple(outputs.shape)}.")
    latent = prior.to_latent(parameters)
    # A narrower prior leaves some points outside its support, where they have no latent value.
    error = (prior.to_physical(latent) - parameters).abs()
    inside = (error <= 1e-6 * (parameters.abs() + parameters.nan_to_num().abs().mean(0))).all(1)
    usable = inside & (latent.sum(1) + problem.observed(outputs).sum(1)).isfinite()
    return latent[usable], outputs[usable]
