"""Real measurements with published answers. They are other people's, so they are read from beside the checkout."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import exp1
from torch.distributions import LogNormal

import torch_eki as eki

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not FOLDER.is_dir(), reason="the published data sets are not in ../shared/data")

NIST = {
    "Misra1a": lambda b, x: b[0] * (1 - (-b[1] * x).exp()),
    "Chwirut2": lambda b, x: (-b[0] * x).exp() / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Rat42": lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()),
}
NAMES = ["oude_korendijk", *NIST]


def pumping_rows():
    """Kruseman and de Ridder's pumping test, as (minutes, distance, drawdown) columns."""
    wells = {r: np.loadtxt(FOLDER / "oude_korendijk" / f"oudekorendijk_h{r}.dat") for r in (30, 90)}
    return np.concatenate([np.insert(rows, 1, r, 1) for r, rows in wells.items()]).T


def load(name, width=None):
    """Return the problem, and the published values and standard deviations."""
    if name == "oude_korendijk":
        minutes, distance, drawdown = pumping_rows()

        def theis(parameters):
            k, ss = parameters.numpy().T[..., None]
            return 788 / (4 * math.pi * k * 7) * exp1(distance**2 * ss / (4 * k * minutes / 1440))

        prior = {"k": LogNormal(math.log(30.0), width or 1.0), "ss": LogNormal(math.log(1e-4), width or 1.5)}
        values, deviations = torch.tensor([[66.09, 2.541e-5], [1.66, 0.095 * 2.541e-5]], dtype=torch.float64)
        return eki.InverseProblem(theis, prior, drawdown, 0.05), values, deviations

    text = (FOLDER / "nist_strd" / f"{name}.dat").read_text()
    header = [[float(word) for word in row.split()] for row in re.findall(r"^ *b\d += (.*)$", text, re.MULTILINE)]
    _, start, values, deviations = torch.tensor(header, dtype=torch.float64).T
    noise = float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1])
    y, x = torch.from_numpy(np.loadtxt(text.splitlines()[60:])).T
    prior = LogNormal(start.log(), width or 0.5)
    return eki.InverseProblem(lambda b: NIST[name](b.T[..., None], x), prior, y, noise), values, deviations
