"""Finds the user's own classes and functions that the settings name by `_target_`.

Hydra's `instantiate` is not used: it takes no file's path, and turns a dataclass among the arguments into a config.
"""

import functools
import hashlib
import importlib.util
import os
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

KEY = "_target_"


def search(folders: Iterable[Path]) -> None:
    """Let modules be imported from `folders`, after those that are installed."""
    sys.path += [folder for folder in map(str, dict.fromkeys(folders)) if folder not in sys.path]
    importlib.invalidate_caches()


def locate(where: str, reference: Any) -> Callable[..., Any]:
    """Import what package.module.Name, package.module:Name or file.py:Name refers to."""
    place, _, name = str(reference).rpartition(":" if ":" in str(reference) else ".")
    if not (isinstance(reference, str) and place and name.isidentifier()):
        raise ValueError(f"{where} must be package.module.Name or file.py:Name, got {reference!r}.")
    found = getattr(_file(where, Path(place)) if place.endswith(".py") else _module(where, place), name, None)
    if not callable(found):
        raise ValueError(f"{where} must name a class or a function, got none called {name!r} in {place}.")
    return found


def from_folder(reference: Any, folder: Path) -> Any:
    """Let the path in a reference such as file.py:Name start from `folder`."""
    return str(folder / reference) if isinstance(reference, str) and ".py:" in reference else reference


def instantiated(where: str, value: Any) -> Any:
    """Build every part of an argument that has a `_target_` of its own, as Hydra does."""
    if isinstance(value, list):
        return [instantiated(f"{where}[{i}]", part) for i, part in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    parts = {key: instantiated(f"{where}.{key}", part) for key, part in value.items() if key != KEY}
    if KEY not in value:
        return parts
    kind, partial = locate(f"{where}.{KEY}", value[KEY]), parts.pop("_partial_", False)
    arguments, _ = parts.pop("_args_", ()), parts.pop("_convert_", None)
    try:
        return functools.partial(kind, *arguments, **parts) if partial else kind(*arguments, **parts)
    except (TypeError, ValueError) as error:
        raise ValueError(f"In {where}: {error}") from None


def _module(where: str, place: str) -> Any:
    """Import a module, or get a class inside one."""
    try:
        return pkgutil.resolve_name(place)
    except (ModuleNotFoundError, AttributeError, ValueError) as error:
        if isinstance(error, ModuleNotFoundError) and not f"{place}.".startswith(f"{error.name}."):
            raise  # the user's module is there, and one of its own imports is not
        raise ValueError(
            f"{where} must name a module that can be imported, got {place!r}: {error}. Put its file in the current "
            "folder, beside the problem file or in the folder of --config-dir, or write path/to/file.py:Name."
        ) from None


def _file(where: str, path: Path) -> ModuleType:
    if not path.is_file():
        raise ValueError(f"{where} must name a file, got none at {path.absolute()}. Check the path.")
    name = f"_own_{path.stem}_{hashlib.sha256(os.fsencode(path.resolve())).hexdigest()[:8]}"
    if name not in sys.modules:
        search([path.absolute().parent])  # for the file's own imports
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
