"""Builds the problem of a PEST control file, and writes its draws as PEST++ would."""

import csv
import io
import logging
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .... import InverseProblem, NormalNoise, Result
from ....arguments import check_integer
from ....problem.noise.settings import ESTIMATE
from ....simulators.pest import PestModel
from ....simulators.rounding import coarse_formats
from ....simulators.workers import open_workers
from ....storage.files import replacing
from .. import config, keys
from ..case import Case, Forecast
from .control import Control
from .uncertainty import Spread, noise_of, prior_of

log = logging.getLogger("torch_eki")

_OWN_KEYS = ("pest", "base", "noise_std", "model.workers", "model.slurm", "model.timeout", "forecast.solves")
_MOST_REALIZATIONS = 1000


def pest_case(
    section: dict[str, Any],
    device: torch.device,
    dtype: torch.dtype,
    folder: Path,
    stack: ExitStack,
    algebra_device: torch.device | None = None,
) -> Case:
    """Build the problem of `problem.pest`. Work files go into `folder`, and `stack` shuts the workers down."""
    _refuse_other_keys(section)
    control, pool = Control.read(Path(section["base"]).absolute() / str(section["pest"])), section["model"]
    prior, prior_lines = prior_of(control)
    noise, noise_lines = noise_of(control, section["noise_std"])
    check_integer("problem.model.workers", pool["workers"], 1)
    executor = stack.enter_context(open_workers(pool["workers"], False, pool["slurm"], folder))
    measured, names = control.measured, list(control.measured.obsnme)
    typical = prior.to_physical(torch.full((1, prior.dimension), 0.1, dtype=torch.float64, device="cpu"))[0].numpy()
    interface = control.interface(prior.names)
    model = PestModel(control.path.parent, interface, names, typical, folder / "members", executor, pool["timeout"])

    kinds = control.pst.parameter_data.partrans
    log.info(
        "%s: %d adjustable parameters, %d fixed and %d tied; %d of %d observations count; forecasts: %d.",
        *(control.path.name, prior.dimension, (kinds == "fixed").sum(), (kinds == "tied").sum()),
        *(len(names), len(control.pst.observation_data), len(control.forecasts)),
    )
    log.info("\n".join([*prior_lines, *noise_lines, *control.notes()]))
    doubts = tuple(control.doubts())
    for text in (*doubts, *(one.text for one in coarse_formats(model, prior))):
        log.warning("Warning: %s", text)

    observations = torch.tensor(measured.obsval.to_numpy(float)).to(device, dtype)
    stated = _noise(noise, measured.obgnme.to_numpy(str))
    problem = InverseProblem(model, prior, observations, **stated, algebra_device=algebra_device)
    problem.place = names.__getitem__
    return Case(
        problem,
        inputs=_inputs(measured),
        forecast=_forecast(control, model, section["forecast"]),
        doubts=doubts,
        export=partial(write_ensemble, control),
    )


def write_ensemble(control: Control, folder: Path, result: Result) -> None:
    """Write the draws as CASE.par.csv: every parameter, the fixed and tied ones too, before scale and offset."""
    draws = result.ensemble.detach().cpu().double().numpy()
    draws = draws[np.linspace(0, len(draws) - 1, min(len(draws), _MOST_REALIZATIONS)).round().astype(int)]
    sources, factors = control.ratios(result.names)
    rows = np.column_stack([draws, np.ones(len(draws))])[:, sources] * factors
    with replacing(folder / f"{control.path.stem}.par.csv") as file:
        text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
        writer = csv.writer(text)
        writer.writerow(["real_name", *control.pst.parameter_data.parnme])
        writer.writerows([number, *row.tolist()] for number, row in enumerate(rows))
        text.detach()


def _refuse_other_keys(section: dict[str, Any]) -> None:
    defaults = config.flattened(keys.defaults()["problem"])
    if others := [
        k for k, v in config.flattened(section).items() if v != defaults.get(k) and not k.startswith(_OWN_KEYS)
    ]:
        raise ValueError(
            f"problem.{others[0]} does not apply to a PEST control file, which states the whole problem. "
            f"Beside it, you may set {', '.join(f'problem.{key}' for key in _OWN_KEYS[2:])}."
        )


def _noise(noise: Spread, groups: np.ndarray) -> dict[str, Any]:
    """Return `InverseProblem`'s argument for the noise on observations in (rows,) `groups`."""
    if noise.correlation is not None:
        return {"noise_cov": noise.correlation * noise.std * noise.std[:, None]}
    if not (unknown := set(groups[np.isnan(noise.std)].tolist())):
        return {"noise": NormalNoise(noise.std, groups=groups)}
    by_group = {group: ESTIMATE if group in unknown else noise.std for group in dict.fromkeys(groups.tolist())}
    return {"noise": NormalNoise(by_group, groups=groups)}


def _inputs(table: Any) -> dict[str, np.ndarray]:
    return {"name": table.obsnme.to_numpy(str), "group": table.obgnme.to_numpy(str)}


def _forecast(control: Control, model: PestModel, section: dict[str, Any] | None) -> Forecast | None:
    solves = (section or {}).get("solves", Forecast.solves)
    check_integer("problem.forecast.solves", solves, 2)
    if not (names := control.forecasts):
        return None
    return Forecast(model.reading(names), _inputs(control.pst.observation_data.loc[names]), (len(names),), solves)
