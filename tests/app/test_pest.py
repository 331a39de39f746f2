"""A PEST control file, run as it stands."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from jobs import table
from scipy import stats

import torch_eki as eki
from torch_eki.app.reading.pest.control import Control
from torch_eki.app.reading.pest.uncertainty import noise_of, prior_of
from torch_eki.problem.priors.bounded import BoundedTransform
from torch_eki.simulators.pest import written_as

pyemu = pytest.importorskip("pyemu", reason="needs the pest extra")

# The model is linear in log10(a) and b: it is given 2 a + 1, b, 3 c = 21 and d = -b / 2.
MODEL = """awk '{ a = log(($1 - 1) / 2) / log(10)
printf "RESULTS\\n%.12e\\t%.12e\\nflow = %.12e, %.12e\\n", a + $2, a - 2 * $2, $3 + $4, 10 * a }' in/model.in"""
FILES = {
    "model.sh": MODEL,
    "model.tpl": "ptf ~\n~ a          ~ ~ B          ~ ~c ~ ~ d          ~\n",
    "model.ins": "pif @\n@RESULTS@\nl1 !h1! !h2!\n@flow =@ !q! @,@ !later!\n",
    "model.out": "RESULTS\n0 0\nflow = 0, 0\n",
    "case.pst": """pcf
* control data
restart estimation
4 4 1 0 3
1 1 double point
10.0 -3.0 0.3 0.03 10
10.0 10.0 0.001
0.1
50 0.005 4 4 0.005 4
1 1 1
* parameter groups
all relative 0.01 0.0 switch 2.0 parabolic
* parameter data
A log factor 10 1e-5 1e7 all 2.0 1.0 1
b none relative 1 -11 13 all 1.0 0.0 1
c fixed factor 7 1 10 all 3.0 0.0 1
d tied relative -0.5 -9 9 all 1.0 0.0 1
d b
* observation groups
heads
flux
future
* observation data
h1 2.9 10 heads
h2 -1.6 5 heads
q 20.2 20 flux
later 0 0 future
* model command line
sh model.sh > model.out
* model input/output
model.tpl in\\model.in
model.ins model.out
++forecasts(Later)
++par_sigma_range(12)
++ies_num_reals(50)
""",
}
COVARIANCE = "2 2 1\n4.0 -1.2\n-1.2 1.0\n* row and column names\nb\na\n"
JACOBIAN, DATA, NOISE = np.array([[1, 1], [1, -2], [0, -0.5]]), np.array([2.9, -1.6, -0.8]), np.array([0.1, 0.2, 0.05])


def write(folder, *changes, **more):
    """Write the case, with each (old, new) change made in whichever file has it."""
    files = FILES | {name.replace("_", "."): text for name, text in more.items()}
    for old, new in changes:
        (name,) = [name for name, text in files.items() if old in text]
        files[name] = files[name].replace(old, new)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder / "case.pst"


def option(text):
    return "++ies_num_reals(50)", text


def test_a_control_file_gives_the_closed_form_posterior(cli, tmp_path):
    case = write(tmp_path, option("++parcov(prior.cov)\n++ies_num_reals(50)"), prior_cov=COVARIANCE)
    printed = cli("case.pst", "hydra.run.dir=outputs/run", "+problem.forecast.solves=40")
    prior, weighted = np.linalg.inv([[1, -1.2], [-1.2, 4]]), JACOBIAN.T / NOISE**2
    covariance = np.linalg.inv(prior + weighted @ JACOBIAN)
    mean, std = covariance @ (prior @ [1, 1] + weighted @ DATA), np.sqrt(covariance.diagonal())

    draws = pyemu.ParameterEnsemble.from_csv(pyemu.Pst(str(case)), "outputs/run/case.par.csv")._df
    found = np.column_stack([np.log10(draws.a), draws.b])
    np.testing.assert_allclose((found.mean(0) - mean) / std, 0, atol=0.2)
    np.testing.assert_allclose(found.std(0), std, rtol=0.15)
    np.testing.assert_allclose(draws[["c", "d"]], np.column_stack([np.full(len(draws), 7), -draws.b / 2]))
    result = eki.Result.load("outputs/run/result.pt")
    assert (result.names, result.warnings) == (("a", "b"), ())
    (forecast,) = table("outputs/run/forecast.csv")
    assert (forecast["name"], float(forecast["estimate"])) == ("later", pytest.approx(10 * mean[0], abs=3 * std[0]))
    for words in ("prior.cov, correlated", "0.1 to 0.2", "1 / weight", "not used: ies_num_reals"):
        assert words in printed
    assert (tmp_path / "model.out").read_text() == FILES["model.out"]


