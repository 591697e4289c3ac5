"""`Gatekeeping` as a user meets it: names, words, errors, plans, figures and all it inherits."""

import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions
from matplotlib.colors import to_hex
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from mtest import (
    Estimates,
    Gatekeeping,
    GeneralizedHolm,
    MTestWarning,
    Resamples,
    StepDown,
    Studentizer,
    decide_pvalues,
    make_pipeline,
)
from mtest._results.figure import REJECTED
from mtest.plotting import plot_graph, plot_intervals, plot_volcano
from mtest.statistics import MeanDifference

NAMES = ["pain", "sleep", "mood"]
ARM, TREATED = np.tile(["none", "low", "high"], 60), np.arange(180) % 2
NOISE = pd.DataFrame(np.random.default_rng(0).normal(size=(180, 3)), columns=NAMES)
X = NOISE - NOISE.groupby(TREATED).transform("mean") + np.outer(TREATED, [0.8, 0.05, 0.8])
CHAIN = {"shares": {"pain": 1}, "passes": {"pain": {"sleep": 1}, "sleep": {"mood": 1}}}
PROTOCOLS = {"stages": {"stages": NAMES}, "shares": {"shares": [0.6, 0.3, 0.1]}, "graph": CHAIN}
each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS.values(), ids=PROTOCOLS)


def fit(data=X, y=TREATED, **settings):
    return Gatekeeping(**{"n_resamples": 499, "random_state": 0} | settings).fit(data, y)


def on_normals(z, **settings):
    estimates = Estimates(z, se=1.0, names=NAMES[: len(z)])
    return Gatekeeping(random_state=0, **settings).fit(estimates)


def words(decision):
    return " ".join(repr(decision).split())


@pytest.mark.parametrize("protocol", [{"stages": NAMES}, CHAIN])
def test_a_later_tier_is_never_below_its_gate(protocol):
    test = on_normals([3.0, 2.05, 6.0], **protocol)
    table = test.summary()
    assert table.loc["mood", "pvalue"] == 0.0005
    assert table.loc["mood", "adjusted_pvalue"] == table.loc["sleep", "pvalue"]
    assert table.loc["mood", "adjusted_pvalue"] == pytest.approx(0.04, abs=0.01)
    assert test.decide(alpha=0.01).rejected_names == ["pain"]


def test_the_summary_and_the_printed_decision():
    test = fit(stages=NAMES)
    table, text = test.summary(), words(test.decision_)
    assert table["stage"].tolist() == [1, 2, 3]
    assert table["rejected"].tolist() == [True, False, False]
    assert not {"lower", "upper", "holm_pvalue", "bh_pvalue"} & set(table)
    assert "any false rejection is at most 5%" in text and "have been fixed before" in text
    assert "gatekeeping in 3 stages" in text and "stopped in stage 2" in text
    assert "no joint confidence intervals" in text
    assert "stopped in stage 2" in test.decision_._repr_html_()
    assert test.decision_.direction.tolist() == [1, 0, 0]
    assert fit(**CHAIN).summary()["share"].tolist() == [1, 0, 0]
    assert "in finite samples" in words(fit(**CHAIN, resampler="permutation").decision_)
    assert "uses only 4%" in words(fit(shares=[0.4, 0.2, 0.2]).decision_)


def test_a_new_protocol_needs_no_new_fit():
    test = fit(stages=NAMES)
    assert test.set_params(stages=["mood", "pain", "sleep"]).decision_.n_rejected == 2
    assert test.set_params(stages=["sleep", ["pain", "mood"]]).decision_.n_rejected == 0


