"""Where a model's symmetry would put a twin of a mode: past a fold, across a periodic range, or with terms swapped."""

import itertools

import torch
from torch import Tensor

from ...problem.priors import Prior
from ...randomness import RandomStream
from ..model import Solving
from .descent import NEGLIGIBLE
from .ledger import Ledger, Solve
from .minimum import Minimum, Quadratic

_END = 2.7  # the latent value that stands for the end of a bounded prior
_SAME = 1.0  # outputs that differ by less, in all and in units of the noise, are the same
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
        orders: Each is a permutation that was found to do so.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.prior = ledger, ledger.problem.prior
        self.orders: list[list[int]] = []

    def find(self, model: Quadratic) -> Solving[list[Solve]]:
        """Solve the likeliest exchanges at a mode, the largest first. Returns the twins among them."""
        latent = model.solve.latent
        if not (orders := _exchanges(len(latent))):
            return []
        points = _exchanged(self.prior, latent, orders)
        rises = (0.5 * (points.square().sum(1) - latent.square().sum())).nan_to_num(torch.inf).tolist()
        apart = (~_within(points, model)).tolist()
        rows = [row for row in range(len(orders)) if rises[row] < NEGLIGIBLE and apart[row]]
        rows.sort(key=lambda row: (sum(i == j for i, j in enumerate(orders[row])), rises[row]))
        rows, found = rows[: max(_LEAST_SWAPS, len(latent) // 2)], []
        for row, solve in zip(rows, (yield from self.ledger.solve(points[rows])) if rows else [], strict=True):
            change = model.changes(solve.latent, self.ledger.residuals([solve])[0])[0]
            if change.norm() < _SAME and self._moved(solve, model):
                self.orders.append(orders[row])
                found.append(solve)
        return found

    def relate(self, first: Minimum, second: Minimum) -> bool:
        """Say whether one minimum is the other with terms swapped."""
        if not self.orders:
            return False
        return bool(_within(_exchanged(self.prior, first.model.solve.latent, self.orders), second.model).any())

    def names(self) -> str:
        """Describe the first exchange."""
        names = self.prior.names
        return ", ".join(f"{names[i]} with {names[j]}" for i, j in enumerate(self.orders[0]) if i < j)

    def _moved(self, solve: Solve, model: Quadratic) -> bool:
        """Say whether the slopes foretold a change. If not, the two lie on one ridge."""
        return bool(model.changes(solve.latent, model.residuals)[1].norm() > 5 * _SAME)


def _exchanges(dimension: int) -> list[list[int]]:
    """Return the permutations that swap two terms, whether the parameters are listed by term or by kind."""
    found = set()
    for first, shift, stride in itertools.product(range(dimension), range(1, dimension), range(1, dimension)):
        order = list(range(dimension))
        for index in range(first, dimension - shift, stride)[:4]:
            if order[index] != index or order[index + shift] != index + shift:
                break
            order[index], order[index + shift] = index + shift, index
            if stride == 1 or shift < stride:
                found.add(tuple(order))
    return [list(order) for order in sorted(found)]


def _exchanged(prior: Prior, latent: Tensor, orders: list[list[int]]) -> Tensor:
    """Return the (orders, parameters) latent points of a (parameters,) one with its physical values permuted."""
    return prior.to_latent(prior.to_physical(latent[None])[0][latent.new_tensor(orders, dtype=torch.long)])


def _within(points: Tensor, model: Quadratic) -> Tensor:
    """Return (n,) booleans for the (n, parameters) latent `points` within three spreads of a mode."""
    return ((points - model.solve.latent).abs() <= 3 * model.spreads).all(1)
