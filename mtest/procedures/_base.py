"""What all procedures share: a whole fit or none, decisions from it, and feature selection."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mtest._checks import check_flag, check_option, read_only
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.table import Table, read_table
from mtest._input.vectors import default_names, hypothesis_names
from mtest._messages import listing, warn
from mtest._typing import Array
from mtest.control._decision import Account, Decision
from mtest.control._evidence import ORIENTATIONS
from mtest.control._rates import ErrorRate
from mtest.control._subsets import WorkLimitError
from mtest.procedures._fit import Fit
from mtest.procedures._score import Training, held_out_gain
from mtest.resampling._choice import RESAMPLERS
from mtest.resampling._resamples import Resamples
from mtest.statistics._base import ColumnStatistic, Statistic
from mtest.statistics._choice import STATISTICS, choose_statistic


class Procedure(SelectorMixin, BaseEstimator, ABC):
    """A multiple test that is also a feature selector."""

    # A design argument that reached only the splitter would leave the test wrong with no sign.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("groups", "strata", "covariates", "weights"), True
    )
    # Pipeline.score always routes sample_weight. As None, it passes unless it is really given.
    __metadata_request__score: ClassVar = {
        "covariates": True,
        "weights": True,
        "sample_weight": None,
    }

    #: The parameters that act when deciding, and so need no new fit.
    _DECIDING: ClassVar = (
        *("k", "gamma", "alpha", "alternative", "reject_first"),
        *("algorithm", "n_max", "prepivot", "plus_one"),
    )

    k: int
    gamma: float
    alpha: float
    alternative: str
    statistic: Any
    nan_policy: str
    _fit: Fit

    @abstractmethod
    def _fit_data(self, table: Table, design: Design, statistic: Statistic) -> Fit:
        """Compute the statistics, and the resamples if any are needed."""

    @abstractmethod
    def _decide(self, rate: ErrorRate, algorithm: str | None) -> Decision:
        """Run the error control on the fit."""

    def _fit_resamples(self, resamples: Resamples) -> Fit:
        recipe = resamples._subject.recipe
        for name, default, known in (
            ("statistic", "auto", STATISTICS),
            ("resampler", "bootstrap", RESAMPLERS),
        ):
            chosen = getattr(self, name, default)
            meant = known[chosen]() if isinstance(chosen, str) and chosen in known else chosen
            if chosen != default and repr(meant) != recipe.get(name):
                raise ValueError(
                    f"{name}={chosen!r} cannot be honoured: these Resamples are already drawn, "
                    f"with {recipe.get(name, 'another tool')}."
                )
        return Fit.of(resamples)

    def _check_parameters(self, n_hypotheses: int | None = None) -> None:
        ErrorRate.checked(self.k, self.gamma, self.alpha, n_hypotheses)
        check_option(self.alternative, "alternative", ORIENTATIONS)
        check_option(self.nan_policy, "nan_policy", ("raise", "omit"))
        for name in ("reject_first", "prepivot", "plus_one", "studentize"):
            check_flag(getattr(self, name, False), name)

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        groups: Any = None,
        strata: Any = None,
        covariates: Any = None,
        weights: Any = None,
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
        weights : array-like of shape (n_rows,), optional
            Sampling weights, not frequencies. A row of weight zero counts as missing.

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
        given = {name: value for name, value in (given | {"y": y}).items() if value is not None}
        draft = copy.copy(self)
        if isinstance(X, Resamples):
            if given:
                raise ValueError(
                    f"Resamples are already drawn, and cannot honour {listing(given)}."
                )
            draft._fit = self._fit_resamples(X)
            draft._name_features(X.names)
        else:
            table = read_table(X, self.nan_policy)
            design = read_design(table.shape[0], table.index, **given)
            statistic = choose_statistic(self.statistic, design)
            design = statistic._bind(design, table)
            if isinstance(statistic, ColumnStatistic):
                self._check_parameters(table.shape[1])
            draft._name_features(table.names, table.named)
            fit = self._fit_data(table, design, statistic)
            draft._fit = replace(fit, training=Training.of(statistic, design))
            for note in fit.notes:
                warn(note)
        draft._review()
        self.__dict__ = draft.__dict__
        return self

    def _name_features(self, names: Array, named: bool | None = None) -> None:
        """Set scikit-learn's fitted attributes, by its rule that only all-text names count."""
        if named is None:
            named = not _are_default(names)
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if named and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names.copy()

    def _review(self) -> None:
        """Make the first decision, so that `fit` is where any error or warning appears."""
        self.decision_  # noqa: B018

    def _adopt_names(self, column_names: list[Any]) -> None:
        """Replace x0, x1, ... with the names that a pipeline knows the columns by."""
        if not _are_default(self._fit.names) or len(set(column_names)) != len(self._fit.names):
            return
        names = hypothesis_names(column_names, len(column_names))
        resamples = self._fit.resamples and self._fit.resamples._renamed(names)
        self._fit = replace(self._fit, names=names, resamples=resamples, latest={})

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fitted(self) -> Fit:
        if not hasattr(self, "_fit"):
            check_is_fitted(self)
        return self._fit

    @property
    def statistics_(self) -> Array:
        """The signed statistic of each hypothesis."""
        return read_only(self._fitted().observed.statistics)

    @property
    def resamples_(self) -> Resamples:
        """The cache, on which other procedures can be fitted."""
        if (resamples := self._fitted().resamples) is None:
            raise AttributeError(f"{type(self).__name__} draws nothing, so it has no resamples.")
        return resamples

    @property
    def null_statistics_(self) -> Any:
        """The B x s matrix of signed, centred statistics, read-only."""
        return self.resamples_.null_statistics

    @property
    def decision_(self) -> Decision:
        """The decision for the estimator's current parameters, which `transform` follows."""
        latest = self._fitted().latest
        key = repr([getattr(self, name, None) for name in self._DECIDING])
        if (decision := latest.get(key)) is None:
            decision = self.decide()
            latest.clear()
            latest[key] = decision
        return decision

    def _rate(self, k: Any = None, gamma: Any = None, alpha: Any = None) -> ErrorRate:
        fit = self._fitted()
        self._check_parameters()
        if fit.subject.df_between is not None and self.alternative == "less":
            raise ValueError("alternative='less' has no meaning for an F statistic.")
        if k is None and gamma is None:
            k, gamma = self.k, self.gamma
        return ErrorRate.checked(
            1 if k is None else k,
            0.0 if gamma is None else gamma,
            self.alpha if alpha is None else alpha,
            int(np.count_nonzero(~np.isnan(fit.observed.statistics))),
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
        rate = self._rate(k, gamma, alpha)
        if algorithm is not None and not hasattr(self, "algorithm"):
            raise ValueError(f"{type(self).__name__} has no choice of algorithm; StepDown does.")
        return self._decide(rate, algorithm)

    def decide_grid(
        self,
        *,
        k: Any = None,
        gamma: Any = None,
        alpha: Any = None,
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
        bound = getattr(self, "max_false_positives", None)
        if check_flag(max_false_positives, "max_false_positives") and bound is None:
            raise ValueError("max_false_positives needs a resampling procedure.")
        rows = []
        for point in product(_axis(k, "k"), _axis(gamma, "gamma"), _axis(alpha, "alpha")):
            decision = self.decide(k=point[0], gamma=point[1], alpha=point[2], algorithm=algorithm)
            row = {name: getattr(decision, name) for name in ("k", "gamma", "alpha", "n_rejected")}
            try:
                row["critical_value"] = decision.critical_value
            except WorkLimitError as error:
                warn(f"At k={decision.k} n_rejected is exact, but critical_value is NaN. {error}")
                row["critical_value"] = np.nan
            if max_false_positives and bound:
                row["max_false_positives"] = bound(decision, decision.alpha)
            rows.append(row)
        return pd.DataFrame(rows)

    def _account(self, procedure: str, how: str, **others: Any) -> Account:
        fit = self._fit
        signed = fit.subject.df_between is None
        sides = {"greater": "one-sided (greater)", "less": "one-sided (less)"}
        side = f", {sides.get(self.alternative, self.alternative)}" if signed else ""
        return Account(
            procedure=procedure,
            tested=f"{fit.subject.description}{side}; {how}",
            alternative=self.alternative,
            reject_first=getattr(self, "reject_first", False),
            statistics=fit.observed.statistics,
            estimates=fit.observed.estimates,
            signed=signed,
            **others,
        )

    def _get_support_mask(self) -> Array:
        rejected = self.decision_.rejected
        if len(rejected) != self.n_features_in_:
            raise ValueError(
                f"There are {len(rejected)} hypotheses but {self.n_features_in_} columns, so the "
                "decision cannot select features."
            )
        return rejected.copy()

    def score(self, X: Any, y: Any = None, *, covariates: Any = None, weights: Any = None) -> float:
        """Measure, on held-out data, the gain from trusting the rejections.

        Each rejected hypothesis predicts its fitted estimate; the others predict their null value.
        The score is the fall in squared error against predicting the null everywhere, in units of
        each column's variance, summed. False rejections cost, and true ones pay.

        Parameters
        ----------
        X, y, covariates, weights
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
        fit = self._fitted()
        if fit.training is None:
            raise ValueError("score needs a fit on data; this one was given Resamples.")
        if np.ndim(X) == 2:  # anything else gets a better message from `read_table`
            validate_data(self, X, reset=False, skip_check_array=True)
        table = read_table(X, self.nan_policy)
        given = {"y": y, "covariates": covariates, "weights": weights}
        design = read_design(table.shape[0], table.index, **given)
        return held_out_gain(fit.training, fit.observed, self.decision_.rejected, table, design)


def _are_default(names: Array) -> bool:
    return names[0] == "x0" and bool((names == default_names(len(names))).all())


def _axis(values: Any, name: str) -> list[Any]:
    axis = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not axis:
        raise ValueError(f"{name} must hold at least one value.")
    return axis
