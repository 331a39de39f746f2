"""A problem together with what is needed to judge and draw its results."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ...problem.problem import InverseProblem

GRID_SIDE = 41


@dataclass(frozen=True)
class Case:
    """What a job inverts.

    Attributes:
        value_name: What was measured.
        inputs: (observations,) columns that say where or when.
        field: Maps (members, parameters) to the diffusivity on the grid, if the model has one.
        truth: (parameters,) in physical units, if the data are synthetic.
    """

    problem: InverseProblem
    value_name: str = "value"
    inputs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    field: nn.Module | None = None
    truth: Tensor | None = None

    def fields(self, parameters: Tensor) -> np.ndarray:
        """Map (members, parameters) to (members, x, y) diffusivities."""
        assert self.field is not None
        return self.field(parameters.to("cpu", torch.float64)).view(-1, GRID_SIDE, GRID_SIDE).numpy()

    def relative_error(self, estimate: Tensor) -> float | None:
        """Return the paper's error of the field of a (parameters,) `estimate`, if the truth is known."""
        if self.truth is None:
            return None
        truth, found = self.fields(torch.stack([self.truth, estimate.to(self.truth)]))
        return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
