"""The public names: their docstrings, and what editors and notebooks show of them."""

import doctest
import inspect
import sys

import jedi
import pytest

import mtest

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (mtest, mtest.statistics, mtest.resampling, mtest.plotting)
    for name in module.__all__
    if callable(getattr(module, name))
}
ESTIMATORS = [name for name, member in PUBLIC.items() if hasattr(member, "get_params")]
#: A warning has no parameters of its own.
CLASSES = [name for name in PUBLIC if inspect.isclass(PUBLIC[name]) and "Warning" not in name]


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    member = PUBLIC[name]
    assert ">>>" in member.__doc__
    if not inspect.isclass(member) or name in ESTIMATORS:
        assert all(own in member.__doc__ for own in inspect.signature(member).parameters)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_notebook_finds_the_source(name):
    keyword = "class" if inspect.isclass(PUBLIC[name]) else "def"
    assert f"{keyword} {PUBLIC[name].__name__}" in inspect.getsource(PUBLIC[name])


def test_doctest_finds_the_examples_of_methods_once():
    """It passes a class by if that bears the name of another module than its own."""
    modules = {module for name, module in sys.modules.items() if name.split(".")[0] == "mtest"}
    found = [test for module in modules for test in doctest.DocTestFinder().find(module)]
    names = [".".join(test.name.split(".")[-2:]) for test in found if test.examples]
    for method in ("Decision.to_frame", "Resamples.save", "Estimates.compare", "Studentizer.fit"):
        assert names.count(method) == 1


def test_an_editor_shows_the_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    # One script for all, since jedi takes seconds to read scikit-learn anew.
    lines = ["import mtest", *(f"{name}()" for name in CLASSES)]
    script = jedi.Script("\n".join(lines), environment=jedi.InterpreterEnvironment())
    for line, name in enumerate(CLASSES, start=2):
        (shown,) = script.get_signatures(line, len(name) + 1)
        expected = list(inspect.signature(PUBLIC[name]).parameters)
        assert [parameter.name for parameter in shown.params] == expected, name
