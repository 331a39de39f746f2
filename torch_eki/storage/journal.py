"""The solves that have finished since the last checkpoint, so that none of them is run again."""

import shutil
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from . import files


class Solved(NamedTuple):
    """(rows, observations) outputs, and the reason if an adapter caught a failure."""

    outputs: Tensor
    cause: str | None = None


class Journal:
    """Batches of solves, filed under the run's count of solves before each. Without a folder, in memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self._memory: dict[int, dict] = {}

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
        entry = self._memory.get(index)
        if self.folder is not None and (self.folder / f"{index}.pt").exists():
            entry = files.load(self.folder / f"{index}.pt", "solve")
        if entry is None or entry["parameters"].shape != parameters.shape:
            return None
        # Another thread count or machine reproduces the parameters only up to rounding.
        tolerance = max(1e-9, 4 * torch.finfo(parameters.dtype).eps)
        if not torch.allclose(entry["parameters"], parameters.cpu(), rtol=tolerance, atol=0):
            return None
        return Solved(entry["outputs"], entry["cause"])

    def forget(self, index: int) -> None:
        """Drop one entry, so that it is solved again."""
        self._memory.pop(index, None)
        if self.folder is not None:
            (self.folder / f"{index}.pt").unlink(missing_ok=True)

    def clear(self) -> None:
        """Drop every entry, once a checkpoint holds all that was learnt from them."""
        self._memory.clear()
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)
