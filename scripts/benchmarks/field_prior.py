"""The time, memory and covariance error of field priors of about 100,000 cells."""

import math
import sys
import time
from pathlib import Path

import torch

import torch_eki as eki
from torch_eki.problem.priors.prior import Prior

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.measuring import hardware, in_own_process, peak_gigabytes

# The shape, or the number of scattered points in a square; the length as a share of the longest side; the smoothness.
FIELDS = [
    ((100_000,), 0.01, 1.5),
    ((316, 316), 0.25, 1.5),
    ((316, 316), 0.25, 0.5),
    ((316, 316), 0.02, 1.5),
    ((316, 316), 0.02, math.inf),
    (100_000, 0.1, 1.5),
    ((46, 46, 46), 0.25, 0.5),
    ((46, 46, 46), 0.1, 1.5),
]


def measure(shape, length, smoothness):
    torch.manual_seed(0)
    start = time.process_time()
    if isinstance(shape, int):
        field = eki.GaussianField(torch.rand(shape, 2, dtype=torch.float64), length=length, smoothness=smoothness)
    else:
        field = eki.GaussianField.on_grid(shape, 1 / max(shape), length=length, smoothness=smoothness)
    prior = Prior(field)
    built = time.process_time() - start
    latent = torch.randn(500, prior.dimension, dtype=torch.float64)
    start = time.process_time()
    prior.to_physical(latent)
    return built, time.process_time() - start, peak_gigabytes("cpu"), field.root.error


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(hardware())
    print(
        "\n| Cells | Length | Smoothness | Set-up, s | 500 draws, s | Peak, GB | Largest error |\n" + "|---" * 7 + "|"
    )
    for shape, length, smoothness in FIELDS:
        cells = f"{shape:,} scattered" if isinstance(shape, int) else " × ".join(f"{side:,}" for side in shape)
        figures = "{:.1f} | {:.1f} | {:.1f} | {:.4f}".format(*in_own_process(measure, 1, shape, length, smoothness))
        print(f"| {cells} | {length} | {smoothness} | {figures} |", flush=True)
