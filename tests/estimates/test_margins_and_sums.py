"""`null=` for estimates, and `compare` with weights that do not add up to zero."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from mtest import Estimates, GeneralizedHolm, StepDown

pytestmark = pytest.mark.filterwarnings("ignore::mtest.MTestWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"arm": 1 * (RNG.random(300) < 0.25), "old": RNG.integers(0, 2, 300)})
DATA["score"] = RNG.normal(size=300) + 0.5 * DATA["arm"] * DATA["old"]
DATA["cost"] = RNG.lognormal(0, 1.3, 300)
DATA["visits"] = RNG.poisson(3, 300)
COLUMNS = ["se", "statistic", "pvalue"]


def table(estimates, **settings):
    return StepDown(n_resamples=199, random_state=0, **settings).fit(estimates).summary()


def test_a_ratio_takes_its_margin_as_a_ratio():
    given = Estimates(np.log([0.9, 1.1]), se=0.1, exponentiate=True, null=1.25)
    test = GeneralizedHolm(alternative="less").fit(pickle.loads(pickle.dumps(given)))
    assert test.summary()["estimate"].tolist() == pytest.approx([0.9, 1.1])
    assert test.pvalues_ == pytest.approx(stats.norm.cdf(np.log([0.72, 0.88]) / 0.1))
    assert "against 1.25" in " ".join(repr(test.decision_).split())


@pytest.mark.parametrize(("outcome", "null"), [("score", 0.4), ("cost", 1.5), ("cost", -2.0)])
def test_a_margin_is_the_same_as_taking_it_out_of_the_outcome(outcome, null):
    moved = DATA.assign(**{outcome: DATA[outcome] - null * DATA["arm"]})
    fits = [smf.ols(f"{outcome} ~ arm + old", data).fit() for data in (DATA, moved)]
    found = table(Estimates.from_models(fits[0], "arm", null=null))
    expected = table(Estimates.from_models(fits[1], "arm"))
    pd.testing.assert_frame_equal(found[COLUMNS], expected[COLUMNS])
    ends = ["estimate", "lower", "upper"]
    pd.testing.assert_frame_equal(found[ends], expected[ends] + null)


def test_a_margin_of_a_rate_ratio_is_an_offset():
    plain = smf.poisson("visits ~ arm", DATA).fit(disp=False)
    moved = smf.poisson("visits ~ arm", DATA, offset=np.log(1.25) * DATA["arm"]).fit(disp=False)
    found = Estimates.from_models({"m": plain}, "arm", exponentiate=True, null={"m": 1.25})
    expected = Estimates.from_models({"m": moved}, "arm")
    pd.testing.assert_frame_equal(table(found)[COLUMNS], table(expected)[COLUMNS])


def test_a_sum_is_the_coefficient_of_the_model_written_another_way():
    fit = smf.ols("score ~ arm * old", DATA).fit()
    weights = pd.DataFrame({"arm:old": [1, 1], "arm": [1, -1]}, index=["in the old", "other"])
    found = table(Estimates.from_models(fit, ["arm", "arm:old"]).compare(contrasts=weights))
    turned = smf.ols("score ~ arm * old", DATA.assign(old=1 - DATA["old"])).fit()
    expected = table(Estimates.from_models(turned, "arm"))
    columns = ["estimate", "se", "statistic"]
    assert found[columns].iloc[0].tolist() == pytest.approx(expected[columns].iloc[0].tolist())
    assert found["mean"].isna().tolist() == [True, False]


def test_comparisons_take_their_own_margin():
    given = Estimates([1.0, 3.0], se=0.5)
    test = GeneralizedHolm().fit(given.compare(null=1.5))
    assert test.statistics_ == pytest.approx([0.5 / np.sqrt(0.5)])
    with pytest.raises(ValueError, match=r"compare\(..., null="):
        Estimates([1.0, 3.0], se=0.5, null=1).compare()


def test_a_plan_for_a_margin_counts_no_effect_as_one_to_find():
    given = Estimates([0.1], se=0.2, exponentiate=True, null=1.25)
    test = GeneralizedHolm(alternative="less", alpha=0.025).fit(given)
    expected = 100 * (0.2 * (1.96 + 0.8416) / np.log(1.25)) ** 2
    assert test.sample_size(1.0, pilot_n=100) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"null": 0, "exponentiate": True}, "must be positive"),
        ({"null": 1.25, "exponentiate": ["x0"]}, "cannot serve both"),
        ({"null": {"x0": 1}}, "lacks 'x1'"),
        ({"null": [1, 2, 3]}, "3 values for 2"),
        ({"null": np.nan}, "finite"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        Estimates([0.1, 0.2], se=1, **arguments)
