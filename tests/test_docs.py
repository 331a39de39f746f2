"""The docs' examples run, their links lead somewhere, and the reference is complete."""

import ast
import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest
from cases import ROOT, TUTORIAL
from jobs import runs

import torch_eki as eki
from torch_eki.checks.finding import SENTENCES
from torch_eki.checks.old_warnings import from_sentence
from torch_eki.many.faults import FAULTS, REMARKS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def page_name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=page_name)
def test_python_examples_run_and_fit_their_data(page, tmp_path, monkeypatch):
    shutil.copytree(TUTORIAL, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        assert names["result"].misfit < 1.5 * names["problem"].noise_level


def test_the_tutorials_commands_recover_the_synthetic_truth(cli):
    shutil.copytree(TUTORIAL, ".", dirs_exist_ok=True)
    page = ROOT / "docs" / "tutorial.md"
    assert (TUTORIAL / "pumping.yaml").read_text() in blocks(page, "yaml")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("torch-eki"):
            cli(*shlex.split(line, comments=True)[1:])
    folders = [path.parent for path in Path().rglob("summary.json")]
    assert len(folders) >= 3
    for folder in folders:
        result = eki.Result.load(folder / "result.pt")
        assert ((result.estimate[:2] - result.estimate.new_tensor([45, 6e-5])).abs() < 3 * result.std[:2]).all()
        assert runs(folder)[0]["stop_reason"] in ("completed", "converged")


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_scripts_that_a_page_names_exist(page):
    paths = re.findall(r"\bscripts/[\w/]+(?:\.\w+)?", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def codes_in_the_source():
    """Yield each code that is written into a call of Finding. One that brings its own text is never defined."""
    for path in (ROOT / "torch_eki").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Finding":
                yield from (first.value for first in node.args[:1] if isinstance(first, ast.Constant))


def test_the_table_of_warnings_has_every_code_and_no_other():
    for module in pkgutil.walk_packages(eki.__path__, "torch_eki."):
        if not module.name.startswith(("torch_eki.app.", "torch_eki.__main__")):
            importlib.import_module(module.name)
    codes = {*SENTENCES, *FAULTS, *REMARKS, *codes_in_the_source(), from_sentence("Unheard of.").code} - {""}
    table = (ROOT / "docs" / "warnings.md").read_text().partition("## The codes")[2]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == sorted(codes)


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in eki.__all__ if f"`{name}" not in text] == []
