"""Each update rule against a long MCMC run on Example 2, then the effects of localization, failures and float32."""

import math
import sys
from pathlib import Path
from statistics import mean, median

import torch

import torch_eki as eki
from torch_eki.app.reading.examples import example_case

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import problems
from support.measuring import hardware

RULES = {
    "RegularizingEKI": eki.RegularizingEKI(),
    "TemperedEKI": eki.TemperedEKI(),
    "TemperedEKI, perturbed": eki.TemperedEKI(square_root=False),
    "ESMDA": eki.ESMDA(),
    "UKI": eki.UKI(),
    "ALDI": eki.ALDI(),
}
SEEDS = range(10)


def metropolis(problem, chains=100, steps=5000):
    """Return (kept steps, chains, parameters) latent samples of random-walk Metropolis.

    UKI only places the chains, twice too wide, and shapes the proposal. The first half is discarded.
    """

    def log_density(latent):
        residuals = problem.residuals(problem.forward(problem.physical(latent)))
        return -(residuals.square().sum(1) + latent.square().sum(1)).nan_to_num(math.inf) / 2

    guess = problem.prior.to_latent(eki.invert(problem, update=eki.UKI()).ensemble)
    factor, shape = torch.linalg.cholesky(guess.T.cov()).T, (chains, guess.shape[1])
    points = guess.mean(0) + 2 * torch.randn(shape, dtype=torch.float64) @ factor
    density, samples = log_density(points), []
    for _ in range(steps):
        proposal = points + 2.38 / math.sqrt(shape[1]) * torch.randn_like(points) @ factor
        proposed = log_density(proposal)
        accept = torch.rand_like(density).log() < proposed - density
        points, density = torch.where(accept[:, None], proposal, points), torch.where(accept, proposed, density)
        samples.append(points)
    return torch.stack(samples[steps // 2 :]), chains * (steps + 1)


def against_mcmc():
    problem, _ = problems.example(2)
    samples, solves = metropolis(problem)
    center, std = samples.mean((0, 1)), samples.std((0, 1))
    r_hat = (std.square() / samples.var(0).mean(0)).sqrt().max()
    print(f"\nMCMC: {solves} solves, largest R-hat {r_hat:.3f}. Medians over {len(SEEDS)} seeds:\n")
    print("| Rule | Method | Largest error of the mean, in std | Spread over MCMC's | True solves | Runs warned |")
    print("|---" * 6 + "|")
    for name, rule in RULES.items():
        for method in (eki.Direct(), eki.AMPC(), eki.LocalPC()):
            rows, warned = [], 0
            for seed in SEEDS:
                result = eki.invert(problem, method, rule, seed=seed)
                latent = problem.prior.to_latent(result.ensemble)
                ratio, error = latent.std(0) / std, ((latent.mean(0) - center) / std).abs().max()
                rows.append([float(error), float(ratio.min()), float(ratio.max()), result.model_evaluations])
                warned += bool(result.warnings)
            error, low, high, cost = map(median, zip(*rows, strict=True))
            cells = f"{error:.2f} | {low:.2f} to {high:.2f} | {cost:.0f} | {warned}"
            print(f"| {name} | {type(method).__name__} | {cells} |", flush=True)


def localization():
    print("\n| ESMDA, 1000 parameters | Mean relative error |\n|---|---|")
    for name, size, rule in (
        ("50 members", 50, eki.ESMDA()),
        ("50 members, localization", 50, eki.ESMDA(localization=True)),
        ("5000 members", 5000, eki.ESMDA(1)),
    ):
        cases = [problems.deblurring(seed) for seed in SEEDS]
        errors = [error_of(eki.invert(problem, None, rule, size).estimate) for problem, error_of in cases]
        print(f"| {name} | {mean(errors):.2f} |")


def failures():
    print("\n| Example 2 | Error | Error with 20 % of solves failing | Solves | With failures |\n" + "|---" * 5 + "|")
    problem, error_of = problems.example(2)
    model = problem.forward
    for method in (eki.Direct(), eki.AMPC(), eki.LocalPC()):
        results = []
        for share in (0, 0.2):
            problem.forward = lambda x, share=share: model(x).masked_fill(torch.rand(len(x), 1) < share, math.nan)
            results.append([eki.invert(problem, method, seed=seed) for seed in SEEDS])
        errors = [f"{mean(error_of(result.estimate) for result in part):.4f}" for part in results]
        solves = [f"{mean(result.model_evaluations for result in part):.0f}" for part in results]
        print("| " + " | ".join([type(method).__name__, *errors, *solves]) + " |")


def precision():
    print("\n| Example 1 | Error in float64 | In float32 |\n|---|---|---|")
    cases = [example_case(problems.example_settings(1), dtype=dtype) for dtype in (torch.float64, torch.float32)]
    for method in (eki.Direct(), eki.PC(4), eki.AMPC(), eki.LocalPC()):
        errors = [mean(c.relative_error(eki.invert(c.problem, method, seed=s).estimate) for s in SEEDS) for c in cases]
        print(f"| {type(method).__name__} | {errors[0]:.4f} | {errors[1]:.4f} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print(hardware())
    for study in (against_mcmc, localization, failures, precision):
        study()
