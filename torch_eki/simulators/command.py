"""An external program as a forward model."""

import numbers
import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..problem import labels
from ..storage.files import PathLike
from ..storage.fingerprint import fingerprint
from ..tables.program import Unreadable
from .accidents import SolveFailed
from .adapter import Task
from .opening import Cautious, explained
from .processes import member_folder, run_program
from .reading import OutputReader

_STDERR_TAIL = 1000
_PLACEHOLDER = re.compile(r"\{([^{}]+?)(?::(\+?\d*(?:\.\d+)?[eEfgG]))?\}")


class Command(Cautious):
    """Runs a program once a member, in a fresh work folder and never through a shell.

    A non-zero exit, a timeout or an unreadable output file fails that member alone, and its folder is kept.
    A run's first solve is made alone, and ends the run if its output cannot be read.

    Args:
        arguments: The program and its arguments. In them, {input} and {output} become the two files' paths,
            {here} becomes `base`, and a parameter's name in braces becomes its value, as in {k} or {k:10.4f}.
        input_file: Written for the program, with one "name value" line a parameter.
        output_file: Read afterwards: one number an observation, separated by spaces, commas or line ends.
            Between semicolons a comma is a decimal mark. "stdout.txt" is what the program printed.
        output_columns: Read a table instead, and take these columns from it: by name, or by number from 1.
            Several give (rows, columns) outputs. A mapping's keys are matched with labelled observations' columns.
        interpolate: One more column of that table and the data's (rows,) points in it, as in {"time": times}.
            The columns are interpolated there linearly. A point outside the table's range is an error.
        constants: Fixed numbers or text, which are written and filled in as the parameters are.
        template: A text file to write as the input instead, with the same replacements. It and the arguments
            must together name every parameter.
        read_output: Maps the output file's path to the numbers, for any other format.
        base: The folder that a relative program, a script as its first argument, `template` and `work_dir`
            start from. The default is the current one.
        work_dir: Where the members' folders are made. The default is the system's temporary folder.
        executor: Where the programs are started from. A ThreadPoolExecutor is enough on one machine.
        timeout: Seconds after which the program and its children are killed.
    """

    _keys: tuple[Any, ...] = ()  # the measured columns, if output_columns names them

    def __init__(
        self,
        arguments: Sequence[PathLike],
        *,
        input_file: str = "parameters.txt",
        output_file: str = "output.txt",
        output_columns: Sequence[str | int] | Mapping[str, str | int] | str | int | None = None,
        interpolate: Mapping[Any, Any] | None = None,
        constants: Mapping[str, float | str] | None = None,
        template: PathLike | None = None,
        read_output: Callable[[Path], Any] | None = None,
        base: PathLike = ".",
        work_dir: PathLike | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
    ) -> None:
        super().__init__(executor, timeout)
        if isinstance(arguments, str) or not isinstance(arguments, Sequence) or not arguments:
            raise TypeError(f'arguments must be a list such as ["./simulate", "{{input}}"], got {arguments!r}.')
        here = Path(base).absolute()
        program, *rest = (str(argument).replace("{here}", str(here)) for argument in arguments)
        found = (None if os.path.dirname(program) else shutil.which(program)) or shutil.which(here / program)
        if found is None:
            raise ValueError(f"Expected an executable program, got {program!r}. Check its path and permissions.")
        if rest and rest[0] not in (input_file, output_file) and os.path.isfile(here / rest[0]):
            rest[0] = str(here / rest[0])  # the script of ["python", "simulate.py"]
        for name in (input_file, output_file):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(f"Expected a file name inside the member's work folder, got {name!r}.")
        if template is not None and not (here / template).is_file():
            raise ValueError(f"template must be a file, got {here / template}. Check the path.")
        self.label = " ".join(Path(str(argument)).name for argument in arguments)
        text = None
        if template is not None:
            content = (here / template).read_bytes()
            text = content.replace(b"{here}", bytes(here)).decode("latin-1")  # which carries any bytes unchanged
            self.label += f" with template {fingerprint(content)}"  # for checkpoints to compare
        reader, fields = OutputReader.checked(output_columns, interpolate), _as_text(constants or {})
        if reader.columns and read_output is not None:
            raise ValueError("Give output_columns or read_output, got both.")
        self._keys = tuple(output_columns) if isinstance(output_columns, Mapping) else ()
        self.label += reader.label + "".join(f" {name}={value}" for name, value in fields.items())
        self._program = _Program(
            (os.path.abspath(found), *rest),
            input_file,
            output_file,
            text,
            read_output or reader,
            None if work_dir is None else here / work_dir,
            timeout,
            fields,
        )

    def unused(self, names: Sequence[str]) -> list[str]:
        """Return those of `names` that the program is never told."""
        if (template := self._program.template) is None:
            return []
        texts = [template.encode("latin-1").decode(errors="replace"), *self._program.arguments]
        used = {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}
        return [name for name in names if name not in used]

    def expecting(self, size: int, by_position: bool = False) -> "Command":
        other, reader = self._copy(), self._program.read_output
        if isinstance(reader, OutputReader) and reader.size is None:
            other._program = replace(self._program, read_output=replace(reader, size=size, by_position=by_position))
        return other

    def matched_with(self, axes: Sequence[labels.Axis]) -> "Command":
        reader, shape = self._program.read_output, tuple(axis.size for axis in axes)
        if not isinstance(reader, OutputReader) or (width := len(reader.columns)) < 2:
            return self
        if shape[-1:] != (width,) and (len(shape) == 1 or shape[:1] == (width,)):
            raise ValueError(
                f"observations must have shape (rows, {width}), one column for each of output_columns, got {shape}. "
                "Put the measured columns side by side, as numpy.column_stack does."
            )
        known = axes[-1].labels if shape[-1:] == (width,) else None
        keys = self._keys or reader.columns
        if known is None or axes[-1].counted or not (self._keys or {*keys} == {*known.tolist()}):
            return self
        ordered = labels.aligned_mapping("output_columns", dict(zip(keys, reader.columns, strict=True)), axes[-1])
        other = self._copy()
        other._keys = tuple(ordered)
        other._program = replace(self._program, read_output=replace(reader, columns=tuple(ordered.values())))
        return other

    def _task(self, names: Sequence[str]) -> Task:
        constants = list(self._program.constants or ())
        if both := [name for name in names if name in constants]:
            raise ValueError(f"Expected a prior or a constant for {', '.join(both)}, got both. Remove one.")
        if absent := [f"{{{name}}}" for name in self.unused([*names, *constants])]:
            raise ValueError(
                f"Expected every parameter{' and constant' if constants else ''} in the template or the arguments, "
                f"got no {', '.join(absent[:10])}. Write it there, in the same spelling."
            )
        return self._program


