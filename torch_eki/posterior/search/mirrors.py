"""Finds a mode's mirror image in one parameter: a sign that is squared away, or a place on the sensors' other side."""

import math
from dataclasses import dataclass

from torch import Tensor

from ...problem.priors.prior import extent, rates
from ...solving.model import Solving
from ..ledger import Ledger, Solve
from .descent import NEGLIGIBLE
from .minimum import Quadratic

_MOST_AXES = 8  # the best determined; each costs a solve, and two more if the outputs bend along it
_DETERMINED = 3.0  # a parameter's slope, below which the posterior along it is about as wide as the prior
_END = 2.5  # the latent values between which an image is looked for
_NEAR = 4.0  # outputs that differ by less, in all and in units of the noise, may be those of another mode
_FAR_LESS = 5  # a change that is this many times smaller than another is no mere levelling off
_NARROWINGS = 4  # solves an axis that close in on an image, once the outputs were seen to turn back


@dataclass(frozen=True)
class _Probe:
    """A solve that differs from the mode in one parameter, by the physical `offset`.

    Attributes:
        along: The change of the weighted residuals along that parameter's slope, and `across` the rest of it.
        foretold: What the slope foretold for `along`. Both are signed so that this is positive.
    """

    solve: Solve
    column: int
    offset: float
    along: float
    across: float
    foretold: float

    @property
    def share(self) -> float:
        """This is 1 next to the mode, 0 at a mirror image, and negative beyond it."""
        return self.along / self.foretold

    @property
    def size(self) -> float:
        return math.hypot(self.along, self.across)

    @property
    def is_back(self) -> bool:
        """Whether the outputs are the mode's again."""
        return self.size < min(_NEAR, self.foretold / _FAR_LESS)

    @property
    def turned_back(self) -> bool:
        return self.along < -self.across / 2


class Mirrors:
    """Moves one parameter at a time away from the mode of `model`, until the outputs come back."""

    def __init__(self, ledger: Ledger, model: Quadratic) -> None:
        self.ledger, self.model, self.prior = ledger, model, ledger.problem.prior
        self.latent = latent = model.solve.latent
        self.place = self.prior.to_physical(latent[None])[0]
        self.ends = self.prior.to_physical(latent.new_tensor([[-_END], [_END]]).expand(2, len(latent)))
        slopes, rate = model.weights(model.slopes), rates(self.prior, latent)
        self.strengths = slopes.norm(dim=1)
        self.directions, self.per_unit = slopes / self.strengths[:, None], (self.strengths / rate).tolist()
        # A rate, a size or any other parameter that is only known to be positive has no mirror image.
        low, _, bounded = extent(self.prior)
        ranks = (self.strengths * (((low < 0) | bounded) & (rate > 0))).nan_to_num(0, 0, 0)
        self.columns = ranks.argsort(descending=True)[: min(_MOST_AXES, int((ranks > _DETERMINED).sum()))].tolist()

    def find(self) -> Solving[list[Solve]]:
        """Return solves from which a descent should reach a mirror image."""
        guesses = self._guesses() - self.place
        probes = yield from self._probe([(column, float(guesses[column])) for column in self.columns])
        bent = [probe.column for probe in probes if not (probe.is_back or probe.turned_back) and self._bends(probe)]
        ends = [(column, float((end - self.place)[column])) for column in bent for end in self.ends]
        probes += yield from self._probe(ends)
        for _ in range(_NARROWINGS):
            offsets = {column: _narrowed([p for p in probes if p.column == column]) for column in self.columns}
            if not (more := (yield from self._probe([pair for pair in offsets.items() if pair[1]]))):
                break
            probes += more
        leads = (_lead([probe for probe in probes if probe.column == column]) for column in self.columns)
        return [lead for lead in leads if lead is not None]

    def _guesses(self) -> Tensor:
        """Return (parameters,) physical values: the other sign, if the prior allows it, or else its own other side."""
        latent = self.latent
        distinct = _DETERMINED / self.strengths
        other_side = self.prior.to_physical((-latent).where(latent.abs() > distinct, latent + 1)[None])[0]
        negated = (-self.place).clamp(self.ends[0].minimum(self.place), self.ends[1].maximum(self.place))
        image = self.prior.to_latent(negated[None])[0]
        allowed = (negated == -self.place) & (image.square() - latent.square() < 2 * NEGLIGIBLE)
        return negated.where(allowed & ((image - latent).abs() > distinct), other_side)

    def _bends(self, probe: _Probe) -> bool:
        """Say whether a parabola through the mode and the probe would come back within twice the prior's width."""
        return abs(probe.offset) < 2 * abs(1 - probe.share) * float(self.ends[:, probe.column].diff())

    def _probe(self, asked: list[tuple[int, float]]) -> Solving[list[_Probe]]:
        """Solve at pairs of a column and a physical offset. Those that fail, or stay at the mode, are left out."""
        if not (asked := [(i, offset) for i, offset in asked if abs(offset) * self.per_unit[i] > _DETERMINED]):
            return []
        places = self.place.repeat(len(asked), 1)
        for place, (column, offset) in zip(places, asked, strict=True):
            place[column] += offset
        points = self.prior.to_latent(places).where(places != self.place, self.latent)
        solves, probes = (yield from self.ledger.solve(points, risky=True)), []
        for (column, offset), solve in zip(asked, solves, strict=True):
            if solve.usable_beside(self.model.solve):
                change = self.model.changes(solve.latent, self.ledger.residuals([solve])[0])[0]
                direction = self.directions[column] * (1 if offset > 0 else -1)
                along = float(change @ direction)
                across = float((change - along * direction).norm())
                probes.append(_Probe(solve, column, offset, along, across, abs(offset) * self.per_unit[column]))
        return probes


def _narrowed(probes: list[_Probe]) -> float:
    """Return the offset at which the share of one parameter's `probes` should change sign, or 0 to probe no more."""
    beyond = [probe for probe in probes if probe.turned_back]
    if not beyond or any(probe.is_back for probe in probes):
        return 0.0
    outer = min(beyond, key=lambda probe: abs(probe.offset))
    inside = [(probe.offset, probe.share) for probe in probes if 0 < probe.offset / outer.offset < 1]
    offset, share = max([(0.0, 1.0), *inside], key=lambda pair: abs(pair[0]))
    return offset + (outer.offset - offset) * min(0.9, max(0.1, share / (share - outer.share))) if share > 0 else 0.0


def _lead(probes: list[_Probe]) -> Solve | None:
    """Return the best of one parameter's `probes` at which the outputs are back, or far nearer than elsewhere."""

    def came_back(probe: _Probe) -> bool:
        side = [other for other in probes if other.offset / probe.offset > 0]
        sizes = [other.size for other in side if other.turned_back or abs(other.offset) < abs(probe.offset)]
        return probe.size < min(probe.foretold, max(sizes, default=0)) / _FAR_LESS

    found = [probe for probe in probes if probe.is_back or came_back(probe)]
    return min(found, key=lambda probe: probe.size).solve if found else None
