"""What a check reports: a code and its numbers, from which the sentence is made."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

SENTENCES: dict[str, Callable[["Finding"], str]] = {}


@dataclass(frozen=True)
class Finding:
    """A reason to distrust a result.

    Attributes:
        code: The kind of finding. Unlike the sentence, it stays the same from one release to the next.
        value: What the check measured, and `limit` what it allows. None if it has no number.
        subject: The parameters, observations or settings that it is about, if any.
        details: Whatever else the sentence tells, as numbers, text and lists.
        text: The sentence.
    """

    code: str
    value: float | None = None
    limit: float | None = None
    subject: str = ""
    details: dict[str, Any] = field(default_factory=dict, repr=False, hash=False)
    text: str = field(default="", repr=False)

    def __post_init__(self) -> None:
        if not self.text:
            object.__setattr__(self, "text", SENTENCES[self.code](self))

    def __str__(self) -> str:
        return self.text


def define(code: str, sentence: str | Callable[[Finding], str]) -> None:
    """Give a code its sentence: a function of the finding, or a format with its fields and details by name."""
    if isinstance(sentence, str):
        SENTENCES[code] = lambda found: sentence.format(**vars(found), **found.details)
    else:
        SENTENCES[code] = sentence


def stored(findings: Iterable[Finding | None]) -> dict[str, list[Any]]:
    """Return the "findings" and their "warnings" as the plain data that files hold. None stands for a passed check."""
    kept = [found for found in findings if found]
    return {"findings": [asdict(found) for found in kept], "warnings": [found.text for found in kept]}


class Verdicts(NamedTuple):
    """One check of a batch of problems. Each tensor is (problems,), or 0-d for a single one."""

    failed: Tensor
    value: Tensor
    limit: Tensor

    def finding(self, code: str, subject: str = "", **details: Any) -> Finding:
        """Return the finding of a single problem."""
        return Finding(code, float(self.value), float(self.limit), subject, details)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def joined(*sentences: str | None) -> str:
    return " ".join(filter(None, sentences))


define("data_doubt", "{doubt}")
define("failed_at_estimate", "The model failed at the estimate, so its misfit is unknown.")
