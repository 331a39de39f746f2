"""The wanted table is found among titles, notes and other tables, and each line is accounted for."""

import logging
from statistics import mean, stdev

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eki.tables.columns import read_columns
from torch_eki.tables.program import Unreadable, read_output, table_columns

pytestmark = pytest.mark.filterwarnings("error")

TABLE = "time,conc\n0,1.2\n5,0.4\n"
FILES = {
    "title between repeated headers": "Run 1\ntime,conc\n0,1.2\n\nRun 2\ntime,conc\n5,0.4\n",
    "the same from a spreadsheet": '10 mg,\ntime,conc\ns,mg/L\n0,1.2\n,\n20 mg,\n"Time","Conc"\ns,mg/L\n5,0.4\n',
    "footnote": TABLE + "\n1) measured twice\n",
    "footnote without a gap": TABLE + "1) measured twice,\n2 samples were lost,\n",
    "footnote in the measured column": "conc,time\n1.2,0\n0.4,5\n1) measured twice,\n",
    "footnote with the cells of a row": "time conc depth\n0 1.2 3\n5 0.4 3\n1 measured twice\n",
    "export stamp": TABLE + "\n2024-03-01 exported from the reader\n",
    "bare stamp": TABLE + "2024-03-01 14:22:05\n",
    "stamp in two cells": TABLE + "\n01/03/2024,14:22\n",
    "stamp between spaces": TABLE.replace(",", " ") + "Printed on 1 March 2024 by the reader\n",
    "closing settings": TABLE + "\nTemperature,25.0\nOperator,Smith\nGain,5\n",
    "units": "time,conc\ns,1000/uL\n0,1.2\n5,0.4\n",
    "units that are powers": "time,conc\n1/s,10^3/µL\n0,1.2\n5,0.4\n",
    "header in spaces, rows in commas": 'Raw data\n2\n"  Time(s)    Conc"\n0, 1.2\n5, 0.4\n',
    "header in commas, rows in tabs": "time, conc\n0\t1,2\n5\t0,4\n",
    "second of two tables": "[Spectrum]\nnm,abs\n400,0.1\n410,0.2\n\n[Kinetics]\n" + TABLE,
    "second, with no gap": "nm,abs\n400,0.1\n410,0.2\n" + TABLE,
    "far down": "nm,abs\n" + "400,0.1\n" * 1500 + "\n" + TABLE,
    "first of two tables": TABLE + "\n[Spectrum]\nnm,abs\n400,0.1\n410,0.2\n",
    "first, and the other shares its time": TABLE + "\ntime,temp\n0,20\n5,21\n",
    "first, and the other is wider": TABLE + "nm,abs,sd\n400,0.1,0.01\n",
    "first, and the other has units": TABLE + "\ntime,temp,ph\ns,K,1/1\n0,20,7\n",
    "first, and the other's headings are numbers": TABLE + "\nMinute,400,500\n0,0.1,0.2\n",
    "first, and the other has its own delimiter": TABLE + "\nnm;abs\n400;0,1\n",
    "first, and a plate's map follows": "time\tconc\tA2\n0\t1.2\t1\n5\t0.4\t1\n\nResults\n\t1\t2\nA\t0.5\t0.6\tMax V\n",
    "a word before the headings": "2 Observations\nData:  time  conc\n  0  1.2\n  5  0.4\n",
    "around another table": "time,conc\n0,1.2\n\ntime,temp\n0,20\n\ntime,conc\n5,0.4\n",
    "commented headers": "# time conc\n0 1.2\n5 0.4\n\n# time temp\n0 20\n",
    "indented tables among settings": "GAIN\tQUANT\t5\nA\tTABLE\t2\n\tPt\tTime\tConc\n\t#\ts\tmg\n\t0\t0\t1.2\n"
    "\t1\t5\t0.4\nEOC\tQUANT\t-0.29\tOpen circuit\nB\tTABLE\n\tPt\tFreq\tZ\tPhase\n\t#\tHz\tohm\tdeg\n\t0\t9\t8\t7\n",
}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_ordinary_files_are_read(table, text):
    assert table(text) == {"time": [0, 5], "conc": [1.2, 0.4]}


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_heading_may_start_like_a_comment(table, delimiter):
    text = "% conv,time\n1.25,0\n\nRun 2\n% conv,time\n0.4,5\n".replace(",", delimiter)
    assert table(text, "% conv") == {"time": [0, 5], "% conv": [1.25, 0.4]}


