"""Measures Posterior with its defaults: its error and solves, its intervals' coverage, and its own time and memory.

Where nobody published a posterior, emulate=False is the reference. Those runs are kept in outputs/references.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch.distributions import LogNormal, Normal

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.examples import example_case
from torch_eki.randomness import RandomStream

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import hard_problems, other_fields, references
from support.measuring import hardware

KEPT = Path(__file__).resolve().parents[2] / "outputs" / "references"
EXAMPLES = ["example1", "example2", "example3"]
GOOD, WRONG = 0.5, 1.0
OWN = {"unconfirmed", "search_incomplete", "unmixed", "untempered", "failing_region"}  # doubts about the sampler
FACTS = {"several_modes", "swapped_terms"}  # what was found is there


def sampled(problem, name):
    """Return a `Reference` from the true model's own samples."""
    path = KEPT / f"{name}.pt"
    if not path.exists():
        KEPT.mkdir(parents=True, exist_ok=True)
        torch.save(references.quantiles(eki.invert(problem, eki.Posterior(emulate=False), seed=1000)), path)
    quantiles = torch.load(path)
    return references.Reference(problem, quantiles, positive=(quantiles > 0).all(0))


def load(name, seed=0):
    """Return the `Reference` of a published problem, an example, or a synthetic problem with the seed's data.

    An odd seed shuffles the parameters of a real problem.
    """
    if name in EXAMPLES:
        return sampled(example_case(config.compose(f"example={name}")["example"]).problem, name)
    if name in hard_problems.NAMES or name in hard_problems.TWINS:
        return sampled(hard_problems.load(name, seed), f"{name} {seed}")
    if name in other_fields.PROBLEMS:
        return sampled(other_fields.PROBLEMS[name](), name)
    return references.real(name, seed if seed % 2 else None) if name in references.REAL else references.load(name)


def accuracy(names, options, emulate=True):
    print(
        "| Problem | Median solves | Median error | Worst | Within 0.5 | False alarms | Silently wrong | Fit warnings |"
    )
    print("|---" * 8 + "|")
    everything = []
    for name in (name for name in names if name in (options.only or names)):
        runs = []
        for seed in range(options.first_seed, options.first_seed + (options.seeds if emulate else 1)):
            reference = load(name, seed)
            result = eki.invert(reference.problem, eki.Posterior(emulate=emulate), seed=seed)
            codes = {finding.code for finding in result.findings}
            runs.append((result.model_evaluations, reference.error(result), codes))
            if options.runs:
                print(f"  {seed}: {runs[-1][0]} solves, error {runs[-1][1]:.2f}", *sorted(codes), flush=True)
        print(row(name, runs), flush=True)
        everything += runs
    print(row("All", everything))


def row(name, runs):
    solves, errors, _ = zip(*runs, strict=True)
    cells = [
        name,
        f"{statistics.median(solves):.0f}",
        f"{statistics.median(errors):.2f}",
        f"{max(errors):.2f}",
        f"{sum(error <= GOOD for error in errors)} of {len(runs)}",
        sum(error <= GOOD and bool(codes & OWN) for _, error, codes in runs),
        sum(error > WRONG and not codes & (OWN | FACTS) for _, error, codes in runs),
        sum(bool(codes - OWN - FACTS) for _, _, codes in runs),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def coverage(options):
    """Draw truths and noise levels from their priors, so that intervals must cover exactly as they say."""
    model, prior, _ = hard_problems.SHAPES["saturation"]
    level, inside, warned = LogNormal(references.double(-2.3), 0.5), [], 0
    for seed in range(options.first_seed, options.first_seed + options.truths):
        std = (level.loc + level.scale * RandomStream(seed, "level").normal(1)).exp()
        problem, truth = hard_problems.from_prior("coverage", model, prior, std, seed, noise_std=level)
        result = eki.invert(problem, seed=seed)
        ranks = (torch.cat([result.ensemble, result.noise_std], 1) < torch.cat([truth, std])).double().mean(0)
        inside.append(torch.stack([(ranks - 0.5).abs() < share / 2 for share in (0.5, 0.9)]))
        warned += bool(result.warnings)
    for share, found in zip((0.5, 0.9), torch.stack(inside).double().mean(0), strict=True):
        spread = (share * (1 - share) / options.truths) ** 0.5
        print(f"{share:.0%} intervals cover {', '.join(f'{x:.1%}' for x in found)}; chance allows {spread:.1%} (1 SD)")
    print(f"The last is the noise level's. {warned} of {options.truths} runs warned.")


def own_cost(dimension, count, noise, law="normal"):
    """Return a table row for a mildly nonlinear model, whose own time is left out."""
    torch.set_num_threads(1)
    random, spent = RandomStream(0, "cost"), [0.0]
    matrix = random.normal(dimension, count) / dimension**0.5

    def model(parameters):
        start, linear = time.perf_counter(), parameters @ matrix
        outputs = linear + 0.3 * linear.tanh() ** 2
        spent[0] += time.perf_counter() - start
        return outputs

    data = model(random.normal(1, dimension))[0] + 0.1 * random.normal(count)
    problem = eki.InverseProblem(model, Normal(torch.zeros(dimension).double(), 1.0), data, noise, noise_model=law)
    spent[0], start = 0.0, time.perf_counter()
    result = eki.invert(problem, eki.Posterior())
    seconds, peak = time.perf_counter() - start - spent[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    case = f"{dimension} | {count:,} | {noise}, {law}"
    return f"| {case} | {result.model_evaluations} | {seconds:.1f} | {peak / 2**20:.2f} |"


def cost(_):
    print("| Parameters | Observations | Noise | Solves | Own seconds | Peak GB |\n" + "|---" * 6 + "|")
    cases = [(10, count, noise) for count in (50, 100_000) for noise in (0.1, "estimate")]
    for case in [*cases, (40, 200, 0.1), (10, 1000, 0.1, "student_t")]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # a process has one peak
            print(pool.submit(own_cost, *case).result(), flush=True)


SECTIONS = {
    "nist": lambda options: accuracy(references.NIST, options),
    "published": lambda options: accuracy(references.NAMES[len(references.NIST) :], options),
    "real": lambda options: accuracy(references.REAL, options),
    "fields": lambda options: accuracy(other_fields.PROBLEMS, options),
    "examples": lambda options: accuracy(EXAMPLES, options),
    "synthetic": lambda options: accuracy(hard_problems.NAMES, options),
    "twins": lambda options: accuracy(hard_problems.TWINS, options),
    "exact": lambda options: accuracy(references.NAMES, options, emulate=False),
    "coverage": coverage,
    "cost": cost,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--truths", type=int, default=200)
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument("--runs", action="store_true", help="list every run too")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"expected sections among {', '.join(SECTIONS)}, got {', '.join(unknown)}")
    torch.set_num_threads(1)
    print(hardware())
    for name in options.sections or SECTIONS:
        print(f"\n## {name}")
        if name in ("nist", "published", "real", "exact") and not references.AVAILABLE:
            print(f"Skipped: the published data sets are not in {references.SHARED}.")
        elif name == "fields" and not other_fields.AVAILABLE:
            print("Skipped: these data sets come with statsmodels, which is not installed.")
        else:
            SECTIONS[name](options)


if __name__ == "__main__":
    main()
