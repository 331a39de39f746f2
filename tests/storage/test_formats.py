"""Files of each released format must open for ever. Never regenerate these fixtures: add new ones beside them."""

import shutil

import pytest
import torch
from cases import FIXTURES, decay, decay_problem, double

import torch_eki as eki

FORMAT_1, FORMAT_2 = FIXTURES / "format1", FIXTURES / "format2"


def test_a_result_opens_whole():
    result = eki.Result.load(FORMAT_1 / "result.pt")
    assert (result.names, result.stop_reason) == (("size", "rate"), "completed")
    assert len(result.history) == result.iterations + 1
    assert result.misfit == pytest.approx(decay_problem().misfit(decay(result.estimate[None])[0]))
    torch.testing.assert_close(decay(result.solves[0]), result.solves[1])
    assert torch.equal(result.history[-1].ensemble, result.ensemble)


def test_a_result_of_format_1_loses_nothing_when_it_is_saved_again(tmp_path):
    old = torch.load(FORMAT_1 / "result.pt", weights_only=True)
    eki.Result.load(FORMAT_1 / "result.pt").save(tmp_path / "new.pt")
    new = torch.load(tmp_path / "new.pt", weights_only=True)
    assert (old.pop("format"), new["format"], new["has_error_bars"], new["shape"]) == (1, 3, True, None)
    assert not any(entry.pop(key) for entry in new["history"] for key in set(entry) - set(old["history"][0]))
    assert repr({key: new[key] for key in old}) == repr(old)
    assert torch.equal(new["ensemble"], old["ensemble"])


@pytest.mark.parametrize(
    "target, warning",
    [
        (5.0, None),
        (
            None,
            "The ensemble has collapsed: it holds 1.0% of the variance that a posterior would. "
            "Its spread is no error bar. Use more members, or localization.",
        ),
        (None, "The run ended (budget) before its rule had finished, so the spread may not be the posterior's."),
    ],
)
def test_format_1_tells_of_a_spread_that_is_no_error_bar(target, warning, tmp_path):
    old = torch.load(FORMAT_1 / "result.pt", weights_only=True)
    old["history"][-1]["target"], old["warnings"] = target, (warning,) if warning else ()
    torch.save(old, tmp_path / "old.pt")
    assert not eki.Result.load(tmp_path / "old.pt").has_error_bars


def test_format_2_keeps_exact_quantiles_and_the_observations_shape():
    result = eki.Result.load(FORMAT_2 / "uki.pt")  # the data say nothing about "idle", whose prior is LogNormal(0, 1)
    assert result.quantiles([0.001, 0.9])[:, 1].tolist() == pytest.approx([0.045491, 3.602224], rel=2e-3)
    assert (result.names, result.fitted.shape, result.has_error_bars) == (("slope", "idle"), (3, 2), True)


def test_format_2_keeps_modes_and_noise_levels():
    result = eki.Result.load(FORMAT_2 / "posterior.pt")  # only the square of "root" was measured, as 4
    assert (result.noise_names, result.noise_std.shape) == (("noise",), (len(result.ensemble), 1))
    assert [float(result.ensemble[result.modes == mode].median()) for mode in (0, 1)] == pytest.approx([2, -2], abs=0.1)
    assert "Mode 1" in str(result)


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
