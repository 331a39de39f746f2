"""Speed beside the peers, and time and memory at scale. The peers come with: pip install '.[benchmark]'"""

import os

# A forced kernel would hold NumPy's BLAS below its best. This must come before NumPy is loaded.
for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(name, None)

import argparse
import importlib.util
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Normal

import torch_eki as eki
from torch_eki.ensemble.updates.kalman import perturbed_update

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks import batches, solver
from support.measuring import alternate, clock, hardware, in_own_process, peak_gigabytes, timed

# The sections that race a peer, with the packages that each needs.
PEERS = {
    "solver": ["threadpoolctl"],
    "kalman": ["threadpoolctl", "iterative_ensemble_smoother"],
    "chaos": ["threadpoolctl", "chaospy"],
    "many": [],
}


def race(work, peer, target, ours, theirs, seconds):
    """Time two measures. The peer gets its better of one thread and ours, since small BLAS calls prefer one."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()

    def limited(threads):
        def measure():
            with pools.limit(limits=threads, user_api="blas"):
                return theirs()

        return measure

    mine, *others = alternate([ours, *map(limited, {1, torch.get_num_threads()})], seconds)
    print(f"| {work} | {peer} | {mine * 1e3:.3g} | {min(others) * 1e3:.4g} | {min(others) / mine:.1f}x | {target} |")
    return mine


def agree(ours, theirs, tolerance):
    error = np.abs(ours.cpu().numpy() - np.asarray(theirs)).max() / np.abs(np.asarray(theirs)).max()
    assert error < tolerance, f"the two sides differ by {error:.1e}"


def kalman_update(observations, parameters, members, device, seconds):
    from iterative_ensemble_smoother import ESMDA

    random = np.random.default_rng(0)
    x, y, noise = (random.normal(size=(rows, members)) for rows in (parameters, observations, observations))
    data, std = random.normal(size=observations), random.uniform(0.5, 2, observations)
    tx, ty, tnoise, tdata, tstd = (torch.tensor(a.T.copy(), device=device) for a in (x, y, noise, data, std))
    noise *= std[:, None]  # each side gets the perturbations in the form in which it would draw them

    def ours():
        return perturbed_update(tx, (tdata - ty).div_(tstd), tnoise, 1.0)

    def theirs():
        smoother, start = ESMDA(std**2, data, alpha=1), clock()
        smoother.prepare_assimilation(Y=y, truncation=1.0, observation_perturbations=noise)
        return smoother.assimilate_batch(X=x), clock() - start

    agree(ours().T, theirs()[0], 1e-9)
    work = f"Kalman update ({observations}, {parameters}, {members})"
    race(work, "iterative_ensemble_smoother", "5x", timed(ours), lambda: theirs()[1], seconds)


def esmda_run(device, seconds):
    from iterative_ensemble_smoother import ESMDA

    random = np.random.default_rng(0)
    # A model of low rank, so that 100 members find the answer and the two sides can be compared.
    left, right = random.normal(size=(10_000, 10)), random.normal(size=(10, 1000)) / 30
    data = left @ right @ random.normal(size=1000) + random.normal(size=10_000)
    tleft, tright = (torch.tensor(a.T.copy(), device=device) for a in (left, right))
    in_model = []

    def model(function, x):
        start = clock()
        outputs = function(x)
        in_model.append(clock() - start)
        return outputs

    def ours():
        prior = Normal(torch.zeros(1000, dtype=torch.float64), 1.0)
        observations = torch.tensor(data, device=device)
        problem = eki.InverseProblem(lambda x: model(lambda x: x @ tright @ tleft, x), prior, observations, 1.0)
        return eki.invert(problem, update=eki.ESMDA(8)).estimate

    def theirs():
        smoother, x = ESMDA(np.ones(10_000), data, alpha=8, seed=0), random.normal(size=(1000, 100))
        for _ in range(8):
            smoother.prepare_assimilation(Y=model(lambda x: left @ (right @ x), x), truncation=1.0)
            x = smoother.assimilate_batch(X=x)
        return x.mean(1)

    def without_model(function):
        return lambda: in_model.clear() or timed(function)() - sum(in_model)

    agree(ours() @ tright, right @ theirs(), 0.02)
    work = "ES-MDA run (10000, 1000, 100)"
    race(work, "iterative_ensemble_smoother", "3x", without_model(ours), without_model(theirs), seconds)


def chaos(device, seconds):
    import chaospy

    random = np.random.default_rng(0)
    x, new = random.normal(size=(1430, 9)), random.normal(size=(100, 9))
    y = (1 + x @ random.normal(size=(9, 75)) / 3) ** 4  # of degree 4, so weighted and plain fits agree
    tx, ty, tnew = (torch.tensor(a, device=device) for a in (x, y, new))

    def ours():
        return eki.PolynomialChaos(Normal(torch.zeros(9, dtype=torch.float64), 1.0), 4).fit(tx, ty)

    def theirs():
        basis = chaospy.generate_expansion(4, chaospy.Iid(chaospy.Normal(0, 1), 9), normed=True)
        return chaospy.fit_regression(basis, x.T, y)

    surrogate, polynomial = ours(), theirs()
    agree(surrogate(tnew).T, polynomial(*new.T), 1e-8)
    race("PC basis and fit", "chaospy", "100x", timed(ours), timed(theirs), seconds)
    race("PC evaluation", "chaospy", "25x", timed(lambda: surrogate(tnew)), timed(lambda: polynomial(*new.T)), seconds)


def solver_at_scale(device, members, options):
    model, kappa = solver.solver_inputs(members, device, **options)
    seconds = alternate([timed(lambda: model(kappa))], 3)[0]
    return f"{seconds / members * 1e6:.0f} microseconds a member"


def inversion_at_scale(device, observations, parameters):
    def forward(x):
        return x.repeat(1, -(-observations // parameters))[:, :observations].sin_()

    zeros = torch.zeros(parameters, dtype=torch.float64, device=device)
    problem = eki.InverseProblem(forward, Normal(zeros, 1.0), forward(zeros[None] + 0.5)[0], 0.1)
    seconds = timed(lambda: eki.invert(problem, update=eki.RegularizingEKI(max_iterations=3)))()
    return f"{seconds:.2f} s for 3 iterations"


def with_peak(function, device, *arguments):
    return f"{function(device, *arguments)} | {peak_gigabytes(device):.2f}"


def scale(device):
    print("\n| Work | Time | Peak GB |\n|---|---|---|")
    cases = [(f"Solver, {n} members", solver_at_scale, n, {}) for n in (100, 10_000, 100_000)]
    cases += [("Solver, 100 members, 10000 steps", solver_at_scale, 100, {"time_step": 1e-4})]
    cases += [("Solver, 10 members, degree 30", solver_at_scale, 10, {"degree": 30})]
    for m, d in ((10**5, 10**3), (10**6, 10**3), (10**3, 10**5), (10**3, 10**6), (10**6, 10**5)):
        cases.append((f"Inversion, {m:.0e} observations, {d:.0e} parameters", inversion_at_scale, m, d))
    for work, function, *arguments in cases:
        print(f"| {work} | {in_own_process(with_peak, torch.get_num_threads(), function, device, *arguments)} |")


def whole_command(device):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torch_eki", f"device={device}"]
        commands = [command, [*command, "figures=false"], [sys.executable, "-c", "import torch"]]
        runs = [timed(lambda c=c: subprocess.run(c, cwd=folder, check=True, capture_output=True)) for c in commands]
        print(
            "\ntorch-eki takes {:.1f} s, {:.1f} s without figures; importing torch takes {:.1f} s.".format(
                *alternate(runs, 0)
            )
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--seconds", type=float, default=8, help="for each comparison")
    parts = [*PEERS, "million", "coverage", "repeats", "scale", "command"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    for package in (package for part in given.only for package in PEERS.get(part, ())):
        if not importlib.util.find_spec(package):
            sys.exit(f"The benchmark needs {package}. Run: pip install '.[benchmark]'")
    if torch.device(given.device).type == "cuda" and not torch.cuda.is_available():
        sys.exit(f"--device {given.device} needs a CUDA device, but torch sees none.")
    warnings.filterwarnings("ignore", module="numpoly|chaospy")
    sys.stdout.reconfigure(line_buffering=True)
    torch.set_num_threads(given.threads)
    torch.manual_seed(0)
    print(hardware(given.device))
    if "solver" in given.only:
        solver.peers(given.device, given.seconds)
    if racing := (PEERS.keys() - {"solver"}) & {*given.only}:
        print("\n| Work | Peer | Ours, ms | Peer, ms | Ratio | Target |\n" + "|---" * 6 + "|")
    if "kalman" in given.only:
        for size in ((75, 9, 100), (363, 22, 300), (10**4, 10**3, 100), (10**5, 10**4, 100)):
            kalman_update(*size, given.device, given.seconds)
        esmda_run(given.device, given.seconds)
    if "chaos" in given.only:
        chaos(given.device, given.seconds)
    if "many" in given.only:
        batches.many(given.device, given.seconds)
    if racing - {"many"}:
        print(f"\nPeak memory so far, the peers' included: {peak_gigabytes(given.device):.2f} GB.")
    for part in ("million", "coverage", "repeats"):
        if part in given.only:
            getattr(batches, part)(given.device)
    if "scale" in given.only:
        scale(given.device)
    if "command" in given.only:
        whole_command(given.device)


if __name__ == "__main__":
    main()
