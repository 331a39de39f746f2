"""How a file is refused: where, what was expected, what was found, and what to do."""

from pathlib import Path

LEAVE_OUT = "put '# ' before the line to leave it out"


class Refusal(ValueError):
    """A file cannot be read. The message is the `cause` and then the `fix`."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause, fix)
        self.cause, self.fix = cause, fix

    def __str__(self) -> str:
        return f"{self.cause}. {self.fix}."


def refusal(place: Path | str, line: int | None, expected: str, got: str, fix: str) -> Refusal:
    where = str(place) if line is None else f"{place}, line {line}"
    return Refusal(f"{where}: expected {expected}, got {got}", fix)


def shown(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 120 else text[:120] + "...")
