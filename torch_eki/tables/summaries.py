"""Find the rows that sum up those above them, such as a mean and a standard deviation.

There are two signs: a word such as "Total" in the row, and numbers that are a statistic of the rows above. A row with
both is left out. With the word alone it is refused, and with the numbers alone it raises a doubt, if chance is
unlikely to have given them.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .account import Account, Reason
from .layout import name_key
from .lines import Kind, Lines
from .messages import LEAVE_OUT
from .numbers import is_missing, parse_number

_WORDS = {
    "mean": "mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde|среднее|平均值?",
    "sum": "(grand |sub)?total[se]?|sum|summe|gesamt|somme|suma|somm?a|totaal|итого|сумма|合计|合計",
    "median": "median",
    "minimum": "min(imum)?",
    "maximum": "max(imum)?",
    "count": "count",
    "standard deviation": r"st(d|andard)?\.? ?dev(iation)?",
}
# These may as well be a state, a region or an element.
_SHORT_WORDS = {
    "standard deviation": r"s\.?d|std",
    "standard error": r"s\.?e\.?m?",
    "variance": "var(iance)?",
    "coefficient of variation": r"%? ?(cv|rsd) ?\(?%?\)?",
    "count": "n",
    "quartile": "(25|50|75) ?%|q[13]",
    "sum": "[σ∑]",  # the first is Σ, in lower case
}
_NAMES = [
    *((name, True, re.compile(rf"({words})[.:]?")) for name, words in _WORDS.items()),
    *((name, False, re.compile(rf"({words})[.:]?")) for name, words in _SHORT_WORDS.items()),
    *((name, False, re.compile(rf"({words})\b.*")) for name, words in _WORDS.items()),  # "Mean of A", but "Total P"
]

_MOST_CLOSING_ROWS = 10
_FEWEST_ROWS = 2  # that a statistic sums up
# By the chance that measurements look like a summary. Under the first they are left out. Under the second they are
# kept with a doubt, if the row also differs in form from those above.
_SURE, _SUSPECT = 1e-3, 0.1
_LIKELY = 0.005  # under this, a row just below a summary is left out as well
# The chance is counted for these. The others are always a value of the column, or a small whole number.
_TELLING = ("mean", "sum", "standard deviation", "standard error", "variance", "coefficient of variation")


def without_summaries(lines: Lines, blocks: Sequence[list[int]], account: Account) -> list[int]:
    """Return the indices of the rows of all `blocks` that are measurements."""
    kept: list[int] = []
    with np.errstate(all="ignore"):  # a statistic that overflows, or divides by 0, matches nothing
        for block in blocks:
            rows = _without_named(lines, block, _named(lines, block), kept, account)
            kept += _without_unnamed(lines, rows, account)
    return kept


class Named(NamedTuple):
    """The statistic that a cell names, and whether it is `sure` to mean nothing else."""

    statistic: str
    sure: bool


@lru_cache(4096)
def named_statistic(cell: str) -> Named | None:
    key = name_key(cell)
    return next((Named(name, sure) for name, sure, words in _NAMES if words.fullmatch(key)), None)


class _Statistics:
    """Those of some rows, column by column. If `rounded`, they may have been taken before the rows were rounded."""

    def __init__(self, lines: Lines, rows: Sequence[int], rounded: bool = False) -> None:
        self.lines, self.rows, self.rounded = lines, rows, rounded
        self._columns: dict[int, tuple[np.ndarray, dict[str, list[float]]]] = {}

    @cached_property
    def _numeric(self) -> list[tuple[int, bool]]:
        """The place among the wanted cells of each column of numbers, and whether it is measured."""
        wanted = self.lines.wanted
        numeric = (pair for pair in enumerate(wanted.columns) if pair[1] in wanted.telling)
        return [(place, column in wanted.measured) for place, column in numeric if column not in wanted.times]

    def matched_by(self, row: int) -> dict[str, float]:
        """The statistics that all of a row's measurements are, each with the chance of that for a true row."""
        found: dict[str, float] | None = None
        for place, measured in sorted(self._numeric, key=lambda pair: not pair[1]):
            if (read := _number(self._cell(row, place))) is None:
                continue
            chances = self._chances(place, *read)
            if measured:
                found = chances if found is None else {n: c * chances[n] for n, c in found.items() if n in chances}
            elif found:  # an input may hold the statistic too, or anything else
                found = {name: chance * chances.get(name, 1) for name, chance in found.items()}
            if not found:
                break
        return found or {}

    def explain(self, row: int) -> bool:
        """Whether a row below a known summary is one more."""
        return min(self.matched_by(row).values(), default=1) < _LIKELY and not self.goes_on(row)

    def goes_on(self, row: int) -> bool:
        """Whether a row has a new input, which is neither a statistic nor that of the row above."""
        inputs = [(place, self._cell(row, place)) for place, measured in self._numeric if not measured]
        new = [(place, _number(cell)) for place, cell in inputs if cell != self._cell(self.rows[-1], place)]
        return any(read and not self._chances(place, *read) for place, read in new)

    def _cell(self, row: int, place: int) -> str:
        return (self.lines.picked[row] or ())[place]

    def _chances(self, place: int, value: float, last_digit: float) -> dict[str, float]:
        if place not in self._columns:
            values = np.array([_value(self._cell(row, place)) for row in self.rows])
            values = values[np.isfinite(values)]
            self._columns[place] = values, _statistics(values) if len(values) >= _FEWEST_ROWS else {}
        values, statistics = self._columns[place]
        if self.rounded and statistics:
            last_digit += min((_number(self._cell(row, place)) or (0, math.inf))[1] for row in self.rows[:10])
        slack = 0.51 * last_digit + 1e-12 * abs(value)
        names = [name for name, forms in statistics.items() if any(abs(value - form) <= slack for form in forms)]
        if not names:
            return {}
        # A true row is taken to fall anywhere in the column's range, on the grid of its values.
        values = np.append(values, value)
        step = max(2 * slack, _grid(values))
        return {name: step / (np.ptp(values) + step) if name in _TELLING else 1.0 for name in names}


