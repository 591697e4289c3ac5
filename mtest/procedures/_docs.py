"""The parameter descriptions that the procedures' docstrings share."""

import inspect
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_PARAMETERS = {
    "stages": """list of lists of names, optional
    The hypotheses of each stage, such as ``[["pain"], ["sleep", "mood"]]``. A stage is tested only
    if all of the stage before it is rejected. Every hypothesis must be in one stage. An outcome's
    name stands for all its hypotheses, and a stage of one name needs no list.""",
    "shares": """mapping of names to float, or array-like of shape (n_hypotheses,), optional
    Each hypothesis's share of alpha, such as ``{"pain": 0.8, "sleep": 0.2}``. They may sum to at
    most 1. An outcome's share is divided equally among its hypotheses, and one that is not named
    starts with none. Without ``passes``, the share of a rejected hypothesis goes to all the others,
    in proportion to their own.""",
    "passes": """mapping of mappings, or table of shape (n_hypotheses, n_hypotheses), optional
    Where the share of a rejected hypothesis goes: ``{"pain": {"sleep": 0.5, "mood": 0.5}}`` passes
    half of it to each of two others. In a table, each row passes to the columns. What a hypothesis
    does not pass on is lost. Such a graph can have up to 16 hypotheses.""",
    "k": """int, default=1
    The smallest number of false rejections that you do not tolerate. The default guards against
    even one, which controls the familywise error rate (FWER). With ``k=3``, up to two are
    tolerated. A k above the number of hypotheses is lowered to that number, with a warning.""",
    "gamma": """float, default=0.0
    The largest share of the rejections that may be false, from 0 up to but not including 1. With
    ``gamma=0.1``, the test guards against more than 10% of them being false. If you set both ``k``
    and ``gamma``, it guards only against breaking both limits at once.""",
    "alpha": """float, default=0.05
    The probability that you allow for the error that ``k`` and ``gamma`` describe.""",
    "alternative": """{"two-sided", "greater", "less"} or mapping, default="two-sided"
    Whether to look for effects on both sides of the null value, only above it, or only below it. A
    mapping such as ``{"pain": "less", "sleep": "greater"}`` gives every outcome its own side.""",
    "equivalence": """float, pair of floats or mapping of those, optional
    Show that each effect lies between two margins, which is what a rejection then means. Give them
    as ``(low, high)`` in the units of the estimates, such as ``(0.8, 1.25)`` for a ratio. One
    number is the distance on both sides of the null value, or for a ratio the factor. A mapping
    gives each outcome its own margins, or None for the ordinary test. See docs/trials.md.""",
    "statistic": """str or object from `mtest.statistics`, default="auto"
    What to estimate for each column. The default, "auto", goes by the arguments of `fit`:

    - "mean" if there is no y;
    - "mean_difference" if y has two classes, and "anova" if it has more;
    - "correlation" if y is a continuous measurement;
    - "regression" if there are covariates;
    - "logrank" if y holds events and their times.

    You can give any of these names, or "ranks", "auc" or "sharpe". To change a statistic's
    settings, pass an object such as ``MeanDifference(control="placebo")``.""",
    "resampler": """str or object from `mtest.resampling`, default="auto"
    How the resamples are made: "bootstrap", "subsampling", "permutation", "sign_flip", "wild",
    "block" or "gaussian". The default, "auto", is the bootstrap. For `Ranks` and `LogRank` it is
    permutation instead, or sign flips if there is no y. It is permutation with ``moderated=True``
    too.""",
    "n_resamples": """int, default=1999
    The number of resamples. More take longer, and make the result depend less on the seed.""",
    "studentize": """bool, default=True
    Divide each estimate by its standard error, which is computed again in every resample. This puts
    outcomes with different units on one scale. If False, the statistic is the estimate times the
    square root of the number of rows.""",
    "prepivot": """bool, default=False
    Replace each statistic by its rank among its own resampled values, which is much like working
    with p-values. For s hypotheses this needs about s / (k * alpha) resamples, and on skewed data
    it rejects too often. ``balance`` has the same aim, and is safer.""",
    "balance": """bool or "auto", default="auto"
    Keep a few hypotheses whose statistics are often large by chance from raising the critical value
    for all the others. "auto" does so under a bootstrap, and only where that makes a large
    difference. True always puts the contrasts and subgroups on a common scale, and under
    permutation or sign flips the columns too. False leaves all as it is. See docs/power.md.""",
    "drop_inferior": """bool, default=False
    In a one-sided test, keep hypotheses that are far on the wrong side from raising the critical
    value (Hansen 2005). Use it if many models are plainly worse than their benchmark. There are
    then no confidence intervals.""",
    "algorithm": """{"operative", "generic", "streamlined"}, default="operative"
    This matters only with ``k`` above 1 or with ``gamma``. Up to k - 1 of the rejections so far may
    then be false, and each step must allow for that. "generic" tries every set of k - 1 rejections,
    "operative" tries up to ``n_max`` sets from among the weakest, and "streamlined" takes only the
    k - 1 weakest. "generic" is the most cautious, and raises a `RuntimeError` if an answer takes
    over 30 seconds. See docs/procedures.md.""",
    "n_max": """int, default=50
    The largest number of sets that the "operative" algorithm tries in one step.""",
    "reject_first": """bool, default=False
    Always reject the k - 1 strongest hypotheses, however weak their evidence. The guarantee allows
    this, since it tolerates that many false rejections. Fewer are rejected if the cut would
    separate hypotheses with equal statistics.""",
    "plus_one": """bool, default=True
    If c of the B resamples are at least as extreme as the data, the p-value is (1 + c) / (B + 1),
    so it is never zero. False gives c / B, as in Romano and Wolf (2007).""",
    "nan_policy": """{"raise", "omit"}, default="raise"
    By default a missing value is an error. With "omit", each column is tested on the rows in which
    it has a value and its covariates are complete.""",
    "dtype": """{"float64", "float32"}, default="float64"
    How the resampled statistics are stored. "float32" halves their memory. They are always computed
    in float64.""",
    "random_state": """int, Generator or RandomState, optional
    The seed. Give an int to get the same resamples in every run, whatever the number of threads and
    however the work is split up.""",
    "n_jobs": """int, optional
    The number of threads. By default it is as many as NumPy's linear algebra may use. With a
    `FunctionStatistic` or a `ParametricBootstrap` it is the number of joblib workers that call your
    function, and the default is one.""",
    "memory": """str, path or joblib.Memory, optional
    A folder in which to keep the resamples. A later fit with the same data and the same seed reads
    them from there, in any process. It needs a ``random_state``. A grid search in one process
    shares its resamples without it. If the folder is full or read-only, you get a warning.""",
    "verbose": """bool, default=False
    Show a progress bar while resampling. It needs the package tqdm.""",
}

