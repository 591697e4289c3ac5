"""The Decision as text and HTML."""

import pickle
import re
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from helpers import normal_resamples
from sklearn import config_context

from mtest import Resamples, SelectStepDown, StepDown, make_pipeline

AWKWARD = ["<b>x</b>", "$a_$", "plain"]


def words(decision):
    return " ".join(repr(decision).split())


@pytest.fixture
def awkward(rng):
    X = pd.DataFrame(rng.normal([2, -2, 0], 1, (40, 3)), columns=AWKWARD)
    return StepDown(random_state=0).fit(X)


def test_a_decision_is_frozen(awkward):
    decision = awkward.decision_
    with pytest.raises(FrozenInstanceError):
        decision.k = 2
    arrays = [decision.rejected, decision.pvalues, decision.adjusted_pvalues, decision.direction]
    assert not any(own.flags.writeable for own in [*arrays, awkward.null_statistics_])
    frame = decision.to_frame()
    frame.loc[:, "pvalue"] = 0.0
    assert decision.pvalues.min() > 0
    assert decision.direction[:2].tolist() == [1, -1]
    np.testing.assert_array_equal(decision.direction != 0, decision.rejected)
    assert repr(pickle.loads(pickle.dumps(decision))) == repr(decision)


def test_rejections_that_differ_by_rounding_are_listed_as_in_the_input(rng):
    resamples = Resamples([6.0, np.nextafter(6.0, 7), 8.0], rng.normal(size=(199, 3)))
    assert "Rejected: 'x2', 'x0', 'x1'." in words(StepDown().fit(resamples).decision_)


def test_the_guarantee_in_words(rng):
    test = StepDown(resampler="sign_flip", random_state=0).fit(rng.normal(size=(30, 5)))
    assert "any false rejection is at most 5%. This holds in finite" in words(test.decide())
    assert "3 or more false rejections is at most 5%. This holds in large" in words(
        test.decide(k=3)
    )
    assert "in finite samples" in words(test.decide(k=3, algorithm="generic"))
    assert "above 10% is at most 1%. This holds in large" in words(
        test.decide(gamma=0.1, alpha=0.01)
    )


def test_rejections_above_the_unadjusted_level_are_counted():
    decision = StepDown().fit(normal_resamples(100, 80, 2.5)).decide(gamma=0.3)
    count = (decision.rejected & (decision.pvalues > 0.05)).sum()
    assert decision.n_unadjusted_above_alpha == count > 0
    assert f"unadjusted p-value above alpha: {count}." in words(decision)


def test_borderline_rejections():
    decision = StepDown().fit(normal_resamples(500, 250, 3)).decide(k=3)
    near = decision.adjusted_pvalues > 0.05 - 2 * np.sqrt(0.05 * 0.95 / 499)
    np.testing.assert_array_equal(decision.borderline, decision.rejected & near)
    assert f"borderline at 499 resamples: {decision.borderline.sum()}." in words(decision)
    exact = StepDown(resampler="sign_flip", alternative="greater").fit([[1], [2], [3], [4], [5]])
    assert exact.decision_.rejected[0]
    assert not exact.decision_.borderline[0]


def test_html_is_compact_and_escaped(awkward):
    html = awkward.decision_._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "<b>" not in html
    assert "mathjax_ignore" in html
    wide = StepDown().fit(normal_resamples(3000, 10, 5)).decision_
    assert wide._repr_html_().count("<tr") == 11
    assert "adjusted_pvalues" not in vars(wide)


def test_progress_bar(capsys, rng):
    StepDown(verbose=True).fit(rng.normal(size=(20, 3)))
    assert "Resampling: 100%" in capsys.readouterr().err


def test_a_fitted_test_shows_its_whole_result(awkward):
    for html in (awkward._repr_html_(), awkward._repr_mimebundle_()["text/html"]):
        assert html.endswith(awkward.decision_._repr_html_())
    for html in (awkward._repr_html_(), make_pipeline(awkward)._repr_html_()):
        assert not re.search(r"(Decision|Resamples)[^<]*\.\.\.", html)
    selector = SelectStepDown(random_state=0).fit(
        np.arange(40.0).reshape(20, 2), [0] * 10 + [1] * 10
    )
    assert "2 of 2 hypotheses rejected" in selector._repr_html_()
    assert "Guarantee" not in StepDown()._repr_html_()
    with config_context(display="text"):
        assert not hasattr(awkward, "_repr_html_")
        assert list(awkward._repr_mimebundle_()) == ["text/plain"]
