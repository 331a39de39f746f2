"""Results whose draws are known exactly, for the tests of what is shown."""

import functools
from dataclasses import replace

import torch
from cases import decay, decay_problem, double, randn

import torch_eki as eki


@functools.cache
def point_estimate():
    return eki.invert(decay_problem(), ensemble_size=30)


@functools.cache
def posterior():
    return eki.invert(decay_problem(), update=eki.TemperedEKI(), ensemble_size=60)


def with_draws(draws, forward=decay, **changes):
    """Return a result that holds these (samples, parameters) draws."""
    estimate = changes.pop("estimate", draws.mean(0))
    prediction = forward(estimate[None]).flatten()
    own = {"ensemble": draws, "estimate": estimate, "prediction": prediction, "prediction_std": 0.01 + 0 * prediction}
    return replace(posterior(), **own | {"shape": None} | changes)


def two_modes():
    """Return a problem with unknown noise, and a result with 70 % of its draws near size 1 and 30 % near size 5."""
    modes = (torch.arange(1000) % 10 >= 7).long()
    draws = double([[1.0, 0.7], [5.0, 0.7]])[modes] + 0.01 * randn(1000, 2)
    levels = (0.02 + 0.18 * modes[:, None]) * (1 + 0.01 * randn(1000, 1, seed=1))
    result = with_draws(draws, estimate=double([1.0, 0.7]), modes=modes, noise_std=levels, noise_names=("noise",))
    return decay_problem(noise_std="estimate"), result
