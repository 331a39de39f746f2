"""Files as 0.3.0 stores them. Never regenerate these fixtures: add new ones beside them."""

import shutil

import pytest
import torch
from cases import FIXTURES, Recorded, decay, decay_problem, double
from torch.distributions import Normal

import torch_eki as eki

FORMAT_3 = FIXTURES / "format3"
DATA = double([0.3, 0.9, 0.6, -0.2, -0.7, -0.1, 0.5])


def every_seventh(cells):
    return cells[:, ::7]


def field_problem(model):
    return eki.InverseProblem(model, {"k": eki.GaussianField.on_grid((45,), 1.0, length=5.0)}, DATA, 0.1)


def biased(parameters):
    return 1.05 * decay(parameters) + 0.03


# For each sampler: the true model, its problem, and what the estimate's outputs must come near.
RUNS = {
    "linearized": (every_seventh, field_problem, 0.1),
    "low_fidelity": (decay, lambda model: decay_problem(model, low_fidelity=biased), 0.05),
    "hamiltonian": (
        lambda p: p.expand(-1, 2),
        lambda model: eki.InverseProblem(eki.Differentiable(model), Normal(0.0, 1.0), [0.5, 0.5], 0.1),
        0.1,
    ),
}


def run(name, folder, **options):
    """Return the result, and the solves that this call made."""
    true, build, _ = RUNS[name]
    recorded = Recorded(true)

    def model(parameters):  # a checkpoint knows its model by this name
        return recorded(parameters)

    return eki.invert(
        build(model), eki.Posterior(draws=100), checkpoint=folder / f"{name}.pt", **options
    ), recorded.rows


@pytest.mark.parametrize("name", RUNS)
def test_each_samplers_checkpoint_resumes(name, tmp_path):
    shutil.copytree(FORMAT_3 / "checkpoints", tmp_path, dirs_exist_ok=True)
    (result, solved), (true, build, tolerance) = run(name, tmp_path), RUNS[name]
    assert solved < result.model_evaluations
    assert (true(result.estimate[None])[0] - build(true).observations).abs().max() < tolerance


def test_a_result_keeps_its_findings_shapes_noise_and_evidence():
    result = eki.Result.load(FORMAT_3 / "result.pt")  # a field of 2 x 3 cells, read in two groups with one outlier
    assert (result.draws["k"].shape, result.fields["k"]["spacing"]) == ((20, 2, 3), (1.0, 1.0))
    assert (list(result.group_misfits), len(result.noise), result.findings[0].code) == (["a", "b"], 1, "misfit_large")
    assert result.warnings[0] == result.findings[0].text
    assert torch.tensor([result.log_evidence, result.log_evidence_error]).isfinite().all()
