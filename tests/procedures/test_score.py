"""Scores of held-out folds that lack something."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import ignoring_cautions
from scipy import sparse
from sklearn.model_selection import GridSearchCV

from mtest import GeneralizedHolm, MTestWarning, make_pipeline
from mtest.statistics import MeanDifference, Ranks, Regression

N = 300
ARM = np.arange(N) % 3


@pytest.fixture
def X(rng):
    return rng.normal(size=(N, 2)) + ARM[:, None]


def gain(test, X, y, contrast):
    """Return the part of the score that one difference of two arms earns."""
    later, base = map(int, contrast.split(" - "))
    fitted = test.summary().xs(contrast, level="contrast")
    actual = X[y == later].mean(axis=0) - X[y == base].mean(axis=0)
    return ((actual**2 - (actual - fitted.estimate) ** 2) / (N * fitted.se**2)).sum()


WEIGHTS = pd.DataFrame([[-1, 1, 0], [-1, 0, 1]], index=["1 - 0", "2 - 0"])


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("left", [0, 1])
@pytest.mark.parametrize(
    "settings", [{"control": 0}, {"contrasts": "pairwise"}, {"contrasts": WEIGHTS}]
)
def test_the_contrasts_that_a_fold_has_are_scored(settings, left, wrap, X):
    test = GeneralizedHolm(statistic=MeanDifference(**settings)).fit(X, ARM)
    rows = (ARM != 1) | (np.arange(N) == left)
    with pytest.warns(MTestWarning, match=r"no estimate for \('x0', '1 - 0'\).*no gain"):
        score = test.score(wrap(X[rows]), ARM[rows])
    assert score == pytest.approx(gain(test, X, ARM, "2 - 0"))


def test_a_class_that_the_fit_never_saw_is_not_mistaken_for_another(X):
    test = GeneralizedHolm().fit(X[ARM > 0], ARM[ARM > 0])
    assert test.score(X, ARM) == pytest.approx(test.score(X[ARM > 0], ARM[ARM > 0]))


def test_the_fitted_order_of_the_classes_holds(X):
    y = pd.Categorical.from_codes((ARM > 0) * 1, ["placebo", "drug"])
    test = GeneralizedHolm().fit(X, y)
    assert test.score(X, list(y)) == pytest.approx(test.score(X, y))


@pytest.mark.parametrize("statistic", ["anova", Ranks(), MeanDifference(control=1)])
def test_a_fold_that_can_estimate_nothing_gains_nothing(statistic, X):
    test = GeneralizedHolm(statistic=statistic).fit(X, ARM)
    with pytest.warns(MTestWarning, match="cannot be scored.*StratifiedKFold"):
        assert test.score(X[ARM != 1], ARM[ARM != 1]) == 0


@pytest.mark.parametrize("labels", [np.array(["a", "b", "c"]), pd.cut([1, 2, 3], 3)])
def test_the_subgroups_that_a_fold_has_are_scored(labels, X):
    test = GeneralizedHolm().fit(X + 1, by=labels[ARM])
    parts = []
    for own in range(3):
        with pytest.warns(MTestWarning, match="no gain"):
            parts.append(test.score(X[own == ARM] + 1, by=labels[ARM][own == ARM]))
    assert sum(parts) == pytest.approx(test.score(X + 1, by=labels[ARM]))
    assert np.isfinite(test.score(X[:3], by=labels[ARM[:3]]))


def test_a_covariate_may_be_constant_in_a_fold(X):
    rare, statistic = (np.arange(N) < 30) * 1.0, Regression(control=0)
    test = GeneralizedHolm(statistic=statistic).fit(X, ARM, covariates=rare)
    expected = sum(gain(test, X[30:], ARM[30:], own) for own in WEIGHTS.index)
    assert test.score(X[30:], ARM[30:], covariates=rare[30:]) == pytest.approx(expected)


def test_a_mistake_in_the_call_is_still_an_error(X):
    test = GeneralizedHolm().fit(X, ARM)
    with pytest.raises(ValueError, match="needs the held-out y"):
        test.score(X)
    with pytest.raises(ValueError, match="one entry for each"):
        test.score(X, ARM[1:])


def lacking(what, rng):
    """Return data with 3 real effects among 200, whose last third of the rows lacks something."""
    X, late = rng.normal(size=(N, 200)), np.arange(N) >= 200
    if what == "events":
        time = rng.exponential(np.exp(-X[:, :3].sum(axis=1)))
        return X, {"y": np.rec.fromarrays([~late, time])}
    y = np.where(late & (what == "class"), 0, np.arange(N) % 2)
    X[:, :3] += 2 * y[:, None]
    return X, {"y": y} | ({"by": (np.arange(N) % 4 < 2) | late} if what == "subgroup" else {})


@ignoring_cautions
@pytest.mark.parametrize("what", ["events", "subgroup", "class"])
@pytest.mark.parametrize("scoring", [None, lambda test, X, y: 2 * test.score(X, y) + 1])
def test_a_search_ranks_its_candidates_whatever_a_fold_lacks(what, scoring, rng):
    X, design = lacking(what, rng)
    grid = {"generalizedholm__k": [200, 1]}
    search = GridSearchCV(make_pipeline(GeneralizedHolm()), grid, cv=3, scoring=scoring)
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X, **design)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"generalizedholm__k": 1}
