"""Clock times, durations and months, in text and in workbooks."""

import datetime as dt
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_eki.tables import workbook
from torch_eki.tables.read_table import read_table

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def minutes(table):
    def read(cells, heading="time", sites=None):
        rows = [f"{site};{cell};1" for site, cell in zip(sites or "a" * len(cells), cells, strict=True)]
        times = table("\n".join([f"site;{heading};conc", *rows]), inputs=["site", "time"])["time"]
        return [time / dt.timedelta(minutes=1) for time in times]

    return read


@pytest.mark.parametrize(
    "cells, expected",
    [
        ("0:00|5:00|55:00|1:00:00|1:05:00", [0, 5, 55, 60, 65]),
        ("30:00|1:00:00|30:00|1:00:00", [30, 60, 30, 60]),
        ("1:05:00|1:00:00|55:00|50:00", [65, 60, 55, 50]),
        ("0:30|1:29.4|2:00", [0.5, 1.49, 2]),
        ("8:30|8:45:30|9:00", [510, 525.5, 540]),
        ("22:00|23:00|24:00:00|25:00:00", [1320, 1380, 1440, 1500]),
        ("23:00:00|1900-01-01 01:00:00|1900-01-02 00:00:00", [1380, 1500, 2880]),
        ("23:00:00|1.01:00:00|2 days, 0:00:00|3 days 00:00:00", [1380, 1500, 2880, 4320]),
        ("-0:05:00|0:00:00|0:05:00", [-5, 0, 5]),
        ("0:00|1:00|4:00|18:00|0:00|1:00|4:00|18:00", [0, 60, 240, 1080] * 2),
        ("18:00|2:00|9:00|4:00", [1080, 120, 540, 240]),
    ],
)
def test_a_column_of_times_is_read_as_a_whole(minutes, cells, expected):
    assert minutes(cells.split("|")) == pytest.approx(expected)


def test_a_heading_may_say_minutes_and_seconds(minutes):
    assert minutes(["0:30", "75:00"], "Time (mm:ss)") == [0.5, 75]
    assert minutes(["0:30", "75:00"], "Time (hh:mm)") == [30, 4500]


def test_times_in_two_forms_and_no_order_are_refused(minutes):
    with pytest.raises(ValueError, match="line 2: .*'time'.*hours:minutes:seconds"):
        minutes(["55:00", "1:00:00", "5:00", "2:00:00"])


@pytest.mark.parametrize(
    "hours, sites, expected",
    [
        ([22, 23, 0, 1], None, [22, 23, 24, 25]),
        ([1, 0, 23, 22], None, [25, 24, 23, 22]),
        ([23, 23, 1, 1], "abab", [23, 23, 25, 25]),
        ([22, 23, 1, 2], "abcd", [22, 23, 25, 26]),
        ([23, 1, 0, 2], "aabb", [23, 25, 24, 26]),
        ([23, 1, 23, 1], None, [23, 25, 23, 25]),
        ([8, 14, 20, 2, 8, 14, 20, 2], None, list(range(8, 51, 6))),
    ],
)
def test_a_clock_runs_on_past_midnight_and_says_so(minutes, hours, sites, expected):
    with pytest.warns(UserWarning, match="after midnight.*counted on from 24:00"):
        assert minutes([f"{hour}:00" for hour in hours], sites=sites) == [60 * hour for hour in expected]


def test_a_clock_that_starts_again_may_be_another_series(minutes, table):
    cells = ["0:00", "6:00", "12:00", "18:00"] * 2
    assert minutes(cells, sites="aaaabbbb") == [0, 360, 720, 1080] * 2
    with pytest.warns(UserWarning, match="line 6: .*after midnight.*as written"):
        assert minutes(cells) == [0, 360, 720, 1080] * 2
    with pytest.warns(UserWarning, match="line 4: .*after midnight.*as written"):
        assert minutes(["14:00", "18:00", "8:00", "10:00"]) == [840, 1080, 480, 600]
    found = table("day,time,conc\n2024-03-01,23:00,1\n2024-03-02,1:00,2", inputs=["day", "time"])
    assert found["time"][1] == dt.timedelta(hours=1)


