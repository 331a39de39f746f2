import csv
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eki.tables import decoding
from torch_eki.tables.columns import read_columns
from torch_eki.tables.writing import write_csv

NAMES = ["time", "distance", "drawdown"]
HEAD = "time,distance,drawdown\n"
BODY = "0.5,30,-0.012\n1440,90.5,1.234\n"
CLEAN = HEAD + BODY
ROWS = [[0.5, 30, -0.012], [1440, 90.5, 1.234]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, names, may_be_empty=["drawdown"], **options)

    return read


def rows(columns):
    return np.column_stack(list(columns.values.values())).tolist()


SAME = {
    "clean": CLEAN,
    "cr": CLEAN.replace("\n", "\r"),
    "crlf and dos end": CLEAN.replace("\n", "\r\n") + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": HEAD.replace(",", "\t") + BODY.replace(",", "\t\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "unusual sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "markdown": "|time|distance|drawdown|\n|---|---|---|\n|0.5|30|-0.012|\n|1440|90.5|1.234|",
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "quoted decimal commas": HEAD + '"0,5", 30, "-0,012"\n1440,"90,5","1,234"',
    "header forms": ' "TIME" ,Distance [m],ｄrawdown(m)\n' + BODY,
    "exact name wins": "time (s),time,distance,drawdown\n1,0.5,30,-0.012\n2,1440,90.5,1.234",
    "units in spaced header": "Time (min)  distance [m]  drawdown\n" + BODY.replace(",", " "),
    "two-line heading": '"time\n(min)",distance,drawdown\n' + BODY,
    "titles": "Test 3: time distance drawdown\nRate,500,\n,,\n" + CLEAN,
    "units row": HEAD + "min,(m),1/s\n" + BODY,
    "comment that names the columns": "# drawdown,distance,time\n" + CLEAN,
    "labelled comment header": "% columns: time, distance, drawdown\n% in metres\n" + BODY,
    "comments": HEAD + '0.5,30,-0.012 # a, b\n#1,2,3\n"# a, b",,\n\n1440,90.5,1.234\nEnd of data',
    "repeated header": HEAD + BODY.replace("\n", "\n\ufeff" + HEAD, 1),
    "other columns": 'id,drawdown,time,distance\nWell #1,-0.012,0.5,30\nx,,,\n"a,\nb",1.234,1440,90.5',
    "remarks": "time distance drawdown note\n0.5 30 -0.012 pump on\n1440 90.5 1.234 ok",
    "absent last note": "time,distance,drawdown,note\n" + BODY,
    "r row names": '"time" "distance" "drawdown"\n"1" 0.5 30 -0.012\n"2" 1440 90.5 1.234',
    "number forms": HEAD + '5.0D-01,+30.,\u22121.2E\u22122\n"1,440",９０.５,1.234',
    "grouped with points": SEMICOLONS.replace("1440", "1.440"),
    "grouped with spaces": SEMICOLONS.replace("1440", "1\u202f440,0"),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_forms_give_the_clean_result(read, text):
    assert rows(read(text)) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
def test_encodings_are_detected(read, encoding):
    assert rows(read(("Brünn, 12 °C\n" + CLEAN).encode(encoding))) == ROWS


def test_names_outside_ascii(read):
    assert rows(read("HO\u0308HE\n2.5", ["höhe"])) == [[2.5]]
    content = "Время\n2.5".encode("cp1251")
    assert rows(read(content, ["время"], encoding="cp1251")) == [[2.5]]
    with pytest.raises(ValueError, match="problem.data.encoding"):
        read(content, ["время"])


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("header", ["time distance drawdown", "Site 4\ntime,distance,drawdown"])
def test_savetxt(tmp_path, delimiter, header):
    np.savetxt(tmp_path / "a.txt", ROWS, delimiter=delimiter, header=header)
    assert rows(read_columns(tmp_path / "a.txt", NAMES)) == ROWS


def test_missing_values_and_lines(read):
    columns = read("drawdown,time,distance\n\n#N/A,1,5\n,2,5\nNA,,\nnan,3,5\n0.5,4,5\n")
    np.testing.assert_array_equal(columns.values["drawdown"], [math.nan] * 3 + [0.5])
    assert columns.values["time"].tolist() == [1, 2, 3, 4]
    assert columns.lines == [3, 4, 6, 7]


@pytest.mark.parametrize("text", [BODY, "Site 4\nt,r,s\n" + BODY, CLEAN, SEMICOLONS.partition("\n")[2]])
def test_header_option(read, text):
    assert rows(read(text, header=NAMES)) == ROWS


@pytest.mark.parametrize("decimal, value", [(".", 1.234), (",", 1234)])
def test_decimal_option(read, decimal, value):
    assert rows(read("time;distance;drawdown\n1;2;1.234", decimal=decimal)) == [[1, 2, value]]


@pytest.mark.parametrize(
    "content, options, message",
    [
        (BODY, {}, "line 1: .*no header row.*problem.data.header"),
        ("time,distance,level\n" + BODY, {}, "line 1: .*got no 'drawdown'"),
        ("time,distance,drawdown,Time\n1,2,3,4", {}, "line 1: .*columns 1 and 4"),
        ("time (s),time (h),distance,drawdown\n1,2,3,4", {}, "line 1: .*columns 1 and 2"),
        ("1,2,3\n" + CLEAN, {}, "line 1: .*above the header"),
        (HEAD + ",2,3", {}, "line 2: .*'time', got an empty cell"),
        (HEAD + "1,2,inf", {}, "line 2: .*finite.*'inf'"),
        (HEAD + "1,2,1e999", {}, "line 2: .*finite"),
        (HEAD + "1,2,1_0", {}, "line 2: .*'1_0'"),
        (HEAD + "1,2,10²", {}, "line 2: .*'10²'"),
        (HEAD + "1,2,5 %", {}, "line 2: .*'5 %'"),
        (HEAD + "1min,2m,3m\n" + BODY, {}, "line 2: .*'1min'"),
        (HEAD + "1,2,0,5", {}, "line 2: expected 3 cells.*got 4.*decimal comma"),
        (CLEAN + "1 2 3", {}, "line 4: expected 3 cells"),
        (CLEAN + "distance,time,drawdown\n" + BODY, {}, "line 4: expected one table"),
        ("time distance drawdown\n1 2 3\n1 3", {}, "line 3: .*ambiguous.*NA"),
        ("id time distance drawdown\nfar north bank of river 1 2 3\na 1 2 3", {}, "line 2: expected 4"),
        ("id," + HEAD + "#A,1,2,3\nB,1,2,3", {}, "line 2: .*row or a comment"),
        ("id," + HEAD + "A,1,2,3\nTotal,1,2,3", {}, "line 3: .*summary row"),
        ('time,distance,drawdown,note\n1,2,3,"\n4,5,6,"\n', {}, "line 2: .*quotation mark"),
        ("time;distance;drawdown\n1;2;1.234", {}, "line 2: .*1.234 or 1234.*problem.data.decimal"),
        ("time\tdistance\tdrawdown\n1\t2\t1,234", {}, "line 2: .*ambiguous"),
        (SEMICOLONS + "1;2;0.5", {}, "line 4: .*'0,5' on line 2"),
        (CLEAN, {"header": NAMES[::-1]}, "line 1: .*column order"),
        (BODY, {"header": ["time"]}, "problem.data.header"),
        (CLEAN, {"decimal": "comma"}, "problem.data.decimal"),
        (CLEAN, {"encoding": "ansi-ish"}, "problem.data.encoding"),
        (CLEAN.encode() + b"\xfc", {"encoding": "utf-8"}, "line 4: .*0xfc"),
        (HEAD, {}, "rows of numbers, got none"),
        (" \n", {}, "empty file"),
        (b"PK\x03\x04abc", {}, "xlsx.*CSV"),
        (bytes(range(256)), {}, "binary"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match="data.csv.*" + message):
        read(content, **options)


def test_paths_and_limits(tmp_path, read, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    for name, message in [("big.csv", "at most 150 MB"), ("absent.csv", "Check the path"), ("", "directory")]:
        with pytest.raises(ValueError, match=message):
            read_columns(tmp_path / name, NAMES)
    monkeypatch.setattr(decoding, "MAX_LINES", 2)
    with pytest.raises(ValueError, match="at most 2 lines"):
        read(CLEAN)


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    data=st.lists(st.tuples(finite, finite, finite), max_size=5),
    order=st.permutations(range(3)),
    delimiter=st.sampled_from(",;\t "),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_round_trip(tmp_path_factory, data, order, delimiter, mark, encoding, newline):
    data = [*map(list, data), [0.5, 1, 2]]  # 0.5 settles the decimal mark
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator=newline)
        writer.writerow(NAMES[i].title() for i in order)
        writer.writerows([repr(row[i]).replace(".", mark) for i in order] for row in data)
    columns = read_columns(path, NAMES)
    assert rows(columns) == data
    assert columns.lines == list(range(2, len(data) + 2))


def test_write_csv(tmp_path):
    risky = ["=x", "-k", "+a", "@b", " =x", "1e5", "1-2", "007", "12:30", "5%", "MARCH1", "true", "#N/A"]
    ordinary = ["log_T", "höhe", "k-1", "e1", "t0", "2d_model", "may", 'a,"b"', "2024-03-01_run"]
    path = tmp_path / "out.csv"
    write_csv(path, risky + ordinary, [[-1.5, -2, np.float64(-1e-7), np.float32(0.1), None, "=y"]])
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    header, row = csv.reader(path.read_text("utf-8-sig").splitlines())
    assert header == ["'" + name for name in risky] + ordinary
    assert row == ["-1.5", "-2", "-1e-07", "0.1", "", "'=y"]
