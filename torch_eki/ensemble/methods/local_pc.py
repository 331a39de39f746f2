"""A local surrogate that keeps every true solve, and asks for another only when a step depends on it."""

import math
import operator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...arguments import check_integer, check_number
from ...problem.labels import Solves
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from ...solving.model import Solving, TrueModel
from ...surrogates.local import LocalFit, sensitivity_scaling
from ..updates.base import UpdateRule
from ..updates.state import State, Step
from .archive import Archive
from .base import Method, Predictor, Redo
from .surrogate import SurrogatePredictor

# The tuned constants, under the steps of docs/local-pc.md. Lengths are in prior standard deviations.
# 1. Start
_DESIGN_STEP = 0.5  # long enough to rise above a simulator's roughness, short enough to be nearly linear
_RETRY_STEP = -0.8  # a step that failed is tried again on the other side, and shorter
_DESIGN_ROUNDS = 8  # by then a step is a fifth as long, and a shorter one would show little
_SPARE_POINTS = 2  # beyond a linear fit's, so that the error can be estimated from the start
# 2. Fit
_HALT_RATIO = 0.9  # a damped step should leave about 0.7 of the misfit; one that leaves this much was halted
_UNBENDING, _REBENDING = 0.5, 1.2  # the nonlinear terms are cut fast when they halt a rule, and restored slowly
# 3. Step
_CANDIDATES = 100  # for each extra solve; they are compared in pairs, so their cost is quadratic
_REACH = 0.5  # of the candidates, as a share of the ensemble's spread: slopes are wanted near its mean
_RELAXATION = 0.5  # each extra solve of an iteration loosens its tolerance by this share, so that it ends
_MOST_EXTRA_SOLVES = 10  # an iteration; later steps mend a point estimate
_POSTERIOR_TOLERANCE = 0.5  # a share of `tolerance`, since a posterior keeps the errors of every step
_POSTERIOR_RELAXATION = 0.2  # for the same reason slower, and spread over as many solves as directions
# 4. Check
_NOISE_SLACK = 0.5  # in noise deviations: the data cannot tell outputs apart that are this close
_WORSE_RATIO = 1.02  # a misfit may rise this much by the chance in a rule's perturbations
_WIDENING, _WIDEST = 1.5, 0.5  # a step's factor, which offsets an undamped step's shrinking, and the spread it stops at
# 5. Stop
_AGREEMENT = 0.05  # a surrogate this close to a true solve, as a share of the misfit, tells the same story
_CONFIRMATIONS = 4  # each refused stop adds a solve at the estimate; if this many do not help, more will not
_STALL_STEPS, _STALL_RATIO = 3, 0.99  # one undamped step can be unlucky, but this many must lower the misfit
# Without a budget, a posterior rule could ask for an ensemble of solves in each of hundreds of iterations.
_PATIENCE, _PATIENCE_EACH = 500, 50  # solves, and more for each direction and row of a batch: ten times a usual run's

_UNSURE_SLOPES = Redo("The slopes were too unsure for this step, and have been solved for.")
_WORSE_STEP = Redo("The true model is worse at the new mean, which the fit now knows.")
_UNCONFIRMED_STOP = Redo("The rule would stop, but the true model disagrees with the fit at the estimate.")


@dataclass(frozen=True, eq=False)
class LocalPC(Method):
    """Refit a polynomial around the ensemble mean from all solves so far. This method is not in the paper.

    A run stops by `discrepancy`, `converged` or `completed` only if a true solve at the estimate agrees. Otherwise
    it ends `stalled` or at its `budget`, with the checked ensemble that had the smallest true misfit.

    Attributes:
        tolerance: Solve again when the surrogate's estimated error, a parameter, exceeds this share of a step's noise.
        budget: The most true solves, failed ones and the final check included. None sets no limit for a point
            estimate, and 500 + 50 (parameters + batch) for a posterior.
        batch: Give the model a multiple of this many rows at a time, as far as the budget allows.
        solves: (solves, parameters) and (solves, observations) of the same model, in physical units, such as an
            earlier `result.solves`. They are not counted again. Tables are matched by their labels.
    """

    tolerance: float = 0.08
    budget: int | None = None
    batch: int = 1
    solves: tuple[Tensor, Tensor] | None = None

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance)
        check_integer("batch", self.batch, 1)
        if self.budget is not None:
            check_integer("budget", self.budget, 1)
        if self.solves is not None:
            object.__setattr__(self, "solves", Solves.of(self.solves))

    def predictor(self, model: TrueModel, update: UpdateRule, start: State, random: RandomStream) -> Predictor:
        return _LocalPredictor(self, model, update, start, random)


