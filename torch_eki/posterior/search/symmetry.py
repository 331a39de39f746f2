"""The exchanges of whole terms that leave a model's outputs as they are. The draws keep to one order of those terms."""

import torch
from torch import Tensor

from ...problem.priors.physical import log_prior
from ...problem.priors.swaps import is_of_terms, swapped, within
from ...solving.model import Solving
from ..ledger import Ledger
from .minimum import Quadratic

_EXACT = 0.01  # a change of the outputs, in all and in units of the noise, that only rounding explains
_MOST_ORDERS = 720  # those of six terms


class Symmetry:
    """Attributes:
    orders: The permutations that were found, with all that follow from them, the identity first.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.prior = ledger, ledger.problem.prior
        self.orders = [list(range(self.prior.dimension))]

    def images(self, latent: Tensor) -> Tensor:
        """Return the (n, parameters) other orders of a (parameters,) `latent` point that the prior allows."""
        points = swapped(self.prior, latent, self.orders)[1:]
        return points[points.isfinite().all(1)]

    def relates(self, first: Quadratic, second: Quadratic, noise: float) -> Solving[bool]:
        """Say whether one minimum is the other with terms exchanged, for a model with this `noise` of its own."""
        from scipy.optimize import linear_sum_assignment

        if within(self.images(first.solve.latent), second.solve.latent, second.spreads).any():
            return True
        old, new = self.prior.to_physical(torch.stack([first.solve.latent, second.solve.latent]))
        gaps = ((new[:, None] - old).abs() / (new[:, None].abs() + old.abs())).nan_to_num()
        order = linear_sum_assignment(gaps.cpu().numpy())[1].tolist()
        point = swapped(self.prior, first.solve.latent, [order])
        if not (is_of_terms(order) and within(point, second.solve.latent, second.spreads).all()):
            return False
        known = [solve for solve in self.ledger.solves if torch.allclose(solve.latent, point[0], 0, 1e-9)]
        solve = (known or (yield from self.ledger.solve(point, risky=True)))[0]
        change = first.changes(solve.latent, self.ledger.residuals([solve])[0])[0]
        if not change.norm() < _EXACT + 2 * noise * len(change) ** 0.5:
            return False
        generators = [*self.orders[1:], order]
        for old_order in self.orders:  # which grows, until it is closed
            products = {tuple(old_order[i] for i in generator) for generator in generators}
            self.orders += [[*p] for p in sorted(products) if [*p] not in self.orders][
                : _MOST_ORDERS - len(self.orders)
            ]
        return True

    def multiples(self, draws: Tensor) -> Tensor:
        """Return the (n,) prior density of all orders of (n, parameters) latent `draws`, over that of their own."""
        places = self.prior.to_physical(draws)
        densities = torch.stack([log_prior(self.prior, places[:, order]) for order in self.orders])
        return (densities - densities[0]).nan_to_num(0, 0, -torch.inf).exp().sum(0)