def test_an_outcome_stands_for_all_its_hypotheses():
    doses = fit(NOISE + (ARM == "high")[:, None], ARM, statistic=MeanDifference(control="none"))
    resamples, high, low = doses.resamples_, ("pain", "high - none"), ("pain", "low - none")
    staged = Gatekeeping(stages=[high, [low, "sleep"], "mood"]).fit(resamples)
    assert staged.summary()["stage"].tolist() == [1, 2, 2, 2, 3, 3]
    passes = {"pain": {"pain": 0.5, "sleep": 0.5}, "sleep": {("mood", "low - none"): 1}}
    protocol = {"shares": {"pain": 0.8, "mood": 0.2}, "passes": passes}
    table = np.zeros((6, 6))
    table[0, 1] = table[1, 0] = 0.5
    table[:2, 2:4], table[2:4, 5] = 0.25, 1
    written_out = {"shares": [0.4, 0.4, 0, 0, 0.1, 0.1], "passes": table}
    one, other = (Gatekeeping(**own).fit(resamples).summary() for own in (protocol, written_out))
    pd.testing.assert_frame_equal(one, other)
    by_name, by_place = (decide_pvalues(one["pvalue"], **own) for own in (protocol, written_out))
    np.testing.assert_array_equal(by_name.adjusted_pvalues, by_place.adjusted_pvalues)


def test_a_table_of_passes_is_read_by_its_names():
    table = pd.DataFrame([[0, 1], [1, 0]], index=["sleep", "pain"], columns=["sleep", "mood"])
    found = fit(shares=pd.Series({"pain": 1.0}), passes=table).summary()
    pd.testing.assert_frame_equal(found, fit(**CHAIN).summary())


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"shares": [0.5, 0.4, 0.2]}, "shares sum to 1.1"),
        ({"shares": [0.5, 0.5]}, "an entry for each of the 3"),
        ({"shares": [0.5, -0.1, 0.1]}, "from 0 to 1; got -0.1"),
        ({"shares": {"pain": np.nan}}, "from 0 to 1; got nan for 'pain'"),
        ({"shares": {"pain": "half"}}, "from 0 to 1; got 'half'"),
        ({"shares": 0.5}, "shares must be a dict"),
        ({"shares": {"pian": 1}}, "shares names 'pian', but the hypotheses are 'pain'"),
        ({"shares": {"pain": 0.5, "sleep": 0.5}}, "No alpha can reach 'mood'"),
        ({"shares": {}}, "No alpha can reach 'pain'"),
        (CHAIN | {"shares": {"sleep": 1}}, "No alpha can reach 'pain',"),
        (CHAIN | {"passes": {"sleep": {"mood": 1}, "mood": {"sleep": 1}}}, "reach 'sleep', 'mood'"),
        (CHAIN | {"passes": {"pain": {"sleep": 1, "mood": 1}}}, "passes['pain'] sum to 2"),
        (CHAIN | {"passes": {"pain": {"slepe": 1}}}, "passes['pain'] names 'slepe'"),
        (CHAIN | {"passes": {"pian": {"sleep": 1}}}, "passes names 'pian'"),
        (CHAIN | {"passes": {"pain": {"pain": 1}}}, "to itself"),
        (CHAIN | {"passes": {"pain": "sleep"}}, "a dict of dicts"),
        (CHAIN | {"passes": pd.DataFrame(CHAIN["passes"])}, "each row passes to the columns"),
        (CHAIN | {"passes": np.eye(3, k=1)}, "the order of its rows is not known"),
        ({"shares": [1, 0, 0], "passes": np.eye(2, k=1)}, "an entry for each of the 3"),
        ({"passes": CHAIN["passes"]}, "passes needs shares"),
        ({"stages": NAMES, "shares": [1, 0, 0]}, "either stages, or shares"),
        ({"stages": ["pain", "sleep"]}, "No alpha can reach 'mood'"),
        ({"stages": [*NAMES, "pain"]}, "'pain' more than once"),
        ({"stages": [*NAMES, "cost"]}, "stages names 'cost'"),
        *(
            ({"stages": stages}, "stages must be a list")
            for stages in ([], [NAMES, []], "pain", set(NAMES), {"a": NAMES}, [[NAMES]])
        ),
    ],
)
def test_a_faulty_protocol_is_refused(protocol, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        on_normals([1.0, 2.0, 3.0], **protocol)
    with pytest.raises(ValueError, match=re.escape(message)):
        decide_pvalues(pd.Series(0.01, NAMES), **protocol)


def test_shares_that_miss_one_by_rounding_are_whole():
    for shares in (np.full(3, 1 / 3, dtype=np.float32), [0.7, 0.2, 0.1]):
        assert decide_pvalues([0.0, 0.0, 0.05], shares=shares).n_rejected == 3


def test_levels_in_place_of_shares_are_noticed():
    with pytest.warns(MTestWarning, match="write 0.8 and 0.2"):
        decide_pvalues([0.03, 0.001], shares=[0.04, 0.01])


def test_a_large_graph_is_refused_and_left_to_bonferroni():
    protocol = {"shares": np.eye(17)[0], "passes": np.eye(17, k=1)}
    with pytest.raises(ValueError, match="up to 16 hypotheses"):
        Gatekeeping(**protocol).fit(Estimates(np.full(17, 3.0), se=1.0))
    assert decide_pvalues(np.full(17, 0.04), **protocol).n_rejected == 17


@pytest.mark.parametrize("passes", [None, [[0, 1], [1, 0]]])
def test_a_tiny_share_can_be_reached(passes):
    protocol = {"shares": [1 - 1e-6, 1e-6], "passes": passes}
    assert on_normals([0.1, 7.0], **protocol).decision_.rejected_names == ["sleep"]
    assert on_normals([0.1, 4.5], **protocol).decision_.rejected_names == []
    draws = np.random.default_rng(0).normal(size=(999, 2)) * [100, 0.01]
    assert Gatekeeping(**protocol).fit(Resamples([10, 0.07], draws)).decision_.rejected[1]


def needed_resamples(caught):
    return int(re.search(r"at least ([\d,]+)", str(caught[0].message))[1].replace(",", ""))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"prepivot": True}, "no p-value is below 1/2,000"), ({"passes": {}}, "a level of at most")],
)
def test_a_share_below_the_floor_is_told_with_a_way_out(settings, message):
    settings = settings | {"shares": [0.998, 0.002]}
    with pytest.warns(MTestWarning, match=message) as caught:
        test = on_normals([0.1, 7.0], **settings)
    assert test.decision_.n_rejected == 0 and message in words(test.decision_)
    more = on_normals([0.1, 7.0], **settings, n_resamples=needed_resamples(caught))
    assert more.decision_.rejected_names == ["sleep"]


