"""Whether the best fit that was found is as good as the noise allows."""

import math

import torch
from torch import Tensor

from ..problem.likelihood import Likelihood
from ..problem.problem import InverseProblem

_TAIL = 1e-3  # the chance of a false alarm
_UNLUCKY = 0.05  # the chance of a needless search
_MANY = 50  # readings, whose noise alone moves the cost by more than separates two basins
_OVERSTATED = 0.8  # error bars that are less than a quarter too wide mislead nobody
_UNEXPLAINED = 0.2  # of the data's variance; a wrong basin leaves most of it, and so does very noisy data
_USELESS, _FEWEST = 0.9, 10  # that share from which the model explains nothing, and the readings that can show it
_STREAKY = 0.5  # the correlation of neighbouring residuals


class Fit:
    """Judges the (present,) whitened `residuals` of one solve.

    Attributes:
        standard: (present,) the residuals in units of the noise, estimated where it is unknown.
        known: (present,) booleans, where the noise was given.
        scales: (levels + 1,) each group's likeliest scale.
    """

    def __init__(self, problem: InverseProblem, likelihood: Likelihood, residuals: Tensor) -> None:
        self.problem, self.likelihood, self.residuals = problem, likelihood, residuals
        levels = likelihood.profile(residuals[None])[1][0]
        self.scales = likelihood.scales(levels)
        self.standard = residuals / self.scales[likelihood.group]
        self.known = likelihood.group == likelihood.levels
        self.count = int(self.known.sum())
        self._weighted = residuals * likelihood.weights(residuals, levels)
        self._squares = float(self._weighted[self.known].square().sum())

    @property
    def misfit(self) -> float:
        return float(self.standard.norm())

    @property
    def too_large(self) -> bool:
        return self._chance < _TAIL

    @property
    def indecisive(self) -> bool:
        """Whether a wrong basin could fit as well: the misfit is on the large side, or many readings are all faint."""
        return self._chance < _UNLUCKY or (self.count >= _MANY and bool(self.unexplained[-1]))

    @property
    def _chance(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.count, self._squares)) if self.count else 1.0

    @property
    def too_small(self) -> bool:
        from scipy.special import chdtr

        freedom = self.count - self.problem.prior.dimension
        return freedom > 0 and float(chdtr(freedom, self._squares)) < _TAIL and self.noise_factor < _OVERSTATED

    @property
    def noise_factor(self) -> float:
        """What the given noise would have to be multiplied by."""
        from scipy.special import stdtrit

        residuals = self.residuals[self.known]
        if not self.likelihood.quadratic:
            return float(residuals.abs().median() / stdtrit(self.problem.noise.dof, 0.75))
        return float(residuals.norm()) / math.sqrt(max(self.count - self.problem.prior.dimension, self.count / 2))

    @property
    def unexplained(self) -> Tensor:
        """(levels + 1,) booleans: whether the fit leaves much of a group's variation to the noise."""
        return self._left > _UNEXPLAINED * self._variation(self._data)

    @property
    def useless(self) -> bool:
        """Whether a model that is no constant does no better than one, in every group, and all levels are unknown."""
        data, varies = self._variation(self._data), self._variation(self._data - self.residuals)
        flat = (self._left > _USELESS * data) & (varies > 1e-20 * data) & (self.likelihood.counts >= _FEWEST)
        return not self.count and bool(flat[:-1].all())

    @property
    def _left(self) -> Tensor:
        """(levels + 1,) each group's sum of squared residuals."""
        return self.scales**2 * self.likelihood.sums(self._weighted**2)

    @property
    def _data(self) -> Tensor:
        """(present,) the observations, in the residuals' units."""
        data, noise = self.problem.observed(self.problem.observations), self.problem.noise
        data = data.log() if noise.model == "lognormal" else data
        return noise.whiten_(self._centered(data)[None])[0]

    def _centered(self, values: Tensor) -> Tensor:
        """Take each group's mean from (present,) `values`."""
        return values - (self.likelihood.sums(values) / self.likelihood.counts)[self.likelihood.group]

    def _variation(self, values: Tensor) -> Tensor:
        """Return each group's (levels + 1,) sum of squared distances of (present,) `values` from their mean."""
        return self.likelihood.sums(self._centered(values) ** 2)

    @property
    def poor(self) -> bool:
        """Whether the fit looks like that of a wrong basin."""
        return bool(self.unexplained[:-1].any() or self.lost)

    @property
    def lost(self) -> bool:
        """Whether it is `poor` by noise that was given."""
        return self.too_large and bool(self.unexplained[-1])

    @property
    def doubtful(self) -> bool:
        """Whether a better basin is worth looking for."""
        return self.too_large or self.poor

    @property
    def streaky(self) -> bool:
        """Whether an unknown level takes up much of the data, although the residuals in a column are not noise."""
        problem, likelihood = self.problem, self.likelihood
        suspect = self.unexplained[likelihood.group] & ~self.known
        table = torch.zeros_like(problem.observations)
        table[~problem.observations.isnan()] = self.standard * suspect
        table = table.reshape(max(problem.shape[:1], default=1), -1)
        correlation = float((table[1:] * table[:-1]).sum() / table.square().sum().clamp_min(1e-300))
        return correlation > _STREAKY and correlation * math.sqrt(int(suspect.sum())) > 3.1
