"""A model that is set up for PEST. pyEMU fills its template files in, and follows its instruction files."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..storage.fingerprint import fingerprint
from ..tables.program import Unreadable
from .adapter import Task
from .model_folder import ModelFolder
from .opening import Cautious
from .processes import PRINTED, member_folder
from .program import require_outputs, solve_in
from .rounding import Format

_MOST_DIGITS = 17  # which give a float64 exactly
_FORTRAN_EXPONENT = re.compile(rb"(\d\.\d*)[dD](?=[+-]\d)")


@dataclass(frozen=True)
class Interface:
    """What a control file says about running the model.

    Attributes:
        templates, instructions: Pairs of such a file and the model's own, both in the model's folder.
        names: All PEST parameters. The model gets `factors` * value + `offsets`, both (names,), where the value is
            that of the adjustable parameter number `sources`, or 1 where that is -1.
        decimal: Numbers must be written without an exponent.
    """

    commands: tuple[str, ...]
    templates: tuple[tuple[str, str], ...]
    instructions: tuple[tuple[str, str], ...]
    names: tuple[str, ...]
    sources: np.ndarray
    factors: np.ndarray
    offsets: np.ndarray
    decimal: bool = False

    def given(self, values: np.ndarray) -> dict[str, float]:
        """Return what the model is given, for (adjustable,) `values`."""
        numbers = np.append(values, 1.0)[self.sources] * self.factors + self.offsets
        return dict(zip(self.names, numbers.tolist(), strict=True))


class PestModel(Cautious):
    """Maps the adjustable parameters to the `observations` with these names, in a copy of `folder` for each solve.

    Args:
        typical: (adjustable,) values, with which the templates are tried at once.
    """

    def __init__(
        self,
        folder: Path,
        interface: Interface,
        observations: Sequence[str],
        typical: np.ndarray,
        work_dir: Path | None,
        executor: Executor | None,
        timeout: float | None,
    ) -> None:
        super().__init__(executor, timeout)
        written = [own for _, own in (*interface.templates, *interface.instructions)]
        files = ModelFolder(folder, [*written, *PRINTED], work_dir)
        given = interface.given(typical)
        widths = _widths(folder, interface)
        self._digits = {name: _digits(given[name], width, interface.decimal) for name, width in widths.items()}
        self._solve = _Solve(interface, widths, tuple(observations), files, work_dir, timeout)
        self.label = f"{'; '.join(interface.commands)}{files.label}"  # whose files include the control file

    def reading(self, observations: Sequence[str]) -> "PestModel":
        """Return the model of other observations, such as the forecasts."""
        other = self._copy()
        other._solve = replace(self._solve, observations=tuple(observations))
        other.label = f"{self.label} reading {fingerprint(ascii(observations).encode())}"
        return other

    def formats(self, names: Sequence[str]) -> list[Format]:
        """One format stands for all parameter spaces that hold as many digits."""
        interface, found = self._solve.interface, dict[int, list[int]]()
        for row in np.flatnonzero((interface.sources >= 0) & (interface.factors != 0)).tolist():
            found.setdefault(self._digits[interface.names[row]], []).append(row)
        return [
            Format(
                f"~{interface.names[rows[0]]}~",
                f".{digits}g",
                interface.sources[rows],
                "Widen its space in the template file, and any others that are as narrow.",
                interface.factors[rows],
                interface.offsets[rows],
            )
            for digits, rows in found.items()
        ]

    def _task(self, names: Sequence[str]) -> Task:
        self._solve.files.own()
        return self._solve


@dataclass(frozen=True)
class _Solve:
    interface: Interface
    widths: dict[str, int]
    observations: tuple[str, ...]
    files: ModelFolder
    work_dir: Path | None
    timeout: float | None

    @property
    def _outputs(self) -> list[str]:
        return [output for _, output in self.interface.instructions]

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        from pyemu.pst.pst_utils import write_to_template

        given, decimal = self.interface.given(values), self.interface.decimal
        spaces = {name: _Space(written_as(given[name], width, decimal)) for name, width in self.widths.items()}
        with member_folder(self.work_dir) as folder, self.files.placed_in(folder):
            for template, target in self.interface.templates:
                (folder / target).parent.mkdir(parents=True, exist_ok=True)
                write_to_template(spaces, folder / template, folder / target)
            commands = [_in_shell(line) for line in self.interface.commands]
            return solve_in(folder, commands, self.timeout, self._read, self._outputs)

    def _read(self, folder: Path) -> list[float]:
        require_outputs(folder, self._outputs, [target for _, target in self.interface.templates], self.files)
        found: dict[str, float] = {}
        for instructions, output in self.interface.instructions:
            found |= _follow(folder / instructions, folder / output)
        return [found[name] for name in self.observations]


class _Space:
    """Stands for a number in pyEMU's template writer, which would give it only 4 or 7 digits. It notes its width."""

    def __init__(self, text: str = "") -> None:
        self.text, self.narrowest = text, sys.maxsize

    def __format__(self, form: str) -> str:
        width = int(form.partition(".")[0])
        self.narrowest = min(self.narrowest, width)
        return self.text.rjust(width)


