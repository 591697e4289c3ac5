"""The standard errors that are printed under strata and with nested fixed effects."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions
from scipy import stats

from mtest import GeneralizedHolm, StepDown
from mtest.statistics import MeanDifference, Ratio, Regression

pytestmark = ignoring_cautions

# R's sleep data (Cushny and Peebles, as Student printed them): ten patients on two drugs.
FIRST = np.array([0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0])
SECOND = np.array([1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4])
SLEEP, (DRUG, PATIENT) = np.append(FIRST, SECOND)[:, None], np.divmod(np.arange(20), 10)


def summary(statistic, *data, resampler="permutation", **design):
    test = StepDown(statistic=statistic, resampler=resampler, nan_policy="omit", random_state=0)
    return test.set_params(n_resamples=1024).fit(*data, **design).summary()


@pytest.mark.parametrize("statistic", ["auto", "regression", Ratio({"sleep": (0, None)})])
def test_pairs_get_the_paired_error_and_keep_their_test(statistic):
    row = summary(statistic, SLEEP, DRUG, strata=PATIENT).iloc[0]
    assert row.se == pytest.approx(0.3889587)
    assert row.statistic == pytest.approx(stats.ttest_ind(SECOND, FIRST).statistic)
    assert row.pvalue == 4 / 1024


def test_only_the_pairs_with_values_count():
    differences = SECOND - FIRST
    table = summary("auto", SLEEP, DRUG, strata=PATIENT, by=PATIENT > 4)
    np.testing.assert_allclose(table.se, stats.sem(differences.reshape(2, 5), axis=1))
    X = np.hstack([SLEEP, np.where(PATIENT[:, None] < 2, np.nan, SLEEP)])
    table = summary("auto", X, DRUG, strata=PATIENT)
    np.testing.assert_allclose(table.se, [stats.sem(differences), stats.sem(differences[2:])])


def test_doses_within_subjects_get_the_error_of_the_subjects_slopes(rng):
    doses, subject = np.array([0, 0.5, 2]), np.arange(60) // 3
    x = rng.normal(0, 3, (20, 1)) + rng.normal(doses, 1, (20, 3))
    data = x.reshape(-1, 1), np.tile(doses, 20)
    slopes = np.polyfit(doses, x.T, 1)[0]
    assert summary("regression", *data, strata=subject).se.item() == pytest.approx(
        stats.sem(slopes)
    )
    table = summary(MeanDifference(control=0), *data, strata=subject)
    np.testing.assert_allclose(table.se, stats.sem(x[:, 1:] - x[:, :1]))


def test_a_survey_gets_the_linearized_error(rng):
    cluster = np.arange(900) % 45
    stratum, weights, y = cluster // 3, rng.uniform(1, 4, 900), rng.random(900) < 0.4
    x = rng.normal(20 + stratum / 3) + rng.normal(size=45)[cluster]
    x[rng.random(900) < 0.1] = np.nan

    def mean_and_shares(rows):
        own = weights * (rows & ~np.isnan(x))
        mean = np.nansum(own * x) / own.sum()
        return mean, np.nan_to_num(own * (x - mean)) / own.sum()

    def error(shares):
        return np.sqrt(3 * np.bincount(cluster, shares).reshape(15, 3).var(axis=1, ddof=1).sum())

    def found(statistic, *y, **more):
        design = {"groups": cluster, "strata": stratum, "weights": weights} | more
        return summary(statistic, x[:, None], *y, resampler="bootstrap", **design).se.tolist()

    (base, first), (mean, second) = mean_and_shares(~y), mean_and_shares(y)
    assert found("mean") == pytest.approx([error(mean_and_shares(True)[1])])
    assert found("mean", by=y) == pytest.approx([error(first), error(second)])
    assert found("auto", y) == found("auto", ~y) == pytest.approx([error(second - first)])
    assert found("regression", y) == pytest.approx([error(second - first)])
    lift = (second - mean / base * first) / base
    assert found(MeanDifference(relative=True), y) == pytest.approx([error(lift)])


def test_nested_effects_on_the_sleep_data():
    design = {"groups": PATIENT, "covariates": pd.Categorical(PATIENT)}
    counted, left_out = (
        GeneralizedHolm(statistic=Regression(count_nested=own)).fit(SLEEP, DRUG, **design)
        for own in (True, False)
    )
    # From pyfixest 0.60.0: feols("extra ~ group | ID", vcov={"CRV1": "ID"}).
    row = left_out.summary().iloc[0]
    assert [row.se, row.pvalue] == pytest.approx([0.3996171, 0.00333553], rel=2e-6)
    assert counted.summary().se.item() / row.se == pytest.approx(2**0.5)
    assert "about 41% larger" in " ".join(repr(counted.decision_).split())
    assert "count_nested" not in repr(left_out.decision_)


# From pyfixest 0.60.0, with its default correction: feols("x ~ y + z | effects", CRV1).
@pytest.mark.parametrize(
    ("effects", "clusters", "weighted", "expected"),
    [
        (["unit", "time"], "unit", False, 0.09580997395282131),
        (["unit", "time"], "site", False, 0.08220184135466824),
        (["unit", "site"], "site", False, 0.08281584750598212),
        (["time"], "unit", False, 0.11160154073140506),
        (["unit"], "unit", True, 0.10683022608168663),
    ],
)
def test_nested_effects_are_left_out_as_in_fixest(effects, clusters, weighted, expected):
    (x, y, z), unit = np.random.RandomState(0).standard_normal((3, 120)), np.arange(120) // 3
    panel = pd.DataFrame({"unit": unit, "time": np.arange(120) % 3, "site": unit // 2})
    test = GeneralizedHolm(statistic=Regression(count_nested=False)).fit(
        x[:, None],
        y,
        covariates=panel[effects].astype("category").assign(z=z),
        groups=panel[clusters],
        weights=1 + unit % 4 if weighted else None,
    )
    assert test.summary().se.item() == pytest.approx(expected)


def test_a_long_panel_gets_no_note(rng):
    unit = np.arange(400) // 10
    test = GeneralizedHolm(statistic="regression")
    design = {"groups": unit, "covariates": pd.Categorical(unit)}
    test.fit(rng.normal(size=(400, 1)), rng.normal(size=400), **design)
    assert "count_nested" not in repr(test.decision_)
