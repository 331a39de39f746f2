"""One run: rounds of slopes, a descent and a test on fresh draws, until the estimated error is small."""

import logging
import math
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...arguments import check_integer
from ...checks.finding import Finding
from ...checks.fit import Fit
from ...checks.low_fidelity import distance_report, screen
from ...errors import TooManyFailures
from ...problem.noise.likelihood import Likelihood
from ...randomness import RandomStream
from ...results.record import as_dict
from ...results.stop_reason import StopReason
from ...solving.kept import usable_solves
from ...solving.model import Solving, TrueModel
from ..guesses import Guesses
from ..low_fidelity.cheap import Cheap
from ..outcome import Outcome, Progress
from ..settings import Posterior
from . import draws, findings
from .answer import Answer
from .approximation import Approximation
from .errors import Errors, estimate_errors
from .modes import Modes
from .plan import FIRST_MODES, MOST_MODES, ROUND_PAIRS, Plan, next_round
from .probe import MOST_STEPS, VOLUME_PROBES, Probe

_OPENING = 4 + 2 * ROUND_PAIRS + 6  # solves beside the first slopes: a centre, its difference step, pairs, and steps
_FIRST_TRIES = 10  # points, of which one must be solved
_SETTLING_STEPS = 4  # that bring the centre to the mean before slopes are measured there
_MOVED = 0.6  # a staleness from which the pairs so far belong to another place
_TOO_WIDE = 2.0  # their variance over the answer's, from which they overstate its curvature too much
_MOST_ROUNDS = 30
_BREAK_EVEN = 0.5  # a low fidelity saves about half of the true solves, for about as many cheap ones as there were
_MOST_SCALARS = 6  # those whose volume shift is measured, at five solves each
_FARTHEST = 1.5  # deviations, beyond which a first-order shift means nothing
_USUAL_ROUNDS, _DEAR = 4, 1000  # for the cost that is stated beforehand; from this many solves it is a logged warning

log = logging.getLogger("torch_eki")


@dataclass
class State:
    """All that a run keeps between two rounds.

    Attributes:
        noise: (unknowns,) the noise's latest latent variables.
        measured_at: (j,) where the slopes were last measured, along the modes.
        exact: The modes along which the slopes are the true model's. Any others are the low fidelity's.
        steps: The difference step of the true model, and of the low fidelity if that is in use.
        stales: The staleness after each refresh.
        tested: (n, observations) the true outputs at the latest draws, if some observations are missing.
        solved, failed: The draws that were solved in the pairs that are kept, and how many of them failed for good.
        objection: Why the low fidelity is not in use, as the attributes of a finding.
    """

    approximation: Approximation
    noise: Tensor
    measured_at: Tensor
    tested: Tensor
    rounds: int = 0
    exact: int = 0
    steps: list[float] = field(default_factory=list)
    stales: list[float] = field(default_factory=list)
    solved: int = 0
    failed: int = 0
    objection: dict[str, Any] | None = None


