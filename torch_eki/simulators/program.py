"""One solve of an external program: set its folder up, run it, and read what it wrote."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..tables.program import Unreadable
from .accidents import SolveFailed
from .model_folder import ModelFolder
from .names import as_names
from .opening import explained, last_words
from .processes import PRINTED, member_folder, run_program
from .templates import Filling, decoded, encoded

_STDERR_TAIL = 1000


@dataclass(frozen=True)
class Program:
    """What a worker needs for a solve.

    Attributes:
        arguments: The first is an absolute path, or else that of one of the model's files.
        inputs: Each input file's template; None for a list of all names and values.
        read_output: Is given the output file's path, or a list of them if `outputs` is a tuple.
    """

    arguments: tuple[str, ...]
    inputs: dict[str, str | None]
    outputs: str | tuple[str, ...]
    read_output: Callable[[Any], Any]
    work_dir: Path | None
    timeout: float | None
    constants: dict[str, str]
    model_folder: ModelFolder | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "input_file" in state:  # earlier releases had one file each way
            template = state.pop("template")
            inputs = {state.pop("input_file"): template and decoded(template.encode("latin-1"))}
            state |= {"inputs": inputs, "outputs": state.pop("output_file"), "constants": state.get("constants") or {}}
        vars(self).update(state)

    @property
    def output_files(self) -> tuple[str, ...]:
        return (self.outputs,) if isinstance(self.outputs, str) else self.outputs

    def __call__(self, values: np.ndarray, names: Sequence[str]) -> Any:
        with member_folder(self.work_dir) as folder:
            with self.model_folder.placed_in(folder) if self.model_folder else nullcontext():
                paths = {"input": str(folder / next(iter(self.inputs))), "output": str(folder / self.output_files[0])}
                filling = Filling(values, as_names(names), self.constants | paths)
                for name, template in self.inputs.items():
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (folder / name).write_bytes(encoded(self._content(template, filling)))
                program, *rest = (word for argument in self.arguments for word in filling.arguments(argument))
                return solve_in(folder, [[str(folder / program), *rest]], self.timeout, self._read, self.output_files)

    def _content(self, template: str | None, filling: Filling) -> str:
        if template is not None:
            return filling.text(template)
        pairs = (*zip(filling.names, filling.values.tolist(), strict=True), *self.constants.items())
        return "".join(f"{name} {value}\n" for name, value in pairs)

    def _read(self, folder: Path) -> Any:
        require_outputs(folder, self.output_files, list(self.inputs), self.model_folder)
        several = not isinstance(self.outputs, str)
        return self.read_output([folder / name for name in self.outputs] if several else folder / str(self.outputs))


def solve_in(
    folder: Path,
    commands: Sequence[Sequence[str]],
    timeout: float | None,
    read: Callable[[Path], Any],
    outputs: Sequence[str],
) -> Any:
    """Run `commands` in turn and `read` the `folder`. A failure says what the program printed, and shows `outputs`."""
    try:
        for arguments in commands:
            run_program(arguments, folder, timeout)
        return read(folder)
    except Exception as error:
        stdout, stderr = (folder / name for name in PRINTED)
        said = stderr.read_bytes()[-_STDERR_TAIL:].decode(errors="replace").strip() if stderr.is_file() else ""
        cause = f"{error}, in {folder}" + (f"; stderr: {said}" if said else "")
        misnamed = isinstance(error, Unreadable) and error.certain and error.key not in ("output_file", "range")
        if not (misnamed or (isinstance(error, Unreadable) and stdout.name in outputs)):  # the outputs say more then
            cause += last_words(stdout)
        if isinstance(error, Unreadable):
            paths = [folder / name for name in outputs]
            cause = explained(error, cause.rstrip(), [path for path in paths if path.name in str(error)] or paths)
        raise SolveFailed(cause) from error


def require_outputs(folder: Path, outputs: Sequence[str], inputs: Sequence[str], model: ModelFolder | None) -> None:
    """Refuse a solve's `folder` that lacks one of its `outputs`, and say what the program wrote instead."""
    if absent := [name for name in outputs if not (folder / name).exists()]:
        given = {
            Path(name) for name in (*inputs, "stderr.txt", *(file.name for file in (model.files if model else ())))
        }
        files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.stat().st_size)
        written = sorted(str(name) for name in files if name not in given)
        message = f"the program wrote no {', '.join(absent)}" + (f", only {', '.join(written[:10])}" if written else "")
        raise Unreadable(message, "output_file", certain=written not in ([], ["stdout.txt"]))
