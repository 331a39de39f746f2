"""Correlated normal or log-normal parameters within bounds, as a PEST control file describes them."""

import math

import torch
from torch import Tensor

from .transforms import CorrelatedTransform, NormalTransform, Transform
from .truncated_normal import normal_cdf


class BoundedTransform(Transform):
    """Each parameter, or its logarithm to base 10, is a normal that is cut at its bounds. A Gaussian copula joins them.

    Args:
        center, low, high: (size,) the median before the cut, and the bounds on either side of it.
        std: (size,) the standard deviation before the cut, which is that of the logarithm where (size,) `log`.
        factor: The (size, size) Cholesky factor of the correlations, if there are any.
    """

    loc: Tensor
    scale: Tensor
    logarithmic: Tensor

    def __init__(
        self, center: Tensor, std: Tensor, low: Tensor, high: Tensor, log: Tensor, factor: Tensor | None = None
    ) -> None:
        size, loc = len(center), center.log10().where(log, center)
        super().__init__(size, loc=loc, scale=std, low=low, high=high, logarithmic=log)
        self.shape, self.correlated = (size,), factor is not None
        self.scores: Transform = (
            NormalTransform(size, loc=0.0, scale=1.0)
            if factor is None
            else CorrelatedTransform(size, loc=0.0, factor=factor)
        )

    def mix(self, latent: Tensor) -> Tensor:
        return self.scores.mix(latent)

    def unmix(self, scores: Tensor) -> Tensor:
        return self.scores.unmix(scores)

    def importance(self) -> Tensor:
        return self.scores.importance()

    def principal(self) -> tuple[Tensor, Tensor | None]:
        return self.scores.principal()

    def _physical(self, scores: Tensor) -> Tensor:
        side, beyond, mass = self._tails(scores)
        values = self.loc - side * self.scale * torch.special.ndtri(beyond + mass * normal_cdf(-side * scores))
        return (math.log(10) * values * self.logarithmic).exp().where(self.logarithmic > 0, values)

    def to_latent(self, physical: Tensor) -> Tensor:
        standard = self._standard(physical)
        side, beyond, mass = self._tails(standard)
        return self.unmix(-side * torch.special.ndtri((normal_cdf(-side * standard) - beyond) / mass))

    def _standard(self, physical: Tensor) -> Tensor:
        return (physical.log10().where(self.logarithmic > 0, physical) - self.loc) / self.scale

    def _tails(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sign of (members, size) `values`, the normal's mass beyond that side's bound, and within both.

        Probabilities near 1 have no digits left, so each value is measured from its own end.
        """
        below, above = normal_cdf(self._standard(self.low)), normal_cdf(-self._standard(self.high))
        return 2.0 * (values > 0) - 1, above.where(values > 0, below), 1 - below - above
