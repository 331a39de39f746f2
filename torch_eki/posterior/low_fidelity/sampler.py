"""One run for a few parameters: sample the corrected cheap model, and test its draws on fresh true solves."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...checks.finding import Finding
from ...checks.fit import Fit
from ...checks.low_fidelity import distance_report, screen
from ...errors import TooManyFailures
from ...problem.noise.likelihood import Likelihood
from ...randomness import RandomStream
from ...results.record import as_dict
from ...results.stop_reason import StopReason
from ...sampling.gaussian import Gaussian
from ...sampling.modes import label_modes
from ...solving.kept import usable_solves
from ...solving.model import Solving, TrueModel
from ..emulated import Emulated
from ..guesses import Guesses
from ..outcome import Outcome, Progress
from ..search.quality import Quality
from ..settings import Posterior
from .correction import Corrected, RegionalFit, TooManyStandIns

_TOLERANCE = 0.3  # the root mean square error in log density, which bounds the shift of a mean in deviations
_LEAST_TESTS = 5  # fresh solves a mode: an error of twice the tolerance then passes once in 20 times
_MOST_ROUNDS, _PATIENCE = 12, 3  # within the latter of which the error must halve
_TRUSTED = 3.0  # times the distance of its solves; farther out a correction levels off
_SMOOTHING_SOLVES, _WIDER = 50, 1.5  # cheap ones, beside ten a parameter, at draws this much wider than the answer
_BREAK_EVEN = 0.16  # a run saves about 0.8 of the true solves, for about five times as many cheap ones
_MOST_RIVALS = 3  # basins without mass that get a true solve; each costs one
_CONTENDS = 4.0  # a misfit that exceeds the best by this, in quadrature, leaves a basin exp(-8) of the mass
_NUDGE = 0.02  # of the way to the mean: a solve that failed by chance succeeds so close by


@dataclass
class State:
    """All that a run keeps between two rounds.

    Attributes:
        latent, outputs: (n, parameters) and (n, observations) the true solves that succeeded.
        gaps: (n, present) the true less the cheap residuals there; NaN if that is not known.
        cheap: The latent points and the uncorrected outputs of the cheap solves.
        regions: The attributes of a `Gaussian` for each place where a mode has lain.
        errors: The test's, a round.
        rough: Whether the cheap model has noise of its own, as a solver with a loose tolerance has.
        objection: Why the run went over to the true model alone, as the attributes of a finding.
    """

    latent: Tensor
    outputs: Tensor
    gaps: Tensor
    cheap: list[Tensor]
    regions: list[dict[str, Tensor]] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    screened: bool = False
    rough: bool = False
    objection: dict[str, Any] | None = None


class MultiFidelity:
    """A stage is one round. If the cheap model is of no use, the run goes on as it would without one."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int) -> None:
        self.model, self.problem, self.method, self.seed = model, model.problem, method, seed
        self.likelihood, self.sampler = Likelihood(self.problem.noise), Emulated(model, method, seed)
        latent, outputs = (
            self.problem.observations.new_zeros(0, self.problem.prior.dimension),
            self.problem.observations[None][:0],
        )
        self.state = State(latent, outputs, self.problem.observed(outputs), [latent, outputs])

    def stage(self) -> Solving[Progress | Outcome]:
        """Make one round, or finish."""
        if self.state.objection is None:
            state, random = (
                replace(self.state),
                RandomStream(self.seed, f"round {len(self.state.errors)}", self.problem.device),
            )
            found = yield from self._round(state, random)
            self.state = state
            if not isinstance(found, Finding):
                return found
            state.objection = asdict(found)
            self.sampler = self._alone()
        step = yield from self.sampler.stage()
        assert self.state.objection is not None
        return (
            step
            if isinstance(step, Progress)
            else replace(step, findings=[*step.findings, Finding(**self.state.objection)])
        )

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        return (yield from self.sampler.log_density(points))

    def solves(self) -> tuple[Tensor, Tensor] | None:
        return self.sampler.solves() if self.state.objection else (self.state.latent, self.state.outputs)

    def state_dict(self) -> dict[str, Any]:
        return {
            "multi_fidelity": as_dict(self.state),
            "alone": self.sampler.state_dict() if self.state.objection else None,
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.state = State(**stored["multi_fidelity"])
        if self.state.objection:
            self.sampler = self._alone()
            self.sampler.load_state_dict(stored["alone"])

    def _alone(self) -> Emulated:
        """Return a run on the true model. It gets the solves of any tests; those of the screening only distract it."""
        solves = self.problem.prior.to_physical(self.state.latent), self.state.outputs
        method = replace(self.method, solves=solves) if self.state.errors and len(solves[0]) else self.method
        return Emulated(self.model, method, self.seed)

    @property
    def _room(self) -> float:
        return self.model.budget - self.model.evaluations - 1

    def _round(self, state: State, random: RandomStream) -> Solving[Progress | Outcome | Finding]:
        """Returns a finding if the cheap model is to be given up."""
        if not state.screened:
            state.screened, (latent, outputs, objection) = (
                True,
                (yield from screen(self.model, random, self.method.batch, _BREAK_EVEN)),
            )
            self._keep(state, latent, outputs)
            if self.method.solves is not None:
                earlier = usable_solves(self.problem, self.method.solves)
                self._keep(state, *earlier, (yield from self.model.solve_low_fidelity(earlier[0])))
            if objection:
                return objection
        try:
            outcome = yield from self._sample(state, random)
        except (TooManyFailures, TooManyStandIns):
            return Finding("low_fidelity_unused", subject="failed")
        known, dimension = len(state.latent), self.problem.prior.dimension
        labels = label_modes(outcome.points[:, :dimension])
        modes = [(labels == label).nonzero()[:, 0] for label in range(int(labels.max()) + 1)]
        self._move_regions(state, [Gaussian.of(outcome.points[rows, :dimension]) for rows in modes])

        count = max(_LEAST_TESTS, (dimension + 1) // 2)
        gaps, lost = yield from self._test(state, outcome, torch.cat([rows[:count] for rows in modes]))
        error = float(gaps.square().mean().sqrt()) if 2 * len(gaps) > count else math.inf
        state.errors = [*state.errors, error]
        slow = len(state.errors) > 2 and error > state.errors[-2] / 2
        state.rough |= slow or any(one and one.code == "unconfirmed" for one in outcome.findings)
        best = self._best(state)
        stuck = len(state.errors) > _PATIENCE and min(state.errors[-_PATIENCE:]) > min(state.errors[:-_PATIENCE]) / 2
        astray = error <= _TOLERANCE and Quality(best).lost
        if (lost or stuck or astray or len(state.errors) > _MOST_ROUNDS) and self._room > 2 * (dimension + 5):
            return Finding("low_fidelity_unused", error, _TOLERANCE, "uncorrected")
        tested = slice(known, len(state.latent))
        rivals = len(state.errors) == 1 and (yield from self._visit_rivals(state, outcome, best))
        if (error <= _TOLERANCE and not rivals) or self._room < count or stuck or lost:
            return self._finish(state, outcome, best, gaps, tested, error)
        if len(state.errors) == 1:  # a correction with a slope along every parameter needs that many solves
            yield from self._test(state, outcome, torch.cat([rows[count : dimension + 2] for rows in modes]))
        latent = outcome.points[:, :dimension]
        return Progress(
            latent,
            float(latent.var(0).mean().sqrt()),
            best.misfit,
            best.noise,
            error,
            {"low_fidelity_gap": self._size(best, state.gaps[known:])},
        )

    def _sample(self, state: State, random: RandomStream) -> Solving[Outcome]:
        """Make a whole run on the corrected cheap model, which is given the cheap solves so far."""
        problem, self._cheap = self.problem, (yield from self._corrected(state, random))
        cheap = self._cheap
        latent, outputs = (part[: 0 if cheap.smoothed else None] for part in state.cheap)
        earlier = problem.prior.to_physical(latent), cheap.corrected(latent, outputs)
        draws = max(self.method.draws, 20 * problem.prior.dimension)
        method = replace(
            self.method, budget=int(cheap.budget), batch=1, draws=draws, solves=earlier if len(earlier[0]) else None
        )
        self.sampler = Emulated(cheap, method, self.seed + len(state.errors))
        try:
            while isinstance(found := (yield from self.sampler.stage()), Progress):
                pass
        finally:
            state.cheap = [torch.cat(parts) for parts in zip(state.cheap, *cheap.solved, strict=True)]
            for latent, outputs in cheap.stand_ins:
                self._keep(state, latent, outputs)
        return found

    def _corrected(self, state: State, random: RandomStream) -> Solving[Corrected]:
        """Fit the correction to the true solves so far. A rough cheap model is first smoothed by a fit of its own."""
        problem, cheap, gaps = self.problem, Corrected(self.model), state.gaps
        if not (regions := [Gaussian(**region) for region in state.regions]):
            return cheap
        best = self._best(state)
        if state.rough:
            count, dimension = _SMOOTHING_SOLVES + 10 * problem.prior.dimension, problem.prior.dimension
            latent = torch.cat([region.unwhiten(_WIDER * random.normal(count, dimension)) for region in regions])
            outputs = yield from self.model.solve_low_fidelity(latent)
            if (good := problem.residuals(outputs).sum(1).isfinite()).sum() < count / 2:
                raise TooManyStandIns
            cheap.smoothed = RegionalFit(problem.prior, regions, latent[good], outputs[good].nan_to_num(0), best.whiten)
            gaps = problem.residuals(state.outputs) - problem.residuals(cheap.smoothed(state.latent))
        if (known := gaps.sum(1).isfinite()).any():
            weights = self.likelihood.weights(best.residuals, best.latent)
            cheap.correction = RegionalFit(problem.prior, regions, state.latent[known], gaps[known], weights, _TRUSTED)
        return cheap

    def _test(self, state: State, outcome: Outcome, rows: Tensor) -> Solving[tuple[Tensor, bool]]:
        """Solve the true model at (n,) `rows` of the draws, and at more to fill a batch.

        Returns its log density less the answer's at those that succeed, and whether one fails for good.
        """
        filling = len(outcome.points) - 1 - torch.arange(-len(rows) % self.method.batch, device=rows.device)
        points = outcome.points[torch.cat([rows, filling])[: int(min(len(rows) + len(filling), self._room))]]
        if not len(points):
            return points[:, 0], False
        dimension, lost = self.problem.prior.dimension, False
        outputs, good = yield from self.model.solve(points[:, :dimension])
        for attempt in (1, 2):
            failed = ~self.problem.observed(outputs).sum(1).isfinite()
            if lost := 0 < int(failed.sum()) <= self._room:
                points[failed] = points[failed].lerp(outcome.points.mean(0), attempt * _NUDGE)
                outputs[failed], good = yield from self.model.solve(points[failed, :dimension], needed=False)
                lost = good is not None
        self._keep(
            state, points[:, :dimension], outputs, (yield from self.model.solve_low_fidelity(points[:, :dimension]))
        )
        solved = self.problem.observed(outputs).sum(1).isfinite()
        true = self.likelihood.log_density(
            self.problem.residuals(outputs), points[:, dimension:]
        ) - 0.5 * points.square().sum(1)
        return (true - (yield from self.sampler.log_density(points)))[solved].nan_to_num(0, 1e6, -1e6), lost

    def _visit_rivals(self, state: State, outcome: Outcome, best: Fit) -> Solving[bool]:
        """Solve the true model in the best basins without mass, and give a region to those that may have some.

        Returns whether there are any. The cheap model's error at the answer says nothing of its error there.
        """
        rivals = [basin for basin in outcome.reported["diagnostics"]["basins"] if not basin["mode"]]
        if not (rivals := rivals[: int(min(_MOST_RIVALS, self._room))]):
            return False
        latent = Guesses.of([basin["parameters"] for basin in rivals]).latent(self.problem.prior).to(state.latent)
        outputs = (yield from self.model.solve(latent, needed=False))[0]
        cheap = yield from self.model.solve_low_fidelity(latent)
        self._keep(state, latent, outputs, cheap)
        whiten, residuals = self.likelihood.weights(best.residuals, best.latent), self.problem.residuals(cheap)
        # Nearby, the true misfit is at least the cheap one less the gap between the two models.
        least = whiten(residuals).norm(dim=1) - whiten(self.problem.residuals(outputs) - residuals).norm(dim=1)
        contenders = latent[least < math.hypot(float(whiten(best.residuals[None]).norm()), _CONTENDS)]
        state.regions = [*state.regions, *(state.regions[0] | {"mean": point} for point in contenders)]
        return len(contenders) > 0

    def _keep(self, state: State, latent: Tensor, outputs: Tensor, cheap: Tensor | None = None) -> None:
        """Add true (n, observations) `outputs` at (n, parameters) `latent` points, and the `cheap` ones if known."""
        residuals = self.problem.residuals(outputs)
        gaps = residuals - (math.nan if cheap is None else self.problem.residuals(cheap))
        gaps, good = gaps.masked_fill(~gaps.sum(1, keepdim=True).isfinite(), math.nan), residuals.sum(1).isfinite()
        pairs = zip((state.latent, state.outputs, state.gaps), (latent, outputs, gaps), strict=True)
        state.latent, state.outputs, state.gaps = (torch.cat([old, new[good]]) for old, new in pairs)

    def _move_regions(self, state: State, modes: list[Gaussian]) -> None:
        """Let each mode take the place of the nearest region. The others stay, with what was learnt of them."""
        left = list(state.regions)
        for mode in modes:
            if left:
                left.pop(int(torch.stack([(region["mean"] - mode.mean).norm() for region in left]).argmin()))
        state.regions = [*map(as_dict, modes), *left]

    def _best(self, state: State) -> Fit:
        if not len(state.latent):
            raise self.model.give_up("No solve of the true model succeeded.")
        residuals = self.problem.residuals(state.outputs)
        costs, noise = self.likelihood.profile(residuals)
        row = int((costs + 0.5 * state.latent.square().sum(1)).argmin())
        return Fit(self.problem, self.likelihood, residuals[row], noise[row])

    def _size(self, best: Fit, gaps: Tensor) -> float:
        """Return the root mean square of (n, present) `gaps`, in units of the noise."""
        return float(self.likelihood.weights(best.residuals, best.latent)(gaps).square().nanmean().sqrt())

    def _finish(self, state: State, outcome: Outcome, best: Fit, gaps: Tensor, tested: slice, error: float) -> Outcome:
        """Return the draws, which were tested at the solves in the rows `tested`, with these (n,) `gaps`."""
        stop = StopReason.CONVERGED if error <= _TOLERANCE else StopReason.BUDGET
        # The true model has tested the draws themselves, so it no longer matters how well the cheap one confirmed them.
        found = [one for one in outcome.findings if one and one.code != "unconfirmed"]
        if stop != StopReason.CONVERGED:
            found.insert(
                0, Finding("unconfirmed", error if len(gaps) else None, _TOLERANCE, str(stop), {"model_noise": 0.0})
            )
        before, residuals = state.gaps[tested], self.problem.residuals(state.outputs[tested])
        corrected = self._cheap.corrected(
            state.latent[tested],
            state.outputs[tested].index_copy(1, self.problem.present, self.problem.noise.outputs(residuals - before)),
        )
        after = residuals - self.problem.residuals(corrected)
        own = distance_report(self.model, self._size(best, before), self._size(best, after))
        reported = {
            "diagnostics": outcome.reported.get("diagnostics", {}) | own["diagnostics"],
            "notes": (*outcome.reported.get("notes", ()), *own["notes"]),
        }
        evidence = outcome.evidence if len(gaps) else None
        return replace(
            outcome,
            points=outcome.points[: self.method.draws],
            density=outcome.density[: self.method.draws],
            best=best.residuals,
            stop=stop,
            findings=found,
            evidence=evidence and (evidence[0] + float(gaps.mean()), math.hypot(evidence[1], error)),
            reported=outcome.reported | reported,
        )
