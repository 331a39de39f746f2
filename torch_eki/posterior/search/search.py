"""The search for every mode that carries mass: a multistart of one descent, until a missed mode is unlikely."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...randomness import RandomStream
from ...solving.model import Solving
from ..ledger import Ledger, Solve
from ..roughness import Roughness, measure_roughness
from . import stopping
from .descent import Descent
from .images import Images
from .minimum import LIGHT, NEGLIGIBLE, Minimum, connected
from .starts import BlindStarts, isolated
from .symmetry import Symmetry

MOST_MODES = 8  # each has its own emulator and test
_MOST_STARTS = 40  # enough for the stopping rule if one start in six reaches a mode
_NOISY, _FEW_STARTS = 0.5, 6  # a model's own noise, over the data's, from which every start ends in a ripple
_OVERTAKEN = 3.0, 0.2  # a cost, and one a parameter: a descent stops well within their sum of its basin's bottom
_MOVED = 1.0  # a fall in a basin's cost that takes its minimum to another place, with other images
_UNSEEN = 0.9  # a spread, in prior deviations, along which the slopes say next to nothing


@dataclass(eq=False)
class Basin:
    """Attributes:
    starts: How many ended here; `hits` of them were the first or blind, and so count for the stopping rule.
    trusted: Whether a descent that heads for the `minimum` may be cut short.
    imaged: The cost of the minimum whose images were last tried.
    """

    minimum: Minimum
    starts: int = 0
    hits: int = 0
    trusted: bool = True
    imaged: float = math.inf


class Search:
    """Call `descend` until `finished`.

    Args:
        guesses: (n, parameters) latent points to start from first.
        least: The fewest starts.

    Attributes:
        basins: Each distinct place where a descent ended, the heaviest first.
        tried: The starts so far.
        roughness: The model's own noise.
        bent: Set once the posterior has proved far from Gaussian. Starts that agree then vouch for less.
    """

    def __init__(self, ledger: Ledger, random: RandomStream, guesses: Tensor, least: int) -> None:
        self.ledger, self.random, self.least, self.dimension = ledger, random, least, ledger.problem.prior.dimension
        self.basins: list[Basin] = []
        self.tried: list[Solve] = []
        self.bent = False
        self.roughness, self.descent, self.symmetry = Roughness(0.0, 0.0), Descent(ledger, 0.0), Symmetry(ledger)
        self._margin = NEGLIGIBLE + 3 * math.sqrt(ledger.problem.observed_count / 2)  # what noise could add to a cost
        self._guesses, self._blind = guesses, BlindStarts(ledger, random)
        self._leads = isolated(ledger.solves, self._margin)  # starts that there is a reason to try
        self._most = max(least, _MOST_STARTS + len(guesses))

    @property
    def best(self) -> Minimum:
        return min((basin.minimum for basin in self.basins), key=lambda minimum: minimum.cost)

    @property
    def modes(self) -> list[Basin]:
        """The basins that may carry mass."""
        return [basin for basin in self.basins if basin.minimum.log_mass > self.basins[0].minimum.log_mass - LIGHT]

    @property
    def rugged(self) -> bool:
        """Whether the best fit could be that of a wrong basin. Only a given noise level can vouch for it."""
        rivals = sum(basin.minimum.cost < self.best.cost + self._margin for basin in self.basins) > 1
        doubtful = self.bent or self.ledger.quality().doubtful
        return rivals or doubtful or (self._disagree and self.ledger.likelihood.unknowns > 0)

    @property
    def _disagree(self) -> bool:
        return self.basins[0].starts < len(self.tried)

    @property
    def missed(self) -> float:
        """The chance that a mode was missed."""
        # On a rugged model, the best basin need not be any easier to reach than the others.
        odds, kinds = (stopping.RUGGED, [self.modes, self.basins]) if self.rugged else (stopping.SMOOTH, [self.modes])
        return max(stopping.chance_of_one_more(len(some), sum(basin.hits for basin in some), odds) for some in kinds)

    @property
    def overtaken(self) -> Solve | None:
        """A solve that is clearly better than every minimum, and so lies in a basin that was missed."""
        lowest = min(self.ledger.solves, key=lambda solve: solve.cost)
        tried = len(self.tried) >= 2 * self._most or any(lowest is start for start in self.tried)
        clearly = _OVERTAKEN[0] + _OVERTAKEN[1] * self.dimension
        return lowest if lowest.cost < self.best.cost - clearly and not tried else None

    @property
    def finished(self) -> bool:
        if not self.basins:
            return False
        sure = not self._leads and len(self.tried) >= self.least
        sure = sure and stopping.is_enough(self.missed, len(self.ledger.solves))
        return not self.overtaken and (sure or len(self.tried) >= self._most)

    def descend(self) -> Solving[None]:
        """Make one descent."""
        start, counts = yield from self._start()
        if not self.basins:
            self.roughness = yield from measure_roughness(self.ledger, start, self.random)
            self.descent.finest = max(self.roughness.finest, 1e-9)
            self._most = max(self.least, _FEW_STARTS) if self.roughness.size > _NOISY else self._most
        found = yield from self.descent.run(start, [basin.minimum for basin in self.basins if basin.trusted])
        basin = None if found is None else (yield from self._basin(found))
        self.tried.append(start)
        if basin is None:
            return
        basin.starts, basin.hits = basin.starts + 1, basin.hits + counts
        # Slopes can vanish at the prior's centre by symmetry, so that a descent stays on a saddle.
        basin.trusted = bool(start.latent.any() or basin.minimum.model.gaussian.spreads[0] < _UNSEEN)
        new = basin.minimum.cost < basin.imaged - _MOVED and basin.minimum.settled
        if new and basin in self.modes[:MOST_MODES] and not self.ledger.quality().poor:
            basin.imaged = basin.minimum.cost
            self._leads += yield from Images(self.ledger, basin.minimum.model).starts()

    def conclude(self) -> None:
        """Keep the place that a descent had reached when the budget ended, if nothing better is known."""
        latest = self.descent.latest
        if latest is not None and (not self.basins or latest.cost < self.best.cost - NEGLIGIBLE):
            self._add(Basin(latest))
        if not self.basins:
            raise self.ledger.model.give_up("The budget ended before any slopes could be measured.")

    def _start(self) -> Solving[tuple[Solve, bool]]:
        """Return the next start, and whether it counts for the stopping rule."""
        if len(self._guesses):
            solves, self._guesses = (yield from self.ledger.solve(self._guesses, risky=True)), self._guesses[:0]
            self._leads[:0] = sorted((s for s in solves if math.isfinite(s.cost)), key=lambda solve: solve.cost)
        if start := (self.basins and self.overtaken) or (self._leads and self._leads.pop(0)):
            return start, not self.basins
        best, smooth = (
            self.best.model.solve if self.basins else None,
            self.basins and not (self._disagree or self.rugged),
        )
        return (yield from self._blind.next(best, 1 if smooth else self.dimension + 2)), True

    def _basin(self, found: Minimum) -> Solving[Basin]:
        """Return the basin of the minimum `found`: a known one, which then has the better of the two, or a new one."""
        for basin in self.basins:
            if basin.minimum is found:
                return basin
        close = [basin for basin in self.basins if abs(basin.minimum.cost - found.cost) < self._margin]
        close.sort(key=lambda basin: float((basin.minimum.model.solve.latent - found.model.solve.latent).norm()))
        for basin in close:
            low, high = sorted((basin.minimum, found), key=lambda minimum: minimum.cost)
            same = yield from self.symmetry.relates(basin.minimum.model, found.model, self.roughness.size)
            if same or (basin is close[0] and (yield from connected(self.ledger, low, high))):
                self.basins.remove(basin)
                basin.minimum = low
                return self._add(basin)
        return self._add(Basin(found))

    def _add(self, new: Basin) -> Basin:
        """Add a basin, which takes over the higher ones that lie within its spread."""
        model = new.minimum.model
        for basin in [basin for basin in self.basins if basin.minimum.cost >= new.minimum.cost]:
            if ((basin.minimum.model.solve.latent - model.solve.latent).abs() <= model.spreads).all():
                new.starts, new.hits = new.starts + basin.starts, new.hits + basin.hits
                self.basins.remove(basin)
        self.basins = sorted([*self.basins, new], key=lambda basin: -basin.minimum.log_mass)
        return new
