"""Error against true solves for every method and two optimisers, on the same truths. Needs the benchmark extra.

The optimisers minimise the squared misfit plus the prior term in the same latent variables, from the prior mean.
Each stops by its own rule, at tolerances that suit noisy data. They give a point estimate only.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import dfols
import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import torch_eki as eki

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import problems
from support.measuring import hardware

# The builder, the ensemble size, PC and AMPC as the paper has them, and a divisor on the number of truths.
PROBLEMS = {
    "Example 1": (partial(problems.example, 1), 100, eki.PC(4), eki.AMPC(2), 1),
    "Example 2": (partial(problems.example, 2), 100, eki.PC(4), eki.AMPC(2), 1),
    "Example 3": (partial(problems.example, 3), 300, eki.PC(2), eki.AMPC(1, 1e-2), 1),
    "Lotka-Volterra": (problems.lotka_volterra, 100, eki.PC(4), eki.AMPC(2), 1),
    "100 parameters": (problems.hundred_modes, 300, eki.PC(1), eki.AMPC(1, 1e-2), 2),
}


def optimise(problem, minimise):
    """Return the (solves, estimate) pairs at which the objective reached a new low, and at the end."""
    path, lowest, solves = [], np.inf, 0

    def residuals(latent):
        nonlocal lowest, solves
        parameters, solves = problem.physical(torch.tensor(latent)[None]), solves + 1
        misfits = problem.residuals(problem.forward(parameters))[0].nan_to_num(1e6, 1e6, -1e6)
        stacked = np.concatenate([misfits.numpy(), latent])
        if stacked @ stacked < lowest:
            lowest = stacked @ stacked
            path.append((solves, parameters[0]))
        return stacked

    minimise(residuals, np.zeros(problem.prior.dimension))
    return [*path, (solves, path[-1][1])]


def run_all(name, truth_seed):
    """Return each method's (solves, error) curve on one truth."""
    torch.set_num_threads(1)
    build, size, pc, ampc, _ = PROBLEMS[name]
    problem, error_of = build(truth_seed)
    paths = {}
    for label, method, update in (
        ("Direct", eki.Direct(), None),
        ("PC", pc, None),
        ("AMPC", ampc, None),
        ("LocalPC", eki.LocalPC(), None),
        ("UKI", eki.Direct(), eki.UKI(tolerance=1e-2, max_iterations=30)),
    ):
        history = eki.invert(problem, method, update, size, truth_seed).history
        paths[label] = [(entry.model_evaluations, entry.estimate) for entry in history]
    paths["least_squares"] = optimise(problem, partial(least_squares, ftol=1e-3, xtol=1e-3, max_nfev=50))
    most = 20 * (problem.prior.dimension + 1)
    paths["DFO-LS"] = optimise(problem, partial(dfols.solve, rhobeg=0.5, rhoend=1e-2, maxfun=most, do_logging=False))
    return {label: np.array([(solves, error_of(point)) for solves, point in path]) for label, path in paths.items()}


def draw(axis, name, truths):
    """The median error that each method holds after a number of solves, with a dot at its median end."""
    for number, label in enumerate(truths[0]):
        curves = [truth[label] for truth in truths]
        first, last = (np.median([curve[end, 0] for curve in curves]) for end in (0, -1))
        solves = np.geomspace(first, last, 80)
        errors = [curve[np.maximum(np.searchsorted(curve[:, 0], solves, "right") - 1, 0), 1] for curve in curves]
        width = 2.5 if label == "LocalPC" else 1.2
        axis.plot(solves, np.median(errors, 0), color=f"C{number}", lw=width, label=label)
        axis.plot(last, np.median([curve[-1, 1] for curve in curves]), "o", color=f"C{number}")
    axis.set(
        title=name, xscale="log", yscale="log", xlabel="true solves", ylabel="median relative error", xlim=(5, None)
    )
    axis.grid(alpha=0.3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000, help="LocalPC's defaults were set on seeds below 100")
    parser.add_argument("--figure", type=Path, default=Path("outputs/methods.png"))
    given = parser.parse_args()
    figure = Figure((11, 6.5), dpi=100, layout="constrained")
    axes = figure.subplots(2, 3).flatten()
    print(f"{hardware()}\n\n| Problem | Method | Solves: median, most | Error | Over Direct's: median, worst |")
    print("|---" * 5 + "|")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for axis, (name, (*_, divisor)) in zip(axes, PROBLEMS.items(), strict=False):
            seeds = range(given.first_seed, given.first_seed + max(1, given.truths // divisor))
            truths = list(pool.map(partial(run_all, name), seeds))
            for label in truths[0]:
                solves, errors = np.array([truth[label][-1] for truth in truths]).T
                ratios = errors / [truth["Direct"][-1, 1] for truth in truths]
                print(
                    f"| {name} | {label} | {np.median(solves):.0f}, {solves.max():.0f} | {np.median(errors):.3f} "
                    f"| {np.median(ratios):.2f}, {ratios.max():.1f} |",
                    flush=True,
                )
            draw(axis, name, truths)
    axes[-1].legend(*axes[0].get_legend_handles_labels(), loc="center", frameon=False)
    axes[-1].axis("off")
    given.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(given.figure)


if __name__ == "__main__":
    main()
