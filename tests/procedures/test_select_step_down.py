"""SelectStepDown against StepDown, SciPy and a literal permutation test."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import DATA, peak_memory
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from mtest import MTestWarning, SelectStepDown, StepDown
from mtest.control._even_columns import evened, unevened
from mtest.procedures import _select_step_down
from mtest.statistics import Correlation, FunctionStatistic, Ranks


def select(**options):
    return SelectStepDown(**{"n_resamples": 199, "random_state": 0} | options)


def statistics(selector):
    return selector.decision_.to_frame()["statistic"].to_numpy()


@pytest.fixture
def data(rng):
    """Return X, and a measurement that its first two columns go with."""
    y = rng.normal(size=120)
    return rng.normal(size=(120, 8)) + np.outer(y, np.arange(8) < 2), y


@pytest.mark.filterwarnings("ignore::mtest.MTestWarning")
@given(
    seed=st.integers(0, 999),
    depth=st.sampled_from([2, 8, 256]),
    k=st.sampled_from([1, 2, 7, 40]),
    gamma=st.sampled_from([0.0, 0.1, 0.5]),
)
def test_it_decides_as_the_step_down_on_all_the_draws(seed, depth, k, gamma):
    rng = np.random.default_rng(seed)
    y = np.arange(40) < rng.choice([6, 20])
    X = rng.normal(size=(40, 150)) + rng.choice([0, 2]) * rng.normal(size=(40, 1))
    X += 3 * np.outer(y, rng.random(150) < rng.choice([0, 0.1, 0.9]))
    X[:, ::3] = X[:, ::3] > 1.5
    X[:, 1], X[:, 4] = 0, X[:, 2]
    settings = {"k": k, "gamma": gamma, "n_resamples": 99, "random_state": seed}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_select_step_down, "_FIRST_DEPTH", depth)
        selector = SelectStepDown(**settings, min_features_to_select=0).fit(X, y)
    found = selector.decision_
    expected = StepDown(**settings, statistic="ranks", balance=True).fit(X, y).decision_
    for name in ("rejected", "pvalues", "direction", "borderline"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), name)
    np.testing.assert_array_equal(selector.get_support(), expected.rejected)
    assert found.critical_value == pytest.approx(expected.critical_value)
    stated = found.adjusted_pvalues != 1 if depth < 256 else slice(None)
    np.testing.assert_array_equal(found.adjusted_pvalues[stated], expected.adjusted_pvalues[stated])


@pytest.mark.parametrize("df", [None, 3])
def test_unevened_undoes_evened(df, rng):
    values = rng.normal(size=999) * 10 ** rng.uniform(-3, 2.5, 999)
    values = values if df is None else abs(values)
    traits = rng.uniform(0.5, 2, 999), rng.choice([0, 1e-7, 0.01, -0.5, 1, 40], 999), df
    np.testing.assert_allclose(unevened(evened(values, *traits), *traits), values, rtol=1e-9)


def test_the_statistics_are_scipys(data):
    X, y = data[0].round(1), data[1]
    spearman = [stats.spearmanr(column, y)[0] * 119**0.5 for column in X.T]
    np.testing.assert_allclose(statistics(select().fit(X, y)), spearman)
    classes = np.digitize(y, [-0.5, 1, y.max()])  # the last has one row
    kruskal = stats.kruskal(*(X[classes == label] for label in range(4)))[0]
    np.testing.assert_allclose(statistics(select().fit(X, classes)), kruskal)
    both = np.square(spearman) + statistics(select().fit(X, y > 0)) ** 2
    np.testing.assert_allclose(statistics(select().fit(X, np.column_stack([y, y > 0]))), both)


def test_survival_is_the_log_rank_test_of_the_ranks(data, rng):
    X, time, end = data[0], np.exp(data[1]), rng.exponential(3, 120)
    y = pd.DataFrame({"event": time < end, "time": np.minimum(time, end)})
    expected = StepDown(statistic="logrank", random_state=0).fit(stats.rankdata(X, axis=0), y)
    np.testing.assert_allclose(statistics(select().fit(X, y)), expected.statistics_)


def test_several_targets_are_shuffled_together(rng):
    X, y = rng.normal(size=(6, 3)), rng.normal(size=(6, 2))

    def sum_of_squares(order, column):
        return (stats.spearmanr(column, y[order])[0][0, 1:] ** 2).sum()

    exact = stats.permutation_test(
        (np.arange(6),),
        lambda order: sum_of_squares(order, X[:, 0]),
        permutation_type="pairings",
        alternative="greater",
    )
    assert select(n_resamples=720).fit(X, y).pvalues_[0] == pytest.approx(exact.pvalue)


@pytest.mark.parametrize(
    ("y", "statistic", "reading"),
    [
        (np.arange(120) % 4 * 10, "auto", "4 classes"),
        (np.arange(120) % 20, "auto", "20 classes"),
        (np.arange(120) % 6 * 11.0, "auto", "6 classes"),
        (np.arange(120) % 20 + 40, "auto", "a measurement"),
        (np.arange(120) // 2, "auto", "a measurement"),
        (np.repeat(range(6), [60, 30, 15, 9, 5, 1]), "auto", "a measurement"),
        (np.repeat(range(6), [60, 30, 15, 9, 5, 1]), "ranks", "6 classes"),
        (np.arange(120) % 3, "spearman", "a measurement"),
        (np.arange(120) % 3 / 2, "auto", "a measurement"),
        (np.arange(120) == 7, "auto", "two classes"),
        (sparse.csr_array(np.eye(3)[np.arange(120) % 3]), "auto", "several targets"),
        (pd.DataFrame({"a": list("xyz") * 40, "b": 1.5}), "auto", "several targets"),
    ],
)
def test_how_y_is_read(y, statistic, reading, data):
    printed = " ".join(repr(select(statistic=statistic).fit(data[0], y).decision_).split())
    assert f"read as {reading}" in printed


def assert_finds_the_first_two(selector):
    assert selector.decision_.rejected[:2].all()
    assert selector.scores_[:2].min() > selector.scores_[2:].max()


def test_strong_features_are_scored_in_the_order_of_their_evidence():
    X, y = load_breast_cancer(return_X_y=True)
    selector = SelectStepDown(random_state=0).fit(X, y)
    z = abs(stats.ranksums(X[y == 0], X[y == 1]).statistic)
    assert z.max() > 18
    assert stats.spearmanr(selector.scores_, z).statistic > 0.9
    selected = selector.get_support()
    assert selector.scores_[selected].min() > selector.scores_[~selected].max()


def targets(y):
    survival = np.rec.fromarrays([y < 1, np.exp(y.clip(max=1))], names="event,time")
    return [y, y > 0, np.digitize(y, [-0.5, 0.5, y.max()]), np.column_stack([y, y**2]), survival]


@pytest.mark.parametrize("kind", range(5))
def test_every_kind_of_y_with_sparse_missing_and_grouped_rows(kind, data, rng):
    X, y = data[0] * (data[0] > 0), targets(data[1])[kind]
    plain = select().fit(X, y)
    assert_finds_the_first_two(plain)
    np.testing.assert_allclose(
        select().fit(sparse.csr_array(X * (X > 1)), y).scores_, select().fit(X * (X > 1), y).scores_
    )
    # Twice the same rows are no more evidence than once.
    doubled = select().fit(X.repeat(2, axis=0), y.repeat(2, axis=0), groups=np.arange(240) // 2)
    np.testing.assert_array_equal(doubled.pvalues_, plain.pvalues_)
    within = select().fit(X, y, groups=np.arange(120) // 3)
    assert_finds_the_first_two(within)
    assert "bootstrap of clusters" in " ".join(repr(within.decision_).split())
    X[data[1].argmax(), 0] = np.nan  # the only row of a class
    assert_finds_the_first_two(select(nan_policy="omit").fit(X, y))


def test_the_strongest_are_kept_but_not_called_rejected(data):
    X, y = pd.DataFrame(data[0]).add_prefix("c").assign(flat=1.0), data[1]
    selector = select(min_features_to_select=4).set_output(transform="pandas").fit(X, y)
    strongest = X.columns[np.argsort(-selector.scores_)[:4]]
    assert set(selector.transform(X)) == set(strongest)
    assert selector.decision_.rejected_names == ["c0", "c1"]
    assert "'flat'" in repr(selector.decision_)
    assert selector.set_params(min_features_to_select=99).transform(X).shape == X.shape
    noise = X.iloc[:, 2:]
    assert select().fit_transform(noise, y).shape == (120, 1)
    assert not select(min_features_to_select=0).fit(noise, y).get_support().any()


def test_a_large_k_is_lowered(data):
    lowered = select(k=50).fit(*data).decision_
    assert lowered.to_frame().equals(select(k=8).fit(*data).decision_.to_frame())
    assert "k=50 is more than" in repr(lowered)


@pytest.mark.parametrize(
    "statistic",
    ["correlation", Correlation("spearman"), FunctionStatistic(lambda X, y: (y - y.mean()) @ X)],
)
def test_other_statistics_are_permuted(statistic, data):
    test = StepDown(statistic=statistic, resampler="permutation", balance=True, n_resamples=199)
    expected = test.set_params(random_state=0).fit(*data).decision_
    found = select(statistic=statistic).fit(*data).decision_
    np.testing.assert_array_equal(found.adjusted_pvalues, expected.adjusted_pvalues)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, np.zeros(120), "only one class"),
        ({}, np.zeros((120, 2)), "Every column of y is constant"),
        ({}, np.arange(120).astype(str), "label of their own"),
        ({"statistic": "spearman"}, list("abc") * 40, "y.cat.codes"),
        ({"statistic": "kendall"}, np.arange(120), "'spearman'"),
        ({"statistic": "correlation"}, np.eye(120)[:, :2], "needs a y of one column"),
        ({"statistic": Ranks(contrasts="rest")}, np.arange(120) % 3, "one hypothesis for each"),
        ({"min_features_to_select": -1}, np.arange(120), "min_features_to_select"),
        ({"k": 0}, np.arange(120), "k must be"),
    ],
)
def test_refusals(options, y, message, data):
    with pytest.raises(ValueError, match=message):
        select(**options).fit(data[0], y)


def test_it_warns_if_nothing_could_be_selected(data, rng):
    with pytest.warns(MTestWarning, match="so few arrangements"):
        select().fit(rng.normal(size=(6, 1500)), [0, 0, 0, 1, 1, 1])
    with pytest.warns(MTestWarning, match="very few clusters"):
        select().fit(*data, groups=np.arange(120) % 4)


def test_groups_are_routed(data):
    X, y = data[0], data[1] > 0
    pipe = make_pipeline(select(), LogisticRegression())
    search = GridSearchCV(
        pipe, {"selectstepdown__k": [1, 20]}, cv=GroupKFold(2), error_score="raise"
    )
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(X, y, groups=np.arange(120) // 2)
    assert "clusters" in repr(search.best_estimator_[0].decision_)


def test_a_wide_fit_never_holds_the_resamples(rng):
    X, y = rng.normal(size=(30, 20_000)), np.arange(30) % 2
    selector = select(n_resamples=999, n_jobs=1)
    assert peak_memory(lambda: selector.fit(X, y)) < 999 * 20_000 * 8 / 3
    assert len(pickle.dumps(selector)) < 2e6
    np.testing.assert_allclose(
        select(n_resamples=999, n_jobs=2).fit(X, y).scores_, selector.scores_
    )


def test_a_stored_selector_opens_whole():
    selector, table, steps, text = pickle.loads((DATA / "selector_v3.pkl").read_bytes())
    for own in (selector, pickle.loads(pickle.dumps(selector))):
        assert own.decision_.to_frame().to_dict("list") == table
        assert own.decision_.steps.to_dict("list") == steps
        assert text in repr(own.decision_)
        assert own.get_support().tolist() == table["rejected"]
        assert own.decision_.plot().get_ylabel()