@pytest.mark.parametrize("cells", ["Dec-23 Jan-24", "dec/23 jan/24", "12/2023 01/2024", "2023-Dec 2024-Jan"])
def test_months(table, cells):
    text = "time,conc\n" + "".join(f"{cell},1\n" for cell in cells.split())
    assert table(text)["time"] == [dt.datetime(2023, 12, 1), dt.datetime(2024, 1, 1)]


def test_months_that_may_be_days_are_refused(table):
    with pytest.raises(ValueError, match="line 2: .*day of a month"):
        table("time,conc\nJan-24,1\nJan-25,2")


def saved(path, cells, number_format="General", change=lambda book: None):
    """A workbook with `cells` as its times."""
    book = pytest.importorskip("openpyxl", reason="needs the excel extra").Workbook()
    book.active.append(["time", "conc"])
    for row, cell in enumerate(cells, 2):
        book.active.append([cell, row])
        book.active.cell(row, 1).number_format = number_format
    change(book)
    book.save(path := path / "lab.xlsx")
    return path


@pytest.mark.parametrize("number_format", ["h:mm", "[h]:mm:ss", "mm:ss.0", "d h:mm", "[$-F400]h:mm:ss\\ AM/PM"])
def test_a_workbooks_times_keep_their_microseconds_and_pass_24_hours(tmp_path, number_format):
    seconds = [0, 0.000025, 1.0004, 86_399, 90_000, 200_000.5]
    found = read_table(saved(tmp_path, [one / 86_400 for one in seconds], number_format), "conc", "time")
    assert (found["time"] / np.timedelta64(1, "s")).tolist() == seconds


@given(moment=st.datetimes(dt.datetime(1930, 1, 1), dt.datetime(2100, 1, 1)), from_1904=st.booleans())
def test_a_count_of_days_with_15_digits_gives_its_date(moment, from_1904):
    openpyxl = pytest.importorskip("openpyxl", reason="needs the excel extra")
    moment = moment.replace(microsecond=moment.microsecond // 100 * 100)
    days = (moment - dt.datetime(*(1904, 1, 1) if from_1904 else (1899, 12, 30))) / dt.timedelta(1)
    cell = openpyxl.Workbook().active.cell(1, 1, float(f"{days:.15g}"))
    cell.number_format = "yyyy-mm-dd hh:mm"
    assert workbook._value(cell, from_1904) == moment


@pytest.mark.parametrize("number_format", ["General", "yyyy-mm-dd"])
def test_days_are_counted_from_the_workbooks_own_epoch(tmp_path, number_format):
    path = saved(tmp_path, [43890], number_format, lambda book: setattr(book, "epoch", dt.datetime(1904, 1, 1)))
    assert read_table(path, "conc", dates="time")["time"].tolist() == [dt.datetime(2024, 3, 1)]


def test_hidden_rows_are_read_and_named(tmp_path):
    path = saved(tmp_path, [1, 2, 3, 4], change=lambda book: book.active.row_dimensions.group(3, 4, hidden=True))
    with pytest.warns(UserWarning, match="hidden or filtered out.*lines 3-4"):
        assert read_table(path, "conc", "time")["time"].tolist() == [1, 2, 3, 4]


def with_stored(path, values):
    """Give the formulas stored values, as XlsxWriter does. Like it, openpyxl asks for a calculation on opening."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
    for value in values:
        sheet = sheet.replace(b"<v/>", b"<v>%d</v>" % value, 1)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {"xl/worksheets/sheet1.xml": sheet}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("stored", [[], [0, 0]])
@pytest.mark.parametrize("values, inputs", [("conc", "time"), ("time", "conc"), ("time", ())])
def test_formulas_that_were_never_computed_are_refused(tmp_path, stored, values, inputs):
    with pytest.raises(ValueError, match="line 2: .*the formula '=B2-2', which was never computed"):
        read_table(with_stored(saved(tmp_path, ["=B2-2", "=B3-2"]), stored), values, inputs)


def test_formulas_that_were_given_their_values_are_read(tmp_path):
    assert read_table(with_stored(saved(tmp_path, ["=B2-2", "=B3-2"]), [0, 1]), "time")["time"].tolist() == [0, 1]


def test_an_oversized_sheet_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    path = saved(tmp_path, [1], change=lambda book: book.active.cell(1_000_000, 6, "stray"))
    monkeypatch.delattr("openpyxl.load_workbook")
    with pytest.raises(ValueError, match="at most 5,000,000 cells"):
        read_table(path, "conc")
