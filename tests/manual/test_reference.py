"""The API reference holds every public name, attribute and method."""

import inspect
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from test_api import PUBLIC

import mtest

DOCS = ROOT / "docs"
PROCEDURES = [name for name, member in PUBLIC.items() if hasattr(member, "resamples_")]


@pytest.fixture(scope="module")
def objects():
    """Return an object of each class that has results to show, by the name of its class."""
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "b"])
    resamples = mtest.StepDown(random_state=0).fit(X).resamples_
    made = [PUBLIC[name]().fit(resamples) for name in PROCEDURES]
    made += [resamples, made[0].decision_, mtest.Studentizer().fit(X), mtest.Estimates([1], se=1)]
    made.append(mtest.SelectStepDown(random_state=0).fit(X, np.arange(100) % 2))
    return {f"mtest.{type(own).__name__}": own for own in made}


def attributes_of(instance):
    """Return what a user can read from an object, apart from its methods and parameters."""
    parameters = instance.get_params() if hasattr(instance, "get_params") else {}
    if isinstance(instance, mtest.Gatekeeping):  # which inherits these, and does not take them
        parameters |= dict.fromkeys(["k", "gamma", "drop_inferior"])
    names = {name for name in dir(instance) if not name.startswith("_")} - set(parameters)
    return {name for name in names if not callable(getattr(instance, name))}


def methods_of(cls):
    """Return the public methods that are written in mtest, and not in scikit-learn."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("mtest.")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    methods = {name: getattr(cls, name) for name in names if callable(getattr(cls, name))}
    return {name for name, method in methods.items() if method.__module__.startswith("mtest.")}


def test_the_index_lists_every_public_name_once():
    listed = re.findall(r"^   ~(mtest\.\S+)$", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


def test_a_class_describes_exactly_the_attributes_that_it_has(objects):
    for name, instance in objects.items():
        section = inspect.getdoc(instance).split("Attributes\n----------\n")[1]
        described = re.findall(r"^(\w+) : ", section, re.MULTILINE)
        assert sorted(described) == sorted(attributes_of(instance)), name


@pytest.mark.filterwarnings("ignore:The mapping interface for autodoc")
def test_the_built_pages_hold_every_attribute_and_method(objects, tmp_path):
    application = pytest.importorskip("sphinx.application")
    from sphinx.util.docutils import docutils_namespace

    # To be quick: no other pages of the manual, and one procedure for the five.
    left_out = set(PROCEDURES) - {"mtest.StepDown"}
    index = (DOCS / "api.md").read_text("utf-8").splitlines()
    index = [line for line in index if line.strip(" ~") not in left_out]
    (tmp_path / "index.md").write_text("\n".join(index), "utf-8")
    shutil.copy(DOCS / "conf.py", tmp_path)
    for folder in ("_extensions", "_templates"):
        shutil.copytree(DOCS / folder, tmp_path / folder)
    with docutils_namespace():
        folders = tmp_path, tmp_path, tmp_path / "site", tmp_path / "trees"
        site = application.Sphinx(*folders, "dummy", status=None, warning=None)
        site.builder.read()
    pages = {name: entry.docname for name, entry in site.env.get_domain("py").objects.items()}

    for name in set(PUBLIC) - left_out:
        members = methods_of(PUBLIC[name]) if inspect.isclass(PUBLIC[name]) else set()
        members |= attributes_of(objects[name]) if name in objects else set()
        for full_name in (name, *(f"{name}.{member}" for member in members)):
            assert pages.get(full_name) == f"api/{name}", full_name


def test_upgrading_starts_with_this_version():
    text = (DOCS / "upgrading.md").read_text("utf-8")
    assert re.search(r"^## (.*)", text, re.MULTILINE)[1] == mtest.__version__
