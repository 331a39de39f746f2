"""How right Posterior is on Differentiable models, and in how many gradients.

    python scripts/studies/gradients.py [--problems patchy poisson64] [--seeds 0 1 2]

Errors are those of the 5, 50 and 95 % quantiles, in posterior standard deviations. poisson64 reads its measurements
from ../shared/data beside the checkout.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import torch_eki as eki

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import aquifer, differentiable
from support.measuring import hardware

NAMES = [*aquifer.CASES, "poisson64", "population"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    print(hardware())
    print("| Problem | Seed | Gradients | RMS error | Worst error | R-hat | Log evidence | CPU seconds | Findings |")
    print("|---" * 9 + "|")
    for name in options.problems:
        if name == "poisson64" and not differentiable.POISSON_DATA.exists():
            print(f"poisson64 is skipped, since {differentiable.POISSON_DATA} is absent.", file=sys.stderr)
            continue
        problem, errors_of = differentiable.load(name)
        for seed in options.seeds:
            started = time.process_time()
            result = eki.invert(problem, eki.Posterior(), seed=seed)
            seconds, errors = time.process_time() - started, errors_of(result.ensemble)
            known = result.log_evidence is not None
            evidence = f"{result.log_evidence:.2f} ± {result.log_evidence_error:.2f}" if known else "none"
            print(
                f"| {name} | {seed} | {result.gradient_evaluations:,} | {np.sqrt(np.mean(errors**2)):.3f} | "
                f"{np.abs(errors).max():.2f} | {result.r_hat.max():.3f} | {evidence} | {seconds:.0f} | "
                f"{', '.join(found.code for found in result.findings) or 'none'} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
