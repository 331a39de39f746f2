"""Measures the evidence, the data worth and the check of the prior against exact answers.

python scripts/studies/decisions.py [evidence] [noises] [dynesty] [field] [linear] [nonlinear] [small] [prior]
"""

import dataclasses
import math
import sys
import time
from pathlib import Path

import torch
from torch.distributions import HalfCauchy, LogNormal, Normal, Poisson, StudentT, Uniform

import torch_eki as eki
from torch_eki.problem.priors.prior import Prior
from torch_eki.randomness import RandomStream

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.decision_problems import SMALL, Linear, blurred, linear_field, on_grid, refitted

SEEDS = range(10)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def median(values):
    return float(torch.tensor(list(values), dtype=torch.float64).median())


def evidence_row(name, pairs):
    """Sum up pairs of a result and its exact log evidence."""
    misses = [abs(result.log_evidence - exact) for result, exact in pairs]
    errors = [result.log_evidence_error for result, _ in pairs]
    covered = sum(miss <= 2 * error for miss, error in zip(misses, errors, strict=True))
    solves = median(result.model_evaluations for result, _ in pairs)
    row(name, f"{max(misses):.3f}", f"{median(errors):.3f}", f"{covered} of {len(pairs)}", f"{solves:.0f}")


def evidence():
    row("Problem", "Largest miss", "Median stated error", "Within two errors", "Median solves")
    for name, small in SMALL.items():
        problems = [small.problem(seed) for seed in SEEDS]
        evidence_row(name, [(eki.invert(p, eki.Posterior(), seed=i), on_grid(p)[2]) for i, p in enumerate(problems)])


def estimated_level(outputs, data):
    """Integrate normal noise over the prior that "estimate" stands for, whose ends are too far out to matter."""
    half, squares = len(data) / 2, (outputs - data).square().sum(1)
    return math.lgamma(half) - half * (math.pi * squares).log() - math.log(2 * math.log(1e13))


def noises():
    row("Noise", "Largest miss", "Median stated error", "Within two errors", "Median solves")
    decay = SMALL["decay"]
    for name, noise, likelihood in (
        ("estimated", eki.NormalNoise("estimate"), estimated_level),
        ("relative", eki.NormalNoise("10%"), lambda m, y: Normal(m, 0.1 * m + 1e-300).log_prob(y).sum(1)),
        ("log-normal", eki.LogNormalNoise(0.1), lambda m, y: LogNormal(m.log(), 0.1).log_prob(y).sum(1)),
        ("Student-t", eki.StudentNoise(4.0), lambda m, y: StudentT(4.0, m, 4.0).log_prob(y).sum(1)),
        ("Poisson", eki.CountNoise(), lambda m, y: Poisson(m).log_prob(y).sum(1)),
    ):
        pairs = []
        for seed in SEEDS:
            base = decay.problem(seed)
            data = (20 * base.observations).round()
            problem = eki.InverseProblem(lambda p, base=base: 20 * base.forward(p), decay.prior, data, noise=noise)
            pairs.append((eki.invert(problem, eki.Posterior(), seed=seed), on_grid(problem, 500, likelihood)[2]))
        evidence_row(name, pairs)


def dynesty():
    from dynesty import NestedSampler
    from numpy.random import default_rng

    row("Problem", "Exact", "Posterior", "Solves", "dynesty", "Solves")
    for name in ("decay", "two modes"):
        problem = SMALL[name].problem(0)

        def log_likelihood(point, problem=problem):
            outputs = problem.forward(torch.from_numpy(point)[None])[0]
            return float(Normal(outputs, problem.noise.std, validate_args=False).log_prob(problem.observations).sum())

        def from_cube(point, problem=problem):
            return problem.physical(torch.special.ndtri(torch.from_numpy(point))[None])[0].numpy()

        sampler = NestedSampler(log_likelihood, from_cube, 2, rstate=default_rng(0))
        sampler.run_nested(print_progress=False)
        theirs, ours = sampler.results, eki.invert(problem, eki.Posterior())
        row(
            name,
            f"{on_grid(problem)[2]:.2f}",
            f"{ours.log_evidence:.2f} ± {ours.log_evidence_error:.2f}",
            ours.model_evaluations,
            f"{theirs.logz[-1]:.2f} ± {theirs.logzerr[-1]:.2f}",
            sampler.ncall,
        )


