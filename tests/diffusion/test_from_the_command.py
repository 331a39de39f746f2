"""An unknown order, a low fidelity and a large field, as the examples and problem files ask for them."""

import numpy as np
import pytest
import torch
import yaml
from cases import double, example, randn

import torch_eki as eki
from torch_eki.app.reading import config
from torch_eki.app.reading.examples import example_case
from torch_eki.app.reading.fractional_parts import uniform_grid
from torch_eki.solving.differentiable import is_differentiable

BETA = "{distribution: beta, concentration1: 2, concentration0: 2}"
UNIT = {"distribution": "lognormal", "median": 1, "scale": 0.3}


def case(*overrides):
    return example_case(config.compose("example=example2", *overrides)["example"])


@pytest.mark.parametrize("order", ["estimate", BETA])
def test_an_examples_unknown_order_is_found(cli, order):
    cli("example=example2", f"example.order={order}", "example.data_order=0.7", "figures=false", "hydra.run.dir=out")
    result = eki.Result.load("out/result.pt")
    assert result.names[-1] == "order"
    assert float(result.estimate[-1]) == pytest.approx(0.7, abs=0.01)


def test_an_unknown_order_leaves_the_examples_data_and_field():
    known, unknown = example(2), case("example.order=estimate")
    assert torch.equal(known.problem.observations, unknown.problem.observations)
    assert unknown.truth.tolist() == [*known.truth.tolist(), 0.5]
    assert (known.fields(known.truth[None]) == unknown.fields(unknown.truth[None])).all()
    torch.testing.assert_close(unknown.problem.forward(unknown.truth[None]), known.problem.forward(known.truth[None]))


@pytest.fixture
def from_file(cli, tmp_path):
    """Fit data of order 0.8 and a field of unit weights."""
    solver = eki.FractionalDiffusion(uniform_grid(3), [0.1, 0.5], 0.8, 3, amplitude=50)
    values = solver(eki.RadialBasisField(solver.points)(torch.ones(1, 9).double())).flatten() + 1e-3 * randn(18)
    rows = torch.column_stack([values, double([0.1, 0.5]).repeat_interleave(9), uniform_grid(3).repeat(2, 1)])
    np.savetxt(tmp_path / "u.txt", rows.numpy(), header="value t x y")

    def run(order, **more):
        model = {"fractional": {"amplitude": 50, "degree": 3, "order": order}}
        problem = {"model": model, "data": {"file": "u.txt"}, "noise_std": 1e-3, **more}
        (tmp_path / "p.yaml").write_text(yaml.dump({"problem": problem, "update": "uki", "figures": False}))
        cli("p.yaml", "hydra.run.dir=out")
        return eki.Result.load("out/result.pt")

    return run


@pytest.mark.parametrize("priors, count", [({}, 10), ({"a": [1, 1], "w": UNIT | {"size": 7}}, 8)])
def test_a_problem_files_unknown_order_is_found(from_file, priors, count):
    result = from_file("estimate", priors=priors)
    assert (len(result.names), result.names[-1]) == (count, "order")
    assert float(result.estimate[-1]) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("order", [0.5, "estimate"])
def test_an_order_among_the_priors_is_sent_to_its_place(from_file, order):
    with pytest.raises(SystemExit, match=r"problem\.model\.fractional\.order"):
        from_file(order, priors={"w": UNIT | {"size": 9}, "order": {"distribution": "uniform", "low": 0, "high": 1}})


@pytest.mark.parametrize("change, most", [("degree=3", 0.4), ("time_step=0.05", 1)])
def test_the_low_fidelity_is_the_example_with_that_setting(change, most):
    found = case(f"example.low_fidelity.{change}", "example.order=estimate")
    expected = case(f"example.{change}", "example.order=estimate").problem.forward(found.truth[None])
    assert torch.equal(found.problem.low_fidelity(found.truth[None]), expected)
    assert most / 4 < found.problem.low_fidelity_cost <= most


def test_gradients_are_offered_only_when_asked_for():
    found = case("example.differentiable=true", "example.order=estimate", "example.low_fidelity.degree=3")
    assert not is_differentiable(example(2).problem.forward)
    for model in (found.problem.forward, found.problem.low_fidelity):
        assert is_differentiable(model)
        assert torch.autograd.gradcheck(model, found.truth[None].requires_grad_(), fast_mode=True)


def test_there_is_no_low_fidelity_by_default_and_a_given_cost_holds():
    assert example(2).problem.low_fidelity is None
    assert case("example.low_fidelity.degree=3", "example.low_fidelity.cost=0.02").problem.low_fidelity_cost == 0.02


@pytest.mark.parametrize(
    "overrides, message",
    [
        ("example.order=unknown", "write estimate"),
        ("example.order={distribution:normal,loc:0.5,scale:0.1}", r"within \[0, 1\]"),
        ("example.order={distribution:uniform,low:0,high:1,size:2}", "one number"),
        ("example.differentiable=maybe", "true or false"),
        ("example.data_order=0", "data_order"),
        ("example.low_fidelity.degree=7", r"low_fidelity\.degree"),
        ("example.low_fidelity.degree=6", "a degree below 6"),
        ("example.low_fidelity.cost=0.1", "a degree below 6"),
        ("example.low_fidelity.time_step=0.001", r"low_fidelity\.time_step"),
        ("example.low_fidelity.degree=3 example.low_fidelity.cost=2", r"low_fidelity\.cost"),
        ("+example.low_fidelity.degre=3", "Did you mean degree"),
    ],
)
def test_a_bad_setting_is_named(overrides, message):
    with pytest.raises((TypeError, ValueError), match=message):
        case(*overrides.split())


def test_a_field_of_400_modes_can_be_fitted_to_the_noise_and_begins_as_example_3():
    large = example_case(config.compose("example=field400")["example"])
    problem = large.problem
    assert problem.prior.dimension == 400
    assert problem.misfit(problem.forward(large.truth[None])[0]) == pytest.approx(problem.noise_level)
    few = example(3).field.basis
    assert ((large.field.basis[:22] - few).norm(dim=1) < 0.03 * few.norm(dim=1)).all()
    basis = large.field.basis.view(400, 41, 41)
    weights = torch.ones(41).double().index_fill(0, torch.tensor([0, 40]), 0.5) / 40
    squares = torch.einsum("mxy,x,y->m", basis.square(), weights, weights)
    torch.testing.assert_close(squares[:100], large.field.eigenvalues[:100], rtol=0.06, atol=0)
    torch.testing.assert_close(squares, large.field.eigenvalues, rtol=0.25, atol=0)
