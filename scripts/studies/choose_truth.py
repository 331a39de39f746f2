"""Choose Example 3's preset truth: of 60 draws, the one whose Direct runs are nearest the paper's Direct row."""

import math
import sys
from pathlib import Path
from statistics import mean

import torch

import torch_eki as eki

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.problems import example

PAPER_ERROR, PAPER_SOLVES = 0.0523, 5700


def main():
    torch.set_num_threads(1)
    rows = []
    for truth_seed in range(60):
        problem, error_of = example(3, truth_seed)
        results = [eki.invert(problem, ensemble_size=300, seed=seed) for seed in range(3)]
        error, solves = mean(error_of(r.estimate) for r in results), mean(r.model_evaluations for r in results)
        distance = math.hypot(math.log(error / PAPER_ERROR), math.log(solves / PAPER_SOLVES))
        rows.append((distance, truth_seed, error, solves))
    for _, truth_seed, error, solves in sorted(rows)[:5]:
        print(f"truth_seed {truth_seed:2d}: error {error:.4f}, {solves:.0f} solves")
    errors = sorted(row[2] for row in rows)
    print(f"20, 50 and 80 % errors of all 60: {errors[12]:.3f}, {errors[30]:.3f}, {errors[48]:.3f}")


if __name__ == "__main__":
    main()
