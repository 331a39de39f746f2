"""The solves that have finished since the last checkpoint, so that none of them is run again."""

import shutil
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from . import files

_LOW_FIDELITY = "-low-fidelity"  # ends the name of that model's folder


class Solved(NamedTuple):
    """(rows, observations) outputs, and the reason if an adapter caught a failure."""

    outputs: Tensor
    cause: str | None = None


class Journal:
    """Batches of solves, filed under the run's count of solves before each. Without a folder, in memory.

    Attributes:
        tolerance: Another thread count or machine reproduces a point only up to this share of its size.
        scale: (parameters,) or one number, added to each parameter's size, for those that can be about 0.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.tolerance = 1e-9
        self.scale: Tensor | float = 0.0
        self._memory: dict[int, dict] = {}

    @cached_property
    def low_fidelity(self) -> "Journal":
        """The journal of the low-fidelity model, whose solves have a count of their own."""
        other = Journal(self.folder and self.folder.with_name(self.folder.name + _LOW_FIDELITY))
        other.tolerance, other.scale = self.tolerance, self.scale
        return other

    def record(self, index: int, parameters: Tensor, solved: Solved) -> None:
        """File the outputs for (rows, parameters) physical `parameters`."""
        entry = {
            "parameters": parameters.cpu().clone(),
            "outputs": solved.outputs.cpu(),
            "cause": solved.cause,
        }
        if self.folder is None:
            self._memory[index] = entry
        else:
            files.save(self.folder / f"{index}.pt", "solve", entry)

    def find(self, index: int, parameters: Tensor) -> Solved | None:
        """Return what was filed for these (rows, parameters) `parameters`, if anything."""
        entry = self._memory.get(index) if self.folder is None else _read(self.folder / f"{index}.pt")
        if entry is None or entry["parameters"].shape != parameters.shape:
            return None
        if not self.same(entry["parameters"], parameters.cpu()).all():
            return None
        return Solved(entry["outputs"], entry["cause"])

    def same(self, filed: Tensor, points: Tensor, columns: slice = slice(None)) -> Tensor:
        """Say which rows of (rows, parameters) `points` equal those of `filed`, or its only one, in `columns`."""
        scale = self.scale[columns] if isinstance(self.scale, Tensor) else self.scale
        filed, points = filed[:, columns], points[:, columns]
        tolerance = max(self.tolerance, 4 * torch.finfo(points.dtype).eps)
        return ((filed == points) | ((filed - points).abs() <= tolerance * (points.abs() + scale))).all(1)

    def entries(self) -> list[dict]:
        """Return all that is filed, each as its parameters, outputs and cause."""
        paths = [] if self.folder is None else sorted(self.folder.glob("[0-9]*.pt"), key=lambda p: (len(p.name), p))
        return [*self._memory.values(), *filter(None, map(_read, paths))]

    def forget(self, index: int) -> None:
        """Drop one entry, so that it is solved again."""
        self._memory.pop(index, None)
        if self.folder is not None:
            (self.folder / f"{index}.pt").unlink(missing_ok=True)

    def clear(self) -> None:
        """Drop every entry, once a checkpoint holds all that was learnt from them."""
        self._memory.clear()
        vars(self).pop("low_fidelity", None)
        if self.folder is not None:
            for folder in (self.folder, self.folder.with_name(self.folder.name + _LOW_FIDELITY)):
                shutil.rmtree(folder, ignore_errors=True)


def _read(path: Path) -> dict | None:
    """Return an entry, or None if it is absent or a crash of the machine has damaged it."""
    try:
        return files.load(path, "solve") if path.exists() else None
    except ValueError:
        return None
