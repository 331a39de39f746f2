"""Localization on fields, against kriging and against MCMC."""

import math
import pickle

import pytest
import torch
from pretend_gpu import DEVICE, PretendGpu
from torch.distributions import MultivariateNormal, Normal

import torch_eki as eki
from studies.localization import linear
from support import aquifer
from torch_eki.ensemble.updates import localization
from torch_eki.ensemble.updates.kalman import Spectrum, anomalies

FIELD = eki.GaussianField.on_grid((8, 5), 1.0, length=1.0)


def normals(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def error(result, right):
    return aquifer.field_error(result.quantiles(aquifer.LEVELS), right)


@pytest.mark.parametrize("observations", [5, 30])
@pytest.mark.parametrize("smallest", [1.0, 1e-12])
def test_the_halves_of_the_gain_are_the_dense_ones(observations, smallest):
    residuals, rows = normals(12, observations), normals(3, observations)
    spectrum, a = Spectrum(residuals, smallest), -anomalies(residuals)
    values, vectors = torch.linalg.eigh(a.T @ a + 2 * torch.eye(observations))
    root = vectors * values**-0.5 @ vectors.T
    torch.testing.assert_close(spectrum.whiten(rows, 2.0), rows @ root)
    torch.testing.assert_close(spectrum.weighted((spectrum.values + 2) ** -0.5), a @ root)


@pytest.mark.parametrize("dense", [False, True])
def test_the_aquifer_keeps_its_fit(dense):
    case = aquifer.case("one-well")
    prior = eki.GaussianField.on_grid(**case.field)
    prior = MultivariateNormal(torch.zeros(576).double(), prior.covariance()) if dense else prior
    problem = eki.InverseProblem(eki.Function(case.model), prior, case.data, case.noise)
    result = eki.invert(problem, None, eki.ESMDA(localization=True))
    assert result.misfit < 1.5 * math.sqrt(25)
    assert error(result, aquifer.reference("one-well")) < 0.8


@pytest.mark.parametrize("count, smoothness", [(200, 1.5), (60, math.inf)])
def test_tapers_come_closer_to_kriging_and_add_no_roughness(count, smoothness):
    arguments, places, right = linear(count, 0.1, smoothness=smoothness)
    plain, local, placed = (
        eki.invert(eki.InverseProblem(*arguments, places=given), None, eki.ESMDA(localization=on), 50)
        for on, given in ((False, None), (True, None), (True, places))
    )
    assert error(placed, right) < error(local, right) < 0.7 * error(plain, right)
    assert max(local.history[-1].spread, placed.history[-1].spread) < 1.1


def moves(setting, places, data=(1.0, 1.0)):
    """Return how far one step moves each parameter's score, where the first cell and a scalar are measured."""
    prior = {"before": Normal(0.0, 1.0), "k": FIELD, "after": Normal(0.0, 1.0)}
    problem = eki.InverseProblem(lambda x: x[:, [1, 41]], prior, data, 0.1, places=places)
    members = normals(400, 42)
    residuals = problem.residuals(problem.forward(problem.physical(members)))
    taper = localization.localization_for(problem, setting)
    return problem.prior.mix(taper(Spectrum(residuals, 1.0), members, residuals.mean(0, keepdim=True), 1.0))[0]


def test_an_observation_acts_near_its_place_and_one_without_a_place_acts_too(monkeypatch):
    places = [[0.5, 0.5], [math.nan, math.nan]]
    found = moves(3.0, places)
    assert torch.allclose(found[[1, 41]], torch.ones(2).double(), atol=0.05)
    far = (FIELD.points - 0.5).norm(dim=1) > 4
    assert moves(3.0, places, (1.0, math.nan))[1:41][far].abs().median() < 1e-3
    assert moves(300.0, places, (1.0, math.nan))[1:41][far].abs().median() > 1e-2
    monkeypatch.setattr(localization, "_BLOCK", 14)
    torch.testing.assert_close(moves(3.0, places), found)


@pytest.mark.parametrize("rule", [eki.RegularizingEKI(localization=2.0), eki.TemperedEKI(False, localization=True)])
def test_a_pickled_run_and_one_on_a_gpu_keep_their_taper(rule):
    def problem(device="cpu"):
        data = torch.ones(2, dtype=torch.float64).to(device)
        return eki.InverseProblem(
            None if device == "cpu" else lambda x: x[:, :2], FIELD, data, 0.1, places=FIELD.points[:2]
        )

    run = eki.AskTell(problem(), None, rule, 20)
    while not run.done:
        run = pickle.loads(pickle.dumps(run))
        run.tell(run.ask()[:, :2])
    with PretendGpu():
        moved = eki.invert(problem(DEVICE), None, rule, 20).ensemble.cpu()
    torch.testing.assert_close(moved, run.result().ensemble)


def test_places_repeat_along_the_observations_other_axes():
    def places(given):
        return eki.InverseProblem(None, FIELD, torch.ones(2, 3), 1.0, places=given).places[:, 0].tolist()

    assert places(FIELD.points[:15:5]) == [0.5, 1.5, 2.5] * 2
    assert places(FIELD.points[:10:5, None]) == [0.5] * 3 + [1.5] * 3
    assert places(FIELD.points[:30:5]) == [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]


@pytest.mark.parametrize(
    "prior, places, message",
    [
        (Normal(0.0, 1.0), [[0, 0], [1, 1]], "needs a GaussianField"),
        (FIELD, [[0, 0, 0], [1, 1, 1]], r"shape \(2, 2\)"),
        (FIELD, [[0, math.nan], [1, 1]], "whole row"),
        (FIELD, [[5e5, 4e6], [5e5, 4e6]], "units"),
        (FIELD, None, "needs the observations' places"),
    ],
)
def test_bad_places_are_refused_before_any_solve(prior, places, message):
    with pytest.raises(ValueError, match=message):
        eki.AskTell(eki.InverseProblem(None, prior, [1, 2], 1.0, places=places), None, eki.ESMDA(localization=3.0))
