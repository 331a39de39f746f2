"""Many problems at once, a long forecast, and repeats. These are sections of speed.py, and also run alone."""

import argparse
import contextlib
import importlib.util
import io
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import leastsq
from torch.distributions import Gamma, LogNormal, Normal, StudentT, Uniform

import torch_eki as eki
from torch_eki.problem.priors.prior import Prior

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from support.measuring import alternate, hardware, in_own_process, peak_gigabytes, timed

TIMES, NOISE = np.linspace(0, 4, 20), 0.05
PRIOR = {"size": LogNormal(0.5, 0.5), "rate": LogNormal(0.0, 0.5), "offset": Normal(0.0, 0.5)}
DOSE_PRIOR = {"top": Normal(100.0, 15.0), "ec50": LogNormal(0.0, 1.0), "hill": LogNormal(0.0, 0.3)}
DOSE_NOISE, CURVES = 4.0, 20_000
LOOPED = 4000  # curves on which a loop is timed; its cost is the same for each
SPLIT_FILE = """problem:
  model: {function: "model.py:decay", batched: true}
  priors:
    size: {distribution: lognormal, median: 2, scale: 0.5}
    rate: {distribution: lognormal, median: 1, scale: 0.5}
  data: {file: data.csv, inputs: [time], value: level, split_by: well}
  noise_std: 0.02
"""


def cpu_timed(function, device="cpu"):
    """Like `timed`, in the process's own CPU seconds, which other work on the machine does not add to."""
    if torch.device(device).type != "cpu":
        return timed(function)

    def measure():
        start = time.process_time()
        function()
        return time.process_time() - start

    return measure


def row(work, peer, ours, theirs, target):
    return f"| {work} | {peer} | {ours * 1e3:.0f} | {theirs * 1e3:.0f} | {theirs / ours:.1f}x | {target} |"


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


def _race_shared(device, seconds):
    if importlib.util.find_spec("optimistix") and hasattr(
        os, "sched_setaffinity"
    ):  # the one way to hold XLA to a thread
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    forward, _, data = curves(CURVES, device)
    array, many = data.cpu().numpy(), eki.invert_many(forward, PRIOR, data, NOISE)
    estimate, std = many.estimate.cpu().numpy(), many.std.cpu().numpy()
    peers = {
        "`leastsq` loop, with the prior and a covariance": ([lambda: scipy_loop(array[:LOOPED])], LOOPED, 0.02, "20x"),
        "`leastsq` loop, with neither": ([lambda: bare_scipy_loop(array[:LOOPED])], LOOPED, 0.2, "-"),
    }
    if importlib.util.find_spec("optimistix"):
        peers["Optimistix under `vmap`, compiled"] = (optimistix_fits(array, device), CURVES, 0.02, "1x")
    lines, ours = [], cpu_timed(lambda: eki.invert_many(forward, PRIOR, data, NOISE), device)
    for peer, (theirs, count, tolerance, target) in peers.items():
        for function in theirs:
            distance = np.median(np.abs(np.asarray(function()) - estimate[:count]) / std[:count])
            assert distance < tolerance, f"{peer} differs by {distance:.2f} standard deviations"
        mine, *others = alternate([ours, *(cpu_timed(function, device) for function in theirs)], seconds)
        lines.append(row("20,000 decays at shared times", peer, mine, min(others) * CURVES / count, target))
    return "\n".join(lines)


def hill_by_exp(top, ec50, hill, log_dose, xp):
    return top / (1 + xp.exp(hill * (xp.log(ec50) - log_dose)))


def hill_by_power(top, ec50, hill, dose, xp):
    return top / (1 + (ec50 / dose) ** hill)


def dose_curves():
    """Return (CURVES, 20) doses, which differ from curve to curve, and the responses, of which 5 % are missing."""
    rng = np.random.default_rng(0)
    truths = Prior(DOSE_PRIOR).to_physical(torch.from_numpy(rng.normal(size=(CURVES, 3)))).numpy()
    doses = np.exp(np.linspace(-4.6, 4.6, 20) + rng.normal(0, 0.5, (CURVES, 1)) + rng.normal(0, 0.1, (CURVES, 20)))
    data = hill_by_power(*truths.T[..., None], doses, np) + rng.normal(0, DOSE_NOISE, doses.shape)
    return doses, np.where(rng.random(doses.shape) < 0.05, np.nan, data)


def dose_loop(formula, inputs, data, estimated):
    """Least squares from the prior's median with a covariance, and with the prior if the noise is given."""

    def physical(z):
        return 100 + 15 * z[0], np.exp(z[1]), np.exp(0.3 * z[2])

    def residuals(z, x, y):
        misses = formula(*physical(z), x, np) - y
        return misses if estimated else np.concatenate([misses / DOSE_NOISE, z])

    found = []
    with warnings.catch_warnings(action="ignore"):
        for x, y in zip(inputs, data, strict=True):
            present = ~np.isnan(y)
            found.append(leastsq(residuals, np.zeros(3), (x[present], y[present]), full_output=True)[0])
    return np.stack(physical(np.array(found).T), 1)


