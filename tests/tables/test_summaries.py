"""Rows of means and totals are no measurements."""

import numpy as np
import pytest

from torch_eki.tables.columns import read_columns

pytestmark = pytest.mark.filterwarnings("error")

ROWS = "sample,time,conc\ns1,0,1.2\ns2,5,0.4\ns3,10,0.2\n"


@pytest.mark.parametrize("inputs", ["time", "sample", ()])
@pytest.mark.parametrize(
    "closing",
    [
        "Mean,5,0.6\nSD,5,0.53",
        "\nTotal,,1.8",
        "count,3,3\nmean,5,0.6\nstd,5,0.529\nmin,0,0.2\n25%,2.5,0.3\n50%,5,0.4\n75%,7.5,0.8\nmax,10,1.2",
        "Mittelwert,5,0.60",
        "Min,0,0.2\nMax,10,1.2\nAverage:,5,0.6\nSEM,2.9,0.31\nn,3,3\nCV %,100,88.2",
    ],
)
def test_a_row_that_names_a_statistic_and_holds_it_is_left_out(table, closing, inputs):
    assert table(ROWS + closing, inputs=inputs)["conc"] == [1.2, 0.4, 0.2]


def test_each_group_may_have_its_own(table):
    text = "sample,time,conc\na,0,1.2\nb,0,1.4\nMean,0,1.3\nSD,0,0.14\na,5,2\nb,5,3\nMean,5,2.5\nTotal,,7.6"
    assert table(text)["conc"] == [1.2, 1.4, 2, 3]


def test_a_mean_among_the_rows_that_is_none_raises_a_doubt(table):
    with pytest.warns(UserWarning, match="line 5: .*is not the mean"):
        assert len(table(ROWS + "Mean,5,0.90\ns4,20,0.1")["conc"]) == 5


@pytest.mark.parametrize("closing", ["Keskiarvo,5,0.6\nHajonta,5,0.53", ",5,0.600\n,5,0.529", "s4,5,0.6\ns5,5,0.53"])
def test_the_numbers_alone_are_enough_where_chance_is_unlikely(table, closing):
    with pytest.warns(UserWarning, match="line 5: .*hold the mean and standard deviation .*left out"):
        assert table(ROWS + closing)["conc"] == [1.2, 0.4, 0.2]


def test_without_its_input_a_row_of_statistics_needs_no_word(table):
    assert table("time,conc\n0,1.2\n5,0.4\n10,0.2\nx̄,0.6\n,0.53")["conc"] == [1.2, 0.4, 0.2]


def test_statistics_may_outnumber_the_rows(table):
    assert table("time,conc\n0,1\n5,2\nMean,1.5\nSD,0.71\nMin,1\nMax,2")["time"] == [0, 5]


def test_a_likely_summary_that_chance_may_explain_is_kept_with_a_doubt(table):
    with pytest.warns(UserWarning, match="line 5: .*holds the mean .*kept"):
        assert len(table(ROWS + "Keskiarvo,5,0.6")["conc"]) == 4


@pytest.mark.parametrize("closing", ["Mean,5,0.9", "Mean,5,0.6\nSD,5,9", "Total,15,9\nSD,5,0.53"])
def test_the_word_alone_is_refused(table, closing):
    with pytest.raises(ValueError, match="looks like a summary row"):
        table(ROWS + closing)


@pytest.mark.parametrize(
    "rows",
    [
        "a,1\nb,2\nc,3",
        "a,100\nb,200\nc,300",
        "a,0.25\nb,0.75\nc,0.5",
        "a,5\nb,5\ncontrol,5",
        "MN,1.5\nNE,2.5\nSD,3.1",
        "NW,1.5\nSW,2.5\nSE,3.1\nN,4",
        "Nitrate,1.5\nNitrite,2.7\nTotal P,3.1",
        "free,1\nbound,2\ntotal,5.1\nfree,2\nbound,2\ntotal,4",
        "min,1\nmax,3\nmean,2",
        "a,1\nb,2\nmax,2\na,1",
    ],
)
def test_measurements_that_resemble_a_summary_are_kept(table, rows):
    assert len(table("site,conc\n" + rows, inputs="site")["conc"]) == rows.count("\n") + 1


def test_random_measurements_are_seldom_doubted(tmp_path):
    random, doubted = np.random.default_rng(), 0
    for _ in range(300):
        values = random.normal(random.choice([0, 10]), 3, random.integers(3, 20)).round(random.integers(4))
        (tmp_path / "a.csv").write_text("site,y\n" + "".join(f"s{i},{y}\n" for i, y in enumerate(values)))
        found = read_columns(tmp_path / "a.csv", ["site", "y"], may_be_empty=["y"], may_be_text=["site"])
        assert found.doubts or len(found.lines) == len(values)
        doubted += bool(found.doubts)
    assert doubted <= 5  # at a rate of 1 in 1,000, more come once in a million runs
