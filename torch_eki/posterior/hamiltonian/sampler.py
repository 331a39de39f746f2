"""Runs the chains in windows of growing length, until their draws are worth enough.

There is no separate warm-up. After each window the metric is fitted again to the draws, and the first quarter of all
transitions so far is the burn-in. So a run can end after any window, and go on if its budget is raised.
"""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ...arguments import check_integer
from ...checks.fit import Fit
from ...randomness import RandomStream
from ...results.stop_reason import StopReason
from ...sampling import hmc, metric
from ...sampling.hmc import Chains
from ...sampling.metric import Metric
from ...solving.model import Solving, TrueModel
from ..findings import failing_region
from ..outcome import Outcome, Progress
from ..settings import Posterior
from . import findings
from .evidence import weigh
from .modes import FEW, find_start
from .target import Target
from .trace import Trace, Worth
from .tuning import Tuning

_CHAINS = (16, 8)  # for few unknowns and for many; each chain pays for its own burn-in
_LEAST_BUDGET, _LEAST_BATCHES = 2000, 200
_MOST_CALLS = 60_000  # of the model, each for all chains, when no budget is given
_EASY_CALLS = 8000  # after these, the fewest effective draws will do
_HOPELESS = 10  # times what may be spent; a run that would need more ends at once
_FIRST_WINDOW, _GROWTH, _WINDOW_CALLS = 6, 0.3, 2000  # in transitions; of all so far; the most calls in a window
_BURN_IN = 1 / 4
_R_HAT = 1.08  # that the chains run for
_ALONE, _TYPICAL, _LEAST = (1 / 4, 400), (1 / 14, 250), 60  # effective draws: a share of `draws`, and the fewest
_ERROR, _PLENTY = 0.3, 1000  # of a quantile; and the effective draws that end the wait for one that lies in a gap
_NEARLY_DONE = 0.7  # from this share of them on the metric stays, so that the evidence has draws that it has not seen
_EXACT = 0.95  # the acceptance of single steps from which a new fit could only add noise
_STRAY = 30.0  # in log density; a chain this far below the others, beyond their own scatter, is caught in a pit
_EVIDENCE_SOLVES, _SPREAD_SOLVES, _CLOSING_SHARE = 1000, 200, 0.1  # the last of a budget, for both
_OUTPUTS = 2**24  # the most that are held for their spread
_CHECK_SOLVES = 5  # that the loop spends on the estimate


