"""From cells of text to dates and clock times. The order of day and month is never guessed."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from .messages import LEAVE_OUT, refusal, shown
from .numbers import plain

ORDERS = ("dmy", "mdy", "ymd")
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800, "years": 31_557_600}

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:length]: i for i, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)}
_MONTH = "|".join(sorted(_MONTH_NUMBERS, key=len, reverse=True))
_CLOCK = r"(?P<clock>\d{1,5}:\d\d(?::\d\d)?(?:[.,]\d+)?|\d\d?(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?)?"
_DATE = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?P<date>"
    r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?|\d{4}-(?:0[1-9]|1[0-2])|\d\d?(?P<b>[-/]|\. ?)\d\d?(?P=b)(?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- /]?(?:{_MONTH})\.?,?[- /]?(?:\d{{4}}|\d\d)"
    rf"|(?:{_MONTH})\.?[- /](?:\d\d?(?:st|nd|rd|th)?,?[- /])?\d{{4}}|\d{{4}}[- /](?:{_MONTH})[- /]\d\d?"
    rf"|(?:{_MONTH})\.?[- /]'?\d\d|\d{{4}}[- /](?:{_MONTH})|(?:0?[1-9]|1[0-2])/(?:19|20)\d\d)"
)
_MOMENT = re.compile(rf"{_DATE}(?:(?:t|,? ){_CLOCK} ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?")
_TIME_OF_DAY = re.compile(rf"(?P<minus>-)?(?:(?P<days>\d{{1,4}})(?:\.(?=\d\d:\d\d:)| ?d(?:ays?)?,? ))?{_CLOCK}")
_SHORT_MONTH = re.compile(rf"({_MONTH})\.?[- /]'?(\d\d)")
_MINUTES_HEADING = re.compile(r"(?<![:a-z])(mm?|min) ?: ?(ss?|sec)\b")
# A spreadsheet's duration of a day or more, as pandas and openpyxl write it.
_DURATION_AS_DATE = re.compile(r"1900-01-(\d\d)[ T](\d\d:[\d:.]+)")


def is_time(cell: str) -> bool:
    """Whether a cell has the form of a date, a clock time, or both."""
    return _match(cell) is not None


def to_times(
    place: Path | str, name: str, cells: Sequence[str], lines: Sequence[int], order: str | None, heading: str = ""
) -> np.ndarray:
    """Return datetime64 for dates, or timedelta64 since midnight for clock times. A time with a zone becomes UTC.

    The column's `heading` may say that it holds minutes and seconds, as "Time (mm:ss)" does.
    """

    def refuse(row: int, expected: str, fix: str = f"Correct the cell, or {LEAVE_OUT}", why: str = "") -> ValueError:
        return refusal(place, lines[row], f"{expected} in column {name!r}", shown(cells[row]) + why, fix)

    if cells and any(map(_TIME_OF_DAY.fullmatch, (cells[0].strip(), cells[-1].strip()))):
        cells = [_DURATION_AS_DATE.sub(r"\1 days \2", cell) for cell in cells]
    parts: list[dict[str, str]] = []
    for row, cell in enumerate(cells):
        if (match := _match(cell)) is None:
            raise refuse(row, "a date or a clock time")
        parts.append(match.groupdict(""))
        for key, meaning in (("date", "a date"), ("zone", "a time zone")):
            if bool(parts[row].get(key)) != bool(parts[0].get(key)):
                raise refuse(row, f"{meaning} in every cell or in none")
    in_minutes = _MINUTES_HEADING.search(heading.lower()) is not None or _in_minutes(parts)
    if in_minutes is None:
        row = next(row for row, part in enumerate(parts) if _has_two_fields(part))
        why = ", which may be hours and minutes or, beside times with three parts, minutes and seconds"
        raise refuse(row, "a clock time with one reading", "Write every time as hours:minutes:seconds", why)
    clocks = [_clock(part, in_minutes) for part in parts]
    if None in clocks:
        raise refuse(clocks.index(None), "a possible clock time")
    since_midnight = np.array(clocks, "timedelta64[us]")
    if "date" not in parts[0]:
        return since_midnight

    texts = [part["date"] for part in parts]
    if (doubtful := _day_without_year(texts)) is not None:
        fix = f"Write the year in full, or list {name!r} in problem.data.labels"
        raise refuse(doubtful, "a date with one reading", fix, ", which may be a month of a year or a day of a month")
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


def numbers_as_dates(numbers: np.ndarray, from_1904: bool = False) -> np.ndarray:
    """Read (rows,) numbers as 20240301, or as a spreadsheet's count of days. NaT where one is neither."""
    found = np.full(len(numbers), "NaT", "datetime64[us]")
    # Spreadsheets disagree about the days before March 1900.
    counts = (numbers > (0 if from_1904 else 60)) & (numbers < 100_000)
    found[counts] = np.datetime64(day_zero(from_1904)) + np.round(numbers[counts] * 86_400_000).astype("m8[ms]")
    for number in np.unique(numbers[(numbers >= 1e7) & (numbers < 1e8) & (numbers % 1 == 0)]):
        digits = f"{number:.0f}"
        found[numbers == number] = _date(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", "ymd")
    return found


def day_zero(from_1904: bool) -> datetime:
    """The day from which a spreadsheet counts."""
    return datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 30)


