"""One solve beside the data, in the noise model's own residuals."""

import functools

import torch
from torch import Tensor

from ..problem.noise.likelihood import Likelihood
from ..problem.problem import InverseProblem

_UNEXPLAINED = 0.2  # of the data's variance; a wrong basin leaves most of it, and so does very noisy data


class Fit:
    """What the checks of one problem look at.

    Args:
        residuals: (present,) as `InverseProblem.residuals` gives them.
        latent: (unknowns,) the noise's latent variables. The default is those that suit the residuals best.

    Attributes:
        outputs: (present,) the model's.
        noise: (unknowns,) the values of the noise's unknowns.
        standard: (present,) the noise model's own residuals.
        known: (present,) booleans, where the noise's size was given; `count` is how many.
        squares: The 0-d sum of the squares of `standard` over those.
    """

    def __init__(
        self, problem: InverseProblem, likelihood: Likelihood, residuals: Tensor, latent: Tensor | None = None
    ) -> None:
        self.problem, self.likelihood, self.residuals = problem, likelihood, residuals
        self.latent = likelihood.profile(residuals[None])[1][0] if latent is None else latent
        self.outputs, self.noise = problem.noise.outputs(residuals), likelihood.values(self.latent)
        if likelihood.quadratic:
            self.standard = likelihood.weights(residuals, self.latent)(residuals)
        else:
            self.standard = problem.noise.residuals(self.outputs, self.noise)
        self.known = problem.noise.level == likelihood.unknowns
        self.count, self.squares = int(self.known.sum()), self.standard.where(self.known, 0).square().sum()

    @classmethod
    def at(cls, problem: InverseProblem, prediction: Tensor) -> "Fit":
        """Judge the model's (observations,) `prediction`."""
        return cls(problem, Likelihood(problem.noise), problem.residuals(prediction[None])[0])

    @property
    def misfit(self) -> float:
        return float(self.standard.norm())

    @functools.cached_property
    def scores(self) -> Tensor:
        """(present,) how far each observation lies from the fit, in its own noise's deviations."""
        return self.problem.noise.scores(self.outputs, self.noise)

    @functools.cached_property
    def sizes(self) -> Tensor:
        """(present,) the noise's deviations."""
        return self.problem.noise.deviation(self.outputs, self.noise)

    @property
    def by_group(self) -> dict[str, tuple[float, int]]:
        """The misfit and the number of observations in each group."""
        rows = self.problem.noise.rows
        blank = self.standard.new_zeros(2, len(rows.names))
        squares, counts = blank.index_add(
            1, rows.group, torch.stack([self.standard**2, self.standard * 0 + 1])
        ).tolist()
        return {name: (s**0.5, int(n)) for name, s, n in zip(rows.names, squares, counts, strict=True) if n > 0}

    def whiten(self, changes: Tensor) -> Tensor:
        """Bring small (n, observations) `changes` of the outputs to unit noise, as (n, present)."""
        noise, changes = self.problem.noise, self.problem.observed(changes)
        changes = changes / self.outputs if noise.kind.logarithmic else changes.clone()
        return self.likelihood.weights(self.residuals, self.latent)(noise.whiten_(changes))

    @functools.cached_property
    def variation(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each `Noise.level`, (unknowns + 1,) sums of squares: of the residuals, the data and the outputs.

        The last two are about their means. Outliers that the noise allows for do not count in the first.
        """
        noise, likelihood = self.problem.noise, self.likelihood
        unit = noise.factor if noise.factor.ndim == 1 else noise.std

        def about_mean(values: Tensor) -> Tensor:
            values = values.log() if noise.kind.logarithmic else values
            means = likelihood.sums(values) / likelihood.counts
            return likelihood.sums(((values - means[noise.level]) / unit) ** 2)

        left = likelihood.sums((self.scores * self.sizes / unit) ** 2)
        return left, about_mean(noise.rows.data), about_mean(self.outputs)

    @property
    def unexplained(self) -> Tensor:
        """(unknowns + 1,) booleans: whether the fit leaves much of a level's variation to the noise."""
        return self.variation[0] > _UNEXPLAINED * self.variation[1]
