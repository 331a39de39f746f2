"""Tests the spread of a posterior rule's answer against the true model.

The solves near the answer give an emulator, whose posterior is sampled and compared with the answer. Where those
solves leave doubt, at most six more are made: at both ends of the answer's two main axes if there are few solves
across its spread, and in the tails of the parameters that are most in dispute.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...problem.priors.prior import Prior, extent
from ...problem.problem import InverseProblem
from ...randomness import RandomStream
from ...sampling.gaussian import Gaussian
from ...solving.model import Solving
from .emulator import Emulator, condensed, correction, emulate, main_axes, nearest, sample

MOST_PARAMETERS = 40  # beyond, the sampler's own error would pass for the answer's
LEVELS = (0.05, 0.5, 0.95)
_SCORES = (-1.645, 0.0, 1.645)
_REACH = 2.0  # of the first solves, in standard deviations: just beyond the quantiles that are reported
_STAND_INS, _STAND_IN_REACH = 150, 1.5  # draws of a surrogate, wide enough to hold the tails
_EXACT = 1e-4  # in noise deviations: a fit this good leaves nothing to ask
_TAIL = 0.01  # the share of the posterior beyond each of the last solves
_CLEAR = 0.45  # an estimated error, in standard deviations, that needs no more solves
_WRONG_IF_PRECISE, _WRONG_IF_SHAKY = 0.86, 0.55  # from here on, it may be 1 in truth
# An emulator goes from precise to shaky over these errors: in log density far out in a tail, and at a solve left out.
_DOUBTS, _ROUGHNESS = (0.1, 4.0), (0.03, 0.3)
_SURPRISE = 2.5  # in log density: a surrogate this far off across the spread could have lost or invented a whole tail
_BLIND = 10.0  # in log density: an emulator that missed its last solves by this much can vouch for nothing
_NARROW = 0.6  # of the posterior's width
# Along a ridge that keeps this much of the prior's spread, the width is all that an answer says: it must be closer.
_FLAT, _NARROW_RIDGE = 0.85, 0.84
_RIDGE, _JOINT_RIDGE, _PARTNERS = 0.9, 0.99, 3  # a correlation with one parameter or with all, and how many are named
_INFORMED, _PRESSED = 0.8, 0.6  # a latent spread that the data have narrowed, and a skew that moves a quantile
_BENT_STAGES = 3  # each stage of the sampler halves the overlap with the Gaussian


@dataclass(frozen=True)
class Comparison:
    """An answer beside the posterior that the true solves imply.

    Attributes:
        emulator: Gives that posterior's residuals.
        draws: (draws, parameters) latent points of it.
        errors: (levels, parameters) of the answer's quantiles, in its standard deviations.
        widths: (parameters,) the answer's spreads over its.
        stages: How many the sampler took to get there from the answer.
        unexplained: The emulator's error at a solve left out, in noise deviations an observation.
    """

    emulator: Emulator
    draws: Tensor
    errors: Tensor
    widths: Tensor
    stages: int
    unexplained: float

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def width(self) -> float:
        return float(self.widths.min())

    @functools.cached_property
    def partners(self) -> list[list[int]]:
        """For each parameter, those with which it trades off along a ridge, the closest first."""
        matrix = self.draws.T.corrcoef().reshape(len(self.widths), -1).nan_to_num().fill_diagonal_(1 + 1e-12)
        inverse = torch.linalg.inv_ex(matrix).inverse
        # A row holds the slopes of one parameter on all others, and 1 / its diagonal is the variance that they leave.
        tied = inverse.diagonal() > 1 / (1 - _JOINT_RIDGE**2)
        sizes = torch.where(tied[:, None], inverse / inverse.diagonal()[:, None], matrix * (matrix.abs() > _RIDGE))
        sizes, columns = sizes.abs().fill_diagonal_(0).topk(min(_PARTNERS, len(sizes)))
        pairs = zip(sizes.tolist(), columns.tolist(), strict=True)
        return [[j for size, j in zip(*pair, strict=True) if size > pair[0][0] / 3] for pair in pairs]

    @property
    def misjudged(self) -> int | None:
        """The parameter whose spread is wrong, if there is one."""
        if self.width < _NARROW:
            return int(self.widths.argmin())
        faults = self.widths.log().abs() * self.widths.new_tensor([bool(found) for found in self.partners])
        if not faults.max() > -math.log(_NARROW_RIDGE):
            return None
        widest = torch.linalg.svdvals(self.draws - self.draws.mean(0))[0] / math.sqrt(len(self.draws))
        return int(faults.argmax()) if widest > _FLAT else None

    @property
    def bent(self) -> bool:
        """Whether the posterior is far from the answer's Gaussian as a whole, whatever its marginals are."""
        return self.stages >= _BENT_STAGES


