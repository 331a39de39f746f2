"""Posterior under each kind of noise: its error against a dense grid, its solves, its coverage and its false alarms."""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import torch_eki as eki

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import references
from support.measuring import hardware
from support.noisy_problems import KINDS, draws_of, error

GRIDS = 5  # truths of each kind that are compared with a grid


def kinds(names, truths):
    print("| Noise | Largest error | Median solves | 90 % intervals that hold the truth | Warnings |")
    print("|---" * 5 + "|")
    for name in names:
        kind, errors, solves, held, codes = KINDS[name], [], [], [], Counter()
        for seed in range(truths):
            truth, data = kind.draw(np.random.default_rng([seed, list(KINDS).index(name)]))
            result = eki.invert(kind.problem(data), eki.Posterior(draws=4000 if seed < GRIDS else 1000), seed=seed)
            low, high = np.quantile(draws_of(result), [0.05, 0.95], 0)
            held += list((low < truth) & (truth < high))
            solves.append(result.model_evaluations)
            codes.update(found.code for found in result.findings)
            errors += [error(result, kind.exact(data, draws_of(result), 41))] if seed < GRIDS else []
        warned = ", ".join(f"{count} {code}" for code, count in codes.items()) or "0"
        print(
            f"| {name} | {max(errors):.2f} | {np.median(solves):.0f} | {100 * np.mean(held):.1f} % | {warned} |",
            flush=True,
        )


def hymod():
    """Show what the noise does to the error bars of a rainfall-runoff model, whose data are read from ../shared."""
    sys.path.insert(0, str(references.SHARED / "models"))
    from real_problems import hymod

    case = hymod()
    model = case.problem().forward
    noises = {
        "One level": eki.NormalNoise("estimate"),
        "With a relative part": eki.NormalNoise("estimate", "estimate"),
        "Also correlated": eki.NormalNoise("estimate", "estimate", correlation_time="estimate"),
    }
    print(
        f"| Noise | Solves | {' | '.join(case.prior)} | Log evidence | Warnings |\n|" + "---|" * (len(case.prior) + 4)
    )
    for label, noise in noises.items():
        result = eki.invert(
            eki.InverseProblem(model, case.prior, case.observations, noise=noise), eki.Posterior(draws=1000)
        )
        cells = " | ".join(f"{mean:.3g} ± {std:.2g}" for mean, std in zip(result.estimate, result.std, strict=True))
        codes = ", ".join(found.code for found in result.findings) or "none"
        print(f"| {label} | {result.model_evaluations} | {cells} | {result.log_evidence:.0f} | {codes} |", flush=True)
    print({name: round(float(draws.median()), 3) for name, draws in result.noise.items()})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="*", default=list(KINDS), choices=list(KINDS))
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--hymod", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(hardware())
    kinds(arguments.kinds, arguments.truths)
    if arguments.hymod:
        hymod()
