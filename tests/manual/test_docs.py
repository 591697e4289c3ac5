"""The code in the README, the docs and the examples runs."""

import re
import runpy
import sys
from importlib.util import find_spec

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
#: These hold pandas back or push NumPy forward, so CI installs them last, and runs their pages.
OPTIONAL = "lifelines|doubleml"
STUDIES = sorted((ROOT / "docs" / "studies").glob("*.md"))
RECIPES = sorted((ROOT / "docs" / "recipes").glob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        if all(map(find_spec, re.findall(rf"^(?:from|import) ({OPTIONAL})", block, re.MULTILINE))):
            exec(block, namespace)
    assert_whole(page)


@pytest.mark.parametrize("page", RECIPES, ids=lambda page: page.stem)
def test_a_recipe_prints_what_it_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nilearn", None)  # only the benchmarks may need it
    test_page(page, tmp_path, monkeypatch)
    shown = re.findall(r"```text\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert "".join(shown).split() == capsys.readouterr().out.split()


def assert_whole(page):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target
    assert not re.search(r"<!-- (\S+) -->\s*<!-- /\1 -->", text), "a measured table is missing"


@pytest.mark.parametrize("page", [PAGES[0], *STUDIES], ids=lambda page: page.stem)
def test_a_page_shows_its_example_and_the_real_output(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = ROOT / "examples" / f"{page.stem.replace('README', 'quickstart')}.py"
    runpy.run_path(str(script))
    text = page.read_text("utf-8")
    assert script.read_text("utf-8").split("\n\n", 1)[1] in text
    assert (
        re.search(r"```text\n(.*?)```", text, re.DOTALL)[1].split()
        == capsys.readouterr().out.split()
    )
    assert_whole(page)


def test_tour():
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    outputs = [own.get("data", {}) for cell in notebook.cells for own in cell.get("outputs", [])]
    assert sum("image/png" in own for own in outputs) == 3
    assert sum("mtest-view" in own.get("text/html", "") for own in outputs) == 1
