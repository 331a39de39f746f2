"""The parts of Hamiltonian Monte Carlo, on densities whose answers are known."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torch_eki.randomness import RandomStream
from torch_eki.sampling import hmc, lbfgs, metric
from torch_eki.sampling.bridge import bridge
from torch_eki.sampling.convergence import convergence

quick = settings(max_examples=10, deadline=None, derandomize=True)


def chains_at(log_density, points):
    points = points.clone().requires_grad_()
    density = log_density(points)
    return hmc.Chains(points.detach(), density.detach(), torch.autograd.grad(density.sum(), points)[0])


def follow(moving, log_density):
    try:
        points = next(moving)
        while True:
            points = moving.send(chains_at(log_density, points)[1:])
    except StopIteration as stop:
        return stop.value


def round_metric(mean, spread):
    mean = torch.tensor(mean, dtype=torch.float64)
    return metric.Metric.of(mean, torch.eye(len(mean)).double(), torch.full_like(mean, spread))


@quick
@given(st.integers(0, 1000), st.sampled_from([2, 30, 300]), st.floats(0, 5))
def test_the_metric_of_a_gaussian_is_exact_from_any_points(seed, dimension, digits):
    random = RandomStream(seed, "metric")
    slopes, mean = 10**digits * random.normal(10, dimension), random.normal(dimension)
    points = 0.3 + 2 * random.normal(100, dimension)
    found = metric.fit(points, (mean - points) - (points - mean) @ slopes.T @ slopes)
    identity = torch.eye(dimension).double()
    whitened = found.pull(identity).T @ found.pull(identity) + found.pull(slopes).T @ found.pull(slopes)
    torch.testing.assert_close(whitened, identity, atol=1e-3, rtol=0)
    assert found.whiten(mean[None]).norm() < 1e-2 * 10**digits


def test_many_independent_scales_are_fitted_beyond_the_rank():
    random = RandomStream(0, "scales")
    spreads = (-3 * random.uniform(600).abs()).exp()
    points = random.normal(400, 600) * spreads
    torch.testing.assert_close(metric.fit(points, -points / spreads**2).scales, spreads)


def test_one_long_step_is_exact_for_the_metrics_gaussian_wherever_it_lies():
    def log_density(points):
        return -0.5 * ((points - 7) / 0.1).square().sum(1)

    random = RandomStream(0, "exact")
    start = chains_at(log_density, 7 + random.normal(50, 3) / 10)
    found = follow(hmc.transition(start, [round_metric([0.0] * 3, 0.1)], hmc.QUARTER_TURN, 1, random), log_density)
    assert found.acceptance.min() > 1 - 1e-9


@pytest.mark.parametrize("size, steps", [(1.2, 1), (0.9, 11), (0.8, 24)])
def test_every_draw_of_a_rough_trajectory_keeps_a_skewed_law_with_a_wall(size, steps):
    def log_density(points):  # of the logarithm of a Gamma(2), which fails below -1
        return (2 * points - points.exp()).sum(1).masked_fill(points[:, 0] < -1, math.nan)

    law, random = stats.loggamma(2), RandomStream(0, "skewed")
    shares = law.cdf(-1) + law.sf(-1) * (0.5 + 0.5 * random.uniform(30_000, 1))
    chains = chains_at(log_density, torch.from_numpy(law.ppf(shares)))
    for _ in range(3):
        found = follow(hmc.transition(chains, [round_metric([0.0], 1.0)], size, steps, random), log_density)
        chains = found.draws[-1]
    assert found.acceptance.mean() < 0.9
    for draw in (found.draws[0], chains):
        assert stats.kstest((law.cdf(draw.points[:, 0]) - law.cdf(-1)) / law.sf(-1), "uniform").pvalue > 1e-5


def test_jumps_give_unlike_modes_their_shares():
    def log_density(points):
        narrow, wide = torch.distributions.Normal(-3.0, 0.05), torch.distributions.Normal(2.0, 0.7)
        return (narrow.log_prob(points) + math.log(0.2)).logaddexp(wide.log_prob(points) + math.log(0.8))[:, 0]

    metrics, random = [round_metric([-3.02], 0.08), round_metric([1.5], 0.5)], RandomStream(0, "jumps")
    chains = chains_at(log_density, torch.full((5000, 1), -3.0).double())
    for _ in range(25):
        chains = follow(hmc.transition(chains, metrics, 0.8, 2, random), log_density).draws[-1]
        chains = follow(hmc.jump(chains, metrics, random), log_density)
    wide = chains.points[chains.points > -2]
    assert (len(wide) / 5000, wide.mean(), wide.std()) == pytest.approx((0.8, 2.0, 0.7), abs=0.05)


def test_climbs_reach_the_top_of_a_bent_valley():
    def log_density(points):
        return -(1e4 * (points[:, 1] - points[:, 0] ** 2) ** 2 + (1 - points[:, 0]) ** 2)

    start = chains_at(log_density, RandomStream(0, "climb").normal(8, 2))
    ends = follow(lbfgs.climb(start, torch.ones(2).double(), 1e-10, 1000), log_density)
    torch.testing.assert_close(ends.points, torch.ones(8, 2).double(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_effective_size_is_that_of_an_autoregression(correlation):
    draws = RandomStream(0, "series").normal(1000, 8, 20)
    for time in range(1, len(draws)):
        draws[time] = correlation * draws[time - 1] + math.sqrt(1 - correlation**2) * draws[time]
    found = convergence(draws.exp())
    assert found.bulk.mean() == pytest.approx(8000 * (1 - correlation) / (1 + correlation), rel=0.1)
    assert found.r_hat.max() < 1.04
    assert convergence(draws).error.mean() == pytest.approx(2.11 / found.tail.mean() ** 0.5, rel=0.25)


def test_r_hat_sees_a_chain_apart_a_narrow_one_a_drift_and_no_movement():
    draws = RandomStream(0, "apart").normal(200, 4, 4)
    draws[:, 0, 0] += 3
    draws[:, 0, 1] /= 10
    draws[..., 2] += torch.linspace(0, 4, 200)[:, None]
    draws[..., 3] = torch.arange(4)
    assert convergence(draws).r_hat.min() > 1.1


@quick
@given(st.integers(0, 1000), st.floats(0.5, 2), st.floats(-500, 500))
def test_the_bridge_finds_a_gaussians_integral_within_its_error(seed, spread, offset):
    def ratio(points):
        return offset - 0.5 * ((points - 0.5) / spread).square().sum(-1) + 0.5 * points.square().sum(-1)

    random = RandomStream(seed, "bridge")
    found, error = bridge(ratio(0.5 + spread * random.normal(200, 4, 3)), ratio(random.normal(1000, 3)))
    assert abs(found - offset - 3 * math.log(spread)) < 4.5 * error < 0.5
    assert bridge(ratio(0.5 + random.normal(200, 4, 3)), ratio(random.normal(1000, 3)) - 1e3) is None
