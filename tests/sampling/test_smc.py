"""The sampler against densities with known moments and integrals."""

import math

import pytest
import torch
from cases import double, randn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torch_eki.randomness import RandomStream
from torch_eki.sampling import smc
from torch_eki.sampling.modes import label_modes
from torch_eki.sampling.proposal import FREEDOM, Mixture, Ridge


def normal(points, loc=0.0, scale=1.0):
    return torch.distributions.Normal(double(loc), double(scale)).log_prob(points).sum(1)


def temper(target, dimension, seed=0):
    random = RandomStream(seed, "test")
    points = random.normal(2000, dimension)
    particles = smc.Particles(points, target(points))
    while particles.power < 1:
        particles = smc.reweight(particles, normal, random)
        particles = smc.evaluate(smc.move(particles, normal, smc.Effort(6, 40, 0.1), random), target)
    return particles


def banana(points):
    return torch.stack([points[:, 0], points[:, 0] ** 2 + 0.05 * points[:, 1]], 1)


@settings(max_examples=5)
@given(st.integers(1, 6), st.floats(-2, 2), st.floats(-3, 0), st.integers(0, 99))
def test_a_gaussian_is_found_with_its_integral(dimension, loc, digits, seed):
    particles = temper(lambda x: normal(x, loc, 10**digits) + 3, dimension, seed)
    standard = (particles.points - loc) / 10**digits
    assert standard.mean(0).abs().max() < 0.12
    assert (standard.std(0) - 1).abs().max() < 0.08
    assert particles.evidence == pytest.approx(3, abs=0.5)


def test_a_thin_bent_ridge_is_covered_from_end_to_end():
    points = temper(lambda x: normal(x[:, :1]) + normal(x[:, 1:] - x[:, :1] ** 2, scale=0.01), 2).points
    assert stats.kstest(points[:, 0], "norm").statistic < 0.05
    assert stats.kstest((points[:, 1] - points[:, 0] ** 2) / 0.01, "norm").statistic < 0.05


def test_modes_of_unlike_widths_get_their_shares():
    def target(x):
        return torch.logaddexp(normal(x, -1.0, 0.02) + math.log(0.7), normal(x, 1.0, 0.2) + math.log(0.3))

    points = temper(target, 2).points
    assert float((points[:, 0] < 0).double().mean()) == pytest.approx(0.7, abs=0.05)
    assert torch.equal(label_modes(points), (points[:, 0] > 0).long())


def test_no_particle_stays_where_the_density_is_zero():
    particles = temper(lambda x: normal(x).masked_fill(x[:, 0] < 1, -math.inf), 2)
    assert stats.kstest(particles.points[:, 0], stats.truncnorm(1, math.inf).cdf).statistic < 0.05
    assert particles.evidence == pytest.approx(stats.norm.logsf(1), abs=0.15)


@given(st.sampled_from(["normal", "skewed", "heavy", "flat", "bent"]), st.integers(0, 999), st.integers(50, 4000))
def test_one_mode_is_never_split(shape, seed, count):
    z = randn(count, 2, seed=seed)
    points = {"normal": z, "skewed": z.exp(), "heavy": z.sinh(), "flat": torch.special.ndtr(z), "bent": banana(z)}[
        shape
    ]
    assert not label_modes(points).any()


def test_a_straight_ridge_is_students_law():
    directions, spreads, center = torch.linalg.qr(randn(3, 3)).Q, double([2, 1, 0.1]), double([1, 2, 3])
    law = stats.multivariate_t(center, (directions * spreads**2) @ directions.T, FREEDOM)
    found = Ridge.gaussian(center, directions, spreads).log_density(randn(5, 3))
    assert found.numpy() == pytest.approx(law.logpdf(randn(5, 3)))


def test_a_bent_ridge_can_be_undone_and_knows_its_volume():
    points = banana(randn(1000, 2) * double([0.3, 1]))
    ridge = Ridge.fit(points)
    assert ridge.bent
    torch.testing.assert_close(ridge.bend(ridge.straighten(points)), points)
    slopes = torch.autograd.functional.jacobian(lambda x: ridge.straighten(x[None])[0], points[0])
    assert ridge.log_volume == pytest.approx(-float(slopes.slogdet()[1]))


def test_proposals_leave_their_own_density_unchanged():
    mixture = Mixture.fit(torch.cat([banana(randn(800, 2)), 0.3 * randn(400, 2, seed=1) + double([9, 0])]))
    random = RandomStream(0, "test")
    moved = mixture.sample(6000, random)
    for _ in range(5):
        moved = mixture.propose(moved, torch.full_like(moved[:, 0], 0.6), random)
    fresh = mixture.sample(6000, random)
    assert len(mixture.ridges) > 1
    for first, second in (*zip(moved.T, fresh.T, strict=True), map(mixture.log_density, (moved, fresh))):
        assert stats.ks_2samp(first, second).pvalue > 1e-3