def test_a_wild_endpoint_that_takes_the_share_of_another_is_told():
    draws = np.random.default_rng(0).normal(size=(1999, 2)) * [1, 4]
    resamples = Resamples.from_estimates(z := np.array([2.8, 0]), draws + z, se=[1, 1])
    test = Gatekeeping(shares=[0.8, 0.2], balance=False)
    with pytest.warns(MTestWarning, match="would reject 'x0'.*set prepivot=True"):
        assert test.fit(resamples).decision_.n_rejected == 0
    assert test.set_params(prepivot=True).decision_.rejected_names == ["x0"]


def test_a_loss_beyond_the_resamples_is_told_with_two_ways_out():
    draws, z = np.random.default_rng(0).normal(size=(1999, 2)) * [4, 1], np.array([0, 5.0])
    resamples, shares = Resamples.from_estimates(z, draws + z, se=[1, 1]), [0.999, 0.001]
    with pytest.warns(MTestWarning, match="n_resamples to at least 32,000.*GeneralizedHolm"):
        Gatekeeping(shares=shares, balance=False).fit(resamples)
    pvalues = GeneralizedHolm().fit(resamples).decision_.pvalues
    assert decide_pvalues(pvalues, shares=shares).rejected_names == ["x1"]


def test_each_side_gets_its_share():
    """With independent endpoints, a one-sided and a two-sided test at their levels just pass."""
    sides = {"pain": "less", "sleep": "two-sided"}
    for z in ([stats.norm.ppf(0.04), 0], [0, stats.norm.isf(0.01 / 2)]):
        test = on_normals(z, shares=[0.8, 0.2], alternative=sides, n_resamples=49999)
        assert test.decision_.adjusted_pvalues.min() == pytest.approx(1 - 0.96 * 0.99, abs=0.003)


