import math

import numpy as np
import pytest
import scipy.stats
import torch
from cases import METHODS, Recorded, assert_same_result, decay, decay_problem, double, randn, standard_normal
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as d

import torch_eki as eki
from torch_eki.problem.priors.prior import Prior

PRIORS = [
    (d.Normal(1.0, 2.0), scipy.stats.norm(1, 2)),
    (d.LogNormal(0.5, 0.25), scipy.stats.lognorm(0.25, scale=math.exp(0.5))),
    (d.Uniform(-1.0, 3.0), scipy.stats.uniform(-1, 4)),
    (d.Exponential(2.0), scipy.stats.expon(scale=0.5)),
    (d.HalfNormal(2.0), scipy.stats.halfnorm(scale=2)),
    (d.Laplace(0.0, 1.0), scipy.stats.laplace()),
    (d.Cauchy(0.0, 1.0), scipy.stats.cauchy()),
    (d.Weibull(2.0, 1.5), scipy.stats.weibull_min(1.5, scale=2)),
    (d.Gumbel(0.0, 1.0), scipy.stats.gumbel_r()),
    (d.Pareto(1.0, 3.0), scipy.stats.pareto(3)),
    (eki.TruncatedNormal(1.0, 2.0, 0.0, 2.0), scipy.stats.truncnorm(-0.5, 0.5, 1, 2)),
    (eki.TruncatedNormal(0.0, 1.0, 9.0), scipy.stats.truncnorm(9, math.inf)),
]


@pytest.mark.parametrize("ours, scipys", PRIORS, ids=lambda value: type(value).__name__)
def test_latent_normals_become_the_distribution(ours, scipys):
    latent, prior = torch.linspace(-3, 3, 13).double()[:, None], Prior(ours)
    physical = prior.to_physical(latent)
    expected = scipys.ppf(scipy.stats.norm.cdf(latent[:, 0]))
    assert np.sort(physical[:, 0].numpy()) == pytest.approx(expected, rel=1e-4, abs=1e-6)
    torch.testing.assert_close(prior.to_latent(physical), latent, rtol=0, atol=1e-4)


def test_a_multivariate_normal_keeps_its_covariance():
    covariance = double([[2, -1], [-1, 3]])
    rows = Prior(d.MultivariateNormal(double([0, 0]), covariance)).to_physical(torch.eye(2).double())
    torch.testing.assert_close(rows.T @ rows, covariance)


@given(st.integers(-12, 12), st.floats(-1e3, 1e3), st.sampled_from([torch.float32, torch.float64]))
def test_bounds_hold_at_any_scale(exponent, latent, dtype):
    low, high = 1.1 * 10.0**exponent, 2.3 * 10.0**exponent
    priors = [d.Uniform(low, high), eki.TruncatedNormal(low, high, low, high), d.LogNormal(math.log(low), 2.0)]
    uniform, truncated, positive = Prior(priors).to_physical(double([[latent] * 3]), dtype)[0].tolist()
    assert low <= uniform <= high
    assert low <= truncated <= high
    assert 0 < positive < math.inf


@pytest.mark.parametrize("method", METHODS)
def test_the_model_never_sees_a_point_outside_the_bounds(method):
    model = Recorded(lambda x: x * double([1e12, 1e-12]))
    prior = {"tiny": d.Uniform(1e-12, 2e-12), "huge": eki.TruncatedNormal(0.0, 1e12, 0.0, 1e12)}
    result = eki.invert(eki.InverseProblem(model, prior, [3.0, -1.0], 0.01), METHODS[method], ensemble_size=20)
    seen = torch.cat(model.batches)
    assert ((seen >= double([1e-12, 0])) & (seen <= double([2e-12, 1e12]))).all()
    assert result.estimate[0] > 1.8e-12


