"""Write tables that spreadsheets open safely."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..storage.files import replacing

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    "|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?"
)
_FORMULA = re.compile(r"[\t\r\n]|\s*([=+\-@＝＋－＠]|#.*[!?]$|#n/a$|(true|false)\s*$)", re.IGNORECASE)
_VALUE = re.compile(rf"(?=.*\d)([\d\s.,:/%$€£¥()+-]|(?<=[\d.])[et](?=[\d+-])|{_MONTH}|[ap]m$)+", re.IGNORECASE)


def _spreadsheet_cell(value: object) -> object:
    # Quoting does not stop a spreadsheet from evaluating a cell; a leading apostrophe does.
    if isinstance(value, str) and (_FORMULA.match(value) or _VALUE.fullmatch(value)):
        return "'" + value
    return value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 with the byte-order mark that Excel needs. None is an empty cell.

    Text that a spreadsheet would take for a formula, number or date gets a leading apostrophe. The file takes
    its name only once it is complete.
    """
    with replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8-sig")(file, "backslashreplace"))
        writer.writerow(map(_spreadsheet_cell, header))
        writer.writerows(map(_spreadsheet_cell, row) for row in rows)
