"""Measurements simulated at the draws, and what each would add to those that are already taken.

A candidate adds only its innovation: its value less the best guess of it from the earlier ones. So every step is a
problem in one dimension, which a few hundred draws can solve without assuming a normal law.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.noise.base import NoiseModel
from ..problem.noise.special import through_scipy
from ..randomness import RandomStream, standardized
from . import entropy, regression

_ROWS, _MOST_COPIES = 4000, 32  # each draw is measured several times, so that the noise adds little sampling error
FEWEST_DRAWS = 10
_FOLDS = range(25, FEWEST_DRAWS - 1, -1)  # enough for a standard error, and few enough to be quick
_FALSE_SHARE = 0.01  # of the cuts that are reported, how many may be due to chance
_MOST_VALUES = 2**16  # of simulated measurements that are worked on at once


@dataclass(frozen=True)
class Draws:
    """The models at the draws, in float64 on the CPU.

    Attributes:
        outputs: (candidates, draws).
        settings: Those of the `noise`, each (candidates, draws or 1).
        forecasts: (draws, forecasts), each of which varies.
    """

    outputs: Tensor
    noise: NoiseModel
    settings: dict[str, Tensor]
    forecasts: Tensor

    def of(self, candidates: list[int]) -> "Draws":
        """Return those of some candidates."""
        settings = {name: value[candidates] for name, value in self.settings.items()}
        return replace(self, outputs=self.outputs[candidates], settings=settings)

    @property
    def noise_variance(self) -> Tensor:
        """(candidates, 1) the mean over the draws."""
        return self.noise.deviation(self.outputs, self.settings).square().mean(1, keepdim=True)


@dataclass(frozen=True)
class Gains:
    """What each candidate would add. A `deviations` tensor has each fold's part in the error.

    Attributes:
        information: (candidates,), with (candidates, folds) deviations.
        cut: (candidates, forecasts) shares of the variance that is left, with (candidates, folds, forecasts)
            deviations. `real` says which of them chance does not explain.
    """

    information: Tensor
    information_deviations: Tensor
    cut: Tensor
    cut_deviations: Tensor
    real: Tensor

    def score(self) -> tuple[Tensor, Tensor]:
        """Return the (candidates,) mean cut, or the information if there is no forecast, and its deviations."""
        if self.cut.shape[1]:
            return self.cut.mean(1), self.cut_deviations.mean(2)
        return self.information, self.information_deviations


def standard_error(deviations: Tensor, dim: int) -> Tensor:
    """Return the error of a number from the folds' `deviations`, which lie along `dim`."""
    folds = deviations.shape[dim]
    return (deviations.square().sum(dim) * folds / (folds - 1)).sqrt()


