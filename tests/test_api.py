"""The public names: their docstrings, and what editors and the reference show of them."""

import doctest
import inspect

import pytest

import mtest

PUBLIC = {
    name: getattr(module, name)
    for module in (mtest, mtest.statistics, mtest.resampling, mtest.plotting)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    assert ">>>" in PUBLIC[name].__doc__
    if not inspect.isclass(PUBLIC[name]) or hasattr(PUBLIC[name], "get_params"):
        assert all(
            own in PUBLIC[name].__doc__ for own in inspect.signature(PUBLIC[name]).parameters
        )


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_examples_of_methods(name):
    """The usual collection passes these by, since their class bears the name of another module."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], module=False, globs={}):
        runner.run(example)
    assert runner.tries
    assert not runner.failures