Compare = Callable[[Tensor, Tensor, Comparison | None], Comparison]  # the test's solves, and its last comparison


@dataclass(frozen=True)
class Verdict:
    """What the test found.

    Attributes:
        comparison: None if there are too many parameters or too few members for one.
        surprise: The error of the method's surrogate across the spread, in log density.
        doubt: The same of the emulator, at the last solves before it had seen them.
        unexplained: What was not predicted of the true solves, in noise deviations an observation.
        pressed: Without a comparison, a parameter that lies against a bound.
    """

    comparison: Comparison | None = None
    surprise: float = 0.0
    doubt: float = 0.0
    unexplained: float = math.inf
    pressed: int | None = None

    @property
    def surprised(self) -> bool:
        return self.surprise > _SURPRISE

    @property
    def off(self) -> bool:
        """Whether a quantile is wrong. A shaky emulator tends to cut the tails off, and so to hide an error."""
        if (found := self.comparison) is None:
            return False
        shaky = max(_share(self.doubt, *_DOUBTS), _share(found.unexplained, *_ROUGHNESS))
        return found.error > _WRONG_IF_PRECISE + shaky * (_WRONG_IF_SHAKY - _WRONG_IF_PRECISE)

    @property
    def wrong(self) -> bool:
        if self.comparison is None:
            return self.surprised or self.pressed is not None
        return self.off or self.comparison.misjudged is not None

    @property
    def blind(self) -> bool:
        """Whether the model is so far from smooth across the spread that a comparison without a fault means nothing."""
        return self.doubt > _BLIND

    @property
    def confirmed(self) -> bool:
        """Whether the answer was compared with the posterior, and passed."""
        return self.comparison is not None and not (self.wrong or self.blind)