class Survey:
    """A series of measurements. Its rows are the copies of each draw, side by side."""

    def __init__(self, draws: Draws, seed: int) -> None:
        count = len(draws.forecasts)
        self.folds = min((folds for folds in _FOLDS if folds <= count), key=lambda folds: count % folds)
        self.count = count - count % self.folds
        self.copies = min(_MOST_COPIES, 2 * -(-_ROWS // (2 * self.count)))
        self.draws = replace(
            draws,
            outputs=draws.outputs[:, : self.count],
            settings={name: value[:, : self.count] for name, value in draws.settings.items()},
        )
        forecasts = draws.forecasts[: self.count]
        self.unexplained = (forecasts - forecasts.mean(0)).repeat_interleave(self.copies, 0)
        self.expected = self.draws.outputs.mean(1, keepdim=True)  # (candidates, rows or 1), from those taken
        self.random, self.normals = RandomStream(seed, "worth"), forecasts.new_empty(len(self.unexplained) // 2, 0)
        self.taken, self.noise_variance = 0, self.draws.noise_variance
        self._renew_noise()

    def gains(self, rivals: int = 0) -> Gains:
        """Say what each candidate would add. If they were picked from more, that number of `rivals` is allowed for."""
        terms = torch.cat([self._information(some) for some in self._blocks()])
        cut, deviations, chances = (torch.cat(part) for part in zip(*map(self._cuts, self._blocks()), strict=True))
        information = terms.mean(1)
        folded = (terms - information[:, None]).view(len(terms), self.folds, -1).sum(2) / self.count
        return Gains(information.clamp_min(0), folded, cut, deviations, _discoveries(chances, rivals or len(chances)))

    def scores(self) -> Tensor:
        """Return the (candidates,) `Gains.score` alone, in half the time."""
        if self.unexplained.shape[1]:
            return torch.cat([self._cuts(some)[0].mean(1) for some in self._blocks()])
        return torch.cat([self._information(some).mean(1) for some in self._blocks()])

    def take(self, candidate: int) -> None:
        """Measure a candidate, and take what that explains out of the forecasts and the other candidates."""
        one = slice(candidate, candidate + 1)
        innovation = (self._measured(*self._at_rows(one)) - self.expected[one])[0]
        signals = self._rows(self.draws.outputs) - self.expected
        guess = regression.best_guess(innovation, torch.cat([signals.T, self.unexplained], 1), self.count, self.folds)
        self.expected = self.expected + guess[:, : len(signals)].T
        self.unexplained = self.unexplained - guess[:, len(signals) :]
        self.taken += 1
        self._renew_noise()

    def _information(self, some: slice) -> Tensor:
        """Return (candidates, draws) terms, whose mean is the information."""
        (outputs, settings), expected = self._at_rows(some), self.expected[some]
        # Where the output is known, a measurement brings nothing. What the estimator finds there is its own bias.
        known = {name: value.median(1, keepdim=True).values for name, value in settings.items()}
        middle = self.draws.outputs[some].median(1, keepdim=True).values
        free = self._entropy(outputs, settings, expected) - self._entropy(middle.expand_as(outputs), known, middle)
        signal, noise = self._by_copy(outputs - expected), self.noise_variance[some]
        return entropy.blended(entropy.normal_information(signal, noise, self.taken + 1), free)

    def _cuts(self, some: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Return the cuts, their deviations, and the chances of such cuts without a cause."""
        (outputs, settings), expected = self._at_rows(some), self.expected[some]
        if not self.unexplained.shape[1]:
            none = outputs.new_empty(len(outputs), self.folds, 0)
            return none[:, 0], none, none[:, 0]
        signal, innovation = outputs - expected, self._measured(outputs, settings) - expected
        found = regression.explained(innovation, self.unexplained, self.count, self.folds)
        # Noise lowers a correlation, but the test is of the one between the draws themselves.
        audible = (signal.var(1) / innovation.var(1).clamp_min(1e-300)).clamp(1e-12, 1)[:, None]
        square = (found.fitted / audible).where(found.form == 0, found.fitted).clamp(0, 1)
        freedom = (self.count - self.taken - 1 - found.slopes).clamp_min(1)
        chances = through_scipy("betainc", freedom.double() / 2, found.slopes.double() / 2, 1 - square)
        return found.share.clamp_max(1), found.deviations, chances.masked_fill(found.share <= 0, 1)

    def _measured(self, outputs: Tensor, settings: dict[str, Tensor]) -> Tensor:
        return self.draws.noise.sample(outputs, settings, _Fixed(self.mirrored))

    def _entropy(self, outputs: Tensor, settings: dict[str, Tensor], expected: Tensor) -> Tensor:
        """Return (candidates, draws) terms of the entropy of the innovations, less that of the noise."""
        values, noise = self._measured(outputs, settings), self.draws.noise
        spread = values - expected + (self.dither if noise.discrete else 0)  # which keeps a count's entropy
        density = self._by_copy(noise.log_prob(values, outputs, settings))
        return (entropy.log_spacings(self._by_copy(spread)) + density).mean(1)

    def _renew_noise(self) -> None:
        """Draw the next step's noise, which all candidates share, so that it does not blur their ranking.

        It comes in mirrored pairs, and is orthogonal to the earlier steps'. So it adds no error to a linear answer.
        """
        kept = self.normals[:, -(len(self.normals) // 2) :]
        self.normals = standardized(torch.cat([kept, self.random.normal(len(kept), 1)], 1))
        self.mirrored = torch.stack([self.normals[:, -1], -self.normals[:, -1]], 1).flatten()
        self.dither = self.random.uniform(len(self.mirrored)) / 2

    def _at_rows(self, some: slice) -> tuple[Tensor, dict[str, Tensor]]:
        settings = {name: self._rows(value[some]) for name, value in self.draws.settings.items()}
        return self._rows(self.draws.outputs[some]), settings

    def _rows(self, values: Tensor) -> Tensor:
        return values if values.shape[1] == 1 else values.repeat_interleave(self.copies, 1)

    def _by_copy(self, values: Tensor) -> Tensor:
        """Map (candidates, rows) to (candidates, copies, draws)."""
        return values.reshape(len(values), self.count, self.copies).mT.contiguous()

    def _blocks(self) -> Iterator[slice]:
        size = max(1, _MOST_VALUES // max(len(self.mirrored), self.folds * self.unexplained.shape[1]))
        return (slice(start, start + size) for start in range(0, len(self.draws.outputs), size))


class _Fixed(RandomStream):
    """Gives a noise model these (rows,) normals for every candidate."""

    def __init__(self, scores: Tensor) -> None:
        super().__init__(0, "worth")
        self.scores = scores

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.scores.expand(shape).contiguous()


def _discoveries(chances: Tensor, tests: int) -> Tensor:
    """Apply Benjamini and Hochberg's rule to each column of (candidates, forecasts) p-values."""
    ordered = chances.sort(0).values
    limits = _FALSE_SHARE * torch.arange(1, len(chances) + 1, device="cpu")[:, None] / tests
    return chances <= ordered.where(ordered <= limits, -1).amax(0)
