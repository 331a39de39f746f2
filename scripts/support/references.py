"""Problems whose posteriors are known from long MCMC runs, and the error of an answer against them.

The data are other people's, and are read from ../shared beside the checkout: NIST's Statistical Reference Datasets,
posteriordb (Magnusson, Buerkner, Vehtari and others) and sbibm (Lueckmann and others).
"""

import functools
import importlib.util
import json
import math
import random
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import odeint
from torch.distributions import HalfCauchy, LogNormal, Uniform

import torch_eki as eki

SHARED = Path(__file__).resolve().parents[3] / "shared"
AVAILABLE = (SHARED / "data" / "posteriors").is_dir() and (SHARED / "reference").is_dir()
LEVELS = (0.05, 0.5, 0.95)


def _peak(x, height, place, width):
    return height * (-(((x - place) / width) ** 2)).exp()


NIST = {
    "Misra1a": lambda b, x: b[0] * (1 - (-b[1] * x).exp()),
    "Chwirut2": lambda b, x: (-b[0] * x).exp() / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Rat42": lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()),
    "BoxBOD": lambda b, x: b[0] * (1 - (-b[1] * x).exp()),
    "Thurber": lambda b, x: (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6]))),
    "MGH10": lambda b, x: b[0] * (b[1] / (x + b[2])).exp(),
    "MGH17": lambda b, x: b[0] + b[1] * (-x * b[3]).exp() + b[2] * (-x * b[4]).exp(),
    "Eckerle4": lambda b, x: _peak(x, b[0] / b[1], b[2], math.sqrt(2) * b[1]),
    "Gauss3": lambda b, x: b[0] * (-b[1] * x).exp() + _peak(x, *b[2:5]) + _peak(x, *b[5:8]),
}
PREDATOR_PREY = [f"predator_prey_{number}" for number in (1, 4, 6, 7, 10)]
NAMES = [*NIST, *PREDATOR_PREY, "lynx_hare", "box", "one_compartment"]
REAL = ["boehm", "bruno", "soil", "hymod", "impedance", "dalem"]  # with their users' priors


@dataclass(frozen=True)
class Reference:
    """A problem and the (3, unknowns) 5, 50 and 95 % quantiles of its parameters, then of its noise levels."""

    problem: eki.InverseProblem
    quantiles: torch.Tensor
    positive: bool | torch.Tensor = True

    def error(self, found):
        """Return the largest error in the quantiles of a result, or in given ones, in standard deviations.

        A standard deviation is (95 % - 5 %) / 3.29, and positive parameters are compared by their logarithms.
        """
        if isinstance(found, eki.Result):
            found = quantiles(found)
        positive = torch.as_tensor(self.positive)
        found, known = (q.double().log().where(positive, q.double()) for q in (found, self.quantiles))
        return float(((found - known).abs() / ((known[2] - known[0]) / 3.29)).nan_to_num(math.inf).max())


def quantiles(result):
    """Return the (3, unknowns) quantiles of a result's parameters, then of its noise levels."""
    found = result.quantiles(LEVELS)
    if result.noise_std is None:
        return found
    return torch.cat([found, result.noise_std.quantile(found.new_tensor(LEVELS), 0)], 1)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@functools.cache
def load(name, logarithms=False):
    """Return a `Reference`. With `logarithms`, known log-normal noise is restated as normal noise on logarithms."""
    if name in NIST:
        return _nist(name)
    folder = SHARED / "data" / "posteriors"
    known = double(list(json.loads((folder / "quantiles.json").read_text())[name].values())).T
    file = "predator_prey" if name in PREDATOR_PREY else name
    table = np.loadtxt(folder / f"{file}.csv", delimiter=",", skiprows=1)
    if name == "box":
        prior = Uniform(-torch.ones(10).double(), 1.0)
        return Reference(eki.InverseProblem(lambda x: x, prior, table, math.sqrt(0.1)), known, positive=False)
    if name == "one_compartment":
        model = functools.partial(_concentration, times=table[:, 0])
        prior = {key: HalfCauchy(double(1.0)) for key in ("k_a", "K_m", "V_m")}
        noise = HalfCauchy(double(1.0))
        return Reference(eki.InverseProblem(model, prior, table[:, 1], noise, noise_model="lognormal"), known)
    if name == "lynx_hare":
        model = functools.partial(populations, times=table[:, 0] - 1900)
        rate, coupling = eki.TruncatedNormal(1, 0.5, 0), eki.TruncatedNormal(0.05, 0.05, 0)
        start = LogNormal(double(10.0).log(), 1.0)
        prior = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling, "hare0": start, "lynx0": start}
        noise = LogNormal(-torch.ones(2).double(), 1.0)
        return Reference(eki.InverseProblem(model, prior, table[:, 1:], noise, noise_model="lognormal"), known)
    table = table[table[:, 0] == int(name.rpartition("_")[2])]
    rate, coupling = LogNormal(double(-0.125), 0.5), LogNormal(double(-3.0), 0.5)
    prior = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling}

    def model(rates):
        return populations(torch.cat([rates, double([[30.0, 1.0]]).expand(len(rates), 2)], 1), table[:, 1])

    if logarithms:
        return Reference(eki.InverseProblem(lambda x: model(x).log(), prior, np.log(table[:, 2:]), 0.1), known)
    return Reference(eki.InverseProblem(model, prior, table[:, 2:], 0.1, noise_model="lognormal"), known)


