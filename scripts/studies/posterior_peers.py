"""Posterior error against true solves, for Posterior, our other pairs and three peers (extra: benchmark-posterior).

Every peer gets our latent variables, in which the prior is a standard normal and there are no bounds. emcee and PyVBMC
start from the best of five least-squares fits, whose solves they are charged, and otherwise keep their defaults, but
for emcee's differential-evolution moves. Finished runs are kept in outputs/peers; delete one to repeat it.
"""

import argparse
import functools
import json
import statistics
import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import optimize, stats

import torch_eki as eki
from torch_eki.problem.noise.likelihood import Likelihood

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import references
from support.measuring import hardware

ROOT = Path(__file__).resolve().parents[2]
PROBLEMS = ["Chwirut2", "MGH17", "predator_prey_4", "box", "one_compartment", "lynx_hare"]
CHAIN_SOLVES, GOOD = 30_000, 0.5


class Target:
    """A problem as a function of NumPy latent variables, the noise levels' last. It counts its solves."""

    def __init__(self, reference):
        self.reference, self.problem, self.solves = reference, reference.problem, 0
        self.likelihood, self.dimension = Likelihood(self.problem.noise), self.problem.prior.dimension

    def residuals(self, latent):
        self.solves += len(latent)
        outputs = self.problem.forward(self.problem.physical(torch.tensor(latent[:, : self.dimension])))
        return self.problem.residuals(outputs.flatten(1))

    def log_density(self, points):
        levels = torch.tensor(points[:, self.dimension :])
        return self.likelihood.log_density(self.residuals(points), levels).numpy() - 0.5 * (points**2).sum(1)

    def error(self, quantiles):
        """Judge (3, unknowns) latent `quantiles`."""
        latent, levels = torch.tensor(quantiles).tensor_split([self.dimension], 1)
        return self.reference.error(
            torch.cat([self.problem.physical(latent), self.likelihood.scales(levels)[:, :-1]], 1)
        )

    def fit(self, starts, seed):
        """Return the best least-squares mode and its Gaussian's covariance. The first start is the prior's centre."""
        points = np.random.default_rng(seed).normal(size=(starts, self.dimension)) * (np.arange(starts) > 0)[:, None]
        return min(map(self._descend, points), key=lambda found: found[0])[1:]

    def _descend(self, point):
        """Unknown levels are estimated from one fit's residuals, for a second fit."""
        likelihood, levels = self.likelihood, torch.zeros(self.likelihood.levels, dtype=torch.float64)

        def stacked(latent, scales):
            return np.r_[(self.residuals(latent[None])[0] / scales).nan_to_num(1e3, 1e3, -1e3), latent]

        for _ in range(2 if likelihood.levels else 1):
            scales = likelihood.scales(levels)[likelihood.group]
            found = optimize.least_squares(stacked, point, ftol=1e-3, args=(scales,))
            cost, levels = likelihood.profile((torch.tensor(found.fun[: -self.dimension]) * scales)[None])
            point, levels = found.x, levels[0]
        curvature = torch.tensor(found.jac.T @ found.jac)
        covariance = torch.block_diag(curvature.inverse(), likelihood.level_spreads(levels).square().diag())
        return float(cost) + 0.5 * point @ point, np.r_[point, levels], covariance.numpy()


def ours(method, update, name, seed):
    """Like each runner, return a path of (solves, error) and whether there was a warning; None for a refusal."""
    reference = references.load(name, logarithms=update is not None)
    if update is not None and not reference.problem.noise.fixed:
        return None
    result = eki.invert(reference.problem, method, update, seed=seed)
    return [(result.model_evaluations, reference.error(result))], bool(result.warnings)


def least_squares(starts, name, seed):
    target = Target(references.load(name))
    mode, covariance = target.fit(starts, seed)
    quantiles = mode + np.outer(stats.norm.ppf(references.LEVELS), covariance.diagonal() ** 0.5)
    return [(target.solves, target.error(quantiles))], False


