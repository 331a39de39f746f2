"""Keeps a sampler's algebra on the CPU. Its matrices are small, and on a GPU it would wait at every decision."""

import copy
from dataclasses import fields, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..problem.noise.noise import Noise
from ..problem.noise.rows import Rows
from ..problem.priors.prior import Prior
from ..solving.model import Solving, TrueModel
from .outcome import Outcome, Progress

Report = TypeVar("Report", bound=Progress | Outcome)


class _OnHost:
    """Stands in for a `model` on another device, with a copy of its problem on the CPU."""

    def __init__(self, model: TrueModel) -> None:
        given, problem = model.problem, copy.copy(model.problem)
        problem.device, problem.observations = torch.device("cpu"), given.observations.cpu()
        problem.prior = Prior(given.prior).to(problem.device)
        rows = Rows(problem.observations.view(given.shape), given.axes, given.noise.kind.groups)
        problem.noise = Noise(given.noise.kind, rows)
        problem._present = None if given._present is None else given._present.cpu()
        self._model, self.problem = model, problem

    def solve(self, latent: Tensor, needed: bool = True) -> Solving[tuple[Tensor, Tensor | None]]:
        outputs, good = yield from self._model.solve(latent.to(self._model.problem.device, non_blocking=True), needed)
        return outputs.cpu(), None if good is None else good.cpu()

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_model"), name)


def on_host(model: TrueModel) -> TrueModel:
    """Return the `model` as one that takes and gives tensors on the CPU."""
    return model if model.problem.device.type == "cpu" else cast(TrueModel, _OnHost(model))


def to_device(report: Report, device: torch.device) -> Report:
    """Move the tensors of a `report` to the problem's `device`."""
    values = {field.name: getattr(report, field.name) for field in fields(report)}
    moved: dict[str, Any] = {k: x.to(device, non_blocking=True) for k, x in values.items() if isinstance(x, Tensor)}
    return replace(report, **moved)
