"""A report's page, as Markdown in which a user's text stays text, and as plain text for the console."""

import re
from collections.abc import Callable, Sequence

# An underscore inside a word starts no emphasis, and is common in names.
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$#]|(?<![^\W_])_|_(?![^\W_])|^[-+](?!\d)")
_LIST_NUMBER = re.compile(r"^(\d+)(?=[.)]( |$))")


class Page:
    """Blocks of plain text, added from top to bottom."""

    def __init__(self) -> None:
        self._markdown: list[str] = []
        self._plain: list[str] = []

    @property
    def markdown(self) -> str:
        return "\n\n".join(self._markdown) + "\n\n"

    @property
    def plain(self) -> str:
        return "\n\n".join(self._plain) + "\n\n"

    def heading(self, level: int, text: str) -> None:
        self._add(lambda written: f"{'#' * level} {written(text)}")

    def paragraph(self, text: str) -> None:
        self._add(lambda written: written(text))

    def table(self, lines: Sequence[Sequence[str]]) -> None:
        """The first line is the header."""
        self._add(lambda written: _aligned([list(map(written, line)) for line in lines]))

    def bullets(self, items: Sequence[tuple[str, str]]) -> None:
        """Each item is a name, which is shown as code, and what is said of it."""
        self._add(lambda written: "\n".join(f"- {_code(name)}: {written(text)}" for name, text in items))

    def image(self, title: str, file: str) -> None:
        """The `file` has no spaces or brackets in its name."""
        self._markdown.append(f"![{_escaped(title)}]({file})")

    def _add(self, block: Callable[[Callable[[str], str]], str]) -> None:
        self._markdown.append(block(_escaped))
        self._plain.append(block(_one_line))


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _escaped(text: str) -> str:
    text = _one_line(text)
    return text if text == "-" else _LIST_NUMBER.sub(r"\1\\", _MARKUP.sub(r"\\\g<0>", text))


def _code(text: str) -> str:
    """A code span takes no escapes, so its fence must be longer than any run of backticks inside."""
    text = _one_line(text)
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * max(1, width) for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
