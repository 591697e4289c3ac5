"""The view in Chromium, on local files. Without that browser these tests are skipped."""

import os
import re
import shutil
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions, normal_resamples

from mtest import GeneralizedHolm, StepDown
from mtest._results.explorer import contents

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)
pytestmark = [pytest.mark.skipif(not CHROMIUM, reason="no Chromium on PATH"), ignoring_cautions]

#: They keep the browser from calling its maker.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
HOSTILE = [
    "</script><script>window.marker=1</script>",
    '"><svg onload="window.marker=1">',
    "' onfocus='window.marker=1' autofocus='",
    "<!--<script>",
    "${window.marker=1} $script $a_$ \\",
    "&lt;b&gt;\u2028β😀",
    "__proto__",
]
#: Moves the sliders, and reads every page of the table.
READ_AT = """(host, positions) => {
    const part = (id) => host.shadowRoot.getElementById(id);
    for (const [id, position] of Object.entries(positions)) {
        part(id).value = position;
        part(id).dispatchEvent(new Event("input"));
    }
    while (part("previous").ariaDisabled === "false") part("previous").click();
    const read = (row) => [...row.cells].map((own) => own.textContent);
    const page = () => [...part("rows").rows].map(read);
    const rows = page();
    while (part("next").ariaDisabled === "false") {
        part("next").click();
        rows.push(...page());
    }
    const ids = ["count", "call", "guarantee", "bound"];
    const dots = [...part("figure").querySelectorAll(".points:not(.kept)")];
    const nDots = dots.map((own) => own.getAttribute("d")).join("").split("M").length - 1;
    return { rows, nDots, ...Object.fromEntries(ids.map((id) => [id, part(id).textContent])) };
}"""


@pytest.fixture(scope="module")
def browser():
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # for whom its sandbox cannot start
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=CHROMIUM, args=FLAGS, chromium_sandbox=not is_root
        )


@pytest.fixture
def show(browser, tmp_path):
    """Open a view, or a piece of HTML. No script may fail, and nothing else may be loaded."""
    faults, pages = [], []

    def show(content, **settings):
        path = tmp_path / "view.html"
        if isinstance(content, str):
            path.write_text(f'<!DOCTYPE html><meta charset="utf-8">{content}', "utf-8")
        else:
            content.save(path)
        pages.append(page := browser.new_page(offline=True, **settings))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda own: own.url == path.as_uri() or faults.append(own.url))
        page.goto(path.as_uri())
        return page

    yield show
    for page in pages:
        page.close()
    assert not faults


@pytest.fixture(scope="module")
def test():
    """A fit with weak and strong effects, and one column that cannot be tested."""
    X = np.random.default_rng(0).normal(np.linspace(0, 0.7, 24), size=(50, 24))
    X = pd.DataFrame(X, columns=[f"{'ab'[own % 2]}{own}" for own in range(24)]).assign(flat=0.0)
    return StepDown(n_resamples=499, random_state=0).fit(X)


def names_on(page):
    return page.locator("td.name").evaluate_all("(all) => all.map((own) => own.firstChild.data)")


def test_every_position_shows_what_decide_gives(show, test):
    stops = {"k": [1, 2, 5], "gamma": [0, 0.1, 0.25], "alpha": [0.01, 0.05]}
    host, counts = show(test.explore(**stops)).locator(".mtest-view"), set()
    for point in product(*stops.values()):
        rate = dict(zip(stops, point, strict=True))
        shown = host.evaluate(READ_AT, {name: stops[name].index(rate[name]) for name in stops})
        decision = test.decide(**rate)
        table = decision.to_frame()
        rows = pd.DataFrame(shown["rows"]).set_index(1).loc[table.index]
        words = np.select(
            [table["pvalue"].isna(), table["borderline"], table["rejected"]],
            ["not tested", "rejected, borderline", "rejected"],
            "not rejected",
        )
        assert rows[6].tolist() == words.tolist()
        numbers = [
            [float(own.replace("\N{MINUS SIGN}", "-") or "nan") for own in row]
            for row in rows[[2, 3, 4, 5]].to_numpy()
        ]
        expected = table[["estimate", "statistic", "pvalue", "adjusted_pvalue"]]
        np.testing.assert_allclose(numbers, expected, rtol=1e-3, atol=1e-4)
        assert int(shown["count"]) == shown["nDots"] == decision.n_rejected
        assert shown["call"] == "decide(k={k}, gamma={gamma}, alpha={alpha})".format(**rate)
        assert shown["guarantee"].removeprefix("Guarantee. ") in " ".join(repr(decision).split())
        most = re.search(r"95% confidence, (?:none|at most (\d+))", shown["bound"])[1]
        assert int(most or 0) == test.max_false_positives(decision)
        counts.add(decision.n_rejected)
    assert len(counts) > 4


