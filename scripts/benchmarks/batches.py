"""The sections of speed.py on many problems at once, and on repeats."""

import importlib.util
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import leastsq
from torch.distributions import Gamma, LogNormal, Normal, Uniform

import torch_eki as eki
from support.measuring import alternate, clock, in_own_process, peak_gigabytes, timed
from torch_eki.problem.priors.prior import Prior

ROOT, RELEASE = Path(__file__).resolve().parents[2], "6e9bbcb"
TIMES, NOISE = np.linspace(0, 4, 20), 0.05
PRIOR = {"size": LogNormal(0.5, 0.5), "rate": LogNormal(0.0, 0.5), "offset": Normal(0.0, 0.5)}


def decay(p, t):
    return p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:]


def peak(p, t):
    return p[:, :1] * (-0.5 * ((t - p[:, 1:2]) / p[:, 2:]) ** 2).exp()


def wave(p, t):
    return p[:, :1] * (p[:, 1:2] * t + p[:, 2:]).sin()


def dose_response(p, t):
    return p[:, :1] + p[:, 1:2] * (p[:, 3:] * (t - p[:, 2:3])).sigmoid()


def two_decays(p, t):
    return p[:, :1] * (-p[:, 1:2] * t).exp() + p[:, 2:3] * (-p[:, 3:] * t).exp()


def faint_peak(p, t):
    return p[:, :1] * (-(((t - p[:, 1:]) / 0.25) ** 2)).exp()


def two_peaks(p, t):
    return faint_peak(p[:, :2], t) + faint_peak(p[:, 2:], t)


def curves(count, device, model=decay, prior=PRIOR, dtype=torch.float64):
    """Return the forward model, (count, parameters) truths from the prior, and their (count, 20) noisy readings."""
    prior, generator, times = Prior(prior), torch.Generator().manual_seed(0), torch.tensor(TIMES)
    truths = prior.to_physical(torch.randn(count, prior.dimension, generator=generator, dtype=torch.float64))
    data = torch.randn(count, len(times), generator=generator, dtype=torch.float64).mul_(NOISE)
    for part, rows in zip(data.split(2**16), truths.split(2**16), strict=True):
        part += model(rows, times)
    times = times.to(device, dtype)
    return lambda p: model(p, times), truths.to(device), data.to(device, dtype)


def scipy_loop(data):
    """The same posterior mode, from the prior's median, with its covariance."""

    def residuals(z, y):
        size, rate, offset = np.exp(0.5 + 0.5 * z[0]), np.exp(0.5 * z[1]), 0.5 * z[2]
        return np.concatenate([(size * np.exp(-rate * TIMES) + offset - y) / NOISE, z])

    z = np.array([leastsq(residuals, np.zeros(3), (y,), full_output=True)[0] for y in data]).T
    return np.stack([np.exp(0.5 + 0.5 * z[0]), np.exp(0.5 * z[1]), 0.5 * z[2]], 1)


def bare_scipy_loop(data):
    """Plain least squares from the prior's median, with no error bars."""

    def residuals(p, y):
        return p[0] * np.exp(-p[1] * TIMES) + p[2] - y

    with warnings.catch_warnings(action="ignore"):
        return np.array([leastsq(residuals, [np.exp(0.5), 1.0, 0.0], (y,))[0] for y in data])


def optimistix_fits(data, device):
    """Return compiled fits of the same posterior mode, with no error bars, in each of several batch sizes."""
    import jax
    import jax.numpy as jnp
    import lineax
    import optimistix

    jax.config.update("jax_enable_x64", True)

    def physical(z):
        return jnp.stack([jnp.exp(0.5 + 0.5 * z[0]), jnp.exp(0.5 * z[1]), 0.5 * z[2]])

    def residuals(z, y):
        size, rate, offset = physical(z)
        return jnp.concatenate([(size * jnp.exp(-rate * TIMES) + offset - y) / NOISE, z])

    def fit(y):
        # The normal equations are faster here than the default QR, and this tolerance is about ours.
        solver = optimistix.LevenbergMarquardt(1e-2, 1e-2, linear_solver=lineax.Normal(lineax.Cholesky()))
        return physical(optimistix.least_squares(residuals, solver, jnp.zeros(3), y, max_steps=50, throw=False).value)

    place = jax.devices("cpu" if torch.device(device).type == "cpu" else "gpu")[0]
    data = jax.device_put(data, place)
    # Under vmap a batch iterates until its slowest problem ends, so smaller ones can be faster.
    fits = [jax.jit(lambda ys, size=size: jax.lax.map(fit, ys, batch_size=size)) for size in (100, len(data))]
    return [lambda compiled=compiled: compiled(data).block_until_ready() for compiled in fits]


def _race_many(device, seconds):
    if hasattr(os, "sched_setaffinity"):  # the one way to hold XLA to a thread
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    forward, _, data = curves(20_000, device)
    array, many = data.cpu().numpy(), eki.invert_many(forward, PRIOR, data, NOISE)
    estimate, std = many.estimate.cpu().numpy(), many.std.cpu().numpy()
    peers = {
        "`leastsq` loop, with the prior and a covariance": ([lambda: scipy_loop(array)], 0.02, "20x"),
        "`leastsq` loop, with neither": ([lambda: bare_scipy_loop(array)], 0.2, "-"),
    }
    if importlib.util.find_spec("optimistix"):
        peers["Optimistix under `vmap`, compiled"] = (optimistix_fits(array, device), 0.02, "1x")
    lines = []
    for peer, (theirs, tolerance, target) in peers.items():
        for function in theirs:
            distance = np.median(np.abs(np.asarray(function()) - estimate) / std)
            assert distance < tolerance, f"{peer} differs by {distance:.2f} standard deviations"
        ours = timed(lambda: eki.invert_many(forward, PRIOR, data, NOISE))
        mine, *others = alternate([ours, *map(timed, theirs)], seconds)
        times = f"{mine * 1e3:.0f} | {min(others) * 1e3:.0f} | {min(others) / mine:.1f}x"
        lines.append(f"| `invert_many`, 20,000 curves, one thread | {peer} | {times} | {target} |")
    if len(peers) == 1:
        lines.append("| The same | Optimistix is skipped. Run: pip install '.[benchmark-jax]' | | | | |")
    return "\n".join(lines)


