"""The MODFLOW tutorial on the real program, from its problem file and as pyEMU's PstFrom sets it up."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT, TUTORIAL
from jobs import table

import torch_eki as eki
from studies import modflow_truths

pytestmark = pytest.mark.skipif(shutil.which("mf6") is None, reason="needs MODFLOW 6, as mf6 on the PATH")


@pytest.fixture
def case(cli, tmp_path):
    return shutil.copytree(TUTORIAL / "modflow", tmp_path, dirs_exist_ok=True)


def change(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    "file, old, new, message",
    [
        ("aquifer.yaml", "folder: fine", "folder: fien", "folder must be .* got nothing at .*fien"),
        ("k.tpl", "{k}", "{K}", r"k.tpl to name a parameter \(\{k\}, \{recharge\}, \{ss\}\), got only \{K\}"),
        ("obs.csv", "w12,", "w13,", "a column for 'w13' in heads.csv or river.csv"),
        ("fine/sim.tdis", "2 6 1.8", "0.5 6 1.8", "range of column 'time' of heads.csv: .* to 3, got 1 to 2.5"),
        ("aquifer.yaml", "kind: drawdown}", "kind: drawdowns}", "got 'drawdowns' where they have 'drawdown'"),
    ],
)
def test_a_mistake_gets_a_clear_error_by_the_first_solve(cli, case, file, old, new, message):
    change(case / file, old, new)
    with pytest.raises(SystemExit, match=message):
        cli("aquifer.yaml", "hydra.run.dir=run")
    assert len(list(case.glob("run/members/*"))) <= 1


def test_modflows_own_complaint_is_shown(cli, case):
    (case / "fine/mfsim.nam").unlink()
    with pytest.raises(SystemExit, match="mfsim.nam is not present"):
        cli("check", "aquifer.yaml")


def set_up_for_pest(case, cells=True):
    """Return the control file of the tutorial's model, with multipliers on k, and heads and a flux to fit."""
    pyemu = pytest.importorskip("pyemu", reason="needs the pest extra")
    model = shutil.copytree(case / "fine", case / "original")
    np.savetxt(model / "k.txt", np.full((24, 24), 10.0))
    (model / "aq.rch").write_text((case / "recharge.tpl").read_text().format(recharge=3e-4))
    (model / "aq.sto").write_text((case / "storage.tpl").read_text().format(ss=1e-4))
    subprocess.run(["mf6"], cwd=model, check=True, capture_output=True)
    places = pyemu.helpers.SpatialReference(np.full(24, 100.0), np.full(24, 100.0))
    setup = pyemu.utils.PstFrom(model, case / "template", spatial_reference=places, echo=False)
    variogram = pyemu.geostats.GeoStruct(variograms=pyemu.geostats.ExpVario(1, 600), transform="log")
    bounds = {"lower_bound": np.exp(-2), "upper_bound": np.exp(2), "par_name_base": "k", "pargp": "k"}
    setup.add_parameters("k.txt", "grid" if cells else "constant", geostruct=variogram if cells else None, **bounds)
    for name in ("heads", "river"):
        setup.add_observations(f"{name}.csv", index_cols="time", prefix=name)
    setup.mod_sys_cmds.append("mf6")
    pst = setup.build_pst(version=2)
    pst.model_command = [shlex.join([sys.executable, "forward_run.py"])]
    rows = pst.observation_data
    rows["weight"] = 0.0
    for row in table(case / "obs.csv")[:13]:
        chosen = (rows.usecol.str.lower() == row["site"]) & (rows.time.astype(float) == 1)
        rows.loc[chosen, ["obsval", "weight", "obgnme"]] = float(row["value"]), 1 / float(row["sd"]), row["kind"]
    pst.pestpp_options["forecasts"] = rows.obsnme[(rows.usecol.str.lower() == "wetland")].iloc[-1]
    if cells:
        setup.build_prior(fmt="coo", filename=case / "template/prior.jcb", sigma_range=4)
        pst.pestpp_options["parcov"] = "prior.jcb"
    pst.write(str(case / "template/aquifer.pst"), version=2)
    return case / "template/aquifer.pst"


@pytest.mark.filterwarnings("ignore")
def test_the_same_model_runs_from_the_control_file_that_pstfrom_writes(cli, case):
    control = set_up_for_pest(case)
    before = {path: path.read_bytes() for path in control.parent.rglob("*") if path.is_file()}
    small = ["method=direct", "update=esmda", "update.schedule=1", "ensemble_size=2", "+problem.forecast.solves=2"]
    printed = cli(control, *small, "figures=false", "hydra.run.dir=run", "problem.model.workers=2")
    assert re.search(r"k +576 +log10 is normal +1 +0.4343 +prior.jcb, correlated", printed)
    assert before == {path: path.read_bytes() for path in control.parent.rglob("*") if path.is_file()}

    result = eki.Result.load("run/result.pt")
    k = np.empty((24, 24))
    for name, value in zip(result.names, result.estimate.tolist(), strict=True):
        k[tuple(map(int, re.search(r"_i:(\d+)_j:(\d+)", name).groups()))] = 10 * value
    expected = dict(zip(modflow_truths.ROWS, modflow_truths.simulate(k, 3e-4, 1e-4)[0], strict=True))
    found = {re.search("usecol:([^_]+)", row["name"])[1]: float(row["fit"]) for row in table("run/fit.csv")}
    assert found == pytest.approx({row[0]: value for row, value in expected.items() if row[2] == 1}, rel=1e-5)
    assert [len(row) for row in table("run/aquifer.par.csv")] == [577] * len(result.ensemble)


def test_the_tutorial_ends_with_maps_a_forecast_and_the_next_well(cli, case):
    page = (ROOT / "docs/modflow.md").read_text()
    assert f"```yaml\n{(case / 'aquifer.yaml').read_text()}```" in page
    for line in re.findall(r"^torch-eki (.*)", page, re.MULTILINE):
        cli(*shlex.split(line))
    run, (truth, forecasts) = case / "outputs/aquifer", modflow_truths.write_case(case, 0)
    assert table(case / "obs.csv") == table(TUTORIAL / "modflow/obs.csv")
    result, held, _ = modflow_truths.score(run, truth, forecasts)
    assert (result.warnings, result.low_fidelity_evaluations > 0) == ((), True)
    assert 0.8 < held.mean() < 0.98
    errors = np.log(truth[:-2] / np.stack([result.estimate[:-2].numpy(), np.full(576, 10)])).std(1)
    assert errors[0] < 0.85 * errors[1]  # that of the prior's median
    for row, value in zip(table(run / "forecast.csv"), forecasts, strict=True):
        assert abs(float(row["q50"]) - value) < float(row["q95"]) - float(row["q05"])
    (best,) = [row for row in table(run / "candidates.csv") if row["pick"]]
    assert float(best["y"]) < 1000  # in the south, as the supply well is
    assert all((run / name).is_file() for name in ("map_k.png", "forecast.png", "candidates.png"))
