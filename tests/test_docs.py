"""The code in the README, the docs and the examples runs, and the layout holds."""

import ast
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


@pytest.mark.parametrize(
    ("stage", "forbidden"),
    [
        ("_input", "mtest.statistics mtest.resampling mtest.control mtest.procedures sklearn"),
        ("statistics", "mtest.resampling mtest.control mtest.procedures"),
        ("resampling", "mtest.control mtest.procedures"),
        ("control", "sklearn mtest.statistics mtest.resampling mtest.procedures"),
    ],
)
def test_imports_follow_the_flow(stage, forbidden):
    modules = []
    for path in (ROOT / "mtest" / stage).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            modules += [node.module] if isinstance(node, ast.ImportFrom) else []
            modules += [own.name for own in node.names] if isinstance(node, ast.Import) else []
    assert modules
    assert not [module for module in modules if module.startswith(tuple(forbidden.split()))]