def field():
    row("Problem", "Largest miss", "Median stated error", "Within two errors", "Median solves")
    cases = [linear_field(24, seed)[0] for seed in SEEDS]
    fits = [eki.invert(case.problem, eki.Posterior(), seed=seed) for seed, case in enumerate(cases)]
    evidence_row("linear field of 576 cells", [(fit, case.log_evidence) for fit, case in zip(fits, cases, strict=True)])


def with_exact_draws(case, count, seed):
    """Return a result whose draws come from the closed form, so that only the ranking is on trial."""
    result = eki.invert(case.problem, update=eki.ESMDA(1), ensemble_size=20)
    root = torch.linalg.cholesky(case.covariance + 1e-10 * torch.eye(len(case.mean)))
    draws = case.mean + RandomStream(seed, "exact").normal(count, len(root)) @ root.T
    return dataclasses.replace(result, ensemble=draws, estimate=case.mean, has_error_bars=True, warnings=())


def linear():
    row("Problem", "Information: largest miss", "Cut: largest miss", "Within two errors", "Best 5", "Seconds")
    random, unit = RandomStream(0, "matrices"), torch.eye(8, dtype=torch.float64)
    few = Linear(Normal(0 * unit[0], 1.0), unit, random.normal(5, 8), 0.3, 0)
    many, points = linear_field(50, 0)
    line = torch.linspace(0.025, 0.975, 20, dtype=torch.float64)
    places, wanted = torch.cartesian_prod(line, line), torch.tensor([[0.3, 0.7]], dtype=torch.float64)
    for name, case, rows, forecasts in (
        ("8 parameters, 40 candidates", few, random.normal(40, 8) / 3, random.normal(1, 8)),
        ("2,500 cells, 400 candidates", many, blurred(points, places), blurred(points, wanted, 0.2)),
    ):
        result, start = with_exact_draws(case, 4000, 0), time.process_time()
        worth = eki.data_worth(case.problem, result, lambda p, m=rows: p @ m.T, 0.1, lambda p, m=forecasts: p @ m.T)
        seconds, chosen = time.process_time() - start, worth.best(5)
        both = f"{seconds:.1f} + {time.process_time() - start - seconds:.1f}"
        information, cut = case.worth(rows, 0.1, forecasts)
        misses = torch.cat([worth.information - information, (worth.variance_cut - cut)[:, 0]]).abs()
        covered = (misses <= 2 * torch.cat([worth.information_error, worth.variance_cut_error[:, 0]])).double().mean()
        exact = float(case.joint_worth(rows[chosen.indices], 0.1, forecasts)[1])
        stated = f"{float(chosen.variance_cut[-1]):.3f}, truly {exact:.3f}"
        row(name, *(f"{part.max():.3f}" for part in misses.chunk(2)), f"{100 * covered:.0f} %", stated, both)


def nonlinear():
    row("Problem", "By information", "By cut", "Linear formula: by information", "By cut", "Misses: information, cut")
    for name, small in SMALL.items():
        shares, misses = [], []
        for seed in range(5):
            problem = small.problem(seed)
            result, (points, weights, _) = eki.invert(problem, eki.Posterior(), seed=seed), on_grid(problem)
            worth = eki.data_worth(problem, result, small.candidates, small.noise, small.forecast, seed=seed)
            wanted = small.forecast(points)[:, 0]
            exact = torch.tensor([refitted(one, wanted, weights, small.noise) for one in small.candidates(points).T]).T
            spread = torch.cat([small.forecast(result.ensemble), small.candidates(result.ensemble)], 1).T.cov()
            variances = spread.diagonal()[1:] + small.noise**2
            ours = torch.stack([worth.information, worth.variance_cut[:, 0]])
            picks = torch.cat([ours, torch.stack([variances, spread[0, 1:] ** 2 / variances])]).argmax(1, keepdim=True)
            shares.append(exact.repeat(2, 1).gather(1, picks)[:, 0] / exact.amax(1).repeat(2))
            misses.append((ours - exact).abs().amax(1))
        worst = ", ".join(f"{miss:.3f}" for miss in torch.stack(misses).amax(0))
        row(name, *(f"{100 * share:.0f} %" for share in torch.stack(shares).amin(0)), worst)


