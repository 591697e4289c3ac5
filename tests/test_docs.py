"""The code in the README, the docs and the examples runs."""

import doctest
import inspect
import re
import runpy

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

import mtest

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    name: getattr(module, name)
    for module in (mtest, mtest.statistics, mtest.resampling, mtest.plotting)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, namespace)
    for target in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / target).exists(), target
    assert not re.search(r"<!-- (\S+) -->\s*<!-- /\1 -->", text), "a measured table is missing"


def test_the_readme_shows_real_output(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    shown = re.search(r"```text\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1]
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda own: own.name
)
def test_example(script, capsys):
    runpy.run_path(str(script))
    assert re.search(
        r"[1-9]\d* (of [\d,]+ hypotheses rejected|features kept)", capsys.readouterr().out
    )


def test_tour():
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    outputs = [own.get("data", {}) for cell in notebook.cells for own in cell.get("outputs", [])]
    assert sum("image/png" in own for own in outputs) == 3


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    assert ">>>" in PUBLIC[name].__doc__
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert f"`{name}" in reference
    if not inspect.isclass(PUBLIC[name]) or hasattr(PUBLIC[name], "get_params"):
        assert all(own in reference for own in inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_examples_of_methods(name):
    """The usual collection passes these by, since their class bears the name of another module."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], module=False, globs={}):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
