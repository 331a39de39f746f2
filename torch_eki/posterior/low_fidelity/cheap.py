"""The low-fidelity model in the true one's place."""

from torch import Tensor

from ...solving.model import Solving, TrueModel

_MOST_COST = 100  # in true solves, that one run on the cheap model may cost
_MOST_SOLVES = 3000


class Cheap(TrueModel):
    """Answers a sampler's requests with the low-fidelity model of `true`."""

    def __init__(self, true: TrueModel) -> None:
        super().__init__(true.problem, true.max_failed_fraction)
        self.true, self.differentiable = true, False
        self.budget = int(min(_MOST_SOLVES, _MOST_COST / max(true.problem.low_fidelity_cost, 1e-9)))

    def solve(self, latent: Tensor, needed: bool = True) -> Solving[tuple[Tensor, Tensor | None]]:
        outputs = yield from self._outputs(latent)
        failed = self._failed(outputs)
        self.evaluations += len(latent)
        self.failures += int(failed.sum())
        self.first_cause = self.true.first_cause or self.true.low_fidelity_cause
        return outputs, (~failed).nonzero()[:, 0] if failed.any() else None

    def _outputs(self, latent: Tensor) -> Solving[Tensor]:
        """Map (n, parameters) `latent` points to (n, observations)."""
        return (yield from self.true.solve_low_fidelity(latent))
