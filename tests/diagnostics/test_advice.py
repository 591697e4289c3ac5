"""Each error's advice, followed once, leads to a call that works."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_cautions

from mtest import GeneralizedHolm, Resamples, SelectStepDown, StepDown
from mtest.plotting import plot_intervals, plot_volcano
from mtest.resampling import Gaussian, Subsampling
from mtest.statistics import (
    Correlation,
    FunctionStatistic,
    Mean,
    MeanDifference,
    Ranks,
    Ratio,
    Regression,
)
from mtest.statistics._choice import STATISTICS

pytestmark = ignoring_cautions
N = 120
ROWS = np.arange(N)
X = pd.DataFrame(np.random.default_rng(0).normal(5, 1, (N, 2)), columns=["a", "b"])
TWO, SITE, AGE = ROWS % 2, ROWS // 40, np.sin(ROWS)
ARM = np.array(["p", "q", "r"])[ROWS % 3]
GAPS = np.where(ROWS < 30, np.nan, ROWS % 4)
SURVIVAL = pd.DataFrame({"died": ROWS % 3 > 0, "days": ROWS * 7 % N + 1.0})
RATIO = Ratio({"r": ("a", "b")})
WIDE = pd.DataFrame([[-1, 0.5, 0.5]], columns=list("pqr"))
LONE = np.where(ROWS == 0, "s", ARM)
COUNT = np.repeat(range(6), [60, 30, 15, 9, 5, 1])
DASK = da.from_array(X.to_numpy())


def fit(**given):
    names = {"X", "y", "groups", "strata", "covariates", "weights", "by"} & set(given)
    data = {"X": X} | {name: given.pop(name) for name in names}
    procedure = given.pop("procedure", partial(StepDown, n_resamples=39, random_state=0))
    return procedure(**given).fit(**data)


def means(X):
    return X.mean(axis=0)


def case(call, message, *mends):
    """Join a call that fails, its message, and the changes that each piece of advice asks for."""
    return pytest.param(call, message, mends, id=message[:40])


CASES = [
    # Between columns
    case(
        {"statistic": MeanDifference(control="a")},
        r"use Mean\(control='a'\)",
        {"statistic": Mean(control="a")},
    ),
    case(
        {"statistic": Mean(control=0), "y": TWO},
        "classes of y use MeanDifference",
        {"statistic": MeanDifference(control=0)},
    ),
    case({"statistic": Mean(control=0), "X": DASK}, r"X\.compute\(\)", {"X": DASK.compute()}),
    case(
        {"statistic": Mean(control="a"), "weights": X},
        "one weight for each row",
        {"weights": X["a"]},
    ),
    case(
        {"statistic": Mean(control="a"), "resampler": Gaussian(np.eye(2))},
        "honour contrasts",
        {"resampler": Gaussian()},
    ),
    case(
        {"statistic": Ranks(null=1), "y": TWO},
        "only for signed ranks",
        {"statistic": MeanDifference(null=1)},
    ),
    # X
    case(
        {"X": np.ones((N, 2, 2)) * AGE[:, None, None]},
        r"reshape\(len\(X\), -1\)",
        {"X": (np.ones((N, 2, 2)) * AGE[:, None, None]).reshape(N, -1)},
    ),
    case({"X": AGE}, r"\(-1, 1\) for one column", {"X": AGE.reshape(-1, 1)}),
    case({"X": X.assign(c=GAPS)}, "nan_policy='omit'", {"nan_policy": "omit"}),
    case(
        {"X": X.assign(id=ROWS)},
        "make it the index.*rename it",
        {"X": X.assign(id=ROWS).set_index("id")},
        {"X": X.assign(row=ROWS)},
    ),
    case({"X": X.astype(str)}, "to_numeric", {"X": X.astype(str).apply(pd.to_numeric)}),
    case(
        {"X": DASK[DASK[:, 0] > 0]},
        "compute_chunk_sizes",
        {"X": DASK[DASK[:, 0] > 0].compute_chunk_sizes()},
    ),
    case(
        {"X": DASK.map_blocks(np.ma.masked_greater, 7)},
        "fill them with NaN",
        {"X": da.ma.filled(DASK.map_blocks(np.ma.masked_greater, 7), np.nan), "nan_policy": "omit"},
    ),
    case({"X": DASK, "memory": "unused"}, "memory=None", {"memory": None}),
    case(
        {"X": DASK, "statistic": FunctionStatistic(means)},
        "Pass a NumPy array",
        {"X": DASK.compute()},
    ),
    # The other arguments
    case(
        {"y": pd.Series(TWO)[::-1]},
        r"\.loc.*to_numpy",
        {"y": pd.Series(TWO)[::-1].loc[X.index]},
        {"y": pd.Series(TWO)[::-1].to_numpy()},
    ),
    case(
        {"y": TWO, "covariates": GAPS},
        "never treated.*category of their own.*'omit'",
        {"covariates": pd.Categorical(np.nan_to_num(GAPS, nan=-1))},
        {"nan_policy": "omit"},
    ),
    case(
        {"y": GAPS},
        "never treated.*category of their own",
        {
            "y": pd.Series(GAPS).astype(object).fillna("never").map(str),
            "statistic": MeanDifference(control="never"),
        },
    ),
    case(
        {"y": SURVIVAL.assign(days=GAPS), "statistic": "logrank"},
        "last at which.*Do not drop",
        {"y": SURVIVAL.assign(days=np.nan_to_num(GAPS, nan=9))},
    ),
    case({"weights": GAPS}, "weight of 0", {"weights": np.nan_to_num(GAPS)}),
    case(
        {"groups": ROWS % 10, "strata": SITE},
        r"groups=list\(zip\(strata, groups\)\).*leave",
        {"groups": list(zip(SITE, ROWS % 10, strict=True))},
        {"strata": None},
    ),
    case({"by": AGE}, r"qcut\(by, 4\)", {"by": pd.qcut(AGE, 4)}),
    case(
        {"by": np.column_stack([TWO, SITE])},
        r"list\(zip",
        {"by": list(zip(TWO, SITE, strict=True))},
    ),
    case(
        {"by": pd.Series([[own] for own in TWO])},
        "lists into tuples",
        {"by": pd.Series([(own,) for own in TWO])},
    ),
    case({"y": SURVIVAL}, "statistic='logrank'", {"statistic": "logrank"}),
    case(
        {"y": SURVIVAL.to_records(index=False), "statistic": "ranks"},
        "statistic='logrank'",
        {"statistic": "logrank"},
    ),
    case(
        {"y": TWO, "statistic": "logrank"},
        "fromarrays",
        {"y": np.rec.fromarrays([SURVIVAL.died, SURVIVAL.days])},
    ),
    case(
        {"y": TWO, "covariates": (ROWS // 4).astype(str)},
        "to numbers.*'category'",
        {"covariates": ROWS // 4},
        {"covariates": pd.Categorical((ROWS // 4).astype(str))},
    ),
    case(
        {"y": TWO, "covariates": np.column_stack([AGE, 2 * AGE])},
        "in column 1 are.*Drop",
        {"covariates": AGE},
    ),
    case({"covariates": ARM}, "as by=.*or pass y", {"covariates": None, "by": ARM}, {"y": TWO}),
    # The statistic
    case(
        {"y": ROWS % 12},
        "'anova' or statistic='correlation'",
        {"statistic": "anova"},
        {"statistic": "correlation"},
    ),
    case({"y": 0 * TWO}, "Leave y out", {"y": None}),
    case(
        {"y": TWO, "statistic": "mean"}, "Leave y out.*'auto'", {"y": None}, {"statistic": "auto"}
    ),
    case(
        {"y": ARM, "statistic": "correlation"},
        "'anova', or Regression or MeanDifference",
        {"statistic": "anova"},
        {"statistic": Regression(control="p")},
        {"statistic": MeanDifference(contrasts="pairwise")},
    ),
    case(
        {"y": ARM, "covariates": AGE},
        "Regression with control=",
        {"statistic": Regression(control="p")},
    ),
    case(
        {"y": ARM, "statistic": "mean_difference"},
        r"control= or contrasts=.*'anova'\.",
        {"statistic": MeanDifference(control="p")},
        {"statistic": "anova"},
    ),
    case(
        {"y": SITE, "statistic": "mean_difference"}, "'correlation'", {"statistic": "correlation"}
    ),
    case(
        {"y": AGE, "statistic": "mean_difference"},
        "measurement.*'correlation'.*qcut",
        {"statistic": "correlation"},
        {"y": pd.qcut(AGE, 2)},
    ),
    case(
        {"y": AGE, "statistic": "anova"},
        "'correlation'.*qcut",
        {"statistic": "correlation"},
        {"y": pd.qcut(AGE, 4)},
    ),
    case({"y": COUNT}, "looks like a count.*'correlation'", {"statistic": "correlation"}),
    case({"y": ROWS % 12}, "A count.*needs 'correlation'", {"statistic": "correlation"}),
    case({"X": X.assign(arm=ARM)}, "OneHotEncoder", {"X": pd.get_dummies(X.assign(arm=ARM))}),
    case({"X": X.assign(arm=pd.Categorical(ARM))}, "OneHotEncoder", {"X": X}),
    case(
        {"y": AGE, "procedure": SelectStepDown, "statistic": "ranks"},
        "statistic='spearman'",
        {"statistic": "spearman"},
    ),
    case(
        {"y": ARM, "procedure": SelectStepDown, "statistic": "spearman"},
        "cat.codes",
        {"y": pd.Categorical(ARM).codes},
    ),
    case({"y": LONE}, "Drop their rows, or merge", {"X": X[1:], "y": LONE[1:]}, {"y": ARM}),
    case({"y": AGE, "statistic": "ranks"}, "spearman", {"statistic": Correlation("spearman")}),
    case(
        {"y": ARM, "statistic": Ranks(contrasts=WIDE)},
        "'pairwise' or 'rest'",
        {"statistic": Ranks(contrasts="rest")},
    ),
    case(
        {"y": ARM, "statistic": MeanDifference(contrasts=WIDE[["p", "q"]])},
        "weight of 0",
        {"statistic": MeanDifference(contrasts=WIDE.assign(q=1, r=0))},
    ),
    case(
        {"y": ARM, "statistic": "anova", "covariates": AGE},
        "Regression.contrasts='pairwise'",
        {"statistic": Regression(contrasts="pairwise")},
    ),
    case(
        {"y": TWO, "statistic": "mean_difference", "covariates": AGE},
        "use statistic=Regression",
        {"statistic": Regression()},
    ),
    case(
        {"y": TWO, "statistic": MeanDifference(relative=True), "covariates": ARM},
        r"^(?!.*egression).* as by=",
        {"statistic": MeanDifference(relative=True), "covariates": None},
    ),
    case(
        {"statistic": "mean", "covariates": AGE},
        "Regression.*covariates are 0.* as by=",
        {"statistic": Regression()},
        {"covariates": None, "by": ARM},
    ),
    case(
        {"y": ROWS, "statistic": "correlation", "covariates": AGE},
        "Regression.*a slope and no correlation",
        {"statistic": Regression()},
    ),
    case(
        {"statistic": RATIO, "covariates": ARM},
        r"^(?!.*egression).*Leave them out.* as by=",
        {"covariates": None, "by": ARM},
        {"covariates": None},
    ),
    case(
        {"statistic": "sharpe", "covariates": ARM},
        r"^(?!.*egression).* as by=",
        {"covariates": None, "by": ARM},
    ),
    case(
        {"y": TWO, "statistic": "ranks", "covariates": ARM},
        "as strata",
        {"covariates": None, "strata": ARM},
    ),
    case(
        {"y": TWO, "statistic": "ranks", "groups": ROWS // 4},
        "clusters are strata",
        {"groups": None, "strata": ROWS // 4},
    ),
    case(
        {"y": ARM, "groups": ROWS // 6},
        "MeanDifference.contrasts='pairwise'",
        {"statistic": MeanDifference(contrasts="pairwise")},
    ),
    case(
        {"y": TWO, "statistic": MeanDifference(True), "weights": 1 + SITE},
        "set it to False",
        {"statistic": MeanDifference()},
    ),
    case(
        {"y": AGE, "statistic": Correlation("spearman"), "weights": 1 + SITE},
        "Pearson",
        {"statistic": Correlation()},
    ),
    case({"statistic": means}, "wrap a function", {"statistic": FunctionStatistic(means)}),
    case({"statistic": Mean}, "Call a class", {"statistic": Mean()}),
    case(
        {"alternative": ["less", "greater"]},
        "a dict",
        {"alternative": {"a": "less", "b": "greater"}},
    ),
    case({"alpha": 5}, "write 0.05", {"alpha": 0.05}),
    # The resampler
    case({"resampler": "permutation"}, "'sign_flip'", {"resampler": "sign_flip"}),
    case(
        {"y": TWO, "resampler": "sign_flip"},
        r"'permutation'.*Mean\(control=...\) with no y",
        {"resampler": "permutation"},
        {"y": None, "statistic": Mean(control="a")},
    ),
    case({"y": ARM, "resampler": "sign_flip"}, "'permutation'", {"resampler": "permutation"}),
    case(
        {"y": TWO, "statistic": MeanDifference(True), "resampler": "block"},
        "equal_var=False",
        {"statistic": MeanDifference()},
    ),
    case(
        {"y": AGE, "resampler": "wild"},
        "the bootstrap, or statistic='regression'",
        {"resampler": "bootstrap"},
        {"statistic": "regression"},
    ),
    case(
        {"y": TWO, "statistic": "ranks", "resampler": "bootstrap"},
        "'permutation'",
        {"resampler": "permutation"},
    ),
    case(
        {"y": TWO, "groups": ROWS // 4, "resampler": "permutation"},
        "'regression' with",
        {"statistic": "regression", "resampler": "sign_flip"},
    ),
    case(
        {"y": TWO, "statistic": MeanDifference(null=1), "resampler": "permutation"},
        "'bootstrap'",
        {"resampler": "bootstrap"},
    ),
    case(
        {"y": ARM, "statistic": MeanDifference(contrasts=WIDE), "resampler": "permutation"},
        "'bootstrap'",
        {"resampler": "bootstrap"},
    ),
    case(
        {"y": TWO, "strata": ROWS // 2},
        "Merge small strata.*as groups.*'permutation'",
        {"strata": SITE},
        {"strata": None, "groups": ROWS // 2},
        {"resampler": "permutation"},
    ),
    case({"by": TWO, "resampler": Gaussian(np.eye(2))}, "without cov", {"resampler": Gaussian()}),
    case({"resampler": Subsampling(size=N)}, "from 2 to 119", {"resampler": Subsampling(size=119)}),
    case(
        {"statistic": FunctionStatistic(means, null=5), "resampler": "sign_flip"},
        "subtract",
        {"X": X - 5, "statistic": FunctionStatistic(means)},
    ),
    case(
        {"statistic": FunctionStatistic(means, se=lambda X: X.sem()), "resampler": "block"},
        "groups argument, or leave it out",
        {"statistic": FunctionStatistic(means)},
        {
            "statistic": FunctionStatistic(
                means, se=lambda X, groups: X.groupby(groups).mean().sem()
            )
        },
    ),
    case(
        {"procedure": GeneralizedHolm, "statistic": FunctionStatistic(means)},
        "have an se",
        {"statistic": FunctionStatistic(means, se=lambda X: X.sem())},
    ),
]


@pytest.mark.parametrize(("call", "message", "mends"), CASES)
def test_the_advice_works(call, message, mends):
    with pytest.raises((ValueError, TypeError), match=f"(?s){message}"):
        fit(**call)
    for mend in mends:
        assert np.isfinite(fit(**call | mend).decision_.pvalues).all()


def test_an_unknown_statistic_lists_them_all():
    with pytest.raises(ValueError, match="statistic must be one of") as caught:
        fit(statistic="cox")
    assert all(repr(name) in str(caught.value) for name in STATISTICS)


def test_a_fit_without_intervals_is_sent_to_a_figure_that_it_has():
    survival, anova = fit(y=SURVIVAL, statistic="logrank"), fit(y=ARM)
    with pytest.raises(ValueError, match=r"LogRank.*plot_volcano\(decision\)"):
        plot_intervals(survival.summary())
    assert plot_volcano(survival.decision_).has_data()
    with pytest.raises(ValueError, match=r"decision\.plot\(\)"):
        plot_intervals(anova.summary())
    assert anova.decision_.plot().has_data()
    with pytest.raises(ValueError, match=r"got StepDown.*LogRank.*decision\.plot\(\)"):
        plot_intervals(survival)
    assert survival.decision_.plot().has_data()


def test_the_ways_to_intervals():
    with pytest.raises(ValueError, match=r"a bootstrap, or Subsampling\(center=True\)"):
        fit(resampler="subsampling").confidence_intervals()
    assert len(fit(resampler=Subsampling(center=True)).confidence_intervals()) == 2
    with pytest.raises(ValueError, match="from_estimates"):
        fit(X=Resamples([1.0, 2.0], X - 5)).confidence_intervals()
    assert len(fit(X=Resamples.from_estimates([5.0, 5.0], X)).confidence_intervals()) == 2


@ignoring_cautions
@pytest.mark.parametrize(
    ("covariates", "words"),
    [(AGE, "the covariate given"), (pd.Series(AGE, name="age"), "'age'")],
)
def test_a_covariate_is_named_only_if_it_has_a_name(covariates, words):
    printed = " ".join(str(fit(y=TWO, covariates=covariates).decision_).split())
    assert f"adjusted for {words}" in printed
