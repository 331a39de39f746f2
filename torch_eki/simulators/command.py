"""An external program as a forward model."""

import hashlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..storage.files import PathLike
from ..tables.program import listed_numbers, read_output
from .adapter import Adapter, SolveFailed, Task

_STDERR_TAIL = 1000
_PLACEHOLDER = re.compile(r"\{([^{}]+?)(?::(\+?\d*(?:\.\d+)?[eEfgG]))?\}")


class Command(Adapter):
    """Runs a program once a member, in a fresh work folder and never through a shell.

    A non-zero exit, a timeout or an unreadable output file fails that member alone, and its folder is kept.

    Args:
        arguments: The program and its arguments. In them, {input} and {output} become the two files' paths,
            {here} becomes `base`, and a parameter's name in braces becomes its value, as in {k} or {k:10.4f}.
        input_file: Written for the program, with one "name value" line a parameter.
        output_file: Read afterwards: one number an observation, separated by spaces, commas or line ends.
            Between semicolons a comma is a decimal mark. "stdout.txt" is what the program printed.
        template: A text file to write as the input instead, with the same replacements. It and the arguments
            must together name every parameter.
        read_output: Maps the output file's path to the numbers, for any other format.
        base: The folder that a relative program, a script as its first argument, `template` and `work_dir`
            start from. The default is the current one.
        work_dir: Where the members' folders are made. The default is the system's temporary folder.
        executor: Where the programs are started from. A ThreadPoolExecutor is enough on one machine.
        timeout: Seconds after which the program and its children are killed.
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        *,
        input_file: str = "parameters.txt",
        output_file: str = "output.txt",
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
            self.label += f" with template {hashlib.sha256(content).hexdigest()[:8]}"  # for checkpoints to compare
        folder = None if work_dir is None else here / work_dir
        self._program = _Program(
            (os.path.abspath(found), *rest),
            input_file,
            output_file,
            text,
            read_output or _read_numbers,
            folder,
            timeout,
        )

    def _task(self, names: Sequence[str]) -> Task:
        if (template := self._program.template) is not None:
            texts = [template.encode("latin-1").decode(errors="replace"), *self._program.arguments]
            used = {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}
            if absent := [f"{{{name}}}" for name in names if name not in used]:
                raise ValueError(
                    f"Expected every parameter in the template or the arguments, got no {', '.join(absent[:10])}. "
                    "Write it there, in the prior's spelling."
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

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        if self.work_dir is not None:
            self.work_dir.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="member-", dir=self.work_dir))
        numbers = {name: repr(value) for name, value in zip(names, values.tolist(), strict=True)}
        fields = numbers | {"input": str(folder / self.input_file), "output": str(folder / self.output_file)}
        if self.template is None:
            content = "".join(f"{name} {number}\n" for name, number in numbers.items()).encode()
        else:
            raw = {key.encode().decode("latin-1"): value.encode().decode("latin-1") for key, value in fields.items()}
            content = _fill(self.template, raw).encode("latin-1")
        (folder / self.input_file).parent.mkdir(parents=True, exist_ok=True)
        (folder / self.input_file).write_bytes(content)
        try:
            self._execute([_fill(argument, fields) for argument in self.arguments], folder)
            if not (folder / self.output_file).exists():
                raise SolveFailed(f"the program wrote no {self.output_file}")
            outputs = self.read_output(folder / self.output_file)
        except Exception as error:
            stderr = (folder / "stderr.txt").read_bytes()[-_STDERR_TAIL:].decode(errors="replace").strip()
            raise SolveFailed(f"{error}, in {folder}" + (f"; stderr: {stderr}" if stderr else "")) from error
        shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _execute(self, arguments: list[str], folder: Path) -> None:
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            # In a session of its own, so that its children can be killed with it.
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise SolveFailed(f"timed out after {self.timeout:g} s") from None
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
                process.wait()
        if status != 0:
            raise SolveFailed(f"the program exited with status {status}")


def _fill(text: str, fields: Mapping[str, str]) -> str:
    """Replace the known {names} in one pass, and leave all other braces alone."""

    def value(match: re.Match[str]) -> str:
        if match[1] not in fields:
            return match[0]
        return format(float(fields[match[1]]), match[2]) if match[2] else fields[match[1]]

    return _PLACEHOLDER.sub(value, text)


def _read_numbers(path: Path) -> list[float]:
    return [number for row in listed_numbers(read_output(path)) for number in row]
