"""Readings beyond a limit."""

import math

import numpy as np
import pytest

from torch_eki.app.reading.own_data import read_data
from torch_eki.tables.censored import censored

OPTIONS = "split_by labels dates header decimal encoding sheet date_order time_unit time_origin"


@pytest.fixture
def read(tmp_path):
    def read(text, inputs=("site",), **options):
        (tmp_path / "lab.csv").write_text(text, encoding="utf-8")
        section = dict.fromkeys(OPTIONS.split()) | {"file": "lab.csv", "value": {"c": "conc"}}
        return read_data(section, tmp_path, {name: name for name in inputs}, [], [], False, **options)

    return read


@pytest.mark.parametrize(
    "cells, expected",
    [
        (
            ["<0.05", "< 0.05", "<=0.05", "≤0.05", "＜0.05", "ND (<0.05)", "ND<0.05", "<LOQ (0.05)", "nd (0.05)"],
            (-1, "0.05"),
        ),
        (["ND", "n.d.", "BLQ", "BQL", "BDL", "<LOD", "< LLOQ", "<DL", "<MDL", "not detected", "below LOD"], (-1, "")),
        ([">100", "≥ 100", ">ULOQ (100)"], (1, "100")),
        ([">ULOQ", "ALQ", "OVRFLW", "TNTC"], (1, "")),
        (["0.05", "", "NA", "<NA>", "<", "<b>", "<5 mg", "ND > 5", "mg/L", "(5)", "north (5)", "5<6", "->"], None),
    ],
)
def test_the_forms_of_a_censored_reading(cells, expected):
    assert [censored(cell) for cell in cells] == [expected] * len(cells)


def test_censored_cells_hold_their_limits_and_no_row_is_lost(read):
    data = read("site;conc\nA;ND\nB;0,4\nC;<0,05\nD;>100\nE;\nF;<LOD\n", censored=True)
    assert data.inputs["site"].tolist() == list("ABCDEF")
    assert data.below["c"].tolist() == [True, False, True, False, False, True]
    assert data.above["c"].tolist() == [False, False, False, True, False, False]
    np.testing.assert_array_equal(data.with_limits("c", 0.01).values["c"], [0.01, 0.4, 0.05, 100, math.nan, 0.01])
    assert data.with_limits("c", np.arange(6.0)).values["c"][[0, 5]].tolist() == [0, 5]
    with pytest.raises(ValueError, match=r"line 2: expected a limit.*problem\.noise\.censored\.below"):
        data.with_limits("c", above=5)


@pytest.mark.parametrize("cell", ["ND", "<LOD", "<0.05", ">9"])
@pytest.mark.parametrize("rows, line", [("A,{}\nB,1\nC,2", 2), ("A,1\nB,{}\nC,2", 3), ("A,1\nB,2\nC,{}", 4)])
@pytest.mark.parametrize("inputs", [(), ("site",)])
def test_without_censored_noise_the_refusal_names_the_setting(read, cell, rows, line, inputs):
    with pytest.raises(ValueError, match=rf"line {line}: .*problem\.noise\.censored"):
        read("site,conc\n" + rows.format(cell), inputs)


def test_python_gets_the_masks_beside_the_column(table):
    text = "time,conc\n0,>9\n1,2\n2,ND"
    assert table(text, censored={"below": 0.1}) == {
        "time": [0, 1, 2],
        "conc": [9, 2, 0.1],
        "conc_below": [False, False, True],
        "conc_above": [True, False, False],
    }
    with pytest.raises(ValueError, match='line 4: .*censored={"below": the limit}'):
        table(text, censored=True)
    with pytest.raises(ValueError, match="line 2: .*censored=True"):
        table(text)
