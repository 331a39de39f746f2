"""How much noise of its own has the model: from rounding, from a solver's tolerance, or from chance?"""

import torch
from torch import Tensor

from .finding import Finding, define

_MATTERS = 0.3  # of the stated noise; less widens a posterior by under 5 %


def scatter(points: Tensor, values: Tensor, degree: int = 1) -> Tensor:
    """Return the (...) root mean square of what no smooth function of (n, d) `points` explains of (n, ..., m) `values`.

    Smooth means a polynomial of this `degree` in each coordinate, which must leave a point to spare.
    """
    design = torch.cat([torch.ones_like(points[:, :1]), *(points**power for power in range(1, degree + 1))], 1)
    spare = torch.linalg.qr(design, mode="complete").Q[:, design.shape[1] :]
    # Without the first row taken off, a large offset would leave its own rounding.
    return torch.tensordot(spare.T.to(values), values - values[0], 1).square().mean((0, -1)).sqrt()


def model_noise(size: float) -> Finding | None:
    """Judge the `size` of a model's own noise, in units of the data's."""
    return Finding("model_noise", size, _MATTERS) if size > _MATTERS else None


define(
    "model_noise",
    "The model is stochastic or rough: solves that all but coincide show noise of its own, {value:.2g} times the "
    "stated noise, which the spread does not include. Average several runs in each solve, tighten the solver's "
    "tolerance, or add that noise to noise_std.",
)
