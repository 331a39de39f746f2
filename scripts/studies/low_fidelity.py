"""What a cheap model saves: Posterior's error and cost with one, without one, and with a bad one."""

import argparse
import statistics
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch.distributions import LogNormal

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.examples import example_case
from torch_eki.problem.priors.prior import extent

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support import aquifer
from support.measuring import hardware

COST = 0.01
TIMES = np.linspace(1, 12, 12)


def oscillator(tolerance):
    """FitzHugh and Nagumo's neuron, solved to a relative `tolerance`."""

    def model(p):
        def rate(t, y):
            return [p[2] * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - p[0] + p[1] * y[1]) / p[2]]

        return solve_ivp(rate, (0, 12), [-1, 1], t_eval=TIMES, rtol=tolerance, atol=tolerance / 100).y.ravel()

    return eki.Function(model)


def small_problems(name):
    """Return a function from a low fidelity, or None, to the problem; the proper one; and the errors' measure."""
    if name == "ODE":
        prior = {"a": LogNormal(-1.5, 0.3), "b": LogNormal(-1.5, 0.3), "c": LogNormal(1.0, 0.15)}
        fine, noise = oscillator(1e-7), 0.1
        data = fine(torch.tensor([[0.2, 0.25, 3.0]]).double())[0] + noise * torch.tensor(
            np.random.default_rng(0).normal(size=24)
        )
        cheap = oscillator(1e-2)
    else:
        settings = config.compose(f"example=example{name[-1]}", "example.low_fidelity.degree=4")["example"]
        given = example_case(settings).problem
        fine, cheap, prior, data, noise = (
            given.forward,
            given.low_fidelity,
            given.prior,
            given.observations,
            given.noise.std,
        )

    def build(low_fidelity):
        return eki.InverseProblem(fine, prior, data, noise, low_fidelity=low_fidelity, low_fidelity_cost=COST)

    # Posterior alone is within 0.4 of long MCMC on these, and the mean of three seeds is the reference.
    positive = extent(build(None).prior)[0] >= 0
    runs = [eki.invert(build(None), eki.Posterior(draws=8000), seed=100 + seed).quantiles() for seed in range(3)]
    right = torch.stack([found.log().where(positive, found) for found in runs]).mean(0)

    def error(result):
        found = result.quantiles()
        return float(((found.log().where(positive, found) - right).abs() / (right[2] - right[0]) * 3.29).max())

    return build, cheap, error


def aquifer_problems(name):
    case = aquifer.case(name)

    def build(low_fidelity):
        prior, model = eki.GaussianField.on_grid(**case.field), eki.Function(case.model)
        return eki.InverseProblem(
            model, prior, case.data, case.noise, low_fidelity=low_fidelity, low_fidelity_cost=COST
        )

    return (
        build,
        eki.Function(case.coarse),
        lambda result: aquifer.field_error(result.quantiles(), aquifer.reference(name)),
    )


def total_cost(result):
    return result.model_evaluations + COST * result.low_fidelity_evaluations


def table(names, seeds):
    print("| Problem | Low fidelity | Median true solves | Most | Median total cost | Largest error | Runs that warn |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        build, cheap, error = (aquifer_problems if name in aquifer.CASES else small_problems)(name)

        def unrelated(parameters, cheap=cheap):
            return cheap(parameters.flip(1)).flip(1)

        for label, model in (("None", None), ("Coarse", cheap), ("Unrelated", unrelated)):
            results = [eki.invert(build(model), eki.Posterior(), seed=seed) for seed in seeds]
            solves, codes = [r.model_evaluations for r in results], [f.code for r in results for f in r.findings]
            warned = ", ".join(f"{codes.count(code)} {code}" for code in dict.fromkeys(codes)) or "0"
            cost, worst = statistics.median(map(total_cost, results)), max(map(error, results))
            cells = f"{statistics.median(solves):.0f} | {max(solves)} | {cost:.0f} | {worst:.2f} | {warned}"
            print(f"| {name} | {label} | {cells} |", flush=True)


def figure(path, seeds):
    """Draw the error against the total cost, under rising budgets."""
    from matplotlib.figure import Figure

    sheet = Figure((9, 3.6), layout="constrained")
    cases = (
        ("Example 2", small_problems, (16, 24, 40, 70, None)),
        ("one-well", aquifer_problems, (45, 80, 130, 200, None)),
    )
    for axis, (name, problems, budgets) in zip(sheet.subplots(1, 2), cases, strict=True):
        build, cheap, error = problems(name)
        for label, model in (("True model alone", None), ("With a coarse model", cheap)):
            runs = [[eki.invert(build(model), eki.Posterior(b), seed=seed) for seed in seeds] for b in budgets]
            points = sorted({tuple(statistics.median(map(f, row)) for f in (total_cost, error)) for row in runs})
            axis.plot(*zip(*points, strict=True), "o-", label=label)
        axis.set(title=name, xlabel="Total cost, in true solves", ylabel="Error, in standard deviations", yscale="log")
        axis.set_xlim(left=0)
        axis.legend()
    sheet.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=["Example 1", "Example 2", "Example 3", "ODE", *aquifer.CASES])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--figure", type=Path, help="draw error against cost into this file")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(hardware())
    table(arguments.problems, arguments.seeds)
    if arguments.figure:
        figure(arguments.figure, arguments.seeds)
