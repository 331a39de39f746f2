"""The search for every mode that carries mass: descents from several starts, for as long as there is reason."""

import math

from ...randomness import RandomStream
from ...solving.model import Solving
from ..ledger import Ledger, Solve
from ..roughness import Roughness, measure_roughness
from .descent import NEGLIGIBLE, Descent
from .minimum import Minimum, connected
from .mirrors import Mirrors
from .twins import Swaps, across_the_range, beyond_a_fold, swapped_with_a_ratio

MOST_MODES = 8
_SCREENED = (3, 8)  # prior draws a parameter, to pick further starts from: after a good fit, and after a bad one
_MOST_SCREENED = 60
_MOST_DESCENTS = 24
_MOST_LEADS = 4  # further ones, to twins of a mode that was found last
_OVERTAKEN = 3.0  # in cost; a descent stops well within that of its basin's bottom
_MANY_RIVALS = 3
_FIRST_DRAWS = 10  # rounds of draws in which a first solve must succeed


class Search:
    """Call `descend` until `finished`.

    Attributes:
        minima: Each distinct place where a descent ended.
        roughness: The model's own noise.
        swaps: The model's symmetries that were found.
    """

    def __init__(self, ledger: Ledger, random: RandomStream) -> None:
        self.ledger, self.random, self.dimension = ledger, random, ledger.problem.prior.dimension
        self.minima: list[Minimum] = []
        self.roughness, self.descent = Roughness(0.0, 0.0), Descent(ledger, 0.0)
        self._candidates = [solve for solve in ledger.solves if math.isfinite(solve.cost)]
        self.swaps = Swaps(ledger)
        self._starts: list[Solve] = []  # those that were chosen blindly
        self._leads: list[Solve] = []  # solves that are known to lie near a twin
        self._tried: list[Solve] = []
        self._screenings, self._resumed = 0, False
        self._margin = NEGLIGIBLE + 3 * math.sqrt(ledger.problem.observed_count / 2)  # what noise could add to a cost
        self._patience = 0  # solves; a twin of a good fit should be about as easy to reach as that was
        self._fruitless = 0  # descents since the last that found a mode
        self._agreeing = 0  # those of them that led to the best one

    @property
    def best(self) -> Minimum:
        return min(self.minima, key=lambda minimum: minimum.cost)

    @property
    def swapped(self) -> list[Minimum]:
        """The minima that only repeat a heavier one, with its terms swapped."""
        ordered = sorted(self.minima, key=lambda minimum: -minimum.log_mass)
        return [m for i, m in enumerate(ordered) if any(self.swaps.relate(other, m) for other in ordered[:i])]

    @property
    def modes(self) -> list[Minimum]:
        """The other minima that may carry mass, the heaviest first."""
        ordered = sorted(_without(self.minima, self.swapped), key=lambda minimum: -minimum.log_mass)
        return [minimum for minimum in ordered if minimum.log_mass > ordered[0].log_mass - NEGLIGIBLE / 1.5]

    @property
    def rivals(self) -> list[Minimum]:
        """The minima without mass that would pass for a good fit. Where those abound, the best may be one too."""
        others = _without(self.minima, self.modes + self.swapped)
        return [minimum for minimum in others if minimum.settled and minimum.cost < self.best.cost + self._margin]

    @property
    def unconfirmed(self) -> bool:
        """Whether there are many rivals, and no second descent came to the best minimum."""
        return len(self.rivals) >= _MANY_RIVALS and not self._agreeing

    @property
    def finished(self) -> bool:
        return bool(self.minima) and self._enough and (self.best.settled or self._resumed)

    @property
    def _enough(self) -> bool:
        """Whether further starts are unlikely to find anything."""
        if len(self._tried) >= _MOST_DESCENTS + _MOST_LEADS * bool(self._leads):
            return True
        if self.overtaken or self._leads:
            return False
        rugged, modes = len(self.minima) - len(self.swapped) > 1, len(self.modes)
        # Starts that agree on a bad fit show that the model is at fault. If they disagree, the search may be.
        if (fit := self.ledger.quality()).poor:
            return self._agreeing >= 7 or self._fruitless >= 14
        if fit.too_large:
            return self._agreeing >= 2 + 2 * rugged or self._fruitless >= 8
        if modes > 1 and self._fruitless <= 2 * modes:
            return False
        if self.rivals:
            return self._agreeing >= 2 or self._fruitless >= 12
        if fit.indecisive:
            return self._agreeing >= 3 or self._fruitless >= 5
        return self._fruitless >= 1 + rugged + bool(self.ledger.likelihood.unknowns)

    @property
    def overtaken(self) -> Solve | None:
        """A solve that is clearly better than every minimum, and so lies in a basin that was missed."""
        lowest = min(self.ledger.solves, key=lambda solve: solve.cost)
        tried = len(self._tried) >= _MOST_DESCENTS or any(lowest is start for start in self._tried)
        return lowest if lowest.cost < self.best.cost - _OVERTAKEN - 0.2 * self.dimension and not tried else None

    def descend(self) -> Solving[None]:
        """Make one descent."""
        if self.minima and self._enough:  # nothing better was found, so the best is followed to its bottom
            best, self._resumed = self.best, True
            found = yield from self.descent.run(best.model.solve, [], math.inf, finish=True)
            self.minima = [found or best if minimum is best else minimum for minimum in self.minima]
            return
        start = (self.minima and self.overtaken) or (self._leads.pop() if self._leads else None)
        if start is None:
            start = yield from self._next_start()
            self._starts.append(start)
            self._fruitless += 1
        self._tried.append(start)
        if not self.minima:
            self.roughness = yield from measure_roughness(self.ledger, start, self.random)
            self.descent.finest = max(self.roughness.finest, 1e-9)
        doubtful, before = not self.minima or self.ledger.quality().doubtful, self.ledger.spent
        found = yield from self.descent.run(start, self.minima, math.inf if doubtful else self._patience)
        if doubtful:
            self._patience = max(self.ledger.spent - before, 4 * (self.dimension + 1))
        if found is None:
            return
        known = found if any(found is minimum for minimum in self.minima) else (yield from self._merge(found))
        if known is not None:
            self._agreeing += start is self._starts[-1] and (known is self.best or self.swaps.relate(known, self.best))
            return
        self._keep(found)
        if found is self.best and found.settled and not self.ledger.quality().poor:
            self._leads += yield from across_the_range(self.ledger, found.model)
            self._leads += yield from self.swaps.find(found.model)
            if not self.ledger.quality().too_large:
                self._leads += yield from swapped_with_a_ratio(self.ledger, found.model)
                self._leads += yield from Mirrors(self.ledger, found.model).find()

    def _merge(self, found: Minimum) -> Solving[Minimum | None]:
        """If a known minimum shares its basin with `found`, keep and return the lower of the two."""
        close = [minimum for minimum in self.minima if abs(minimum.cost - found.cost) < self._margin]
        if not close:
            return None
        nearest = min(close, key=lambda other: float((other.model.solve.latent - found.model.solve.latent).norm()))
        low, high = sorted((nearest, found), key=lambda minimum: minimum.cost)
        if not (yield from connected(self.ledger, low, high)):
            return None
        self.minima = [low if minimum is nearest else minimum for minimum in self.minima]
        return low

    def conclude(self) -> None:
        """Keep the place that a descent had reached when the budget ended, if nothing better is known."""
        latest = self.descent.latest
        if latest is not None and (not self.minima or latest.cost < self.best.cost - NEGLIGIBLE):
            self._keep(latest)
        if not self.minima:
            raise self.ledger.model.give_up("The budget ended before any slopes could be measured.")

    def _keep(self, found: Minimum) -> None:
        """Add a minimum, in place of the higher ones that lie within its spread."""
        model = found.model
        others = [
            minimum
            for minimum in self.minima
            if minimum.cost < found.cost
            or ((minimum.model.solve.latent - model.solve.latent).abs() > model.spreads).any()
        ]
        again, self.minima = len(others) < len(self.minima), [*others, found]
        if not again and any(found is mode for mode in self.modes):
            self._fruitless = self._agreeing = 0

    def _next_start(self) -> Solving[Solve]:
        """Start at the prior's centre, then opposite the mode, then at the best of some draws from the prior."""
        origin = self.ledger.problem.observations.new_zeros(1, self.dimension)
        point = None
        if not self._starts and not self._candidates:
            point = origin
        elif len(self._starts) == 1 and not self.ledger.quality().doubtful:
            if (folded := (yield from beyond_a_fold(self.ledger, self.best.model, self.random))) is not None:
                return folded
            # A symmetry of the model, such as a sign or two terms that can swap, puts a twin on that side.
            mode = self.best.model.solve.latent + 0.1 * self.random.normal(1, self.dimension)
            point = -mode * (1.5 / mode.norm()).clamp_min(1)
        elif self._starts and len(self._starts) > 4 * self._screenings:
            self._screenings += 1
            yield from self._screen(min(_SCREENED[self.ledger.quality().doubtful] * self.dimension, _MOST_SCREENED))
        if point is not None and math.isfinite((start := (yield from self.ledger.solve(point))[0]).cost):
            return start
        for _ in range(_FIRST_DRAWS):
            if self._candidates:
                break
            yield from self._screen(self.dimension + 2)
        if not self._candidates:
            raise self.ledger.model.give_up("No draw from the prior gave outputs that the noise model allows.")
        self._candidates.sort(key=lambda solve: solve.cost)
        return self._candidates.pop(0)

    def _screen(self, count: int) -> Solving[None]:
        count += -count % self.ledger.batch
        solves = yield from self.ledger.solve(self.random.normal(count, self.dimension))
        self._candidates += [solve for solve in solves if math.isfinite(solve.cost)]


def _without(minima: list[Minimum], others: list[Minimum]) -> list[Minimum]:
    return [minimum for minimum in minima if not any(minimum is other for other in others)]