def many(device, seconds):
    print(in_own_process(_race_many, 1, device, seconds))


def _fit_at_scale(device, count, noise, dtype, with_inputs):
    forward, _, data = curves(count, device, dtype=dtype)

    def fit(rows):
        times = rows.new_tensor(TIMES).expand_as(rows) if with_inputs else None
        return timed(lambda: eki.invert_many(decay if with_inputs else forward, PRIOR, rows, noise, times))()

    fit(data[:1000])
    seconds = min(fit(data) for _ in range(1 if count == 10**6 else 2))
    return f"{seconds:.3g} | {seconds / count * 1e6:.1f} | {peak_gigabytes(device):.2f}"


def million(device):
    print("\n| Curves | Case | Seconds | Microseconds a curve | Peak GB |\n" + "|---" * 5 + "|")
    for count, name, *case in (
        *((count, "Given noise", NOISE, torch.float64, False) for count in (10**4, 10**5, 10**6)),
        (10**5, "The model in float32", NOISE, torch.float32, False),
        (10**5, "Estimated noise", "estimate", torch.float64, False),
        (10**5, "Times as `inputs`", NOISE, torch.float64, True),
    ):
        print(
            f"| {count:,} | {name} | {in_own_process(_fit_at_scale, torch.get_num_threads(), device, count, *case)} |"
        )


def coverage(device):
    print("\n| Model | Curves | Noise | Converged, % | Their 90 % intervals cover, % | Far off, % | Solves a curve |")
    print("|---" * 7 + "|")
    zero = torch.tensor(0.0, dtype=torch.float64, device=device)  # puts a prior on the device
    rates = [LogNormal(0.0, 0.4), LogNormal(1.2, 0.3), LogNormal(0.0, 0.4), LogNormal(-1.0, 0.3)]
    doses = [Normal(0.0, 0.3), LogNormal(0.0, 0.4), Uniform(0.5, 3.5), LogNormal(1.0, 0.4)]
    for name, count, model, prior in (
        ("Decay", 20_000, decay, PRIOR),
        ("Two decays", 20_000, two_decays, rates),
        ("Peak", 20_000, peak, [Gamma(4 + zero, 2 + zero), Normal(2.0, 0.6), LogNormal(-0.9, 0.3)]),
        ("Dose response", 20_000, dose_response, doses),
        ("Sine of unknown frequency", 20_000, wave, [LogNormal(0.0, 0.3), Uniform(1.0, 12.0), Normal(0.0, 0.7)]),
        ("Peak near the noise", 5000, faint_peak, [Uniform(0.0, 0.4), Uniform(0.0, 4.0)]),
        ("Two peaks that can trade places", 5000, two_peaks, [LogNormal(0.0, 0.4), Uniform(0.4, 3.6)] * 2),
    ):
        forward, truths, data = curves(count, device, model, prior)
        for kind, noise in (("given", NOISE), ("estimated", "estimate")):
            found = eki.invert_many(forward, prior, data, noise)
            least, low, high, most = found.quantiles([1e-5, 0.05, 0.95, 1 - 1e-5])
            inside = 100 * ((low < truths) & (truths < high))[found.converged].double().mean(0)
            far = 100 * (((truths < least) | (truths > most)).any(1) & found.converged).double().mean()
            figures = f"{100 * found.converged.double().mean():.1f} | {inside.min():.1f} to {inside.max():.1f}"
            print(f"| {name} | {count:,} | {kind} | {figures} | {far:.2f} | {found.model_evaluations / count:.0f} |")


def repeats(device, rounds=2):
    """Run the command of this checkout and of the first release in turn, and keep each one's best."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"\nThe repeats are skipped: they need a git checkout that has the commit {RELEASE}.")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release := Path(folder, "release"), filter="data")

        def run(source, count):
            """Return the command's seconds, those that its runs report, and their solves and errors."""
            settings = [f"repeats={count}", f"device={device}", "figures=false", "hydra.run.dir=out"]
            environment, start = os.environ | {"PYTHONPATH": str(source)}, clock()
            command = [sys.executable, "-m", "torch_eki", *settings]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds, runs = clock() - start, json.loads(Path(folder, "out", "summary.json").read_text())["runs"]
            outcome = [(one["model_evaluations"], one["relative_error"]) for one in runs]
            return seconds, sum(one["seconds"] for one in runs), outcome

        found = [[[run(source, count) for count in (1, 50)] for source in (ROOT, release)] for _ in range(rounds)]
    np.testing.assert_allclose(found[0][0][1][2], found[0][1][1][2], rtol=1e-3)
    best = np.min([[[case[:2] for case in side] for side in turn] for turn in found], 0)  # (side, count, kind)
    print(f"\n| 50 repeats of Example 1 | Ours, s | {RELEASE}, s | Share | Target |\n" + "|---" * 5 + "|")
    for name, (ours, theirs) in (
        ("The runs, as summary.json times them", best[:, 1, 1]),
        ("The command, less one of a single run", best[:, 1, 0] - best[:, 0, 0]),
        ("The whole command, with its start-up", best[:, 1, 0]),
    ):
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.2f} | 0.5 |")
