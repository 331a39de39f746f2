"""Files of each released format must open for ever. Never regenerate these fixtures: add new ones beside them."""

import shutil

import pytest
import torch
from cases import FIXTURES, decay, decay_problem, double

import torch_eki as eki

FORMAT_1 = FIXTURES / "format1"


def test_a_result_opens_whole():
    result = eki.Result.load(FORMAT_1 / "result.pt")
    assert (result.names, result.stop_reason) == (("size", "rate"), "completed")
    assert len(result.history) == result.iterations + 1
    assert result.misfit == pytest.approx(decay_problem().misfit(decay(result.estimate[None])[0]))
    torch.testing.assert_close(decay(result.solves[0]), result.solves[1])
    assert torch.equal(result.history[-1].ensemble, result.ensemble)


def test_a_surrogate_opens_whole():
    surrogate = eki.PolynomialChaos.load(FORMAT_1 / "surrogate.pt", decay_problem().prior)
    point = double([[2.0, 0.8]])
    torch.testing.assert_close(surrogate(point), decay(point), rtol=0.02, atol=0)
    assert surrogate.leave_one_out_error().max() < 0.01


@pytest.mark.parametrize(
    "name, method, rule",
    [
        ("direct", eki.Direct(), eki.RegularizingEKI()),
        ("pc", eki.PC(), eki.ALDI(2, 3)),
        ("ampc", eki.AMPC(), eki.UKI()),
        ("local_pc", eki.LocalPC(), eki.TemperedEKI()),
    ],
)
def test_a_checkpoint_and_its_solves_resume(name, method, rule, tmp_path):
    shutil.copytree(FORMAT_1 / "checkpoints", tmp_path, dirs_exist_ok=True)
    solved = []
    problem = decay_problem(eki.Function(lambda v: solved.append(v) or decay(torch.tensor(v)[None])[0]))
    stored = torch.load(tmp_path / f"{name}.pt", weights_only=True)["state"]["model"]["evaluations"]
    stored += len(list(tmp_path.glob(f"{name}.pt.solves/*.pt")))
    result = eki.invert(problem, method, rule, 6, checkpoint=tmp_path / f"{name}.pt")
    assert len(solved) == result.model_evaluations - stored
    torch.testing.assert_close(result.estimate, eki.invert(problem, method, rule, 6).estimate, rtol=1e-4, atol=0)


def test_a_jobs_summary_and_fields_are_reported(cli, tmp_path):
    assert "| AMPC (degree 2, tolerance 0.001) | 20" in cli("report", FORMAT_1 / "job", "--output", "out")
    assert (tmp_path / "out" / "example2-fields.png").exists()


def test_a_foreign_damaged_or_newer_file_is_refused(tmp_path):
    (tmp_path / "cut.pt").write_bytes((FORMAT_1 / "result.pt").read_bytes()[:500])
    torch.save({"kind": "result", "format": 99}, tmp_path / "new.pt")
    for path, message in (
        (tmp_path / "cut.pt", "damaged"),
        (tmp_path / "new.pt", "Upgrade"),
        (tmp_path / "absent.pt", "no file"),
        (FORMAT_1 / "surrogate.pt", "got a surrogate"),
    ):
        with pytest.raises(ValueError, match=message):
            eki.Result.load(path)