@ignoring_cautions
def test_shares_weigh_f_statistics_too():
    z = np.random.default_rng(3).normal(size=(600, 2)) + 0.2 * (np.arange(600) % 4 == 0)[:, None]
    test = fit(z, np.arange(600) % 4, shares=[0.8, 0.2], n_resamples=9999)
    bonferroni = decide_pvalues(test.decision_.pvalues, shares=[0.8, 0.2]).adjusted_pvalues
    assert 0.005 < bonferroni.min() < 0.3
    assert test.decision_.adjusted_pvalues.min() == pytest.approx(bonferroni.min(), rel=0.2)


@ignoring_cautions
@pytest.mark.parametrize("protocol", [{"stages": NAMES}, CHAIN])
def test_an_endpoint_without_a_test_opens_no_gate(protocol):
    test = fit(X.assign(sleep=1.0), **protocol)
    np.testing.assert_array_equal(test.decision_.adjusted_pvalues[1:], [np.nan, 1])
    assert "'mood' cannot be rejected, because 'sleep'" in words(test.decision_)
    assert test.power({"pain": 1, "mood": 1}, 500)["average"].item() == pytest.approx(0.5)
    decision = decide_pvalues(pd.Series([0.001, np.nan, 0.001], NAMES), **protocol)
    assert decision.rejected_names == ["pain"] and "opens no gate" in words(decision)


@ignoring_cautions
def test_a_graph_loses_the_share_of_an_endpoint_without_a_test():
    data = X.assign(pain=1.0, mood=X["mood"] - 0.45 * TREATED)[["pain", "mood"]]
    decision = fit(data, shares=[0.8, 0.2], passes=[[0, 1], [1, 0]]).decision_
    assert decision.adjusted_pvalues[1] == pytest.approx(5 * decision.pvalues[1])


@each_protocol
def test_every_way_in_gives_one_answer(protocol, tmp_path):
    test = fit(**protocol)
    test.resamples_.save(tmp_path / "trial.npz")
    decisions = [
        Gatekeeping(**protocol).fit(Resamples.load(tmp_path / "trial.npz")).decision_,
        fit(**protocol, dtype="float32").decision_,
        make_pipeline(Studentizer(), clone(test)).fit(X, TREATED).decide(),
        pickle.loads(pickle.dumps(test)).decision_,
        pickle.loads(pickle.dumps(test.decision_)),
    ]
    for decision in decisions:
        np.testing.assert_array_equal(decision.adjusted_pvalues, test.decision_.adjusted_pvalues)
        assert decision.rejected_names == test.decision_.rejected_names


@pytest.mark.parametrize("studentize", [True, False])
def test_a_dask_array(studentize):
    blocks, settings = da.from_array(X.to_numpy(), chunks=(-1, 2)), {"studentize": studentize}
    for protocol in ({}, {"shares": [0.5, 0.5, 0], "passes": np.eye(3, k=1)}):
        found, expected = (fit(own, **protocol, **settings) for own in (blocks, X.to_numpy()))
        pd.testing.assert_frame_equal(found.summary(), expected.summary())


def test_it_selects_and_scores_by_its_gates():
    test = fit(stages=NAMES)
    assert test.get_feature_names_out().tolist() == ["pain"]
    alone = StepDown(n_resamples=499, random_state=0).fit(X[["pain"]], TREATED)
    assert test.score(X, TREATED) == pytest.approx(alone.score(X[["pain"]], TREATED))
    orders = [["sleep", "pain", "mood"], ["pain", "mood", "sleep"]]
    search = GridSearchCV(clone(test), {"stages": orders}, cv=2).fit(X, TREATED)
    assert search.best_params_ == {"stages": orders[1]}
    assert test.decide_grid(alpha=[0.05, 0.999])["n_rejected"].tolist() == [1, 3]


