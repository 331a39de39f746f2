"""From cells of text to dates and clock times. The order of day and month is never guessed."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from .messages import LEAVE_OUT, refusal, shown
from .numbers import plain

ORDERS = ("dmy", "mdy", "ymd")
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800, "years": 31_557_600}

_DAY_ZERO = np.datetime64("1899-12-30", "us")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:length]: i for i, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)}
_MONTH = "|".join(sorted(_MONTH_NUMBERS, key=len, reverse=True))
_CLOCK = r"(?P<clock>\d{1,5}:\d\d(?::\d\d)?(?:[.,]\d+)?|\d\d?(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?)?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<date>"
    r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?|\d{4}-(?:0[1-9]|1[0-2])|\d\d?(?P<b>[-/]|\. ?)\d\d?(?P=b)(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- /]?(?:{_MONTH})\.?,?[- /]?(?:\d{{4}}|\d\d)"
    rf"|(?:{_MONTH})\.?[- /](?:\d\d?(?:st|nd|rd|th)?,?[- /])?\d{{4}}|\d{{4}}[- /](?:{_MONTH})[- /]\d\d?)"
)
_MOMENT = re.compile(rf"{_DATE}(?:(?:t|,? ){_CLOCK} ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?")
_TIME_OF_DAY = re.compile(_CLOCK)


def is_time(cell: str) -> bool:
    """Whether a cell has the form of a date, a clock time, or both."""
    return _match(cell) is not None


def to_times(place: Path | str, name: str, cells: Sequence[str], lines: Sequence[int], order: str | None) -> np.ndarray:
    """Return datetime64 for dates, or timedelta64 since midnight for clock times. A time with a zone becomes UTC."""

    def refuse(row: int, expected: str, fix: str = f"Correct the cell, or {LEAVE_OUT}", why: str = "") -> ValueError:
        return refusal(place, lines[row], f"{expected} in column {name!r}", shown(cells[row]) + why, fix)

    parts: list[dict[str, str]] = []
    for row, cell in enumerate(cells):
        if (match := _match(cell)) is None:
            raise refuse(row, "a date or a clock time")
        parts.append(match.groupdict(""))
        for key, meaning in (("date", "a date"), ("zone", "a time zone")):
            if bool(parts[row].get(key)) != bool(parts[0].get(key)):
                raise refuse(row, f"{meaning} in every cell or in none")
    clocks = [_clock(part) for part in parts]
    if None in clocks:
        raise refuse(clocks.index(None), "a possible clock time")
    since_midnight = np.array(clocks, "timedelta64[us]")
    if "date" not in parts[0]:
        return since_midnight

    texts = [part["date"] for part in parts]
    # Where dates are written with points, the day comes first.
    orders = [order] if order else ["dmy"] if all("." in text for text in texts) else ORDERS
    readings = [{text: _date(text, one) for text in set(texts)} for one in orders]
    dates = [[reading[text] for text in texts] for reading in readings]
    possible = [reading for reading in dates if None not in reading]
    if not possible:
        raise refuse(max(reading.index(None) for reading in dates), "a possible date, in the order of the others,")
    for row, options in enumerate(zip(*possible, strict=True)):
        if len(set(options)) > 1:
            why = f", which is ambiguous: {' or '.join(sorted({f'{option:%Y-%m-%d}' for option in options}))}"
            raise refuse(row, "a date with one reading", "Set problem.data.date_order to dmy, mdy or ymd", why)
    return np.array(possible[0], "datetime64[us]") + since_midnight


def numbers_as_dates(numbers: np.ndarray) -> np.ndarray:
    """Read (rows,) numbers as 20240301, or as a spreadsheet's count of days. NaT where one is neither."""
    found = np.full(len(numbers), "NaT", "datetime64[us]")
    counts = (numbers > 60) & (numbers < 100_000)  # spreadsheets disagree about the days before March 1900
    found[counts] = _DAY_ZERO + np.round(numbers[counts] * 86_400_000).astype("timedelta64[ms]")
    for number in np.unique(numbers[(numbers >= 1e7) & (numbers < 1e8) & (numbers % 1 == 0)]):
        digits = f"{number:.0f}"
        found[numbers == number] = _date(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", "ymd")
    return found


def elapsed(times: np.ndarray, origin: np.generic, unit: str) -> np.ndarray:
    """Return the float64 number of `unit`s from `origin` to each of `times`."""
    return (times - origin) / np.timedelta64(UNITS[unit], "s")


def _match(cell: str) -> re.Match[str] | None:
    text = " ".join(plain(cell).lower().split())
    return _MOMENT.fullmatch(text) or _TIME_OF_DAY.fullmatch(text)


def _clock(part: dict[str, str]) -> timedelta | None:
    fields = [float(field) for field in (part["clock"] or "0").replace(",", ".").split(":")]
    # "12:30" is hours and minutes. Only a stopwatch's "12:30.5" is minutes and seconds.
    stopwatch = len(fields) == 2 and re.search("[.,]", part["clock"]) is not None
    hours, minutes, seconds = [0, *fields] if stopwatch else [*fields, 0, 0][:3]
    if part["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (part["half"] == "p")
    if (minutes >= 60 and not stopwatch) or seconds > 60 or ("date" in part and hours > 24):
        return None
    if zone := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", part.get("zone", "")):
        minutes -= int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _date(text: str, order: str) -> datetime | None:
    """The date that `text` means where its form leaves the `order` open; None if there is no such date."""
    fields = re.findall(r"\d+", text)
    if month := re.search(_MONTH, text):
        year, day = fields[:2] if len(fields[0]) == 4 and len(fields) > 1 else (fields[-1], [*fields[:-1], "1"][0])
        fields, order = [year, str(_MONTH_NUMBERS[month[0]]), day], "ymd"
    elif len(fields[0]) == 4:
        fields, order = [*fields, "1"][:3], "ymd"
    elif order == "ymd" and (len(fields[2]) == 4 or len(fields[0]) == 1):
        return None
    year, month_number, day = (fields[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    try:
        return datetime(century + int(year), int(month_number), int(day))
    except ValueError:
        return None
