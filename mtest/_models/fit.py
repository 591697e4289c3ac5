"""A fitted model in the one form that mtest needs, whichever package made it.

The p coefficients b solve sum_i s_i(b) = 0, where s_i is the score of row i, weight included. With
the information A = -sum_i ds_i/db, row i moves the coefficients by A^-1 s_i, to first order: its
influence. The influences' squares and products add up to the sandwich covariance, HC0.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import pandas as pd

from mtest._common.typing import Array


class FirstStage(NamedTuple):
    """How well k instruments predict one term. `two_stage` defines the symbols."""

    #: The robust F statistic, with the fit's own clusters.
    strength: float
    #: k - m + 1: the instruments that the other instrumented terms leave over.
    n_free: int
    #: g'g, and (n, k) each row's influence on g. They give an F for any other clusters.
    explained: float
    scores: Array


class Correlated(NamedTuple):
    """The rows of a model that decorrelates them, as they were. Their skewness shows there."""

    #: (n, p), and (n,) the working residuals e.
    regressors: Array
    residuals: Array
    #: (n, p): the z_i for which a group's score is sum z_i e_i.
    multipliers: Array


@dataclass(frozen=True)
class ModelFit:
    """All arrays are copies. They hold the n rows that the model used with a weight above zero."""

    #: The labels of those rows. If not `labelled`, their positions in the data that was passed.
    index: pd.Index
    labelled: bool
    #: The coefficients' names, and (p,) their values.
    terms: tuple[object, ...]
    coefficients: Array
    #: (n, p), and (p, p).
    scores: Array
    information: Array
    #: (n, p): the regressors as the scores see them. Fixed effects are removed, instrumented ones
    #: are replaced by their first stage, and a Cox model's are centred within the risk sets.
    #: Rows that a model takes to be correlated are decorrelated.
    regressors: Array
    #: (n,): the working weights w, for which sum_i w_i x_i x_i' is the expected information.
    weights: Array
    #: Least squares; instrumental variables; a quantile; or a likelihood for that kind of outcome.
    kind: Literal[
        "linear", "instrumented", "quantile", "binary", "categorical", "count", "survival", "other"
    ]
    #: Whether exp(b) is a ratio: under a log, logit or cloglog link, and in a Cox model.
    logarithmic: bool = False
    #: (n,): how many events each row shows, and for a binary outcome how many non-events. A count
    #: above zero is one event. Frequency weights and trials multiply, but sampling weights do not.
    events: Array | None = None
    non_events: Array | None = None
    #: (n,) codes for each factor whose effects were removed from the regressors.
    absorbed: tuple[Array, ...] = ()
    #: (n,) labels for each way in which the fit's own errors are clustered.
    clusters: tuple[Array, ...] = ()
    #: Whether those are the model's own groups, under the labels that the user gave them.
    grouped: bool = False
    #: Whether the fit's own errors allow for dependence over time, as Newey and West's do.
    serial: bool = False
    #: (n,): the times by which such a fit orders its rows. None if it takes them as they come.
    times: Array | None = None
    #: (n,) codes for the strata of a Cox model, whose rows are compared only with each other.
    strata: Array | None = None
    converged: bool = True
    #: (n,): the outcome, in which rare events are looked for if `events` is None.
    outcome: Array | None = None
    #: The regressors as they were given, where `regressors` are not. They help to match rows.
    given: Array | None = None
    #: The rows of the data that was passed, used or not. 0 if that is not known.
    n_given: int = 0
    correlated: Correlated | None = None
    #: For each instrumented term.
    first_stage: dict[object, FirstStage] = field(default_factory=dict)
    #: The outcome and the regressors as the user gave them, by name, with `index` as the rows. They
    #: show whether two fits mean the same row by the same label.
    variables: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: The user's own table, if the fit refers to it. It is no copy, and serves to link tables.
    source: pd.DataFrame | None = None


#: One model, or by their names the several that a fit holds.
Reading = ModelFit | dict[str, ModelFit]
