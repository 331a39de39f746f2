"""An external program as a forward model."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..problem import labels
from ..storage.files import PathLike
from ..storage.fingerprint import fingerprint
from .adapter import Task
from .blocks import Blocks
from .model_folder import ModelFolder
from .names import as_names, stem
from .opening import Cautious
from .processes import PRINTED, executable
from .program import Program
from .reading import OutputReader
from .rounding import Format
from .templates import PATHS, PLACEHOLDER, constants_as_text, decoded, placeholders

_MOST_NAMED = 10


class Command(Cautious):
    """Runs a program once a member, in a fresh work folder and never through a shell.

    A non-zero exit, a timeout or an unreadable output file fails that member alone, and its folder is kept.
    A run's first solve is made alone, and ends the run if its output cannot be read.

    Args:
        arguments: The program and its arguments. In them, {input} and {output} become the first such files' paths,
            {here} becomes `base`, and a parameter's name in braces becomes its value, as in {k} or {k:10.4f}.
        folder: The model's files. Each solve works among copies of them, so the originals never change.
        input_file: Written for the program, with one "name value" line a parameter. Or one for each template.
        template: A text file, or a list of them, to write as the input instead, with the same replacements. The
            name of a vector or a field becomes all its values, a line a row. The templates and the arguments must
            together name every parameter.
        constants: Fixed numbers or text, which are written and filled in as the parameters are.
        grid: The program's own grid, if it is coarser than the fields'. It is given their block averages.
        average: "arithmetic", "geometric" or "harmonic". This and `grid` may also map each field's name to its own.
        output_file: Read afterwards: one number an observation, separated by spaces, commas or line ends.
            Between semicolons a comma is a decimal mark. "stdout.txt" is what the program printed. A list of files
            is read end to end, and a column that is named may be in any of them.
        output_columns: Read a table instead, and take these columns from it: by name, or by number from 1.
            Several give (rows, columns) outputs. A mapping's keys are matched with labelled observations' columns.
        column_by: In place of `output_columns`, the (rows,) name of the program's column for each observation.
        interpolate: One more column of that table and the data's (rows,) points in it, as in {"time": times}.
            The columns are interpolated there linearly. A point outside the table's range is an error.
        drawdown: Give a column's earlier value minus its present one. True takes the table's first row, for all
            observations. {"since": points, "where": mask} says where along `interpolate`, and for which (rows,).
        change: The same with the opposite sign.
        read_output: Maps the output file's path to the numbers, for any other format. A list of files gives a list.
        base: The folder that `folder` and `work_dir` start from. So do a relative program, a script as its first
            argument and `template`, unless they are in `folder`. The default is the current one.
        work_dir: Where the members' folders are made. The default is the system's temporary folder.
        executor: Where the programs are started from. A ThreadPoolExecutor is enough on one machine.
        timeout: Seconds after which the program and its children are killed.
    """

    _keys: tuple[Any, ...] = ()  # the measured columns, if output_columns names them
    _blocks: Blocks | None = None
    _templates: tuple[tuple[str, str], ...] = ()  # the name and text of each that must hold a placeholder
    _arrays: tuple[tuple[Path, str, int], ...] = ()  # a model's file, the array that replaces it, and the file's size

    def __init__(
        self,
        arguments: Sequence[PathLike],
        *,
        folder: PathLike | None = None,
        input_file: str | Sequence[str] = "parameters.txt",
        template: PathLike | Sequence[PathLike] | None = None,
        constants: Mapping[str, float | str] | None = None,
        grid: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
        average: str | Mapping[str, str] | None = None,
        output_file: str | Sequence[str] = "output.txt",
        output_columns: Sequence[str | int] | Mapping[str, str | int] | str | int | None = None,
        column_by: Any = None,
        interpolate: Mapping[Any, Any] | None = None,
        drawdown: bool | Mapping[str, Any] | None = None,
        change: bool | Mapping[str, Any] | None = None,
        read_output: Callable[[Any], Any] | None = None,
        base: PathLike = ".",
        work_dir: PathLike | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
    ) -> None:
        super().__init__(executor, timeout)
        if isinstance(arguments, str) or not isinstance(arguments, Sequence) or not arguments:
            raise TypeError(f'arguments must be a list such as ["./simulate", "{{input}}"], got {arguments!r}.')
        if not isinstance(folder, str | os.PathLike | None):
            raise TypeError(f"folder must be the path of one folder, got {folder!r}.")
        here = Path(base).absolute()
        work = None if work_dir is None else here / work_dir
        inputs, outputs = _inner_files("input_file", input_file), _inner_files("output_file", output_file)
        reader = OutputReader.checked(output_columns, interpolate, column_by, drawdown, change, len(outputs))
        if (reader.columns or reader.sites) and read_output is not None:
            raise ValueError(f"Give {'output_columns' if reader.columns else 'column_by'} or read_output, got both.")
        files = None if folder is None else ModelFolder(here / folder, [*inputs, *outputs, *PRINTED], work)
        paths = _template_paths(template, inputs, [files.path, here] if files else [here])
        contents = [path.read_bytes() for path in paths]
        texts = [decoded(content.replace(b"{here}", bytes(here))) for content in contents]
        if files or len(paths) > 1:  # a lone one has always been free to leave the parameters to the arguments
            self._templates = tuple(zip((path.name for path in paths), texts, strict=True))
        if files:
            self._arrays = tuple(
                filter(None, (_array_in(files.path / n, t) for n, t in zip(inputs, texts, strict=False)))
            )
        self._keys = tuple(output_columns) if isinstance(output_columns, Mapping) else ()
        self._blocks = Blocks.checked(grid, average)
        self._program = Program(
            _located(arguments, here, files, [*inputs, *outputs]),
            dict(zip(inputs, texts, strict=True)) if texts else dict.fromkeys(inputs),
            outputs[0] if isinstance(output_file, str | os.PathLike) else tuple(outputs),
            read_output or reader,
            work,
            timeout,
            constants_as_text(constants or {}),
            files,
        )
        self.label = " ".join(Path(str(argument)).name for argument in arguments)  # for checkpoints to compare
        self.label += "".join(f" with template {fingerprint(content)}" for content in contents) + reader.label
        self.label += "".join(f" {name}={value}" for name, value in self._program.constants.items())
        self.label += "".join(part.label for part in (files, self._blocks) if part)
        if files or len(inputs) + len(outputs) > 2:
            self.label += f" from {', '.join(inputs)} to {', '.join(outputs)}"

    def unused(self, names: Sequence[str]) -> list[str]:
        """Return those of `names` that the program is never told."""
        if None in self._program.inputs.values():
            return []
        used = {match[1] for match in placeholders(*self._texts)}
        absent = [columns for name, columns in as_names(names).groups.items() if name not in used]
        return [names[column] for columns in absent for column in columns if names[column] not in used]

    def formats(self, names: Sequence[str]) -> list[Format]:
        known, found = as_names(names), []
        for match in placeholders(*self._texts):
            if match[2] and match[1] in known.arrays:
                found.append(Format(match[0], match[2], known.arrays[match[1]].columns))
            elif match[2] and match[1] in known.columns:
                found.append(Format(match[0], match[2], np.array([known.columns[match[1]]])))
        return found

    def expecting(self, size: int, by_position: bool = False) -> "Command":
        other, reader = self._copy(), self._program.read_output
        if isinstance(reader, OutputReader) and reader.size is None:
            if reader.sites and len(reader.sites) != size:
                raise ValueError(f"column_by must have one name an observation, so {size}, got {len(reader.sites)}.")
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

    @property
    def _texts(self) -> list[str]:
        return [*filter(None, self._program.inputs.values()), *self._program.arguments]

    def _task(self, names: Sequence[str]) -> Task:
        self._check_told(self._blocks.coarse_names(names) if self._blocks else names)
        if self._program.model_folder:
            self._program.model_folder.own()
        return self._blocks.before(self._program, names) if self._blocks else self._program

    def _check_told(self, names: Sequence[str]) -> None:
        """Refuse templates and arguments that do not fit the parameters `names`."""
        known, constants = as_names(names), list(self._program.constants)
        if both := [name for name in constants if name in known.groups or name in known.columns]:
            raise ValueError(f"Expected a prior or a constant for {', '.join(both)}, got both. Remove one.")
        for file, text in self._templates:
            found = dict.fromkeys(match[1] for match in placeholders(text))
            if not any(stem(name) in known.groups or name in (*constants, *PATHS) for name in found):
                raise ValueError(
                    f"Expected the template {file} to name a parameter ({_braced(list(known.groups))}), got "
                    f"{'only ' + _braced(list(found)) if found else 'no braces'}. Correct the spelling, or keep a file "
                    "that never changes in the model's folder."
                )
        for path, name, size in self._arrays:
            if name in known.arrays and (array := known.arrays[name]).shape and len(array.columns) != size:
                raise ValueError(
                    f"Expected {name} to have {size} cells, as {path} has, got {' x '.join(map(str, array.shape))}. "
                    "If the model has a coarser grid, set grid to its shape. If the file is out of date, remove it."
                )
        absent = self.unused(known)
        whole = {name for name, columns in as_names(absent).groups.items() if len(columns) == len(known.groups[name])}
        if absent := [*dict.fromkeys(stem(n) if stem(n) in whole else n for n in absent), *self.unused(constants)]:
            raise ValueError(
                f"Expected every parameter{' and constant' if constants else ''} in the template or the arguments, "
                f"got no {_braced(absent)}. Write it there, in the same spelling."
            )


def _array_in(path: Path, template: str) -> tuple[Path, str, int] | None:
    """Count the numbers in a model's file, if it is a table of them that one placeholder is to replace.

    A program such as MODFLOW reads what it needs of a larger array, without a word.
    """
    if not ((whole := PLACEHOLDER.fullmatch(template.strip())) and path.is_file()):
        return None
    try:
        size = len(list(map(float, path.read_bytes().split())))
    except ValueError:
        return None
    return (path, whole[1], size) if size > 1 else None


def _braced(names: list[str]) -> str:
    return ", ".join(f"{{{name[:40]}}}" for name in names[:_MOST_NAMED])


def _listed(key: str, given: Any) -> list[str]:
    paths = list(given) if isinstance(given, list | tuple) else [given]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise TypeError(f"{key} must be a file's name or a list of them, got {given!r}.")
    return list(map(str, paths))


def _inner_files(key: str, given: Any) -> list[str]:
    names = _listed(key, given)
    for name in names:
        if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
            raise ValueError(f"{key} must be a file name inside the member's work folder, got {name!r}.")
    if len(set(map(Path, names))) < len(names):
        raise ValueError(f"{key} must list each file once, got {names}.")
    return names


def _template_paths(given: Any, inputs: list[str], folders: list[Path]) -> list[Path]:
    """Find the template of each of the `inputs` in the first of the `folders` that has it."""
    names = [] if given is None else _listed("template", given)
    if len(inputs) != max(len(names), 1):
        raise ValueError(
            f"template and input_file must list as many files, in the same order, got {names or 'no template'} "
            f"and {inputs}."
        )
    paths = []
    for name in names:
        if not (found := [folder / name for folder in folders if (folder / name).is_file()]):
            places = " or ".join(dict.fromkeys(str(folder / name) for folder in folders))
            raise ValueError(f"template must be a file, got nothing at {places}. Check the path.")
        paths.append(found[0])
    return paths


def _located(arguments: Sequence[PathLike], here: Path, files: ModelFolder | None, own: list[str]) -> tuple[str, ...]:
    """Find the program, and a script that is its first argument unless that is one of a solve's `own` files.

    What is among the model's `files` stays relative, and so runs as a copy: many scripts write beside themselves.
    """
    program, *rest = (str(argument).replace("{here}", str(here)) for argument in arguments)
    folders = [files.path, here] if files else [here]
    found = None if os.path.dirname(program) else shutil.which(program)
    found = found or next((str(path) for folder in folders if (path := executable(folder / program))), None)
    if found is None:
        raise ValueError(f"Expected an executable program, got {program!r}. Check its path and permissions.")
    if rest and rest[0] not in own and (scripts := [f / rest[0] for f in folders if os.path.isfile(f / rest[0])]):
        rest[0] = (files and files.name_of(scripts[0])) or str(scripts[0])
    return (files and files.name_of(found)) or os.path.abspath(found), *rest


_Program, _read_numbers = Program, OutputReader()  # the pickles of earlier releases name them
