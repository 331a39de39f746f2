"""The docs' examples run, their links lead somewhere, and the reference is complete."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from cases import ROOT, TUTORIAL
from jobs import runs

import torch_eki as eki

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in eki.__all__ if f"`{name}" not in text] == []
