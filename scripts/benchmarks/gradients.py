"""Effective draws a CPU second: Posterior on a Differentiable model, beside Pyro's NUTS. It needs pyro-ppl.

    python scripts/benchmarks/gradients.py [--problems population one-well]

Both sample the same density, in the same standard-normal variables, on one thread, and the same estimator judges both.
NUTS runs one chain with its defaults. It is timed with its warm-up and without; Posterior's time includes everything.
"""

import argparse
import sys
import time
from pathlib import Path

import pyro
import torch
from pyro.infer import MCMC, NUTS

import torch_eki as eki
from torch_eki.sampling.convergence import convergence

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import aquifer, differentiable
from support.measuring import hardware


def ours(problem, seed):
    """Return the (parameters,) effective draws, the gradients and the seconds."""
    started = time.process_time()
    result = eki.invert(problem, eki.Posterior(), seed=seed)
    return result.effective_draws, result.gradient_evaluations, time.process_time() - started


def nuts(problem, seed, warmup, draws):
    """Return the same for Pyro, and then the gradients and seconds after its warm-up."""
    gradients, marks = 0, []

    def potential(values):
        nonlocal gradients
        gradients += 1
        outputs = problem.forward(problem.physical(values["latent"][None]))
        return 0.5 * (problem.residuals(outputs).square().sum() + values["latent"].square().sum())

    def safe(values):
        try:
            return potential(values)
        except ValueError:  # NUTS tries points so wild that a solver's factorisation fails
            return values["latent"].sum() * torch.nan

    def mark(*_):
        marks.append((gradients, time.process_time()))

    pyro.set_rng_seed(seed)
    start = {"latent": torch.zeros(problem.prior.dimension, dtype=torch.float64)}
    chain = MCMC(NUTS(potential_fn=safe), draws, warmup, start, hook_fn=mark, disable_progbar=True)
    started = time.process_time()
    chain.run()
    found = convergence(problem.physical(chain.get_samples()["latent"])[:, None])
    sizes, (spent, warm), ended = found.bulk.minimum(found.tail), marks[warmup - 1], marks[-1][1]
    return (sizes, gradients, ended - started), (sizes, gradients - spent, ended - warm)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    names = [*aquifer.CASES, "poisson64", "population"]
    parser.add_argument("--problems", nargs="+", choices=names, default=["population", "one-well"])
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{hardware()}; Pyro {pyro.__version__}")
    print("| Problem | Sampler | Gradients | CPU seconds | Draws a second, median parameter | Slowest parameter |")
    print("|---" * 6 + "|")
    for name in options.problems:
        problem, _ = differentiable.load(name)
        runs = [ours(problem, options.seed), *nuts(problem, options.seed, options.warmup, options.draws)]
        for label, (sizes, gradients, seconds) in zip(("Posterior", "NUTS", "NUTS, once warm"), runs, strict=True):
            rates = f"{sizes.median() / seconds:.3g} | {sizes.min() / seconds:.3g}"
            print(f"| {name} | {label} | {gradients:,} | {seconds:.1f} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
