"""What all procedures share: a whole fit or none, and decisions from it."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._checks import check_flag, check_option, read_only
from mtest._engine.fingerprint import recipe_of
from mtest._engine.resamples import Resamples, cache_of
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.sides import check_alternative, read_sides, signs_of
from mtest._input.table import Table, check_finite, read_table
from mtest._input.vectors import is_shifted
from mtest._messages import listing, warn
from mtest._pickles import Settings
from mtest._results.decision import Decision
from mtest._results.report import DecisionReport
from mtest._results.tables import summary_table
from mtest._typing import Array, TableLike
from mtest.control._rates import ErrorRate
from mtest.procedures._fitted import FittedState
from mtest.procedures._grid import tabulate
from mtest.procedures._method import Method
from mtest.procedures._score import ScoringBasis, held_out_gain, refuse_to_score
from mtest.procedures._selector import Selector, check_features
from mtest.statistics._base import Statistic
from mtest.statistics._choice import STATISTICS, choose_statistic

_SIDES: dict[object, str] = {
    "two-sided": "two-sided",
    "greater": "one-sided (greater)",
    "less": "one-sided (less)",
}


class Procedure(Selector):
    """A multiple test that is also a feature selector."""

    # A design argument that reached only the splitter would leave the test wrong with no sign.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("groups", "strata", "covariates", "weights", "by"), True
    )
    # Pipeline.score always routes sample_weight. As None, it passes unless it is really given.
    __metadata_request__score: ClassVar = {
        "covariates": True,
        "weights": True,
        "by": True,
        "sample_weight": None,
    }

    k: int
    gamma: float
    alpha: float
    statistic: str | Statistic

    @abstractmethod
    def _method(self) -> Method:
        """Return the procedure's own settings for deciding."""

    @abstractmethod
    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> FittedState:
        """Compute the statistics, and the resamples if any are needed."""

    @abstractmethod
    def _decide(self, rate: ErrorRate, method: Method, *, first: bool = False) -> Decision:
        """Run the error control on the fit. The first decision may add warnings to it."""

    def _fit_resamples(self, resamples: Resamples) -> FittedState:
        self._refuse_redrawing(resamples, "statistic", self.statistic, STATISTICS, ("auto",))
        return FittedState(cache_of(resamples).family, resamples)

    def _refuse_redrawing(
        self,
        resamples: Resamples,
        name: str,
        chosen: object,
        known: dict,
        defaults: tuple[str, ...],
    ) -> None:
        recipe = cache_of(resamples).family.estimand.recipe
        if isinstance(chosen, str) and chosen in defaults:
            return
        meant = known[chosen]() if isinstance(chosen, str) and chosen in known else chosen
        own = recipe_of(name, meant) if isinstance(meant, Settings) else {name: ""}
        # Files of version 1 have only the words, as they were printed then.
        key = f"{name} digest" if f"{name} digest" in recipe else name
        if recipe.get(key) not in (own.get(key, ""), repr(meant)):
            raise ValueError(
                f"{name}={chosen!r} cannot be honoured: these Resamples are already drawn, "
                f"with {recipe.get(name, 'another tool')}."
            )
        if key == name and "..." in own[name]:
            warn(
                f"These Resamples are from an earlier release, which kept only a part of {name}'s "
                "settings. They are used as drawn, whether or not the rest is the same."
            )

    def _needs_names(self) -> bool:
        by_name = isinstance(self.statistic, Statistic) and self.statistic._needs_names()
        return by_name or not isinstance(self.alternative, str)

    def _has_null_in_units(self) -> bool:
        settings = self.statistic.get_params() if isinstance(self.statistic, Statistic) else {}
        return is_shifted(settings.get("null", 0)) and not settings.get("relative")

    def _check_parameters(self, n_hypotheses: int | None = None) -> None:
        ErrorRate.checked(self.k, self.gamma, self.alpha, n_hypotheses)
        check_alternative(self.alternative)
        check_option(self.nan_policy, "nan_policy", ("raise", "omit"))
        self._method()

    def fit(
        self,
        X: TableLike | Resamples,
        y: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        by: ArrayLike | None = None,
    ) -> Self:
        """Compute the statistics, and draw the one set of resamples that all decisions share.

        An argument that the statistic or the resampler cannot honour is an error. A fit that fails
        leaves the estimator as it was.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_rows, n_columns), or Resamples
            A row for each observation and a column for each hypothesis. Given a `Resamples`,
            nothing is drawn.
        y : array-like of shape (n_rows,), optional
            Classes, a measurement or a treatment.
        groups : array-like of shape (n_rows,), optional
            Clusters. They are resampled whole, and the standard errors allow for them.
        strata : array-like of shape (n_rows,), optional
            Rows are redrawn or permuted only within these.
        covariates : array-like of shape (n_rows, n_covariates), optional
            What `Regression` adjusts for; numbers or categories.
        weights : array-like of shape (n_rows,) or (n_rows, n_columns), optional
            Sampling weights, not frequencies, for all outcomes or for each. A row of weight zero
            counts as missing.
        by : array-like of shape (n_rows,), optional
            Subgroups. Every hypothesis is repeated within each, all in one family.

        Returns
        -------
        self

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import SingleStep, StepDown
        >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
        >>> SingleStep().fit(test.resamples_).resamples_ is test.resamples_
        True
        """
        self._check_parameters()
        given = {"groups": groups, "strata": strata, "covariates": covariates, "weights": weights}
        given = {
            name: value for name, value in (given | {"y": y, "by": by}).items() if value is not None
        }
        draft = object.__new__(type(self))
        draft.__dict__.update(self.__dict__)
        if isinstance(X, Resamples):
            if given:
                raise ValueError(
                    f"Resamples are already drawn, and cannot honour {listing(given)}."
                )
            draft._state = self._fit_resamples(X)
            draft._name_features(draft._state.family.outcomes)
        else:
            table = read_table(X, self.nan_policy)
            design = read_design(table, self.nan_policy == "omit", **given)
            statistic = choose_statistic(self.statistic, design)
            draft._name_features(table.names, table.named)
            table, design = statistic._prepare(table, design)
            if count := statistic._count_hypotheses(table, design):  # before the work, not after it
                self._check_parameters(count)
                read_sides(self.alternative, table.names, 1)
            state = self._fit_data(table, design, statistic)
            draft._state = replace(
                state, scoring=ScoringBasis.of(statistic, design), sources=table.sources
            )
            for caution in state.family.cautions:
                warn(caution)
        draft._current_decision(first=True)  # so that `fit` is where errors and warnings appear
        self.__dict__ = draft.__dict__
        return self

    @property
    def statistics_(self) -> Array:
        """The signed statistic of each hypothesis."""
        return read_only(self._fitted().family.observed.statistics)

    @property
    def resamples_(self) -> Resamples:
        """The cache, on which other procedures can be fitted."""
        if (resamples := self._fitted().resamples) is None:
            raise AttributeError(f"{type(self).__name__} draws nothing, so it has no resamples.")
        return resamples

    @property
    def null_statistics_(self) -> Array:
        """The B x s matrix of signed, centred statistics, read-only."""
        return self.resamples_.null_statistics

    @property
    def decision_(self) -> Decision:
        """The decision for the estimator's current parameters, which `transform` follows."""
        return self._current_decision()

    def _current_decision(self, *, first: bool = False) -> Decision:
        memo, rate, method = self._fitted().memo, self._rate(), self._method()
        key = (rate, self._sides(), method)
        if (latest := memo.get("decision")) is None or latest[0] != key:
            latest = memo["decision"] = key, self._decide(rate, method, first=first)
        return latest[1]

    def _rate(
        self, k: int | None = None, gamma: float | None = None, alpha: float | None = None
    ) -> ErrorRate:
        family = self._fitted().family
        self._check_parameters()
        if family.estimand.df_between is not None and (signs_of(self._sides()) < 0).any():
            raise ValueError("alternative='less' has no meaning for an F statistic.")
        if k is None and gamma is None:
            k, gamma = self.k, self.gamma
        return ErrorRate.checked(
            1 if k is None else k,
            0.0 if gamma is None else gamma,
            self.alpha if alpha is None else alpha,
            int(np.count_nonzero(family.tested)),
        )

    def decide(
        self,
        *,
        k: int | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        algorithm: str | None = None,
    ) -> Decision:
        """Control P(k or more false rejections, and FDP > gamma) <= alpha, from the fit.

        Nothing is redrawn, and the estimator does not change. Choose k and gamma before looking
        at the results: otherwise only `max_false_positives` has a guarantee.

        Parameters
        ----------
        k, gamma : int and float, optional
            With neither, the estimator's own. With one, the other is neutral (1 or 0).
        alpha : float, optional
            The estimator's own by default.
        algorithm : {"operative", "generic", "streamlined"}, optional
            For `StepDown` only; its own by default.

        Returns
        -------
        Decision

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
        >>> test.decide(k=1).n_rejected, test.decide(gamma=0.1).n_rejected
        (25, 26)
        """
        rate, method = self._rate(k, gamma, alpha), self._method()
        if algorithm is not None and method.algorithm is None:
            raise ValueError(f"{type(self).__name__} has no choice of algorithm; StepDown does.")
        return self._decide(
            rate, method if algorithm is None else replace(method, algorithm=algorithm)
        )

    def decide_grid(
        self,
        *,
        k: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        algorithm: str | None = None,
        max_false_positives: bool = False,
    ) -> pd.DataFrame:
        """Decide at every combination of k, gamma and alpha.

        Each row has its own guarantee. A row picked for its result has none, except for the
        ``max_false_positives`` column, which holds for all rows of one alpha at once.

        Parameters
        ----------
        k, gamma, alpha : number or sequence, optional
            The defaults are those of `decide`.
        algorithm : str, optional
            As in `decide`.
        max_false_positives : bool, default=False
            Add that bound on each row's false rejections. It needs a resampling procedure.

        Returns
        -------
        DataFrame
            The columns ``k``, ``gamma``, ``alpha``, ``n_rejected`` and ``critical_value``.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(*load_breast_cancer(return_X_y=True))
        >>> test.decide_grid(k=[1, 3], gamma=[0, 0.1])["n_rejected"].tolist()
        [25, 26, 26, 26]
        """
        bound = self._bound() if check_flag(max_false_positives, "max_false_positives") else None
        return tabulate(
            partial(self.decide, algorithm=algorithm), bound, k=k, gamma=gamma, alpha=alpha
        )

    def summary(
        self, *, k: int | None = None, gamma: float | None = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Give the table to publish, a row for each hypothesis.

        Parameters
        ----------
        k, gamma, alpha : int, float and float, optional
            As in `decide`.

        Returns
        -------
        DataFrame
            A column that does not apply is absent:

            - ``estimate``, its standard error ``se``, and the rows used, ``n``;
            - ``mean`` and ``reference_mean``, of the classes added and of those subtracted;
            - ``lower`` and ``upper``, the joint intervals at this k and alpha;
            - ``statistic``, ``pvalue`` and ``adjusted_pvalue``;
            - ``holm_pvalue``, Holm's adjustment of ``pvalue`` at this k and gamma;
            - ``bh_pvalue``, Benjamini and Hochberg's, for the false discovery rate;
            - ``rejected``.

        Examples
        --------
        >>> from sklearn.datasets import load_iris
        >>> from mtest import StepDown
        >>> from mtest.statistics import MeanDifference
        >>> test = StepDown(statistic=MeanDifference(control=0), random_state=0)
        >>> table = test.fit(*load_iris(return_X_y=True)).summary()
        >>> table.loc["x0", ["estimate", "mean", "reference_mean", "rejected"]]
                  estimate   mean  reference_mean  rejected
        contrast
        1 - 0        0.930  5.936           5.006      True
        2 - 0        1.582  6.588           5.006      True
        """
        rate = self._rate(k, gamma, alpha)
        decided = self._decide(rate, self._method()).to_frame()
        return summary_table(self._state.family, decided, self._intervals(rate), rate)

    def _intervals(self, rate: ErrorRate) -> pd.DataFrame | None:
        return None

    def _bound(self) -> Callable[[Decision, float], int]:
        raise ValueError("max_false_positives needs a resampling procedure.")

    def _report(self, method: Method, how: str, **others: Any) -> DecisionReport:
        family = self._state.family
        signed = family.estimand.df_between is None
        sides = self._sides()
        side = f", {_SIDES.get(sides, 'with a side for each outcome')}" if signed else ""
        within = ", in each subgroup" * ("subgroup" in family.levels)
        return DecisionReport(
            procedure=method.title + ", prepivoted" * method.prepivot,
            tested=f"{family.estimand.description}{within}{side}; {how}",
            alternative=copy(self.alternative),
            sides=sides,
            levels=family.levels,
            algorithm=method.algorithm,
            reject_first=method.reject_first,
            statistics=family.observed.statistics,
            estimates=family.observed.estimates,
            signed=signed,
            **others,
        )

    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        *,
        covariates: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        by: ArrayLike | None = None,
    ) -> float:
        """Measure, on held-out data, the gain from trusting the rejections.

        Each rejected hypothesis predicts its fitted estimate; the others predict their null value.
        The score is the fall in squared error against predicting the null everywhere, in units of
        each column's variance, summed. False rejections cost, and true ones pay.

        Parameters
        ----------
        X, y, covariates, weights, by
            Held-out data, as in `fit`.

        Returns
        -------
        float
            Zero if nothing is rejected; higher is better.

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import StepDown
        >>> X = np.random.default_rng(0).normal([1, 1, 0, 0], size=(400, 4))
        >>> StepDown(random_state=0).fit(X[:200]).score(X[200:]) > 1
        True
        """
        state = self._fitted()
        if state.scoring is None:
            raise ValueError("score needs a fit on data; this one was given Resamples.")
        check_features(self, table := read_table(X, "omit"), reset=False)
        check_finite(table.values, table.names, self.nan_policy)
        given = {"y": y, "covariates": covariates, "weights": weights, "by": by}
        design = read_design(table, self.nan_policy == "omit", **given)
        try:
            return held_out_gain(
                state.scoring, state.family, self.decision_.rejected, table, design
            )
        except ValueError as error:
            return refuse_to_score(error)