@dataclass(frozen=True)
class _Progress:
    """How a run is going.

    Attributes:
        scaling: (directions, directions) from the latest slopes.
        best: (samples, parameters) the checked ensemble with the smallest true misfit, if there is one.
        recent: The misfits before the latest undamped steps.
        misfit: The misfit before the latest step.
        bending: The factor on the nonlinear terms.
        extra, rejections, doubts: Solves for the slopes, steps refused and stops refused, in this iteration.
    """

    scaling: Tensor
    best: Tensor | None = None
    best_outputs: Tensor | None = None
    best_misfit: float = math.inf
    recent: tuple[float, ...] = ()
    misfit: float = math.inf
    bending: float = 1.0
    extra: int = 0
    rejections: int = 0
    doubts: int = 0


@dataclass(frozen=True)
class _Check:
    """What the true model says of a step's new mean.

    Attributes:
        solved: Whether there is a true solve at all.
        fits: Its misfit meets the rule's target.
        agrees: The fit had predicted it.
        worse: Its misfit is above both the old one and what the fit promised.
    """

    solved: bool
    misfit: float
    fits: bool
    agrees: bool
    worse: bool


class _LocalPredictor(SurrogatePredictor):
    """The numbers in the comments are the steps of docs/local-pc.md."""

    _latest: tuple[tuple[Tensor, ...], tuple[LocalFit, Tensor]] | None = None

    def __init__(
        self, method: LocalPC, model: TrueModel, update: UpdateRule, start: State, random: RandomStream
    ) -> None:
        super().__init__(model, random)
        self.method, self.target = method, update.target(self.problem.noise_level, self.problem.observed_count)
        self.archive = Archive(self.problem, start.ensemble, not update.localization and method.solves is None)
        if method.solves is not None:
            self.archive.add_earlier(*Solves.of(method.solves).aligned(self.problem.prior.names, self.problem.axes))
        self.directions, self.batch = self.archive.directions, method.batch
        self.tolerance = method.tolerance * math.sqrt(self.directions)
        self.relaxation, self.most_extra = 1 + _RELAXATION, _MOST_EXTRA_SOLVES
        if self.target is None:
            self.tolerance *= _POSTERIOR_TOLERANCE
            self.relaxation, self.most_extra = 1 + _POSTERIOR_RELAXATION / self.directions, len(start.ensemble)
        self.progress = _Progress(torch.eye(self.directions, dtype=torch.float64, device=self.problem.device))
        if method.budget is not None:
            least = max(1, self.directions + _SPARE_POINTS + 2 - len(self.archive))
            check_integer("budget", method.budget, least, "The first fit and one check need that many solves.")
            model.budget = method.budget
        elif self.target is None:
            model.budget = _PATIENCE + _PATIENCE_EACH * (self.directions + method.batch)

    def prepare(self, state: State) -> Solving[None]:
        # 1. Start: solve the mean, and one step along each direction that the solves so far do not span.
        center, batch = state.answer.mean(0), self.batch
        for attempt in range(_DESIGN_ROUNDS + 1):
            known, unseen = len(self.archive), self.archive.unseen()
            spare = max(0, self.directions + 1 + _SPARE_POINTS - max(1, known) - len(unseen))
            if not len(unseen) and not spare:
                return
            if attempt == _DESIGN_ROUNDS or self._left() <= 1:
                raise self.model.give_up(f"Only {known} points of LocalPC's first design could be solved.")
            needed = len(unseen) + spare + (not known)
            spare += int(min(-needed % batch, max(0, self._left() - needed - 1)))  # a full batch, if a check remains
            steps = torch.cat([_DESIGN_STEP * _RETRY_STEP**attempt * unseen, self._draws(state, spare)])
            yield from self._solve(center + steps, None if known else state.answer)

    def predict(self, state: State) -> Solving[tuple[Tensor, Tensor | None]]:
        # 2. Fit around the mean.
        yield from ()
        self.center = state.answer.mean(0)
        self.fit, self.used = self._fit(state)
        weights = self.fit.weights(self.archive.project(state.ensemble - self.center), self.progress.bending)
        if self.target is None:
            return weights @ self.used, None
        # The discrepancy is judged at the estimate, so the mean prediction is made the output there.
        at_center = self.model.checked(self.center)
        at_center = self.fit.center_weights @ self.used if at_center is None else at_center
        return (weights - weights.mean(0)) @ self.used + at_center, None

    def surrogate_at(self, latent: Tensor) -> Tensor:
        return self.fit.weights(self.archive.project(latent - self.center)) @ self.used

    def final_claim(self, latent: Tensor, outputs: Tensor) -> None:
        """There is none to doubt: `review` has confirmed the result."""

    def review(self, old: State, step: Step) -> Solving[Step | Redo]:
        # 3. Step, but only on slopes that are sure enough.
        unsure = self._slopes_are_unsure(step)
        if unsure and self._left() > 1:
            yield from self._learn_slopes(old)
            return _UNSURE_SLOPES

        # 4. Check the new mean with the true model, unless the fit is sure there and nothing is at stake.
        step = self._widened(step)
        self._note(scaling=sensitivity_scaling(self.fit.slopes))
        fit, _ = self._fit(step.state)
        at_stake = unsure or step.stop is not None or self._stalls(step.misfit)
        if not at_stake and fit.error(fit.value_variance, step.regularization or 1) <= self.tolerance:
            return self._accept(step)
        check = yield from self._check(step, fit)

        # 5. Stop only if the true model agrees.
        return self._go_on(step, check) if step.stop is None else self._stop(step, check)

    def _slopes_are_unsure(self, step: Step) -> bool:
        if step.regularization is None or self.progress.extra >= self.most_extra:
            return False
        error = self.fit.error(self.fit.slope_variance, step.regularization)
        return not error <= self.tolerance * self.relaxation**self.progress.extra

    def _learn_slopes(self, state: State) -> Solving[None]:
        yield from self._solve(self.center + self._explore(self.fit, state, self.batch))
        self._note(extra=self.progress.extra + self.batch)
        self.refinements += 1

    def _check(self, step: Step, fit: LocalFit) -> Solving[_Check]:
        """Solve the new mean, around which `fit` was made, and compare it with the fit that the step was made on."""
        mean = step.state.answer.mean(0)
        outputs = self.model.checked(mean)
        if outputs is None and self._left() > 0:
            filling = mean + self._explore(fit, step.state, self.batch - 1)
            outputs = yield from self._solve(filling, step.state.answer)
            self.refinements += 1
        if outputs is None:
            return _Check(solved=False, misfit=math.inf, fits=False, agrees=False, worse=True)
        true, claimed = self.problem.residuals(torch.stack([outputs, self.compare(mean, outputs)]))
        misfit, promised, gap = torch.stack([true, claimed, true - claimed]).norm(dim=1).tolist()
        return _Check(
            solved=True,
            misfit=misfit,
            fits=self.target is not None and misfit <= self.target,
            agrees=gap <= max(_NOISE_SLACK, _AGREEMENT * misfit),
            worse=misfit > _WORSE_RATIO * max(step.misfit, promised) + _NOISE_SLACK,
        )

    def _go_on(self, step: Step, check: _Check) -> Step | Redo:
        """Judge a step after which the rule would go on."""
        if self._left() == 0 and not check.fits:
            return self._end(step, StopReason.BUDGET)
        if self._stalls(check.misfit) and not (check.worse or check.fits):
            return self._end(step, StopReason.STALLED)
        if check.worse and not self.progress.rejections:
            self._note(rejections=1)
            return _WORSE_STEP
        return self._accept(step)

    def _stop(self, step: Step, check: _Check) -> Step | Redo:
        """Judge a step with which the rule would stop."""
        if step.stop == StopReason.MAX_ITERATIONS and check.solved:
            return step if self.target is None else self._end(step, step.stop)
        if check.fits if step.stop == StopReason.DISCREPANCY else check.agrees:
            return step
        if self._left() == 0 and not check.fits:
            return self._end(step, StopReason.BUDGET)
        self._note(doubts=self.progress.doubts + 1)
        return _UNCONFIRMED_STOP if self.progress.doubts < _CONFIRMATIONS else self._end(step, StopReason.STALLED)

    def _accept(self, step: Step) -> Step:
        recent = (*self.progress.recent, step.misfit)[-_STALL_STEPS:] if self._undamped(step) else ()
        # A rule takes nonlinear spread for slopes that it could follow. If that halts it, it is shown less of it.
        halted = self.target is not None and not recent and step.misfit > _HALT_RATIO * self.progress.misfit
        bending = min(1.0, (_UNBENDING if halted else _REBENDING) * self.progress.bending)
        self._note(recent=recent, misfit=step.misfit, bending=bending, extra=0, rejections=0, doubts=0)
        return step

    def _undamped(self, step: Step) -> bool:
        """Say whether a rule that seeks a point estimate took a full step and has still not reached its target."""
        return self.target is not None and step.stop is None and (step.regularization or 1) <= 1

    def _widened(self, step: Step) -> Step:
        """Undamped steps shrink the ensemble until it only creeps. Widen it, as one would a trust region."""
        if not self._undamped(step):
            return step
        members = step.state.ensemble
        factor = (_WIDEST / members.var(0).mean().sqrt()).clamp(1, _WIDENING)
        return replace(step, state=replace(step.state, ensemble=members.mean(0).lerp(members, factor)))

    def _stalls(self, misfit: float) -> bool:
        recent = self.progress.recent
        return len(recent) >= _STALL_STEPS and misfit > _STALL_RATIO * recent[-_STALL_STEPS]

    def _end(self, step: Step, reason: StopReason) -> Step:
        """Stop with the best ensemble that was checked."""
        best = self.progress.best
        if best is None:
            raise self.model.give_up("No ensemble mean could be solved.")
        self.model.remember(best.mean(0), self.progress.best_outputs)
        misfit = step.misfit if step.regularization else self.progress.best_misfit
        return Step(State(best, iteration=step.state.iteration), misfit, step.regularization, reason)

    def _solve(self, points: Tensor, ensemble: Tensor | None = None) -> Solving[Tensor | None]:
        """Solve and keep (n, parameters) `points`, and check the mean of a (samples, parameters) `ensemble`.

        Returns the (observations,) outputs at that mean, unless it failed. One solve is held back for a check.
        """
        points = points[: int(min(len(points), self._left() - 1))]
        if ensemble is None:
            self.archive.add(*(yield from self.model.solve_good(points)))
            return None
        mean, found = ensemble.mean(0), None
        latent, outputs = yield from self.model.solve_good(torch.cat([mean[None], points]))
        self.archive.add(latent, outputs)
        if len(latent) and torch.equal(latent[0], mean):
            found = outputs[0]
            self.model.remember(mean, found)
        elif (found := (yield from self.model.check(ensemble))) is not None:
            self.archive.add(mean[None], found[None])
        misfit = math.inf if found is None else self.problem.misfit(found)
        if misfit < self.progress.best_misfit:
            self._note(best=ensemble, best_outputs=found, best_misfit=misfit)
        return found

    def _fit(self, state: State) -> tuple[LocalFit, Tensor]:
        """The fit that judged a step serves the next iteration too, unless a solve has come since."""
        basis = state.ensemble, state.answer, self.archive.latent, self.progress.scaling
        if self._latest is None or not all(map(operator.is_, basis, self._latest[0])):
            self._latest = basis, self.archive.fit(state.answer.mean(0), state.ensemble, self.progress.scaling)
        return self._latest[1]

    def _explore(self, fit: LocalFit, state: State, count: int) -> Tensor:
        """Return the (count, parameters) offsets along the ensemble's spread that would teach most."""
        if count == 0:
            return state.ensemble[:0]
        candidates = self.archive.project(self._draws(state, _CANDIDATES + 2 * count))
        return self.archive.lift(fit.most_informative(candidates, count))

    def _draws(self, state: State, count: int) -> Tensor:
        spread = state.ensemble - state.ensemble.mean(0)
        return _REACH / math.sqrt(len(spread)) * self.random.normal(count, len(spread)) @ spread

    def _left(self) -> float:
        return self.model.budget - self.model.evaluations

    def _note(self, **changes: Any) -> None:
        self.progress = replace(self.progress, **changes)

    def kept(self) -> tuple[Tensor, Tensor]:
        return self.archive.latent, self.archive.outputs

    def keep(self, latent: Tensor, outputs: Tensor) -> None:
        self.archive.add(latent, outputs)

    def state_dict(self) -> dict[str, Any]:
        solves = {"latent": self.archive.latent, "outputs": self.archive.outputs}
        return super().state_dict() | solves | {"progress": dict(vars(self.progress))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.archive.latent, self.archive.outputs = state["latent"], state["outputs"]
        self.progress = _Progress(**state["progress"])
