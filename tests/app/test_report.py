"""What report.md and the CSV files say, and that a user's text stays text in them."""

import csv
import html
import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_eki.app.writing.report_page import Page
from torch_eki.tables.writing import write_csv

QUICK = ["example=example2", "figures=false", "update.max_iterations=1"]
PIECES = [*"\\`*_[]()<>|~&$#!-+=.:1aé ", "<b>", "&amp;", "](x)", "**", "1. ", "---"]


def rendered(markdown):
    """The tags and the texts of a page, by CommonMark with GitHub's tables."""
    parser = pytest.importorskip("markdown_it", reason="needs markdown-it-py").MarkdownIt("commonmark")
    page = parser.enable(["table", "strikethrough"]).render(markdown)
    texts = [html.unescape(text).strip() for text in re.split(r"<[^>]*>", page)]
    return re.findall(r"<(\w+)", page), [text for text in texts if text]


@given(st.lists(st.sampled_from(PIECES), max_size=8).map(lambda pieces: " ".join("".join(pieces).split())))
def test_any_text_is_rendered_as_it_was_typed(text):
    if text in ("", "-"):
        return
    page = Page()
    page.heading(2, text)
    page.paragraph(text)
    page.table([[text], [text]])
    page.bullets([(text, text)])
    tags, texts = rendered(page.markdown)
    assert tags == ["h2", "p", "table", "thead", "tr", "th", "tbody", "tr", "td", "ul", "li", "code"]
    assert texts == [text] * 5 + [f": {text}"]
    assert page.plain.count(text) >= 6


def test_a_report_shows_names_as_typed_and_every_warning(cli):
    cli(*QUICK, "repeats=3", "hydra.run.dir=s/run")
    content = json.loads((path := Path("s/run/summary.json")).read_text())
    for run, warnings in zip(
        content["runs"], (["Off by 3.5 in <b>x", "k_[1] sticks"], ["Off by 12 in <b>x"], []), strict=True
    ):
        run["warnings"], run["estimates"][0]["parameter"] = warnings, "a*b*[c](d)"
    path.write_text(json.dumps(content))
    printed = cli("report", "s")
    page = Path("s/report/report.md").read_text(encoding="utf-8")
    for text in (
        "a*b*[c](d)",
        ": In 2 of 3 runs, first with seed 0: Off by 3.5 in <b>x",
        ": In 1 of 3 runs, first with seed 0: k_[1] sticks",
    ):
        assert re.sub(r"([][*_<>])", r"\\\1", text) in page
        assert text in printed


def test_a_table_that_cannot_be_finished_leaves_no_cut_file(tmp_path):
    def rows():
        yield from [[1.5]] * 10_000
        raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match="No space.*draws.csv"):
        write_csv(tmp_path / "draws.csv", ["α"], rows())
    assert not list(tmp_path.iterdir())


def test_the_fit_marks_censored_readings_and_the_log_accounts_for_the_file(cli):
    Path("model.py").write_text("def f(level, time): return level + 0 * time")
    Path("lab.csv").write_text("Run 7\ntime,conc\n0,1.1\n1,\n2,ND\n3,>0.9\n")
    Path("p.yaml").write_text(
        "problem: {model: {function: 'model.py:f'}, priors: {level: {distribution: normal, loc: 1, scale: 1}},\n"
        "  data: {file: lab.csv, inputs: time, value: conc}, noise: {std: 0.2, censored: {below: 1}}}"
    )
    printed = cli("p.yaml", "figures=false", "hydra.run.dir=r")
    assert "took 4 rows, from lines 3-6.\n  Left out line 1 (above the table): 'Run 7'" in printed
    with open("r/fit.csv", encoding="utf-8-sig") as file:
        rows = [(row["observed"], float(row["censored"])) for row in csv.DictReader(file)]
    assert rows == [("1.1", 0), ("", 0), ("1.0", -1), ("0.9", 1)]
