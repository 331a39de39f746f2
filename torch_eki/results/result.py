"""What an inversion returns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..checks.finding import Finding, stored
from ..checks.old_warnings import from_sentence
from ..storage import files
from . import estimates, export
from .record import SCORES, Iteration, Record, as_dict
from .stop_reason import StopReason

if TYPE_CHECKING:
    import pandas

__all__ = ["SCORES", "Iteration", "Result", "as_dict"]  # pickles of earlier releases look for Iteration here


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """The outcome of an inversion, in physical units. Print it for a table. `Record` lists its attributes."""

    @classmethod
    def of(cls, content: dict[str, Any]) -> "Result":
        """Build one from its attributes, among which the findings and the stop reason are plain data."""
        own: dict[str, Any] = {
            "stop_reason": StopReason(content["stop_reason"]),
            "warnings": tuple(content["warnings"]),
            "findings": tuple(Finding(**found) for found in content.get("findings", ())),
        }
        return cls(**content | own)

    def with_findings(self, findings: Sequence[Finding]) -> "Result":
        """Return a copy that has these findings, and their sentences as its warnings."""
        return dataclasses.replace(self, findings=tuple(findings), warnings=tuple(found.text for found in findings))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "has_error_bars" in state else _from_format_1(state)
        vars(self).update(vars(Record(**{f.name: state[f.name] for f in dataclasses.fields(self) if f.name in state})))

    def to_pandas(self, *, draws: bool = False) -> "pandas.DataFrame":
        """Return the table of estimates with a row a parameter, or with `draws` the ensemble with a row a sample."""
        return export.to_pandas(self, draws)

    def to_arviz(self) -> Any:
        """Return the ensemble as the posterior of an ArviZ data set, in one chain."""
        return export.to_arviz(self)

    def save(self, path: files.PathLike) -> None:
        """Write all but the surrogate to one file."""
        content = as_dict(self)
        del content["surrogate"]
        content.update(stop_reason=self.stop_reason.value, history=[as_dict(entry) for entry in self.history])
        content["findings"] = stored(self.findings)["findings"]
        content["shape"] = None if self.shape is None else tuple(self.shape)
        files.save(path, "result", content)

    @classmethod
    def load(cls, path: files.PathLike) -> "Result":
        """Read onto the CPU a file from `save`, such as a run's result.pt."""
        content = files.load(path, "result", {1: _from_format_1, 2: dict})
        return cls.of(content | {"history": tuple(Iteration(**entry) for entry in content["history"])})

    def __repr__(self) -> str:
        return estimates.describe(self)


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """In that format only a warning told of a collapsed ensemble, or of a rule that was cut short."""
    codes = {from_sentence(text).code for text in content["warnings"]}
    return content | {"has_error_bars": not codes & {"collapsed", "unfinished"}}