def test_results_carry_the_names_and_print_as_a_table():
    prior = {"k": d.LogNormal(torch.zeros(2), 1.0), "shift": d.Normal(0.0, 1.0)}
    result = eki.invert(eki.InverseProblem(lambda x: x, prior, [1, 2, 0], 0.1), update=eki.TemperedEKI())
    assert result.names == ("k[0]", "k[1]", "shift")
    name, *numbers = str(result).splitlines()[3].split()
    column = result.ensemble[:, 1].numpy()
    expected = [float(result.estimate[1]), column.std(ddof=1), *np.quantile(column, [0.05, 0.5, 0.95])]
    assert (name, list(map(float, numbers))) == ("k[1]", pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize(
    "changes",
    [
        {"observations": decay_problem().observations.numpy()},
        {"observations": decay_problem().observations.tolist()},
        {"noise_std": [0.02] * 12},
        {"noise_std": None, "noise_cov": 0.02**2 * np.eye(12)},
        {"forward": lambda x: decay(x).numpy()},
        {"forward": lambda x: decay(x).view(-1, 3, 4), "observations": decay_problem().observations.view(3, 4)},
    ],
)
def test_other_ways_to_state_a_problem_give_the_same_result(changes):
    torch.testing.assert_close(eki.invert(decay_problem(**changes)).ensemble, eki.invert(decay_problem()).ensemble)


@pytest.mark.parametrize("method", METHODS)
def test_a_missing_observation_is_the_same_as_none(method):
    data, root = decay_problem().observations, randn(12, 12)
    cov = 1e-4 * (root @ root.T / 12 + 3 * torch.eye(12))
    shorter = decay_problem(lambda x: decay(x)[:, 1:], observations=data[1:], noise_std=None, noise_cov=cov[1:, 1:])
    gap = double([math.nan] + [1] * 11)
    holed = decay_problem(lambda x: decay(x) * gap, observations=data * gap, noise_std=None, noise_cov=cov)
    torch.testing.assert_close(*(eki.invert(problem, METHODS[method]).estimate for problem in (shorter, holed)))


def test_a_batch_size_bounds_the_rows_and_changes_nothing():
    model = Recorded()
    assert_same_result(eki.invert(decay_problem(model, batch_size=7)), eki.invert(decay_problem()))
    assert max(map(len, model.batches)) == 7


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"noise_std": 0}, "noise_std must be positive"),
        ({"noise_std": [1, 2]}, "noise_std must be one number"),
        ({"noise_std": None}, "exactly one"),
        ({"noise_std": None, "noise_cov": np.ones((12, 12))}, "positive definite"),
        ({"noise_std": None, "noise_cov": np.tri(12)}, "symmetric"),
        ({"observations": [math.nan]}, "all missing"),
        ({"observations": [math.inf]}, "finite"),
        ({"observations": ["a"]}, "numbers"),
        ({"prior": d.Dirichlet(torch.ones(2))}, "continuous scalar"),
        ({"prior": d.Poisson(1.0)}, "continuous"),
        ({"prior": {}}, "at least one"),
        ({"forward": 3}, "callable"),
    ],
)
def test_a_bad_problem_is_refused_by_name(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        decay_problem(**changes)


@pytest.mark.parametrize("size", [12, 20])
def test_a_transposed_output_is_refused_even_when_square(size):
    with pytest.raises(ValueError, match="transposed"):
        eki.invert(decay_problem(lambda x: decay(x).T), ensemble_size=size)


def test_a_module_sets_the_dtype_and_builds_no_graph():
    layer, graphs = torch.nn.Linear(2, 3), []
    layer.register_forward_hook(lambda module, given, output: graphs.append(output.requires_grad))
    result = eki.invert(eki.InverseProblem(layer, standard_normal(2), [0.1, 0.2, 0.3], 0.1))
    assert result.estimate.dtype == torch.float32
    assert set(graphs) == {False}


@pytest.mark.parametrize("low, high", [(2459000.0, 2459001.0), (2459000.0, 2459000.5), (1000.1, 1000.2), (0.1, 0.7)])
@pytest.mark.filterwarnings("ignore:A prior is so narrow")
def test_a_float32_uniform_keeps_its_whole_interval_and_no_more(low, high):
    prior = eki.InverseProblem(None, d.Uniform(low, high), [0.0], 1.0).prior
    first, last = prior.to_physical(double([[-9.0], [9.0]]))[:, 0].tolist()
    assert low < first < last < high
    assert last - first > 0.998 * (high - low)


def test_a_prior_that_float32_cannot_hold_gives_a_warning():
    with pytest.warns(UserWarning, match="float64"):
        eki.InverseProblem(None, d.Normal(1700000060.0, 10.0), [0.0], 1.0)


@pytest.mark.parametrize("low, high", [(-1, 2), (5, 7), (0, float("inf"))])
def test_a_truncated_normals_mean_is_scipys(low, high):
    mean = eki.TruncatedNormal(1, 2, 1 + 2 * low, 1 + 2 * high).expand([2]).mean
    assert mean.tolist() == pytest.approx([scipy.stats.truncnorm(low, high, 1, 2).mean()] * 2)


def test_a_module_with_weights_gets_its_own_dtype():
    problem = eki.InverseProblem(torch.nn.Linear(2, 3).double(), d.Normal(torch.zeros(2), 1.0), torch.ones(3), 0.1)
    assert eki.invert(problem, update=eki.ESMDA(1)).estimate.dtype == torch.float64


def test_a_model_may_return_a_list_of_rows():
    listed = eki.invert(decay_problem(lambda x: list(decay(x))))
    assert torch.equal(listed.ensemble, eki.invert(decay_problem()).ensemble)
