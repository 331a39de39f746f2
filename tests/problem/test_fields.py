"""Field priors, against the dense formula."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pretend_gpu import DEVICE, PretendGpu
from scipy import special, stats
from torch import distributions as d

from torch_eki.problem.priors import field_root, memory
from torch_eki.problem.priors.gaussian_field import GaussianField
from torch_eki.problem.priors.prior import Prior, extent
from torch_eki.storage.fingerprint import matches


def dense(points, length, smoothness):
    scaled = np.asarray(points) / np.asarray(length)
    r = np.linalg.norm(scaled[:, None] - scaled, axis=-1)
    if smoothness == math.inf:
        return torch.tensor(np.exp(-(r**2) / 2))
    x = np.maximum(math.sqrt(2 * smoothness) * r, 1e-30)
    return torch.tensor(2 ** (1 - smoothness) / special.gamma(smoothness) * x**smoothness * special.kv(smoothness, x))


def modes(prior):
    return prior.mix(torch.eye(prior.dimension, dtype=torch.float64))


def normals(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def refined(monkeypatch):
    """Small fields are built as large ones are."""
    monkeypatch.setattr(field_root, "EXACT_CELLS", 100)
    monkeypatch.setattr(field_root, "ANCHORS", 100)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.floats(0.1, 100),
    st.sampled_from([0.5, 0.8, 1.5, 2.5, 4.0, math.inf]),
)
def test_a_small_grid_has_the_exact_covariance_with_the_largest_modes_first(shape, length, smoothness):
    lengths = [length, 2.0, 0.7][: len(shape)]
    field = GaussianField.on_grid(shape, 0.5, length=lengths, smoothness=smoothness)
    prior = Prior(field)
    root, right = modes(prior), dense(field.points, lengths, smoothness)
    assert torch.allclose(root.T @ root, right, atol=1e-7)
    assert torch.allclose(field.covariance(), right, atol=1e-10)
    assert torch.allclose(root.square().mean(1), torch.linalg.eigvalsh(right).flip(0) / len(right), atol=1e-7)
    assert torch.allclose(prior.importance, root.square().mean(1), atol=1e-7)
    latent = normals(3, prior.dimension)
    assert torch.allclose(prior.to_latent(prior.to_physical(latent)), latent, atol=1e-6)


def clustered():
    return torch.cat([normals(500, 2), 0.01 * normals(200, 2) + 1, 1e-7 * normals(20, 2) - 1])


@pytest.mark.parametrize(
    "field, tolerance",
    [
        (lambda: GaussianField.on_grid((24, 24), 1 / 24, length=0.25), 0.01),
        (lambda: GaussianField.on_grid((24, 24), 1 / 24, length=2.0, smoothness=0.5), 0.003),
        (lambda: GaussianField.on_grid((40, 15), (1, 3), length=(3, 30), smoothness=1.0), 0.01),
        (lambda: GaussianField.on_grid((9, 8, 7), 0.1, length=(0.3, 0.3, 0.1)), 0.02),
        (lambda: GaussianField.on_grid((1, 500), 1.0, length=40), 1e-5),
        (lambda: GaussianField(torch.cat([normals(400, 2), torch.tensor([[-1e6, 0]])]), length=1), 0.02),
        (lambda: GaussianField(clustered(), length=0.7), 0.02),
    ],
)
def test_a_large_field_has_the_covariance_up_to_its_edges_and_knows_its_error(refined, field, tolerance):
    prior = Prior(field := field())
    root, right = modes(prior), dense(field.points, field.length, field.smoothness)
    error = float((root.T @ root - right).abs().max())
    assert error < tolerance
    assert error / 4 < field.root.error + 1e-7
    latent = normals(3, prior.dimension)
    assert torch.allclose(prior.to_latent(prior.to_physical(latent)), latent, atol=1e-6)
    assert (prior.importance.cumsum(0) - root.square().mean(1).cumsum(0)).abs().max() < 0.1


def test_a_large_field_starts_with_nearly_the_best_modes(refined):
    field = GaussianField.on_grid((24, 24), 1 / 24, length=0.25)
    best = torch.linalg.eigvalsh(field.covariance()).flip(0).cumsum(0) / 576
    assert (best - modes(Prior(field)).square().mean(1).cumsum(0))[20:].max() < 0.02


@pytest.mark.parametrize("shape", [(5, 4), (13, 11)])
def test_gradients_and_the_density_are_right(refined, shape):
    mean, std = normals(*shape), torch.linspace(0.5, 1, shape[0])[:, None]
    field = GaussianField.on_grid(shape, 1.0, length=3, mean=mean, std=std, log=True)
    prior, latent = Prior(field), normals(2, math.prod(shape)).requires_grad_()
    assert torch.autograd.gradcheck(prior.to_physical, latent, fast_mode=True)
    assert torch.autograd.gradgradcheck(prior.to_physical, latent, fast_mode=True)
    values = prior.to_physical(latent).detach()
    right = d.MultivariateNormal(mean.flatten(), field.covariance()).log_prob(values.log()) - values.log().sum(1)
    assert torch.allclose(field.log_prob(values.view(2, *shape)), right, atol=0.5 if field.root.error else 1e-4)
    torch.manual_seed(0)
    draws = field.sample((4000,)).log()
    assert ((draws.mean(0) - mean).abs() < 0.1 * std).all()
    assert ((draws.std(0) / std - 1).abs() < 0.1).all()


def test_the_modes_do_not_depend_on_how_lapack_picks_signs_and_repeated_eigenvectors(monkeypatch):
    def built():
        return modes(Prior(GaussianField.on_grid((6, 6, 6), 1.0, length=3, smoothness=2.5)))

    def shuffled(matrix, eigh=torch.linalg.eigh):
        order = normals(len(matrix)).argsort()
        values, vectors = eigh(matrix[order][:, order])
        return values, -vectors[order.argsort()]

    first = built()
    monkeypatch.setattr(torch.linalg, "eigh", shuffled)
    assert torch.allclose(first, built(), atol=1e-8)
    assert (first[0] > 0).all()


def mixed():
    covariance = dense(np.arange(30.0)[:, None], 5, 1.5)
    return {
        "k": GaussianField.on_grid((6, 5), 1.0, length=3, mean=2, log=True),
        "rate": d.Uniform(0.0, 1.0),
        "w": d.Normal(torch.zeros(3, 4), 1.0),
        "line": d.MultivariateNormal(torch.ones(30).double(), 9 * covariance),
    }


def test_blocks_keep_their_names_and_shapes():
    prior = Prior(mixed())
    assert prior.shapes == {"k": (6, 5), "rate": (), "w": (3, 4), "line": (30,)}
    assert prior.names[29:32] == ("k[5,4]", "rate", "w[0,0]")
    values = normals(7, 2, 73)
    parts = prior.split(values)
    assert [part.shape[2:] for part in parts.values()] == list(prior.shapes.values())
    assert parts["k"][3, 1, 2, 1] == values[3, 1, 11]
    torch.save(prior.fields, file := io.BytesIO())
    ((name, field),) = torch.load(io.BytesIO(file.getvalue()), weights_only=True).items()
    assert (name, field["start"], field["log"], field["points"][7].tolist()) == ("k", 0, True, [1.5, 2.5])
    assert Prior(mixed()["k"]).shapes == {"theta": (6, 5)}
    assert list(Prior([d.Normal(0.0, 1.0), mixed()["k"]]).fields) == ["theta[1:31]"]
    assert torch.allclose(extent(prior)[0][:30], torch.tensor(-6.0).double().exp())


@pytest.mark.parametrize("kind", [d.Normal, d.Gamma, d.Laplace, d.LogNormal, lambda a, b: stats.gamma(a, scale=b)])
def test_a_matrix_is_its_flattened_self(kind):
    first, second = 1 + torch.arange(3.0)[:, None], 1 + torch.arange(4.0)
    flat = Prior(kind(first.expand(3, 4).flatten(), second.expand(3, 4).flatten()))
    prior = Prior({"w": kind(first, second)})
    assert prior.shapes == {"w": (3, 4)}
    assert torch.equal(prior.signature(), flat.signature())


def test_leading_directions_are_orthonormal_and_hold_the_most_variance():
    prior = Prior(mixed())
    directions = prior.leading(100)
    assert torch.allclose(directions @ directions.T, torch.eye(73).double(), atol=1e-10)
    assert torch.equal(directions[:13, 30:43], torch.eye(13).double())
    assert torch.equal(prior.leading(5, 20), directions[20:25])
    shares = prior.mix(directions).square()
    assert torch.allclose(shares[13:].sum(1) / 30, prior.leading_importance[13:])
    assert (prior.leading_importance[13:].diff() < 1e-6).all()

    def held(count):
        return min(shares[:count, :30].sum(), shares[:count, 43:].sum()) / 30

    assert held(prior.smooth_count(0.9) - 1) < 0.9 <= held(prior.smooth_count(0.9))
    assert prior.smooth_count(1.0) == 73


def test_scores_stand_between_latent_and_physical_values():
    prior, latent = Prior(mixed()), normals(4, 73)
    assert torch.allclose(prior.from_scores(prior.mix(latent)), prior.to_physical(latent))
    assert torch.allclose(prior.unmix(prior.mix(latent)), latent)
    assert torch.allclose(modes(prior).norm(dim=0), torch.ones(73).double())


def test_a_signature_tells_fields_apart_and_survives_a_pickle():
    def prior(shape=(6, 4), **changes):
        return Prior(GaussianField.on_grid(shape, 1.0, **{"length": 2} | changes))

    assert matches(pickle.loads(pickle.dumps(prior())).signature(), prior().signature(), single=True)
    for other in (prior((4, 6)), prior(length=(2, 2.1)), prior(smoothness=2.5), prior(log=True), prior(std=1.01)):
        assert not matches(other.signature(), prior().signature(), single=True)


def test_a_prior_from_before_shapes_gets_them_from_its_names():
    for blocks in ({"a": d.Normal(0.0, 1.0), "b": d.Normal(torch.zeros(3), 1.0)}, [d.Normal(torch.zeros(2), 1.0)] * 2):
        prior = Prior(blocks)
        shapes = vars(prior).pop("shapes")
        assert pickle.loads(pickle.dumps(prior)).shapes == shapes


def test_a_field_moves_to_a_gpu_and_leaves_its_source_behind(refined):
    field = GaussianField.on_grid((12, 12), 1.0, length=3)
    source, latent = Prior({"k": field}), normals(2, 144)
    with PretendGpu() as gpu:
        prior, moved = Prior(source).to(DEVICE), latent.to(DEVICE)
        gpu.waits.clear()
        values = prior.to_physical(moved)
        assert gpu.waits == []
        assert prior.to_latent(values).device == prior.leading(3).device == DEVICE
        assert field.root.modes.device.type == "cpu"
        assert torch.equal(values.cpu(), source.to_physical(latent))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: GaussianField(torch.rand(2, 9), length=1), "1 to 3 coordinates"),
        (lambda: GaussianField([[0, 1], [2, 3], [0, 1]], length=1), "rows 0 and 2"),
        (lambda: GaussianField([0, math.nan], length=1), "row 1"),
        (lambda: GaussianField([0, 1], length=(1, 2)), "length must"),
        (lambda: GaussianField([0, 1], length=0), "length must"),
        (lambda: GaussianField([0, 1], length=1, std=[1, 0]), "std must"),
        (lambda: GaussianField([0, 1], length=1, smoothness=0), "smoothness must"),
        (lambda: GaussianField([0, 1], length=1, mean=1500, log=True), "logarithm"),
        (lambda: GaussianField.on_grid((3, 4), 1, length=1, mean=torch.zeros(4, 3)), r"shape \(3, 4\)"),
        (lambda: GaussianField.on_grid((3, 4.5), 1, length=1), "whole number"),
        (lambda: GaussianField.on_grid((3, 4), -1, length=1), "spacing must"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_field_too_large_for_memory_is_refused_with_a_size_that_fits(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 72 * 10**6)
    with pytest.raises(ValueError, match="At most 10,000 cells would fit, such as a grid of 1 x 100 x 100"):
        GaussianField.on_grid((3, 10**6, 10**6), 1.0, length=10)
    GaussianField.on_grid((1, 100, 100), 1.0, length=10)
