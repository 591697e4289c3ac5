"""The cache: observed statistics and one shared set of resamples."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mtest._arithmetic.standardize import Standardizer
from mtest._common.checks import read_only
from mtest._common.messages import listing, warn
from mtest._common.typing import Array
from mtest._diagnostics.given_draws import doubts_about
from mtest._engine import file
from mtest._engine.cache import Cache
from mtest._engine.subfamily import subfamily
from mtest._input.vectors import hypothesis_names, numbers, one_each, refuse_reordered
from mtest._pickling.versions import restored, versioned
from mtest._primitives.draws import NullRule
from mtest._primitives.family import Estimand, Family, ObservedStatistics
from mtest.resampling._plan import DrawProperties

_GIVEN = DrawProperties(
    "the draws given", "the draws reproduce the joint distribution of the statistics"
)


class Resamples:
    """The observed and the resampled statistics, on which any procedure can be fitted.

    A fitted procedure has one as ``resamples_``. Pass it to `fit` in place of X to try another
    procedure without resampling again, or `save` it for later. ``resamples[names]`` takes some of
    the hypotheses as a family of their own.

    You can also make one from resamples that you drew yourself. Use the constructor if you have
    test statistics, and `from_estimates` if you have plain bootstrap estimates.

    Parameters
    ----------
    statistics : array-like of shape (n_hypotheses,)
        The test statistics of your data, with their signs.
    null_statistics : array-like of shape (n_resamples, n_hypotheses)
        The same statistics in every resample, with their signs. They must be centred, so that they
        show what happens if there is no effect. For a bootstrap, subtract the data's estimate from
        each resample's before you divide by the standard error. The array is copied.
    names : sequence, optional
        The names of the hypotheses. By default they are those of a pandas argument, or else x0, x1,
        and so on.

    Attributes
    ----------
    statistics : ndarray of shape (n_hypotheses,)
        The observed statistics. A hypothesis that is left out of the family has NaN.
    null_statistics : ndarray of shape (n_resamples, n_hypotheses)
        The resampled statistics, which are read-only. They are a Dask array if X was one.
    names : ndarray of shape (n_hypotheses,)
        The names of the hypotheses.

    Examples
    --------
    >>> import numpy as np
    >>> from mtest import Resamples, StepDown
    >>> draws = np.random.default_rng(0).standard_normal((999, 3))
    >>> resamples = Resamples([4.2, -0.3, -3.1], draws, names=["a", "b", "c"])
    >>> StepDown().fit(resamples).decision_.rejected_names
    ['a', 'c']
    """

    _cache: Cache

    def __init__(
        self, statistics: ArrayLike, null_statistics: ArrayLike, names: Sequence | None = None
    ) -> None:
        values, null, labels = _read(
            statistics, "statistics", null_statistics, "null_statistics", names
        )
        advice = "Draws must be signed and centred; Resamples.from_estimates centres raw ones."
        estimand = Estimand("the statistics given", studentized=False)
        self._cache = _checked(Family(labels, ObservedStatistics(values), estimand), null, advice)

    def __getstate__(self) -> dict[str, Any]:
        return versioned(self._cache.to_state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._cache = Cache.from_state(restored(state, "Resamples"))

    @classmethod
    def from_estimates(
        cls,
        estimates: ArrayLike,
        draws: ArrayLike,
        se: ArrayLike | None = None,
        draw_se: ArrayLike | None = None,
        names: Sequence | None = None,
    ) -> "Resamples":
        """Turn estimates and their bootstrap replicates into tests of each against zero.

        Use this if another program has run the bootstrap. Each replicate has the estimate
        subtracted from it, and is divided by a standard error.

        Parameters
        ----------
        estimates : array-like of shape (n_hypotheses,)
            The estimates from your data.
        draws : array-like of shape (n_resamples, n_hypotheses)
            The estimates from each resample, with nothing subtracted. Each row must come from one
            and the same resample, or the correlations between the estimates are lost.
        se : array-like of shape (n_hypotheses,), optional
            The standard errors of the estimates. By default they are the standard deviations of the
            draws.
        draw_se : array-like of shape (n_resamples, n_hypotheses), optional
            The standard errors within each resample. Without them, all of a column's draws are
            divided by the same number, and the test rejects too often in small samples. A zero is
            replaced by ``se``.
        names : sequence, optional
            The names of the hypotheses.

        Returns
        -------
        Resamples

        Examples
        --------
        >>> import numpy as np
        >>> from mtest import Resamples
        >>> draws = np.random.default_rng(0).normal([1.0, 0.1], 0.2, size=(999, 2))
        >>> Resamples.from_estimates([1.0, 0.1], draws, se=[0.2, 0.2]).statistics
        array([5. , 0.5])
        """
        values, raw, labels = _read(estimates, "estimates", draws, "draws", names)
        if se is not None:
            se = one_each(se, "se", labels)
            if (se <= 0).any():
                raise ValueError(f"se must be positive, but is not for {listing(labels[se <= 0])}.")
        if draw_se is not None:
            if se is None:
                raise ValueError("draw_se needs se too: the standard errors of the estimates.")
            if isinstance(draw_se, pd.DataFrame):
                refuse_reordered(draw_se.columns, pd.Index(labels.tolist()), "draw_se", "estimates")
            draw_se = numbers(draw_se, "draw_se", ndim=2)
            if draw_se.shape != raw.shape or (draw_se < 0).any():
                raise ValueError(
                    f"draw_se must be non-negative, with the shape of draws, {raw.shape}; got "
                    f"shape {draw_se.shape} and a minimum of {draw_se.min():g}."
                )
        standardizer = Standardizer(labels, values, se, 0.0, NullRule())
        null = standardizer.convert(raw, draw_se)
        observed = standardizer.finish(null)
        advice = "draws must be the raw estimates on each resample: not centred, not transposed."
        family = Family(labels, observed, Estimand("the estimates given against 0"))
        return as_resamples(_checked(family, null, advice), cls)

    @property
    def statistics(self) -> Array:
        """The signed statistics; NaN for a column that is left out of the family."""
        return read_only(self._cache.family.observed.statistics)

    @property
    def null_statistics(self) -> Array:
        """The statistics in every resample, read-only. They are a Dask array if X was one."""
        null = self._cache.null
        return read_only(null) if isinstance(null, np.ndarray) else null.copy()

    @property
    def names(self) -> Array:
        """The hypotheses' names."""
        return read_only(self._cache.family.names)

    def __getitem__(self, selection: Any) -> "Resamples":
        """Take some hypotheses as a family of their own, with ``resamples[selection]``.

        They keep their estimates and their resampled statistics. The guarantee for the smaller
        family holds only if you chose its hypotheses without looking at their results. See
        docs/subfamilies.md.

        Parameters
        ----------
        selection : name, list of names, or boolean mask
            The hypotheses to take, in the order given. If the names have several parts, such as
            ``(outcome, contrast)``, the first part alone stands for all the hypotheses that begin
            with it.

        Returns
        -------
        Resamples

        Examples
        --------
        >>> from sklearn.datasets import load_iris
        >>> from mtest import StepDown
        >>> test = StepDown(random_state=0).fit(load_iris(as_frame=True).data[:50])
        >>> petals = test.resamples_[["petal width (cm)", "petal length (cm)"]]
        >>> StepDown().fit(petals).summary()["estimate"].round(2).tolist()
        [0.25, 1.46]
        """
        return as_resamples(subfamily(self._cache, selection), type(self))

    # Python would otherwise iterate by calling __getitem__ with 0, 1, 2 and so on.
    __iter__ = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, which `load` reads in this and all later releases.

        The file holds no pickle. See docs/file-format.md.

        Parameters
        ----------
        path : str or path-like
            Where to write. No extension is added. An existing file is replaced only once the new
            one is complete.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from mtest import Resamples
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "study.npz")
        ...     Resamples([2.5], [[0.1], [-0.7]]).save(path)
        ...     Resamples.load(path).statistics
        array([2.5])
        """
        file.write(path, self._cache)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Resamples":
        """Read a file that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or path-like
            The file to read.

        Returns
        -------
        Resamples

        Raises
        ------
        ValueError
            If the file is damaged, is not mtest's, or comes from a newer release.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from mtest import Resamples
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "study.npz")
        ...     Resamples([2.5], [[0.1], [-0.7]], names=["dose"]).save(path)
        ...     Resamples.load(path).names.tolist()
        ['dose']
        """
        return as_resamples(file.read(path), cls)

    def __repr__(self) -> str:
        n_resamples, n_hypotheses = self._cache.null.shape
        return (
            f"<Resamples: {n_resamples:,} resamples of {n_hypotheses:,} hypotheses; "
            f"{self._cache.properties.description}>"
        )


def as_resamples(cache: Cache, kind: type[Resamples] = Resamples) -> Resamples:
    resamples = kind.__new__(kind)
    resamples._cache = cache
    return resamples


def cache_of(resamples: Resamples) -> Cache:
    return resamples._cache


def _checked(family: Family, null: Array, advice: str) -> Cache:
    if (flat := ~family.tested).all():
        raise ValueError("There is nothing to test: the draws are constant in every column.")
    cautions = doubts_about(null, family.observed.statistics, family.names, advice)
    if flat.any():
        cautions += (f"Left out, since their draws are constant: {listing(family.names[flat])}.",)
    for caution in cautions:
        warn(caution)
    return Cache(replace(family, cautions=cautions), null, _GIVEN)


def _read(
    observed: ArrayLike, what: str, draws: ArrayLike, drawn: str, names: Sequence | None
) -> tuple[Array, Array, Array]:
    values = numbers(observed, what, ndim=1)
    matrix = numbers(draws, drawn, ndim=2, keep_float32=True)
    if matrix.shape[1] != len(values):
        hint = " It looks transposed: pass its .T." if len(matrix) == len(values) else ""
        raise ValueError(
            f"{drawn} must have a row for each resample and a column for each of the "
            f"{len(values)} {what}; got shape {matrix.shape}.{hint}"
        )
    labels = [observed.index] if isinstance(observed, pd.Series) else []
    labels += [draws.columns] if isinstance(draws, pd.DataFrame) else []
    if len(labels) == 2:
        refuse_reordered(labels[1], labels[0], drawn, what)
    names = labels[0] if names is None and labels else names
    return values, matrix, hypothesis_names(names, len(values))
