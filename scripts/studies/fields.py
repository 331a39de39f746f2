"""How right Posterior is on fields without gradients, in how many solves, and whether it warns when it is wrong.

    python scripts/studies/fields.py [aquifers finer hard others kriging] [--seeds 0 1 2]

aquifers: three aquifers, beside iterative_ensemble_smoother. finer: the same on a grid three times as fine.
hard: two posteriors that are far from Gaussian. others: twelve problems of other kinds, with a truth for each seed.
kriging: 100,000 cells, against the closed form.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import norm

import torch_eki as eki
from torch_eki.problem.priors.prior import extent

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import aquifer, differentiable
from support.field_problems import PROBLEMS
from support.measuring import hardware, in_own_process, peak_gigabytes

FINER = 3
SMOOTHERS = ((100, 4), (300, 8))  # members and steps: about our budget, and about PESTPP-IES's


def head(*columns):
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def span(values, digits=2):
    low, high = (f"{value:,.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def warned(results):
    counts = Counter(found.code for result in results for found in result.findings)
    return ", ".join(f"{count} `{code}`" for code, count in counts.items()) or "none"


def black_box(case, data):
    return eki.InverseProblem(eki.Function(case.model), eki.GaussianField.on_grid(**case.field), data, case.noise)


def smoother(case, members, steps, seed):
    """Return the (3, cells) quantiles of iterative_ensemble_smoother's ESMDA."""
    from iterative_ensemble_smoother import ESMDA

    rng = np.random.default_rng(seed)
    fields = np.linalg.cholesky(case.covariance()) @ rng.normal(size=(len(case.truth), members))
    method = ESMDA(np.full(len(case.data), case.noise**2), case.data, alpha=steps, seed=rng)
    for _ in range(steps):
        method.prepare_assimilation(Y=np.stack([case.model(field) for field in fields.T], 1))
        fields = method.assimilate_batch(X=fields)
    return np.quantile(fields, aquifer.LEVELS, 1)


def aquifers(seeds):
    peers = [f"Peer's error in {members * steps:,} solves" for members, steps in SMOOTHERS]
    head("Problem", "Solves", "Field error", "Its own estimate", "Warnings", *peers)
    for name in aquifer.CASES:
        case, right = aquifer.case(name), aquifer.reference(name)
        results = [eki.invert(black_box(case, case.data), eki.Posterior(), seed=seed) for seed in seeds]
        row(
            name,
            span([result.model_evaluations for result in results], 0),
            span([aquifer.field_error(result.quantiles(), right) for result in results]),
            span([result.diagnostics["estimated_error"] for result in results]),
            warned(results),
            *(span([aquifer.field_error(smoother(case, *size, seed), right) for seed in seeds]) for size in SMOOTHERS),
        )


def finer(seeds):
    head("Problem", "Mean solves on 576 cells", "On 5,184 cells", "Ratio", "Warnings")
    for name in aquifer.CASES:
        coarse = aquifer.case(name)
        fine = aquifer.case(name, FINER * coarse.n)
        truth = np.kron(coarse.truth.reshape(coarse.n, -1), np.ones((FINER, FINER))).ravel()
        data = fine.model(truth) + coarse.data - coarse.model(coarse.truth)  # the same truth and the same noise
        runs = [
            [eki.invert(problem, eki.Posterior(draws=200), seed=seed) for seed in seeds]
            for problem in (black_box(coarse, coarse.data), black_box(fine, data))
        ]
        before, after = (np.mean([result.model_evaluations for result in results]) for results in runs)
        row(name, f"{before:.0f}", f"{after:.0f}", f"{after / before:.2f}", warned(runs[1]))


def hard(seeds):
    head("Problem", "Solves", "Error", "Warnings")
    for name in ("poisson64", "population"):
        if name == "poisson64" and not differentiable.POISSON_DATA.exists():
            print(f"poisson64 is skipped, since {differentiable.POISSON_DATA} is absent.", file=sys.stderr)
            continue
        given, errors_of = differentiable.load(name)
        problem = eki.InverseProblem(lambda p, f=given.forward: f(p), given.prior, given.observations, given.noise.std)
        results = [eki.invert(problem, eki.Posterior(), seed=seed) for seed in seeds]
        errors = [np.sqrt(np.mean(errors_of(result.ensemble) ** 2)) for result in results]
        row(name, span([result.model_evaluations for result in results], 0), span(errors), warned(results))


def others(seeds, kept=None):
    """The reference is Hamiltonian Monte Carlo. The error is the worst field's, or the worst single parameter's."""
    head("Problem", "Solves", "Errors (an asterisk marks a run that warned)")
    for name, build in PROBLEMS.items():
        solves, cells = [], []
        for seed in seeds:
            problem, file = build().problem(seed), kept and kept / f"{name}{seed}.pt"
            if file and file.exists():
                right = torch.load(file)
            else:
                right = eki.invert(build().problem(seed, differentiable=True), eki.Posterior(draws=4000)).quantiles()
                if file:
                    torch.save(right, file)
            result, positive = eki.invert(problem, eki.Posterior(), seed=seed), extent(problem.prior)[0] >= 0
            found, right = (table.log().where(positive, table) for table in (result.quantiles(), right))
            parts = problem.prior.split((found - right) / (right[2] - right[0]) * 3.29).values()
            error = max(float(part.square().mean().sqrt() if part.ndim > 1 else part.abs().max()) for part in parts)
            solves.append(result.model_evaluations)
            cells.append(f"{error:.2f}" + r"\*" * bool(result.findings))
        row(name, span(solves, 0), ", ".join(cells))


def _krige(seed, side=316, count=100, length=0.25, noise=0.1):
    started, rng = time.process_time(), np.random.default_rng(seed)
    torch.manual_seed(seed)
    field, cells = eki.GaussianField.on_grid((side, side), 1 / side, length=length), rng.choice(side**2, count, False)
    data = field.sample().flatten()[cells].numpy() + noise * rng.normal(size=count)
    problem = eki.InverseProblem(lambda values: values[:, cells], field, data, noise)
    result = eki.invert(problem, eki.Posterior(draws=500), seed=seed)
    seconds, peak = time.process_time() - started, peak_gigabytes("cpu")

    r = 3**0.5 * cdist(field.points, field.points[cells]) / length
    cross = (1 + r) * np.exp(-r)
    gain = np.linalg.solve(cross[cells] + noise**2 * np.eye(count), cross.T).T
    right = gain @ data + norm.ppf(aquifer.LEVELS)[:, None] * np.sqrt(1 - (gain * cross).sum(1))
    error = aquifer.field_error(result.quantiles(), right)
    return f"{side**2:,}", result.model_evaluations, f"{error:.2f}", f"{seconds:.0f}", f"{peak:.1f}", warned([result])


def kriging(seeds):
    head("Cells", "Solves", "Field error", "CPU seconds", "Peak, GB", "Warnings")
    row(*in_own_process(_krige, 1, seeds[0]))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (aquifers, finer, hard, others, kriging)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--references", type=Path, help="a folder that keeps the references of `others` between runs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"expected parts among {', '.join(parts)}, got {', '.join(unknown)}")
    torch.set_num_threads(1)
    print(hardware())
    for name in options.parts or parts:
        parts[name](options.seeds, *[options.references] * (name == "others"))
