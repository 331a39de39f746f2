"""The table reader for Python users."""

import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ..storage.files import PathLike
from .columns import read_columns
from .messages import Refusal


def read_table(
    path: PathLike,
    values: str | Sequence[str],
    inputs: str | Sequence[str] = (),
    *,
    labels: Collection[str] = (),
    dates: Collection[str] | None = None,
    header: Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
) -> dict[str, np.ndarray]:
    """Read (rows,) columns from a text table or an Excel workbook, as a problem file's data are read.

    Args:
        values: The measured columns. They are float64, with NaN where a value is missing.
        inputs: Columns with a value in every row: numbers, labels (str), dates (datetime64) or clock times
            (timedelta64).
        labels: More input columns, which hold labels even where those look like numbers.
        dates: More input columns, in which numbers stand for dates: 20240301, or a spreadsheet's count of days.
        header: The names of all columns in order, for a table without a header row.
        decimal, encoding, sheet, date_order: In place of detection: "." or ","; a codec's name; a sheet's name or
            number from 1; "dmy", "mdy" or "ymd".

    Raises:
        ValueError: for any bad or ambiguous input, with the line, the cause and the remedy.
    """
    values, inputs, labels = map(_listed, (values, inputs, labels))
    dates = None if dates is None else _listed(dates)
    try:
        table = read_columns(
            Path(path).expanduser(),
            list(dict.fromkeys([*inputs, *labels, *(dates or ()), *values])),
            may_be_empty=values,
            may_be_text=[*inputs, *(dates or ())],
            labels=labels,
            dates=dates,
            header=header,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            date_order=date_order,
        )
    except Refusal as error:
        raise ValueError(_for_python(str(error))) from None
    for doubt in table.doubts:
        warnings.warn(_for_python(doubt), stacklevel=2)
    return table.values


def _listed(given: str | Collection[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _for_python(message: str) -> str:
    return re.sub(r"problem\.data\.(\w+)", r"the argument \1", message)
