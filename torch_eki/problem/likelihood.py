"""The likelihood of whitened residuals, under any noise model and with any unknown levels."""

import torch
from torch import Tensor

from .noise import Noise

_GRID, _ZOOMS = 33, 5  # resolves a level's latent variable to 1e-5, as 100,000 observations need


class Likelihood:
    """Unknown levels enter as standard-normal latent variables, like the parameters.

    Attributes:
        levels: The number of unknown levels.
        group: (present,) each residual's level, or `levels` where its noise is known.
        counts: (levels + 1,) the residuals in each group.
        quadratic: Whether the density depends only on each group's sum of squares.
    """

    def __init__(self, noise: Noise) -> None:
        self.noise, self.quadratic = noise, noise.model != "student_t"
        self.levels = len(noise.levels or ())
        self.group = noise.levels.group if noise.levels else noise.factor.new_zeros(len(noise.factor), dtype=torch.long)
        self.counts = self.sums(torch.ones_like(self.group, dtype=torch.float64))

    def scales(self, latent: Tensor) -> Tensor:
        """Map (..., levels) `latent` variables to each group's (..., levels + 1) scale."""
        known = latent.new_ones(*latent.shape[:-1], 1)
        return torch.cat([self.noise.levels.prior.to_physical(latent), known], -1) if self.noise.levels else known

    def sums(self, values: Tensor, group: Tensor | None = None) -> Tensor:
        """Add (..., k) `values` up by their (k,) `group`, to (..., levels + 1)."""
        if not self.levels:
            return values.sum(-1, keepdim=True)
        blank = values.new_zeros(*values.shape[:-1], self.levels + 1)
        return blank.index_add_(-1, self.group if group is None else group, values)

    def log_density(self, residuals: Tensor, latent: Tensor, group: Tensor | None = None) -> Tensor:
        """Return (n,) up to a constant, for (n, k) `residuals` and (n, levels) `latent` levels.

        A `quadratic` likelihood may be given any columns with the same sums of squares, and their (k,) `group`.
        """
        return self._by_group(residuals, self.scales(latent), group).sum(-1).nan_to_num(-torch.inf, neginf=-torch.inf)

    def profile(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (n,) cost of (n, present) `residuals` at their likeliest levels, and those (n, levels).

        The cost is minus the log density of the residuals and the latent levels.
        """
        latent, span = residuals.new_zeros(len(residuals), self.levels), 8.0
        squares = self.sums(residuals.square()) if self.quadratic else None
        for _ in range(_ZOOMS if self.levels else 0):
            offsets = torch.linspace(-span, span, _GRID, dtype=latent.dtype, device=latent.device)
            grid = latent + offsets[:, None, None]
            scales = self.scales(grid)
            if squares is None:
                density = torch.stack([self._by_group(residuals, scale, None) for scale in scales])
            else:
                density = -0.5 * squares / scales**2 - self.counts * scales.log()
            best = (density[..., :-1] - 0.5 * grid**2).nan_to_num(-torch.inf).argmax(0)
            latent, span = latent + offsets[best], 2 * span / (_GRID - 1)
        return 0.5 * latent.square().sum(1) - self.log_density(residuals, latent), latent

    def weights(self, residuals: Tensor, latent: Tensor) -> Tensor:
        """Return (present,) factors on (present,) `residuals`, at (levels,) `latent` levels.

        Half the sum of the squared products has the cost's slope, so least squares can descend it.
        """
        inverse, dof = 1 / self.scales(latent)[self.group], self.noise.dof
        return inverse if self.quadratic else inverse * ((dof + 1) / (dof + (residuals * inverse) ** 2)).sqrt()

    def level_spreads(self, latent: Tensor) -> Tensor:
        """Return the (levels,) posterior standard deviations of levels that lie near the (levels,) `latent`."""
        slopes = (self.scales(latent + 1e-3) / self.scales(latent - 1e-3)).log() / 2e-3
        return (1 + 2 * self.counts * slopes**2).rsqrt()[:-1]

    def _by_group(self, residuals: Tensor, scales: Tensor, group: Tensor | None) -> Tensor:
        if self.quadratic:
            cost = 0.5 * self.sums(residuals.square(), group) / scales**2
        else:
            standard, dof = residuals / scales[..., self.group if group is None else group], self.noise.dof
            cost = (dof + 1) / 2 * self.sums(standard.square_().div_(dof).log1p_(), group)
        return -cost - self.counts * scales.log()