class Linearized:
    """A stage is one round. The solves are too large to keep, so the state is the linear model that they gave."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int, modes: Modes | None = None) -> None:
        self.model, self.problem, self.method, self.seed = model, model.problem, method, seed
        self.modes, self.likelihood = modes or Modes(self.problem.prior), Likelihood(self.problem.noise)
        self.probe, self.cheap = Probe(model, self.modes, method.batch), Probe(Cheap(model), self.modes, 1)
        self.first = min(self.modes.dimension, self.modes.required + FIRST_MODES)
        if method.budget is not None:
            advice = f"The first slopes take {self.first} solves, and their test the rest."
            check_integer("budget", method.budget, self.first + _OPENING, advice)
        self.state: State | None = None

    def stage(self) -> Solving[Progress | Outcome]:
        """Make one round, or finish."""
        random = RandomStream(self.seed, f"round {self.state.rounds if self.state else 0}", self.problem.device)
        if self.state is None:
            state = yield from self._begin(random)
            plan = Plan(0 if len(state.steps) > 1 else self.first, 0, ROUND_PAIRS)
        else:
            state, (answer, errors) = replace(self.state), self._judged(self.state)
            wanted, affordable = self._next(state, answer, errors)
            if affordable is None:
                return (yield from self._finish(state, answer, errors, wanted is None, random))
            plan, left = affordable, self.probe.room - self._cost(affordable, state.exact)
            state.approximation = yield from self.probe.descend(answer, min(_SETTLING_STEPS, left // self.probe.batch))
            if (
                errors
                and (plan.refresh or not state.exact)
                and (errors.outdated > _MOVED or errors.loose > errors.stale)
            ):
                state.solved = state.failed = 0
                state.approximation = state.approximation.with_pairs(slice(0 if errors.swamped else None))
        yield from self._round(state, plan, random)
        answer, errors = self._judged(state)
        state.noise, state.rounds = answer.noise, state.rounds + 1
        if errors and (plan.refresh or not plan.exact):
            state.stales = [*state.stales, errors.outdated]
        self.state = state
        return self._progress(state, answer, errors)

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        """The draws are ranked alike, so that the estimate is their mean."""
        yield from ()
        return torch.zeros_like(points[:, 0])

    def solves(self) -> None:
        """They are not kept."""

    def state_dict(self) -> dict[str, Any]:
        state = self.state and as_dict(self.state) | {"approximation": as_dict(self.state.approximation)}
        return {"linearized": state}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        state = stored["linearized"]
        self.state = state and State(**state | {"approximation": Approximation(**state["approximation"])})

    def _begin(self, random: RandomStream) -> Solving[State]:
        """Find a first point that can be solved, from the low fidelity's answer if there is one."""
        problem, modes, start, objection = self.problem, self.modes, None, None
        if not isinstance(self.model, Cheap):
            if problem.low_fidelity is not None:
                objection = (yield from screen(self.model, random, self.method.batch, _BREAK_EVEN)).objection
                start = None if objection else (yield from self._cheap_answer())
                objection = objection or (None if start else Finding("low_fidelity_unused", subject="failed"))
            if start is None:
                self._state_cost()
        center = self._guess() if start is None else start.approximation.center
        for attempt in range(int(min(_FIRST_TRIES, self.probe.room - self.first))):
            point = center + attempt / _FIRST_TRIES * random.normal(len(center))
            if not (residuals := (yield from self.probe.solve(point[None]))[0])[0].isnan():
                break
        else:
            raise self.model.give_up("No point near the prior's centre gave outputs that the noise model allows.")
        steps = [(yield from self.probe.difference_step(point, residuals)), *(start.steps if start else ())]
        offsets, none = point.new_zeros(0, min(modes.dimension, modes.required + MOST_MODES)), residuals[None][:0]
        approximation = Approximation(
            point, residuals, point.new_zeros(len(point), len(residuals)), offsets, none, none
        )
        noise = start.noise if start else point.new_zeros(self.likelihood.unknowns)
        tested = problem.observations[None][:0]
        return State(
            approximation, noise, point, tested, steps=steps, objection=asdict(objection) if objection else None
        )

    def _cheap_answer(self) -> Solving[State | None]:
        """Make a whole run on the low fidelity. Returns its last state, or None if it gave no answer."""
        run = Linearized(Cheap(self.model), Posterior(guesses=self.method.guesses), self.seed, self.modes)
        with suppress(TooManyFailures):
            while run.state is None or run._next(run.state, *run._judged(run.state))[1]:
                yield from run.stage()
            return run.state
        return None

    def _guess(self) -> Tensor:
        """Return the (k,) first centre: the user's first guess, the best earlier solve, or the prior's centre."""
        latent = self.problem.observations.new_zeros(1, self.modes.dimension)
        if self.method.guesses is not None:
            latent = Guesses.of(self.method.guesses).latent(self.problem.prior)[:1].to(latent)
        elif self.method.solves is not None and len((solves := usable_solves(self.problem, self.method.solves))[0]):
            costs = self.likelihood.profile(self.problem.residuals(solves[1]))[0] + 0.5 * solves[0].square().sum(1)
            latent = solves[0][costs.argmin()][None]
        return self.modes.coordinates(latent, self.first)[0]

    def _state_cost(self) -> None:
        if (required := self.modes.required) > 2 * FIRST_MODES:
            solves = _USUAL_ROUNDS * (self.first + _OPENING)
            log.log(
                logging.WARNING if solves > _DEAR and self.method.budget is None else logging.INFO,
                "%d parameters have no smooth prior, so each round of slopes takes a solve for each: expect about %d "
                "solves in all. A budget caps that; a GaussianField prior or a Differentiable model lowers it.",
                required,
                solves,
            )

    def _round(self, state: State, plan: Plan, random: RandomStream) -> Solving[None]:
        """Measure slopes, descend on them, and solve draws."""
        old, stale_pairs = state.approximation, 0 if state.solved else len(state.approximation.evens)
        count, again = max(plan.exact, len(old.center)), plan.refresh > 0 or not state.exact
        center, slopes = (
            pad(old.center, (0, count - len(old.center))),
            pad(old.slopes, (0, 0, 0, count - len(old.center))),
        )
        if again and plan.exact < count and not (cheap := (yield from self.cheap.solve(center[None]))[0])[0].isnan():
            slopes[plan.exact :] = yield from self.cheap.slopes(
                center, cheap, torch.arange(plan.exact, count), state.steps[1]
            )
        chosen = torch.cat([torch.arange(plan.refresh), torch.arange(state.exact, plan.exact)])
        slopes[chosen] = yield from self.probe.slopes(center, old.residuals, chosen, state.steps[0])
        approximation = old.with_slopes(slopes, plan.refresh)
        state.exact, state.measured_at = plan.exact, center if again else state.measured_at

        most = (self.probe.room - 2 * plan.pairs) // self.probe.batch
        approximation = yield from self.probe.descend(self._answer(approximation, state), min(MOST_STEPS, most))
        if (pairs := int(min(plan.pairs + -2 * plan.pairs % self.probe.batch // 2, self.probe.room // 2))) > 0:
            # Drawn from an answer that the curvature has widened, they would show more curvature and widen it again.
            offsets = self._answer(approximation, state).straightened.offsets(pairs, random)
            approximation, failed, tested = yield from self.probe.pairs(approximation, offsets)
            approximation = approximation.with_pairs(slice(stale_pairs, None))
            older = len(approximation.evens) - pairs
            if (
                older > 0
                and self._answer(approximation, state).straightened.overdispersion(approximation.offsets[:older])
                > _TOO_WIDE
            ):
                approximation = approximation.with_pairs(slice(older, None))
            state.tested = torch.cat([state.tested[: len(state.tested) * bool(state.solved)], tested])
            state.solved, state.failed = state.solved + 2 * pairs, state.failed + failed
        state.approximation = approximation

    def _answer(self, approximation: Approximation, state: State) -> Answer:
        return Answer(approximation, self.modes, self.likelihood, state.noise)

    def _judged(self, state: State) -> tuple[Answer, Errors | None]:
        """Return a state's answer, and its errors if enough pairs were solved to tell."""
        answer = self._answer(state.approximation, state)
        return answer, estimate_errors(answer, state.measured_at, state.exact) if len(
            state.approximation.evens
        ) > 1 else None

    def _next(self, state: State, answer: Answer, errors: Errors | None) -> tuple[Plan | None, Plan | None]:
        """Return the round that would help, and as much of it as the budget allows."""
        if state.rounds >= _MOST_ROUNDS or state.failed > max(2 * ROUND_PAIRS, state.solved / 4):
            return None, None
        wanted: Plan | None = Plan(state.exact, 0, ROUND_PAIRS)
        if errors is not None:
            wanted = next_round(answer, errors, state.exact, state.stales, len(state.steps) > 1)
        return wanted, wanted and self._affordable(wanted, state.exact)

    def _cost(self, plan: Plan, exact: int) -> int:
        slopes = plan.refresh + plan.exact - exact
        return slopes + -slopes % self.probe.batch + 2 * plan.pairs

    def _affordable(self, plan: Plan, exact: int) -> Plan | None:
        """Return as much of a `plan` as the budget allows, if that is anything. `exact` modes have slopes so far."""
        room = self.probe.room
        if self._cost(plan, exact) <= room:
            return plan
        if plan.exact == exact and not plan.refresh:
            return plan._replace(pairs=int(room // 2)) if room >= 2 else None
        left = int(room - 2 * plan.pairs) // self.probe.batch * self.probe.batch
        refresh = plan.refresh if plan.refresh <= left else 0
        more = min(plan.exact - exact, left - refresh)
        return Plan(exact + more, refresh, plan.pairs) if refresh or more > 0 else None

    def _progress(self, state: State, answer: Answer, errors: Errors | None) -> Progress:
        fit = Fit(self.problem, self.likelihood, state.approximation.residuals, answer.noise)
        diagnostics = {"modes": float(state.exact)} | (errors._asdict() if errors else {})
        spread = float(answer.std.square().mean().sqrt())
        return Progress(
            self.modes.latent(answer.mean[None]), spread, fit.misfit, fit.noise, errors and errors.total, diagnostics
        )

    def _finish(
        self, state: State, answer: Answer, errors: Errors | None, complete: bool, random: RandomStream
    ) -> Solving[Outcome]:
        parts, pulls = answer.scalars(int(min(_MOST_SCALARS, (self.probe.room - VOLUME_PROBES) // (VOLUME_PROBES + 1))))
        shifts, move = 0 * pulls[:, 0], 0 * answer.mean
        if len(parts) and errors and not errors.straight:
            shifts = yield from self.probe.volume_shifts(answer, answer.covariance_times(pulls), random)
            move = answer.shifted(pulls, shifts.clamp(-_FARTHEST, _FARTHEST))
        found = draws.draw(answer, move, self.method.draws, random)
        stop = StopReason.STALLED if complete else StopReason.BUDGET
        doubt = findings.unconfirmed(errors, stop)
        reported: dict[str, Any] = {"diagnostics": {}, "notes": ()}
        if len(state.steps) > 1:
            reported = yield from self._distances(answer)
        if errors:
            reported["diagnostics"] |= {
                "estimated_error": errors.total,
                "informed_directions": errors.informed,
                "modes": state.exact,
            }
            note = (
                f"The data inform about {errors.informed:.0f} directions. Slopes along {state.exact} modes and a test "
                f"on {state.solved} draws put the error at about {errors.total:.2f} standard deviations."
            )
            reported["notes"] = (note, *reported["notes"])
        return Outcome(
            found.points,
            torch.zeros_like(found.points[:, 0]),
            draws.anomalies(answer, self.problem.present, state.tested),
            found.residuals,
            stop if doubt else StopReason.CONVERGED,
            [
                doubt,
                findings.leaning([self.modes.name(part) for part in parts.tolist()], shifts),
                findings.failing(state.failed, state.solved, self.model.first_cause),
                Finding(**state.objection) if state.objection else None,
            ],
            evidence=errors
            and (found.evidence[0], math.hypot(found.evidence[1], errors.of_evidence(len(state.approximation.evens)))),
            reported=reported,
        )

    def _distances(self, answer: Answer) -> Solving[dict[str, Any]]:
        """Report how far the true model is from the low fidelity at the centre, and from the linear model at draws."""
        approximation, weights = answer.approximation, answer.mode.weights
        gap = approximation.residuals - (yield from self.cheap.solve(approximation.center[None]))[0]
        misses = weights(approximation.evens - approximation.bias + approximation.unexplained)
        return distance_report(self.model, *(float(part.square().mean().sqrt()) for part in (weights(gap), misses)))
