"""The check that ends an ensemble method's run: which solves it spends, and which warnings follow."""

import math
from typing import Any

import torch
from torch import Tensor

from ...checks import misfit as misfits
from ...checks.finding import Finding, stored
from ...checks.fit import Fit
from ...checks.judge import judge
from ...checks.model_noise import model_noise, scatter
from ...problem.priors.swaps import SAME, is_of_terms, likely_swaps
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from ...solving.model import Solving
from ..methods.base import Predictor
from ..methods.direct import DirectPredictor
from ..methods.surrogate import SurrogatePredictor
from ..updates.base import UpdateRule
from ..updates.state import Step
from . import findings
from .mirrored_pairs import mirrored_pairs
from .spread_test import MOST_PARAMETERS, SpreadTest, Verdict, comparable

_UNEXPLAINED = 0.15  # of the noise: if fits miss the true solves by more, the model may have noise of its own
_NUDGE, _PLACES = 3e-3, (1, -1, 2, -2)  # a step that changes the outputs by this share of the noise, and its multiples
# A rule that takes its slopes over its own spread can shrink into one ripple of a rough model. An answer this narrow,
# in prior deviations, is tested this many of its own away, and at least so far that float32 sees the step.
_NARROW, _FAR, _LEAST_STEP = 1e-3, 100, 1e-5
_MOST_SWAPPED, _PREFERRED = 20, 0.5  # parameters; and the gain in log prior density that is worth a solve
_SPARE_SOLVES = 5  # beyond a linear fit's; the fewer, the nearer, and the less a smooth model bends among them
_UNTESTED = (
    "The spread was not tested against the model, as there are too many parameters for that. It is right only if the "
    "model is nearly linear. Posterior() tests its answer at every size."
)


