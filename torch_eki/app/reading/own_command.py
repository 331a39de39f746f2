"""Turns the keys of a program in `problem.model` into a `Command`, at given rows of inputs."""

import difflib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ... import Command
from ...arguments import check_number
from ...storage.fingerprint import fingerprint
from ...tables.layout import name_key
from .own_data import Inputs
from .settings import check_keys

DIFFERENCES = ("drawdown", "change")
_PASSED_ON = ("folder", "input_file", "output_file", "template", "timeout")


def interpolation(model: dict[str, Any]) -> tuple[str, Any] | None:
    """Return the data's column and the program's along which to interpolate."""
    given = model["interpolate"]
    given = {given: given} if isinstance(given, str) else given
    if given is not None and not (isinstance(given, dict) and len(given) == 1):
        raise ValueError(
            f"problem.model.interpolate must map one data column to the program's, as in {{time: t}}, got {given!r}."
        )
    return None if given is None else next((str(ours), theirs) for ours, theirs in given.items())


def needed_inputs(model: dict[str, Any]) -> list[str]:
    """Return the data's columns that a model's keys name. They are inputs, whether or not they are listed as such."""
    if not isinstance(site := model.get("column_by"), str | None):
        raise TypeError(f"problem.model.column_by must be the data's column of sites, such as site, got {site!r}.")
    names = [site, (interpolation(model) or [None])[0]]
    for rule in filter(None, (_rule(model, key) for key in DIFFERENCES)):
        names += [rule["since"] if isinstance(rule["since"], str) else None, *map(str, rule["where"])]
    return list(dict.fromkeys(filter(None, names)))


def command(model: dict[str, Any], inputs: Inputs, folder: Path, **options: Any) -> Command:
    """Wrap a program. {inputs} becomes a table of the input columns in `folder`, and {python} this interpreter."""
    if absent := [name for name in needed_inputs(model) if name not in inputs]:
        raise ValueError(f"Expected {absent[0]}, which problem.model names, in problem.data.inputs, got {[*inputs]}.")
    arguments = model["command"]
    if isinstance(arguments, list):
        # YAML reads an unquoted {input} as a mapping.
        words = [f"{{{next(iter(a))}}}" if isinstance(a, dict) and len(a) == 1 else str(a) for a in arguments]
        table = _write_inputs(inputs, folder) if any("{inputs}" in word for word in words) else ""
        arguments = [word.replace("{inputs}", str(table)).replace("{python}", sys.executable) for word in words]
    options |= {key: model.get(key) for key in _PASSED_ON}
    if (along := interpolation(model)) is not None:
        options["interpolate"] = {along[1]: _numbers("interpolate", along[0], inputs)}
    if model.get("column_by") is not None:
        options["column_by"] = inputs[model["column_by"]]
    for key in DIFFERENCES:
        if rule := _rule(model, key):
            since = _numbers(key, rule["since"], inputs) if isinstance(rule["since"], str) else rule["since"]
            chosen = [_equal(key, str(name), inputs[str(name)], wanted) for name, wanted in rule["where"].items()]
            options[key] = {"since": since, "where": np.all(chosen, 0)}
    return Command(arguments, work_dir=folder / "members", **options)


def _rule(model: dict[str, Any], key: str) -> dict[str, Any] | None:
    """Return the `since` and `where` of a drawdown or a change, if the model has one."""
    given, where = model.get(key), f"problem.model.{key}"
    if given is None or given is False:
        return None
    if given is not True and not (isinstance(given, dict) and isinstance(given.get("where", {}), dict)):
        raise TypeError(f"{where} must be true, or look like {{since: 1, where: {{kind: {key}}}}}, got {given!r}.")
    check_keys(where, rule := {} if given is True else given, ["since", "where"])
    if not isinstance(rule.get("since"), str | None):
        check_number(f"{where}.since", rule["since"], -np.inf)
    return {"since": None, "where": {}} | rule


def _numbers(key: str, name: str, inputs: Inputs) -> np.ndarray:
    if inputs[name].dtype.kind != "f":
        raise ValueError(
            f"problem.model.{key} needs numbers in {name}, got {inputs[name][0]}. "
            "For dates and clock times, set problem.data.time_unit to the program's unit."
        )
    return inputs[name]


def _equal(key: str, name: str, column: np.ndarray, wanted: Any) -> np.ndarray:
    """Say which cells of a (rows,) `column` are among those `wanted`. Another table may have none, as a forecast."""

    def spelt(cell: Any) -> str:
        return f"{cell:.15g}" if isinstance(cell, int | float) else name_key(str(cell))

    cells, words = list(map(spelt, column.tolist())), list(map(spelt, wanted if isinstance(wanted, list) else [wanted]))
    others = set(cells) - set(words) if column.dtype.kind == "U" else set()
    for word in set(words) - set(cells):
        if near := difflib.get_close_matches(word, [cell for cell in others if cell.isalpha()], 1, 0.85):
            raise ValueError(
                f"problem.model.{key}.where must spell {name} as the data do, got {word!r} where they have {near[0]!r}."
            )
    return np.isin(cells, words)


def _write_inputs(inputs: Inputs, folder: Path) -> Path:
    if not inputs:
        raise ValueError("{inputs} needs columns in problem.data.inputs, got none. List them there.")
    rows = map(" ".join, zip(*map(_words, inputs.values()), strict=True))
    content = "".join(f"{line}\n" for line in [f"# {' '.join(inputs)}", *rows]).encode()
    path = folder / "inputs" / fingerprint(content) / "inputs.txt"  # one for each experiment and forecast
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def _words(column: np.ndarray) -> list[str]:
    """Write a column for a table with spaces between its cells."""
    if column.dtype.kind == "f":
        return [f"{value:.17g}" for value in column]
    if column.dtype.kind == "m":
        seconds = (column / np.timedelta64(1, "s")).tolist()
        return [f"{s // 3600:02.0f}:{s % 3600 // 60:02.0f}:{s % 60:09.6f}".removesuffix(".000000") for s in seconds]
    if column.dtype.kind == "M":
        unit = next(unit for unit in ("D", "s", "us") if (column.astype(f"datetime64[{unit}]") == column).all())
        return column.astype(f"datetime64[{unit}]").astype(str).tolist()
    return ['"' + text.replace('"', '""') + '"' if {*text} & {*" \"#'"} else text for text in column.tolist()]
