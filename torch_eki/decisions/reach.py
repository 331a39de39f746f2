"""A check before the fit: can any plausible parameters come near each observation?

A few draws cover little of a prior, so an observation outside them is only a suspect. The draws show which way the
parameters must go for it, and one more solve goes that way as far as the prior allows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..arguments import check_integer
from ..checks.chi_squared import IMPLAUSIBLE, extreme
from ..checks.finding import Finding, counted, define
from ..errors import TooManyFailures
from ..problem.problem import InverseProblem
from ..randomness import RandomStream
from ..solving.further_solves import FurtherSolves
from ..solving.progress import Meter, Progress, displayed
from . import text
from .scatter import Scatter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_DRAWS = 10
_FARTHEST = 4.5  # standard deviations of the prior, as in the check for a conflict with it after a fit
_SAME_WAY = 0.9  # the cosine from which two suspects share a solve
_MARGIN = 0.25  # of the way from the draws' median to the farthest solve, for a direction that is not quite the best
_STRAY = 2.0  # times the draws' range, which an output is granted if its own solve did not even pass the draws
# The farthest of 20 normal draws is seldom over this many times as far out as the fifth. A tail that is heavier is
# granted that excess to this power, which leaves room for a peak that falls off as a normal density.
_NORMAL_TAIL, _TAIL_POWER = 3.0, 3
_NAMED = 5


@dataclass(frozen=True, eq=False, repr=False)
class PriorCheck:
    """What the model gives for draws from the prior. Print it for the outcome.

    Attributes:
        parameters: (draws, parameters) the draws whose solves did not fail.
        draws: (draws, *shape) their outputs.
        unreachable: (*shape) true for an observation that no plausible parameters and noise come near.
        solves: The true solves, which include those that went after observations outside the draws.
        warnings: What it found, as sentences. `findings` has the same with their codes.
    """

    parameters: Tensor
    draws: Tensor
    unreachable: Tensor
    solves: int
    findings: tuple[Finding, ...]
    _problem: InverseProblem = field(kw_only=True)
    _open: int = field(kw_only=True)  # suspects that were left without a verdict

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(found.text for found in self.findings)

    def plot(
        self, inputs: Any = None, columns: Sequence[str] | None = None, *, figure: "Figure | None" = None
    ) -> "Figure":
        """Draw the outputs over the data, and ring those out of reach. The arguments are as for `plots.fit`."""
        from .reach_figure import draw

        return draw(self._problem, self.draws, self.unreachable, inputs, columns, figure)

    def __repr__(self) -> str:
        count, missed = self._problem.observed_count, int(self.unreachable.sum())
        line = f"{counted(len(self.draws), 'draw')} from the prior, in {counted(self.solves, 'true solve')}: "
        line += f"{missed or 'none'} of the {count} observations {'is' if missed < 2 else 'are'} out of its reach."
        if self._open:
            line += f" {self._open} outside the draws could not be judged in so few solves."
        return text.with_warnings([line], self.findings)


def check_prior(problem: InverseProblem, draws: int = 20, seed: int = 0, progress: Progress = False) -> PriorCheck:
    """Solve the model at `draws` from the prior, and name the observations that the prior cannot reach.

    Observations that lie outside the draws cost up to `draws` more solves. Each observation is judged alone, so the
    model may still be unable to fit them all at once.
    """
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"Expected an InverseProblem, got {type(problem).__name__}.")
    if problem.forward is None:
        raise ValueError("Expected a problem with a model to solve, got forward=None.")
    check_integer("draws", draws, FEWEST_DRAWS)
    check_integer("seed", seed, 0)
    random = RandomStream(seed, "prior check", problem.device)
    latent = random.normal(draws, problem.prior.dimension)
    outputs, cause = _solve(problem, latent, progress)
    good = problem.observed(outputs).isfinite().all(1)
    if not good.any():
        raise TooManyFailures(f"Every solve at a draw from the prior failed. First cause: {cause}", cause)
    findings, failures = [], int((~good).sum())
    if failures:
        findings.append(Finding("prior_failures", failures, 0, details={"solves": draws, "cause": cause}))
    latent, outputs = latent[good], outputs[good]

    seen, limit = problem.observed(outputs), extreme(IMPLAUSIBLE, problem.observed_count)

    def solve(points: Tensor) -> Tensor:
        return problem.observed(_solve(problem, points, progress)[0])

    distance, judged, spent = _search(Scatter(problem, seed), limit, latent, seen, solve, draws, random)
    missed = (distance > limit) & judged
    if missed.any():
        findings.insert(0, _out_of_reach(problem, seen, distance.where(missed, 0), limit))
    unreachable = torch.zeros_like(problem.observations, dtype=torch.bool).index_copy(0, problem.present, missed)
    return PriorCheck(
        problem.physical(latent),
        outputs.to(problem.dtype).view(-1, *problem.shape),
        unreachable.view(problem.shape),
        draws + spent,
        tuple(findings),
        _problem=problem,
        _open=int(((distance > limit) & ~judged).sum()),
    )


def _solve(problem: InverseProblem, latent: Tensor, progress: Progress) -> tuple[Tensor, str]:
    """Return the (n, observations) outputs at (n, parameters) `latent` points, and why one may have failed."""
    parameters = problem.physical(latent).to(problem.model_device or problem.device)
    with torch.no_grad(), displayed(Meter(len(latent)), progress) as report:
        solver = FurtherSolves(problem, problem.shape, None, report)
        outputs, cause = solver.solve(problem.forward, parameters, problem.batch_size)
    outputs = outputs.to(problem.observations).reshape(len(outputs), -1).expand(len(latent), len(problem.observations))
    return outputs, cause or "the model gave NaN or infinity"


def _search(
    scatter: Scatter,
    limit: float,
    latent: Tensor,
    seen: Tensor,
    solve: Callable[[Tensor], Tensor],
    most: int,
    random: RandomStream,
) -> tuple[Tensor, Tensor, int]:
    """Return each datum's (present,) distance from the prior's reach, whether that was put to a test, and the solves.

    Args:
        limit: The distance from which a datum is out of reach.
        latent, seen: (draws, parameters) and (draws, present).
        solve: Maps latent points to outputs, for up to `most` points in all.
    """
    low, high = _extrapolated(seen)
    distance = scatter.distance(low, high)
    if (distance <= limit).all() or len(seen) < FEWEST_DRAWS // 2:
        return distance, torch.zeros_like(distance, dtype=torch.bool), 0
    # With more parameters than draws, a direction is mostly beside the point, and the step must be longer for that.
    length = _FARTHEST * (1 + latent.shape[1] / len(latent)) ** 0.5
    ways, served = _directions(latent, seen, scatter.data, distance > limit, most)
    farther = solve(length * ways)
    own = farther.gather(0, served.clamp_min(0)[None])[0]
    judged, lowest, highest = (served >= 0) & own.isfinite(), seen.amin(0), seen.amax(0)
    # An output that turns back on the way, as a wave does, may have its extreme anywhere.
    low = low.minimum(lowest - _STRAY * (highest - lowest) * (own > lowest))
    high = high.maximum(highest + _STRAY * (highest - lowest) * (own < highest))

    def distance_with(outputs: Tensor) -> Tensor:
        middle = seen.median(0).values
        reached = (middle + (1 + _MARGIN) * (outputs - middle)).where(outputs.isfinite(), middle)
        return scatter.distance(low.minimum(reached.amin(0)), high.maximum(reached.amax(0)))

    # Before any datum is named, the solves that are left try other directions.
    if len(ways) < most and (judged & (distance_with(farther) > limit)).any():
        others = normalize(random.normal(most - len(ways), latent.shape[1]), dim=1)
        farther = torch.cat([farther, solve(length * others)])
    return distance_with(farther), judged, len(farther)


def _extrapolated(seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (present,) lowest and highest outputs that the tails of the (draws, present) `seen` ones suggest.

    An output that is large only for rare parameters, such as a narrow peak, shows as a very heavy tail.
    """
    ordered = seen.sort(0).values
    middle, inner = ordered[len(seen) // 2], len(seen) // 5
    ends = []
    for far, near in ((ordered[0], ordered[inner]), (ordered[-1], ordered[-1 - inner])):
        excess = (((far - middle) / (near - middle)).nan_to_num(1) / _NORMAL_TAIL).abs().clamp_min(1)
        ends.append((middle + (1 + _MARGIN) * (far - middle) * excess**_TAIL_POWER).nan_to_num().clamp(-1e150, 1e150))
    # An output may be flat in every draw, and yet take the values that it has at other observations.
    flat = ordered[0] == ordered[-1]
    return ends[0].where(~flat, seen.min()), ends[1].where(~flat, seen.max())


def _directions(latent: Tensor, seen: Tensor, data: Tensor, suspect: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Return up to (most, parameters) unit latent directions, and the (present,) one that serves each datum.

    That is -1 for a datum that has none. The directions come from a regression on the ranks of the outputs, so that
    the outputs' scale and skew do not matter.

    Args:
        latent, seen: (draws, parameters) and (draws, present).
        suspect: (present,) true for the `data` to go after.
    """
    count, dimension = latent.shape
    rows = suspect.nonzero()[:, 0]
    middle, spread = seen.median(0).values, seen.amax(0) - seen.amin(0)
    rows = rows[((data - middle).abs() / spread)[rows].argsort(descending=True)]
    ranks = (seen[:, rows] * (data - middle)[rows].sign()).argsort(dim=0, stable=True).argsort(0)
    centered = latent - latent.mean(0)
    # The ridge keeps the regression steady when there are about as many parameters as draws.
    gram = centered @ centered.T + 0.1 * dimension * torch.eye(count, dtype=latent.dtype, device=latent.device)
    weights = torch.linalg.solve(gram, torch.special.ndtri((ranks.to(latent) + 0.5) / count))
    ways = normalize(weights.T @ centered, dim=1)
    served, points = torch.full_like(suspect, -1, dtype=torch.long), list[Tensor]()
    while len(rows) and len(points) < most:
        near = ways @ ways[0] >= _SAME_WAY
        near[0] = True
        served[rows[near]] = len(points)
        points.append(ways[0])
        rows, ways = rows[~near], ways[~near]
    return torch.stack(points), served


def _out_of_reach(problem: InverseProblem, seen: Tensor, distance: Tensor, limit: float) -> Finding:
    """Report the data with a (present,) `distance` above 0."""
    data, count = problem.noise.rows.data, int((distance > 0).sum())
    rows = distance.topk(min(count, _NAMED)).indices
    names = [problem.describe(index) for index in problem.present[rows].tolist()]
    values = torch.stack([data, seen.amin(0), seen.amax(0)], 1)[rows].tolist()
    details = {"count": count, "observations": len(data), "names": names, "values": values}
    return Finding("out_of_reach", float(distance.max()), limit, ", ".join(names), details)


def _reach_sentence(found: Finding) -> str:
    count, total, names, values = (found.details[key] for key in ("count", "observations", "names", "values"))
    cases = [
        f"{name} is {datum:.4g}, where the draws give {low:.4g}{f' to {high:.4g}' if high > low else ''}"
        for name, (datum, low, high) in zip(names, values, strict=True)
    ]
    more = f"; and {count - len(cases)} more" if count > len(cases) else ""
    return (
        f"The prior cannot reach {count} of the {total} observations: {'; '.join(cases)}{more}. "
        "Check their units and the model, or widen the prior."
    )


define("out_of_reach", _reach_sentence)
define(
    "prior_failures",
    "{value:.0f} of {solves} solves at draws from the prior failed. A fit bears some failures, but they cost solves. "
    "First cause: {cause}",
)
