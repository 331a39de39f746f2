"""What invert_many takes and refuses, how its result is stored, and where it runs."""

import copy
import gzip
import pickle

import numpy as np
import pytest
import torch
from cases import FIXTURES, double
from curves import PRIOR, TIMES, decay, simulated
from pretend_gpu import DEVICE, PretendGpu
from torch.distributions import Normal

import torch_eki as eki
from torch_eki import ManyResult, invert_many

DATA = simulated(6)[1]


@pytest.mark.parametrize("shape", [(), (6,), (6, 1), (20,), (1, 20), (6, 20)])
def test_noise_may_be_shared_or_given_by_problem_or_reading(shape):
    noise = 0.04 + 0.03 * torch.rand(shape, dtype=torch.float64)
    full = (noise[:, None] if shape == (6,) else noise).expand(6, 20)
    many = invert_many(decay, PRIOR, DATA.numpy(), noise.tolist())
    torch.testing.assert_close(many.misfit, ((decay(many.estimate) - DATA) / full).norm(dim=1))
    assert many.noise_std is None


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"observations": DATA[0]}, ValueError, r"\(problems, readings\)"),
        ({"observations": DATA[:0]}, ValueError, r"\(problems, readings\)"),
        ({"observations": DATA * np.nan}, ValueError, "none that is finite"),
        ({"observations": DATA.half()}, TypeError, "float32 or float64"),
        ({"noise_std": None}, TypeError, "estimate"),
        ({"noise_std": "5%"}, TypeError, "estimate"),
        ({"noise_std": 0}, ValueError, "positive"),
        ({"noise_std": np.nan}, ValueError, "positive"),
        ({"noise_std": [1, 1, 1, -1, 1, 1]}, ValueError, "positive"),
        ({"noise_std": [1, 2]}, ValueError, "one a problem"),
        ({"observations": simulated(20)[1], "noise_std": torch.ones(20)}, ValueError, r"\(20, 1\)"),
        ({"inputs": TIMES}, ValueError, "each of the 6 problems"),
        ({"inputs": {"dose": 3.0}}, ValueError, "'dose'"),
        ({"forward": None}, TypeError, "callable"),
        ({"forward": lambda p: decay(p).T}, ValueError, r"\(rows, readings\)"),
        ({"forward": lambda p: decay(p)[0]}, ValueError, r"\(rows, readings\)"),
        ({"forward": lambda p: decay(p) * 1j}, TypeError, "real"),
        ({"forward": lambda p, inputs: p}, TypeError, "every try failed"),
        ({"forward": lambda p: decay(p, TIMES.expand(6, -1))}, RuntimeError, "every try failed"),
        ({"max_draws": 10}, ValueError, "max_draws must be 0 or"),
        ({"noise": eki.CountNoise()}, ValueError, "exactly one"),
        ({"noise_std": None, "noise": 0.05}, TypeError, "noise model"),
        ({"noise_std": None, "noise": eki.CountNoise()}, ValueError, "whole numbers"),
        ({"noise_std": None, "noise": eki.NormalNoise(0.1, correlation_time=2)}, ValueError, "Posterior"),
        ({"noise_std": None, "noise": eki.NormalNoise("estimate", "estimate")}, ValueError, "one setting"),
        ({"noise_std": None, "noise": eki.NormalNoise([1, 2], 0.1)}, ValueError, "one a problem"),
        ({"forward": eki.Differentiable(lambda p: decay(p).detach())}, ValueError, "autograd"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        invert_many(**({"forward": decay, "prior": PRIOR, "observations": DATA, "noise_std": 0.05} | change))


def test_the_model_may_use_numpy_overwrite_its_arguments_and_reuse_its_output():
    memory = np.empty((10_000, 20))

    def careless(parameters, inputs):
        memory[: len(parameters)] = decay(parameters, inputs["times"]).numpy()
        parameters.zero_(), inputs["times"].zero_()
        return torch.from_numpy(memory[: len(parameters)])

    data, times, state = DATA.clone(), TIMES.repeat(6, 1), torch.get_rng_state()
    many = invert_many(careless, PRIOR, data, 0.05, {"times": times})
    assert torch.equal(many.estimate, invert_many(decay, PRIOR, DATA, 0.05, times).estimate)
    assert all(map(torch.equal, (data, times[0], torch.get_rng_state()), (DATA, TIMES, state)))


def test_the_model_may_use_autograd_and_the_result_may_be_changed():
    def slope_in_time(parameters, times):
        assert not torch.is_grad_enabled()
        with torch.enable_grad():
            size, rate, offset = parameters.split(1, 1)
            area = offset * times.requires_grad_() - size / rate * (-rate * times).exp()
            return torch.autograd.grad(area.sum(), times)[0]

    many = invert_many(slope_in_time, PRIOR, DATA, 0.05, TIMES.expand(6, -1))
    assert many.first_failure is None
    assert (many.estimate.sub_(invert_many(decay, PRIOR, DATA, 0.05).estimate).abs() < 0.02 * many.std).all()
    assert not any(x.is_inference() for x in vars(many).values() if isinstance(x, torch.Tensor))


def test_a_function_of_one_member_works_too():
    model = eki.Function(lambda size, rate, offset: size * np.exp(-rate * TIMES.numpy()) + offset, keywords=True)
    expected = invert_many(decay, PRIOR, DATA, 0.05).estimate
    torch.testing.assert_close(invert_many(model, PRIOR, DATA, 0.05).estimate, expected, rtol=0, atol=1e-6)


def test_a_module_decides_the_dtype_and_gets_no_gradient():
    many = invert_many(torch.nn.Linear(2, 20), Normal(torch.zeros(2), 1.0), DATA, 5.0)
    assert (many.estimate.dtype, many.estimate.requires_grad) == (torch.float32, False)


def test_tables_keep_their_labels_and_are_matched_by_them(tmp_path):
    pandas = pytest.importorskip("pandas")
    wells, stretch = list("abcdef"), double([1, 1, 1, 1, 1, 2])
    noise = pandas.Series([0.05] * 5 + [0.1], wells)
    many = invert_many(
        lambda p, x: decay(p, TIMES * x[:, None]),
        PRIOR,
        pandas.DataFrame(DATA.numpy(), wells),
        noise[::-1],
        pandas.Series(stretch.numpy(), wells)[::-1],
    )
    plain = invert_many(decay, PRIOR, DATA, noise.to_numpy(), TIMES * stretch[:, None])
    many.save(tmp_path / "many.pt")
    frame = ManyResult.load(tmp_path / "many.pt").to_pandas()
    assert frame.index.tolist() == wells
    assert frame.columns[4:8].tolist() == ["rate", "rate_std", "rate_q05", "rate_q95"]
    assert frame.loc["f", "rate_q95"] == pytest.approx(float(plain.quantiles([0.95])[0, 5, 1]))
    assert frame["converged"].all()


def test_a_parameter_may_be_named_like_a_column():
    many = invert_many(decay, dict(zip(["status", "status_std", "misfit"], PRIOR.values(), strict=True)), DATA, 0.05)
    table = many.table()
    assert len(table) == 3 * 4 + 3
    assert np.array_equal(np.stack([table[name] for name in many.names], 1), many.estimate)


@pytest.mark.parametrize("noise", [0.05, "estimate"])
def test_a_saved_result_is_whole(noise, tmp_path):
    many = invert_many(decay, PRIOR, DATA, noise)
    many.save(tmp_path / "many.pt")
    loaded = ManyResult.load(tmp_path / "many.pt")
    assert torch.equal(loaded.quantiles([0.01, 0.7]), many.quantiles([0.01, 0.7]))
    assert (str(loaded), loaded.names) == (str(many), many.names)
    with pytest.raises(ValueError, match="got a many"):
        eki.Result.load(tmp_path / "many.pt")
    with pytest.raises(ValueError, match="levels"):
        many.quantiles([5, 95])


def test_format_1_still_opens():
    """The file holds the mean of 1, 2, 3, 6 under a wide prior and unknown noise, and a problem with no readings."""
    many = ManyResult.load(FIXTURES / "many1" / "many.pt")
    assert (many.names, many.labels, many.status.tolist()) == (("mean",), ["full", "empty"], ["converged", "no_data"])
    error = (14 / 3 / 4) ** 0.5
    found = [many.estimate[0], many.std[0], many.noise_std[0], many.quantiles([0.95])[0, 0]]
    assert list(map(float, found)) == pytest.approx([3, error, 2 * error, 3 + 2.35336 * error], rel=1e-4)


def test_format_2_still_opens():
    """The file holds p**8 measured as 0 with noise 0.02, the same with overstated noise, and no readings."""
    many = ManyResult.load(FIXTURES / "many2" / "many.pt")
    assert many.status.tolist() == ["converged", "converged", "no_data"]
    assert [(found.code, found.details["row"]) for found in many.findings] == [("no_data", 2), ("misfit_small", 1)]
    assert many.sampled.tolist() == [True, True, False]
    assert float(many.quantiles([0.95])[0, 0]) == pytest.approx(0.5, abs=0.05)


def test_a_pickle_of_the_last_release_gains_findings():
    with gzip.open(FIXTURES / "release2" / "objects.pickle.gz") as file:
        stored = [x for x in pickle.load(file).values() if isinstance(x, ManyResult)]
    assert stored
    for many in (*stored, *map(copy.deepcopy, stored)):
        assert [found.text for found in many.findings] == list(many.warnings)
        assert not many.sampled.any()
        assert ((many.quantiles([0.5])[0] - many.estimate).abs() < many.std)[many.converged].all()
        assert "converged" in str(many)


def test_a_julian_date_is_printed_to_its_error_bar():
    data = 2459200.5 + double([[0.1234], [0.1234]])
    assert "2459200.6234" in str(invert_many(lambda p: p, Normal(2459200.0, double(5.0)), data, 0.001))


@pytest.mark.parametrize("noise", [0.05, "estimate", eki.NormalNoise(0.05, 0.01)])
def test_a_differentiable_model_gives_the_same_answer(noise):
    _, data = simulated(3000)
    data[::3, 4] = np.nan
    plain, many = (invert_many(f, PRIOR, data, noise) for f in (decay, eki.Differentiable(decay)))
    assert many.gradient_evaluations > 0 == plain.gradient_evaluations
    assert ((many.estimate - plain.estimate).abs() < 0.1 * plain.std).all()


def test_a_field_keeps_its_correlation():
    field = eki.GaussianField(double([[0.0], [1.0]]), length=3.0)
    many = invert_many(lambda p: p[:, :1], field, double([[1.0]]), 1e-3)
    correlation = (1 + 3**-0.5) * np.exp(-(3**-0.5))
    assert [float(many.estimate[0, 1]), float(many.std[0, 1])] == pytest.approx(
        [correlation, (1 - correlation**2) ** 0.5], rel=1e-3
    )


@pytest.mark.parametrize(
    "noise, with_inputs", [(0.2, False), ("estimate", True), (eki.NormalNoise(0.2, "estimate"), False)]
)
def test_it_stays_on_a_gpu_and_waits_no_more_for_more_problems(noise, with_inputs):
    data, waits = simulated(8, 0.2)[1], []
    data[0, 3] = np.nan
    for copies in (1, 50):
        inputs = TIMES.expand(8 * copies, -1) if with_inputs else None
        with PretendGpu() as gpu:
            times = TIMES.to(DEVICE)
            many = invert_many(lambda p, t=times: decay(p, t), PRIOR, data.repeat(copies, 1).to(DEVICE), noise, inputs)
            waits.append(len(gpu.waits))
            assert {x.device for x in (many.estimate, many.std, many.converged, many.quantiles())} == {DEVICE}
            assert "converged" in str(many)
    assert waits[1] < waits[0] + 10 < 350
    torch.testing.assert_close(many.estimate[:8], invert_many(decay, PRIOR, data, noise).estimate, rtol=0, atol=5e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_real_cuda_agrees_with_the_cpu():
    found, expected = (invert_many(decay, PRIOR, DATA.to(device), 0.05) for device in ("cuda", "cpu"))
    torch.testing.assert_close(found.quantiles().cpu(), expected.quantiles(), rtol=0, atol=1e-6)
