"""Text with {placeholders}, which a solve's values fill in: a program's input files and its arguments."""

import numbers
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .names import Names

PLACEHOLDER = re.compile(r"\{([^{}]+?)(?::(\+?\d*(?:\.\d+)?[eEfgG]))?\}")  # a name, and perhaps a format
PATHS = ("input", "output", "here")


def decoded(content: bytes) -> str:
    """Return text from which `encoded` gives the same bytes, whatever their encoding."""
    return content.decode("utf-8", "surrogateescape")


def encoded(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def placeholders(*texts: str) -> Iterator[re.Match[str]]:
    return (match for text in texts for match in PLACEHOLDER.finditer(text))


@dataclass(frozen=True)
class Filling:
    """One solve's (parameters,) `values` with their `names`, and the `texts` of constants and paths."""

    values: np.ndarray
    names: Names
    texts: Mapping[str, str]

    def text(self, template: str) -> str:
        """Replace the known {names} in one pass, and leave all other braces alone."""
        newline = "\r\n" if "\r\n" in template else "\n"
        return PLACEHOLDER.sub(lambda match: self._written(match, newline), template)

    def arguments(self, argument: str) -> list[str]:
        """Fill an argument in. One that is a whole array and nothing else becomes an argument a value."""
        filled = self.text(argument)
        whole = (match := PLACEHOLDER.fullmatch(argument)) and isinstance(self._value(match[1]), np.ndarray)
        return filled.split() if whole else [filled]

    def _value(self, name: str) -> str | float | np.ndarray | None:
        if name in self.texts:
            return self.texts[name]
        if (array := self.names.arrays.get(name)) is not None and array.shape:
            return self.values[array.columns].reshape(array.shape)
        if array is not None and len(array.columns) == 1:  # spares a large field the index of all names
            return float(self.values[array.columns[0]])
        return float(self.values[self.names.columns[name]]) if name in self.names.columns else None

    def _written(self, match: re.Match[str], newline: str) -> str:
        value, form = self._value(match[1]), match[2]
        if value is None:
            return match[0]
        if isinstance(value, np.ndarray):
            return newline.join(_line(row, form) for row in value.reshape(-1, value.shape[-1]).tolist())
        return format(float(value), form) if form else str(value)


def _line(row: list[float], form: str | None) -> str:
    """Write a row. Fields of a fixed width keep it, and a space is added only where two numbers would touch."""
    if not form:
        return " ".join(map(repr, row))
    first, *others = (format(value, form) for value in row)
    return first + "".join(word if word[0] == " " else f" {word}" for word in others)


def constants_as_text(constants: Any) -> dict[str, str]:
    if not isinstance(constants, Mapping):
        raise TypeError(f"constants must map names to numbers or text, got {constants!r}.")
    fields = {}
    for name, value in constants.items():
        if name in PATHS:
            raise ValueError(f"Expected another name for the constant {name!r}, which is that of a path.")
        if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
            raise TypeError(f"The constant {name} must be a number or text, got {value!r}. Quote it as it is needed.")
        fields[str(name)] = str(value) if isinstance(value, numbers.Integral | str) else repr(float(value))
    return fields
