"""What scikit-learn asks of any feature selector: names, tags, clones and `transform`."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from mtest._common.settings import Settings
from mtest._common.typing import Array, TableLike
from mtest._engine.sharing import Share, Store
from mtest._input.foreign import annotated_columns, for_scikit_learn, is_annotated
from mtest._input.sparse_tables import with_gaps_written_out
from mtest._input.table import Table, read_table
from mtest._input.vectors import as_array, default_names


class Transformer(SelectorMixin, Settings):
    """Keeps the columns of its support, in every kind of table that a fit takes."""

    nan_policy: str
    _share: Share | None = None

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        clone._share = Share(self._share)
        return clone

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_share"}

    def _shared_store(self, random_state: object) -> Store | None:
        """Return the store of a search. Only an integer seed gives the same draws twice."""
        is_repeatable = isinstance(random_state, Integral)
        return self._share.borrowed if self._share and is_repeatable else None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _name_features(self, names: Array, named: bool | None = None) -> None:
        """Set scikit-learn's fitted attributes, by its rule that only all-text names count."""
        if named is None:
            named = not are_default(names)
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if named and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names.copy()

    def transform(self, X: TableLike) -> TableLike:
        """Keep the columns of X that are selected: for a test, those with a rejected hypothesis.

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


def check_features(estimator: Settings, table: Table, *, reset: bool) -> None:
    """Let scikit-learn record or compare the columns' number and names, whatever X came as."""
    empty = np.empty((1, table.shape[1]))
    frame = pd.DataFrame(empty, columns=pd.Index(table.names, tupleize_cols=False))
    all_text = table.named and all(isinstance(name, str) for name in table.names)
    validate_data(estimator, frame if all_text else empty, reset=reset, skip_check_array=True)


def are_default(names: Array) -> bool:
    all_text = all(isinstance(name, str) for name in names)  # pandas.NA cannot be compared
    return all_text and names[0] == "x0" and bool((names == default_names(len(names))).all())
