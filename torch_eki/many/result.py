"""What `invert_many` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..results.estimates import free_name
from ..results.export import optional
from ..results.result import as_dict
from ..results.statistics import as_levels
from ..storage import files
from .marginals import scores_at
from .scores import look_up

if TYPE_CHECKING:
    import pandas

# Files hold each status as its place here, so add new ones at the end.
_MEANINGS = {
    "converged": "",
    "no_data": "too few readings, an infinite one, or a noise level that is not positive",
    "failed": "the model gave no finite output at any start",
    "unfinished": "the search did not settle. Narrow the prior",
    "misfit": "the residuals are not like the noise. Check the data, the noise and the model",
    "noisy": "the model gives different outputs for the same parameters. Fix its random numbers",
    "ambiguous": "distant parameters fit about as well. Narrow the prior, or run Posterior on these",
    "not_gaussian": "the posterior is too far from a Gaussian for these error bars. Run Posterior on these",
}
STATUSES = tuple(_MEANINGS)
_CHUNK = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class ManyResult:
    """The outcome of `invert_many`, in physical units, one row a problem. Print it for a summary.

    Attributes:
        names: One name a parameter.
        estimate: (problems, parameters) the posterior's mode in the prior's latent variables; NaN without an answer.
        std: (problems, parameters) posterior standard deviations, at the estimated noise level if that was unknown.
        misfit: (problems,) the norm of the whitened residual at the estimate.
        noise_std: (problems,) the estimated levels; None if the noise was given.
        labels: One a problem, if the observations had row labels.
        model_evaluations: Every row that the model was given.
        first_failure: The first exception that failed a row, if there was one.
    """

    names: tuple[str, ...]
    estimate: Tensor
    std: Tensor
    misfit: Tensor
    noise_std: Tensor | None
    labels: list[Any] | None
    model_evaluations: int
    first_failure: str | None
    _codes: Tensor  # (problems,) places in STATUSES
    _shape: Tensor  # (6, problems, parameters) each score's `Marginals.shape`, then its degrees of freedom
    _table: Tensor  # (nodes, parameters) from scores to physical values

    @property
    def converged(self) -> Tensor:
        """(problems,) true where every check passed."""
        return self._codes == 0

    @property
    def status(self) -> np.ndarray:
        """(problems,) the string "converged", or else the gravest fault."""
        return np.array(STATUSES, object)[self._codes.cpu().numpy()]

    @property
    def warnings(self) -> tuple[str, ...]:
        """A sentence for each kind of fault that some problem has."""
        status, found = self._codes.cpu().numpy(), []
        for code, (name, meaning) in enumerate(_MEANINGS.items()):
            if code and len(rows := np.flatnonzero(status == code)):
                first = f"row {rows[0]}" if self.labels is None else repr(self.labels[rows[0]])
                found.append(
                    f"{len(rows)} of {len(status)} problems, first {first}, have the status {name}: {meaning}."
                )
        return tuple(found)

    def __len__(self) -> int:
        return len(self.estimate)

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> Tensor:
        """Return (levels, problems, parameters) posterior quantiles. They allow for an estimated noise level."""
        q = as_levels(levels, torch.device("cpu"))
        found = self.estimate.new_empty(q.numel(), *self.estimate.shape)
        for level, row in zip(q.flatten(), found, strict=True):
            normal = float(torch.special.ndtri(level))
            heavier = self.noise_std is not None and 0 < abs(normal) < np.inf
            for part, shape in zip(row.split(_CHUNK), self._shape.split(_CHUNK, 1), strict=True):
                standard = _student(shape[5], level) if heavier else max(-1e30, min(1e30, normal))
                part.copy_(look_up(self._table, scores_at(shape[:5], standard)))
        return found.view(*q.shape, *self.estimate.shape)

    def table(self) -> dict[str, np.ndarray]:
        """Return (problems,) columns: each parameter's estimate, std and 90 % interval, then the problem's verdict."""
        low, high = self.quantiles((0.05, 0.95))
        kinds = {"": self.estimate, "_std": self.std, "_q05": low, "_q95": high}
        columns = [(name + end, x[:, i]) for i, name in enumerate(self.names) for end, x in kinds.items()]
        columns += [("noise_std", self.noise_std)] if self.noise_std is not None else []
        columns += [("misfit", self.misfit), ("converged", self.converged)]
        table: dict[str, np.ndarray] = {}
        for number, (name, values) in enumerate(columns):
            is_estimate = number < len(kinds) * len(self.names) and number % len(kinds) == 0
            table[name if is_estimate else free_name(name, [*self.names, *table])] = values.cpu().numpy().copy()
        return table | {free_name("status", list(table)): self.status}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return `table` as a data frame, whose index holds the problems' labels."""
        library = optional("pandas")
        index = library.RangeIndex(len(self)) if self.labels is None else library.Index(self.labels)
        return library.DataFrame(self.table(), index.rename("problem") if index.nlevels == 1 else index)

    def save(self, path: files.PathLike) -> None:
        """Write everything to one file. Labels other than numbers, text and tuples of them are stored as text."""
        content = {key.lstrip("_"): value for key, value in as_dict(self).items()}
        files.save(path, "many", content | {"labels": self.labels and [*map(_storable, self.labels)]})

    @classmethod
    def load(cls, path: files.PathLike) -> "ManyResult":
        """Read onto the CPU a file from `save`, such as a run's many.pt."""
        content = files.load(path, "many")
        return cls(**{("_" if key in ("codes", "shape", "table") else "") + key: x for key, x in content.items()})

    def __repr__(self) -> str:
        good = self.converged
        lines = [f"{int(good.sum())} of {len(self)} problems converged, in {self.model_evaluations} solves."]
        if good.any():
            width = max(len(name) for name in ("parameter", *self.names))
            headings = ("estimates: 5 %", "50 %", "95 %", "median std")
            lines.append("parameter".ljust(width) + "".join(f"{heading:>16}" for heading in headings))
            estimates, std = (x[good].cpu().numpy() for x in (self.estimate, self.std))
            rows = np.vstack([np.quantile(estimates, (0.05, 0.5, 0.95), 0), np.median(std, 0)]).T
            for name, row in zip(self.names, rows, strict=True):
                lines.append(name.ljust(width) + "".join(f"{value:>16.5g}" for value in row))
        if self.first_failure:
            lines.append(f"First failure: {self.first_failure}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def _student(dof: Tensor, level: Tensor) -> Tensor:
    """Return Student's quantiles at a 0-d `level` for degrees of freedom `dof` of any shape."""
    from scipy.special import stdtrit  # torch has none, and importing SciPy is slow

    return torch.from_numpy(stdtrit(dof.clamp_max(1e9).cpu().numpy(), float(level))).to(dof.device)


def _storable(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_storable, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if type(label) in (bool, int, float, str) else str(label)
