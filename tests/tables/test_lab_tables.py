"""Labels, dates, clock times and workbooks."""

import datetime as dt
import math
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_eki.tables import workbook
from torch_eki.tables.read_table import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, inputs="x", **options):
        (tmp_path / "lab.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return {name: c.tolist() for name, c in read_table(tmp_path / "lab.csv", "y", inputs, **options).items()}

    return read


@pytest.mark.parametrize(
    "text, labels",
    [
        ("x,y\ncontrol,1\n10 mg,2\nnone,3\nSee the lab book,", ["control", "10 mg", "none"]),
        ("Rate,500\nx,y\nname,mg/L\na,1\nx,y\nb,2\nc,3", ["a", "b", "c"]),
        ("y;x\n1;Well #1\n2;Well #2\n3;5 % salt", ["Well #1", "Well #2", "5 % salt"]),
        ('x y\n"North well" 1\nSu\u0308d 2\nNA 3', ["North well", "Süd", "NA"]),
        ('x,y\n"#1",1\n"a, b",2\n c ,3', ["#1", "a, b", "c"]),
    ],
)
def test_labels_stay_as_they_were_typed(read, text, labels):
    assert read(text) == {"x": labels, "y": [1, 2, 3]}


def test_labels_that_look_like_numbers_are_declared(read):
    assert read("x,y\n007,1\n1.10,2", (), labels=["x"])["x"] == ["007", "1.10"]


def test_a_labelled_row_keeps_its_place_when_its_value_is_missing(read):
    found = read("x,y\na,\nb,NA\nc,3")
    assert found["x"] == ["a", "b", "c"]
    np.testing.assert_array_equal(found["y"], [math.nan, math.nan, 3])


def test_labels_in_a_code_page_are_not_guessed_in_silence(read):
    content = "x,y\nМизо,1".encode("cp1251")
    with pytest.warns(UserWarning, match="cp1252"):
        read(content)
    assert read(content, encoding="cp1251")["x"] == ["Мизо"]


@given(
    moments=st.lists(st.datetimes(dt.datetime(1970, 1, 1), dt.datetime(2060, 1, 1)), max_size=4),
    form=st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S",
            "%Y/%m/%d %H:%M:%S",
            "%d.%m.%Y %H:%M:%S",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%y %H:%M:%S",
            "%A, %B %d, %Y %I:%M:%S%p",
        ]
    ),
)
def test_dates_come_back_from_every_form(tmp_path_factory, moments, form):
    moments = [moment.replace(microsecond=0) for moment in (*moments, dt.datetime(2024, 3, 13))]  # 13 is no month
    path = tmp_path_factory.getbasetemp() / "dates.csv"
    path.write_text("x;y\n" + "".join(f"{moment:{form}};1\n" for moment in moments))
    assert read_table(path, "y", "x")["x"].tolist() == moments


@pytest.mark.parametrize(
    "cell, options, expected",
    [
        ("01/02/2024", {"date_order": "dmy"}, dt.datetime(2024, 2, 1)),
        ("01/02/2024", {"date_order": "mdy"}, dt.datetime(2024, 1, 2)),
        ("24/02/01", {"date_order": "ymd"}, dt.datetime(2024, 2, 1)),
        ("2024-03-01T00:30-01:30", {}, dt.datetime(2024, 3, 1, 2)),
        ("Mar 2024", {}, dt.datetime(2024, 3, 1)),
        ("8:30", {}, dt.timedelta(hours=8.5)),
        ("12:15 am", {}, dt.timedelta(minutes=15)),
        ("36:00:01.5", {}, dt.timedelta(hours=36, seconds=1.5)),
        ("02:03.5", {}, dt.timedelta(seconds=123.5)),
    ],
)
def test_dates_and_clock_times(read, cell, options, expected):
    assert read(f"x,y\n{cell},1", **options)["x"] == [expected]


