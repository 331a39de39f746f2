"""A model's own files, which stand in each solve's folder as copies, so that no program can change the originals.

A link would let a program write through to the original. So a large file is copied once for each solve that runs at
the same time, and a copy that a solve left untouched is handed on to the next one by renaming it.
"""

import errno
import hashlib
import os
import re
import shutil
import stat
import tempfile
import uuid
import weakref
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..storage.files import PathLike
from ..storage.fingerprint import fingerprint

LARGE_BYTES = 2**20  # from here on, handing a copy on is clearly faster than making one
_IGNORED = (".git", ".hg", ".svn", "__pycache__", ".ipynb_checkpoints", ".DS_Store", "nohup.out")
_MARKS = (".hydra", "multirun.yaml", "pyvenv.cfg", "conda-meta")  # of a run's folder, a sweep's, and environments
# How a problem file begins, and a checkpoint or a result. They change between a run and its resumption.
_OUR_FILES = dict.fromkeys((".yaml", ".yml"), re.compile(rb"^problem\s*:", re.MULTILINE)) | {
    ".pt": re.compile(rb"kind.{0,12}(checkpoint|result).{0,12}format", re.DOTALL)
}
_HEAD_BYTES = 2**16


class _File(NamedTuple):
    name: str
    size: int
    modified: int
    mode: int
    digest: str


class ModelFolder:
    """The files under `path`, as they were when it was made.

    Args:
        replaced: Files that each solve writes anew. An old output must never be taken for a solve's own.
        work_dir: Where the solves' folders are made, and the copies wait between solves.
    """

    def __init__(self, path: Path, replaced: Collection[str], work_dir: Path | None) -> None:
        if not path.is_dir():
            got = "a file" if path.exists() else "nothing"
            raise ValueError(f"folder must be the folder of the model's files, got {got} at {path}. Check the path.")
        if work_dir is not None and work_dir.resolve() == path.resolve():
            raise ValueError(f"work_dir must differ from the model's folder, got {path} for both.")
        self.path = path
        self.folders: list[str] = []
        self.files: list[_File] = []
        self._list(Path(), {Path(name) for name in replaced}, {path.resolve(), *filter(None, [work_dir])})
        self._spares = (work_dir or Path(tempfile.gettempdir())) / f".torch-eki-copies-{uuid.uuid4().hex}"
        self._owned = False

    @property
    def label(self) -> str:
        """What a checkpoint compares: the files' names and content, and not where the folder is."""
        content = ascii([(file.name, file.digest) for file in self.files]).encode()
        return f" in a folder with the content {fingerprint(content)}"

    def name_of(self, path: PathLike) -> str | None:
        """Return the name that the file at `path` has in a solve's folder, if it is one of the model's."""
        wanted = os.path.abspath(path)
        return next((file.name for file in self.files if os.path.abspath(self.path / file.name) == wanted), None)

    def own(self) -> None:
        """Remove the waiting copies when this object ends. The process that hands solves out calls it."""
        if not self._owned:
            self._owned = True
            weakref.finalize(self, shutil.rmtree, self._spares, ignore_errors=True)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_owned": False}

    @contextmanager
    def placed_in(self, folder: Path) -> Iterator[None]:
        """Put the files into a solve's `folder`. After a failure they all stay there, to run the program by hand."""
        for name in self.folders:
            (folder / name).mkdir()
        large = {}
        for number, file in enumerate(self.files):
            if not (file.size >= LARGE_BYTES and self._take_spare(number, folder / file.name)):
                self._copy(file, folder / file.name)
            if file.size >= LARGE_BYTES:
                large[number] = _state(folder / file.name)
        yield
        for number, state in large.items():
            with suppress(OSError):
                if _state(copy := folder / self.files[number].name) == state:
                    (self._spares / str(number)).mkdir(parents=True, exist_ok=True)
                    copy.rename(self._spares / str(number) / uuid.uuid4().hex)

    def _take_spare(self, number: int, target: Path) -> bool:
        for spare in (self._spares / str(number)).glob("*"):
            with suppress(OSError):  # another solve was quicker
                spare.rename(target)
                return True
        return False

    def _copy(self, file: _File, target: Path) -> None:
        source = self.path / file.name
        try:
            shutil.copyfile(source, target)
            now = source.stat()
            same = (now.st_size, now.st_mtime_ns) == (file.size, file.modified) or _digest(target) == file.digest
        except FileNotFoundError:
            same = False
        if not same:  # an error of this number stops the run, and does not count against the model
            advice = "Restore it, or start afresh. Keep files that change out of the model's folder"
            raise OSError(errno.ESTALE, f"A file of the model changed after it was read. {advice}", str(source))
        target.chmod(file.mode | stat.S_IWUSR)
        os.utime(target, ns=(file.modified, file.modified))  # so that any write shows, however coarse the clock

    def _list(self, inner: Path, replaced: set[Path], barred: set[Path]) -> None:
        """Note what is under the folder `inner`, and follow links, except to the `barred` folders."""
        barred = {folder.resolve() for folder in barred}
        for path in sorted((self.path / inner).iterdir()):
            name = inner / path.name
            if name in replaced or _is_foreign(path):
                continue
            if path.is_dir() and path.resolve() not in barred:
                self.folders.append(name.as_posix())
                self._list(name, replaced, barred | {path})
            elif path.is_file():
                found = path.stat()
                mode = stat.S_IMODE(found.st_mode)
                self.files.append(_File(name.as_posix(), found.st_size, found.st_mtime_ns, mode, _digest(path)))


def _is_foreign(path: Path) -> bool:
    """Whether a file is no part of the model: it belongs to a tool, or to a run that was started in the folder."""
    name = path.name
    if name in _IGNORED or name.startswith(".torch-eki-") or (name.startswith(".") and name.endswith(".lock")):
        return True
    if path.is_dir():
        return name.endswith(".solves") or any((path / mark).exists() for mark in _MARKS)
    with suppress(OSError):
        if path.suffix in _OUR_FILES and path.is_file():
            with path.open("rb") as file:
                return _OUR_FILES[path.suffix].search(file.read(_HEAD_BYTES)) is not None
    for descriptor in (1, 2):  # this process's own log
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return True
    return False


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _state(path: Path) -> tuple[int, ...]:
    """What changes if a file is written, replaced or linked to."""
    found = path.lstat()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_nlink, found.st_mode