def small():
    """The forecast is the first parameter. Of the candidates, none or only one has a bearing on it."""
    row("Draws", "Runs with an invented cut", "Plain formula's largest", "A cut of 0.5 is found", "Its mean", "Best 5")
    unit = torch.eye(101, dtype=torch.float64)
    case = Linear(Normal(0 * unit[0], 1.0), unit, 0 * unit[:1], 1.0, 0)
    useful = torch.cat([unit[:1] + unit[1:2], unit[2:]])
    for count in (30, 100, 400):
        invented, plain, found, sets = 0, [], [], []
        for seed in range(50):
            result = with_exact_draws(case, count, seed)
            rank = lambda model: eki.data_worth(case.problem, result, model, 0.05, lambda p: p[:, 0])  # noqa: B023, E731
            invented += bool(rank(lambda p: p[:, 1:]).variance_cut.any())
            plain.append(result.correlation[0, 1:].square().max())
            found.append(float((worth := rank(lambda p: p @ useful.T)).variance_cut[0]))
            sets += [float(worth.best(5).variance_cut[-1])] if seed < 10 else []
        hits, means = f"{sum(cut > 0 for cut in found)} of 50", (f"{sum(x) / len(x):.2f}" for x in (found, sets))
        row(count, f"{invented} of 50", f"{median(plain):.2f}", hits, *means)


def prior_cases():
    t, random = torch.linspace(0.1, 5, 30, dtype=torch.float64), RandomStream(0, "cases")
    mixing, x = random.normal(100, 400) / 20, torch.linspace(0, 1, 300, dtype=torch.float64)[:, None]
    averages, size = (-20 * (x - x[::10].T).abs()).softmax(0), LogNormal(0.0, 0.5)
    return {
        "line": (lambda p: p[:, :1] + p[:, 1:] * t, [Normal(0.0, 1.0)] * 2),
        "growth": (lambda p: p[:, :1] * (p[:, 1:] * t).exp(), [size, Normal(0.0, 0.7)]),
        "narrow peak": (lambda p: p[:, :1] * (-(((t - p[:, 1:]) / 0.15) ** 2)).exp(), [size, Normal(2.5, 0.8)]),
        "wave": (
            lambda p: p[:, :1] * (p[:, 1:2] * t + p[:, 2:]).sin(),
            [size, LogNormal(1.0, 0.5), Uniform(0.0, math.tau)],
        ),
        "step": (
            lambda p: p[:, :1] * ((t - p[:, 1:2]) * p[:, 2:]).sigmoid(),
            [Uniform(1.0, 2.0), Uniform(0.0, 5.0), LogNormal(1.0, 1.0)],
        ),
        "saturation, half-Cauchy priors": (lambda p: p[:, :1] * t / (p[:, 1:] + t), [HalfCauchy(1.0)] * 2),
        "400 parameters": (lambda p: p @ mixing.T, Normal(torch.zeros(400), 1.0)),
        "log-normal field": (lambda p: p @ averages, eki.GaussianField(x, length=0.1, log=True)),
    }


def prior():
    row("Model", "False alarms", "Mean solves", "Data 1,000 times too large", "The same, noise estimated", "One datum")
    for name, (model, given) in prior_cases().items():
        law = Prior(given)

        def check(seed, noise, factors=1.0, model=model, law=law):
            random = RandomStream(seed, "truth")
            data = model(law.to_physical(random.normal(1, law.dimension)))[0]
            data = data + 0.01 * random.normal(len(data))
            data = data.index_fill(0, torch.tensor(7), 1000 * data.abs().max()) if factors is None else data * factors
            return eki.check_prior(eki.InverseProblem(model, law, data, noise), seed=seed)

        sound = [check(seed, 0.01 if seed % 2 else "estimate") for seed in range(400)]
        faults = (0.01, 1000), ("estimate", 1000), (0.01, None)
        named = (sum(bool(check(seed, *fault).unreachable.any()) for seed in range(20)) for fault in faults)
        alarms, solves = sum(bool(one.unreachable.any()) for one in sound), sum(one.solves for one in sound) / 400
        row(name, f"{alarms} of 400", f"{solves:.1f}", *(f"{count} of 20" for count in named))


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (evidence, noises, dynesty, field, linear, nonlinear, small, prior)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}")
        parts[name]()