_ATTRIBUTES = {
    "decision_": """Decision
    The result at the procedure's current parameters. It says which columns `transform` keeps.""",
    "statistics_": """ndarray of shape (n_hypotheses,)
    The test statistic of each hypothesis, with its sign. It is NaN for a hypothesis that could not
    be tested and is left out of the family.""",
    "null_statistics_": """ndarray of shape (n_resamples, n_hypotheses)
    The statistics in every resample, with any real effect removed. They show how large the
    statistics get by chance. The array is read-only.""",
    "resamples_": """Resamples
    The observed and the resampled statistics together. You can save it, take some of its
    hypotheses, or fit another procedure on it without resampling again.""",
    "scores_": """ndarray of shape (n_columns,)
    The strength of the evidence for each column of X, where larger is stronger. It is the
    statistic's absolute value in a two-sided test, the statistic itself under "greater", and its
    negative under "less". A column with several hypotheses gets the largest of theirs.""",
    "pvalues_": """ndarray of shape (n_columns,)
    The unadjusted p-value of each column of X, or the smallest if the column has several
    hypotheses. For the adjusted ones, see `Decision.adjusted_pvalues`.""",
    "n_features_in_": """int
    The number of columns of X.""",
    "feature_names_in_": """ndarray of shape (n_columns,)
    The names of the columns of X. It exists only if they all have names that are strings.""",
}


def documented(procedure: Class) -> Class:
    """Put the Parameters and Attributes sections into a procedure's docstring."""
    taken = inspect.signature(procedure).parameters
    parameters = [f"{name} : {text}" for name, text in _PARAMETERS.items() if name in taken]
    attributes = [f"{name} : {text}" for name, text in _ATTRIBUTES.items()]
    lines = ["Parameters", "-" * 10, *parameters, "", "Attributes", "-" * 10, *attributes]
    if procedure.__doc__:  # absent under python -OO
        sections = "\n".join(lines)
        procedure.__doc__ = inspect.cleandoc(procedure.__doc__).replace("{sections}", sections)
    return procedure
