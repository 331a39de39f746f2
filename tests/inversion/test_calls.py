"""Every kind of request is answered by one caller: the model's outputs, the low fidelity's, and gradients."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from curves import PRIOR, decay, simulated

import torch_eki as eki
from torch_eki.inversion.lockstep import in_lockstep
from torch_eki.inversion.run import Run
from torch_eki.solving.answering import driven
from torch_eki.solving.differentiable import Differentiable
from torch_eki.solving.further_solves import solve_once
from torch_eki.solving.model import TrueModel

DATA = simulated(1)[1][0]
LATENT = torch.linspace(-1, 1, 15, dtype=torch.float64).view(5, 3)


def coarse(parameters):
    return 1.01 * decay(parameters)


def member_by_member(model):
    return eki.Function(lambda values: model(torch.tensor(values)[None])[0].numpy())


def true_model(forward=decay, **options):
    return TrueModel(eki.InverseProblem(forward, PRIOR, DATA, 0.05, **options), 0.5)


@pytest.fixture
def screened(monkeypatch):
    """Let every true solve be preceded by one of the low fidelity, on whose outputs its answer depends."""
    solve = TrueModel.solve

    def both(model, latent, needed=True):
        cheap = yield from model.solve_low_fidelity(latent)
        outputs, good = yield from solve(model, latent, needed)
        return (outputs + cheap) / 2, good

    monkeypatch.setattr(TrueModel, "solve", both)


@dataclass
class Counted:
    model: object
    stop_at: int = -1
    rows: int = 0

    def __call__(self, parameters):
        if self.rows <= self.stop_at < self.rows + len(parameters):
            self.stop_at = -1
            raise KeyboardInterrupt
        self.rows += len(parameters)
        return self.model(parameters)


@pytest.mark.parametrize("kind", [lambda model: model, member_by_member], ids=["batched", "function"])
def test_low_fidelity_failures_are_nan_rows_that_cost_the_run_nothing(kind):
    def patchy(parameters):
        outputs = coarse(parameters)
        outputs[parameters[:, 0] > parameters.new_tensor(first), 0] = torch.inf
        return outputs

    first = float(true_model().problem.physical(LATENT)[0, 0])
    model = true_model(low_fidelity=kind(patchy), batch_size=2)
    model.budget = 1
    outputs = driven(model, model.solve_low_fidelity(LATENT.repeat(20, 1)))
    torch.testing.assert_close(outputs[0], coarse(model.problem.physical(LATENT))[0])
    assert outputs[1:5].isnan().all()
    restored = true_model()
    restored.load_state_dict(model.state_dict())
    assert (restored.evaluations, restored.failures) == (0, 0)
    assert (restored.low_fidelity_evaluations, restored.low_fidelity_failures) == (100, 80)


@pytest.mark.parametrize("kind", [lambda model: model, member_by_member], ids=["batched", "function"])
def test_a_wrong_shape_is_refused_at_the_first_solve_with_the_model_named(kind):
    short = Counted(lambda parameters: decay(parameters)[:, 1:])
    model = true_model(low_fidelity=kind(short), batch_size=1)
    with pytest.raises(ValueError, match="The low-fidelity model"):
        driven(model, model.solve_low_fidelity(LATENT))
    with pytest.raises((ValueError, eki.InversionError), match="low-fidelity model"):
        solve_once(model.problem, model.problem.low_fidelity, model.problem.physical(LATENT[:1]))
    model = true_model(kind(short), low_fidelity=coarse, batch_size=1)
    with pytest.raises((ValueError, eki.InversionError), match=r"The model's output|of the model, not"):
        driven(model, model.solve(LATENT))
    assert short.rows == 3


@pytest.mark.parametrize("kind", [lambda model: model, member_by_member], ids=["batched", "function"])
@pytest.mark.usefixtures("screened")
def test_an_interrupted_run_repeats_no_low_fidelity_solve(kind, tmp_path):
    cheap, fine = Counted(coarse, stop_at=16), Counted(decay, stop_at=14)
    problem = eki.InverseProblem(kind(fine), PRIOR, DATA, 0.05, low_fidelity=kind(cheap), batch_size=4)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            eki.invert(problem, eki.Direct(), eki.ESMDA(3), 10, checkpoint=tmp_path / "run.pt")
    resumed = eki.invert(problem, eki.Direct(), eki.ESMDA(3), 10, checkpoint=tmp_path / "run.pt")
    assert cheap.rows == fine.rows == resumed.model_evaluations
    assert torch.equal(resumed.ensemble, eki.invert(problem, eki.Direct(), eki.ESMDA(3), 10).ensemble)
    assert not list(tmp_path.glob("*solves*"))


@pytest.mark.usefixtures("screened")
def test_asktell_lockstep_and_a_raised_limit_all_serve_the_low_fidelity(tmp_path):
    problem = eki.InverseProblem(decay, PRIOR, DATA, 0.05, low_fidelity=coarse)
    expected = eki.invert(problem, eki.Direct(), None, 20).ensemble
    run = eki.AskTell(problem, eki.Direct(), None, 20)
    while not run.done:
        run = pickle.loads(pickle.dumps(run))
        run.tell(decay(run.ask()))
    assert torch.equal(run.result().ensemble, expected)

    runs = [Run(problem, eki.Direct(), None, 20, seed, None, False, 0.5) for seed in range(2)]
    torch.testing.assert_close(next(in_lockstep(runs, [], False)).ensemble, expected)

    for rule in (eki.RegularizingEKI(max_iterations=2), None):
        longer = eki.invert(problem, eki.Direct(), rule, 20, checkpoint=tmp_path / "run.pt")
    assert torch.equal(longer.ensemble, expected)


@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_gradient_is_that_of_the_latent_variables(batch_size):
    model = true_model(Differentiable(decay), batch_size=batch_size)
    found = driven(model, model.solve_with_gradient(LATENT, lambda outputs, points, rows: outputs.square().sum(1)))
    steps = 1e-6 * torch.eye(3, dtype=torch.float64)
    ahead, behind = (decay(model.problem.physical((LATENT[:, None] + s).flatten(0, 1))) for s in (steps, -steps))
    np.testing.assert_allclose(found.gradients, (ahead**2 - behind**2).sum(1).view(5, 3) / 2e-6, rtol=1e-5, atol=1e-7)
    assert model.evaluations == model.gradient_evaluations == 5
