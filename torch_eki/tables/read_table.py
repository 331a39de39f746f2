"""The table reader for Python users."""

import logging
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from ..storage.files import PathLike
from .columns import read_columns

log = logging.getLogger("torch_eki")


def read_table(
    path: PathLike,
    values: str | Sequence[str],
    inputs: str | Sequence[str] = (),
    *,
    labels: Collection[str] = (),
    dates: Collection[str] | None = None,
    censored: bool | Mapping[str, float] = False,
    header: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
) -> dict[str, np.ndarray]:
    """Read (rows,) columns from a text table or an Excel workbook, as a problem file's data are read.

    The rows taken and the lines left out are logged to the logger "torch_eki", at the level INFO.

    Args:
        values: The measured columns. They are float64, with NaN where a value is missing.
        inputs: Columns with a value in every row: numbers, labels (str), dates (datetime64) or clock times
            (timedelta64).
        labels: More input columns, which hold labels even where those look like numbers.
        dates: More input columns, in which numbers stand for dates: 20240301, or a spreadsheet's count of days.
        censored: Whether to accept measurements such as <0.05 and >100. Those hold their limits, and each measured
            column "c" gets the masks "c_below" and "c_above". {"below": 0.05} also gives the limit for cells that
            state none, such as ND, and "above" likewise.
        header: The names of all columns in order, for a table without a header row.
        decimal, encoding, sheet, date_order: In place of detection: "." or ","; a codec's name; a sheet's name or
            number from 1; "dmy", "mdy" or "ymd".

    Raises:
        ValueError: for any bad or ambiguous input, with the line, the cause and the remedy.
    """
    values, inputs, labels = map(_listed, (values, inputs, labels))
    dates = None if dates is None else _listed(dates)
    limits = dict(censored) if isinstance(censored, Mapping) else {}
    if not isinstance(censored, bool | Mapping) or limits.keys() - {"below", "above"}:
        raise ValueError(f'censored must be True, False or limits such as {{"below": 0.05}}, got {censored!r}.')
    try:
        table = read_columns(
            Path(path).expanduser(),
            list(dict.fromkeys([*inputs, *labels, *(dates or ()), *values])),
            may_be_empty=values,
            may_be_text=[*inputs, *(dates or ())],
            may_be_censored=() if censored is False else values,
            labels=labels,
            dates=dates,
            header=header,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            date_order=date_order,
        )
        for name in table.sides:
            table = table.with_limits(name, limits.get("below"), limits.get("above"))
    except ValueError as error:
        raise ValueError(_for_python(str(error))) from None
    log.info("%s", "\n".join(table.account))
    for doubt in table.doubts:
        warnings.warn(_for_python(doubt), stacklevel=2)
    masks = {f"{name}_below": sides < 0 for name, sides in table.sides.items()}
    masks |= {f"{name}_above": sides > 0 for name, sides in table.sides.items()}
    if taken := masks.keys() & table.values.keys():
        raise ValueError(f"Expected no column with the name of a mask, got {', '.join(taken)}. Read it separately.")
    return table.values | masks


def _listed(given: str | Collection[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _for_python(message: str) -> str:
    message = re.sub(r"problem\.noise\.censored\.(\w+)", r'censored={"\1": the limit}', message)
    message = message.replace(
        "problem.noise.censored to fit", "censored=True (in a problem file, problem.noise.censored) to take"
    )
    return re.sub(r"problem\.data\.(\w+)", r"the argument \1", message)