@pytest.mark.parametrize(
    "rows, message",
    [
        ("01/02/2024,1", "line 2: .*ambiguous: 2024-01-02 or 2024-02-01.*date_order"),
        ("24/03/01,1", "ambiguous"),
        ("13/02/2024,1\n02/13/2024,1", "line 3: .*possible date"),
        ("2024-02-30,1", "possible date"),
        ("8:30,1\n8:75,2", "line 3: .*possible clock time"),
        ("2024-02-01,1\n8:30,2", "line 3: .*a date in every cell"),
        ("2024-02-01 8:30Z,1\n2024-02-01 9:30,2", "line 3: .*time zone"),
        ("1,1\n2,2\n1O,3", "line 4: .*finite number.*labels"),
        ("1,1\nl0,2", "line 3: .*finite number"),
        ("5 min,1\n10 min,2", "line 2: .*finite number"),
        ("a,1\nb,2\n3,3", "line 4: .*the number '3'.*labels"),
        ("a,1\n,2", "line 3: .*a label.*empty"),
    ],
)
def test_what_is_doubtful_is_refused(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read(f"x,y\n{rows}")


@pytest.mark.parametrize("cell, hour", [("45352", 0), ("45352.75", 18), ("20240301", 0), ("2024-03-01", 0)])
def test_numbers_stand_for_dates_where_that_is_declared(read, cell, hour):
    assert read(f"x,y\n{cell},1", (), dates="x")["x"] == [dt.datetime(2024, 3, 1, hour)]


@pytest.mark.parametrize("cell", ["20240230", "7", "1709251200"])
def test_a_number_that_is_no_date_is_refused(read, cell):
    with pytest.raises(ValueError, match="line 3: expected a date"):
        read(f"x,y\n45352,1\n{cell},2", dates="x")


@pytest.mark.filterwarnings("error")
def test_dates_that_lost_their_format_and_respelt_labels_raise_a_doubt(read):
    with pytest.warns(UserWarning, match="'45352' may stand for 2024-03-01.*dates"):
        assert read("Start date,y\n45352,1", "start date")["start date"] == [45352]
    with pytest.warns(UserWarning, match="'control' and 'Control.'.*two labels"):
        read("x,y\ncontrol,1\nControl.,2")
    read("date,y\n45352,1", "date", dates=[])
    read("date,y\n1990.5,1", "date")
    read("x,y\n45352,1")
    read("x,y\nAa,1\nAA,2")
    read("x,y\nAaBb,1\nAABB,2", labels="x")


def test_names_hold_spaces_where_wider_gaps_part_the_columns(read):
    assert read("Well depth (m)   Time of day   y\n  12.5   8:30   1", "well depth") == {"well depth": [12.5], "y": [1]}


def test_statistics_under_a_column_of_numbers_are_closing_notes(read):
    assert read("x,y\n1,2\n2,4\n3,6\n\nMean,4\nSD,2") == {"x": [1, 2, 3], "y": [2, 4, 6]}
    with pytest.raises(ValueError, match="line 3: expected a row of numbers"):
        read("x,y\n1,2\nMean,2\n2,4")


def test_case_tells_apart_only_short_names(read):
    assert read("t,T,y\n1,2,3", ["t", "T"]) == {"t": [1], "T": [2], "y": [3]}


@pytest.fixture
def book(tmp_path):
    openpyxl = pytest.importorskip("openpyxl", reason="needs the excel extra")

    def save(**sheets):
        made = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = made.create_sheet(title)
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / "lab.xlsx")
        return tmp_path / "lab.xlsx"

    return save


def test_a_sheet_is_found_and_read_beside_titles_and_side_sums(book):
    rows = [
        ["Run 7"],
        [],
        [None, "Day", "Clock", "Well", "y (m)"],
        [None, dt.date(2024, 3, 1), dt.time(8, 30), 'The "old" #1', 1.234, None, "mean", 7.5],
        [None, dt.date(2024, 3, 2), dt.timedelta(hours=30), "b", "#N/A"],
        [None, dt.date(2024, 3, 3), dt.time(0, 0, 1), "c", "0,5"],
    ]
    found = read_table(book(notes=[["Read me"]], run=rows), "y", ["day", "clock", "well"])
    assert found["day"].tolist() == [dt.datetime(2024, 3, day) for day in (1, 2, 3)]
    assert (found["clock"] / np.timedelta64(1, "s")).tolist() == [30600, 108000, 1]
    assert found["well"].tolist() == ['The "old" #1', "b", "c"]
    np.testing.assert_array_equal(found["y"], [1.234, math.nan, 0.5])


def test_two_sheets_that_fit_must_be_told_apart(book):
    path = book(a=[["y"], [1.234]], b=[["y"], [2]])
    with pytest.raises(ValueError, match="sheet 'a' and sheet 'b'.*sheet"):
        read_table(path, "y")
    assert read_table(path, "y", sheet="A", decimal=",")["y"] == [1.234]
    assert read_table(path, "y", sheet=3)["y"] == [2]
    with pytest.raises(ValueError, match="one of the sheets.*'c'"):
        read_table(path, "y", sheet="c")


def test_a_text_table_that_landed_in_one_column_is_read(book):
    assert read_table(book(a=[["x;y"], ["1;0,5"]]), "y", "x")["y"] == [0.5]


def test_bad_workbooks_are_refused(book, monkeypatch):
    path = book(a=[["x", "y"], [1, 2], [2, "=B2*2"]])
    with pytest.raises(ValueError, match="sheet 'a', line 3: .*never computed"):
        read_table(path, "y", "x")
    with monkeypatch.context() as patch:
        patch.setattr(workbook, "MAX_CELLS", 4)
        with pytest.raises(ValueError, match="at most 4 cells"):
            read_table(path, "y")
        patch.setitem(sys.modules, "openpyxl", None)
        with pytest.raises(ValueError, match="excel extra"):
            read_table(path, "y")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    with pytest.raises(ValueError, match="damaged"):
        read_table(path, "y")
