"""Problems that know their answers."""

import functools
from pathlib import Path

import torch
from torch.distributions import LogNormal, Normal

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.examples import example_case

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
TUTORIAL = ROOT / "docs" / "tutorial"

METHODS = {"direct": eki.Direct(), "pc": eki.PC(), "ampc": eki.AMPC(), "local_pc": eki.LocalPC()}
RULES = {
    "regularizing": eki.RegularizingEKI(),
    "tempered": eki.TemperedEKI(),
    "perturbed": eki.TemperedEKI(square_root=False),
    "esmda": eki.ESMDA(4),
    "uki": eki.UKI(),
    "aldi": eki.ALDI(burn_in=10, sampling_steps=10, step_size=0.4),
}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def standard_normal(size):
    return Normal(torch.zeros(size, dtype=torch.float64), 1.0)


def linear_gaussian(parameter_units=1.0, data_units=1.0):
    """Return a problem with correlated noise, and its posterior mean and covariance in the plain units."""
    matrix, root = randn(8, 3), randn(8, 8, seed=1)
    noise = 0.02 * (root @ root.T / 8 + torch.eye(8))
    loc, scale = double([1.0, -2.0, 0.5]), double([1.0, 2.0, 0.5])
    data = matrix @ double([1.5, -1.0, 0.2]) + torch.linalg.cholesky(noise) @ randn(8, seed=2)
    covariance = (matrix.T @ noise.inverse() @ matrix + torch.diag(scale**-2)).inverse()
    mean = covariance @ (matrix.T @ noise.inverse() @ data + loc / scale**2)
    p, u = parameter_units * torch.ones(3).double(), data_units * torch.ones(8).double()
    problem = eki.InverseProblem(
        lambda x: (x / p) @ matrix.T * u, Normal(loc * p, scale * p), data * u, noise_cov=noise * torch.outer(u, u)
    )
    return problem, mean, covariance


DECAY_TRUTH = double([2.4, 0.7])


def decay(parameters):
    times = torch.linspace(0.2, 3, 12, dtype=parameters.dtype, device=parameters.device)
    return parameters[:, :1] * (-parameters[:, 1:] * times).exp()


def decay_problem(forward=decay, **changes):
    """A small nonlinear problem, whose data fix both parameters to about 1 %."""
    given = {
        "prior": {"size": LogNormal(0.6, 0.3), "rate": LogNormal(-0.2, 0.3)},
        "observations": decay(DECAY_TRUTH[None])[0] + 0.02 * randn(12, seed=3),
        "noise_std": 0.02,
    }
    return eki.InverseProblem(forward, **(given | changes))


class Recorded:
    """A model that keeps the batches that it was given."""

    def __init__(self, model=decay):
        self.model, self.batches = model, []

    def __call__(self, parameters):
        self.batches.append(parameters.clone())
        return self.model(parameters)

    @property
    def rows(self):
        return sum(map(len, self.batches))


def flaky(model, share, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return lambda x: model(x).masked_fill(torch.rand(len(x), 1, generator=generator) < share, torch.nan)


@functools.cache
def example(number, dtype=torch.float64):
    return example_case(config.compose(f"example=example{number}")["example"], dtype=dtype)


def with_forward(problem, forward):
    return eki.InverseProblem(
        forward, problem.prior, problem.observations, problem.noise.std, noise_level=problem.noise_level
    )


def assert_same_result(first, second):
    assert torch.equal(first.ensemble, second.ensemble)
    for name in ("misfit", "model_evaluations", "iterations", "stop_reason", "failures", "refinements"):
        assert repr(getattr(first, name)) == repr(getattr(second, name)), name  # a failed estimate's misfit is NaN
    assert [entry.spread for entry in first.history] == [entry.spread for entry in second.history]
