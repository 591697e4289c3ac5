"""The manual's recipes keep users' labels as text."""

import re

import pandas as pd
import pytest
from helpers import ROOT

from mtest import GeneralizedHolm

NAMES = ["a_b", "[Na] 5% & $x^2$ #1", "*\\input{x}", "=1+1", "{=A1}", "#N/A"]


def follow(heading, table):
    page = (ROOT / "docs" / "exporting.md").read_text("utf-8")
    code = re.search(rf"## {heading}\s+```python\n(.*?)```", page, re.DOTALL)[1]
    exec(code, {"table": table, "pd": pd})


@pytest.fixture(params=[None, [("=s_1", 0), ("=s_2", 0)] * 50], ids=["plain", "subgroups"])
def table(request, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = pd.DataFrame(rng.normal(size=(100, len(NAMES))), columns=NAMES)
    return GeneralizedHolm().fit(X, by=request.param).summary()


def test_latex(table, tmp_path):
    follow("LaTeX", table)
    text = (tmp_path / "results.tex").read_text()
    assert r"{a\_b}" in text and r"adjusted\_pvalue" in text
    assert not re.search(r"(?<!\\)[_%$#^]|\\input|\n[\[*]", text)


def test_excel(table):
    openpyxl = pytest.importorskip("openpyxl")
    follow("Excel", table)
    cells = list(openpyxl.load_workbook("results.xlsx").active["A"])
    assert [own.value for own in cells[1:] if own.value] == NAMES
    assert {own.data_type for own in cells if own.value} == {"s"}
