"""How often the MODFLOW tutorial's 90 % intervals hold the truth, over truths that are drawn from its prior.

    python scripts/studies/modflow_truths.py [--truths 20] [--first 1] [OVERRIDE ...]     (needs mf6 on the PATH)

Overrides go to torch-eki. `--write SEED` makes the tutorial's own obs.csv and true_k.txt instead. The truths and their
data are made with NumPy and mf6 alone, so that a fault in the prior or in the reading of the tables would show.
"""

import argparse
import csv
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import torch_eki as eki

TUTORIAL = Path(__file__).resolve().parents[2] / "docs" / "tutorial" / "modflow"
LEAN = ("figures=false", "checkpoint=false", "problem.candidates=null", "+problem.forecast.solves=100")
SIDE, SPACING, LENGTH = 24, 100, 600
TIMES = (1.0485, 1.1357, 1.2927, 1.5754, 2.0842, 3)
ROWS = [
    *((f"w{i}", "head", 1, 0.05) for i in range(1, 13)),
    ("river", "flux", 1, 60),
    *((f"p{i}", "drawdown", time, 0.02) for i in range(1, 4) for time in TIMES),
]


def draw_truth(random):
    places = SPACING * np.indices((SIDE, SIDE)).reshape(2, -1).T
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / LENGTH)
    k = 10 * np.exp(np.linalg.cholesky(covariance) @ random.normal(size=SIDE**2)).reshape(SIDE, SIDE)
    return k, 3e-4 * math.exp(0.3 * random.normal()), 1e-4 * math.exp(0.7 * random.normal())


def simulate(k, recharge, ss):
    """Return the exact values of ROWS, and of the two forecasts."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(TUTORIAL / "fine", scratch, dirs_exist_ok=True))
        np.savetxt(folder / "k.txt", k)
        (folder / "aq.rch").write_text((TUTORIAL / "recharge.tpl").read_text().format(recharge=recharge))
        (folder / "aq.sto").write_text((TUTORIAL / "storage.tpl").read_text().format(ss=ss))
        subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
        heads, river = (np.genfromtxt(folder / name, delimiter=",", names=True) for name in ("heads.csv", "river.csv"))

    def at(site, time):
        return np.interp(time, heads["time"], (river if site == "river" else heads)[site.upper()])

    data = [at(site, 1) - at(site, time) if kind == "drawdown" else at(site, time) for site, kind, time, _ in ROWS]
    return data, [at("wetland", 1) - at("wetland", 4), at("river", 4) - at("river", 1)]


def write_case(folder, seed):
    """Write obs.csv and true_k.txt, and return the true parameters and forecasts."""
    random = np.random.default_rng(seed)
    k, recharge, ss = draw_truth(random)
    data, forecasts = simulate(k, recharge, ss)
    lines = [
        f"{site},{kind},{time},{value + sd * random.normal():.{0 if kind == 'flux' else 3}f},{sd}\n"
        for (site, kind, time, sd), value in zip(ROWS, data, strict=True)
    ]
    (folder / "obs.csv").write_text("site,kind,time,value,sd\n" + "".join(lines))
    np.savetxt(folder / "true_k.txt", k, "%.4g")
    return np.append(k, [recharge, ss]), np.array(forecasts)


def score(run, truth, forecasts):
    """Return the result in the folder `run`, and which parameters and forecasts lie in their 90 % intervals."""
    result = eki.Result.load(run / "result.pt")
    low, high = np.quantile(result.ensemble.numpy(), [0.05, 0.95], axis=0)
    with (run / "forecast.csv").open(encoding="utf-8-sig") as file:
        ends = np.array([[float(row["q05"]), float(row["q95"])] for row in csv.DictReader(file)]).T
    return result, (low < truth) & (truth < high), (ends[0] < forecasts) & (forecasts < ends[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--write", type=int)
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    if options.write is not None:
        truth, forecasts = write_case(TUTORIAL, options.write)
        print(
            f"recharge {truth[-2]:.3g}, ss {truth[-1]:.3g}, drawdown {forecasts[0]:.3g}, depletion {forecasts[1]:.4g}"
        )
        return
    rows = []
    print("truth  cells held  scalars  forecasts  fine solves  coarse solves  warnings")
    for seed in range(options.first, options.first + options.truths):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(shutil.copytree(TUTORIAL, scratch, dirs_exist_ok=True))
            truth, forecasts = write_case(folder, seed)
            settings = ["hydra.run.dir=run", f"seed={seed}", *LEAN, *options.overrides]
            command = [sys.executable, "-m", "torch_eki", "aquifer.yaml", *settings]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            result, held, foreseen = score(folder / "run", truth, forecasts)
        solves = result.model_evaluations, result.low_fidelity_evaluations
        rows.append([held[:-2].mean(), held[-2:].mean(), foreseen.mean(), *solves, bool(result.warnings)])
        codes = ", ".join(finding.code for finding in result.findings)
        print("{:5}  {:10.1%}  {:7.0%}  {:9.0%}  {:11}  {:13}  {}".format(seed, *rows[-1][:5], codes), flush=True)
    means, error = np.mean(rows, 0), np.std(rows, 0)[0] / math.sqrt(max(1, len(rows) - 1))
    print(" mean  {:10.1%}  {:7.0%}  {:9.0%}  {:11.0f}  {:13.0f}  {:.0%} of the runs".format(*means))
    print(f"The share of cells has a standard error of {error:.1%}.")


if __name__ == "__main__":
    main()
