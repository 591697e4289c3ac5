"""The parameter descriptions that the procedures' docstrings share."""

import inspect
from typing import TypeVar

Class = TypeVar("Class", bound=type)

_PARAMETERS = {
    "k": """int, default=1
    Guard against k or more false rejections.""",
    "gamma": """float, default=0.0
    Guard against a false discovery proportion above gamma, in [0, 1).""",
    "alpha": """float, default=0.05
    The probability allowed for k or more false rejections together with such a proportion.""",
    "alternative": """{"two-sided", "greater", "less"} or mapping, default="two-sided"
    Where the estimate lies, relative to its null value, if the hypothesis is false. A mapping
    gives every outcome its own side.""",
    "statistic": """str or object from `mtest.statistics`, default="auto"
    "mean", "mean_difference", "anova", "correlation", "regression", "logrank", "ranks" or
    "sharpe". "auto" takes the first six for no y, two classes, more classes, a continuous y,
    covariates, and a y of events and times.""",
    "resampler": """str or object from `mtest.resampling`, default="auto"
    "bootstrap", "subsampling", "permutation", "sign_flip", "wild", "block" or "gaussian". "auto"
    is the bootstrap, but for `Ranks` and `LogRank` permutation, or with no y sign flips.""",
    "n_resamples": """int, default=1999
    The number of resamples, B.""",
    "studentize": """bool, default=True
    Divide by the standard error, recomputed in every resample. Otherwise the statistic is
    sqrt(n) times the estimate.""",
    "prepivot": """bool, default=False
    Balance the hypotheses by ranking each among its own resamples (Remark 3.1). For s hypotheses
    this needs about s / (k * alpha) resamples.""",
    "balance": """bool, default=False
    Keep hypotheses with wild resamples from setting the critical value for all (Remark 3.1). It
    evens out contrasts and subgroups, and under permutation or sign flips the columns too.""",
    "drop_inferior": """bool, default=False
    In a one-sided test, keep hypotheses that are far on the wrong side from raising the critical
    value (Hansen 2005). There are then no confidence intervals.""",
    "algorithm": """{"operative", "generic", "streamlined"}, default="operative"
    Remark 3.3, Algorithm 2.1 or Algorithm 2.2; they agree at k=1. The generic one is exact, and
    raises a `RuntimeError` if one question takes over 30 seconds.""",
    "n_max": """int, default=50
    The most subsets that the operative algorithm tries in a step.""",
    "reject_first": """bool, default=False
    Always reject the k - 1 strongest hypotheses (Remark 2.1), short of splitting a tie.""",
    "plus_one": """bool, default=True
    Use the p-value (1 + c) / (B + 1). False uses c / B, the paper's quantile.""",
    "nan_policy": """{"raise", "omit"}, default="raise"
    With "omit", each column uses its own observed rows, with their covariates complete.""",
    "dtype": """{"float64", "float32"}, default="float64"
    How the cache is stored. The arithmetic is always in float64.""",
    "random_state": """int, Generator or RandomState, optional
    An int gives the same draws whatever the threads, tiles or backend.""",
    "n_jobs": """int, optional
    The number of threads; by default as many as BLAS may use. For a `FunctionStatistic` or a
    sampler, the number of joblib workers; by default one.""",
    "memory": """str, path or joblib.Memory, optional
    Where to keep draws, so that fits on the same data with the same seed share them.""",
    "verbose": """bool, default=False
    Show a progress bar while resampling. It needs tqdm.""",
}

_ATTRIBUTES = {
    "statistics_": """ndarray of shape (n_hypotheses,)
    The signed statistics; NaN for a column that is left out.""",
    "null_statistics_": """ndarray of shape (n_resamples, n_hypotheses)
    Their signed, centred resamples.""",
    "resamples_": """Resamples
    Both together. Other procedures can be fitted on it.""",
    "scores_, pvalues_": """ndarray of shape (n_columns,)
    Each column's strongest statistic, turned so that larger is stronger, and its smallest
    unadjusted p-value.""",
    "decision_": """Decision
    The decision for the current parameters, which `transform` follows.""",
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