@pytest.mark.parametrize("delimiter", ", ")
def test_titles_that_have_the_cells_of_a_row(table, delimiter):
    text = "Run,1\nsite,conc\na,1.2\n\nRun,2\nsite,conc\nb,0.4\n".replace(",", delimiter)
    assert table(text, inputs="site") == {"site": ["a", "b"], "conc": [1.2, 0.4]}


def test_settings_above_rows_without_a_header_are_left_out(table):
    text = '"Sweep file: version 2"\n"Frequency"\n6\n14 Observations,\n"  Freq(Hz)   Re"\n0, 1.2\n5, 0.4\n'
    assert table(text, header=["time", "conc"]) == {"time": [0, 5], "conc": [1.2, 0.4]}


@pytest.mark.parametrize(
    "text, message",
    [
        (TABLE + "\ntime,conc,sd\n0,1,2\n", "line 5: expected one table"),
        ("time (s),conc\n0,1\n\ntime (h),conc\n1,2\n", "line 4: expected one table"),
        ("time,conc\ns,mg/L\n0,1\ntime,conc\nh,mg/L\n1,2\n", "line 5: expected the units"),
        (TABLE + "\nh,mg/L\n6,1\n", "line 5: expected a row"),
        (TABLE + "\nRun 2\n0,1\n", "line 5: expected a row"),
        (TABLE + "Pump off,see notes\n6,1\n", "line 4: expected a row"),
        (TABLE + "\nPump off, restarted, fine\n6,1\n", "line 5: expected a row"),
        (TABLE + "final,0.3\n", "line 4: .*'final'"),
        (TABLE + "\nl0,0.3\n", "line 5: .*'l0'"),
        (TABLE + "10,failed\n", "line 4: .*'failed'"),
        (TABLE + "10", "line 4: expected 2 cells"),
        (TABLE + "\n10;0.3", "line 5: expected 2 cells"),
        (TABLE + "\n10,0,3\n15,0,2", "line 5: expected 2 cells"),
        ("time,conc\nstart,1.2\n5,0.4\n", "line 2: .*'start'"),
        ("site time conc\na 0 1\n\nNorth well 5 2\nNorth well 6 3", "line 4: expected 3 cells"),
        ("# time conc\n0 1.2\n# time temp\n0 20\n", "line 3: .*blank line"),
        ("time conc\n0,1\n5,2\n", "line 2: expected 2 cells"),
    ],
)
def test_a_line_that_may_hold_a_measurement_is_never_passed_over(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_what_may_be_a_row_or_a_remark_raises_a_doubt(table):
    with pytest.warns(UserWarning, match="line 5: 'Pump off,see notes' is taken for the header of another table"):
        assert table(TABLE + "\nPump off,see notes\n6,1\n")["time"] == [0, 5]
    for text, line in (("A,trace\nB,1", 2), ("B,1\nA,l.2", 3)):
        with pytest.warns(UserWarning, match=f"line {line}: .*has the cells of a row"):
            assert table("site,conc\n" + text, inputs="site")["site"] == ["B"]


def test_the_log_lists_the_rows_taken_and_the_lines_left_out(table, caplog, tmp_path):
    text = "Run 7\ntime,conc\ns,mg/L\n0,1.2\n# pump off\n5,0.4\n10,0.2\nMean,0.6\nSD,0.53\n\ntime,temp\n0,20\n"
    with caplog.at_level(logging.INFO, "torch_eki"):
        table(text)
    assert caplog.messages[0].splitlines() == [
        f"{tmp_path / 'lab.csv'}: took 3 rows, from lines 4, 6-7.",
        "  Left out line 1 (above the table): 'Run 7'",
        "  Left out line 3 (units): 's,mg/L'",
        "  Left out line 5 (comment): '# pump off'",
        "  Left out lines 8-9 (summary of the rows above): 'Mean,0.6', ...",
        "  Left out lines 11-12 (another table): 'time,temp', ...",
    ]


TITLES = ["Run 2", "Plate 7 of 12", "Pumping test at the north well", "2024-03-01", "10 mg dose", "[Data]"]
NOTES = ["1) measured twice", "* below the limit", "2024-03-01 exported from the reader", "End of data", "# 1,2,3"]
NAMES = [("Mean", "SD"), ("Average", "Std. dev."), ("Moyenne", "Écart type"), ("Keskiarvo", "Hajonta"), ("", "")]


@settings(deadline=None, max_examples=150)
@given(
    random=st.randoms(use_true_random=True),
    sizes=st.lists(st.integers(3, 8), min_size=1, max_size=3),
    order=st.permutations(["time", "conc", "depth"]),
    delimiter=st.sampled_from(",;\t"),
    inputs=st.sampled_from([["time"], ["sample"], ["sample", "time"], []]),
    titles=st.lists(st.sampled_from(TITLES), max_size=2),
    notes=st.lists(st.sampled_from(NOTES), max_size=2),
    names=st.none() | st.sampled_from(NAMES),
    other=st.sampled_from(["", "above", "below"]),
    **dict.fromkeys(["units", "padded", "gaps"], st.booleans()),
)
def test_random_tables_with_titles_notes_and_summaries_come_back(
    tmp_path_factory, random, sizes, order, delimiter, inputs, titles, notes, names, other, units, padded, gaps
):
    lines, expected = [], {}

    def write(*cells):
        lines.append(delimiter.join([*cells, *[""] * (4 - len(cells)) * padded]))

    def other_table():
        for cells in [[""], ["Calibration"], ["nm", "abs"], ["400", "0.15"], ["410", "0.25"], [""]]:
            write(*cells)

    if other == "above":
        other_table()
    for size in sizes:
        for title in titles:
            write(title)
        write("sample", *order)
        if units:
            write("", *({"time": "s", "conc": "1000/uL", "depth": "m"}[name] for name in order))
        rows = [{name: round(random.uniform(-50, 50), 6) for name in order} for _ in range(size)]
        for number, row in enumerate(rows):
            write(f"s{number}", *(f"{row[name]:.6f}" for name in order))
            expected[len(lines)] = row["conc"]
        if gaps:
            write("")
        for label, statistic in zip(names or (), (mean, stdev), strict=False):
            write(label, *(f"{statistic(row[name] for row in rows):.6f}" for name in order))
    for note in notes:
        write(note)
    if other == "below":
        other_table()
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_text("\n".join(lines), encoding="utf-8")
    found = read_columns(path, [*inputs, "conc"], may_be_empty=["conc"], may_be_text=inputs)
    assert dict(zip(found.lines, found.values["conc"], strict=True)) == expected
    assert not found.doubts or names in NAMES[2:]


@pytest.fixture
def output(tmp_path):
    def read(text, *columns):
        (tmp_path / "out").write_text(text)
        return table_columns(read_output(tmp_path / "out"), columns).T.tolist()

    return read


@pytest.mark.parametrize(
    "text, column",
    [
        ("well_a  01/03/2021  12:00:00  2.75\nwell_a  02/03/2021  12:00:00  2.5\n", 4),
        ("Solver 2.1 starts\nhead at well_a is 2.75 m\nhead at well_b is 2.5 m\nDone in 3 s\n", 5),
        ("2 1\nwell_a,dry,2.75\nwell_b,wet,2.5\n", 3),
        ("0 1 2.75 3\nWarning: step 3 halved\n1 1 2.5 3\n", 3),
        ("t v\n0 2.75\n1 2.5\n\nt w\n0 7\n1 8\n", "v"),
        ("t w\n0 7\n1 8\n\nt v\n0 2.75\n1 2.5\n", "v"),
        ("# t v\n0 2.75\n1 2.5\n\n\n# t w\n0 7\n1 8\n", "v"),
        ("t v\n---\n0 2.75\n\ft v\n---\n1 2.5\n", 2),
    ],
)
def test_a_programs_table_is_found_among_words_and_other_tables(output, text, column):
    assert output(text, column) == [[2.75, 2.5]]


def test_a_programs_worded_rows_are_not_taken_for_messages(output):
    assert str(output("a dry NaN\nb wet 2.5\nc wet 1\n", 3)) == "[[nan, 2.5, 1.0]]"
    for text in ("a 01/03/2021 1\nb 01/03/2021 oops\nc 01/03/2021 2", "a x 1\nnorth b x 2\nc x 3", "Error code 5"):
        with pytest.raises(Unreadable):
            output(text, 3)
