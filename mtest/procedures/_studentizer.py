"""A transformer that puts the columns in units of their standard errors."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mtest._arithmetic.moments.class_estimates import ClassMeans
from mtest._common.settings import Settings
from mtest._common.typing import Array, Matrix, TableLike
from mtest._input.arguments import read_design
from mtest._input.design import Design
from mtest._input.foreign import is_annotated, is_dask
from mtest._input.limits import refuse_large
from mtest._input.sparse_tables import MOST_WRITTEN_OUT, as_frame
from mtest._input.table import read_table
from mtest._primitives.columns import NOISE, Columns
from mtest._primitives.draws import NullRule
from mtest._primitives.sparse import by_entry, with_data
from mtest.procedures._transformer import check_features


class Studentizer(OneToOneFeatureMixin, TransformerMixin, Settings):
    """A pipeline step that divides each column by its standard error.

    Unlike scikit-learn's ``StandardScaler``, it never subtracts the mean, which may be the very
    thing that you want to test.

    The standard error is that of the column's mean. If y holds classes, it is the square root of
    the sum of the squared standard errors of the classes' means. For two classes that is the
    denominator of Welch's t. A column that has no standard error is left as it is, and missing
    values stay missing.

    By default a test divides by the standard error again in each resample, so this step does not
    change its decisions. But its estimates, its confidence intervals and **a non-zero null value
    are then in the rescaled units**. See docs/scikit-learn.md.

    Attributes
    ----------
    scale_ : ndarray of shape (n_columns,)
        What each column is divided by.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_columns,)
        The names of the columns of X. It exists only if they all have names that are strings.

    Examples
    --------
    >>> from mtest import Studentizer
    >>> Studentizer().fit_transform([[1.0, 10.0], [3.0, 50.0]])
    array([[1. , 0.5],
           [3. , 2.5]])
    """

    def fit(self, X: TableLike, y: ArrayLike | None = None) -> Self:
        """Measure the standard errors.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_columns)
        y : array-like of shape (n_rows,), optional
            Used only if it holds classes.

        Returns
        -------
        self

        Examples
        --------
        >>> from mtest import Studentizer
        >>> Studentizer().fit([[0], [6], [10], [18]], [0, 0, 1, 1]).scale_
        array([5.])
        """
        table = read_table(X, "omit")
        if table.shape[0] < 2:
            raise ValueError("A standard error needs at least 2 rows; X has n_samples=1.")
        design = read_design(table, survival=True, y=y)
        if design.target is not None and design.target.holds_classes:
            refuse_large(design.n_rows, classes=len(design.target.labels))
            design = replace(design, classes=design.target.codes)
        scale = table.reduce_columns(lambda block: _standard_errors(block, design))
        check_features(self, table, reset=True)
        self.scale_ = scale
        return self

    def transform(self, X: TableLike) -> Matrix:
        """Rescale the columns.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_columns)

        Returns
        -------
        ndarray, sparse matrix or DataFrame of the same shape
            An AnnData gives a DataFrame with its names, which is sparse if its X is.

        Examples
        --------
        >>> from mtest import Studentizer
        >>> Studentizer().fit([[0.0], [4.0]]).transform([[6.0]])
        array([[3.]])
        """
        check_is_fitted(self)
        table = read_table(X, "omit")
        check_features(self, table, reset=False)
        if not table.is_sparse:
            scaled = table.values / self.scale_
        else:
            scaled = with_data(
                table.values, table.values.data / by_entry(table.values, self.scale_)
            )
            scaled = scaled.copy()  # its indices may be the user's
        if sparse.issparse(X):
            return type(X)(scaled)
        if isinstance(X, pd.DataFrame | pd.Series) and table.is_sparse:
            if X.size <= MOST_WRITTEN_OUT:
                return scaled.toarray()
        elif not is_annotated(X) or is_dask(scaled):
            return scaled
        # A frame keeps the names and, unlike an AnnData, any next step can read it.
        return as_frame(scaled, table.index, table.names)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags


def _standard_errors(block: Array, design: Design) -> Array:
    with np.errstate(all="ignore"):
        columns = Columns(block, design)
        classes = ClassMeans(columns, design, NullRule()).observed.classes
        errors = np.sqrt(np.nansum([estimate.variance[0] for estimate in classes], axis=0))
    return np.where(columns.varies & (errors > NOISE), errors * columns.scale, 1.0)
