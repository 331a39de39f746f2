"""The solver, the fields and the surrogate behave as torch modules should."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from cases import randn
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.distributions import LogNormal

import torch_eki as eki

POINTS = [[0.1, 0.2], [0.7, 0.4]]


def chained(fast):
    solver = eki.FractionalDiffusion(POINTS, [0.05, 0.1], degree=4, fast=fast)
    return nn.Sequential(eki.RadialBasisField(solver.points), solver)


def surrogate(fitted=True):
    module, x = eki.PolynomialChaos(LogNormal(torch.zeros(9).double(), 1.0), 2), randn(110, 9).exp()
    return module.fit(x, x[:, :2].sqrt()) if fitted else module


BUILDERS = {
    "fast solver": lambda: chained(True),
    "stepping solver": lambda: chained(False),
    "radial basis": lambda: eki.RadialBasisField(POINTS),
    "karhunen-loeve": lambda: eki.KarhunenLoeveField(POINTS, 9),
    "surrogate": surrogate,
}
X = (0.3 * randn(2, 9)).exp()


@pytest.fixture(params=BUILDERS)
def name(request):
    return request.param


def test_gradients_are_right(name):
    assert torch.autograd.gradcheck(BUILDERS[name](), X.clone().requires_grad_())


def test_copies_and_conversions_give_the_same_values(name):
    module = BUILDERS[name]()
    blank = surrogate(fitted=False) if name == "surrogate" else BUILDERS[name]()
    blank.load_state_dict(module.state_dict())
    for other in (blank, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(other(X), module(X))
    single = copy.deepcopy(module).to(torch.float32)(X.float())
    assert single.dtype == torch.float32
    assert (single - module(X)).abs().max() < 1e-4 * module(X).abs().max()


def test_kernels_keep_the_device_and_never_read_a_value(name):
    module = BUILDERS[name]()
    found = copy.deepcopy(module).to("meta")(X.to("meta"))
    assert (found.device.type, found.shape) == ("meta", module(X).shape)


def test_a_cpu_field_follows_its_input_to_fake_cuda():
    field = eki.RadialBasisField(POINTS)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert field(torch.ones(2, 9, device="cuda:0")).device.type == "cuda"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_real_cuda_agrees_with_the_cpu(name):
    module = BUILDERS[name]()
    torch.testing.assert_close(copy.deepcopy(module).cuda()(X.cuda()).cpu(), module(X))


def test_importing_is_light_and_changes_nothing():
    script = """
import sys, torch
state = lambda: (torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads())
before = state()
import torch_eki
assert state() == before
print(sorted({"hydra", "tensorboard", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("fast", [True, False])
def test_a_solvers_state_loads_whole_or_is_refused(fast):
    def solver(**changes):
        return eki.FractionalDiffusion(**({"sensors": POINTS, "times": [0.05], "degree": 3, "fast": fast} | changes))

    saved, other = solver(), solver(sensors=POINTS[::-1], amplitude=3)
    other.load_state_dict(saved.state_dict())
    kappa = randn(2, len(saved.points)).exp()
    assert torch.equal(other(kappa), saved(kappa))
    for changes in ({"order": 0.8}, {"time_step": 0.0101}, {"times": [0.049]}):
        with pytest.raises(ValueError, match="order, time_step and times"):
            solver(**changes).load_state_dict(saved.state_dict())


def test_a_surrogate_refuses_another_priors_state_and_points_outside_its_own():
    x = torch.linspace(0, 1, 20).double()[:, None]
    fitted = eki.PolynomialChaos(eki.TruncatedNormal(0.5, 1, 0, 1)).fit(x, x)
    with pytest.raises(ValueError, match="module's prior"):
        eki.PolynomialChaos(eki.TruncatedNormal(0.2, 1, 0, 1)).load_state_dict(fitted.state_dict())
    with pytest.raises(ValueError, match="support"):
        fitted.fit(x - 0.1, x)
