"""How often each pair of method and rule is right, warned or silently wrong, on problems with known posteriors.

A run is right if its posterior error is at most 1. To measure another version, put it first on PYTHONPATH.
"""

import argparse
import collections
import itertools
import statistics

import references
import torch
from measuring import hardware

import torch_eki as eki

METHODS = {"Direct": eki.Direct(), "PC": eki.PC(), "AMPC": eki.AMPC(), "LocalPC": eki.LocalPC()}
RULES = {"TemperedEKI": eki.TemperedEKI(), "UKI": eki.UKI(), "ESMDA": eki.ESMDA(), "ALDI": eki.ALDI()}
PROBLEMS = [*references.NIST, *references.PREDATOR_PREY, "box"]  # the others have unknown noise
COLUMNS = ("Right", "False alarms among them", "Wrong and warned", "Silently wrong", "No end")
PATIENCE = 1500  # LocalPC's solves, after which a run is taken not to end


class NoEnd(Exception):
    pass


def limited(problem):
    """Return the problem with a model that interrupts a run after PATIENCE solves."""
    counter = itertools.count()

    def forward(parameters):
        if max(next(counter) for _ in parameters) >= PATIENCE:
            raise NoEnd
        return problem.forward(parameters)

    return eki.InverseProblem(forward, problem.prior, problem.observations.view(problem.shape), problem.noise.std)


def run(name, method, rule, seed):
    """Return the columns that one run counts in, its solves and its error."""
    reference = references.load(name, logarithms=True)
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
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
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
    for method, rule in itertools.product(options.methods, options.rules):
        counts, costs = collections.Counter(), []
        for name, seed in itertools.product(options.problems, options.seeds):
            columns, solves, error = run(name, method, rule, seed)
            counts.update(columns)
            costs += [solves] if solves else []
            if options.runs:
                print(f"  {method} {rule} {name} {seed}: {columns[-1]}, error {error}, {solves} solves")
        total += counts
        cells = " | ".join(str(counts[column]) for column in COLUMNS)
        print(f"| {method} | {rule} | {cells} | {statistics.median(costs or [0]):.0f} |", flush=True)
    print(f"| All | | {' | '.join(str(total[column]) for column in COLUMNS)} | |")


if __name__ == "__main__":
    main()
