"""check_prior names what the prior cannot reach, under each kind of noise, and nothing else."""

import math

import pytest
import torch
from pretend_gpu import DEVICE, PretendGpu
from torch.distributions import LogNormal, Normal, Uniform

import torch_eki as eki
from torch_eki import check_prior
from torch_eki.plots.canvas import png

T = torch.linspace(0.1, 3, 30, dtype=torch.float64)
BOUNDED = {"size": Uniform(20.0, 40.0), "rate": Uniform(0.2, 0.6)}


def decay(p):
    return p[:, :1] * (-p[:, 1:] * T.to(p)).exp()


def sound_data():
    return torch.poisson(decay(torch.tensor([[30.0, 0.4]], dtype=torch.float64))[0]) + 1


@pytest.mark.parametrize(
    "noise",
    [
        eki.NormalNoise(5.0),
        eki.NormalNoise("estimate"),
        eki.NormalNoise(LogNormal(1.5, 0.3)),
        eki.NormalNoise(1.0, relative="estimate"),
        eki.NormalNoise("estimate", correlation_time="estimate"),
        eki.NormalNoise("estimate", groups=["a", "b"] * 15),
        eki.LogNormalNoise(0.4),
        eki.LogNormalNoise("estimate"),
        eki.StudentNoise(5.0),
        eki.CountNoise(),
        eki.CountNoise("estimate"),
        eki.Censored(eki.NormalNoise(5.0), below=T > 2.9),
    ],
    ids=repr,
)
def test_one_wrong_reading_is_named_and_no_other(noise):
    data = sound_data()
    assert check_prior(eki.InverseProblem(decay, BOUNDED, data, noise=noise)).findings == ()
    data[3], data[7] = math.nan, 30000
    found = check_prior(eki.InverseProblem(decay, BOUNDED, data, noise=noise))
    assert found.unreachable.nonzero().tolist() == [[7]]
    assert found.solves <= 40
    assert found.findings[0].code == "out_of_reach"
    assert "observation 7" in found.findings[0].subject


@pytest.mark.parametrize(
    "model, prior",
    [
        (lambda p: p[:, :1] * (p[:, 1:] * T).exp(), [LogNormal(0.0, 1.0), Normal(0.0, 1.0)]),
        (lambda p: p[:, :1] * (p[:, 1:] * T).sin(), [LogNormal(0.0, 0.5), LogNormal(1.0, 0.5)]),
        (lambda p: p, Normal(torch.zeros(200), 1.0)),
    ],
    ids=["growth", "wave", "many"],
)
def test_data_from_the_prior_raise_no_alarm_though_they_lie_outside_the_draws(model, prior):
    law, alarms, outside = eki.InverseProblem(None, prior, [0.0], 1.0).prior, 0, 0
    for seed in range(40):
        data = model(law.to_physical(torch.randn(1, law.dimension)))[0]
        found = check_prior(eki.InverseProblem(model, prior, data, 1e-3), seed=seed)
        alarms, outside = alarms + bool(found.findings), outside + bool((data > found.draws.amax(0)).any())
    assert alarms <= 1 <= outside


def test_a_limit_is_out_of_reach_from_one_side_only():
    data, last = sound_data(), T[-1] == T
    for limit, side, named in ((1e4, "below", 0), (1e4, "above", 1), (-1e4, "below", 1), (-1e4, "above", 0)):
        noise = eki.Censored(eki.NormalNoise(5.0), **{side: last})
        problem = eki.InverseProblem(decay, BOUNDED, data.masked_fill(last, limit), noise=noise)
        assert check_prior(problem).unreachable.sum() == named


def test_a_column_in_other_units_is_named_and_drawn():
    data = torch.stack([sound_data(), 1000 * sound_data()], 1)
    problem = eki.InverseProblem(lambda p: decay(p)[..., None].expand(-1, -1, 2), BOUNDED, data, 5.0)
    found = check_prior(problem)
    assert found.unreachable.sum(0).tolist() == [0, 30]
    assert found.draws.shape == (20, 30, 2)
    torch.testing.assert_close(found.draws[..., 0], decay(found.parameters))
    assert "30 of the 60 observations" in str(found)
    assert "25 more" in found.warnings[0]
    figure = found.plot({"time": T}, ["near", "far"])
    assert [len(axis.lines[-1].get_xdata()) for axis in figure.axes] == [0, 30]
    assert png(figure)


def test_failed_solves_are_reported_and_prove_nothing():
    def member(p):
        if abs(p[0]) > 1:
            raise RuntimeError("diverged")
        return p

    found = check_prior(eki.InverseProblem(eki.Function(member), Normal(0.0, 1.0), [3.0], 0.01), 60)
    assert [one.code for one in found.findings] == ["prior_failures"]
    assert "diverged" in found.warnings[0]
    with pytest.raises(eki.TooManyFailures, match="diverged"):
        check_prior(eki.InverseProblem(eki.Function(member), Normal(9.0, 1.0), [3.0], 0.01))
    with pytest.raises(ValueError, match="at least 10"):
        check_prior(eki.InverseProblem(decay, BOUNDED, sound_data(), 1.0), 3)


def test_it_stays_on_the_problems_device():
    data = 1000 * decay(torch.tensor([[30.0, 0.4]], dtype=torch.float64))[0]
    with PretendGpu():
        found = check_prior(eki.InverseProblem(decay, BOUNDED, data.to(DEVICE), "estimate"))
        assert found.unreachable.device == found.draws.device == DEVICE
        assert found.unreachable.all()