def test_the_keyboard_moves_searches_and_sorts(show, test):
    page = show(test.explore())
    page.evaluate("document.addEventListener('keydown', (e) => { window.leaked ||= e.key == 'a' })")
    for key in ("Tab", "ArrowRight", "Tab", "End", "Tab", "Home", "Tab", "a"):
        page.keyboard.press(key)
    assert page.text_content("#call") == "decide(k=2, gamma=0.2, alpha=0.01)"
    assert not page.evaluate("window.leaked")  # a notebook would have run a command
    found = [f"a{own}" for own in range(0, 24, 2)]
    n_real = len(found) - test.max_false_positives(found)
    assert f"at least {n_real} of the 12 have" in page.text_content("#matches")

    # To "Only rejected", and then past three buttons and two headings to "Estimate".
    for key in ("Tab", "Space", *["Tab"] * 6, "Enter", "Enter"):
        page.keyboard.press(key)
    table = test.decide(k=2, gamma=0.2, alpha=0.01).to_frame().loc[found].query("rejected")
    assert names_on(page) == table.sort_values("estimate", ascending=False).index.tolist()
    page.press("#cutoff", "Enter")
    assert page.text_content(".picked .rank") == page.text_content("#count")


def test_hostile_names_stay_text_with_scripts_on_and_off(show, rng):
    X = pd.DataFrame(rng.normal(1, size=(40, len(HOSTILE))), columns=HOSTILE)
    X[HOSTILE[0]] = 0.0  # left out, and so named in a note
    X[HOSTILE[1]] = 1.0 * (np.arange(40) < 3)  # rare, and so named by a safeguard
    view = (test := StepDown(random_state=0).fit(X)).explore()
    page = show(view)
    assert sorted(names_on(page)) == sorted(HOSTILE)
    assert HOSTILE[0] in page.text_content("#notes")
    assert HOSTILE[1] in page.text_content("#notes")
    page.hover("#rows tr:nth-child(6)")
    assert page.text_content("#tip b") == names_on(page)[5]
    page.check("#guarded")
    ((name, safeguard, effect),) = test.decision_.safeguards.to_numpy()
    assert (names_on(page), page.text_content("td .badge")) == ([name], safeguard)
    assert effect.startswith(page.text_content("#safeguards").removeprefix(safeguard))
    page.uncheck("#guarded")
    page.fill("#search", "</script>")
    assert names_on(page) == HOSTILE[:1]
    assert page.evaluate("window.marker") is None
    assert not page.locator("table.dataframe").is_visible()

    plain = show(view, java_script_enabled=False)
    assert sorted(plain.locator("tbody th").all_text_contents()) == sorted(HOSTILE[1:])
    assert plain.locator("table.dataframe").is_visible()
    assert "need scripts" in plain.inner_text("body")


def test_views_on_one_page_keep_apart_and_follow_their_themes(show, test):
    same, holm = test.explore()._repr_html_(), GeneralizedHolm().fit(test.resamples_).explore()
    page = show(f'<div style="color:#111">{same}</div><div style="color:#eee"></div>')
    # Added as a notebook adds it, with the script run apart from its element.
    page.evaluate(
        """(html) => {
            document.body.lastChild.innerHTML = html;
            (0, eval)(document.body.lastChild.querySelector("script:not([type])").text);
        }""",
        same + holm._repr_html_(),
    )
    light, dark, other = page.locator(".mtest-view").all()
    dark.locator("#k").press("End")
    counts = [int(own.locator("#count").text_content()) for own in (light, dark)]
    assert counts == [test.decision_.n_rejected, test.decide(k=10).n_rejected]
    assert "has no bound" in other.locator("#bound").text_content()
    colour = "(node) => getComputedStyle(node).color"
    colours = [own.locator("td.name").first.evaluate(colour) for own in (light, dark)]
    assert colours == ["rgb(17, 17, 17)", "rgb(238, 238, 238)"]


def test_a_large_family_says_what_it_leaves_out(show, monkeypatch):
    monkeypatch.setattr(contents, "_MOST_ROWS", 80)
    monkeypatch.setattr(contents, "_MOST_ADJUSTED", 100)
    test = StepDown().fit(normal_resamples(200, 60, 3.5))
    page = show(test.explore(k=[1], gamma=[0]))
    assert "only the strongest 80 of 200" in page.text_content("#limits")
    rows = page.locator(".mtest-view").evaluate(READ_AT, {})["rows"]
    adjusted = test.decision_.to_frame()["adjusted_pvalue"][[row[1] for row in rows]]
    ranges = np.array(["≤ 0.01", "≤ 0.05", "≤ 0.1", "> 0.1"])
    expected = ranges[np.searchsorted([0.01, 0.05, 0.1], adjusted)]
    assert [row[-2] for row in rows] == expected.tolist()