def elapsed(times: np.ndarray, origin: np.generic, unit: str) -> np.ndarray:
    """Return the float64 number of `unit`s from `origin` to each of `times`."""
    return (times - origin) / np.timedelta64(UNITS[unit], "s")


def _match(cell: str) -> re.Match[str] | None:
    text = " ".join(plain(cell).lower().split())
    return _MOMENT.fullmatch(text) or _TIME_OF_DAY.fullmatch(text)


def _has_two_fields(part: dict[str, str]) -> bool:
    return part["clock"].count(":") == 1 and not (part["half"] or part.get("date") or part.get("days"))


def _in_minutes(parts: Sequence[dict[str, str]]) -> bool | None:
    """Whether a column's "12:30" is minutes and seconds, where it is usually hours and minutes. None if unclear.

    A stopwatch shows that by "12:30.5", or by going on from "59:00" to "1:00:00".
    """
    short = [part["clock"] for part in parts if _has_two_fields(part)]
    if any(re.search("[.,]", clock) for clock in short):
        return True
    hours = [int(part["clock"].partition(":")[0]) for part in parts if part["clock"].count(":") == 2]
    if not (short and hours) or min(hours) == 0 or any(int(clock.partition(":")[0]) >= 60 for clock in short):
        return False
    readings = {choice: list(dict.fromkeys(_clock(part, choice) for part in parts)) for choice in (False, True)}
    if readings[False] == readings[True] or None in readings[False]:
        return False
    for falling in (False, True):
        for choice, times in readings.items():
            if times == sorted((time for time in times if time is not None), reverse=falling):
                return choice
    return None


def _day_without_year(dates: Sequence[str]) -> int | None:
    """The row that shows "Jan-24" to be perhaps a day, since "Jan-25" comes next."""
    short = [(found[1], int(found[2])) for found in map(_SHORT_MONTH.fullmatch, dates) if found]
    if len(short) < len(dates) or not all(1 <= number <= 31 for _, number in short):
        return None
    return next((row for row, (a, b) in enumerate(pairwise(short)) if a[0] == b[0] and a != b), None)


def _clock(part: dict[str, str], in_minutes: bool) -> timedelta | None:
    fields = [float(field) for field in (part["clock"] or "0").replace(",", ".").split(":")]
    stopwatch = in_minutes and _has_two_fields(part)
    hours, minutes, seconds = [0, *fields] if stopwatch else [*fields, 0, 0][:3]
    if part["half"]:
        if not 1 <= hours <= 12:
            return None
        hours = hours % 12 + 12 * (part["half"] == "p")
    if (minutes >= 60 and not stopwatch) or seconds > 60 or ("date" in part and hours > 24):
        return None
    if zone := re.fullmatch(r"([+-])(\d\d):?(\d\d)?", part.get("zone", "")):
        minutes -= int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0))
    time = timedelta(int(part.get("days") or 0), hours=hours, minutes=minutes, seconds=seconds)
    return -time if part.get("minus") else time


def _date(text: str, order: str) -> datetime | None:
    """The date that `text` means where its form leaves the `order` open; None if there is no such date."""
    fields = re.findall(r"\d+", text)
    if month := re.search(_MONTH, text):
        year, day = fields[:2] if len(fields[0]) == 4 and len(fields) > 1 else (fields[-1], [*fields[:-1], "1"][0])
        fields, order = [year, str(_MONTH_NUMBERS[month[0]]), day], "ymd"
    elif len(fields) == 2 and len(fields[1]) == 4:
        fields, order = [fields[1], fields[0], "1"], "ymd"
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
