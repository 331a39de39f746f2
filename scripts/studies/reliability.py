"""How often each pair of method and rule is right, warned or silently wrong, on problems with known posteriors.

A run is right if its posterior error is at most 1. To measure another version, put it first on PYTHONPATH.
"""

import argparse
import collections
import functools
import itertools
import math
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy.special import exp1
from torch.distributions import LogNormal

import torch_eki as eki

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import references
from support.measuring import hardware

METHODS = {"Direct": eki.Direct(), "PC": eki.PC(), "AMPC": eki.AMPC(), "LocalPC": eki.LocalPC()}
RULES = {"TemperedEKI": eki.TemperedEKI(), "UKI": eki.UKI(), "ESMDA": eki.ESMDA(), "ALDI": eki.ALDI()}
# A surrogate of the whole prior is too crude to be worth a sampler's hundreds of steps.
PAIRS = [pair for pair in itertools.product(METHODS, RULES) if pair not in (("PC", "ALDI"), ("AMPC", "ALDI"))]
PROBLEMS = [*references.NIST, *references.PREDATOR_PREY, "box", "oude_korendijk"]  # the others have unknown noise
COLUMNS = ("Right", "False alarms among them", "Wrong and warned", "Silently wrong", "No end")
PATIENCE, SECONDS = 1500, 30  # LocalPC's solves and CPU time, after which a run is taken not to end


class NoEnd(Exception):
    pass


@functools.cache
def pumping_test():
    """Kruseman and de Ridder's drawdowns under the Theis model, with the posterior's quantiles from a grid."""
    folder = references.SHARED / "data" / "oude_korendijk"
    wells = [np.insert(np.loadtxt(folder / f"oudekorendijk_h{r}.dat"), 1, r, 1) for r in (30, 90)]
    minutes, distance, drawdown = np.concatenate(wells).T

    def theis(parameters):
        k, ss = parameters.numpy().T[..., None]
        return torch.from_numpy(788 / (4 * math.pi * k * 7) * exp1(distance**2 * ss / (4 * k * minutes / 1440)))

    prior = LogNormal(references.double([30, 1e-4]).log(), references.double([1, 1.5]))
    axes = [math.log(mid) + torch.linspace(-r, r, 150).double() for mid, r in ((66, 0.15), (2.5e-5, 0.6))]
    logs = torch.cartesian_prod(*axes)
    misfits = ((theis(logs.exp()) - torch.from_numpy(drawdown)) / 0.05).square().sum(1)
    weights = (prior.base_dist.log_prob(logs).sum(1) - misfits / 2).softmax(0).view(150, 150)
    masses = weights.sum(1), weights.sum(0)
    found = [np.interp(references.LEVELS, m.cumsum(0) - m / 2, axis) for m, axis in zip(masses, axes, strict=True)]
    quantiles = torch.from_numpy(np.exp(found).T)
    return references.Reference(eki.InverseProblem(theis, prior, drawdown, 0.05), quantiles)


def limited(problem):
    """Return the problem with a model that interrupts a run that does not end."""
    counter, deadline = itertools.count(), time.process_time() + SECONDS

    def forward(parameters):
        if max(next(counter) for _ in parameters) >= PATIENCE or time.process_time() > deadline:
            raise NoEnd
        return problem.forward(parameters)

    return eki.InverseProblem(forward, problem.prior, problem.observations.view(problem.shape), problem.noise.std)


def run(name, method, rule, seed):
    """Return the columns that one run counts in, its solves and its error."""
    reference = pumping_test() if name == "oude_korendijk" else references.load(name, logarithms=True)
    problem = limited(reference.problem) if method == "LocalPC" else reference.problem
    try:
        result = eki.invert(problem, METHODS[method], RULES[rule], seed=seed)
    except NoEnd:
        return ["No end"], PATIENCE, None
    except eki.InversionError:  # an error that says why is as good as a warning
        return ["Wrong and warned"], None, None
    error = reference.error(result.quantiles(references.LEVELS))
    if error <= 1:
        return list(COLUMNS[: 2 if result.warnings else 1]), result.model_evaluations, error
    return ["Wrong and warned" if result.warnings else "Silently wrong"], result.model_evaluations, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[20, 21, 22])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--runs", action="store_true", help="list every run too")
    options = parser.parse_args()
    if not references.AVAILABLE:
        parser.error(f"the published data sets are not in {references.SHARED}")
    torch.set_num_threads(1)
    print(f"{hardware()}\n\n| Method | Rule | {' | '.join(COLUMNS)} | Median solves |\n" + "|---" * 8 + "|")
    total = collections.Counter()
    for method, rule in filter(PAIRS.__contains__, itertools.product(options.methods, options.rules)):
        counts, costs = collections.Counter(), []
        for name, seed in itertools.product(options.problems, options.seeds):
            columns, solves, error = run(name, method, rule, seed)
            counts.update(columns)
            costs += [solves] if solves else []
            if options.runs:
                print(f"  {method} {rule} {name} {seed}: {columns[-1]}, error {error}, {solves} solves", flush=True)
        total += counts
        cells = " | ".join(str(counts[column]) for column in COLUMNS)
        print(f"| {method} | {rule} | {cells} | {statistics.median(costs or [0]):.0f} |", flush=True)
    print(f"| All | | {' | '.join(str(total[column]) for column in COLUMNS)} | |")


if __name__ == "__main__":
    main()
