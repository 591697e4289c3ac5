"""A fitted test as a scikit-learn feature selector: names, support and tags."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from mtest._common.settings import Settings
from mtest._common.typing import Array, TableLike
from mtest._input.foreign import annotated_columns, for_scikit_learn, is_annotated
from mtest._input.margins import Equivalence, Margins
from mtest._input.sides import Alternative, Sides, read_sides, signs_of
from mtest._input.sparse_tables import with_gaps_written_out
from mtest._input.table import Table, read_table
from mtest._input.vectors import as_array, default_names, hypothesis_names
from mtest._pickling.versions import restored, versioned
from mtest._results.decision import Decision
from mtest.control._evidence import oriented
from mtest.procedures._equivalence import Posed, posed
from mtest.procedures._fitted import FittedState
from mtest.procedures._method import Method


class _NoFeaturesError(ValueError, AttributeError):
    """Both bases, since it is raised by methods and by fitted attributes."""


class Selector(SelectorMixin, Settings, ABC):
    """Keeps the columns that a decision rejects."""

    alternative: Alternative
    equivalence: Equivalence
    nan_policy: str
    _state: FittedState

    @property
    @abstractmethod
    def decision_(self) -> Decision:
        """The decision that `transform` follows."""

    def _fitted(self) -> FittedState:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        plain = {"_state": self._state.to_state()} if self.__sklearn_is_fitted__() else {}
        return versioned(vars(self) | plain)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in (state := restored(state, "Procedure")):
            state["_state"] = FittedState.from_state(state["_state"])
        super().__setstate__(state)

    def _name_features(self, names: Array, named: bool | None = None) -> None:
        """Set scikit-learn's fitted attributes, by its rule that only all-text names count."""
        if named is None:
            named = not _are_default(names)
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if named and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names.copy()

    def _adopt_names(self, column_names: list[object]) -> None:
        """Replace x0, x1, ... with the names that a pipeline knows the columns by."""
        family = self._state.family
        names = family.outcomes
        own_columns = self._state.sources is None and family.observed.sources is None
        if own_columns and _are_default(names) and len(set(column_names)) == len(names):
            self._state = self._state.renamed(hypothesis_names(column_names, len(names)))

    def _by_feature(self, by_hypothesis: Array, best: np.ufunc) -> Array:
        """Return for each column of X the `best` value of those that use it: fmax or fmin."""
        family, sources = self._fitted().family, self._state.sources
        sources = family.observed.sources if sources is None else sources[:, family.outcome_codes]
        if sources is None and len(family.outcomes) != self.n_features_in_:
            raise _NoFeaturesError(
                f"There are {len(family.outcomes)} hypotheses but {self.n_features_in_} columns, "
                "so the decision cannot select features."
            )
        found = np.full(max(self.n_features_in_, len(family.items)), np.nan)
        for part in [family.outcome_codes] if sources is None else sources:
            best.at(found, part, by_hypothesis.astype(float))
        return found[: self.n_features_in_]

    def _get_support_mask(self) -> Array:
        return self._by_feature(self.decision_.rejected, np.fmax) == 1

    def transform(self, X: TableLike) -> TableLike:
        """Keep the columns of X that have at least one rejected hypothesis.

        Parameters
        ----------
        X : array-like, sparse matrix or AnnData of shape (n_rows, n_columns)
            A table with the same columns as the one that was fitted.

        Returns
        -------
        table of shape (n_rows, n_selected)
            The selected columns. An AnnData stays an AnnData, unless you have asked for DataFrames
            with ``set_output``.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> StepDown(random_state=0).fit(X, y).transform(X).shape
        (569, 25)
        """
        if is_annotated(X):
            check_features(self, Table(X, np.array(X.var_names, dtype=object), True), reset=False)
            return self._transform_annotated(X)
        if np.ma.isMaskedArray(X):
            super().transform(as_array(X, "X"))  # for its checks
            return X[:, self.get_support()]
        return super().transform(with_gaps_written_out(for_scikit_learn(X)))

    def _transform_annotated(self, X: TableLike) -> TableLike:
        support = self.get_support()
        if self._outputs_frames():
            values = read_table(X, "omit").columns(np.flatnonzero(support))
            return pd.DataFrame(values, X.obs_names, X.var_names[support])
        return annotated_columns(X, support)

    def _outputs_frames(self) -> bool:
        """Whether `set_output` asks for frames. scikit-learn shows that only by doing it."""
        row = np.zeros((1, self.n_features_in_))
        names = getattr(self, "feature_names_in_", None)
        given = row if names is None else pd.DataFrame(row, columns=names)
        return not isinstance(super().transform(given), np.ndarray)

    def inverse_transform(self, X: TableLike) -> TableLike:
        """Put columns of zeros where `transform` removed one.

        Examples
        --------
        >>> from sklearn.datasets import load_breast_cancer
        >>> from mtest import StepDown
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> test = StepDown(random_state=0).fit(X, y)
        >>> test.inverse_transform(test.transform(X)).shape
        (569, 30)
        """
        if not np.ma.isMaskedArray(X):
            return super().inverse_transform(X)
        mask = super().inverse_transform(np.ma.getmaskarray(X))
        return np.ma.array(super().inverse_transform(X.filled(0)), mask=mask)

    def _sides(self) -> Sides:
        family = self._fitted().family
        return read_sides(self.alternative, family.outcomes, family.outcome_codes)

    def _posed(self, method: Method | None = None) -> Posed:
        """Return the fit and its sides as the algorithms see them, which margins change."""
        margins = Margins.read(self.equivalence) if method is None else method.margins
        return posed(self._fitted(), self._sides(), margins, getattr(self, "n_jobs", None))

    def _refuse_margins(self, what: str, advice: str = "") -> None:
        if self.equivalence is not None:
            advice = advice or "Use set_params(equivalence=None), which needs no new fit."
            raise ValueError(
                f"{what} is about differences, and cannot honour equivalence. {advice}"
            )

    @property
    def scores_(self) -> Array:
        """The strength of the evidence for each column of X, where larger is stronger."""
        question = self._posed()
        scores = oriented(question.state.family.observed.statistics, signs_of(question.sides))
        return self._by_feature(scores, np.fmax)

    @property
    def pvalues_(self) -> Array:
        """Each column's smallest unadjusted p-value."""
        return self._by_feature(self.decision_.pvalues, np.fmin)


def check_features(estimator: Settings, table: Table, *, reset: bool) -> None:
    """Let scikit-learn record or compare the columns' number and names, whatever X came as."""
    empty = np.empty((1, table.shape[1]))
    frame = pd.DataFrame(empty, columns=pd.Index(table.names, tupleize_cols=False))
    all_text = table.named and all(isinstance(name, str) for name in table.names)
    validate_data(estimator, frame if all_text else empty, reset=reset, skip_check_array=True)


def _are_default(names: Array) -> bool:
    all_text = all(isinstance(name, str) for name in names)  # pandas.NA cannot be compared
    return all_text and names[0] == "x0" and bool((names == default_names(len(names))).all())
