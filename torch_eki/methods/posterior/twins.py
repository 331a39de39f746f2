"""Where a model's symmetry would put a twin of a mode: past a fold, across a periodic range, or with terms swapped."""

import torch

from ...problem.swaps import SAME, is_of_terms, likely_swaps, swapped, within
from ...randomness import RandomStream
from ..model import Solving
from .descent import NEGLIGIBLE
from .ledger import Ledger, Solve
from .minimum import Minimum, Quadratic

_END = 2.7  # the latent value that stands for the end of a bounded prior
_LEAST_SWAPS = 3  # that are tried, if the prior allows them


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
    low, lower, upper, high = prior.to_physical(latent.new_tensor([[-8], [-6], [6], [8]]).expand(4, len(latent)))
    near = (high - low < 1.001 * (upper - lower)) & (latent.abs() + 3 * model.spreads > _END) & (latent.abs() > 1)
    if not (columns := near.nonzero()[:, 0].tolist()):
        return []
    points, found = latent + torch.diag(-_END * latent.sign() - latent)[columns], []
    steps = 1e-3 * torch.diag(torch.ones_like(latent))
    rates = (prior.to_physical(latent + steps) - prior.to_physical(latent - steps)).diagonal() / 2e-3
    for column, solve in zip(columns, (yield from ledger.solve(points)), strict=True):
        if solve.usable_beside(model.solve):
            change = model.changes(solve.latent, ledger.residuals([solve])[0])[0].norm()
            straight = (model.weights * model.slopes[column]).norm() * (high - low)[column] / rates[column]
            found += [solve] if change < 0.3 * straight and straight > 3 else []
    return found


class Swaps:
    """The exchanges of parameters that leave the outputs as they are, as between two terms of a sum.

    Attributes:
        orders: Each is a permutation of whole terms that was found to do so.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.prior = ledger, ledger.problem.prior
        self.orders: list[list[int]] = []

    def find(self, model: Quadratic) -> Solving[list[Solve]]:
        """Solve the likeliest exchanges at a mode, the largest first. Returns the twins among them."""
        orders, points = likely_swaps(self.prior, model.solve.latent, model.spreads, NEGLIGIBLE)
        count, found = min(len(orders), max(_LEAST_SWAPS, points.shape[1] // 2)), []
        for order, solve in zip(orders, (yield from self.ledger.solve(points[:count])) if count else [], strict=False):
            change, foretold = model.changes(solve.latent, self.ledger.residuals([solve])[0])
            if change.norm() < SAME and foretold.norm() > 5 * SAME:  # or the two only lie on one ridge
                found.append(solve)
                if is_of_terms(order):
                    self.orders.append(order)
        return found

    def relate(self, first: Minimum, second: Minimum) -> bool:
        """Say whether one minimum is the other with terms swapped."""
        if not self.orders:
            return False
        points = swapped(self.prior, first.model.solve.latent, self.orders)
        return bool(within(points, second.model.solve.latent, second.model.spreads).any())
