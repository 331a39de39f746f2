"""What the methods with a surrogate share, beyond the public `Predictor`."""

from abc import abstractmethod

from torch import Tensor, nn

from ...problem.problem import InverseProblem
from .base import Predictor


class SurrogatePredictor(Predictor):
    """A predictor that can be asked about any point, at no cost in solves.

    Attributes:
        batch: Solves are best asked for in multiples of this.
    """

    prior_surrogate: nn.Module | None = None
    batch = 1

    @abstractmethod
    def surrogate_at(self, latent: Tensor) -> Tensor:
        """Return the (points, observations) outputs that the surrogate expects at (points, parameters)."""

    def compare(self, latent: Tensor, outputs: Tensor) -> Tensor:
        """Note the surrogate's error against true (observations,) `outputs` at a (parameters,) point.

        Returns the surrogate's outputs.
        """
        expected = self.surrogate_at(latent[None])[0]
        self.surrogate_error = relative_error(self.problem, expected, outputs)
        return expected

    def final_claim(self, latent: Tensor, outputs: Tensor) -> Tensor | None:
        """Like `compare`, at the estimate of a finished run. None if there is no claim left to doubt."""
        return self.compare(latent, outputs)

    def kept(self) -> tuple[Tensor, Tensor] | None:
        """Return the (n, parameters) latent points and (n, observations) outputs of the true solves, if kept."""
        return None

    def keep(self, latent: Tensor, outputs: Tensor) -> None:
        """Offer the method more solves of those shapes. The surrogate stays as it is."""


def relative_error(problem: InverseProblem, expected: Tensor, outputs: Tensor) -> float:
    """Return the paper's indicator, in data units, of (observations,) `expected` against the true `outputs`."""
    error, size = (problem.observed(values).abs().max() for values in (outputs - expected, outputs))
    return float(error / size.clamp_min(1e-300))
