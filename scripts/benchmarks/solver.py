"""The fractional-diffusion solver beside its peers. It needs: pip install '.[benchmark]'

One thread is timed by its CPU time, which other load disturbs little. More threads, and a GPU, are timed by the clock.
"""

import os

# A forced kernel would hold NumPy's BLAS below its best. This must come before NumPy is loaded.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import math
import sys
import time
from pathlib import Path

import torch

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.examples import example_case
from torch_eki.app.reading.fractional_parts import uniform_grid
from torch_eki.diffusion import fields
from torch_eki.diffusion.inverse import inverse
from torch_eki.diffusion.work import work

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks.plain_solver import PlainSolver
from support.measuring import clock, hardware

TIMES = [0.25, 0.75, 1.0]
MEMBERS = 100
TURN = 0.05  # seconds for which one side runs before the next, so that each gets a warm cache


def solver_inputs(members, device, **options):
    solver = eki.FractionalDiffusion(uniform_grid(5), TIMES, **options).to(device)
    weights = torch.randn(members, 9, dtype=torch.float64).exp().to(device)
    return solver, eki.RadialBasisField(solver.points)(weights)


def now():
    return clock() if torch.get_num_threads() > 1 or torch.cuda.is_initialized() else time.process_time()


def best_times(functions, seconds):
    """Take turns between functions, and return each one's best time in milliseconds."""
    best, rounds, start = [math.inf] * len(functions), 0, now()
    while rounds < 2 or now() - start < seconds:
        for index, function in enumerate(functions):
            turn = begun = now()
            while begun - turn < TURN:
                function()
                best[index], begun = min(best[index], now() - begun), now()
        rounds += 1
    return [1e3 * one for one in best]


def table(*headings):
    print(f"\n| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")


def agree(ours, theirs):
    error = (ours.cpu() - torch.as_tensor(theirs).cpu()).abs().max() / ours.abs().max().cpu()
    assert error < 1e-8, f"the two sides differ by {error:.1e}"


def peers(device, seconds):
    from threadpoolctl import threadpool_limits

    fast, kappa = solver_inputs(MEMBERS, device)
    stepping, plain = solver_inputs(1, device, fast=False)[0], PlainSolver(uniform_grid(5).numpy(), TIMES)
    array = kappa.cpu().numpy()
    others = {
        "SciPy loop (target: 100 times)": lambda: plain.loop(array),
        "Plain batched torch stepping": lambda: plain.batched(kappa),
        "Our own stepping": lambda: stepping(kappa),
    }
    table("100 members, against", "Ours, ms", "Peer, ms", "Times faster")
    for peer, theirs in others.items():
        agree(fast(kappa), theirs())
        with threadpool_limits(1, "blas"):  # NumPy's small calls are fastest on one thread
            ours, other = best_times([lambda: fast(kappa), theirs], seconds)
        print(f"| {peer} | {ours:.3g} | {other:.3g} | {other / ours:.3g} |")


def orders(device, seconds):
    solver, kappa = solver_inputs(MEMBERS, device)
    order = 0.05 + 0.95 * torch.rand(MEMBERS, dtype=torch.float64).to(device)
    followed = kappa.clone().requires_grad_(), order.clone().requires_grad_()

    def one_solver_each():
        solvers = (eki.FractionalDiffusion(uniform_grid(5), TIMES, one).to(device) for one in order.tolist())
        return torch.cat([each(row[None]) for each, row in zip(solvers, kappa, strict=True)])

    agree(solver(kappa, order=order), one_solver_each())
    rows = {
        "One order": lambda: solver(kappa),
        "One order a member (target: 2 times)": lambda: solver(kappa, order=order),
        "One solver a member": one_solver_each,
        "One order, with the gradient": lambda: solver(followed[0]).sum().backward(),
        "One order a member, with both gradients": lambda: solver(*followed).sum().backward(),
    }
    table("100 members", "ms", "Times one order")
    found = best_times(list(rows.values()), 2 * seconds)
    for row, taken in zip(rows, found, strict=True):
        print(f"| {row} | {taken:.3g} | {taken / found[0]:.3g} |")


def profile(device, seconds):
    """Time the parts of a solve, and its arithmetic at the rate of one large matrix product."""
    solver, kappa = solver_inputs(MEMBERS, device)
    stiffness, halves = solver.stiffness, kappa.chunk(2)  # as the solver takes them on one thread
    size, side, pairs, terms = stiffness.size, stiffness.side, len(stiffness.along_x), solver.coefficients.shape[1]
    matrices = stiffness(halves[0]) + torch.eye(size).to(kappa)
    square, scratch = torch.randn(600, 600).to(kappa), matrices.clone()
    whole, assembly, inverting, copying, product = best_times(
        [
            lambda: solver(kappa),
            lambda: [stiffness(half) for half in halves],
            lambda: [inverse(scratch.copy_(matrices)) for _ in halves],
            lambda: [scratch.copy_(matrices) for _ in halves],
            lambda: square @ square,
        ],
        seconds,
    )
    rate = 2 * len(square) ** 3 / product
    parts = {
        "Assembly": (assembly, 4 * side * pairs * (side + pairs)),
        "Inverse": (inverting - copying, 2 * size**3 * 4 / 3),  # three updates, and their panels
        "Expansion and the rest": (whole - assembly - inverting + copying, 2 * terms * size**2),
    }
    parts["Whole solve"] = whole, sum(flops for _, flops in parts.values())
    table("100 members", "ms", "Mflop", f"ms at the peak of {rate / 1e6:.0f} Gflop/s")
    for part, (taken, flops) in parts.items():
        print(f"| {part} | {taken:.2f} | {MEMBERS * flops / 1e6:.0f} | {MEMBERS * flops / rate:.2f} |")


def costs(device, seconds):
    changes = [{}, *({"degree": degree} for degree in (2, 3, 4, 5, 10)), {"time_step": 0.05}]
    cases = [solver_inputs(MEMBERS, device, **change) for change in changes]
    found = best_times([lambda case=case: case[0](case[1]) for case in cases], seconds)
    table("Solver", "Counted cost", "Measured cost")
    for change, (solver, _), taken in zip(changes, cases, found, strict=True):
        print(f"| {change or 'Default'} | {work(solver) / work(cases[0][0]):.2g} | {taken / found[0]:.2g} |")


def setup(device, seconds):
    def build(example):
        fields._eigenpairs.cache_clear()
        example_case(example, device)

    table("Setting up (target: 2 s at 200 modes)", "Seconds")
    for overrides in ("example=example3", "example=example3 example.field.modes=200", "example=field400"):
        example = config.compose(*overrides.split())["example"]
        print(f"| {overrides} | {best_times([lambda e=example: build(e)], 0)[0] / 1e3:.2g} |")


def compiled(device, seconds):
    solver, kappa = solver_inputs(MEMBERS, device)
    start, other = clock(), torch.compile(solver)
    agree(solver(kappa), other(kappa))
    table("Plain, ms", "Under torch.compile, ms", "Seconds to compile")
    taken = clock() - start
    print(
        "| {:.3g} | {:.3g} | {:.0f} |".format(
            *best_times([lambda: solver(kappa), lambda: other(kappa)], seconds), taken
        )
    )


PARTS = {part.__name__: part for part in (peers, orders, profile, costs, setup, compiled)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=2, help="for each comparison")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    given = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    torch.set_num_threads(given.threads)
    torch.manual_seed(0)
    print(hardware(given.device))
    for part in given.only:
        PARTS[part](given.device, given.seconds)


if __name__ == "__main__":
    main()