def marginals(control):
    prior, _ = prior_of(control)
    return prior.names, prior.from_scores(torch.tensor([[0.0], [1.0]]).expand(2, prior.dimension)).numpy()


def test_the_bounds_give_the_prior_that_pyemu_gives(tmp_path):
    control = Control.read(write(tmp_path))
    names, (center, high) = marginals(control)
    expected = pyemu.Cov.from_parameter_data(control.pst, 12, scale_offset=False)
    assert list(names) == expected.row_names
    np.testing.assert_allclose(center, [10, 1])
    np.testing.assert_allclose([math.log10(high[0] / 10), high[1] - 1], np.sqrt(expected.x[:, 0]), rtol=1e-7)


def test_external_tables_may_state_means_and_standard_deviations(tmp_path):
    pst = pyemu.Pst(str(write(tmp_path)))
    pst.parameter_data["standard_deviation"], pst.parameter_data["mean"] = [0.5, 0, 0, 0], [100, 99, 1, 1]
    pst.observation_data["standard_deviation"] = [3, -1, 4, 5]
    pst.write(str(tmp_path / "new.pst"), version=2)
    control = Control.read(tmp_path / "new.pst")
    np.testing.assert_allclose(marginals(control)[1], [[100, 1], [10**2.5, 3]], rtol=1e-6)
    assert noise_of(control, None)[0].std.tolist() == [3, 0.2, 4]
    assert noise_of(control, {"HEADS": 7})[0].std.tolist() == [7, 7, 4]


@pytest.mark.parametrize("name, writer", [("c.jcb", "to_coo"), ("c.cov", "to_ascii"), ("c.unc", "to_uncfile")])
def test_covariance_files_are_matched_by_name(tmp_path, monkeypatch, name, writer):
    monkeypatch.chdir(tmp_path)
    matrix = np.diag([9.0, 4, 1, 16, 25, 36])
    matrix[1, 2] = matrix[2, 1] = -1.2
    matrix[3, 5] = matrix[5, 3] = 12
    getattr(pyemu.Cov(matrix, names=["c", "b", "a", "q", "h2", "h1"]), writer)(name)
    control = Control.read(write(tmp_path, option(f"++parcov({name})\n++obscov({name})")))
    mixing = prior_of(control)[0].mix(torch.eye(2))
    assert float(mixing[:, 0] @ mixing[:, 1]) == pytest.approx(-0.6)
    noise, _ = noise_of(control, None)
    assert (noise.std.tolist(), noise.correlation[0].tolist()) == ([6, 5, 4], [1, 0, 0.5])


@given(st.floats(0, 3), st.floats(0.1, 3), st.booleans())
def test_a_bounded_prior_has_the_quantiles_of_a_truncated_normal(below, above, log):
    center, low, high = (10.0**x if log else x for x in (1, 1 - 2 * below, 1 + 2 * above))
    law = BoundedTransform(
        *(torch.tensor([x], dtype=torch.float64) for x in (center, 2, low, high)), torch.tensor([log])
    )
    latent = torch.linspace(-4, 4, 9, dtype=torch.float64)[:, None]
    expected = stats.truncnorm(-below, above, 1, 2).ppf(stats.norm.cdf(latent))
    np.testing.assert_allclose(values := law(latent, torch.float64), 10**expected if log else expected, 1e-9, 1e-9)
    np.testing.assert_allclose(law.to_latent(values), latent, atol=1e-7)