def test_what_knows_no_gates_is_refused_with_a_way_out():
    test = fit(X[["pain"]], ARM, statistic=MeanDifference(contrasts="pairwise"))
    for call in (
        lambda own: own.confidence_intervals(),
        lambda own: own.ranking(),
        lambda own: own.max_false_positives([0]),
        lambda own: own.decide_grid(max_false_positives=True),
        lambda own: own.decide(k=2),
        lambda own: own.summary(gamma=0.1),
        lambda own: own.power(0.5, 100, k=2),
    ):
        with pytest.raises(ValueError, match=re.escape("StepDown().fit(test.resamples_)")):
            call(test)
        call(StepDown().fit(test.resamples_))
    with pytest.raises(ValueError, match="nothing to explore"):
        test.explore()
    with pytest.raises(ValueError, match="Gatekeeping"):
        plot_intervals(test.summary())
    for other in ({"k": 2}, {"gamma": 0.1}, {"method": "fdr_bh"}):
        with pytest.raises(ValueError, match="cannot honour method, k or gamma"):
            decide_pvalues([0.01, 0.02], shares=[0.5, 0.5], **other)


def plan(effects, **settings):
    return on_normals([0.0] * 3, **settings).power(effects, 100, pilot_n=100).iloc[0]


@pytest.mark.parametrize("prepivot", [False, True])
@pytest.mark.parametrize("protocol", [{"stages": NAMES}, CHAIN])
def test_the_power_of_a_chain_is_a_product(protocol, prepivot):
    chances = stats.norm.cdf(np.array([3, 2.5, 2]) - 1.96).cumprod()
    found = plan([3, 2.5, 2], **protocol, prepivot=prepivot)[["any", "all", "average"]]
    np.testing.assert_allclose(found, [chances[0], chances[2], chances.mean()], atol=0.025)


@pytest.mark.parametrize("passes", [None, {}])
def test_the_power_of_a_share_is_that_of_its_level(passes):
    found = plan({"mood": 3}, shares=[0.5, 0.3, 0.2], passes=passes)["any"]
    assert found == pytest.approx(stats.norm.cdf(3 - stats.norm.isf(0.01 / 2)), abs=0.025)


def test_a_sample_size_and_an_effect_behind_a_closed_gate():
    test = on_normals([0.0] * 3, stages=NAMES)
    assert test.sample_size({"pain": 2.8}, pilot_n=100) == pytest.approx(100, abs=5)
    with pytest.warns(MTestWarning, match="'sleep' lie behind a gate that has no effect"):
        assert plan({"sleep": 9}, stages=NAMES)["any"] == pytest.approx(0.05, abs=0.01)


@each_protocol
def test_the_figure_marks_the_rejections(protocol):
    decision = pickle.loads(pickle.dumps(fit(**protocol).decision_))
    ax = plot_graph(decision)
    boxes = [patch for patch in ax.patches if type(patch).__name__ == "FancyBboxPatch"]
    texts = [text.get_text() for text in ax.texts if "adjusted p" in text.get_text()]
    assert [text.split()[0] for text in texts] == NAMES
    assert [to_hex(box.get_facecolor()) == REJECTED for box in boxes] == decision.rejected.tolist()
    assert decision.plot().get_ylabel() == plot_volcano(decision).get_ylabel() == "adjusted p-value"


def test_figures_of_odd_protocols():
    names = ["$a_$", "a name that is far too long for $its_$ box, by any measure", "c"]
    dense = {"shares": [1 / 3] * 3, "passes": (1 - np.eye(3)) / 2}
    ax = plot_graph(decide_pvalues(pd.Series([0.01, 0.02, 0.3], names), **dense))
    ax.figure.canvas.draw()
    assert sum(text.get_text() == "0.5" for text in ax.texts) == 6
    many = pd.Series(1e-9, range(100))
    ax = plot_graph(decide_pvalues(many, stages=[range(99), 99]))
    assert "99 of 99\nrejected" in [text.get_text() for text in ax.texts]
    for decision in (decide_pvalues(many), decide_pvalues(many, shares=many * 1e7)):
        with pytest.raises(ValueError, match=r"decision\.plot\(\)"):
            plot_graph(decision)
