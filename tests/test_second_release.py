"""What the release at commit 2359295 stored. It made the fixtures itself: never regenerate them."""

import gzip
import pickle
import shutil

import pytest
import torch
from cases import FIXTURES, Recorded, decay, decay_problem
from exact_posteriors import decay_posterior, error
from torch.distributions import LogNormal

import torch_eki as eki
from torch_eki.problem.noise.likelihood import Likelihood

RELEASE = FIXTURES / "release2"
TABLE, STEPS = decay_problem().observations.view(6, 2), torch.arange(12)
NOISES = {
    "share": {"noise_std": "2% + 0.01"},
    "columns": {"observations": TABLE, "noise_std": {"a": "estimate", "b": 0.02}},
    "vector": {"observations": TABLE, "noise_std": LogNormal(torch.tensor([-4.0, -3.0]), 1.0)},
    "lognormal": {"noise_std": "estimate", "noise_model": "lognormal"},
    "student": {"noise_model": "student_t", "noise_dof": 3},
    "covariance": {"noise_std": None, "noise_cov": 0.02**2 * 0.5 ** (STEPS[:, None] - STEPS).abs().double()},
}


def unpickled(name):
    return pickle.loads(gzip.decompress((RELEASE / f"{name}.pickle.gz").read_bytes()))


def resumed(name, method, folder, **changes):
    """Return the result, and how many of its solves were not made again."""
    recorded = Recorded()

    def model(parameters):  # a checkpoint knows its model by this name
        return recorded(parameters)

    shutil.copytree(RELEASE / "checkpoints", folder, dirs_exist_ok=True)
    result = eki.invert(decay_problem(model, **changes), method, checkpoint=folder / f"{name}.pt")
    return result, result.model_evaluations - recorded.rows


def test_the_exact_samplers_checkpoint_resumes(tmp_path):
    result, kept = resumed("exact", eki.Posterior(draws=300, emulate=False), tmp_path, noise_std="estimate")
    fresh = eki.invert(decay_problem(noise_std="estimate"), eki.Posterior(draws=300))
    assert kept >= 18_000
    assert ((result.estimate - fresh.estimate).abs() < 0.4 * fresh.std).all()


def test_an_emulated_checkpoint_under_student_noise_resumes(tmp_path):
    result, kept = resumed("student", eki.Posterior(draws=300), tmp_path, noise_model="student_t")
    assert (kept > 10, result.stop_reason) == (True, "converged")


@pytest.mark.parametrize("name", NOISES)
def test_a_checkpoint_knows_its_noise_and_a_pickled_problem_keeps_it(name, tmp_path):
    assert resumed(f"begun-{name}", eki.Posterior(draws=50), tmp_path, **NOISES[name])[0].has_error_bars
    with pytest.raises(ValueError, match="another run"):
        resumed(f"begun-{name}", eki.Posterior(draws=50), tmp_path, noise_std=0.5)
    old, new = unpickled("objects")["problems"][name], decay_problem(**NOISES[name])
    outputs = decay(new.physical(torch.eye(2).double()))
    found = [Likelihood(problem.noise).profile(problem.residuals(outputs)) for problem in (old, new)]
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-4)
    assert getattr(old.noise.unknowns, "names", None) == getattr(new.noise.unknowns, "names", None)


@pytest.mark.parametrize("name, told", [("emulated", 16), ("exact", 2000), ("local_pc", 8)])
def test_a_pickled_asktell_goes_on(name, told):
    run, model = unpickled("asktell")[name], Recorded()
    while not run.done:
        run.tell(model(run.ask()))
    result = run.result()
    assert result.model_evaluations - model.rows == told
    assert result.estimate.tolist() == pytest.approx([2.406, 0.701], abs=0.01)
    assert name != "local_pc" or error(result, decay_posterior()) < 0.5


@pytest.mark.parametrize("name, solves", [("finished", 36), ("finished ampc", 33)])
def test_a_finished_asktell_gives_its_result_with_codes(name, solves):
    result = unpickled("asktell")[name].result()
    assert (result.model_evaluations, result.findings[0].code) == (solves, "misfit_large")
    assert result.estimate.tolist() == pytest.approx([2.406, 0.701], abs=0.002)


def test_pickled_results_predictions_and_settings_open_and_work():
    stored = unpickled("objects")
    assert [found.code for found in stored["result"].findings] == ["misfit_large"]
    assert stored["result"].draws["rate"].shape == (30,)
    torch.testing.assert_close(stored["prediction"].band(noise=True), stored["band"], rtol=1e-6, atol=0)
    assert stored["many"].converged.tolist() == [True, False]
    assert eki.invert(decay_problem(), stored["method"]).model_evaluations <= 50