def chains(name, seed):
    import emcee

    target, path = Target(references.load(name)), []
    mode, covariance = target.fit(5, seed)
    walkers, moves = max(16, 4 * len(mode)), [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
    np.random.seed(seed)
    sampler = emcee.EnsembleSampler(walkers, len(mode), target.log_density, moves=moves, vectorize=True)
    state = np.random.multivariate_normal(mode, covariance, walkers)
    while target.solves < CHAIN_SOLVES:
        state = sampler.run_mcmc(state, max(4, sampler.iteration // 2), skip_initial_state_check=True)
        draws = sampler.get_chain(discard=sampler.iteration // 3, flat=True)
        path.append((target.solves, target.error(np.quantile(draws, references.LEVELS, 0))))
    return path, False


def variational(name, seed):
    from pyvbmc import VBMC

    target = Target(references.load(name))
    mode, covariance = target.fit(5, seed)
    reach = 2 * covariance.diagonal() ** 0.5
    np.random.seed(seed)
    posterior, outcome = VBMC(
        lambda point: max(-1e6, float(target.log_density(point.reshape(1, -1))[0])),
        mode[None],
        plausible_lower_bounds=(mode - reach)[None],
        plausible_upper_bounds=(mode + reach)[None],
        options={"display": "off"},
    ).optimize()
    error = target.error(np.quantile(posterior.sample(20_000)[0], references.LEVELS, 0))
    return [(target.solves, error)], not outcome["success_flag"]


RUNNERS = {
    "Posterior": functools.partial(ours, eki.Posterior(), None),
    "LocalPC, TemperedEKI": functools.partial(ours, eki.LocalPC(), eki.TemperedEKI()),
    "Direct, UKI": functools.partial(ours, eki.Direct(), eki.UKI()),
    "Direct, TemperedEKI": functools.partial(ours, eki.Direct(), eki.TemperedEKI()),
    "Least squares": functools.partial(least_squares, 1),
    "Least squares, 5 starts": functools.partial(least_squares, 5),
    "PyVBMC": variational,
    "emcee": chains,
}


def kept(runner, name, seed):
    path = ROOT / "outputs" / "peers" / f"{runner} {name} {seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(RUNNERS[runner](name, seed)))
    return json.loads(path.read_text())


def cell(runs):
    """Return the median solves and error. A chain is stopped, with hindsight, where it first stays good."""
    if None in runs:
        return "refuses"
    ends = [
        next((p for i, p in enumerate(path) if all(error <= GOOD for _, error in path[i:])), path[-1])
        for path, _ in runs
    ]
    solves, error = (statistics.median(column) for column in zip(*ends, strict=True))
    return f"{solves:.0f} ({error:.2g}){'*' * (2 * sum(warned for _, warned in runs) > len(runs))}"


def draw(found, path):
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    panels, handles = figure.subplots(2, 3, sharex=True, sharey=True), {}
    for panel, name in zip(panels.flat, PROBLEMS, strict=True):
        for index, runner in enumerate(found):
            for points, warned in filter(None, found[runner][name]):
                style = {"color": f"C{index}", "marker": "osD^vP*."[index], "markersize": 8 - 4 * (len(points) > 1)}
                line = panel.plot(
                    *zip(*points, strict=True), fillstyle="none" if warned else "full", linewidth=0.8, **style
                )
                handles[runner] = handles[runner] if warned and runner in handles else line[0]
        panel.axhline(GOOD, color="0.6", linestyle=":")
        panel.set(title=name, xscale="log", yscale="log")
    figure.supxlabel("True solves. A mark is one seed, and a hollow one warned.")
    figure.supylabel("Posterior error, in standard deviations")
    figure.legend([handles[runner] for runner in found], list(found), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    parser.add_argument("--runners", nargs="+", choices=RUNNERS, default=list(RUNNERS))
    parser.add_argument("--figure", type=Path, default=ROOT / "outputs" / "peers" / "posterior.png")
    options = parser.parse_args()
    if not references.AVAILABLE:
        parser.error(f"the published data sets are not in {references.SHARED}")
    torch.set_num_threads(1)
    print(f"{hardware()}\n\n| | {' | '.join(PROBLEMS)} |\n" + "|---" * (len(PROBLEMS) + 1) + "|")
    found = {}
    for runner in options.runners:
        seeds = options.seeds[:2] if runner == "PyVBMC" else options.seeds  # it takes minutes a run
        found[runner] = {name: [kept(runner, name, seed) for seed in seeds] for name in PROBLEMS}
        print(f"| {runner} | {' | '.join(map(cell, found[runner].values()))} |", flush=True)
    draw(found, options.figure)


if __name__ == "__main__":
    main()