def _statistics(values: np.ndarray) -> dict[str, list[float]]:
    mean, deviations = values.mean(), np.array([values.std(ddof=1), values.std()])
    return {
        "mean": [mean],
        "sum": [values.sum()],
        "standard deviation": [*deviations],
        "standard error": [*deviations / math.sqrt(len(values))],
        "variance": [*deviations**2],
        "coefficient of variation": [deviations[0] / mean, 100 * deviations[0] / mean],
        "median": [float(np.median(values))],
        "quartile": [*np.percentile(values, [25, 50, 75])],
        "minimum": [values.min()],
        "maximum": [values.max()],
        "count": [len(values)],
    }


def _grid(values: np.ndarray) -> float:
    """The largest step of which all (count,) `values` are multiples, to nine digits."""
    if not 1e-290 < (largest := np.abs(values).max()) < 1e290:
        return 1e290
    unit = 10.0 ** (math.floor(math.log10(largest)) - 8)
    return unit * float(np.gcd.reduce(np.round(values / unit).astype(np.int64)))


def _value(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return (_number(cell) or (math.nan,))[0]


def _number(cell: str) -> tuple[float, float] | None:
    """A cell's number and the worth of its last digit. A lone comma is taken for a decimal mark."""
    for mark in ",." if cell.count(",") == 1 and cell.rfind(",") > cell.rfind(".") else ".,":
        if (value := parse_number(cell, mark)) is not None and math.isfinite(value):
            decimals = re.search(rf"[{mark}](\d*)", cell)
            power = re.search(r"[eEdD]([+-]?\d{1,3})\W*$", cell)
            return value, float(Decimal(10) ** (int(power[1] if power else 0) - len(decimals[1] if decimals else "")))
    return None


def _without_named(
    lines: Lines, rows: list[int], named: dict[int, Named], earlier: Sequence[int], account: Account
) -> list[int]:
    """Take out the rows that are `named` for a statistic, of their own group of rows or of all."""
    if not named:
        return rows
    closing = set(takewhile(named.__contains__, rows[: -_MOST_CLOSING_ROWS - 1 : -1]))
    kept: list[int] = []
    group, after_summary = 0, False  # where in `kept` the rows since the last summary begin
    for row in rows:
        odd, name = lines.kinds[row] is Kind.ODD, named.get(row)
        if name is None and after_summary and _Statistics(lines, kept[group:]).explain(row):
            continue
        if name is None or not (odd or name.sure or after_summary):
            group, after_summary = len(kept) if after_summary else group, False
            kept.append(row)
            continue
        summed = [kept[group:], *([kept, [*earlier, *kept]] if row in closing else [])]
        holds = any(name.statistic in _Statistics(lines, some, rounded=True).matched_by(row) for some in summed)
        expected = after_summary or row in closing
        if (odd and expected) or (holds and (expected or name.statistic in _TELLING)):
            after_summary = True
        elif odd:
            raise lines.table.error(row, "a row of numbers", f"Correct it, or {LEAVE_OUT}")
        elif expected:
            fix = f"Change its label if it is a measurement, or {LEAVE_OUT}"
            raise lines.table.error(row, "a measurement", fix, "what looks like a summary row: ")
        else:  # the word is one of the table's labels, as a measured "total" is
            if name.statistic in _TELLING and name.statistic != "sum":
                fix = f"If it sums up other rows, {LEAVE_OUT}. If not, change its label"
                account.doubt(row, f"is not the {name.statistic} of the rows above, and so is kept. {fix}")
            others = {i: one for i, one in named.items() if one != name or lines.kinds[i] is Kind.ODD}
            return _without_named(lines, rows, others, earlier, account)
    account.leave_out({*rows} - {*kept}, Reason.SUMMARY)
    return kept


def _named(lines: Lines, rows: Sequence[int]) -> dict[int, Named]:
    """The rows that name a statistic, but not in a column where the first row does: that lists statistics or units."""
    first = lines.cells(rows[0])[: lines.layout.width]
    listing = {i for i, cell in enumerate(first) if (name := named_statistic(cell)) and name.sure}
    words = set(re.findall(r"[^\W\d]{2,}", "\n".join(lines.table.lines[rows[0] : rows[-1] + 1])))
    found = {}
    for row in rows if any(map(named_statistic, words)) else rows[-_MOST_CLOSING_ROWS:]:
        cells = enumerate(lines.cells(row)[: lines.layout.width])
        if names := [name for i, cell in cells if i not in listing and (name := named_statistic(cell))]:
            found[row] = max(names, key=lambda name: name.sure)
    return found


def _without_unnamed(lines: Lines, rows: list[int], account: Account) -> list[int]:
    """Take out the longest run of closing rows that are each another statistic of all the rows above them."""
    for count in range(min(_MOST_CLOSING_ROWS, len(rows) - _FEWEST_ROWS), 0, -1):
        above, closing = rows[:-count], rows[-count:]
        if len(above) > 10_000 and not _stands_out(lines, above, closing[0]):
            continue  # nobody sums up so long a table without a label, and the test takes time
        statistics, chance, names = _Statistics(lines, above), 1.0, list[str]()
        for row in closing:
            options = {name: one for name, one in statistics.matched_by(row).items() if name not in names}
            if not options or statistics.goes_on(row):
                break
            names.append(min(options, key=options.__getitem__))
            chance *= options[names[-1]]
        else:
            if not ({*names} & {"mean", "sum"} or any(map(named_statistic, lines.cells(closing[0])))):
                continue
            if chance < _SUSPECT and all(lines.kinds[row] is Kind.ODD for row in closing):
                account.leave_out(closing, Reason.SUMMARY)  # without their inputs they are no measurements anyway
                return above
            stands_out = _stands_out(lines, above, closing[0])
            if names[0] not in _TELLING and not stands_out:
                continue  # a true last row is often the largest so far
            what = f"and the {count - 1} below it hold" if count > 1 else "holds"
            what = f"{what.replace('the 1 below', 'the row below')} the {' and '.join(names)} of the rows above"
            if chance < _SURE:
                account.leave_out(closing, Reason.SUMMARY)
                fix = f"To confirm that, {LEAVE_OUT}. To keep a measurement, move it up"
                account.doubt(closing[0], f"{what}, and so {'are' if count > 1 else 'is'} left out. {fix}")
                return above
            if chance < _SUSPECT and stands_out:
                fix = f"If that is no accident, {LEAVE_OUT}. If it is, move the row up"
                account.doubt(
                    closing[0], f"{what}, but may be measured, and so {'are' if count > 1 else 'is'} kept. {fix}"
                )
                return rows
    return rows


def _stands_out(lines: Lines, above: Sequence[int], row: int) -> bool:
    """Whether a row follows the only blank line, or has a label or a gap unlike those of the rows above."""
    if lines.kinds[row] is Kind.ODD or any(map(named_statistic, lines.cells(row))):
        return True
    if lines.kinds[row - 1] is Kind.BLANK and Kind.BLANK not in lines.kinds[above[0] : above[-1]]:
        return True
    sample = [lines.cells(other) for other in above[-100:]]
    for column, cell in enumerate(lines.cells(row)):
        cells = Counter(other[column].strip() for other in sample if column < len(other))
        forms = {_form(other) for other in cells}
        is_new_label = _form(cell) == "word" and cell.strip() not in cells and min(cells.values(), default=0) > 1
        if column not in lines.wanted.measured and (is_new_label or (len(forms) == 1 and _form(cell) not in forms)):
            return True
    return False


def _form(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    return "numbered" if re.search(r"\d", cell) else "word" if len(cell.strip()) > 1 else "letter"
