"""Starts for the twins of a mode, at its images under the symmetries that models often have.

An image moves one parameter to its other side, exchanges parameters, or exchanges one with a ratio of two others. It
costs one solve, and it is a start if the outputs have come back there. The order of the parameters plays no part.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.priors.physical import jacobians, latent_or_nan
from ...problem.priors.prior import extent
from ...problem.priors.swaps import likely_swaps, prior_rises
from ...solving.model import Solving
from ..ledger import Ledger, Solve
from .minimum import LIGHT, NEGLIGIBLE, Quadratic

_MOST = 8  # images of each kind, the likeliest under the prior; that is all the pairs of four parameters, and more
_WORTH = 3  # of the solves so far, one in so many may go to the exchanges of each size, since descents are dear there
_NEAR = 4.0  # a change of the outputs, in all and in units of the noise, that a mode's own draws can have
_BACK = 0.3  # the share of the foretold change, or of that on the way, under which the outputs are coming back
_STRAIGHT = 0.1  # the share by which they may miss the foretold change, and still be too straight to turn in the prior
_AGAINST = -0.5  # a cosine; outputs that only go astray stay near 0
_SECANT_STEPS = 4  # each about halves the distance, where the outputs level off
_END = 2.5  # the latent value that stands for an end of the prior
_ON_THE_WAY = 0.45  # not quite halfway, where two rates are equal and a model may divide by zero


@dataclass(frozen=True)
class _Probe:
    """A solve at the (parameters,) physical `place`.

    Attributes:
        change, foretold: (present,) the true and the linear change of the weighted residuals from the mode.
        left, expected: Their norms, once the parameters that did not move have made up for what they can.
    """

    solve: Solve
    place: Tensor
    change: Tensor
    foretold: Tensor
    left: float
    expected: float

    @property
    def turned_back(self) -> bool:
        """Whether the outputs have moved against the slopes, as they do beyond a fold."""
        return bool(self.change @ self.foretold < _AGAINST * self.change.norm() * self.foretold.norm())

    @property
    def share(self) -> float:
        """Of the foretold change: 1 next to the mode, about a half at a fold, 0 at the twin, and negative beyond."""
        return float(self.change @ self.foretold / self.foretold.square().sum())

    @property
    def bent(self) -> bool:
        return bool((self.change - self.foretold).norm() > _STRAIGHT * self.foretold.norm())


class Images:
    """Of the mode of `model`."""

    def __init__(self, ledger: Ledger, model: Quadratic) -> None:
        self.ledger, self.model, self.prior, self.latent = ledger, model, ledger.problem.prior, model.solve.latent
        self.place = self.prior.to_physical(self.latent[None])[0]
        low, _, bounded = extent(self.prior)
        # A rate or a size, which is only known to be positive, moves by factors and has no other side.
        self.positive, self.scaling = low >= 0, (low >= 0) & ~bounded
        rates = jacobians(self.prior, self.latent[None])[0]
        self.slopes = torch.linalg.solve_ex(rates, model.weights(model.slopes)).result.nan_to_num(0, 0, 0)
        self.widths = rates.norm(dim=0)  # a prior deviation of each parameter
        doubled = ledger.problem.residuals(2 * ledger.outputs[model.solve.index][None])
        self._doubling = model.weights(doubled - model.residuals).nan_to_num(0, 0, 0)

    def starts(self) -> Solving[list[Solve]]:
        """Return the solves from which a descent may reach a twin, the best first."""
        probes = yield from self._probe(torch.cat([self._reflected(), self._exchanged(), self._with_ratios()]))
        single = [probe for probe in probes if (probe.place != self.place).sum() == 1]
        back = [probe for probe in probes if probe.left < _BACK * probe.expected]
        found = [probe for probe in back if probe.left < min(_NEAR, _BACK**2 * probe.expected)] + [
            probe for probe in single if probe.turned_back
        ]
        # Outputs that only level off also fall short of the slopes. Those that came back were farther on the way.
        unsure = [probe for probe in back if all(probe is not other for other in found)]
        ways = [self._between(probe.place) for probe in unsure]
        # Where the outputs bend along a parameter, the fold may be anywhere. An end of the prior then lies beyond it.
        ends = self.prior.to_physical(self.latent.new_tensor([[-_END], [_END]]).expand(2, len(self.latent)))
        bent = [probe for probe in single if probe.bent and all(probe is not other for other in found)]
        outer = [end.where(probe.place != self.place, self.place) for probe in bent for end in ends]
        if ways or outer:
            further = yield from self._probe(torch.stack(ways + outer))
            at = {tuple(probe.place.tolist()): probe for probe in further}
            passed = [at.get(tuple(way.tolist())) for way in ways]
            found += [probe for probe, way in zip(unsure, passed, strict=True) if way and probe.left < _BACK * way.left]
            found += [probe for end in outer if (probe := at.get(tuple(end.tolist()))) and probe.turned_back]
        for row in range(len(found)):
            found[row] = yield from self._narrowed(found[row])
        return sorted({probe.solve.index: probe.solve for probe in found}.values(), key=lambda solve: solve.cost)

    def _narrowed(self, probe: _Probe) -> Solving[_Probe]:
        """Close in on the twin by secant steps, since from far beyond it a descent cannot tell it from the mode."""
        for _ in range(_SECANT_STEPS):
            if (probe.place != self.place).sum() > 1 or not probe.turned_back or probe.share > -_BACK:
                break
            closer = yield from self._probe(self.place.lerp(probe.place, 1 / (1 - probe.share))[None])
            if not closer or closer[0].share > _BACK:
                break
            probe = closer[0]
        return probe

    def _reflected(self) -> Tensor:
        """Return (n, parameters) places with one parameter of the other sign, or else on the prior's other side."""
        single = torch.eye(len(self.latent), dtype=torch.bool, device=self.latent.device)
        scores, strengths = self.prior.mix(self.latent[None])[0], self.slopes.norm(dim=1) * self.widths
        other_side = self.prior.from_scores((-scores).where(scores.abs() * strengths > _NEAR, scores + 1)[None])
        negated = (-self.place).where(single, self.place)
        allowed = self._rises(negated) < NEGLIGIBLE
        places = negated.where(allowed[:, None], other_side.where(single, self.place))
        return places[~self.scaling][strengths[~self.scaling].argsort(descending=True)[:_MOST]]

    def _exchanged(self) -> Tensor:
        """Return (n, parameters) places with two terms exchanged, and with two parameters."""
        orders, _ = likely_swaps(self.prior, self.latent, self.model.spreads, NEGLIGIBLE)
        most = max(_MOST, self.ledger.spent // _WORTH)
        sizes = itertools.groupby(orders, lambda order: sum(i < j for i, j in enumerate(order)))
        kinds = ([*some][: most // max(1, pairs - 1) ** 2] for pairs, some in sizes)  # long terms are rare
        return self.place[self.latent.new_tensor([*itertools.chain(*kinds)]).long().view(-1, len(self.latent))]

    def _with_ratios(self) -> Tensor:
        """Exchange a positive a with a ratio b / c, as a drug's absorption rate with its clearance over its volume."""
        columns = self.positive.nonzero()[:, 0].tolist()
        triples = self.latent.new_tensor([t for t in itertools.permutations(columns, 3) if t[0] < t[2]]).long()
        (a, b, c), places = triples.view(-1, 3).T, self.place.repeat(len(triples), 1)
        places.scatter_(1, torch.stack([a, c], 1), self.place[b, None] / self.place[torch.stack([c, a], 1)])
        rises, rows = self._rises(places).sort()
        return places[rows[rises < LIGHT][:_MOST]]

    def _rises(self, places: Tensor) -> Tensor:
        return prior_rises(latent_or_nan(self.prior, places), self.latent, self.model.spreads)

    def _between(self, place: Tensor) -> Tensor:
        by_factors = self.place * (place / self.place) ** _ON_THE_WAY
        return by_factors.where(self.scaling, self.place.lerp(place, _ON_THE_WAY))

    def _probe(self, places: Tensor) -> Solving[list[_Probe]]:
        """Solve those (n, parameters) physical `places` that the slopes tell from the mode. Failures are left out."""
        foretold = (self.place * (places / self.place).log()).where(self.scaling, places - self.place) @ self.slopes
        points = latent_or_nan(self.prior, places)
        expected = [self._left(change, place) for change, place in zip(foretold, places, strict=True)]
        rows = [row for row, size in enumerate(expected) if size > _NEAR and points[row].isfinite().all()]
        solves, probes = (yield from self.ledger.solve(points[rows], risky=True)) if rows else [], []
        for row, solve in zip(rows, solves, strict=True):
            if solve.usable_beside(self.model.solve):
                change = self.model.changes(solve.latent, self.ledger.residuals([solve])[0])[0]
                left = self._left(change, places[row])
                probes.append(_Probe(solve, places[row], change, foretold[row], left, expected[row]))
        return probes

    def _left(self, change: Tensor, place: Tensor) -> float:
        """Return what is left of a (present,) `change` if the parameters that `place` does not move readjust."""
        stayed = place == self.place
        free = (self.slopes * self.widths[:, None])[stayed]
        if (~stayed).sum() > 1:  # an exchange may scale the outputs by more than an amplitude's rough slope can undo
            free = torch.cat([free, self._doubling])
        prior = torch.diag(torch.ones_like(free[:, 0]))
        system = torch.cat([free, prior], 1)
        both = torch.cat([system, torch.cat([change.nan_to_num(0, 0, 0), change.new_zeros(len(prior))])[None]])
        return float(torch.linalg.qr(both.T, mode="r").R[-1, -1].abs())
