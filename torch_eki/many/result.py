"""What `invert_many` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..checks.finding import Finding
from ..results.estimates import digits, free_name
from ..results.export import optional
from ..results.result import as_dict
from ..results.statistics import as_levels
from ..storage import files
from .faults import FAULTS, NUMBERS, REMARKS, STATUSES, finding
from .marginals import scores_at
from .sampler import sampled_scores
from .scores import look_up

if TYPE_CHECKING:
    import pandas

_PRIVATE = ("codes", "shape", "table", "settings", "remarks", "measured", "sampled", "quantiles", "offset")
_CHUNK = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class ManyResult:
    """The outcome of `invert_many`, in physical units, one row a problem. Print it for a summary.

    Attributes:
        names: One name a parameter.
        estimate: (problems, parameters) the posterior's mode in the prior's latent variables; NaN without an answer.
        std: (problems, parameters) posterior standard deviations, at the estimated noise level if that was unknown.
        misfit: (problems,) the norm of the noise model's own residuals at the estimate.
        noise_std: (problems,) the estimated levels; None unless `std` was estimated.
        labels: One a problem, if the observations had row labels.
        model_evaluations: Every row that the model was given.
        first_failure: The first exception that failed a row, or else where the outputs first were no numbers.
        gradient_evaluations: The rows that were also differentiated, if the model is `Differentiable`.
    """

    names: tuple[str, ...]
    estimate: Tensor
    std: Tensor
    misfit: Tensor
    noise_std: Tensor | None
    labels: list[Any] | None
    model_evaluations: int
    first_failure: str | None
    _codes: Tensor  # (problems,) places in FAULTS
    _shape: Tensor  # (6, problems, parameters) each score's `Marginals.shape`, then its degrees of freedom
    _table: Tensor  # (nodes, parameters) from scores to physical values
    gradient_evaluations: int = 0
    _settings: dict[str, Tensor] = field(default_factory=dict)
    _remarks: Tensor | None = None  # (problems,) a bit for each of REMARKS
    _measured: dict[str, list[float]] = field(default_factory=dict)  # as in `Judgement`
    _sampled: Tensor | None = None  # (k,) the problems whose quantiles are those of draws
    _quantiles: Tensor | None = None  # (nodes, k, parameters) their scores
    _offset: Tensor | None = None  # (problems, parameters) the table's error at the estimate, if that can matter

    def __setstate__(self, state: dict[str, Any]) -> None:
        content = {key.lstrip("_"): value for key, value in state.items()}
        vars(self).update(_named(content if "settings" in content else _from_format_1(content)))

    @property
    def converged(self) -> Tensor:
        """(problems,) true where the intervals can be used."""
        return self._codes == 0

    @property
    def status(self) -> np.ndarray:
        """(problems,) the string "converged", or else the gravest fault."""
        return np.array(STATUSES, object)[self._codes.cpu().numpy()]

    @property
    def sampled(self) -> Tensor:
        """(problems,) true where the posterior was far from Gaussian, so that `std` and quantiles come from draws."""
        found = torch.zeros_like(self.converged)
        return found if self._sampled is None else found.index_fill_(0, self._sampled, True)

    @property
    def noise(self) -> dict[str, Tensor]:
        """The (problems,) estimates of the noise's unknown setting by its name, such as "relative"; empty without."""
        return dict(self._settings)

    def having(self, code: str) -> Tensor:
        """Return (problems,) true for those that have the finding with this `code`."""
        if code in REMARKS:
            remarks = torch.zeros_like(self._codes) if self._remarks is None else self._remarks
            return remarks & (1 << list(REMARKS).index(code)) != 0
        if not code or code not in FAULTS:
            raise ValueError(f"code must be one of {', '.join([*FAULTS, *REMARKS][1:])}, got {code!r}.")
        return self._codes == NUMBERS[code]

    @property
    def findings(self) -> tuple[Finding, ...]:
        """One for each code that some problem has. Its value, limit and subject are those of the first such problem."""
        found = []
        for code in [*FAULTS, *REMARKS][1:]:
            if len(rows := np.flatnonzero(self.having(code).cpu().numpy())):
                label = None if self.labels is None else self.labels[rows[0]]
                found.append(finding(code, len(rows), len(self), int(rows[0]), label, self._measured.get(code)))
        return tuple(found)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of the `findings`."""
        return tuple(found.text for found in self.findings)

    def __len__(self) -> int:
        return len(self.estimate)

    def quantiles(self, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> Tensor:
        """Return (levels, problems, parameters) posterior quantiles. They allow for an estimated noise level."""
        q = as_levels(levels, torch.device("cpu"))
        found = self.estimate.new_empty(q.numel(), *self.estimate.shape)
        for level, row in zip(q.flatten(), found, strict=True):
            for start in range(0, len(self), _CHUNK):
                rows = slice(start, start + _CHUNK)
                values = look_up(self._table, scores_at(self._shape[:5, rows], self._standard(rows, level)))
                row[rows] = (
                    values if self._offset is None else values.add_(self._offset[rows]).clamp_(*self._table[[0, -1]])
                )
            if self._sampled is not None and self._quantiles is not None and len(self._sampled):
                standard = torch.zeros_like(self._quantiles[0]) + self._standard(self._sampled, level)
                row[self._sampled] = look_up(self._table, sampled_scores(self._quantiles, standard)).to(row)
        return found.view(*q.shape, *self.estimate.shape)

    def _standard(self, rows: slice | Tensor, level: Tensor) -> Tensor | float:
        """Return the quantile at a 0-d `level` of the standard normal, or as (rows, parameters) those of Student."""
        normal = float(torch.special.ndtri(level))
        if self._settings and 0 < abs(normal) < np.inf:
            return _student(self._shape[5, rows], level)
        return max(-1e30, min(1e30, normal))

    def table(self) -> dict[str, np.ndarray]:
        """Return (problems,) columns: each parameter's estimate, std and 90 % interval, then the problem's verdict."""
        low, high = self.quantiles((0.05, 0.95))
        kinds = {"": self.estimate, "_std": self.std, "_q05": low, "_q95": high}
        columns = [(name + end, x[:, i]) for i, name in enumerate(self.names) for end, x in kinds.items()]
        columns += [(f"noise_{name}", values) for name, values in self._settings.items()]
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
        return cls(**_named(files.load(path, "many", {1: _from_format_1})))

    def __repr__(self) -> str:
        lines = [headline(self)]
        if cells := overview(self):
            first, width = max(len(line[0]) for line in cells), max(16, 2 + max(len(x) for y in cells for x in y[1:]))
            lines += [line[0].ljust(first) + "".join(cell.rjust(width) for cell in line[1:]) for line in cells]
        if self.first_failure:
            lines.append(f"First failure: {self.first_failure}")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def headline(result: ManyResult) -> str:
    """Say how many problems converged, and at what cost."""
    beside = f" and {result.gradient_evaluations} gradients" * (result.gradient_evaluations > 0)
    text = f"{int(result.converged.sum())} of {len(result)} problems converged, in {result.model_evaluations} solves"
    sampled = int(result.sampled.sum())
    return f"{text}{beside}." + f" {sampled} had a posterior far from Gaussian, which was sampled." * (sampled > 0)


def overview(result: ManyResult) -> list[list[str]]:
    """Return a table, headings first, of how the converged problems' estimates are spread. It is empty without any."""
    if not (good := result.converged).any():
        return []
    estimates, std = (x[good].double().cpu().numpy() for x in (result.estimate, result.std))
    cells = [["parameter", "estimates: 5 %", "50 %", "95 %", "median std"]]
    spreads = np.quantile(estimates, (0.05, 0.5, 0.95), 0).T
    for name, spread, error in zip(result.names, spreads.tolist(), np.median(std, 0).tolist(), strict=True):
        # Digits enough for the error bar, but with exact data no more than tell the problems apart.
        step = max(error, 1e-4 * (spread[2] - spread[0]))
        cells.append([name, *(f"{value:.{digits(value, step)}g}" for value in spread), f"{error:.5g}"])
    return cells


def _named(content: dict[str, Any]) -> dict[str, Any]:
    return {"_" * (key in _PRIVATE) + key: value for key, value in content.items()}


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had one status for a misfit, which with an estimated level meant streaks."""
    if (level := content["noise_std"]) is None:
        return content | {"settings": {}, "measured": {}}
    codes = content["codes"].masked_fill(content["codes"] == NUMBERS["misfit_large"], NUMBERS["serial_correlation"])
    return content | {"settings": {"std": level}, "measured": {}, "codes": codes}


def _student(dof: Tensor, level: Tensor) -> Tensor:
    """Return Student's quantiles at a 0-d `level` for degrees of freedom `dof` of any shape."""
    from scipy.special import stdtrit  # torch has none, and importing SciPy is slow

    return torch.from_numpy(stdtrit(dof.clamp_max(1e9).cpu().numpy(), float(level))).to(dof.device)


def _storable(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_storable, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if type(label) in (bool, int, float, str) else str(label)
