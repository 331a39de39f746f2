"""Where a model's symmetry would put a twin of a mode: past a fold, across a periodic range, or after a swap."""

import itertools

import torch
from torch import Tensor

from ...problem.priors.prior import extent, rates
from ...problem.priors.swaps import SAME, is_of_terms, likely_swaps, prior_rises, swapped, within
from ...randomness import RandomStream
from ...solving.model import Solving
from ..ledger import Ledger, Solve
from .descent import NEGLIGIBLE
from .minimum import Minimum, Quadratic

_END = 2.7  # the latent value that stands for the end of a bounded prior
_LEAST_SWAPS = 3  # of whole terms that are tried, if the prior allows them
_MOST_PAIRS = 6  # single ones, which are all that four parameters have
_MOST_RATIOS = 3  # all that three parameters have


def beyond_a_fold(ledger: Ledger, model: Quadratic, random: RandomStream) -> Solving[Solve | None]:
    """Look for a draw at which the outputs have turned back, against the slopes at the mode."""
    draws = 1.3 * random.normal(1, len(model.solve.latent)).sign()
    solves = yield from ledger.solve(torch.cat([draws, -draws]))
    for solve in sorted((s for s in solves if s.usable_beside(model.solve)), key=lambda s: s.cost):
        change, linear = model.changes(solve.latent, ledger.residuals([solve])[0])
        if change @ linear < -0.5 * change.norm() * linear.norm():
            return solve
    return None


def across_the_range(ledger: Ledger, model: Quadratic) -> Solving[list[Solve]]:
    """Try the other end for each parameter that is near one end of its range. Keep those that wrap round, as angles."""
    prior, latent = ledger.problem.prior, model.solve.latent
    low, high, bounded = extent(prior)
    near = bounded & (latent.abs() + 3 * model.spreads > _END) & (latent.abs() > 1)
    if not (columns := near.nonzero()[:, 0].tolist()):
        return []
    points, found = latent + torch.diag(-_END * latent.sign() - latent)[columns], []
    widths = (high - low) / rates(prior, latent)
    for column, solve in zip(columns, (yield from ledger.solve(points)), strict=True):
        if solve.usable_beside(model.solve):
            change = model.changes(solve.latent, ledger.residuals([solve])[0])[0].norm()
            straight = (model.weights(model.slopes[column])).norm() * widths[column]
            found += [solve] if change < 0.3 * straight and straight > 3 else []
    return found


def swapped_with_a_ratio(ledger: Ledger, model: Quadratic) -> Solving[list[Solve]]:
    """Exchange a positive parameter a with a ratio b / c, as a drug's absorption rate with clearance over volume."""
    prior, latent = ledger.problem.prior, model.solve.latent
    place, positive = prior.to_physical(latent[None])[0], (extent(prior)[0] >= 0).nonzero()[:, 0].tolist()
    # The three belong together, so they are listed close to each other.
    triples = [(a, b, c) for a, b, c in itertools.permutations(positive, 3) if a < c and max(b, c) - min(a, b) <= 3]
    if not triples:
        return []
    places = place.repeat(len(triples), 1)
    for row, (a, b, c) in zip(places, triples, strict=True):
        row[a], row[c] = place[b] / place[c], place[b] / place[a]
    return (yield from _twins_among(ledger, model, places, _MOST_RATIOS))


def _twins_among(ledger: Ledger, model: Quadratic, places: Tensor, most: int) -> Solving[list[Solve]]:
    """Solve the `most` likely of (n, parameters) physical `places`. Returns those with the mode's outputs."""
    points = ledger.problem.prior.to_latent(places)
    rises = prior_rises(points, model.solve.latent, model.spreads)
    rows = rises.argsort()[: min(most, int((rises < NEGLIGIBLE).sum()))]
    solves = (yield from ledger.solve(points[rows], risky=True)) if len(rows) else []
    return [solve for solve in solves if _is_twin(ledger, model, solve)]


def _is_twin(ledger: Ledger, model: Quadratic, solve: Solve) -> bool:
    change, foretold = model.changes(solve.latent, ledger.residuals([solve])[0])
    return bool(change.norm() < SAME and foretold.norm() > 5 * SAME)  # or the two only lie on one ridge


class Swaps:
    """The exchanges of parameters that leave the outputs as they are, as between two terms of a sum.

    Attributes:
        orders: Each is a permutation of whole terms that was found to do so.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.prior = ledger, ledger.problem.prior
        self.orders: list[list[int]] = []

    def find(self, model: Quadratic) -> Solving[list[Solve]]:
        """Solve the likeliest exchanges at a mode, of terms and of single pairs. Returns the twins among them."""
        orders, points = likely_swaps(self.prior, model.solve.latent, model.spreads, NEGLIGIBLE)
        terms = [row for row, order in enumerate(orders) if is_of_terms(order)]
        pairs = sorted(set(range(len(orders))) - set(terms), key=lambda row: (_distance(orders[row]), row))
        rows, found = terms[: max(_LEAST_SWAPS, points.shape[1] // 2)] + pairs[:_MOST_PAIRS], []
        solves = (yield from self.ledger.solve(points[rows], risky=True)) if rows else []
        for row, solve in zip(rows, solves, strict=True):
            if _is_twin(self.ledger, model, solve):
                found.append(solve)
                if row in terms:
                    self.orders.append(orders[row])
            elif (place := self._rescaled(model, orders[row], solve)) is not None:
                found += yield from _twins_among(self.ledger, model, place, 1)
        return found

    def _rescaled(self, model: Quadratic, order: list[int], solve: Solve) -> Tensor | None:
        """If a swap only scaled the outputs, return the (1, parameters) physical place where an amplitude undoes that.

        The two rates of a rise and a fall can trade places in this way.
        """
        ledger = self.ledger
        outputs = ledger.problem.observed(torch.stack([ledger.outputs[s.index] for s in (model.solve, solve)])).double()
        before, after = outputs - outputs.mean(1, keepdim=True)
        factor = before @ after / (before @ before)
        if not (factor > 0 and (after - factor * before).norm() < 1e-2 * (after - before).norm()):
            return None
        change, slopes = model.changes(solve.latent, ledger.residuals([solve])[0])[0], model.weights(model.slopes)
        stayed = change.new_tensor([i == j for i, j in enumerate(order)])
        cosines = (stayed * (slopes @ change) / slopes.norm(dim=1) / change.norm()).nan_to_num(0, 0, 0)
        if not cosines[amplitude := int(cosines.abs().argmax())].abs() > 0.8:
            return None
        place = self.prior.to_physical(solve.latent[None])
        place[0, amplitude] *= (-(cosines * place[0])[amplitude].sign() * factor.log().abs()).exp()
        return place

    def relate(self, first: Minimum, second: Minimum) -> bool:
        """Say whether one minimum is the other with terms swapped."""
        if not self.orders:
            return False
        points = swapped(self.prior, first.model.solve.latent, self.orders)
        return bool(within(points, second.model.solve.latent, second.model.spreads).any())


def _distance(order: list[int]) -> int:
    """Return how far apart a permutation's parameters are listed. Those of one kind are usually neighbours."""
    return max(abs(i - j) for i, j in enumerate(order))
