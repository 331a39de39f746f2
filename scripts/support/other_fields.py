"""Real measurements from fields on which Posterior was not developed, with models and priors that a user might write.

The data ship with statsmodels, and are read from it: Keeling and Whorf's carbon dioxide at Mauna Loa, the yearly
sunspot numbers and Pacific sea temperatures that NOAA distributes, Cobb's flows of the Nile, and Engel's budgets of
Belgian households.
"""

import importlib.util
import math
from pathlib import Path

import numpy as np
import torch
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki

_PACKAGE = importlib.util.find_spec("statsmodels")
AVAILABLE = _PACKAGE is not None


def _table(name):
    path = Path(_PACKAGE.origin).parent / "datasets" / name / f"{name}.csv"
    return torch.from_numpy(np.genfromtxt(path, delimiter=",", skip_header=1))


def _positive(median, scale=1.0):
    return LogNormal(math.log(median), scale)


def _problem(function, prior, data, **noise):
    return eki.InverseProblem(lambda p: function(*p.T[..., None]), prior, data, "estimate", **noise)


def carbon_dioxide():
    """Exponential growth over a natural level, with a yearly cycle, at every 19th week."""
    table = _table("co2")
    years, data = torch.arange(len(table)).double()[::19] * 7 / 365.25, table[::19, 1]

    def model(natural, excess, growth, swing, phase):
        return natural + excess * (growth * years).exp() + swing * (math.tau * years + phase).sin()

    prior = {"natural": Normal(280.0, 30.0), "excess": _positive(30), "growth": _positive(0.02), "swing": _positive(3)}
    return _problem(model, prior | {"phase": Uniform(-math.pi, math.pi)}, data)


def sunspots():
    """A cycle of unknown period between 5 and 20 years, on the root of the counts since 1950. It has many basins."""
    year, count = _table("sunspots")[250:].T

    def model(level, swing, period, phase):
        return level + swing * (math.tau * (year - 1979) / period + phase).sin()

    prior = {"level": Normal(8.0, 4.0), "swing": _positive(3), "period": Uniform(5.0, 20.0)}
    return _problem(model, prior | {"phase": Uniform(-math.pi, math.pi)}, count.sqrt())


def nile():
    """A change of the yearly flow, at an unknown time and pace."""
    year, volume = _table("nile").T

    def model(before, after, time, pace):
        return before + (after - before) * ((year - time) / pace).sigmoid()

    prior = {"before": Normal(1000.0, 300.0), "after": Normal(1000.0, 300.0), "time": Uniform(1871.0, 1970.0)}
    return _problem(model, prior | {"pace": _positive(3)}, volume)


def food():
    """Spending on food that saturates with income, with log-normal scatter."""
    income, spent = _table("engel").T

    def model(most, half, power):
        return most / (1 + (half / income) ** power)

    prior = {"most": _positive(2000), "half": _positive(2000), "power": _positive(1, 0.5)}
    return _problem(model, prior, spent, noise_model="lognormal")


def sea_temperature():
    """A mixed layer that relaxes towards the seasons, and the El Nino of 1997 as a pulse, over five years."""
    data, months = _table("elnino")[45:50, 1:].flatten(), torch.arange(60).double()

    def model(mean, forcing, memory, height, peak, width):
        lag = math.tau * memory / 12
        seasons = forcing / (1 + lag**2).sqrt() * (math.tau * months / 12 - lag.atan()).cos()
        return mean + seasons + height * (-0.5 * ((months - peak) / width) ** 2).exp()

    prior = {"mean": Normal(23.0, 3.0), "forcing": _positive(5), "memory": _positive(2), "height": _positive(2)}
    return _problem(model, prior | {"peak": Uniform(0.0, 60.0), "width": _positive(4)}, data)


PROBLEMS = {problem.__name__: problem for problem in (carbon_dioxide, sunspots, nile, food, sea_temperature)}
