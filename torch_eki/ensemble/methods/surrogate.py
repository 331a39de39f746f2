"""What the methods with a surrogate share, beyond the public `Predictor`."""

from abc import abstractmethod

from torch import Tensor, nn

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

        This is the paper's indicator, in data units. Returns the surrogate's outputs.
        """
        expected = self.surrogate_at(latent[None])[0]
        error, size = (self.problem.observed(v).abs().max() for v in (outputs - expected, outputs))
        self.surrogate_error = float(error / size.clamp_min(1e-300))
        return expected

    def final_claim(self, latent: Tensor, outputs: Tensor) -> Tensor | None:
        """Like `compare`, at the estimate of a finished run. None if there is no claim left to doubt."""
        return self.compare(latent, outputs)

    def kept(self) -> tuple[Tensor, Tensor] | None:
        """Return the (n, parameters) latent points and (n, observations) outputs of the true solves, if kept."""
        return None

    def keep(self, latent: Tensor, outputs: Tensor) -> None:
        """Offer the method more solves of those shapes. The surrogate stays as it is."""