def _race_doses(device, seconds, formula, noise):
    doses, data = dose_curves()
    inputs = np.log(doses) if formula is hill_by_exp else doses
    given = [torch.from_numpy(x).to(device) for x in (data, inputs)]

    def ours():
        return eki.invert_many(lambda p, x: formula(*p.split(1, 1), x, torch), DOSE_PRIOR, given[0], noise, given[1])

    def theirs():
        return dose_loop(formula, inputs[:LOOPED], data[:LOOPED], noise == "estimate")

    many = ours()
    distance = np.median(np.abs(theirs() - many.estimate[:LOOPED].cpu().numpy()) / many.std[:LOOPED].cpu().numpy())
    assert distance < 0.3, f"The loop differs by {distance:.2f} standard deviations"
    assert many.converged.double().mean() > 0.999, many
    mine, other = alternate([cpu_timed(ours, device), cpu_timed(theirs)], seconds)
    written, level = "`exp`" if formula is hill_by_exp else "`**`", "estimated" if noise == "estimate" else "given"
    work = f"20,000 dose responses with their own doses, written with {written}; noise {level}"
    return row(work, "`leastsq` loop", mine, other * CURVES / LOOPED, "20x")


def _split_run(device, uneven):
    """Return the CPU seconds of the command on 66,000 rows, without its imports, and the peak gigabytes."""
    from torch_eki.app.cli import main

    rng, wells = np.random.default_rng(0), np.arange(66_000) // 10
    times = rng.uniform(0, 3, len(wells))
    levels = 2 * np.exp(-0.7 * times) + rng.normal(0, 0.02, len(wells))
    lines = [
        f"{t},{y},w{well}\n" for t, y, well in zip(times, levels, wells.clip(0, 6000 if uneven else None), strict=True)
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        Path("model.py").write_text("def decay(size, rate, time): return size * (-rate * time).exp()\n")
        Path("problem.yaml").write_text(SPLIT_FILE)
        seconds = []
        for count in (50, len(lines), len(lines)):
            Path("data.csv").write_text("time,level,well\n" + "".join(lines[:count]))
            sys.argv = ["torch-eki", "problem.yaml", "figures=false", "threads=1", f"device={device}"]
            seconds.append(cpu_timed(main, device)())
    return min(seconds[1:]), peak_gigabytes(device)


def _forecast(device):
    forward, _, data = curves(1, device)
    problem = eki.InverseProblem(forward, PRIOR, data[0], "estimate")
    result, times = eki.invert(problem, eki.Posterior()), torch.linspace(0, 8, 100_000).to(data)

    def forecast():
        return eki.predict(problem, result, lambda p: decay(p, times)).band(noise=True)

    seconds = min(cpu_timed(forecast, device)() for _ in range(2))
    return f"| A forecast of 100,000 rows, with `band(noise=True)` | - | {seconds * 1e3:.0f} | - | - | under 5,000 ms |"


def many(device, seconds):
    """Print rows of speed.py's table. All are on one thread, and in CPU time."""
    for formula in (hill_by_exp, hill_by_power):
        for noise in (DOSE_NOISE, "estimate"):
            print(in_own_process(_race_doses, 1, device, seconds / 2, formula, noise))
    print(in_own_process(_race_shared, 1, device, seconds / 2))
    (uneven, most), (even, least) = (in_own_process(_split_run, 1, device, flag) for flag in (True, False))
    work = f"`split_by`: 6,000 groups of 10 rows and one of 6,000, in {most:.2f} GB"
    print(row(work, f"6,600 even groups, in {least:.2f} GB", uneven, even, "0.67x"))
    print(in_own_process(_forecast, 1, device))


def _fit_at_scale(device, count, noise, dtype, with_inputs):
    forward, _, data = curves(count, device, dtype=dtype)

    def fit(rows):
        times = rows.new_tensor(TIMES).expand_as(rows) if with_inputs else None
        return cpu_timed(
            lambda: eki.invert_many(decay if with_inputs else forward, PRIOR, rows, noise, times), device
        )()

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
        print(f"| {count:,} | {name} | {in_own_process(_fit_at_scale, 1, device, count, *case)} |")


def _covered(name, kind, found, truths):
    least, low, high, most = found.quantiles([1e-5, 0.05, 0.95, 1 - 1e-5])
    inside = 100 * ((low < truths) & (truths < high))[found.converged].double().mean(0)
    far = ((truths < least) | (truths > most)).any(1) & found.converged
    converged, sampled, far = (100 * mask.double().mean() for mask in (found.converged, found.sampled, far))
    figures = f"{converged:.1f} | {sampled:.1f} | {inside.min():.1f} to {inside.max():.1f} | {far:.2f}"
    print(f"| {name} | {kind} | {figures} | {found.model_evaluations / len(found):.0f} |")


def coverage(device, count=5000):
    print("\n| Model | Noise | Converged, % | Sampled, % | Coverage, % | Far off, % | Solves for each curve |")
    print("|---" * 7 + "|")
    zero = torch.tensor(0.0, dtype=torch.float64, device=device)  # puts a prior on the device
    rates = [LogNormal(0.0, 0.4), LogNormal(1.2, 0.3), LogNormal(0.0, 0.4), LogNormal(-1.0, 0.3)]
    doses = [Normal(0.0, 0.3), LogNormal(0.0, 0.4), Uniform(0.5, 3.5), LogNormal(1.0, 0.4)]
    for name, model, prior in (
        ("Decay", decay, PRIOR),
        ("Two decays", two_decays, rates),
        ("Peak", peak, [Gamma(4 + zero, 2 + zero), Normal(2.0, 0.6), LogNormal(-0.9, 0.3)]),
        ("Dose response", dose_response, doses),
        ("Sine of unknown frequency", wave, [LogNormal(0.0, 0.3), Uniform(1.0, 12.0), Normal(0.0, 0.7)]),
        ("Peak near the noise", faint_peak, [Uniform(0.0, 0.4), Uniform(0.0, 4.0)]),
        ("Two peaks that can trade places", two_peaks, [LogNormal(0.0, 0.4), Uniform(0.4, 3.6)] * 2),
    ):
        forward, truths, data = curves(count, device, model, prior)
        for kind, noise in (("given", NOISE), ("estimated", "estimate")):
            _covered(name, kind, eki.invert_many(forward, prior, data, noise), truths)
    _noise_coverage(device, count)


def _noise_coverage(device, count):
    """The decay at a size that gives from a few counts to a few hundred, with each kind of noise."""
    prior = {"size": LogNormal(4.5, 0.5), "rate": LogNormal(0.0, 0.3), "offset": LogNormal(1.5, 0.3)}
    forward, truths, _ = curves(count, device, decay, prior)
    torch.manual_seed(0)
    clean = forward(truths).cpu()
    normal, limit, drawn = torch.randn_like(clean), 8.0, LogNormal(-2.5, 0.7)
    added, multiplied = clean + 2 * normal, clean * (0.2 * normal).exp()

    def dispersed(dispersion):
        return torch.poisson(Gamma(1 / dispersion, 1 / (dispersion * clean)).sample())

    for kind, data, noise in (
        ("relative, 15 %", clean * (1 + 0.15 * normal), eki.NormalNoise(relative=0.15)),
        ("relative, estimated", clean * (1 + 0.15 * normal), eki.NormalNoise(relative="estimate")),
        ("log-normal, 0.2", multiplied, {"kind": "lognormal", "std": 0.2}),
        ("log-normal, estimated", multiplied, {"kind": "lognormal", "std": "estimate"}),
        ("Poisson", torch.poisson(clean), eki.CountNoise()),
        ("counts, dispersion 0.1", dispersed(0.1), eki.CountNoise(0.1)),
        ("counts, dispersion with a prior", dispersed(drawn.sample((count, 1))), eki.CountNoise(drawn)),
        ("counts, dispersion estimated", dispersed(0.1), eki.CountNoise("estimate")),
        ("censored", added.clamp_min(limit), eki.Censored(eki.NormalNoise(2.0), added < limit)),
        ("censored, estimated", added.clamp_min(limit), eki.Censored(eki.NormalNoise("estimate"), added < limit)),
        ("Student-t", clean + StudentT(4.0).sample(clean.shape), {"kind": "student_t", "std": 1.0}),
    ):
        _covered("Large decay", kind, eki.invert_many(forward, prior, data.to(device), noise=noise), truths)


def repeats(device, rounds=2):
    """Time the command with 50 repeats, and keep its best."""
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(rounds):
            settings = ["repeats=50", f"device={device}", "figures=false", "hydra.run.dir=out"]
            command, start = [sys.executable, "-m", "torch_eki", *settings], time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds, runs = (
                time.perf_counter() - start,
                json.loads(Path(folder, "out", "summary.json").read_text())["runs"],
            )
            found.append((seconds, sum(one["seconds"] for one in runs)))
    whole, inner = np.min(found, 0)
    print("\n| 50 repeats of Example 1 | Seconds |\n|---|---|")
    print(f"| The whole command, with its start-up | {whole:.1f} |\n| The runs, by summary.json | {inner:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seconds", type=float, default=8, help="for each comparison")
    parser.add_argument(
        "--only", nargs="+", choices=["many", "million", "coverage", "repeats"], default=["many", "million"]
    )
    given = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    torch.set_num_threads(1)
    print(hardware(given.device))
    for part in given.only:
        if part == "many":
            print("\n| Work | Peer | Ours, ms | Peer, ms | Ratio | Target |\n" + "|---" * 6 + "|")
            many(given.device, given.seconds)
        else:
            globals()[part](given.device)


if __name__ == "__main__":
    main()