@given(st.floats(1, 10), st.integers(-40, 40), st.sampled_from([1, -1]), st.integers(8, 30))
def test_a_parameter_space_is_filled_with_all_the_digits_that_fit(mantissa, power, sign, width):
    text = written_as(value := sign * mantissa * 10.0**power, width)
    assert len(text) <= width
    assert "." in text
    assert float(text) == pytest.approx(value, rel=max(1e-15, 10.0 ** (7 - width)), abs=0)


PRIOR_INFORMATION = "* prior information\npi1 1.0 * log(a) = 1 1.0 {}\n++forecasts"


@pytest.mark.parametrize(
    "changes, message",
    [
        ([("20 flux", "20 less_than")], "Inequality observations .* less_than"),
        ([("++forecasts", PRIOR_INFORMATION.format("known"))], "Prior information is not supported: pi1"),
        ([("heads\nflux", "heads heads.cov\nflux")], "group's own covariance matrix .* heads"),
        ([("(Later)", "(never)"), option("++tie_by_group(true)")], "(?s)no observations: never.*tie_by_group"),
        ([("d b\n", "d c\n")], "tied to an adjustable one .*: d"),
        ([("1 -11 13", "1 2 13")], "between two different bounds: b"),
        ([("in\\model.in", "..\\model.in")], r"must be in it: \.\./model.in"),
        ([("model.ins model.out", "other.ins model.out")], "missing: other.ins"),
        ([("l1 !h1!", "l1 t2 !h1!")], "model.ins.*tab instruction"),
        ([("!h2!\n", "!h2!\n\n")], "No instruction reads these observations: later, q"),
        ([("~c ~", "~e ~")], "only the control file's parameters in model.tpl, got 'e'"),
        ([("~c ~", "21")], "every parameter in a template file, got no c"),
        ([option("++parcov(prior.cov)"), ("4.0 -1.2", "1.0 -1.2")], "not positive definite"),
        ([option("++obscov(prior.cov)")], "got none for h1, h2, q"),
        ([("pcf", "text")], "pyEMU cannot read"),
    ],
)
def test_what_is_not_supported_is_named_before_any_solve(cli, tmp_path, changes, message):
    write(tmp_path, *changes, prior_cov=COVARIANCE)
    with pytest.raises(SystemExit, match=message):
        cli("case.pst", "hydra.run.dir=outputs/run")
    assert not Path("outputs/run/members").exists()


def test_what_may_change_the_answer_is_said(cli, tmp_path):
    changes = [("++forecasts", PRIOR_INFORMATION.format("regul_a")), ("~ a          ~", "~a~")]
    write(tmp_path, *changes, option("++ies_par_en(prior.jcb)"), ("10 1e-5 1e7", "10 9 11"))
    printed = cli("check", "case.pst")
    for words in ("Regularization constraints are left out (1)", "prior.jcb is not used", "~a~ rounds"):
        assert words in printed
    with pytest.raises(SystemExit, match="problem.model.folder does not apply"):
        cli("case.pst", "problem.model.folder=other")


def test_an_output_that_the_instructions_do_not_fit_is_shown(cli, tmp_path):
    write(tmp_path, ("@flow =@", "@flux =@"))
    with pytest.raises(SystemExit, match=r"(?s)model.ins does not fit model.out.*flux =.*\| RESULTS"):
        cli("check", "case.pst")


def test_the_noise_of_a_group_can_be_estimated(cli, tmp_path):
    write(tmp_path, ("++forecasts(Later)", ""), ("q 20.2", "q 25"))
    cli("case.pst", "problem.noise_std={flux: estimate}", "hydra.run.dir=outputs/run", "figures=false")
    result = eki.Result.load("outputs/run/result.pt")
    assert result.noise_names == ("noise[flux]",)
    assert float(result.ensemble[:, 1].std()) == pytest.approx(math.hypot(0.1, 0.2) / 3, rel=0.15)  # by the heads
