"""What localization gains on fields: the aquifers against MCMC, and linear problems against kriging."""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch

import torch_eki as eki

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import aquifer

SIDE = 32


def on_aquifer(name):
    case = aquifer.case(name)
    arguments = eki.Function(case.model), eki.GaussianField.on_grid(**case.field), case.data, case.noise
    return arguments, case.places, aquifer.reference(name)


def linear(count, noise, rays=False, smoothness=1.5):
    """Values at points, or averages along rays. A ray's middle stands for its place, which is a poor one."""
    generator = torch.Generator().manual_seed(0)
    field = eki.GaussianField.on_grid((SIDE, SIDE), 1 / SIDE, length=0.08, smoothness=smoothness)
    covariance, (x, y) = field.covariance(), field.points.T
    cells = torch.randperm(SIDE**2, generator=generator)[:count]
    matrix, places = torch.eye(SIDE**2).double()[cells], field.points[cells]
    if rays:
        start, stop = torch.rand(2, count, 1, generator=generator).double()
        matrix = (-(((y - start - (stop - start) * x) * SIDE) ** 2)).softmax(1)
        places = torch.cat([torch.full_like(start, 0.5), (start + stop) / 2], 1)
    truth = field.root(torch.randn(1, SIDE**2, generator=generator).double())[0]
    data = matrix @ truth + noise * torch.randn(count, generator=generator)
    cross = matrix @ covariance
    gain = torch.linalg.solve(cross @ matrix.T + noise**2 * torch.eye(count), cross)
    std = (covariance.diagonal() - (gain * cross).sum(0)).sqrt()
    right = data @ gain + torch.special.ndtri(torch.tensor(aquifer.LEVELS))[:, None] * std
    return (lambda values: values @ matrix.T, field, data, noise), places, right.numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    problems = {name: on_aquifer(name) for name in aquifer.CASES} | {
        "100 points": linear(100, 0.1),
        "400 points": linear(400, 0.1),
        "100 points, smoothness inf": linear(100, 0.1, smoothness=np.inf),
        "100 rays": linear(100, 0.03, rays=True),
    }
    print("Field error (misfit)\n\n| Problem | Off | By correlation | By distance |" + "\n|---|---|---|---|")
    for name, (arguments, places, right) in problems.items():
        cells = []
        for localization, given in ((False, None), (True, None), (True, places)):
            problem, rule = eki.InverseProblem(*arguments, places=given), eki.ESMDA(localization=localization)
            results = [eki.invert(problem, None, rule, options.members, seed=seed) for seed in range(options.seeds)]
            error = np.mean([aquifer.field_error(result.quantiles(aquifer.LEVELS), right) for result in results])
            cells.append(f"{error:.2f} ({np.mean([result.misfit for result in results]):.1f})")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