def real(name, shuffle=None):
    """Return the `Reference` of one of `REAL`. A `shuffle` seed lists its parameters in another order."""
    spec = importlib.util.spec_from_file_location("real_problems", SHARED / "models" / "real_problems.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    case, known = module.PROBLEMS[name](), json.loads((SHARED / "reference" / "real_posteriors.json").read_text())[name]
    keys, forward = list(case.prior), case.forward
    order = list(range(len(keys))) if shuffle is None else random.Random(shuffle).sample(range(len(keys)), len(keys))
    case.prior, case.forward = {keys[i]: case.prior[keys[i]] for i in order}, lambda p: forward(p[:, np.argsort(order)])
    columns = [*order, *range(len(keys), len(known["names"]))]
    values, logs = (
        double(known["quantiles"])[:, columns],
        torch.tensor([known["names"][i][:3] == "ln_" for i in columns]),
    )
    return Reference(case.problem(), values.exp().where(logs, values), logs)


def _nist(name):
    known = json.loads((SHARED / "reference" / "nist_posteriors.json").read_text())[name]
    y, x = torch.from_numpy(np.loadtxt((SHARED / "data" / "nist_strd" / f"{name}.dat").read_text().splitlines()[60:])).T
    sign, prior = double(known["sign"]), LogNormal(double(known["loc"]), double(known["scale"]))
    problem = eki.InverseProblem(lambda b: NIST[name]((b * sign).T[..., None], x), prior, y, known["noise_std"])
    return Reference(problem, double(known["quantiles"]))


def populations(parameters, times):
    """Map (members, 6) rates and first populations to (members, times, 2) prey and predators."""
    a, b, c, d = parameters.numpy().T[:4]

    def rate(logs):
        return np.stack([a - b * np.exp(logs[1]), d * np.exp(logs[0]) - c])

    with np.errstate(all="ignore"):
        logs, now, path = np.log(parameters.numpy().T[4:]), 0.0, []
        for time in times:
            count = math.ceil((time - now) / 0.1)
            step, now = (time - now) / max(1, count), time
            for _ in range(count):  # Runge-Kutta in the logarithms, which keeps the populations positive
                k1 = rate(logs)
                k2 = rate(logs + step / 2 * k1)
                k3 = rate(logs + step / 2 * k2)
                logs = logs + step / 6 * (k1 + 2 * k2 + 2 * k3 + rate(logs + step * k3))
            path.append(np.exp(logs))
    return torch.from_numpy(np.stack(path)).permute(2, 0, 1)


def _concentration(parameters, times):
    """Map (members, 3) to (members, times). Few members take an adaptive solver, and many take fixed steps."""
    k_a, k_m, v_m = parameters.numpy().T
    if len(parameters) <= 64:

        def rate(level, time, k_a, k_m, v_m):
            return 15 * k_a * math.exp(-k_a * time) - v_m / 2 * level[0] / (k_m + abs(level[0]))

        solved = (odeint(rate, 0.0, [0, *times], tuple(row), rtol=1e-9, mxstep=5000) for row in parameters.tolist())
        return torch.from_numpy(np.stack([path[1:, 0] for path in solved]))
    level, now, path = np.zeros_like(k_a), 0.0, []
    for time in times:
        for start, stop in zip(edges := np.linspace(now, time, 11), edges[1:], strict=False):
            dose, loss = 15 * (np.exp(-k_a * start) - np.exp(-k_a * stop)), (stop - start) * v_m / 2
            middle = (level + dose / 2) / (1 + loss / 2 / (k_m + level + dose / 2))
            level = np.maximum(level + dose - loss * middle / (k_m + middle), 1e-300)
        now = time
        path.append(level)
    return torch.from_numpy(np.stack(path, 1))