class SpreadTest:
    """The test of one answer.

    Args:
        solve: Solves (n, parameters) latent points as far as the budget allows, and returns those that succeeded
            with their (n, observations) outputs.
        answer: (samples, parameters) latent points. With `gaussian`, they stand for the Gaussian of their moments.
        prediction: (observations,) the true output at their mean.
    """

    def __init__(
        self,
        problem: InverseProblem,
        solve: Callable[[Tensor], Solving[tuple[Tensor, Tensor]]],
        answer: Tensor,
        gaussian: bool,
        prediction: Tensor,
        random: RandomStream,
    ) -> None:
        self.problem, self.solve, self.points, self.random = problem, solve, answer, random
        self.mean, self.gaussian, self.prediction = answer.mean(0), gaussian, prediction
        self.answer = Gaussian.of(answer) if comparable(answer) else None

    def of_true_solves(self, latent: Tensor, outputs: Tensor) -> Solving[Verdict]:
        """Test with the last members, (n, parameters) `latent`, and their true (n, observations) `outputs`."""
        if self.answer is None or len(latent) <= latent.shape[1]:
            return Verdict(pressed=self._pressed())
        compare = functools.partial(self._from_solves, (latent, outputs))
        found, doubt = compare(self.mean[None], self.prediction[None], None), 0.0
        unclear = found.error > _CLEAR or found.misjudged is not None or found.bent
        if unclear and not self._linear(latent, outputs):
            found, doubt, _ = yield from self._probe(_tails(found, 2), compare)
        return Verdict(found, doubt=doubt, unexplained=found.unexplained)

    def of_predictions(self, latent: Tensor, outputs: Tensor) -> Solving[Verdict]:
        """Like `of_true_solves`, for a method that does not tell where its `outputs` come from."""
        if self.answer is None or len(latent) <= latent.shape[1] + 1:
            return Verdict(pressed=self._pressed())
        rows = nearest(self.answer, latent)
        surrogate, _ = emulate(self.problem.prior, self.answer, latent[rows], outputs[rows].nan_to_num(0, 0, 0))
        return (yield from self.of_surrogate(surrogate, None))

    def of_surrogate(self, surrogate: Emulator, kept: tuple[Tensor, Tensor] | None) -> Solving[Verdict]:
        """Test a `surrogate` of the outputs, given the true solves that its method `kept`, if any."""
        compare = functools.partial(self._from_surrogate, surrogate)
        if kept is not None:
            others = (kept[0] != self.mean).any(1)
            compare = functools.partial(self._from_solves, (kept[0][others], kept[1][others]))
        latent, outputs = self.mean[None], self.prediction[None]
        exact = self._linear(*kept) if kept else self._gaps(surrogate, latent, outputs).norm() < _EXACT
        if self.answer is None:
            verdict = Verdict(pressed=self._pressed())
            if not exact:
                latent, outputs = yield from self._add(latent, outputs, self._ends())
        elif exact:
            verdict = Verdict(compare(latent, outputs, None))
        else:
            found, doubt, (latent, outputs) = yield from self._probe(self._ends(), compare)
            verdict = Verdict(found, doubt=doubt)
        true, gaps = self.problem.residuals(outputs), self._gaps(surrogate, latent, outputs)
        errors = (true.square().sum(1) - (true - gaps).square().sum(1)) / 2
        surprise = float((errors - errors[0]).norm()) / math.sqrt(max(1, len(errors) - 1))
        return replace(verdict, surprise=surprise, unexplained=float(gaps.square().mean().sqrt()))

    def _probe(self, first: Tensor, compare: Compare) -> Solving[tuple[Comparison, float, tuple[Tensor, Tensor]]]:
        """Solve the (4, parameters) `first` points, and then the tails of the parameter that is most in dispute.

        Returns the comparison by them all, the first round's error in log density at the second, and the solves.
        """
        latent, outputs = yield from self._add(self.mean[None], self.prediction[None], first)
        found, known = compare(latent, outputs, None), len(latent)
        latent, outputs = yield from self._add(latent, outputs, _tails(found, 1))
        if len(latent) == known:
            return found, 0.0, (latent, outputs)
        true, expected = self.problem.residuals(outputs[known:]), found.emulator(latent[known:])
        doubt = float((true.square().sum(1) - expected.square().sum(1)).abs().max()) / 2
        return compare(latent, outputs, found), doubt, (latent, outputs)

    def _add(self, latent: Tensor, outputs: Tensor, points: Tensor) -> Solving[tuple[Tensor, Tensor]]:
        """Solve (rows, parameters) `points`, and append them to (n, parameters) and (n, observations)."""
        more = yield from self.solve(points)
        return torch.cat([latent, more[0]]), torch.cat([outputs, more[1]])

    def _ends(self) -> Tensor:
        """Return (4, parameters) points at both ends of the answer's two main axes."""
        if self.answer is not None:
            axes = main_axes(self.answer)[0][:2]
        else:
            spread = (self.points - self.mean) / math.sqrt(len(self.points) - 1)
            axes = self.random.normal(2, len(spread)) @ spread / math.sqrt(min(spread.shape))
        axes = _REACH * (axes if len(axes) == 2 else torch.cat([axes, axes / 2]))
        return self.mean + torch.cat([axes, -axes])

    def _pressed(self) -> int | None:
        """Return a parameter that the data press against a bound of its uniform prior, if there is one."""
        std = self.points.std(0)
        # The logarithm of the prior map's slope changes by this much over one standard deviation.
        skew = self.mean.abs() * std * (std < _INFORMED) * self.problem.prior.uniform
        return int(skew.argmax()) if skew.max() > _PRESSED else None

    def _from_solves(
        self, earlier: tuple[Tensor, Tensor], latent: Tensor, outputs: Tensor, last: Comparison | None
    ) -> Comparison:
        """Emulate the test's own solves, and the nearest of the run's `earlier` ones."""
        assert self.answer is not None
        rows = nearest(self.answer, earlier[0])
        latent, outputs = torch.cat([latent, earlier[0][rows]]), torch.cat([outputs, earlier[1][rows]])
        return self._from_residuals(latent, self.problem.residuals(outputs))

    def _from_surrogate(
        self, surrogate: Emulator, latent: Tensor, outputs: Tensor, last: Comparison | None
    ) -> Comparison:
        """Stand in for true solves with the surrogate's, corrected by the few that there are."""
        assert self.answer is not None
        points = self.answer.unwhiten(_STAND_IN_REACH * self.random.normal(_STAND_INS, len(self.mean)))
        if last is not None:  # half of them follow the posterior as far as it is known
            moved = last.draws[:: 2 * len(last.draws) // _STAND_INS]
            points[: len(moved)] = moved + (points[: len(moved)] - self.mean) / 3
        points = torch.cat([latent, points])
        corrections = correction(self.answer, latent, self._gaps(surrogate, latent, outputs), points)
        return self._from_residuals(points, self.problem.residuals(surrogate(points)) + corrections)

    def _from_residuals(self, latent: Tensor, residuals: Tensor) -> Comparison:
        assert self.answer is not None
        emulator, error = emulate(self.problem.prior, self.answer, latent, condensed(residuals))
        draws, stages = sample(emulator, self.answer, self.random)
        levels, scores = draws.new_tensor(LEVELS), draws.new_tensor(_SCORES)[:, None]
        prior = self.problem.prior
        points = prior.mix(self.points)  # under a correlated prior, a latent variable's quantiles are no parameter's
        normal = points.mean(0) + scores * points.std(0)
        own = normal if self.gaussian else points.quantile(levels, 0)
        own, normal, true = _as_reported(prior, torch.cat([own, normal, prior.mix(draws).quantile(levels, 0)])).chunk(3)
        span = (true[2] - true[0]).abs()
        errors, widths = (own - true).abs() / span * (_SCORES[2] - _SCORES[0]), (normal[2] - normal[0]).abs() / span
        unexplained = error / math.sqrt(self.problem.observed_count)
        return Comparison(emulator, draws, errors.nan_to_num(0, 1e3), widths.nan_to_num(1), stages, unexplained)

    def _gaps(self, surrogate: Emulator, latent: Tensor, outputs: Tensor) -> Tensor:
        """Return the (n, observed) true residuals less the surrogate's."""
        return self.problem.residuals(outputs) - self.problem.residuals(surrogate(latent))

    def _linear(self, latent: Tensor, outputs: Tensor) -> bool:
        """Say whether (n, observations) `outputs` are a linear function of (n, parameters) `latent`."""
        residuals = self.problem.residuals(outputs)
        basis, values, _ = torch.linalg.svd(latent - latent.mean(0), full_matrices=False)
        basis, residuals = basis[:, values > 1e-10 * values[0]], residuals - residuals.mean(0)
        left = residuals - basis @ (basis.T @ residuals)
        return basis.shape[1] + 1 < len(latent) and float(left.norm(dim=1).max()) < _EXACT


def comparable(answer: Tensor) -> bool:
    """Say whether a (samples, parameters) `answer` can be compared with a sampled posterior."""
    return answer.shape[1] < min(len(answer), MOST_PARAMETERS + 1)


def _share(value: float, low: float, high: float) -> float:
    """Return how far `value` lies from `low` to `high` on a logarithmic scale, from 0 to 1."""
    return math.log(max(low, value) / low) / math.log(high / low) if value < high else 1.0


def _tails(found: Comparison, count: int) -> Tensor:
    """Return (n, parameters) draws from both tails of the `count` parameters that are most in dispute."""
    errors, tail = found.errors.amax(0), int(_TAIL * len(found.draws))
    order = found.draws[:, errors.topk(min(count, len(errors))).indices].argsort(0)
    return found.draws[order[[tail, -1 - tail]].flatten()].unique(dim=0)


def _as_reported(prior: Prior, scores: Tensor) -> Tensor:
    """Map (n, parameters) normal `scores` to physical units, or to their logarithms where the prior is positive."""
    values = prior.from_scores(scores)
    return torch.where((extent(prior)[0] > 0) & ~prior.uniform, values.log(), values)