class Hamiltonian:
    """One run. A stage is the search for its start, or one window."""

    def __init__(self, model: TrueModel, method: Posterior, seed: int) -> None:
        self.model, self.problem, self.method = model, model.problem, method
        self.target, self.random = Target(model, method.batch), RandomStream(seed, "hmc", self.problem.device)
        self.count = self.target.cost(_CHAINS[self.target.unknowns > FEW])
        if method.budget is not None:
            advice = "A Differentiable model is sampled directly, in about 10,000 solves. For few, leave that out."
            check_integer("budget", method.budget, max(_LEAST_BUDGET, _LEAST_BATCHES * method.batch), advice)
        like = self.problem.observations.new_zeros(self.count, self.target.unknowns)
        self.chains: Chains | None = None
        self.metrics: list[Metric] = []
        self.trace, self.tuning = Trace(self.problem.prior, like, method.draws), Tuning()
        self.worth = Worth()
        self.acceptance = 0.0  # in the latest window
        self.tallies: list[list[int]] = []  # one for each transition
        self.fitted_at = self.settled_at = 0  # the transitions at which the metric and the chains were last replaced
        self.search: tuple[float, int] = (0.0, 0)

    def stage(self) -> Solving[Progress | Outcome]:
        """Find the start, or run one window, or finish."""
        if self.chains is None:
            start = yield from find_start(self.target, self.count, self.random)
            self.chains, self.metrics, self.search = start.chains, start.metrics, (start.left_out, start.rare)
            return self._progress(self.metrics[0].unwhiten(self.random.normal(self.count, self.target.unknowns)), {})
        if len(self.trace) and (stop := self._stop_reason()) is not None:
            return (yield from self._finish(stop))
        if len(self.trace) and self._done_share < _NEARLY_DONE and not self._gaussian:
            self._refit()
        self.acceptance = yield from self._window()
        self.worth, tally = self.trace.worth(), self._tally()
        diagnostics = {"step_size": self.tuning.size, "steps": self._steps, "acceptance": self.acceptance}
        diagnostics |= {"divergences": tally.divergent, "effective_draws": self.worth.least}
        if math.isfinite(self.worth.r_hat):
            diagnostics["r_hat"] = self.worth.r_hat
        return self._progress(self.trace.spread_out(_SPREAD_SOLVES)[0], diagnostics)

    def log_density(self, points: Tensor) -> Solving[Tensor]:
        """Return the (n,) log posterior density of (n, unknowns) latent `points`, up to a constant."""
        return (yield from self.target.density(points)).nan_to_num(-math.inf, neginf=-math.inf)

    def solves(self) -> None:
        """They are too many to keep."""

    def state_dict(self) -> dict[str, Any]:
        return {
            "chains": self.chains and list(self.chains),
            "metrics": [each.state_dict() for each in self.metrics],
            "trace": self.trace.state_dict(),
            "tuning": asdict(self.tuning),
            "worth": asdict(self.worth),
            "acceptance": self.acceptance,
            "tallies": list(self.tallies),
            "times": [self.fitted_at, self.settled_at],
            "search": list(self.search),
            "best": list(self.target.best),
            "stream": self.random.generator.get_state(),
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.chains = stored["chains"] and Chains(*stored["chains"])
        self.metrics = [Metric.of(**each) for each in stored["metrics"]]
        self.trace.load_state_dict(stored["trace"])
        self.tuning, self.worth = Tuning(**stored["tuning"]), Worth(**stored["worth"])
        self.tallies, (self.fitted_at, self.settled_at) = list(stored["tallies"]), stored["times"]
        self.search, self.target.best = tuple(stored["search"]), tuple(stored["best"])
        self.acceptance = stored["acceptance"]
        self.random.generator.set_state(stored["stream"].cpu())

    @property
    def _steps(self) -> int:
        return self.tuning.steps(max(each.slowest for each in self.metrics))

    @property
    def _gaussian(self) -> bool:
        """Whether a single step already makes an independent draw, so that no metric could do better."""
        return self._steps == 1 and self.acceptance > _EXACT

    @property
    def _burn_in(self) -> int:
        return max(int(_BURN_IN * self.tuning.made), self.settled_at)

    @property
    def _closing_solves(self) -> int:
        """The solves that are made after the chains have ended, but for those of the estimate."""
        return int(min(_EVIDENCE_SOLVES + _SPREAD_SOLVES + 3 * self.method.batch, _CLOSING_SHARE * self.model.budget))

    @property
    def _calls_left(self) -> float:
        """How often the model can still be called for all chains."""
        if self.method.budget is None:
            return _MOST_CALLS - self.model.evaluations / self.count
        return (self.target.room - self._closing_solves - _CHECK_SOLVES - self.method.batch) // self.count

    @property
    def _done_share(self) -> float:
        """How much there is of whatever the draws lack most."""
        worth, draws = self.worth, self.method.draws
        easy = self.model.evaluations < _EASY_CALLS * self.count
        alone, typical = (max(share * draws * easy, fewest) for share, fewest in (_ALONE, _TYPICAL))
        agreement = (_R_HAT - 1) / max(worth.r_hat - 1, 1e-9)
        made = len(self.trace) * self.count / draws
        precision = max((_ERROR / worth.error) ** 2, worth.least / _PLENTY)
        return min(made, worth.alone / alone, worth.typical / typical, worth.least / _LEAST, agreement, precision)

    def _stop_reason(self) -> StopReason | None:
        if (share := self._done_share) >= 1:
            return StopReason.CONVERGED
        spent = self._calls_left < self._steps + 1
        if self.method.budget is not None:
            return StopReason.BUDGET if spent else None
        tried = self.model.evaluations / self.count / _MOST_CALLS
        hopeless = tried > max(1 / _HOPELESS, share * _HOPELESS) and self.tuning.made > 2 * self.settled_at
        return StopReason.STALLED if spent or hopeless else None

    def _window(self) -> Solving[float]:
        """Make the next transitions, and return their mean acceptance."""
        assert self.chains is not None
        chains, jumps = self.chains, len(self.metrics) > 1
        growth = min(_GROWTH, max(0.05, (1 - self._done_share) / 2))  # the share is rough, so close in on the end
        length = max(_FIRST_WINDOW, min(int(growth * self.tuning.made), _WINDOW_CALLS // self._steps))
        draws: list[Chains] = []
        times: list[int] = []
        acceptances = []
        for _ in range(length):
            steps = int(min(self._steps, self._calls_left - jumps))
            if steps < self._steps and times:
                break
            moving = hmc.transition(chains, self.metrics, self.tuning.size, max(1, steps), self.random)
            found = yield from self.target.follow(moving)
            kept = [draw for draw in found.draws if self.trace.takes()]
            draws, times = draws + kept, times + [self.tuning.made] * len(kept)
            chains = found.draws[-1]
            if jumps:
                chains = yield from self.target.follow(hmc.jump(chains, self.metrics, self.random))
            counted = [found.acceptance, found.divergent, found.failed, found.short, found.short & found.divergent]
            accepted, *counts = torch.stack([part.to(found.acceptance) for part in counted]).sum(1).tolist()
            self.tallies.append([self.count, *map(int, counts)])
            acceptances.append(accepted / self.count)
            self.tuning = self.tuning.after(*(value / self.count for value in (accepted, *counts[:2])))
        self.chains = chains
        self.trace.extend(draws, times, self._burn_in)
        return sum(acceptances) / len(acceptances)

    def _refit(self) -> None:
        """Fit each mode's metric to the draws near it, and bring back the chains that are caught far below the rest."""
        assert self.chains is not None
        if len(self.metrics) == 1 and self.target.unknowns > FEW:
            recent = self.trace.density[len(self.trace) // 2 :]
            levels = recent.mean(0)
            strays = levels < levels.median() - _STRAY - 3 * (recent - levels).square().mean(0).median().sqrt()
            if strays.any():
                best = int(levels.argmax())
                self.chains = self.chains.where(~strays, Chains(*(part[best : best + 1] for part in self.chains)))
                self.settled_at = self.tuning.made
                return
        points, gradients = self.trace.latest()
        nearest = self._nearest(points)
        for index, previous in enumerate(self.metrics):
            own = slice(None) if len(self.metrics) == 1 else nearest == index
            if len(points[own]) > 1:
                self.metrics[index] = metric.fit(points[own], gradients[own], previous)
        self.fitted_at = self.tuning.made

    def _nearest(self, points: Tensor) -> Tensor:
        """Return the (n,) mode of each of (n, unknowns) `points`."""
        if len(self.metrics) == 1:
            return points.new_zeros(len(points), dtype=torch.long)
        return hmc.log_shares(self.metrics, points).argmax(1)

    def _tally(self) -> findings.Tally:
        return findings.Tally(*map(sum, zip(*self.tallies[self._burn_in :], strict=True)))

    def _progress(self, points: Tensor, diagnostics: dict[str, float]) -> Progress:
        """Report (n, unknowns) `points` that stand for the posterior so far."""
        assert self.target.best[1] is not None
        latent, fit = (
            points[:, : self.target.parameters],
            Fit(self.problem, self.target.likelihood, self.target.best[1]),
        )
        return Progress(latent, float(latent.var(0).mean().sqrt()), fit.misfit, fit.noise, diagnostics=diagnostics)

    def _finish(self, stop: StopReason) -> Solving[Outcome]:
        problem, trace, target, tally = self.problem, self.trace, self.target, self._tally()
        most = min(_SPREAD_SOLVES, self._closing_solves // 4, _OUTPUTS // len(problem.observations))
        outputs = yield from target.outputs(trace.spread_out(max(1, most // self.count) * self.count)[0])
        by_chain = problem.observed(outputs).view(self.count, -1, problem.observed_count).transpose(0, 1)
        unseen = sum(time < self.fitted_at for time in trace.times)
        fresh, spare = (trace.points[unseen:], trace.density[unseen:]), self._closing_solves - len(outputs)
        evidence, cut = yield from weigh(target, self.metrics, *fresh, spare, self.random)

        r_hat, sizes = trace.judge()
        names = (*problem.prior.names, *(problem.noise.unknowns.names if problem.noise.unknowns else ()))
        unconverged = findings.unconverged(self.worth, r_hat, sizes, names, by_chain, stop == StopReason.BUDGET)
        doubts = [unconverged, findings.divergences(tally), findings.modes_left(*self.search)]
        failing = failing_region(min(cut, tally.failed / tally.total), self.model.first_cause)

        points, density = trace.spread_out(self.method.draws, self.random)
        outputs = outputs[problem.observed(outputs).sum(1).isfinite()]
        sizes = sizes.clamp_max(len(points))
        note = (
            f"Hamiltonian Monte Carlo with {self.count} chains: R-hat at most {float(r_hat.max()):.3f}, at least "
            f"{float(sizes.min()):.0f} effective draws, and {tally.divergent} of {tally.total} trajectories diverged."
        )
        assert target.best[1] is not None
        return Outcome(
            points,
            density,
            (outputs - outputs.mean(0)) / math.sqrt(max(1, len(outputs) - 1)),
            target.best[1],
            StopReason.COMPLETED if stop == StopReason.STALLED and not unconverged else stop,
            [*doubts, failing],
            evidence=None if any(doubts) else evidence,
            reported={
                "r_hat": r_hat[: target.parameters].to(problem.dtype),
                "effective_draws": sizes[: target.parameters].to(problem.dtype),
                "divergences": tally.divergent,
                "notes": (note,),
            },
        )