@dataclass(frozen=True)
class _Program:
    arguments: tuple[str, ...]
    input_file: str
    output_file: str
    template: str | None
    read_output: Callable[[Path], Any]
    work_dir: Path | None
    timeout: float | None
    constants: dict[str, str] | None = None  # a default, for the pickles of earlier releases

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        given = {name: repr(value) for name, value in zip(names, values.tolist(), strict=True)} | (self.constants or {})
        with member_folder(self.work_dir) as folder:
            fields = given | {"input": str(folder / self.input_file), "output": str(folder / self.output_file)}
            if self.template is None:
                content = "".join(f"{name} {value}\n" for name, value in given.items()).encode()
            else:
                raw = {key.encode().decode("latin-1"): text.encode().decode("latin-1") for key, text in fields.items()}
                content = _fill(self.template, raw).encode("latin-1")
            (folder / self.input_file).parent.mkdir(parents=True, exist_ok=True)
            (folder / self.input_file).write_bytes(content)
            try:
                run_program([_fill(argument, fields) for argument in self.arguments], folder, self.timeout)
                return self._read(folder)
            except Exception as error:
                cause, stderr = f"{error}, in {folder}", _tail(folder / "stderr.txt")
                cause += f"; stderr: {stderr}" if stderr else ""
                if isinstance(error, Unreadable):
                    cause = explained(error, cause, folder / self.output_file)
                raise SolveFailed(cause) from error

    def _read(self, folder: Path) -> Any:
        if (folder / self.output_file).exists():
            return self.read_output(folder / self.output_file)
        files = sorted(str(p.relative_to(folder)) for p in folder.rglob("*") if p.is_file() and p.stat().st_size)
        written = [name for name in files if Path(name) not in (Path(self.input_file), Path("stderr.txt"))]
        message = f"the program wrote no {self.output_file}" + (f", only {', '.join(written[:10])}" if written else "")
        raise Unreadable(message, "output_file", certain=written not in ([], ["stdout.txt"]))


def _tail(path: Path) -> str:
    return path.read_bytes()[-_STDERR_TAIL:].decode(errors="replace").strip() if path.is_file() else ""


def _as_text(constants: Any) -> dict[str, str]:
    if not isinstance(constants, Mapping):
        raise TypeError(f"constants must map names to numbers or text, got {constants!r}.")
    fields = {}
    for name, value in constants.items():
        if name in ("input", "output", "here"):
            raise ValueError(f"Expected another name for the constant {name!r}, which is that of a path.")
        if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
            raise TypeError(f"The constant {name} must be a number or text, got {value!r}. Quote it as it is needed.")
        fields[str(name)] = str(value) if isinstance(value, numbers.Integral | str) else repr(float(value))
    return fields


def _fill(text: str, fields: Mapping[str, str]) -> str:
    """Replace the known {names} in one pass, and leave all other braces alone."""

    def value(match: re.Match[str]) -> str:
        if match[1] not in fields:
            return match[0]
        return format(float(fields[match[1]]), match[2]) if match[2] else fields[match[1]]

    return _PLACEHOLDER.sub(value, text)


_read_numbers = OutputReader()  # the pickles of earlier releases name it