def _widths(folder: Path, interface: Interface) -> dict[str, int]:
    """Return each parameter's narrowest space. As in PEST, it decides how the number is written in all of them."""
    from pyemu.pst.pst_utils import write_to_template

    spaces = {name: _Space() for name in interface.names}
    with tempfile.TemporaryDirectory() as scratch:
        for template, _ in interface.templates:
            try:
                write_to_template(spaces, folder / template, Path(scratch, "input"))
            except KeyError as error:
                raise ValueError(f"Expected only the control file's parameters in {template}, got {error}.") from None
            except Exception as error:  # pyEMU raises no finer kind
                raise ValueError(f"pyEMU cannot use the template file {template}: {error}") from None
    if absent := [name for name, space in spaces.items() if space.narrowest == sys.maxsize]:
        raise ValueError(f"Expected every parameter in a template file, got no {', '.join(absent[:10])}.")
    return {name: space.narrowest for name, space in spaces.items()}


def written_as(value: float, width: int, decimal: bool = False) -> str:
    """Write a number as closely as `width` characters allow. It has a point, without which Fortran may scale it."""
    if len(exact := repr(value)) <= width and "e" not in exact:
        return exact
    texts = []
    for kind in "f" if decimal else "fe":
        for digits in range(width if kind == "f" else min(width, _MOST_DIGITS - 1), -1, -1):
            if len(text := re.sub(r"e\+?(-?)0?(?=\d)", r"e\1", f"{value:#.{digits}{kind}}")) <= width:
                texts.append(text)
                break
    if not texts:
        raise ValueError(f"Expected room for {value:g} in a template file, got a space of {width}. Widen it.")
    return min(texts, key=lambda text: abs(float(text) - value))


def _digits(value: float, width: int, decimal: bool) -> int:
    """Return how many significant digits of a number like `value` fit into `width` characters."""
    text = written_as((value or 1) * (1 + math.pi * 1e-9), width, decimal)  # which has no short exact form
    return max(1, len(text.partition("e")[0].replace(".", "").lstrip("-0")))


def _in_shell(line: str) -> list[str]:
    """PEST's commands are written for a shell that also finds programs in the current folder."""
    program, space, rest = line.partition(" ")
    if program in ("python", "python3") and shutil.which(program) is None:
        line = (subprocess.list2cmdline if os.name == "nt" else shlex.join)([sys.executable]) + space + rest
    return ["cmd", "/c", line] if os.name == "nt" else ["/bin/sh", "-c", f'PATH="$PATH:."; {line}']


def instruction_names(path: Path) -> set[str]:
    """Return the observations that an instruction file reads."""
    from pyemu.pst.pst_utils import InstructionFile

    with warnings.catch_warnings(action="ignore"):
        return set(InstructionFile(str(path)).obs_name_set)


def _follow(instructions: Path, output: Path) -> dict[str, float]:
    from pyemu.pst.pst_utils import InstructionFile

    # pyEMU knows no D in an exponent, and joins the numbers on both sides of a tab. No character changes its place.
    content = output.read_bytes()
    plain = _FORTRAN_EXPONENT.sub(rb"\1E", content)
    plain = plain if b"\t" in instructions.read_bytes() else plain.replace(b"\t", b" ")
    if plain != content:
        output.write_bytes(plain)
    try:
        return InstructionFile(str(instructions)).read_output_file(str(output))["obsval"].to_dict()
    except OSError:
        raise
    except Exception as error:  # pyEMU raises no finer kind
        message = f"{instructions.name} does not fit {output.name}: {' '.join(str(error).split())}"
        raise Unreadable(message, "instructions", certain=False) from None
