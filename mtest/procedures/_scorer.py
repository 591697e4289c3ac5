"""The held-out score that lets a grid search rank bare procedures.

A fit predicts the effect e_j for each hypothesis that it rejects, and 0 for the others. If the
held-out data give the effect h_j, the fit's gain over predicting 0 for all is

    sum over the rejected j of (h_j^2 - (h_j - e_j)^2) / s_j^2,

where s_j is the fit's standard error times sqrt(n): the spread of one row. An F statistic has an
effect for each class, and all are summed, so the effects are (1 or classes, hypotheses).
"""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from mtest._common.messages import listing, warn
from mtest._common.typing import Array, TableLike
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.table import Table, check_finite, read_table
from mtest._primitives.family import Family
from mtest.procedures._fitted import ScoringBasis, estimand_arguments
from mtest.procedures._held_out import NotEstimableError, held_out_effects
from mtest.procedures._selector import Selector
from mtest.procedures._transformer import check_features
from mtest.statistics._base import Statistic

_STRATIFY = (
    "In cross-validation pass cv=StratifiedKFold(n_splits, shuffle=True), or with clusters "
    "StratifiedGroupKFold, with few enough splits to leave two units of each class in a fold. To "
    "keep subgroups too, pass its split(X, labels) as cv, on labels that join class and subgroup."
)
_FEWER = "In cross-validation, shuffle the rows and use fewer splits."


class Scorer(Selector):
    """Judges its decision on other data."""

    # Pipeline.score always routes sample_weight. As None, it passes unless it is really given.
    __metadata_request__score: ClassVar = {
        "covariates": True,
        "weights": True,
        "by": True,
        "sample_weight": None,
    }

    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        covariates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        by: ArrayLike | None = None,
    ) -> float:
        """Measure how well the rejections predict the effects in held-out data.

        A grid search uses this to compare settings. Each rejected hypothesis predicts the effect
        that was estimated in the fit, and every other one predicts its null value. The score is how
        much smaller the squared error of these predictions is than that of predicting the null
        value everywhere. Each column counts in units of its own variance, and the columns are
        summed. True rejections tend to raise the score, and false ones to lower it.

        The held-out data may be unable to estimate a hypothesis, because they lack its class or its
        subgroup, or have no events. It then adds nothing to the score, and you get a warning. See
        docs/scikit-learn.md.

        Parameters
        ----------
        X, y, covariates, weights, by : array-like
            The held-out data, in the same form as for `fit`.

        Returns
        -------
        float
            Higher is better. It is zero if nothing is rejected.

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import StepDown
        >>> X = np.random.default_rng(0).normal([1, 1, 0, 0], size=(400, 4))
        >>> StepDown(random_state=0).fit(X[:200]).score(X[200:]) > 1
        True
        """
        state = self._fitted()
        self._refuse_margins("score")
        if state.scoring is None:
            raise ValueError(
                "score needs a fit on data; this one was given Resamples or Estimates."
            )
        check_features(self, table := read_table(X, "omit"), reset=False)
        check_finite(table.values, table.names, self.nan_policy)
        given = {"y": y, "covariates": covariates, "weights": weights, "by": by}
        omit, survival = self.nan_policy == "omit", state.scoring.statistic._traits.takes_survival
        tables = state.scoring.statistic._traits.takes_tables
        design = read_design(table, omit, survival=survival, tables=tables, held_out=True, **given)
        if tables:
            _check_partners(state.family, design)
        return _gain(state.scoring, state.family, self.decision_.rejected, table, design)


def _check_partners(fitted: Family, design: Design) -> None:
    """Refuse a y that would make other correlations than the fitted ones."""
    count = fitted.estimand.n_columns
    wanted = None if count is None else list(fitted.items[count:])
    given = [] if design.partners is None else design.partners.names.tolist()
    if (None if design.target is not None else given) != wanted:
        what = "one column as y" if wanted is None else "no y"
        what = f"the columns {listing(wanted)} as y" if wanted else what
        raise ValueError(f"fit was given {what}, so score needs the same.")


def _gain(
    basis: ScoringBasis, fitted: Family, rejected: Array, table: Table, design: Design
) -> float:
    """Return the fall in standardized squared error from keeping the rejected estimates."""
    statistic = _statistic_for(basis, design)
    advice = _STRATIFY if basis.labels or "by" in basis.arguments else _FEWER
    try:
        held_out = held_out_effects(statistic, basis.labels, fitted, table, design)
    except NotEstimableError as error:
        warn(
            "The held-out data cannot be scored, which counts as no gain. If that is so in every "
            f"fold, a search picks its first candidate. {error} {advice}"
        )
        return 0.0
    kept, actual = np.asarray(fitted.observed.effects)[:, rejected], held_out[:, rejected]
    if (unknown := ~np.isfinite(actual).all(axis=0)).any():
        warn(
            f"The held-out data give no estimate for {listing(fitted.names[rejected][unknown])}, "
            f"so these rejections count as no gain. {advice}"
        )
    scale = np.asarray(fitted.observed.errors)[rejected] * np.sqrt(basis.n_rows)
    scale = np.where(scale > 0, scale, abs(kept).max(axis=0))
    actual = np.where(np.isfinite(actual), actual, np.nan)
    return float(np.nansum((actual / scale) ** 2 - ((actual - kept) / scale) ** 2))


def _statistic_for(basis: ScoringBasis, design: Design) -> Statistic:
    """Compare the arguments of `score` with those of `fit`, and return the statistic to use."""
    statistic, given = basis.statistic, estimand_arguments(design)
    if "by" in given and "by" not in basis.arguments:
        raise ValueError("score was given by, but fit was not.")
    if design.target is None and (basis.labels or statistic._traits.takes_survival):
        raise ValueError("fit was given y, so score needs the held-out y too.")
    if absent := [name for name in basis.arguments if name not in given]:
        warn(
            f"fit was given {listing(absent)} and score was not, so the held-out estimates are "
            "of something else. In a grid search, turn on scikit-learn's metadata routing."
        )
    if "covariates" in absent and "own_covariates" in statistic.get_params():
        return clone(statistic).set_params(own_covariates=None)
    return statistic
