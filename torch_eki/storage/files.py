"""Files that are written atomically, carry a version, and load with weights_only=True."""

import io
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import torch

PathLike: TypeAlias = str | os.PathLike[str]

FORMATS = {"checkpoint": 1, "solve": 1, "result": 3, "surrogate": 1, "many": 2}  # the newest version of each


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is complete and on disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        _sync(path.parent)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _sync(folder: Path) -> None:
    """Put a folder's entries on disk, without which a power cut can undo a rename. Not every system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def save(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Write tensors, numbers, strings, and lists and dicts of them."""
    path, buffer = Path(path), io.BytesIO()
    torch.save({"kind": kind, "format": FORMATS[kind], **content}, buffer)  # into a file, it would hide a full disk
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        _sync(path.parent.parent)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def load(path: PathLike, kind: str, migrations: Mapping[int, Callable[[dict], dict]] | None = None) -> dict[str, Any]:
    """Read onto the CPU what `save` wrote. `migrations[v]` turns the content of version v into that of v + 1."""
    expected = f"Expected a torch_eki {kind} at {path}"
    if not Path(path).is_file():
        raise ValueError(f"{expected}, got {'a folder' if Path(path).is_dir() else 'no file'}. Check the path.")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises a different type for each kind of damage
        raise ValueError(f"{expected}, got a damaged or foreign file. Check the path.") from error
    found = content.pop("kind", None) if isinstance(content, dict) else None
    if found != kind:
        raise ValueError(f"{expected}, got {f'a {found}' if found else 'a foreign file'}. Check the path.")
    version = content.pop("format", None)
    while migrations and isinstance(version, int) and version in migrations:
        content, version = migrations[version](content), version + 1
    if version != FORMATS[kind]:
        raise ValueError(f"{expected} in format {FORMATS[kind]}, got format {version}. Upgrade torch_eki.")
    return content


def moved(content: Any, device: torch.device) -> Any:
    """Move every tensor inside nested lists and dicts to `device`."""
    if isinstance(content, dict):
        return {key: moved(value, device) for key, value in content.items()}
    if isinstance(content, list):
        return [moved(value, device) for value in content]
    return content.to(device) if isinstance(content, torch.Tensor) else content