class FinalCheck:
    """The true model is asked for the estimate, for a few points of its spread, and about its own roughness.

    Args:
        step: The last step.
        members: (members, parameters) the last latent points that were predicted.
        outputs: (members, observations) their predictions.
    """

    def __init__(
        self, predictor: Predictor, update: UpdateRule, step: Step, members: Tensor, outputs: Tensor, seed: int
    ) -> None:
        self.predictor, self.model, self.problem = predictor, predictor.model, predictor.problem
        self.surrogate = predictor if isinstance(predictor, SurrogatePredictor) else None
        self.step, self.members, self.outputs = step, members, outputs
        self.answer, self.random = step.state.answer, RandomStream(seed, "final check", self.problem.device)
        self.mean, self.gaussian = self.answer.mean(0), update._gaussian(step.state) is not None
        self.exact, self.localized = update._has_exact_moments(step.state), bool(update.localization)
        noise = self.problem.noise_level, self.problem.observed_count
        self.target, self.published = update.target(*noise), update._as_published(*noise)

    def ending(self) -> Solving[dict[str, Any]]:
        """Return what the result holds beside the loop's state."""
        problem = self.problem
        prediction = yield from self.model.check(self.answer)
        self.anomalies = findings.linearized_anomalies(self.members, self.outputs, self.answer)
        whitened = problem.noise.whiten_(problem.observed(self.anomalies).clone())
        collapse = findings.collapsed(self.answer, whitened)
        unfinished = findings.unfinished(self.step.stop, self.target, self.model.evaluations)
        untested = self.target is None and not (collapse or unfinished or comparable(self.answer))
        if prediction is None:
            prediction, groups = torch.full_like(problem.observations, math.nan), {}
            found = [Finding("failed_at_estimate"), unfinished, findings.outlying_solves(self.model)]
        else:
            fit, coupled = Fit.at(problem, prediction), None
            groups = fit.by_group
            if untested and problem.prior.dimension > MOST_PARAMETERS:
                expected, coupled = yield from mirrored_pairs(problem, self._solve, self.answer, self.random)
                if expected is not None and problem.misfit(expected) < problem.misfit(prediction):
                    fit = Fit.at(problem, expected)
            found = [*(yield from self._findings(fit, prediction, unfinished)), coupled]
        if untested and not self.exact:
            found.append(findings.few_members(self.answer, whitened, self.localized))
        own, reported = self.predictor._reported()
        return (
            stored([*found, collapse, own])
            | reported
            | {
                "stop_reason": str(self.step.stop),
                "misfit": problem.misfit(prediction),
                "group_misfits": groups,
                "notes": (_UNTESTED,) * untested + reported.get("notes", ()),
                "prediction": prediction.to(problem.dtype),
                "prediction_std": self.anomalies.norm(dim=0).to(problem.dtype),
                "has_error_bars": self.target is None and not collapse and not (unfinished and unfinished in found),
            }
        )

    def _findings(self, fit: Fit, prediction: Tensor, unfinished: Finding | None) -> Solving[list[Finding | None]]:
        """Judge the answer, given the true (observations,) `prediction` at its mean, and the finding of a cut run."""
        problem, stop, misfit = self.problem, self.step.stop, self.problem.misfit(prediction)
        expected = self.surrogate.final_claim(self.mean, prediction) if self.surrogate else None
        claimed = None if expected is None else problem.misfit(expected)
        unconfirmed = findings.surrogate_off(misfit, claimed, self.target)
        allowance = findings.allowance(problem, self.target, self.published)
        poor = misfits.is_large(fit, allowance)
        better = findings.better_solve(self.model, self.answer, misfit, far_only=not poor)

        # A rule that only refines one Gaussian can hover around the right one for ever.
        verdict, hovering = Verdict(unexplained=0.0), stop == StopReason.MAX_ITERATIONS and self.gaussian
        if self.target is None and not (poor or unconfirmed) and (hovering or not unfinished):
            verdict = yield from self._test_spread(prediction)
            unfinished = None if verdict.confirmed else unfinished
        elif self.target is not None and not self.published:
            verdict = Verdict(unexplained=self._unexplained(prediction))
        doubts = [
            better if self.target is None and not poor else None,
            unfinished,
            unconfirmed,
            findings.wrong_spread(problem.prior, verdict),
        ]

        rippled = self.gaussian and (yield from self._in_a_ripple(misfit))
        suspect = rippled or poor or any(doubts) or verdict.unexplained > _UNEXPLAINED
        if suspect and not self.published and (stochastic := (yield from self._test_repeatability(prediction))):
            # Its noise explains the better solves and the errors of every fit.
            return [stochastic, misfits.large(fit, self.mean, allowance), unfinished]
        if rippled:
            return [Finding("ripple"), unfinished]
        if poor or any(doubts):
            doubts.append(findings.outlying_solves(self.model))
        anomalies = self.anomalies if self.target is None else None
        shared = judge(fit, self.mean, anomalies, allowance=allowance, cause=better)
        doubts = [*shared, *doubts] if poor else [*doubts, *shared]
        if self.target is None and not any(doubts):
            doubts.append((yield from self._likelier_twin(prediction)))
        if stop == StopReason.DISCREPANCY and not poor:
            doubts.append(findings.early_stop(problem.residuals(self.outputs), self.step.state.iteration))
        return doubts

    def _test_spread(self, prediction: Tensor) -> Solving[Verdict]:
        """Test the answer, given the true (observations,) `prediction` at its mean."""
        test = SpreadTest(self.problem, self._solve, self.answer, self.gaussian, prediction, self.random)
        if isinstance(self.predictor, DirectPredictor):
            return (yield from test.of_true_solves(self.members, self.outputs))
        if self.surrogate is None:
            return (yield from test.of_predictions(self.members, self.outputs))
        return (yield from test.of_surrogate(self.surrogate.surrogate_at, self.surrogate.kept()))

    def _likelier_twin(self, prediction: Tensor) -> Solving[Finding | None]:
        """If the prior prefers the answer with two terms swapped, see whether that repeats its true `prediction`."""
        prior = self.problem.prior
        if not 4 <= prior.dimension <= _MOST_SWAPPED:
            return None
        orders, points = likely_swaps(prior, self.mean, self.answer.std(0), -_PREFERRED)
        if not orders or not is_of_terms(orders[0]):
            return None
        latent, outputs = yield from self._solve(points[:1])
        if not len(latent) or not torch.equal(latent[0], points[0]):
            return None
        if not self.problem.residuals(torch.stack([prediction, outputs[0]])).diff(dim=0).norm() < 0.01 * SAME:
            return None
        return findings.likelier_twin(prior, orders[0])

    def _in_a_ripple(self, misfit: float) -> Solving[bool]:
        """Say whether a very narrow answer, whose mean has this `misfit`, fits about as well far outside its spread."""
        std = self.answer.std(0)
        if not std.min() < _NARROW:
            return False
        column = std.argmin(0, keepdim=True)
        point = self.mean.index_add(0, column, (_FAR * std[column]).clamp_min(_LEAST_STEP))
        latent, outputs = yield from self._solve(point[None])
        solved = bool(len(latent)) and torch.equal(latent[0], point)
        return solved and self.problem.misfit(outputs[0]) ** 2 - misfit * misfit < _FAR**2 / 10

    def _unexplained(self, prediction: Tensor) -> float:
        """Return how far a smooth fit misses the solves near the estimate, whose true `prediction` is (observations,).

        The unit is a noise deviation an observation. With too few solves to tell, it is infinite.
        """
        solves = self.surrogate.kept() if self.surrogate else (self.members, self.outputs)
        if solves is None:
            assert self.surrogate is not None
            outputs = torch.cat([prediction[None], self.surrogate.surrogate_at(self.mean[None])])
            return float(self.problem.residuals(outputs).diff(dim=0).square().mean().sqrt())
        if (spare := min(_SPARE_SOLVES, len(solves[0]) - len(self.mean) - 1)) < 1:
            return math.inf
        rows = (solves[0] - self.mean).norm(dim=1).argsort()[: len(self.mean) + 1 + spare]
        return float(scatter(solves[0][rows] - self.mean, self.problem.residuals(solves[1][rows])))

    def _test_repeatability(self, prediction: Tensor) -> Solving[Finding | None]:
        """Solve so near the mean that a smooth model would repeat its true (observations,) `prediction`.

        If it does not, more solves along the same line tell scatter from a steep slope.
        """
        member, residuals = self.members[-1], self.problem.residuals(prediction[None])
        change = float((self.problem.residuals(self.outputs) - residuals).square().mean().sqrt())
        places, size = [0], 0.0
        for place in _PLACES:
            point = self.mean.lerp(member, place * _NUDGE / max(1.0, change))
            latent, outputs = yield from self._solve(point[None])
            if not len(latent) or not torch.equal(latent[0], point):
                continue
            places, residuals = [*places, place], torch.cat([residuals, self.problem.residuals(outputs[:1])])
            if len(places) == 2:
                if float(residuals.diff(dim=0).square().mean().sqrt()) < 2 * _NUDGE:
                    break
                continue
            # Noise that all outputs share can be small by chance, so a small scatter is measured again.
            size = float(scatter(residuals.new_tensor(places)[:, None], residuals))
            if size < _NUDGE or model_noise(size):
                break
        return model_noise(size)

    def _solve(self, points: Tensor) -> Solving[tuple[Tensor, Tensor]]:
        """Solve (n, parameters) latent `points` and fill the method's batch, as far as the budget allows."""
        if filling := -len(points) % (self.surrogate.batch if self.surrogate else 1):
            spread = (self.answer - self.mean) / math.sqrt(len(self.answer))
            points = torch.cat([points, self.mean + self.random.normal(filling, len(spread)) @ spread])
        points = points[: int(min(len(points), self.model.budget - self.model.evaluations))]
        if not len(points):
            return points, self.outputs[:0]
        latent, outputs = yield from self.model.solve_good(points, needed=False)
        if self.surrogate:
            self.surrogate.keep(latent, outputs)
        return latent, outputs
