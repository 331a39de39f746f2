"""How far data lie from a range of outputs, in the terms of their noise, before any fit has estimated that."""

import torch
from torch import Tensor

from ..problem.problem import InverseProblem
from ..randomness import RandomStream

_GRID, _SWEEPS = 161, 2  # values of one unknown setting between 4 standard deviations of its prior, and passes over all
_DRAWS = 32
_FEW = 8  # readings. Of so many, the largest step may be a wrong reading; of fewer, a close guess may be luck


class Scatter:
    """The noise of a problem. Unknown settings take the values that the steps between neighbouring readings allow.

    Those steps hold the signal's changes too, so the noise errs on the large side.
    """

    def __init__(self, problem: InverseProblem, seed: int) -> None:
        self.noise, self.data = problem.noise, problem.noise.rows.data
        values = None if self.noise.unknowns is None else self._plausible(RandomStream(seed, "scatter", problem.device))
        self.settings = self._alone(values)

    def distance(self, low: Tensor, high: Tensor) -> Tensor:
        """Return (present,) normal scores of the chance of each datum, if the output lies from `low` to `high`."""
        kind, data = self.noise.kind.measurement, self.data
        nearest = data.clamp(low, high)
        nearest = nearest.clamp_min(1e-300) if kind.logarithmic else nearest
        side, above = self.noise.known.get("side", 0 * data), data > nearest
        scores = kind.scores(data - above.to(data) if kind.discrete else data, nearest, self.settings)
        chances = torch.special.log_ndtr(scores.where(~above, -scores).nan_to_num(0)).reshape(-1, len(data))
        mean = chances.exp().mean(0)
        found = (-torch.special.ndtri(mean)).where(mean > 0, (-2 * chances.amax(0)).sqrt())
        # A reading below a limit agrees with any output below it.
        return found.clamp_min(0).masked_fill((data == nearest) | (side * (nearest - data) > 0), 0)

    def _plausible(self, random: RandomStream) -> Tensor:
        """Return (draws, unknowns) values of the unknown settings, each drawn with the others at their best."""
        unknowns, data = self.noise.unknowns, self.data
        assert unknowns is not None
        guess, counts = self._neighbours()
        grid = torch.linspace(-4, 4, _GRID, dtype=data.dtype, device=data.device)
        latent, drawn = data.new_zeros(len(unknowns)), data.new_zeros(_DRAWS, len(unknowns))
        for index in [*range(len(unknowns))] * _SWEEPS:
            trials = latent.repeat(_GRID, 1)
            trials[:, index] = grid
            settings = self._alone(unknowns.prior.to_physical(trials))
            terms = self.noise.kind.measurement.log_prob(data, guess, settings).nan_to_num(-1e300, 0, -1e300)
            density = terms.where(counts, 0).sum(-1) - grid**2 / 2
            latent[index] = grid[density.argmax()]
            places = torch.searchsorted(density.softmax(0).cumsum(0), (random.uniform(_DRAWS) + 1) / 2)
            drawn[:, index] = grid[(places + 1).clamp_max(_GRID - 1)]  # rounded up, since the grid is coarse
        return unknowns.prior.to_physical(drawn)

    def _neighbours(self) -> tuple[Tensor, Tensor]:
        """Return a (present,) guess of each datum from the others of its group and column, and whether it counts."""
        rows, guess, counts = self.noise.rows, self.data.clone(), torch.zeros_like(self.data, dtype=torch.bool)
        series = rows.group * (rows.column.max() + 1) + rows.column
        for one in series.unique():
            own = (series == one).nonzero()[:, 0]
            values = self.data[own]
            if "previous" in self.noise.known or len(own) < _FEW:  # correlated noise hides from near neighbours
                guess[own] = values.roll(len(own) // 2)
            else:
                padded = torch.cat([values[3:5], values, values[-5:-3]])
                # The median of four neighbours, so that a wrong reading spoils no step but its own.
                guess[own] = padded.unfold(0, 5, 1)[:, [0, 1, 3, 4]].quantile(0.5, 1)
            steps = (values / guess[own]).log() if self.noise.kind.logarithmic else values - guess[own]
            kept = steps.abs().argsort()[: len(own) - len(own) // _FEW]
            counts[own[kept[steps[kept] != 0]]] = True  # equal readings tell only of rounding, or of a limit
        return guess.clamp_min(0.5) if self.noise.kind.discrete else guess, counts

    def _alone(self, values: Tensor | None) -> dict[str, Tensor]:
        """Return the settings of each reading by itself, for (..., unknowns) `values`."""
        return {name: value for name, value in self.noise.settings(values).items() if name != "previous"}
